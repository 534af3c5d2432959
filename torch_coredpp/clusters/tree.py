"""Split items into clusters of bounded size, by hierarchical k-means.

Each level splits every cluster that is still too large, up to 64 ways, with centres from a sample.
The clusters of a level are split side by side, in padded batches. A level costs O(64 N d), and
three levels serve a hundred million items.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..items.items import Items
from ..support.numerics import add_rows, nearest
from ..support.precision import upload
from ..support.randomness import seeded_generator
from .jobs import padded_ranges, rows_per_load, run_jobs
from .kmeans import lloyd

# The numbers of children that a split may have. They are few, so that splits can share a batch.
_WAYS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
# Better borders pay for larger clusters, whose own work is the larger too. So k-means gets a point
# for each centre, and a step, for so many items of the largest cluster.
_ITEMS_PER_POINT = 8
_ITEMS_PER_STEP = 96
# A split aims at this share of the largest cluster, so that few of its children need another.
_FILL = 0.65
# On heavy tails k-means only peels off outliers, and leaves over this share in one child.
_GIANT_SHARE = 0.9


class Clusters(NamedTuple):
    """C groups of positions.

    Attributes:
        members: The positions, cluster after cluster, and ascending within each.
        starts: Where each cluster begins in `members`.
        spreads: Each cluster's mean squared distance from its centre.
    """

    members: Tensor
    starts: list[int]
    sizes: list[int]
    spreads: list[float]

    @classmethod
    def from_labels(cls, labels: Tensor, count: int) -> "Clusters":
        """One for each label from 0 to `count` - 1, which may be empty."""
        ordered, members = labels.sort(stable=True)
        edges = torch.searchsorted(
            ordered, torch.arange(count + 1, dtype=labels.dtype, device=labels.device)
        ).cpu()
        return cls(members, edges[:-1].tolist(), edges.diff().tolist(), [0.0] * count)

    def members_of(self, number: int) -> Tensor:
        """The positions in one cluster."""
        return self.members[self.starts[number] :][: self.sizes[number]]


def split_into_clusters(items: Items, index: Tensor, largest: int, seed: int) -> Clusters:
    """Clusters of at most `largest` positions in `index`, whatever the items' structure."""
    generator = seeded_generator(seed, len(index))
    labels = torch.zeros_like(index)
    distances = torch.zeros_like(index, dtype=torch.float64)
    clusters = Clusters.from_labels(labels, 1)
    while max(clusters.sizes) > largest:
        children = torch.zeros_like(labels)
        for ways, parents in _by_ways(clusters.sizes, largest):
            centres = _find_centres(items, index, clusters, parents, ways, largest, generator)
            for positions, found in _assign(items, index, clusters, parents, centres):
                distances[positions] = found[0].double()
                children[positions] = found[1]
        labels, count = _relabel(labels, children, clusters, largest)
        clusters = Clusters.from_labels(labels, count)
    totals = add_rows(distances.new_zeros(len(clusters.sizes)), labels, distances).tolist()
    spreads = [total / size for total, size in zip(totals, clusters.sizes, strict=True)]
    return clusters._replace(spreads=items.ranks.first(spreads))


def _by_ways(sizes: list[int], largest: int) -> list[tuple[int, list[int]]]:
    """Each number of ways, with the clusters to split by it, from the smallest up."""
    groups: dict[int, list[int]] = {}
    for size, number in sorted((size, n) for n, size in enumerate(sizes) if size > largest):
        wanted = size / (_FILL * largest)
        ways = min(_WAYS, key=lambda ways: abs(math.log(ways / wanted)))
        groups.setdefault(ways, []).append(number)
    return list(groups.items())


