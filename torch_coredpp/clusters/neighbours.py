"""Compare queries with a base of items: every pair while that is cheap, or else nearby ones.

The nearby pairs are those of an inverted file (IVF). A flat k-means gives each item of the base a
home, and a query meets the items at home in the clusters that it visits. With C clusters and v
visits, a query costs O((C + v N / C) d).
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..items.items import Items
from ..support.numerics import nearest, smallest, squared_distances, unit_rows, where_true
from ..support.precision import upload
from ..support.randomness import seeded_generator
from ..support.switches import SWITCHES
from .jobs import Result, distance_error, joined, rows_per_load, run_jobs
from .kmeans import lloyd
from .tree import Clusters

# A search needs only rough clusters, and these keep their cost below that of assigning the items.
_POINTS_PER_CENTRE = 16
_LLOYD_STEPS = 3
# The visits of this many queries are listed at once.
QUERIES_AT_ONCE = 1 << 20

# Maps (n, d) and (m, d) points, the positions of the m in the base, and a count, to each of the n
# points' least costs and which of the m have them.
Cheapest = Callable[[Tensor, Tensor, Tensor, int], tuple[Tensor, Tensor]]


class Tile(NamedTuple):
    """Positions among the queries, each of which meets these positions in the base."""

    queries: Tensor
    base: Tensor


class InvertedFile:
    """The centres of a flat k-means on the items at `index`, alike on every rank."""

    def __init__(self, items: Items, index: Tensor, count: int, seed: int) -> None:
        # A multiple of 32 is several times as quick to find the least of.
        count = count if count < 128 else count - count % 32
        self.items = items
        self.count = min(count, len(index))
        order = torch.randperm(len(index), generator=seeded_generator(seed, "ivf"), device="cpu")
        sample = index[upload(order[: _POINTS_PER_CENTRE * count], items.device)]
        pieces = sample.split(rows_per_load(items))
        points = torch.cat([self._coordinates(items.fetch(piece)) for piece in pieces])
        self._origin = items.ranks.broadcast(points[0].clone())
        points -= self._origin
        seeds = points[: self.count]
        centres = lloyd(points, seeds, nearest(points, seeds)[1], _LLOYD_STEPS)[0]
        self._centres = items.ranks.broadcast(centres)
        self._squares = self._centres.square().sum(1)

    def remoteness(self, rows: Tensor) -> Tensor:
        """(n, C) squared distances from the centres, each row's less a constant."""
        points = self._coordinates(rows) - self._origin
        return torch.addmm(self._squares, points, self._centres.T, alpha=-2)

    @functools.cached_property
    def spacings(self) -> Tensor:
        """(C, C) distances between the centres, kept above 0 so that they can divide."""
        return squared_distances(self._centres, self._centres).clamp_min_(1e-30).sqrt_()

    def shifts(self, starts: Tensor, ends: Tensor) -> Tensor:
        """(n, C) how a row's `remoteness` changes in a unit step from one centre to another."""
        steps = unit_rows(self._centres[ends] - self._centres[starts])
        return -2 * steps @ self._centres.T

    def map(self, index: Tensor, function: Callable[[Tensor, int], Result]) -> Result:
        """Join what `function` makes of each block's `remoteness` and its start in `index`."""
        step = max(1, min(self.items.ranks.block_elements // self.count, rows_per_load(self.items)))
        jobs = ((index[start : start + step], start) for start in range(0, len(index), step))
        found = run_jobs(self.items, jobs, lambda rows, job: function(self.remoteness(rows), job))
        return joined(result for _, result in found)

    def nearest_clusters(self, index: Tensor, count: int) -> Tensor:
        """(n, count) for the items at `index`."""
        return self.map(index, lambda values, _: (smallest(values, count)[1],))[0]

    def tiles(self, visitors: Tensor, visited: Tensor, homes: Clusters) -> Iterator[Tile]:
        """Those in which query `visitors[i]` meets all that is at home in cluster `visited[i]`."""
        visits = Clusters.from_labels(visited, self.count)
        visits = visits._replace(members=visitors[visits.members])
        for number in range(self.count):
            if visits.sizes[number] and homes.sizes[number]:
                guests = visits.members_of(number).long()
                yield from all_tiles(self.items, guests, homes.members_of(number))

    def _coordinates(self, rows: Tensor) -> Tensor:
        return self.items.fitted.coordinates(self.items.fitted.points(rows))


def all_tiles(items: Items, queries: Tensor, base: Tensor) -> Iterator[Tile]:
    """Every pair of these positions. Where `queries` is `base`, some are met in one order only."""
    area = 4 * items.ranks.block_elements * 4 // items.fitted.dtype.itemsize
    most_rows = max(area // items.fitted.width, 256)
    width = max(1, min(len(base), math.isqrt(area), most_rows))
    height = width if queries is base else min(area // width, most_rows)
    for left in range(0, len(base), width):
        for top in range(left if queries is base else 0, len(queries), height):
            yield Tile(queries[top : top + height], base[left : left + width])


def compare(
    items: Items,
    queries: Tensor,
    base: Tensor,
    tiles: Iterable[Tile],
    work: Callable[[Tensor, Tensor, Tile], Result],
) -> Iterator[tuple[Tile, Result]]:
    """Each tile, and `work` on the rows of its queries and its base."""
    jobs = ((torch.cat([queries[tile.queries], base[tile.base]]), tile) for tile in tiles)

    def split_rows(rows: Tensor, tile: Tile) -> Result:
        return work(rows[: len(tile.queries)], rows[len(tile.queries) :], tile)

    return run_jobs(items, jobs, split_rows)


def is_exhaustive(items: Items, queries: int, base: int) -> bool:
    """Whether it is cheap to compare so many queries with every item of a base."""
    work = queries * base * (items.fitted.width + 32)
    return min(queries, base) <= SWITCHES.search_rows or work <= SWITCHES.search_work


def search(
    items: Items,
    queries: Tensor,
    base: Tensor,
    cheapest: Cheapest,
    count: int = 1,
    *,
    exhaustive: bool = False,
    always: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """(n, count) each query's least costs with the base, and the positions there that have them.

    Every query meets the positions `always`, however far they are. Where fewer than `count` were
    met, the last costs are infinite.
    """
    fitted = items.fitted
    device = items.device
    everyone = torch.arange(len(queries), device=device)
    if exhaustive or is_exhaustive(items, len(queries), len(base)):
        tiles = all_tiles(items, everyone, torch.arange(len(base), device=device))
    else:
        tiles = _nearby_tiles(items, queries, base, always)

    def work(rows: Tensor, others: Tensor, tile: Tile) -> Result:
        points = fitted.points(rows)
        others = fitted.points(others)
        points = fitted.centred(points, others)
        others = fitted.centred(others, others)
        costs, which = cheapest(points, others, tile.base, min(count, len(others)))
        return costs.view(len(rows), -1), tile.base[which.view(len(rows), -1)]

    costs = torch.full((len(queries), count), math.inf, dtype=fitted.dtype, device=device)
    positions = torch.zeros_like(costs, dtype=torch.long)
    for (some, _), (found, which) in compare(items, queries, base, tiles, work):
        costs[some], best = smallest(torch.cat([costs[some], found], 1), count)
        positions[some] = torch.cat([positions[some], which], 1).gather(1, best)
    return costs, positions


def nearest_items(
    items: Items, queries: Tensor, base: Tensor, exhaustive: bool = False
) -> tuple[Tensor, Tensor]:
    """(n,) each query's squared distance from the nearest of the base, and its position there."""

    def cheapest(points: Tensor, others: Tensor, *_: object) -> tuple[Tensor, Tensor]:
        return items.fitted.nearest(points, others)

    distances, positions = search(items, queries, base, cheapest, exhaustive=exhaustive)
    return distances.squeeze(1), positions.squeeze(1)


def surely_nearest(items: Items, queries: Tensor, base: Tensor) -> Tensor:
    """The positions of `nearest_items`, found again in float64 where rounding could decide them."""
    fitted = items.fitted
    if fitted.dtype == torch.float64:
        return nearest_items(items, queries, base)[1]

    def two_nearest(points: Tensor, others: Tensor, _: Tensor, count: int) -> tuple[Tensor, Tensor]:
        return nearest(points, others, count, least=_two_smallest)

    distances, positions = search(items, queries, base, two_nearest, 2)
    error = distance_error(items, torch.cat([queries, base]))
    doubtful = where_true(distances[:, 1] - distances[:, 0] <= 2 * error)
    best = positions[:, 0].clone()
    if len(doubtful):
        best[doubtful] = nearest_items(items.in_float64(), queries[doubtful], base)[1]
    return best


def _two_smallest(values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """`smallest` for one or two, without the second's position, which `topk` is slow to find."""
    least, position = smallest(values, 1)
    second = values.scatter_(-1, position, math.inf).amin(-1, keepdim=True)
    return torch.cat([least, second], -1)[..., :count], position.expand(-1, count)


def _nearby_tiles(
    items: Items, queries: Tensor, base: Tensor, always: Tensor | None
) -> Iterator[Tile]:
    # Finding the clusters and searching them would cost alike at √(v N). Half as many miss less.
    file = InvertedFile(
        items, base, math.ceil(math.sqrt(SWITCHES.search_probes * len(base)) / 2), 0
    )
    homes = Clusters.from_labels(file.nearest_clusters(base, 1).squeeze(1), file.count)
    probes = min(SWITCHES.search_probes, file.count)
    for some in torch.arange(len(queries), device=items.device).split(QUERIES_AT_ONCE):
        visited = file.nearest_clusters(queries[some], probes).flatten()
        yield from file.tiles(some.unsqueeze(1).expand(-1, probes).flatten(), visited, homes)
        if always is not None:
            yield from all_tiles(items, some, always)
