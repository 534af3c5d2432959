"""Items far from one another: farthest-first, or k-center."""

import torch
from torch import Tensor

from ..greedy import farthest
from ..greedy.loop import Objective, rows_in
from ..greedy.pooled import farthest_first
from ..items.bound import BoundKernel
from .problem import CellBatch, Method, SelectionProblem

__all__ = ["FarthestFirst"]

# Multiplications, counting 32 for the handling of each pair. They take seconds on a CPU.
_EXACT_WORK = 1 << 38


class FarthestFirst(Method):
    """Adds, in turn, the item whose distance from the picks, times its quality, is largest."""

    # Cells pick on both sides of their borders, and one hole is enough to spoil a radius.
    late_share = 0.3

    def is_cheap(self, problem: SelectionProblem, k: int) -> bool:
        return len(problem) * k * (problem.items.bound.width + 32) <= _EXACT_WORK

    def solve(self, problem: SelectionProblem, k: int) -> Tensor:
        items, weights, gaps = problem.items, problem.weights, problem.gaps()
        points_at, first = items.reader(problem.candidates), problem.candidates[:0]
        with problem.bar(k, "pick") as bar:
            if len(problem.given) == 0:
                # The remotest item starts, so that the order of the rows does not matter.
                remoteness = items.distances_to(points_at, len(problem), items.bound.middle)
                first = (weights * remoteness).argmax().view(1)
                start = items.rows.read(problem.candidates[first], items.device)
                gaps = items.distances_to(points_at, len(problem), start).index_fill_(0, first, -1)
                bar.update()
            if k == len(first):
                return first
            rest = farthest_first(items.bound, points_at, weights, gaps, k - len(first), bar.update)
        return torch.cat([first, rest[0]])

    def objective(self, cells: CellBatch) -> Objective:
        distances, real = cells.distances, (cells.weights > 0).to(cells.distances.dtype)
        # With nothing given a cell starts from its middle, since its rim is shared with others.
        beyond = 8 * distances[:, :1].amax(2, keepdim=True) - real @ distances / real.sum(
            2, keepdim=True
        )
        gaps = torch.where(cells.gaps.isinf(), beyond, cells.gaps)
        gaps = gaps.clamp_min(0).masked_fill_(cells.weights == 0, -1)
        return farthest.Farthest(rows_in(distances), cells.weights, gaps)

    def worth(self, bound: BoundKernel, distances: Tensor) -> Tensor:
        return distances