def _find_centres(
    items: Items,
    index: Tensor,
    clusters: Clusters,
    parents: list[int],
    ways: int,
    largest: int,
    generator: torch.Generator,
) -> Tensor:
    """(parents, ways, d) coordinates, by k-means on a sample of each parent."""
    ranges = [[clusters.starts[n], clusters.sizes[n]] for n in parents]
    starts, sizes = torch.tensor(ranges, device="cpu").split(1, dim=1)
    shape = (len(parents), ways * max(largest // _ITEMS_PER_POINT, 16))
    steps = max(largest // _ITEMS_PER_STEP, 4)
    drawn = starts + torch.randint(1 << 62, shape, generator=generator, device="cpu") % sizes
    samples = index[clusters.members[upload(drawn, items.device)]]

    def k_means(rows: Tensor, job: None) -> tuple[Tensor]:
        points = items.fitted.coordinates(items.fitted.points(rows))
        # Measured from a member, even the tightest cluster keeps its digits.
        origin = points[:, :1]
        points = points - points[:, :1]
        seeds = points[:, :ways]
        centres, _, labels = lloyd(points, seeds, nearest(points, seeds)[1], steps)
        in_commonest = labels == labels.sort(1).values[:, shape[1] // 2, None]
        is_lopsided = in_commonest.sum(1) > _GIANT_SHARE * shape[1]
        # Random members split any data evenly, on average.
        return (origin + torch.where(is_lopsided.view(-1, 1, 1), seeds, centres),)

    batches = samples.split(max(1, rows_per_load(items) // shape[1]))
    results = run_jobs(items, ((batch, None) for batch in batches), k_means)
    return torch.cat([centres for _, (centres,) in results])


def _assign(
    items: Items, index: Tensor, clusters: Clusters, parents: list[int], centres: Tensor
) -> Iterator[tuple[Tensor, tuple[Tensor, ...]]]:
    """Positions of the parents' members, with their distance from the nearest centre, and which."""
    room = rows_per_load(items)
    # Each piece is a size, a start among the members, and a row of `centres`.
    pieces = [
        (min(room, clusters.sizes[parent] - offset), clusters.starts[parent] + offset, row)
        for row, parent in enumerate(parents)
        for offset in range(0, clusters.sizes[parent], room)
    ]
    pieces.sort(reverse=True)

    def jobs() -> Iterator[tuple[Tensor, tuple[Tensor, Tensor]]]:
        waiting = iter(pieces)
        for longest in waiting:
            batch = [longest, *itertools.islice(waiting, room // longest[0] - 1)]
            sizes, starts, rows = zip(*batch, strict=True)
            positions = clusters.members[padded_ranges(starts, sizes, items.device)[0]]
            own_centres = centres[upload(torch.tensor(rows, device="cpu"), items.device)]
            yield index[positions], (positions, own_centres)

    def nearest_centres(rows: Tensor, job: tuple[Tensor, Tensor]) -> tuple[Tensor, ...]:
        points = items.fitted.coordinates(items.fitted.points(rows))
        own_centres = job[1]
        origin = own_centres[:, :1]
        return nearest(points - origin, own_centres - origin)

    for (positions, _), found in run_jobs(items, jobs(), nearest_centres):
        yield positions, found


def _relabel(
    labels: Tensor, children: Tensor, clusters: Clusters, largest: int
) -> tuple[Tensor, int]:
    """The labels of the next level, and how many there are."""
    keys = labels * _WAYS[-1] + children
    counts = add_rows(
        labels.new_zeros(len(clusters.sizes) * _WAYS[-1]), keys, torch.ones_like(keys)
    )
    # k-means cannot part items that the kernel finds identical, so any halves will do.
    unsplit = counts.view(-1, _WAYS[-1]).count_nonzero(1) == 1
    stuck = (unsplit & (counts.view(-1, _WAYS[-1]).sum(1) > largest)).tolist()
    for number in itertools.compress(itertools.count(), stuck):
        members = clusters.members_of(number)
        keys[members] = number * _WAYS[-1] + torch.arange(len(members), device=keys.device) % 2
        counts.view(-1, _WAYS[-1])[number] = torch.arange(_WAYS[-1], device=keys.device) < 2
    numbers = (counts > 0).cumsum(0)
    return numbers[keys] - 1, int(numbers[-1])
