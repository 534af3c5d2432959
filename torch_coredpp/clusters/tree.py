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
from ..support.numerics import add_rows, nearest, where_true
from ..support.precision import upload
from ..support.randomness import seeded_generator
from .jobs import padded_ranges, rows_per_load, run_jobs
from .kmeans import k_means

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
        numbers = torch.arange(count + 1, dtype=labels.dtype, device=labels.device)
        edges = torch.searchsorted(ordered, numbers).cpu()
        return cls(members, edges[:-1].tolist(), edges.diff().tolist(), [0.0] * count)

    def members_of(self, number: int) -> Tensor:
        """The positions in one cluster."""
        start = self.starts[number]
        return self.members[start : start + self.sizes[number]]


def split_into_clusters(items: Items, index: Tensor, largest: int, seed: int) -> Clusters:
    """Clusters of at most `largest` positions in `index`, whatever the items' structure."""
    generator = seeded_generator(seed, len(index))
    labels = torch.zeros_like(index)
    distances = torch.zeros_like(index, dtype=torch.float64)
    clusters = Clusters(torch.arange(len(index), device=index.device), [0], [len(index)], [0.0])
    while max(clusters.sizes) > largest:
        children = torch.zeros_like(labels)
        for ways, parents in _by_ways(clusters.sizes, largest):
            centres = _find_centres(items, index, clusters, parents, ways, largest, generator)
            for positions, found in _assign(items, index, clusters, parents, centres):
                to_centre, child = found
                distances[positions] = to_centre.double()
                children[positions] = child
        labels, clusters = _next_level(labels, children, clusters, largest)
    totals = add_rows(distances.new_zeros(len(clusters.sizes)), labels, distances).tolist()
    spreads = [total / size for total, size in zip(totals, clusters.sizes, strict=True)]
    return clusters._replace(spreads=items.on_rank_zero(lambda: spreads))


def _by_ways(sizes: list[int], largest: int) -> list[tuple[int, list[int]]]:
    """Each number of ways, with the clusters to split by it, from the smallest up."""
    groups: dict[int, list[int]] = {}
    too_large = [number for number, size in enumerate(sizes) if size > largest]
    for number in sorted(too_large, key=sizes.__getitem__):
        wanted = sizes[number] / (_FILL * largest)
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
    sample_size = ways * max(largest // _ITEMS_PER_POINT, 16)
    steps = max(largest // _ITEMS_PER_STEP, 4)
    noise = torch.randint(1 << 62, (len(parents), sample_size), generator=generator, device="cpu")
    drawn = upload(starts + noise % sizes, items.device)
    samples = index[clusters.members[drawn]]

    def centres_of(rows: Tensor, job: None) -> tuple[Tensor]:
        points = items.coordinates(rows)
        # Measured from a member, even the tightest cluster keeps its digits.
        origin = points[:, :1]
        points = points - origin
        centres, _, labels = k_means(points, ways, steps)
        # A child with most of the sample holds its median label.
        median_label = labels.sort(1).values[:, sample_size // 2, None]
        is_lopsided = (labels == median_label).sum(1) > _GIANT_SHARE * sample_size
        # Random members split any data evenly, on average.
        centres = torch.where(is_lopsided.view(-1, 1, 1), points[:, :ways], centres)
        return (origin + centres,)

    batches = samples.split(max(1, rows_per_load(items) // sample_size))
    results = run_jobs(items, ((batch, None) for batch in batches), centres_of)
    return torch.cat([centres for _, (centres,) in results])


class _Piece(NamedTuple):
    """A run of one parent's members, and that parent's row among the centres."""

    size: int
    start: int
    row: int


def _assign(
    items: Items, index: Tensor, clusters: Clusters, parents: list[int], centres: Tensor
) -> Iterator[tuple[Tensor, tuple[Tensor, ...]]]:
    """Positions of the parents' members, with their distance from the nearest centre, and which."""
    room = rows_per_load(items)
    pieces = []
    for row, parent in enumerate(parents):
        for offset in range(0, clusters.sizes[parent], room):
            size = min(room, clusters.sizes[parent] - offset)
            pieces.append(_Piece(size, clusters.starts[parent] + offset, row))
    # Pieces of like size share a padded batch.
    pieces.sort(reverse=True)

    def jobs() -> Iterator[tuple[Tensor, tuple[Tensor, Tensor]]]:
        waiting = iter(pieces)
        for longest in waiting:
            batch = [longest, *itertools.islice(waiting, room // longest.size - 1)]
            sizes, starts, rows = zip(*batch, strict=True)
            positions = clusters.members[padded_ranges(starts, sizes, items.device)[0]]
            own_centres = centres[upload(torch.tensor(rows, device="cpu"), items.device)]
            yield index[positions], (positions, own_centres)

    def nearest_centres(rows: Tensor, job: tuple[Tensor, Tensor]) -> tuple[Tensor, ...]:
        points = items.coordinates(rows)
        _, own_centres = job
        origin = own_centres[:, :1]
        return nearest(points - origin, own_centres - origin)

    for (positions, _), found in run_jobs(items, jobs(), nearest_centres):
        yield positions, found


def _next_level(
    labels: Tensor, children: Tensor, clusters: Clusters, largest: int
) -> tuple[Tensor, Clusters]:
    """The labels of the next level, and its clusters. It waits for the device once."""
    most_ways = _WAYS[-1]
    # A key numbers a child among all that the parents could have.
    keys = labels * most_ways + children
    counts = add_rows(
        labels.new_zeros(len(clusters.sizes) * most_ways), keys, torch.ones_like(keys)
    )
    counts = counts.cpu().view(-1, most_ways)
    # k-means cannot part items that the kernel finds identical, so any halves will do.
    is_stuck = (counts.count_nonzero(1) == 1) & (counts.sum(1) > largest)
    for number in where_true(is_stuck).tolist():
        size = clusters.sizes[number]
        halves = torch.arange(size, device=keys.device) % 2
        keys[clusters.members_of(number)] = number * most_ways + halves
        counts[number] = 0
        counts[number, 0] = size - size // 2
        counts[number, 1] = size // 2
    is_used = counts.view(-1) > 0
    labels = upload(is_used.cumsum(0) - 1, keys.device)[keys]
    sizes = counts.view(-1)[is_used]
    starts = sizes.cumsum(0) - sizes
    members = labels.argsort(stable=True)
    return labels, Clusters(members, starts.tolist(), sizes.tolist(), [0.0] * len(sizes))
