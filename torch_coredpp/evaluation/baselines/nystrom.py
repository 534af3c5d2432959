"""NysStoch: the exact k-DPP of an adaptive Nyström approximation, drawn through its dual."""

import math
from typing import Any

import torch
from torch import Tensor

from ...items.adapters import kernel_diagonal
from ...items.items import Items
from ...kdpp.draws import Eigenbasis
from ...kdpp.polynomials import LeaveOut
from ...kdpp.probabilities import log_determinants_of, repeats
from ...kdpp.spectrum import noise_level
from ...kernels import KernelLike
from ...support.memory import block_slices
from ...support.precision import TINY, full_precision
from ...support.randomness import new_generator, uniform
from .base import Baseline, checked_items

__all__ = ["NystromDPP"]

_ROUNDS = 10
_SPANNED = 1e-10


class NystromDPP(Baseline):
    """The paper's NysStoch. A draw costs O(N k²).

    Landmarks come in 10 rounds, each item with a chance that follows the square of what the
    earlier rounds leave of its L(y, y). Only the M × M dual of the approximation is decomposed.

    Args:
        embeddings: (N, ...), or the matrix with `kernel="precomputed"`.
        k: The size of a draw.
        num_landmarks: M, the rank of the approximation.
        kernel: As for `CoreDPP`. Pass a module's `kernel` to compare with that module.
        seed: Makes the landmarks repeatable.

    Attributes:
        landmarks: (M,) the items chosen.
        features: (N, M) B, such that B Bᵀ is the approximation.
    """

    @full_precision
    @torch.no_grad()
    def __init__(
        self,
        embeddings: Any,
        k: int,
        num_landmarks: int,
        *,
        kernel: KernelLike = "rbf",
        seed: int | None = None,
    ) -> None:
        items = checked_items(embeddings, kernel)
        super().__init__(len(items), k, items.device)
        size = self._checked_size(num_landmarks, "num_landmarks")
        self.landmarks, self.features = _approximate(items, size, new_generator(seed))
        values, vectors = torch.linalg.eigh(self.features.T @ self.features)
        kept = values > noise_level(values)
        if (rank := int(kept.sum())) < self.k:
            raise ValueError(f"The Nyström approximation has rank {rank}, below k={k}. Lower k.")
        basis = ((vectors[:, kept] * values[kept].rsqrt()).T @ self.features.T).float()
        polynomials = LeaveOut.of(values[kept], self.k)
        self._log_normalizer = polynomials.log_total
        self._eigenbasis = Eigenbasis(basis, values[kept], self.k, polynomials.radius)

    @full_precision
    def log_prob(self, subsets: Any) -> Tensor:
        """The log probability of each (..., k) subset."""
        subsets = self._checked(subsets)
        flat = subsets.reshape(-1, self.k)
        logs = self.features.new_empty(len(flat))
        for block in block_slices(len(flat), self.k * self.features.shape[1], self.device):
            rows = self.features[flat[block]]
            logs[block] = log_determinants_of(rows @ rows.mT, repeats(flat[block]))
        return logs.view(subsets.shape[:-1]) - self._log_normalizer

    def _draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self._eigenbasis.draw(count, generator)[0]


def _approximate(items: Items, size: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    rows = items.read(slice(None))
    residuals = kernel_diagonal(items.kernel, rows)
    floor = _SPANNED * residuals.max().clamp_min(TINY)
    features = rows.new_zeros(len(rows), size)
    landmarks = torch.empty(size, dtype=torch.long, device=items.device)
    step = math.ceil(size / _ROUNDS)
    for start in range(0, size, step):
        fresh = slice(start, min(start + step, size))
        clocks = uniform((len(rows),), generator, items.device).log_().neg_()
        clocks /= (residuals / floor).clamp_min(1e-3).square()
        clocks.index_fill_(0, landmarks[:start], math.inf)
        landmarks[fresh] = picks = clocks.topk(fresh.stop - start, largest=False).indices
        blocks = block_slices(len(rows), items.rows.dim, items.device)
        columns = torch.cat([items.kernel(rows[block], rows[picks]) for block in blocks])
        columns -= features[:, :start] @ features[picks, :start].T
        values, vectors = torch.linalg.eigh(columns[picks])
        features[:, fresh] = columns @ (
            vectors * values.clamp_min(floor).rsqrt() * (values > floor)
        )
        residuals -= features[:, fresh].square().sum(1)
    return landmarks, features
