"""The proposal: the k-DPP of L̂ = BBᵀ + diag(r), for Nyström features B and their residuals r.

det L̂[Y] sums, over each S within Y, det (BBᵀ)[S] times the r of the other items. So a draw takes
the size j of S, then S from the j-DPP of BBᵀ, then k - j items independently by r. Those with a
repeated item are to be thrown away. Set-up costs O(N M²), and a draw does not depend on N.

S is drawn as by Barthelmé, Tremblay and Amblard, "A Faster Sampler for Discrete Determinantal Point
Processes", 2023: an item is proposed by its squared entry in one of the chosen eigenvectors, and
accepted with the share of its length that the items so far leave unexplained.
"""

import math

import torch
from torch import Tensor, nn

from ..items.items import Items
from ..kdpp.polynomials import log_polynomial_table
from ..kdpp.projection import accept_in_turn, new_directions, plan_stages
from ..kdpp.sampling import choose_eigenvectors, group_by_size, until_valid
from ..kdpp.spectrum import checked_eigenpairs
from ..support.memory import chunk_slices
from ..support.numerics import cumulative_probs, running_sum
from ..support.precision import TINY
from ..support.randomness import uniform

# Relative to the largest of their kind: the least eigenvalue to keep, and the least residual.
_CUTOFFS = {torch.float32: (1e-6, 1e-6), torch.float64: (1e-12, 1e-13)}
# Running sums are kept for runs of this many items, to save memory.
RUN = 8
# Spare proposals, in standard deviations, for those that the earlier items explain.
_MARGIN = 2.5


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
        log_weights = self._log_table[:, -1] + others * total_residual.log() - (others + 1).lgamma()
        self.log_normalizer = log_weights.logsumexp(0)
        size_probs = (log_weights - self.log_normalizer).exp()
        self._size_edges = cumulative_probs(size_probs)
        mean_pairs = size_probs @ (others * (others - 1) / 2)
        self.clashes = float(mean_pairs * (residuals / total_residual).square().sum())

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(count, k) items, which may repeat."""
        sizes = _search(self._size_edges, (count,), generator)
        subsets = _search(self._residual_edges, (count, self.k), generator)
        for size, draws in group_by_size(sizes):
            chosen = choose_eigenvectors(self._log_table[None, : size + 1], len(draws), generator)
            subsets[draws, :size] = self._basis.draw(chosen, generator)
        return subsets

    def gram(self, subsets: Tensor) -> Tensor:
        """(B, k, k) float64 values of L̂ among the (B, k) `subsets`."""
        rows = nn.functional.embedding(subsets, self.vectors).to(self.dtype)
        rows *= self.values.sqrt().to(self.dtype)
        gram = (rows @ rows.mT).double()
        gram.diagonal(dim1=1, dim2=2).add_(self.residuals[subsets])
        return gram


def make_proposal(items: Items, landmarks: Tensor, k: int, ridge: float) -> Proposal:
    """The proposal that is exact on the `landmarks`, for fitted `items` that have weights.

    `ridge` is what to add to the kernel's diagonal, as a share of it.
    """
    dtype = items.fitted.dtype
    features, residuals, dual = _features(items, landmarks, dtype, ridge)
    values, rotation = torch.linalg.eigh(dual)
    is_kept = values > 1e-13 * values[-1]
    rotation *= values.clamp_min(TINY).rsqrt() * is_kept
    # The features become the eigenvectors in place, since they are the largest table.
    for some in chunk_slices(len(features), len(values), items.device):
        features[some] = features[some].double() @ rotation
    return Proposal(features, values * is_kept, residuals, k, dtype)


def _features(
    items: Items, landmarks: Tensor, dtype: torch.dtype, ridge: float
) -> tuple[Tensor, Tensor, Tensor]:
    """B in float32 with rows of padding, r, and BᵀB."""
    assert items.weights is not None
    fitted = items.fitted
    device = items.device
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
    return features, residuals, dual


def _search(edges: Tensor, shape: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
    return torch.searchsorted(edges, uniform(shape, generator, edges.device) * edges[-1])


class TallBasis:
    """(N, R) orthonormal float32 columns, where N is a multiple of `RUN`."""

    def __init__(self, vectors: Tensor) -> None:
        self.vectors = vectors
        count, rank = vectors.shape
        sums = torch.empty(rank, count // RUN, dtype=torch.float64, device=vectors.device)
        runs = vectors.view(-1, RUN, rank)
        for some in chunk_slices(len(runs), RUN * rank, vectors.device):
            sums[:, some] = runs[some].square().sum(1).T
        # One rising table serves all columns: column c takes the range from c to c + 1.
        for some in chunk_slices(rank, sums.shape[1], vectors.device):
            running = cumulative_probs(sums[some])
            sums[some] = running / running[:, -1:]
        self._edges = sums.add_(torch.arange(rank, device=vectors.device).unsqueeze(1)).view(-1)

    def draw(self, chosen: Tensor, generator: torch.Generator | None) -> Tensor:
        """(B, j) items, from the projections on the (B, j) `chosen` columns."""
        width = 16 * (chosen.shape[1] + 8) * math.ceil(chosen.shape[1] / 8)
        return until_valid(lambda some: self._attempt(some, generator), chosen, width)

    def _attempt(self, chosen: Tensor, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        count, size = chosen.shape
        directions = self.vectors.new_empty(count, size, size)
        valid = torch.ones(count, dtype=torch.bool, device=chosen.device)
        items = []
        done = 0
        for wanted, pool_size in plan_stages(size):
            pool, features, full = self._pool(chosen, directions[:, :done], pool_size, generator)
            noise = uniform((count, pool_size), generator, chosen.device, torch.float32)
            gram = features @ features.mT
            # A position that holds no real proposal gets no slack, so it is never accepted.
            positions, factor, filled = accept_in_turn(gram, noise * full, wanted)
            valid &= filled
            items.append(pool.gather(1, positions))
            if done + wanted < size:
                directions[:, done : done + wanted] = new_directions(factor, features.mT, positions)
            done += wanted
        return torch.cat(items, 1), valid

    def _pool(
        self, chosen: Tensor, spent: Tensor, wanted: int, generator: torch.Generator | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`wanted` items drawn by their residuals, those residuals, and flags for the real ones."""
        count, size = chosen.shape
        done = spent.shape[1]
        lost = done / size
        tries = math.ceil((wanted + _MARGIN * lost * math.sqrt(wanted) / 2) / (1 - lost))
        noise = uniform((4, count, tries), generator, chosen.device)
        columns = chosen.gather(1, (noise[0] * size).ceil_().long() - 1)
        pool = self._propose(columns, noise[1], noise[2])
        features = self.vectors.new_empty(count, tries, size)
        for some in chunk_slices(count, 2 * tries * self.vectors.shape[1], chosen.device):
            rows = nn.functional.embedding(pool[some], self.vectors)
            torch.gather(rows, 2, chosen[some, None].expand(-1, tries, -1), out=features[some])
        lengths = torch.linalg.vector_norm(features, dim=2)
        if not done:
            return pool, features, lengths > 0
        explained = features @ spent.mT
        allowed = lengths * noise[3].sqrt() * (1 - 1e-6)
        survives = torch.linalg.vector_norm(explained, dim=2) < allowed
        positions = survives.byte().argsort(dim=1, descending=True, stable=True)[:, :wanted]
        features = features.gather(1, positions.unsqueeze(2).expand(-1, -1, size))
        explained = explained.gather(1, positions.unsqueeze(2).expand(-1, -1, done))
        return (
            pool.gather(1, positions),
            features.baddbmm_(explained, spent, alpha=-1),
            survives.gather(1, positions),
        )

    def _propose(self, columns: Tensor, coarse: Tensor, fine: Tensor) -> Tensor:
        """For each of `columns`, an item in proportion to its squared entry there."""
        count, rank = self.vectors.shape
        # `coarse` picks a run of items, and `fine` an item within that run.
        runs = torch.searchsorted(self._edges, coarse.clamp_min(1e-9).add_(columns))
        starts = runs * RUN % count
        steps = torch.arange(0, RUN * rank, rank, device=columns.device)
        entries = self.vectors.take((starts * rank + columns).unsqueeze(-1) + steps)
        running = running_sum(entries.square_())
        return starts + (running < running[..., -1:] * fine.float().unsqueeze(-1)).sum(-1)
