"""Lists of pairs of items, and how the pairs that pass the screen are listed from one tile."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..clusters.jobs import MOST_LOOSE_RESULTS, Result, joined
from ..clusters.neighbours import Tile
from ..support.numerics import where_true
from .screen import Screen

# Pairs are checked once so many have come together.
_PAIRS_AT_ONCE = 1 << 19
# Checking more pairs than this for each row of a tile costs more than their product in float64.
_CROWD = 16
# About what one core's own cache holds. Strips of this size screen a third faster than tiles.
_CACHED_BOUNDS = 1 << 18


class Pairs(NamedTuple):
    """Positions among the queries and in the base, with their scores or bounds on them."""

    queries: Tensor
    base: Tensor
    scores: Tensor

    def where(self, flags: Tensor) -> "Pairs":
        """Those that are flagged."""
        return self.at(where_true(flags))

    def at(self, positions: Tensor) -> "Pairs":
        """Those at the `positions`."""
        return Pairs(self.queries[positions], self.base[positions], self.scores[positions])

    def are_highest(self, query_count: int) -> Tensor:
        """Flags for the pairs of each query's highest score."""
        highest = self.scores.new_full((query_count,), -math.inf)
        highest.scatter_reduce_(0, self.queries, self.scores, "amax")
        return self.scores == highest[self.queries]


class Search(NamedTuple):
    """Two ascending lists of items, as places in a matcher's order, whose pairs are wanted.

    Attributes:
        base: If it is `queries` itself, no item is paired with itself.
        excludes: Maps (n, 1) queries and (m,) of the base to flags for the pairs to leave out.
    """

    queries: Tensor
    base: Tensor
    excludes: Callable[[Tensor, Tensor], Tensor] | None = None


class _Matched(NamedTuple):
    """Those queries of a tile that may match anything in it.

    Attributes:
        bounds: (n, m) upper bounds on their scores, and -inf for a pair that is left out.
        excess: (n,) the most by which each query's bounds exceed its scores.
    """

    tile: Tile
    bounds: Tensor
    excess: Tensor

    def pairs(self, flags: Tensor) -> Pairs:
        """Those that are flagged, with their upper bounds."""
        down, across = flags.nonzero().unbind(1)
        bounds = self.bounds[down, across].double()
        return Pairs(self.tile.queries[down], self.tile.base[across], bounds)


