"""Projection DPPs over very many items, at a cost that does not depend on their number.

An item is proposed by its squared entry in one of the chosen eigenvectors, and accepted with the
share of its length that the items so far leave unexplained.

Reference: Barthelmé, Tremblay and Amblard, "A Faster Sampler for Discrete Determinantal Point
Processes", 2023.
"""

import math

import torch
from torch import Tensor, nn

from ..support.geometry import running_chances, running_sum
from ..support.memory import block_slices
from ..support.randomness import uniform
from .draws import until_valid
from .projection import accept_in_turn, new_directions, plan_stages

__all__ = ["RUN", "TallBasis"]


# Running sums are kept for runs of this many items, to save memory.
RUN = 8
_MARGIN = 2.5


class TallBasis:
    """(N, R) orthonormal float32 columns, where N is a multiple of `RUN`."""

    def __init__(self, vectors: Tensor) -> None:
        self.vectors, (count, rank) = vectors, vectors.shape
        sums = torch.empty(rank, count // RUN, dtype=torch.float64, device=vectors.device)
        runs = vectors.view(-1, RUN, rank)
        for block in block_slices(len(runs), RUN * rank, vectors.device):
            sums[:, block] = runs[block].square().sum(1).T
        # One rising table serves all columns: column c takes the range from c to c + 1.
        for block in block_slices(rank, sums.shape[1], vectors.device):
            running = running_chances(sums[block])
            sums[block] = running / running[:, -1:]
        self._edges = sums.add_(torch.arange(rank, device=vectors.device).unsqueeze(1)).view(-1)

    def draw(self, chosen: Tensor, generator: torch.Generator | None) -> Tensor:
        """(B, j) items, from the projections on the (B, j) `chosen` columns."""
        width = 16 * (chosen.shape[1] + 8) * math.ceil(chosen.shape[1] / 8)
        return until_valid(lambda some: self._attempt(some, generator), chosen, width)

    def _attempt(self, chosen: Tensor, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        count, size = chosen.shape
        directions = self.vectors.new_empty(count, size, size)
        valid = torch.ones(count, dtype=torch.bool, device=chosen.device)
        items, done = [], 0
        for wanted, pool_size in plan_stages(size):
            pool, features, full = self._pool(chosen, directions[:, :done], pool_size, generator)
            noise = uniform((count, pool_size), generator, chosen.device, torch.float32)
            gram = features @ features.mT
            # A place that holds no real proposal gets no slack, so it is never accepted.
            places, factor, filled = accept_in_turn(gram, noise * full, wanted)
            valid &= filled
            items.append(pool.gather(1, places))
            if done + wanted < size:
                directions[:, done : done + wanted] = new_directions(factor, features.mT, places)
            done += wanted
        return torch.cat(items, 1), valid

    def _pool(
        self, chosen: Tensor, spent: Tensor, wanted: int, generator: torch.Generator | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`wanted` items drawn by their residuals, those residuals, and flags for the real ones."""
        (count, size), done = chosen.shape, spent.shape[1]
        lost = done / size
        tries = math.ceil((wanted + _MARGIN * lost * math.sqrt(wanted) / 2) / (1 - lost))
        noise = uniform((4, count, tries), generator, chosen.device)
        pool = self._propose(chosen.gather(1, (noise[0] * size).ceil_().long() - 1), *noise[1:3])
        features = self.vectors.new_empty(count, tries, size)
        for block in block_slices(count, 2 * tries * self.vectors.shape[1], chosen.device):
            rows = nn.functional.embedding(pool[block], self.vectors)
            torch.gather(rows, 2, chosen[block, None].expand(-1, tries, -1), out=features[block])
        lengths = torch.linalg.vector_norm(features, dim=2)
        if not done:
            return pool, features, lengths > 0
        explained = features @ spent.mT
        survives = torch.linalg.vector_norm(explained, dim=2) < lengths * noise[3].sqrt() * (
            1 - 1e-6
        )
        places = survives.byte().argsort(dim=1, descending=True, stable=True)[:, :wanted]
        features, explained = (
            values.gather(1, places.unsqueeze(2).expand(-1, -1, values.shape[2]))
            for values in (features, explained)
        )
        return (
            pool.gather(1, places),
            features.baddbmm_(explained, spent, alpha=-1),
            survives.gather(1, places),
        )

    def _propose(self, columns: Tensor, coarse: Tensor, fine: Tensor) -> Tensor:
        """For each of `columns`, an item in proportion to its squared entry there."""
        count, rank = self.vectors.shape
        starts = torch.searchsorted(self._edges, coarse.clamp_min(1e-9).add_(columns)) * RUN % count
        steps = torch.arange(0, RUN * rank, rank, device=columns.device)
        running = running_sum(
            self.vectors.take((starts * rank + columns).unsqueeze(-1) + steps).square_()
        )
        return starts + (running < running[..., -1:] * fine.float().unsqueeze(-1)).sum(-1)
