"""Typical items: the greedy coverage, among all items or from a coreset of them."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..coreset.settings import Settings
from ..fitting.assignment import assign
from ..fitting.build import require_room
from ..fitting.job import Job
from ..fitting.medoids import distances_to_centres
from ..fitting.seeding import seed_centres
from ..items.items import Items
from ..items.space import RadialSpace
from ..support.bandwidth import fixed_sample
from ..support.geometry import add_rows, running_sum
from ..support.memory import block_slices
from ..support.randomness import seeded_generator, uniform
from .coverage import KERNEL_BYTES, Coverage
from .task import MANY_CORES, Task

__all__ = ["select_representative"]


# A wide kernel counts every item's distance, as k-means does, which chose better labels.
_BANDWIDTH_FACTOR = 2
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


def select_representative(task: Task) -> Tensor:
    """k items, best first."""
    items, space = task.items, task.items.space
    if isinstance(space, RadialSpace):
        items.tune(space.asked or _BANDWIDTH_FACTOR * items.natural_bandwidth or 1.0)
    eligible = task.weights.nonzero().squeeze(1)
    if len(eligible) <= _FLOAT64_ITEMS:
        space.dtype = torch.float64
    parts = max(_PARTS_PER_PICK * task.k, _FEWEST_PARTS)
    parts += -parts % 32
    if len(eligible) ** 2 * space.dtype.itemsize <= KERNEL_BYTES or len(eligible) <= parts:
        return _cover(task, eligible, eligible, task.weights[eligible], task.k)[0]
    job = Job(items, task.k, parts, seeded_generator(task.seed or 0))
    require_room(Settings(task.k, parts), len(items), items.rows.dim, items.device)
    with task.bar(len(items), "item") as job.bar:
        partition, cores = assign(job, seed_centres(job, None))
    candidates = _central_members(job, partition, cores)
    targets, weights = _stand_ins(job, partition, candidates)
    return _add_distant_groups(task, _cover(task, targets, candidates, weights, task.k)[0])


def _cover(
    task: Task, targets: Tensor, candidates: Tensor, weights: Tensor, k: int, quiet: bool = False
) -> tuple[Tensor, Tensor]:
    """The greedy's k picks among `candidates`, and their gains."""
    items = task.items
    points = items.points(targets)
    covered = _coverage(items, targets, task.given)
    offered = points if candidates is targets else items.points(candidates)
    with task.bar(k, "pick", quiet) as bar:
        places, gains = Coverage(items.space, points, offered, weights, covered).run(k, bar.update)
    return candidates[places], gains


def _central_members(job: Job, partition: Tensor, cores: Tensor) -> Tensor:
    """The candidates: each part's core, and while there is room, the members next most central."""
    assert job.weights is not None
    found, extra = [cores], min(_CANDIDATES_PER_PART, _MOST_CANDIDATES // job.size) - 1
    if extra > 0:
        distances = distances_to_centres(job, partition)
        for _ in range(extra):
            found.append(
                job.least_in_parts(distances.index_fill_(0, found[-1], math.inf), partition)[1]
            )
    candidates = torch.cat(found).unique()
    return candidates[job.weights[candidates] > 0]


def _stand_ins(job: Job, partition: Tensor, candidates: Tensor) -> tuple[Tensor, Tensor]:
    """A sample by weight from every part, in which each item stands for its share of the part."""
    assert job.weights is not None
    masses = job.masses(partition)
    room = KERNEL_BYTES // 2 // (len(candidates) * job.space.dtype.itemsize)
    total = max(min(_TARGETS_PER_PART * job.size, room), 4 * job.size)
    counts = (total * masses / masses.sum()).ceil_()
    # A candidate in the sample would win by covering itself, so it is only a last resort.
    chances = job.weights.clone()
    chances[candidates] *= 1e-6
    # Evenly spaced marks along each part's running chance, with the members in random order.
    order = uniform((job.count,), job.generator, job.device).argsort()
    order = order[chances[order] > 0]
    order = order[partition[order].argsort(stable=True)]
    totals = add_rows(torch.zeros_like(masses), partition, chances)[partition[order]]
    running = running_sum(chances[order] / totals * counts[partition[order]])
    marks = (running + 0.5).floor_().diff(prepend=running.new_zeros(1))
    targets = order[marks > 0]
    return targets, marks[marks > 0] * (masses / counts)[partition[targets]]


def _coverage(items: Items, index: Tensor | None, picks: Tensor) -> Tensor:
    """For the items at `index`, or all, the largest kernel value with `picks`, and 0 at least."""
    space, count = items.space, len(items if index is None else index)
    covered = torch.zeros(count, dtype=space.dtype, device=items.device)
    for some in picks.split(MANY_CORES) if len(picks) else ():
        points = items.points(some)
        for block in block_slices(count, (space.width + len(some)) // 2, items.device):
            rows = items.points(block if index is None else index[block])
            covered[block] = torch.maximum(covered[block], space.closeness(rows, points))
    return covered


def _add_distant_groups(task: Task, picks: Tensor) -> Tensor:
    """Give the last places to groups that no pick covers, which a large N would outvote."""
    items, weights = task.items, task.weights
    blocks = block_slices(len(items), items.space.width, items.device)
    own = torch.cat([items.space.diagonal(items.points(block)) for block in blocks])
    eligible = ((weights > 0) & (own > 0)).nonzero().squeeze(1)
    rest = replace(task, given=torch.cat([task.given, picks]))
    shares = (_coverage(items, None, rest.given) / own)[eligible]
    if len(eligible) == 0:
        return picks
    # Under RBF, twice the distance is the fourth power of the coverage.
    edge = shares.sort().values[int(_WORST_SHARE * len(shares))].clamp_max(0.9) ** 4
    distant = eligible[shares < edge]
    distant = distant[fixed_sample(len(distant), _MOST_DISTANT_ITEMS).to(items.device)]
    places = min(math.ceil((task.k - 1) / _PICKS_PER_DISTANT_GROUP), len(distant))
    if places == 0:
        return picks
    counts = weights[distant] / own[distant] / weights[eligible].mean()
    found, gains = _cover(rest, distant, distant, counts, places, quiet=True)
    found = found[gains >= _SMALLEST_GROUP]
    return torch.cat([picks[: task.k - len(found)], found])
