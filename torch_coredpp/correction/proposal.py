"""The k-DPP of L̂ = BBᵀ + diag(r), where B are Nyström features and r is what they leave out.

det L̂[Y] sums, over each S within Y, det (BBᵀ)[S] times the r of the other items. So a draw takes
the size j of S, then S from the j-DPP of BBᵀ, then k - j items independently by r. Those with a
repeated item are to be thrown away.
"""

import torch
from torch import Tensor, nn

from ..items.binding import BoundItems
from ..kdpp.draws import choose_eigenvectors, group_by_size
from ..kdpp.polynomials import log_polynomial_table
from ..kdpp.spectrum import checked_eigenpairs
from ..kdpp.tall import RUN, TallBasis
from ..support.geometry import running_chances
from ..support.memory import block_slices
from ..support.precision import TINY
from ..support.randomness import uniform

__all__ = ["Proposal"]


# Relative to the largest of their kind: the least eigenvalue to keep, and the least residual.
_CUTOFFS = {torch.float32: (1e-6, 1e-6), torch.float64: (1e-12, 1e-13)}


class Proposal:
    """Tables of 5 bytes for each item and landmark.

    Args:
        items: Checked, with weights.
        landmarks: (M,) the items on which the kernel is exact.
        dtype: The precision that the kernel needs.
        ridge: What to add to the kernel's diagonal, as a share of it.

    Attributes:
        residuals: (N,) r, weighted like the kernel.
        rank: The number of features.
        spans_everything: Whether the features leave nothing out.
        log_normalizer: The log of the total weight of all draws, repeats included.
        clashes: The mean number of repeats that the residuals alone cause.
    """

    def __init__(
        self, items: BoundItems, landmarks: Tensor, k: int, dtype: torch.dtype, ridge: float
    ) -> None:
        self._k, self._dtype = k, dtype
        features, self.residuals, dual = _features(items, landmarks, dtype, ridge)
        values, rotation = torch.linalg.eigh(dual)
        kept = values > 1e-13 * values[-1]
        # Columns that are not kept stay in the table, with no chance of being chosen.
        self._values, self.rank = values * kept, int(kept.sum())
        rotation *= values.clamp_min(TINY).rsqrt() * kept
        for block in block_slices(len(features), len(values), items.device):
            features[block] = features[block].double() @ rotation
        self._basis = TallBasis(features)
        self._table = log_polynomial_table(self._values, k)
        self._edges = running_chances(self.residuals)
        total = self._edges[-1].clamp_min(TINY)
        self.spans_everything = bool(total <= 1e-10 * self._values.sum() + TINY)
        others = torch.arange(k, -1, -1, dtype=torch.float64, device=items.device)
        logs = self._table[:, -1] + others * total.log() - (others + 1).lgamma()
        self.log_normalizer = logs.logsumexp(0)
        chances = (logs - self.log_normalizer).exp()
        self._size_edges = running_chances(chances)
        self.clashes = float(
            chances @ (others * (others - 1) / 2) * (self.residuals / total).square().sum()
        )

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(count, k) items, which may repeat."""
        sizes = _search(self._size_edges, (count,), generator)
        subsets = _search(self._edges, (count, self._k), generator)
        for size, draws in group_by_size(sizes):
            chosen = choose_eigenvectors(self._table[None, : size + 1], len(draws), generator)
            subsets[draws, :size] = self._basis.draw(chosen, generator)
        return subsets

    def gram(self, subsets: Tensor) -> Tensor:
        """(B, k, k) float64 values of L̂ among the (B, k) `subsets`."""
        rows = nn.functional.embedding(subsets, self._basis.vectors).to(self._dtype)
        rows *= self._values.sqrt().to(self._dtype)
        gram = (rows @ rows.mT).double()
        gram.diagonal(dim1=1, dim2=2).add_(self.residuals[subsets])
        return gram


def _features(
    items: BoundItems, landmarks: Tensor, dtype: torch.dtype, ridge: float
) -> tuple[Tensor, Tensor, Tensor]:
    """B in float32 with rows of padding, r, and BᵀB."""
    assert items.weights is not None
    bound, device = items.bound, items.device
    least_value, least_residual = _CUTOFFS[dtype]
    values, vectors, noise = checked_eigenpairs(
        items.checked_gram(items.read(landmarks)), items.tolerance
    )
    kept = values >= torch.maximum(noise, least_value * values[-1]).clamp_max(values[-1])
    whitening = (vectors[:, kept] * values[kept].clamp_min(TINY).rsqrt()).to(dtype)
    count, rank, anchors = len(items), whitening.shape[1], items.points(landmarks)
    features = torch.zeros(count + -count % RUN, rank, dtype=torch.float32, device=device)
    residuals, dual = torch.empty_like(items.weights), values.new_zeros(rank, rank)
    for block in block_slices(count, (bound.width + len(landmarks)) // 2, device):
        points, weights = items.points(block), items.weights[block]
        rows, own = bound.block(points, anchors) @ whitening, bound.diagonal(points).double()
        left = own - torch.linalg.vector_norm(rows, dim=1).square()
        residuals[block] = (torch.maximum(left, least_residual * own) + ridge * own) * weights
        features[block] = rows.mul_(weights.sqrt().to(dtype).unsqueeze(1))
        stored = features[block].double()
        dual.addmm_(stored.T, stored)
    return features, residuals, dual


def _search(edges: Tensor, shape: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
    return torch.searchsorted(edges, uniform(shape, generator, edges.device) * edges[-1])
