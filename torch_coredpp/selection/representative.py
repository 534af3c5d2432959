"""Typical items: the greedy coverage, among all items or from a coreset of them."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..coreset.settings import Settings
from ..fitting.assignment import assign
from ..fitting.build import require_room
from ..fitting.context import FitContext
from ..fitting.medoids import distances_to_centres
from ..fitting.seeding import seed_centres
from ..items.binding import BoundItems
from ..support.bandwidth import fixed_sample
from ..support.geometry import add_rows, running_sum
from ..support.memory import block_slices
from ..support.randomness import seeded_generator, uniform
from .coverage import KERNEL_BYTES, PooledCoverage
from .problem import MANY_CORES, SelectionProblem

__all__ = ["select_representative"]


_FLOAT64_ITEMS = 2048
_PARTS_PER_PICK = 2
_FEWEST_PARTS = 512
_TARGETS_PER_PART = 32
_CANDIDATES_PER_PART = 5
_MOST_CANDIDATES = 6144
# A distant group lies twice as far from the picks as the worst covered twentieth of the items, and
# a pick within it gains more than a lone outlier could.
_WORST_SHARE = 0.05
_SMALLEST_GROUP = 1.25
_PICKS_PER_DISTANT_GROUP = 8
_MOST_DISTANT_ITEMS = 4096


def select_representative(problem: SelectionProblem) -> Tensor:
    """k items, best first."""
    eligible = problem.weights.nonzero().squeeze(1)
    if len(eligible) <= _FLOAT64_ITEMS:
        problem = replace(problem, items=problem.items.in_float64())
    items, bound = problem.items, problem.items.bound
    parts = max(_PARTS_PER_PICK * problem.k, _FEWEST_PARTS)
    parts += -parts % 32
    if len(eligible) ** 2 * bound.dtype.itemsize <= KERNEL_BYTES or len(eligible) <= parts:
        return _cover(problem, eligible, eligible, problem.weights[eligible], problem.k)[0]
    fit = FitContext(items, problem.k, parts, seeded_generator(problem.seed or 0))
    require_room(Settings(problem.k, parts), len(items), items.rows.dim, items.device)
    with problem.bar(len(items), "item") as fit.bar:
        partition, cores = assign(fit, seed_centres(fit, None))
    candidates = _central_members(fit, partition, cores)
    targets, weights = _stand_ins(fit, partition, candidates)
    return _add_distant_groups(problem, _cover(problem, targets, candidates, weights, problem.k)[0])


def _cover(
    problem: SelectionProblem,
    targets: Tensor,
    candidates: Tensor,
    weights: Tensor,
    k: int,
    quiet: bool = False,
) -> tuple[Tensor, Tensor]:
    """The greedy's k picks among `candidates`, and their gains."""
    items = problem.items
    points = items.points(targets)
    covered = _coverage(items, targets, problem.given)
    offered = points if candidates is targets else items.points(candidates)
    with problem.bar(k, "pick", quiet) as bar:
        places, gains = PooledCoverage(items.bound, points, offered, weights, covered).run(
            k, bar.update
        )
    return candidates[places], gains


def _central_members(fit: FitContext, partition: Tensor, cores: Tensor) -> Tensor:
    """The candidates: each part's core, and while there is room, the members next most central."""
    assert fit.weights is not None
    found, extra = [cores], min(_CANDIDATES_PER_PART, _MOST_CANDIDATES // fit.size) - 1
    if extra > 0:
        distances = distances_to_centres(fit, partition)
        for _ in range(extra):
            found.append(
                fit.least_in_parts(distances.index_fill_(0, found[-1], math.inf), partition)[1]
            )
    candidates = torch.cat(found).unique()
    return candidates[fit.weights[candidates] > 0]


def _stand_ins(fit: FitContext, partition: Tensor, candidates: Tensor) -> tuple[Tensor, Tensor]:
    """A sample by weight from every part, in which each item stands for its share of the part."""
    assert fit.weights is not None
    masses = fit.masses(partition)
    room = KERNEL_BYTES // 2 // (len(candidates) * fit.bound.dtype.itemsize)
    total = max(min(_TARGETS_PER_PART * fit.size, room), 4 * fit.size)
    counts = (total * masses / masses.sum()).ceil_()
    # A candidate in the sample would win by covering itself, so it is only a last resort.
    chances = fit.weights.clone()
    chances[candidates] *= 1e-6
    # Evenly spaced marks along each part's running chance, with the members in random order.
    order = uniform((fit.count,), fit.generator, fit.device).argsort()
    order = order[chances[order] > 0]
    order = order[partition[order].argsort(stable=True)]
    totals = add_rows(torch.zeros_like(masses), partition, chances)[partition[order]]
    running = running_sum(chances[order] / totals * counts[partition[order]])
    marks = (running + 0.5).floor_().diff(prepend=running.new_zeros(1))
    targets = order[marks > 0]
    return targets, marks[marks > 0] * (masses / counts)[partition[targets]]


def _coverage(items: BoundItems, index: Tensor | None, picks: Tensor) -> Tensor:
    """For the items at `index`, or all, the largest kernel value with `picks`, and 0 at least."""
    bound, count = items.bound, len(items if index is None else index)
    covered = torch.zeros(count, dtype=bound.dtype, device=items.device)
    for some in picks.split(MANY_CORES) if len(picks) else ():
        points = items.points(some)
        for block in block_slices(count, (bound.width + len(some)) // 2, items.device):
            rows = items.points(block if index is None else index[block])
            covered[block] = torch.maximum(covered[block], bound.closeness(rows, points))
    return covered


def _add_distant_groups(problem: SelectionProblem, picks: Tensor) -> Tensor:
    """Give the last places to groups that no pick covers, which a large N would outvote."""
    items, weights = problem.items, problem.weights
    blocks = block_slices(len(items), items.bound.width, items.device)
    own = torch.cat([items.bound.diagonal(items.points(block)) for block in blocks])
    eligible = ((weights > 0) & (own > 0)).nonzero().squeeze(1)
    rest = replace(problem, given=torch.cat([problem.given, picks]))
    shares = (_coverage(items, None, rest.given) / own)[eligible]
    if len(eligible) == 0:
        return picks
    # Under RBF, twice the distance is the fourth power of the coverage.
    edge = shares.sort().values[int(_WORST_SHARE * len(shares))].clamp_max(0.9) ** 4
    distant = eligible[shares < edge]
    distant = distant[fixed_sample(len(distant), _MOST_DISTANT_ITEMS).to(items.device)]
    places = min(math.ceil((problem.k - 1) / _PICKS_PER_DISTANT_GROUP), len(distant))
    if places == 0:
        return picks
    counts = weights[distant] / own[distant] / weights[eligible].mean()
    found, gains = _cover(rest, distant, distant, counts, places, quiet=True)
    found = found[gains >= _SMALLEST_GROUP]
    return torch.cat([picks[: problem.k - len(found)], found])
