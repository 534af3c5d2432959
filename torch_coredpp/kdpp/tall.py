"""Draws from the projections of a tall basis, at a cost that does not depend on its height N.

The method is that of Barthelmé, Tremblay and Amblard, "A Faster Sampler for Discrete Determinantal
Point Processes", 2023: an item is proposed by its squared entry in one of the chosen eigenvectors,
and accepted with the share of its length that the items so far leave unexplained.
"""

import math

import torch
from torch import Tensor, nn

from ..support.memory import chunk_slices
from ..support.numerics import cumulative_probs, running_sum
from ..support.precision import TINY
from ..support.randomness import uniform
from .probabilities import repeats
from .projection import accept_in_turn, new_directions, plan_stages
from .sampling import until_valid

# Running sums are kept for runs of this many items, to save memory.
RUN = 8
# Spare proposals, in standard deviations, for those that the earlier items explain.
_MARGIN = 2.5
# `plan_stages` gives an accelerator longer pools, which take about so many times the memory.
_POOL_GROWTH_ON_DEVICE = 6


class TallBasis:
    """(N, R) float32 columns, of which those that one draw chooses are orthonormal.

    They may lie in memory by rows or by columns. They are copied unless N is a multiple of `RUN`.
    """

    def __init__(self, vectors: Tensor) -> None:
        if len(vectors) % RUN:
            vectors = nn.functional.pad(vectors, (0, 0, 0, -len(vectors) % RUN))
        self.vectors = vectors
        count, rank = vectors.shape
        sums = torch.empty(rank, count // RUN, dtype=torch.float64, device=vectors.device)
        runs = vectors.view(-1, RUN, rank)
        for some in chunk_slices(len(runs), RUN * rank, vectors.device):
            sums[:, some] = runs[some].square().sum(1).T
        # One rising table serves all columns: column c takes the range from c to c + 1.
        for some in chunk_slices(rank, sums.shape[1], vectors.device):
            running = cumulative_probs(sums[some])
            sums[some] = running / running[:, -1:].clamp_min(TINY)
        self._edges = sums.add_(torch.arange(rank, device=vectors.device).unsqueeze(1)).view(-1)

    def draw(self, chosen: Tensor, generator: torch.Generator | None) -> Tensor:
        """(B, j) items, from the projections on the (B, j) `chosen` columns."""
        width = 16 * (chosen.shape[1] + 8) * math.ceil(chosen.shape[1] / 8)
        if not chosen.is_cpu:
            width *= _POOL_GROWTH_ON_DEVICE
        return until_valid(lambda some: self._attempt(some, generator), chosen, width)

    def _attempt(self, chosen: Tensor, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        count, size = chosen.shape
        directions = self.vectors.new_empty(count, size, size)
        valid = torch.ones(count, dtype=torch.bool, device=chosen.device)
        items = []
        done = 0
        for wanted, pool_size in plan_stages(size, chosen.is_cpu):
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
        subsets = torch.cat(items, 1)
        # Rounding can leave a repeated proposal a sliver of residual.
        return subsets, valid & ~repeats(subsets)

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
        features = self.vectors[pool.unsqueeze(2), chosen.unsqueeze(1)]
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
        # `coarse` picks a run of items, and `fine` an item within that run.
        runs = torch.searchsorted(self._edges, coarse.clamp_min(1e-9).add_(columns))
        starts = runs * RUN % len(self.vectors)
        steps = torch.arange(RUN, device=columns.device)
        entries = self.vectors[starts.unsqueeze(-1) + steps, columns.unsqueeze(-1)]
        running = running_sum(entries.square_())
        return starts + (running < running[..., -1:] * fine.float().unsqueeze(-1)).sum(-1)