class Lister(NamedTuple):
    """Lists the pairs of a `search` that may reach `least_score`. Each tile waits for the device.

    Each public method takes the rows of a tile's queries and base, and then the tile.
    """

    screen: Screen
    search: Search
    least_score: float

    def passing(self, rows: Tensor, others: Tensor, tile: Tile) -> Result:
        """The `Pairs` that pass the screen, with *lower* bounds on their scores."""
        matched = self._matched(rows, others, tile)
        if matched is None:
            return no_pairs(tile.queries)
        down, across = (matched.bounds >= self.least_score).nonzero().unbind(1)
        lower_bounds = matched.bounds[down, across].double() - matched.excess[down]
        return Pairs(matched.tile.queries[down], tile.base[across], lower_bounds)

    def contenders(self, rows: Tensor, others: Tensor, tile: Tile) -> Result:
        """The `Pairs` that may be a query's best match, with upper bounds, and then a `Tile`.

        Where the screen cannot choose among a crowd of pairs, none is listed, and that tile holds
        them all. Otherwise it is empty.
        """
        nothing = tile.queries[:0]
        matched = self._matched(rows, others, tile)
        if matched is None:
            return *no_pairs(nothing), nothing, nothing
        # A query's best score is at least its highest bound less the excess.
        floors = (matched.bounds.amax(1) - matched.excess).clamp_min_(self.least_score)
        contends = matched.bounds >= floors.unsqueeze(1)
        if contends.count_nonzero() > _CROWD * len(contends):
            crowd = Tile(matched.tile.queries, tile.base[contends.any(0)])
            return *no_pairs(nothing), *crowd
        return *matched.pairs(contends), nothing, nothing

    def winners(self, rows: Tensor, others: Tensor, tile: Tile) -> Result:
        """The `Pairs` of each query's highest bound. A precise screen thus settles a crowd."""
        matched = self._matched(rows, others, tile)
        if matched is None:
            return no_pairs(tile.queries)
        highest, columns = matched.bounds.max(1)
        # If the winner may fail its check, another pair may be the query's only match.
        is_sure = highest - matched.excess >= self.least_score
        floors = torch.full_like(highest, self.least_score).masked_fill_(is_sure, math.inf)
        is_listed = matched.bounds >= floors.unsqueeze(1)
        is_listed.scatter_(1, columns.unsqueeze(1), (highest >= self.least_score).unsqueeze(1))
        return matched.pairs(is_listed)

    def _matched(self, rows: Tensor, others: Tensor, tile: Tile) -> _Matched | None:
        """None if no query of the `tile` may match."""
        search = self.search
        points = self.screen.points(rows)
        base_points = self.screen.points(others)
        matched, bounds = self._passing_rows(points, base_points, tile)
        if len(matched) == 0:
            return None
        tile = Tile(tile.queries[matched], tile.base)
        if search.excludes is not None:
            queries = search.queries[tile.queries].unsqueeze(1)
            bounds.masked_fill_(search.excludes(queries, search.base[tile.base]), -math.inf)
        return _Matched(tile, bounds, self.screen.excess(points, base_points)[matched])

    def _passing_rows(self, points: Tensor, base_points: Tensor, tile: Tile) -> Result:
        """Which of the `points` pass the screen with another item, and all the bounds of those."""
        bounds_of = self.screen.bounds_to(base_points)
        selves = None
        if self.search.queries is self.search.base:
            selves = _Selves.of(tile, points.dtype)
        pieces = []
        for strip in self._strips(points, len(base_points)):
            bounds = bounds_of(points[strip])
            if selves is not None:
                bounds.scatter_add_(1, selves.columns[strip], selves.penalties[strip])
            # Most rows match nothing, and `amax` is many times as quick as `nonzero`.
            passing = where_true(bounds.amax(1) >= self.least_score)
            if len(passing) < len(bounds):
                bounds = bounds.index_select(0, passing)
            if strip.start:
                passing += strip.start
            pieces.append((passing, bounds))
        if len(pieces) == 1:
            return pieces[0]
        return joined(pieces)

    def _strips(self, points: Tensor, base_count: int) -> list[slice]:
        """Runs of the `points`, whose bounds a CPU can search before they leave its cache."""
        count, width = points.shape
        # A custom kernel may do any amount of work on the base in each call.
        if self.screen.is_exact or not points.is_cpu:
            return [slice(0, count)]
        # Each product reads the whole base again, so long points need tall strips.
        height = max(_CACHED_BOUNDS * torch.get_num_threads() // base_count, 2 * width)
        return [slice(top, top + height) for top in range(0, count, height)]


class _Selves(NamedTuple):
    """For each query of a tile, an (n, 1) column, and -inf if the query itself is there, else 0."""

    columns: Tensor
    penalties: Tensor

    @classmethod
    def of(cls, tile: Tile, dtype: torch.dtype) -> "_Selves":
        """For a tile whose two sides are positions in one list."""
        columns = torch.searchsorted(tile.base, tile.queries).clamp_max_(len(tile.base) - 1)
        is_self = tile.base.index_select(0, columns) == tile.queries
        penalties = torch.zeros_like(is_self, dtype=dtype).masked_fill_(is_self, -math.inf)
        return cls(columns.unsqueeze(1), penalties.unsqueeze(1))


def in_batches(results: Iterable[Result]) -> Iterator[Pairs]:
    """The pairs of many tiles, joined into few lists of bounded length."""
    waiting: list[Result] = []
    count = 0
    for result in results:
        waiting.append(result)
        count += len(result[0])
        if count >= _PAIRS_AT_ONCE:
            yield Pairs(*joined(waiting))
            waiting = []
            count = 0
        elif len(waiting) == MOST_LOOSE_RESULTS:
            waiting = [joined(waiting)]
    if waiting:
        yield Pairs(*joined(waiting))


def keep_best(sources: Tensor, scores: Tensor, pairs: Pairs) -> None:
    """Give each query its best among `pairs`, and then the first, where that beats what it has."""
    before = scores[pairs.queries]
    scores.scatter_reduce_(0, pairs.queries, pairs.scores, "amax")
    is_best = pairs.scores == scores[pairs.queries]
    better = pairs.where(is_best & (pairs.scores > before))
    sources.scatter_reduce_(0, better.queries, better.base, "amin", include_self=False)


def no_pairs(like: Tensor) -> Pairs:
    """An empty list, on the device of the int64 tensor `like`."""
    return Pairs(like[:0], like[:0], like.new_empty(0, dtype=torch.float64))


def no_matches(queries: Tensor) -> tuple[Tensor, Tensor]:
    """The sources and scores that `keep_best` begins with: -1 and -inf for each query."""
    return torch.full_like(queries, -1), torch.full_like(queries, -math.inf, dtype=torch.float64)


def lookup(table: Tensor, positions: Tensor) -> Tensor:
    """`table[positions]`, in which -1 stays -1."""
    return torch.cat([table, table.new_full((1,), -1)])[positions]
