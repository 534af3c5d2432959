"""The proposal: the k-DPP of L̂ = BBᵀ + diag(r), for Nyström features B and their residuals r.

det L̂[Y] sums, over each S within Y, det (BBᵀ)[S] times the r of the other items. So a draw takes
the size j of S, then S from the j-DPP of BBᵀ, then k - j items independently by r. Those with a
repeated item are to be thrown away. Set-up costs O(N M²), and a draw does not depend on N.
"""

from typing import Any

import torch
from torch import Tensor, nn

from ..items.items import Items
from ..kdpp.polynomials import log_polynomial_table
from ..kdpp.sampling import choose_eigenvectors, group_by_size
from ..kdpp.spectrum import checked_eigenpairs
from ..kdpp.tall import RUN, TallBasis
from ..support.memory import chunk_slices
from ..support.numerics import cumulative_probs, running_sum
from ..support.precision import TINY
from ..support.randomness import uniform

# Relative to the largest of their kind: the least eigenvalue to keep, and the least residual.
_CUTOFFS = {torch.float32: (1e-6, 1e-6), torch.float64: (1e-12, 1e-13)}

# A tqdm progress bar, which may be disabled.
Bar = Any


def begin(bar: Bar, stage: str, total: int) -> None:
    """Start the `bar` anew. How many stages a correction takes is not known beforehand."""
    bar.set_description(f"Correcting: {stage}", refresh=False)
    bar.reset(total)


class Proposal:
    """Draws k items from L̂, by tables of 5 bytes for each item and landmark.

    Args:
        vectors: (N, R) float32 eigenvectors of BBᵀ, with rows of zeros up to a multiple of `RUN`.
        values: (R,) their eigenvalues. A column whose value is 0 is never chosen.
        residuals: (N,) r, weighted like the kernel.
        k: The size of a draw.
        dtype: The precision that the kernel needs.

    Attributes:
        rank: The number of features.
        spans_everything: Whether the features leave nothing out.
        log_normalizer: The log of the total weight of all draws, repeats included.
        clashes: The mean number of repeats that the residuals alone cause.
    """

    def __init__(
        self, vectors: Tensor, values: Tensor, residuals: Tensor, k: int, dtype: torch.dtype
    ) -> None:
        self.vectors = vectors
        self.values = values
        self.residuals = residuals
        self.k = k
        self.dtype = dtype
        self.rank = int(values.count_nonzero())
        self._basis = TallBasis(vectors)
        self._log_table = log_polynomial_table(values, k)
        self._residual_edges = cumulative_probs(residuals)
        total_residual = self._residual_edges[-1].clamp_min(TINY)
        self.spans_everything = bool(total_residual <= 1e-10 * values.sum() + TINY)

        # For each size j of S from 0 to k: the k - j items drawn by r, and the weight of that size.
        others = torch.arange(k, -1, -1, dtype=torch.float64, device=values.device)
        # On CUDA, `lgamma` needs a compiler at run time.
        log_factorials = running_sum(others.flip(0).clamp_min(1).log()).flip(0)
        log_weights = self._log_table[:, -1] + others * total_residual.log() - log_factorials
        self.log_normalizer = log_weights.logsumexp(0)
        size_probs = (log_weights - self.log_normalizer).exp()
        self._size_edges = cumulative_probs(size_probs)
        mean_pairs = size_probs @ (others * (others - 1) / 2)
        self.clashes = float(mean_pairs * (residuals / total_residual).square().sum())

    def draw(self, count: int, generator: torch.Generator | None, bar: Bar = None) -> Tensor:
        """(count, k) items, which may repeat."""
        sizes = _search(self._size_edges, (count,), generator)
        subsets = _search(self._residual_edges, (count, self.k), generator)
        for size, draws in group_by_size(sizes):
            chosen = choose_eigenvectors(self._log_table[None, : size + 1], len(draws), generator)
            subsets[draws, :size] = self._basis.draw(chosen, generator)
            if bar is not None:
                bar.update(len(draws))
        return subsets

    def gram(self, subsets: Tensor) -> Tensor:
        """(B, k, k) float64 values of L̂ among the (B, k) `subsets`."""
        rows = nn.functional.embedding(subsets, self.vectors).to(self.dtype)
        rows *= self.values.sqrt().to(self.dtype)
        gram = (rows @ rows.mT).double()
        gram.diagonal(dim1=1, dim2=2).add_(self.residuals[subsets])
        return gram


def make_proposal(items: Items, landmarks: Tensor, k: int, ridge: float, bar: Bar) -> Proposal:
    """The proposal that is exact on the `landmarks`, for fitted `items` that have weights.

    `ridge` is what to add to the kernel's diagonal, as a share of it.
    """
    dtype = items.fitted.dtype
    features, residuals, dual = _features(items, landmarks, dtype, ridge, bar)
    begin(bar, "making tables", len(features))
    values, rotation = torch.linalg.eigh(dual)
    is_kept = values > 1e-13 * values[-1]
    rotation *= values.clamp_min(TINY).rsqrt() * is_kept
    # The features become the eigenvectors in place, since they are the largest table.
    for some in chunk_slices(len(features), len(values), items.device):
        features[some] = features[some].double() @ rotation
        bar.update(some.stop - some.start)
    return Proposal(features, values * is_kept, residuals, k, dtype)


def _features(
    items: Items, landmarks: Tensor, dtype: torch.dtype, ridge: float, bar: Bar
) -> tuple[Tensor, Tensor, Tensor]:
    """B in float32 with rows of padding, r, and BᵀB."""
    assert items.weights is not None
    fitted = items.fitted
    device = items.device
    begin(bar, f"comparing items with {len(landmarks):,} landmarks", items.count)
    least_value, least_residual = _CUTOFFS[dtype]
    values, vectors, noise = checked_eigenpairs(
        items.checked_gram(items.read(landmarks)), items.tolerance
    )
    kept = values >= torch.maximum(noise, least_value * values[-1]).clamp_max(values[-1])
    whitening = (vectors[:, kept] * values[kept].clamp_min(TINY).rsqrt()).to(dtype)
    count = items.count
    rank = whitening.shape[1]
    anchors = fitted.points(items.gather(landmarks))
    features = torch.zeros(count + -count % RUN, rank, dtype=torch.float32, device=device)
    residuals = torch.empty_like(items.weights)
    dual = values.new_zeros(rank, rank)
    for some in chunk_slices(count, (fitted.width + len(landmarks)) // 2, device):
        points = fitted.points(items.rows.read(some, device))
        weights = items.weights[some]
        rows = fitted.submatrix(points, anchors) @ whitening
        diagonal = fitted.diagonal(points).double()
        unexplained = diagonal - torch.linalg.vector_norm(rows, dim=1).square()
        unexplained = torch.maximum(unexplained, least_residual * diagonal)
        residuals[some] = (unexplained + ridge * diagonal) * weights
        features[some] = rows.mul_(weights.sqrt().to(dtype).unsqueeze(1))
        stored = features[some].double()
        dual.addmm_(stored.T, stored)
        bar.update(len(stored))
    return features, residuals, dual


def _search(edges: Tensor, shape: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
    return torch.searchsorted(edges, uniform(shape, generator, edges.device) * edges[-1])
