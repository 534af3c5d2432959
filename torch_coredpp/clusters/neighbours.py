"""Compare queries with a base of items: every pair while that is cheap, or else nearby ones.

The nearby pairs are those of an inverted file (IVF). A flat k-means gives each item of the base a
home, and a query meets the items at home in the clusters that it probes. A rule says which those
are. With C clusters and v probes, a query costs O((C + v N / C) d).
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ..items.items import Items
from ..support.memory import chunk_elements, chunk_slices
from ..support.numerics import nearest, smallest, squared_distances, unit_rows, where_true
from ..support.randomness import random_order, seeded_generator
from ..support.switches import SWITCHES
from .jobs import Result, joined, rows_per_load, run_jobs
from .kmeans import k_means
from .tree import Clusters

# A search needs only rough clusters, and these keep their cost below that of assigning the items.
_POINTS_PER_CENTRE = 16
_LLOYD_STEPS = 3
# Probes are listed for so many rows at once, or under a margin until there are so many probes.
_ROWS_AT_ONCE = 1 << 20
_PROBES_AT_ONCE = 1 << 25


class Tile(NamedTuple):
    """Positions among the queries, each of which meets these positions in the base."""

    queries: Tensor
    base: Tensor


# Maps a tile's (n, d) and (m, d) points, the tile and a count, to at least so many of each of the n
# points' least costs, and which of the m have them.
Cheapest = Callable[[Tensor, Tensor, Tile, int], tuple[Tensor, Tensor]]


def positions_in(index: Tensor) -> Tensor:
    """0, 1, 2 and so on, for each entry of `index`."""
    return torch.arange(len(index), device=index.device)


def all_tiles(items: Items, queries: Tensor, base: Tensor) -> Iterator[Tile]:
    """Every pair of these positions. Where `queries` is `base`, some are met in one order only."""
    # A tile's values take 16 bytes for each element of a chunk, and so may the rows of each side.
    area = 16 * items.chunk_elements // items.fitted.dtype.itemsize
    most_rows = max(area // items.fitted.width, 256)
    width = max(1, min(len(base), math.isqrt(area), most_rows))
    is_symmetric = queries is base
    height = width if is_symmetric else min(area // width, most_rows)
    runs = [queries[top : top + height] for top in range(0, len(queries), height)]
    for number, left in enumerate(range(0, len(base), width)):
        first_run = number if is_symmetric else 0
        for run in runs[first_run:]:
            yield Tile(run, base[left : left + width])


def compare(
    items: Items,
    queries: Tensor,
    base: Tensor,
    tiles: Iterable[Tile],
    work: Callable[[Tensor, Tensor, Tile], Result],
) -> Iterator[tuple[Tile, Result]]:
    """Each tile, and `work` on the rows of its queries and its base."""

    def items_of(tile: Tile) -> Tensor:
        return torch.cat([queries.index_select(0, tile.queries), base.index_select(0, tile.base)])

    def split_rows(rows: Tensor, tile: Tile) -> Result:
        height = len(tile.queries)
        return work(rows[:height], rows[height:], tile)

    jobs = ((items_of(tile), tile) for tile in tiles)
    return run_jobs(items, jobs, split_rows)


class Probes(NamedTuple):
    """The row at `queries[i]` meets all that is at home in `clusters[i]`. Both are int32."""

    queries: Tensor
    clusters: Tensor


@dataclass(frozen=True)
class NearestClusters:
    """The rule by which a query probes its `count` nearest clusters. It suits nearest items."""

    count: int
    is_mutual: ClassVar[bool] = False

    def rows_at_once(self) -> int:
        """How many rows' probes can be held."""
        return _ROWS_AT_ONCE

    def probes(self, file: "InvertedFile", remoteness: Tensor) -> tuple[Probes, Tensor]:
        """The probes of the rows of this `remoteness`, and their homes."""
        clusters = smallest(remoteness, min(self.count, file.count))[1]
        rows = torch.arange(len(clusters), dtype=torch.int32, device=clusters.device)
        queries = rows.unsqueeze(1).expand_as(clusters)
        return Probes(queries.flatten(), clusters.int().flatten()), clusters[:, 0]


