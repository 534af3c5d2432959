"""Typical items: the greedy coverage, among all items or from a coreset of them."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..coreset.settings import Settings
from ..fitting.assignment import assign
from ..fitting.build import require_room
from ..fitting.job import Job
from ..fitting.medoids import medoids
from ..fitting.seeding import seed_centres
from ..items.items import Items
from ..items.space import RadialSpace
from ..support.bandwidth import fixed_sample
from ..support.geometry import running_sum
from ..support.memory import block_slices
from ..support.randomness import seeded_generator, uniform
from .coverage import KERNEL_BYTES, Coverage
from .task import MANY_CORES, Task

__all__ = ["select_representative"]


# A wide kernel counts every item's distance, as k-means does, which chose better labels.
_BANDWIDTH_FACTOR = 2
_FLOAT64_ITEMS = 2048
_PARTS_PER_PICK = 4
_FEWEST_PARTS = 512
_TARGETS_PER_PART = 16
_MOVES = 2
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
    parts = max(min(_PARTS_PER_PICK * task.k, MANY_CORES), 2 * task.k, _FEWEST_PARTS)
    parts += -parts % 32
    if len(eligible) ** 2 * space.dtype.itemsize <= KERNEL_BYTES or len(eligible) <= parts:
        return _cover(task, eligible, eligible, task.weights[eligible], task.k)[0]
    job = Job(items, task.k, parts, seeded_generator(task.seed or 0))
    require_room(Settings(task.k, parts), len(items), items.rows.dim, items.device)
    with task.bar(len(items), "item") as job.bar:
        partition, cores = assign(job, seed_centres(job, None))
    targets, weights = _stand_ins(job, task.weights, partition)
    candidates = cores[task.weights[cores] > 0]
    picks, covered = _move_to_medoids(task, _cover(task, targets, candidates, weights, task.k)[0])
    picks = _add_distant_groups(task, picks, covered)
    # Moving the picks has changed what each adds.
    return _cover(task, targets, picks, weights, task.k, quiet=True)[0]


def _cover(
    task: Task, targets: Tensor, candidates: Tensor, weights: Tensor, k: int, quiet: bool = False
) -> tuple[Tensor, Tensor]:
    """The greedy's k picks among `candidates`, and their gains."""
    items = task.items
    points = items.points(targets)
    covered = points.new_zeros(len(points))
    for given in task.given.split(MANY_CORES) if len(task.given) else ():
        covered = torch.maximum(covered, _nearest(items, targets, given)[0])
    offered = points if candidates is targets else items.points(candidates)
    with task.bar(k, "pick", quiet) as bar:
        places, gains = Coverage(items.space, points, offered, weights, covered).run(k, bar.update)
    return candidates[places], gains


def _nearest(items: Items, index: Tensor | None, picks: Tensor) -> tuple[Tensor, Tensor]:
    """For the items at `index` (default all), the most alike of `picks`: kernel value and place."""
    space, points = items.space, items.points(picks)
    count = len(items if index is None else index)
    values, places = points.new_empty(count), picks.new_empty(count)
    for block in block_slices(count, (space.width + len(picks)) // 2, items.device):
        rows = items.points(block if index is None else index[block])
        values[block], places[block] = space.most_alike(rows, points)
    return values, places


def _stand_ins(job: Job, weights: Tensor, partition: Tensor) -> tuple[Tensor, Tensor]:
    """A sample by weight from every part, in which each item stands for its share of the part."""
    masses = job.masses(partition)
    room = KERNEL_BYTES // 2 // (job.size * job.space.dtype.itemsize)
    total = max(min(_TARGETS_PER_PART * max(job.size, 2 * _FEWEST_PARTS), room), 4 * job.size)
    counts = (total * masses / masses.sum()).ceil_()
    # Evenly spaced marks along each part's running weight, with the members in random order.
    order = uniform((job.count,), job.generator, job.device).argsort()
    order = order[weights[order] > 0]
    order = order[partition[order].argsort(stable=True)]
    running = running_sum(weights[order] * (counts / masses)[partition[order]])
    marks = (running + 0.5).floor_().diff(prepend=running.new_zeros(1))
    targets = order[marks > 0]
    return targets, marks[marks > 0] * (masses / counts)[partition[targets]]


def _move_to_medoids(task: Task, picks: Tensor) -> tuple[Tensor, Tensor]:
    """Move each pick to the middle of the items that it covers, for as long as coverage rises.

    Returns the picks, and the (N,) coverage under them.
    """
    items, k = task.items, task.k
    # The last cell holds what the given items cover better.
    job = Job(items, k, k + 1, seeded_generator(0))
    held = torch.zeros(len(items), dtype=items.space.dtype, device=items.device)
    for given in task.given.split(MANY_CORES) if len(task.given) else ():
        held = torch.maximum(held, _nearest(items, None, given)[0])
    best, best_total = (picks, held), -math.inf
    with task.bar(_MOVES + 1, "pass") as bar:
        for move in range(_MOVES + 1):
            values, cells = _nearest(items, None, picks)
            covered = torch.maximum(values, held)
            total = float(task.weights @ covered.double())
            bar.update()
            if total <= best_total:
                break
            best, best_total = (picks, covered), total
            if move < _MOVES:
                cells.masked_fill_(values <= held, k)
                cells[picks] = torch.arange(k, device=items.device)
                picks = medoids(job, cells)[:k]
    return best


def _add_distant_groups(task: Task, picks: Tensor, covered: Tensor) -> Tensor:
    """Give the last places to groups that no pick covers, which a large N would outvote."""
    items, weights = task.items, task.weights
    blocks = block_slices(len(items), items.space.width, items.device)
    own = torch.cat([items.space.diagonal(items.points(block)) for block in blocks])
    eligible = ((weights > 0) & (own > 0)).nonzero().squeeze(1)
    shares = (covered / own)[eligible]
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
    rest = replace(task, given=torch.cat([task.given, picks]))
    found, gains = _cover(rest, distant, distant, counts, places, quiet=True)
    found = found[gains >= _SMALLEST_GROUP]
    return torch.cat([picks[: task.k - len(found)], found])
