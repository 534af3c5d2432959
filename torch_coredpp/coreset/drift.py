"""Rows that have changed since a fit: follow them in a rebuild, and notice them in `forward`."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..items.items import Items, Positions
from ..support.numerics import where_true
from ..support.precision import upload
from ..support.randomness import fixed_sample, seeded_generator
from .draws import Coreset
from .parts import Built, FitContext, Parts, medoids
from .search import Search, local_search

# `has_drifted` runs in every forward pass, so it reads only so many pairs of items.
_PAIRS = 64
# The pairs that favour their own cores must lead by this many standard deviations of the coin.
_DEVIATIONS = 2
# With fewer pairs, that lead would take over three in four, which a sound partition could miss.
_FEWEST_PAIRS = 16
# Beyond this share, seeding afresh is as quick and better.
_MOST_DRIFTED = 0.6
# A drifting item nearly always lands with one of so many cores around its own.
_RIVALS = 22
# Reading part by part jumps about, so it keeps within a stretch that can stay in memory.
_STRETCH_ELEMENTS = 1 << 26


def follow_drift(fit: FitContext, previous: Parts) -> Built | None:
    """Bring the `previous` parts up to date, or return None if new ones must be seeded."""
    parts = _reusable_parts(fit, previous)
    if parts is None:
        return None
    search = Search(fit, parts)
    if not search.begin_pass():
        return None
    if search.most_passes > 1:
        return local_search(search)
    # A single pass visits only the items that have drifted.
    drifted = _find_drifted(replace(fit, items=search.items), search.partition, search.core_points)
    if len(drifted) > _MOST_DRIFTED * fit.items.count:
        return None
    for visited in search.rounds(drifted):
        search.move_to_best_parts(visited)
    search.choose_cores()
    return search.result()


def _reusable_parts(fit: FitContext, previous: Parts) -> Parts | None:
    """A copy of the previous parts for a search to edit, if they suit the present items."""
    is_same_shape = (
        len(previous.partition) == fit.items.count and len(previous.cores) == fit.num_parts
    )
    if not is_same_shape or not fit.may_search:
        return None
    partition = previous.partition.clone()
    weights = fit.items.weights
    if weights is None or weights[previous.cores].all():
        return Parts(partition, previous.cores)
    # Some cores have lost all their weight. Other members take over, unless a part has none.
    if not fit.masses(partition).all():
        return None
    return Parts(partition, medoids(fit, partition))


def _find_drifted(fit: FitContext, partition: Tensor, core_points: Tensor) -> Tensor:
    """The sorted items whose core may no longer be among their `neighbors` nearest.

    An item is compared with the cores around its own. It has drifted if `neighbors` of them are
    nearer than its own, or if it lies beyond them all, where they are no guide.
    """
    items = fit.items
    neighbors = min(fit.settings.neighbors, fit.num_parts)
    num_rivals = min(_RIVALS + neighbors, fit.num_parts)
    # Each core is the first of its own rivals.
    spacing = items.fitted.distances(core_points, core_points).fill_diagonal_(-1)
    spacing, rivals = spacing.topk(num_rivals, largest=False)
    reach = spacing[:, -1]
    if num_rivals == fit.num_parts:
        reach = reach + math.inf

    # Members of a part are read side by side, since they share their rivals.
    stretch = max(_STRETCH_ELEMENTS // items.fitted.width, 64 * fit.num_parts)
    stretches = []
    for start in range(0, items.count, stretch):
        stretches.append(partition[start : start + stretch].argsort(stable=True) + start)
    order = torch.cat(stretches)
    parts_in_order = partition[order].cpu()

    def flag_drifted(points: Tensor, positions: Positions) -> list[Tensor]:
        if isinstance(positions, Tensor):
            positions = positions.cpu()
        parts, sizes = parts_in_order[positions].unique_consecutive(return_counts=True)
        flags = []
        for part, members in zip(parts.tolist(), points.split(sizes.tolist()), strict=True):
            distances = items.fitted.distances(members, core_points.index_select(0, rivals[part]))
            nearer = (distances < distances[:, :1]).sum(1)
            flags.append((nearer >= neighbors) | (distances[:, 0] >= reach[part]))
        return [torch.cat(flags)]

    fit.begin("finding drifted items")
    [flags] = fit.map(order.to(items.rows.device), flag_drifted, torch.bool)
    return where_true(torch.empty_like(flags).scatter_(0, order, flags))


@torch.no_grad()
def has_drifted(items: Items, coreset: Coreset) -> Tensor:
    """Whether a sample of `items` is no nearer its own cores than others. It never waits.

    Take two items of different parts. If the partition suits their rows, each is nearer its own
    core, so trading cores would lower the sum of their two kernel values. If the rows are those of
    other items, that happens by the toss of a coin. A sign test on disjoint pairs tells which.
    """
    sample = fixed_sample(items.count, 4 * _PAIRS)
    # Neighbours in a dataset often share a part, so they must not be paired.
    order = torch.randperm(len(sample), generator=seeded_generator("pairs"), device="cpu")
    sample = upload(sample[order], items.device)
    # A core is at its own core whatever its row, so the other items are preferred.
    is_core = coreset.cores[coreset.partition[sample]] == sample
    count = min(_PAIRS, len(sample) // 2)
    sample = sample[is_core.byte().argsort(stable=True)[: 2 * count]].view(count, 2)
    if count < _FEWEST_PAIRS:
        return is_core.new_zeros(())

    cores = coreset.cores[coreset.partition[sample]]
    values = items.kernel(items.read(sample.flatten()), items.read(cores.flatten()))
    # (2, 2, count): each pair's two items against its two cores.
    values = values.reshape(count, 2, count, 2).diagonal(dim1=0, dim2=2)
    margins = values[0, 0] + values[1, 1] - values[0, 1] - values[1, 0]
    rounding = items.tolerance * values.abs().sum((0, 1))
    is_telling = (margins.abs() > rounding) & (cores != sample).all(1)

    pairs = is_telling.sum()
    lead = (margins.sign() * is_telling).sum()
    return (pairs >= _FEWEST_PAIRS) & (lead < _DEVIATIONS * pairs.sqrt())