@dataclass(frozen=True)
class WithinMargin:
    """The rule by which a row probes each cluster whose border with its home is near.

    It suits a search for all pairs within a range. Both sides probe, so a pair is met if
    either of its rows is near the border between them.

    Attributes:
        margin: The most that `InvertedFile.distances_to_borders` may be.
        probes_per_row: About how many clusters a row then probes.
    """

    margin: float
    probes_per_row: float
    is_mutual: ClassVar[bool] = True

    def rows_at_once(self) -> int:
        """How many rows' probes can be held."""
        return max(1, int(_PROBES_AT_ONCE / self.probes_per_row))

    def probes(self, file: "InvertedFile", remoteness: Tensor) -> tuple[Probes, Tensor]:
        """The probes of the rows of this `remoteness`, which is overwritten, and their homes."""
        least, homes = smallest(remoteness, 1)
        homes = homes.squeeze(1)
        # The test of `distances_to_borders`, in fewer passes. A home always meets it.
        remoteness.sub_(file.spacings.index_select(0, homes), alpha=self.margin)
        queries, clusters = rare_entries(remoteness <= least).int().unbind(1)
        return Probes(queries, clusters), homes


ProbeRule = NearestClusters | WithinMargin


class InvertedFile:
    """The centres of a flat k-means on the items at `index`.

    Args:
        scales: (d,) factors on the items' coordinates, to cluster them under another metric.
        points_per_centre: The size of the sample. A larger one makes clusters more alike in size.

    Attributes:
        count: C, the number of clusters, which is about the one asked for.
    """

    def __init__(
        self,
        items: Items,
        index: Tensor,
        count: int,
        seed: int,
        scales: Tensor | None = None,
        points_per_centre: int = _POINTS_PER_CENTRE,
    ) -> None:
        if count >= 128:
            # `rare_entries` is several times as quick on such rows.
            count -= count % 8
        self.items = items
        self._scales = scales
        self.count = min(count, len(index))
        generator = seeded_generator(seed, "ivf")
        sample = random_order(len(index), generator, items.device, points_per_centre * count)
        pieces = index[sample].split(rows_per_load(items))
        points = torch.cat([self._coordinates(items.gather(piece)) for piece in pieces])

        def fit() -> tuple[Tensor, Tensor]:
            origin = points[0].clone()
            return origin, k_means(points.sub_(origin), self.count, _LLOYD_STEPS).centres

        self._origin, self._centres = items.on_rank_zero(fit)
        self._squares = self._centres.square().sum(1)

    def tiles(self, queries: Tensor, base: Tensor, rule: ProbeRule) -> Iterator[Tile]:
        """The pairs of the items `queries` and `base` that meet under `rule`. This is the search.

        Under a mutual rule, a pair may be met twice.
        """
        if not rule.is_mutual:
            probes = (probes for probes, _ in self._probes_and_homes(queries, rule))
            yield from self._meetings(probes, self._homes(base))
            return
        query_probes, query_homes = self._survey(queries, rule)
        if queries is base:
            yield from self._meetings(query_probes, query_homes)
            return
        base_probes, base_homes = self._survey(base, rule)
        yield from self._meetings(query_probes, base_homes)
        # Rows that share a home have already met.
        probes_abroad = (_abroad(probes, base_homes) for probes in base_probes)
        for tile in self._meetings(probes_abroad, query_homes):
            yield Tile(tile.base, tile.queries)

    def tiles_within(self, queries: Tensor, base: Tensor, rule: ProbeRule) -> Iterator[Tile]:
        """`tiles`, where the `base` is positions among the `queries`. One pass then serves both."""
        probes, homes = self._survey(queries, rule)
        yield from self._meetings(probes, homes[base])

    def remoteness(self, index: Tensor) -> Tensor:
        """(n, C) squared distances of items from the centres, each item's less a constant."""
        return self._map(index, lambda remoteness, _: (remoteness,))[0]

    def distances_to_borders(self, remoteness: Tensor) -> tuple[Tensor, Tensor]:
        """(n, C) twice each row's distance from the plane between its home and each other centre.

        Then the (n, 1) homes. Plain distances to the centres need 40% more pairs for one recall.
        """
        least, homes = smallest(remoteness, 1)
        spacings = self.spacings.index_select(0, homes.squeeze(1))
        return (remoteness - least).div_(spacings), homes

    @functools.cached_property
    def spacings(self) -> Tensor:
        """(C, C) distances between the centres, kept above 0 so that they can divide."""
        return squared_distances(self._centres, self._centres).clamp_min_(1e-30).sqrt_()

    def shifts(self, starts: Tensor, ends: Tensor) -> Tensor:
        """(n, C) how a row's `remoteness` changes in a unit step from one centre to another."""
        steps = unit_rows(self._centres[ends] - self._centres[starts])
        return -2 * steps @ self._centres.T

    def _coordinates(self, rows: Tensor) -> Tensor:
        coordinates = self.items.coordinates(rows)
        if self._scales is None:
            return coordinates
        return coordinates * self._scales

    def _map(self, index: Tensor, function: Callable[[Tensor, int], Result]) -> Result:
        """Join what `function` makes of each chunk's `remoteness` and its start in `index`."""
        items = self.items

        def work(rows: Tensor, start: int) -> Result:
            points = self._coordinates(rows) - self._origin
            remoteness = torch.addmm(self._squares, points, self._centres.T, alpha=-2)
            return function(remoteness, start)

        step = max(1, min(items.chunk_elements // self.count, rows_per_load(items)))
        jobs = ((index[start : start + step], start) for start in range(0, len(index), step))
        return joined(result for _, result in run_jobs(items, jobs, work))

    def _homes(self, index: Tensor) -> Tensor:
        """(n,) the nearest cluster of each item at `index`."""
        (homes,) = self._map(index, lambda remoteness, _: (smallest(remoteness, 1)[1],))
        return homes.squeeze(1)

    def _probes_and_homes(self, index: Tensor, rule: ProbeRule) -> Iterator[tuple[Probes, Tensor]]:
        """Those of one run of the items after another. Queries are positions in all of `index`."""

        def apply_rule(first: int, remoteness: Tensor, start: int) -> Result:
            probes, homes = rule.probes(self, remoteness)
            return probes.queries + (first + start), probes.clusters, homes

        step = rule.rows_at_once()
        for first in range(0, len(index), step):
            run = index[first : first + step]
            queries, clusters, homes = self._map(run, functools.partial(apply_rule, first))
            yield Probes(queries, clusters), homes

    def _survey(self, index: Tensor, rule: ProbeRule) -> tuple[Iterable[Probes], Tensor]:
        """All the probes and homes of the items. One pass gives both, if the probes can be held."""
        runs = self._probes_and_homes(index, rule)
        if len(index) > rule.rows_at_once():
            return (probes for probes, _ in runs), self._homes(index)
        probes, homes = next(runs)
        return [probes], homes

    def _meetings(self, runs: Iterable[Probes], homes: Tensor) -> Iterator[Tile]:
        """Tiles of the queries that probe each cluster, and the positions at home there."""
        residents = Clusters.from_labels(homes, self.count)
        for probes in runs:
            probers = Clusters.from_labels(probes.clusters, self.count)
            probers = probers._replace(members=probes.queries.index_select(0, probers.members))
            for number in range(self.count):
                if probers.sizes[number] and residents.sizes[number]:
                    queries = probers.members_of(number).long()
                    yield from all_tiles(self.items, queries, residents.members_of(number))


def affordable_clusters(items: Items, wanted: int, queries: int, base: int, probes: int) -> int:
    """The `wanted` number of clusters for a search, or fewer on an accelerator.

    There, launching a cluster's tile takes as long as comparing millions of pairs.
    """
    # Ranks on unlike devices agree on the size of a chunk.
    if items.chunk_elements <= chunk_elements(torch.device("cpu")):
        return wanted
    most = math.isqrt(probes * queries * base // SWITCHES.device_tile_pairs)
    return max(1, min(wanted, most))


def rare_entries(flags: Tensor) -> Tensor:
    """`flags.nonzero()`, for a matrix in which few are true.

    A CPU looks at one flag at a time, so it is several times as quick to pass over them by eights.
    """
    if not flags.is_cpu or flags.shape[1] % 8:
        return flags.nonzero()
    eights = flags.view(-1, 8)
    found = where_true(eights.view(torch.long).squeeze(1))
    which, within = eights.index_select(0, found).nonzero().unbind(1)
    positions = within.add(found[which], alpha=8)
    return torch.stack([positions // flags.shape[1], positions % flags.shape[1]], 1)


def _abroad(probes: Probes, homes: Tensor) -> Probes:
    """The `probes` of other clusters than the query's home."""
    kept = where_true(probes.clusters != homes[probes.queries])
    return Probes(probes.queries[kept], probes.clusters[kept])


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
    if exhaustive or is_exhaustive(items, len(queries), len(base)):
        tiles = all_tiles(items, positions_in(queries), positions_in(base))
    else:
        tiles = _tiles_in_nearest_clusters(items, queries, base, always)
    return search_tiles(items, queries, base, tiles, cheapest, count)


def search_tiles(
    items: Items,
    queries: Tensor,
    base: Tensor,
    tiles: Iterable[Tile],
    cheapest: Cheapest,
    count: int,
) -> tuple[Tensor, Tensor]:
    """`search` among the pairs in `tiles`."""
    fitted = items.fitted
    device = items.device

    def work(rows: Tensor, others: Tensor, tile: Tile) -> Result:
        points = fitted.points(rows)
        others = fitted.points(others)
        points = fitted.centred(points, others)
        others = fitted.centred(others, others)
        costs, which = cheapest(points, others, tile, min(count, len(others)))
        found = tile.base.expand(len(rows), -1).gather(1, which.view(len(rows), -1))
        return costs.view(len(rows), -1), found

    costs = torch.full((len(queries), count), math.inf, dtype=fitted.dtype, device=device)
    positions = torch.zeros_like(costs, dtype=torch.long)
    results = compare(items, queries, base, tiles, work)
    for run, new_costs, new_positions in _by_queries(results, count):
        all_costs = torch.cat([costs.index_select(0, run), *new_costs], 1)
        least, best = smallest(all_costs, count, in_order=False)
        options = torch.cat([positions.index_select(0, run), *new_positions], 1)
        costs[run] = least
        positions[run] = options.gather(1, best)
    if count > 1:
        for chunk in chunk_slices(len(queries), count, device):
            costs[chunk], order = costs[chunk].sort(1)
            positions[chunk] = positions[chunk].gather(1, order)
    return costs, positions


def _by_queries(
    results: Iterable[tuple[Tile, Result]], count: int
) -> Iterator[tuple[Tensor, list[Tensor], list[Tensor]]]:
    """Queries, with the costs and positions of their successive tiles, about `count` at a time.

    A merge costs O(count), so one for every narrow tile would make a deep search quadratic.
    """
    run = None
    costs: list[Tensor] = []
    positions: list[Tensor] = []
    columns = 0
    for tile, (new_costs, new_positions) in results:
        is_due = tile.queries is not run or columns >= count
        if run is not None and is_due:
            yield run, costs, positions
            costs = []
            positions = []
            columns = 0
        run = tile.queries
        costs.append(new_costs)
        positions.append(new_positions)
        columns += new_costs.shape[1]
    if run is not None:
        yield run, costs, positions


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

    def two_nearest(points: Tensor, others: Tensor, _: Tile, count: int) -> tuple[Tensor, Tensor]:
        return nearest(points, others, count, least=_two_smallest)

    distances, positions = search(items, queries, base, two_nearest, 2)
    error = items.distance_error(torch.cat([queries, base]))
    undecided = where_true(distances[:, 1] - distances[:, 0] <= 2 * error)
    best = positions[:, 0].clone()
    if len(undecided):
        best[undecided] = nearest_items(items.in_float64(), queries[undecided], base)[1]
    return best


def _two_smallest(values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """`smallest` for one or two, without the second's position, which `topk` is slow to find."""
    least, position = smallest(values, 1)
    second = values.scatter_(-1, position, math.inf).amin(-1, keepdim=True)
    return torch.cat([least, second], -1)[..., :count], position.expand(-1, count)


def _tiles_in_nearest_clusters(
    items: Items, queries: Tensor, base: Tensor, always: Tensor | None
) -> Iterator[Tile]:
    rule = NearestClusters(SWITCHES.search_probes)
    # Finding the clusters and searching them would cost alike at √(v N). Half as many miss less.
    wanted = math.ceil(math.sqrt(rule.count * len(base)) / 2)
    cluster_count = affordable_clusters(items, wanted, len(queries), len(base), rule.count)
    yield from InvertedFile(items, base, cluster_count, seed=0).tiles(queries, base, rule)
    if always is not None:
        yield from all_tiles(items, positions_in(queries), always)
