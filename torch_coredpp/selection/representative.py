"""Typical items: the greedy coverage, or facility location."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..cells.neighbours import nearest_items
from ..greedy.coverage import Coverage
from ..greedy.loop import Objective
from ..greedy.pooled import cover
from ..items.bound import BoundKernel
from ..support.bandwidth import fixed_sample
from ..support.geometry import running_sum
from ..support.memory import block_slices
from .problem import ALWAYS_CHEAP, CellBatch, Method, SelectionProblem

__all__ = ["Representative", "cover_whole", "fits_whole"]

_KERNEL_BYTES = 1 << 30
_FLOAT64_PAIRS = 2048**2
_TILE = 1024
# A distant group lies twice as far from the picks as the worst covered twentieth of the items, and
# a pick within it gains more than a lone outlier could.
_WORST_SHARE = 0.05
_SMALLEST_GROUP = 1.25
_PICKS_PER_DISTANT_GROUP = 8
_PREFIXES = (8, 64, 512)


class Representative(Method):
    """Adds, in turn, the item that raises Σ_i w_i max(0, max_j L(i, j)) most."""

    adds_weights = True
    # A wide kernel counts every item's distance, as k-means does, which chose better labels.
    widening = 2

    def is_cheap(self, problem: SelectionProblem, k: int) -> bool:
        return fits_whole(problem, len(problem))

    def solve(self, problem: SelectionProblem, k: int) -> Tensor:
        return cover_whole(problem, k)[0]

    def objective(self, cells: CellBatch) -> Objective:
        costs = cells.bound.deficit(cells.distances, out=cells.distances)
        # With nothing given, any gap will do that no cost within the cell exceeds.
        beyond = 4 * costs[:, :1].amax(2, keepdim=True)
        gaps = torch.where(cells.gaps.isinf(), beyond, cells.bound.deficit(cells.gaps))
        barred = torch.zeros_like(gaps).masked_fill_(cells.weights == 0, -math.inf)
        return Coverage(costs, cells.weights.to(costs.dtype), gaps, barred, lazy=True)

    def refine(self, summary: SelectionProblem, picks: Tensor, unit: float) -> Tensor:
        """Give every eighth place to a group that the picks miss, which a large N would outvote."""
        count, start = len(picks), 0
        for length in _PREFIXES:
            if start + 1 < count:
                groups = _distant_groups(summary, picks[:length], unit, (8 * length - start) // 8)
                rest = picks[~torch.isin(picks, groups)]
                places = torch.arange(len(rest), device=rest.device)
                turns = torch.arange(len(groups), device=rest.device)
                slots = start + 0.5 + (_PICKS_PER_DISTANT_GROUP - 1) * turns
                picks = torch.cat([rest, groups])[torch.cat([places, slots]).argsort()]
            start = 8 * length
        return picks[:count]


def fits_whole(problem: SelectionProblem, targets: int) -> bool:
    """Whether the kernel between so many targets and the candidates can be held."""
    return targets * len(problem) * problem.items.bound.dtype.itemsize <= _KERNEL_BYTES


def cover_whole(
    problem: SelectionProblem, k: int, targets: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The exact greedy's places and gains. With `targets`, weights scale what candidates offer."""
    small = len(problem) * len(problem if targets is None else targets) <= _FLOAT64_PAIRS
    items = problem.items.in_float64() if small else problem.items
    offered = items.points(problem.candidates)
    points = offered if targets is None else items.points(targets)
    kernel, covered = _whole_kernel(items.bound, points, offered), points.new_zeros(len(points))
    for some in problem.given.split(ALWAYS_CHEAP) if len(problem.given) else ():
        held = items.points(some)
        for block in block_slices(len(points), len(some), items.device):
            covered[block] = covered[block].maximum(items.bound.closeness(points[block], held))
    weights = (problem.weights / problem.weights.max()).to(kernel.dtype)
    if targets is not None:
        kernel, weights = kernel.mul_(weights), torch.ones_like(covered)
    with problem.bar(k, "pick") as bar:
        return cover(kernel, weights, covered, k, bar.update, symmetric=targets is None)


def _whole_kernel(bound: BoundKernel, targets: Tensor, candidates: Tensor) -> Tensor:
    kernel = targets.new_empty(len(targets), len(candidates))
    for top in range(0, len(targets), _TILE):
        for left in range(top if candidates is targets else 0, len(candidates), _TILE):
            down, across = slice(top, top + _TILE), slice(left, left + _TILE)
            kernel[down, across] = tile = bound.block(targets[down], candidates[across])
            if candidates is targets and left > top:
                kernel[across, down] = tile.T
    return kernel


def _distant_groups(summary: SelectionProblem, picks: Tensor, unit: float, most: int) -> Tensor:
    """A place in each group that is far from the `picks` and the given items, the largest first."""
    given = torch.cat([summary.given, summary.candidates[picks]]).sort().values
    gaps, order = nearest_items(summary.items, summary.candidates, given)[0].squeeze(1).sort()
    shares = running_sum(summary.weights[order])
    usual = gaps[torch.searchsorted(shares, (1 - _WORST_SHARE) * shares[-1])]
    bound = summary.items.bound
    typical = bound.diagonal(bound.points(bound.middle))
    distant = order[(gaps > 4 * usual) & (bound.deficit(gaps) > typical / 3)]
    if len(distant) == 0:
        return distant
    distant = distant[fixed_sample(len(distant), ALWAYS_CHEAP).to(distant.device)].sort().values
    rest = replace(summary.among(distant), given=given, progress=False)
    found = cover_whole(rest.gathered(), min(most, len(distant)))
    places, gains = map(summary.items.ranks.broadcast, found)
    return distant[places[gains * rest.weights.max() >= _SMALLEST_GROUP * unit * typical]]
