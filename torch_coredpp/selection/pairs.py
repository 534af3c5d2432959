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


class Lister(NamedTuple):
    """Lists the pairs of a `search` that may reach `least_score`. Each tile waits for the device.

    Each method takes a tile and its rows, and gives the fields of `Pairs`.
    """

    screen: Screen
    search: Search
    least_score: float

    def passing(self, rows: Tensor, others: Tensor, tile: Tile) -> Result:
        """Every pair that passes the screen, with its bound."""
        matched, bounds = self._matched(rows, others, tile)
        down, across = (bounds >= self.least_score).nonzero().unbind(1)
        return tile.queries[matched[down]], tile.base[across], bounds[down, across].double()

    def _matched(self, rows: Tensor, others: Tensor, tile: Tile) -> tuple[Tensor, Tensor]:
        """Which of the `rows` may match anything, and their bounds. Excluded pairs have -inf."""
        search = self.search
        bounds = self.screen.bounds(rows, others)
        if search.queries is search.base:
            _leave_out_selves(bounds, tile)
        # Most rows match nothing, and `amax` is many times as quick as `nonzero`.
        matched = where_true(bounds.amax(1) >= self.least_score)
        bounds = bounds.index_select(0, matched)
        if search.excludes is not None:
            queries = search.queries[tile.queries[matched]].unsqueeze(1)
            bounds.masked_fill_(search.excludes(queries, search.base[tile.base]), -math.inf)
        return matched, bounds


def _leave_out_selves(bounds: Tensor, tile: Tile) -> None:
    """Set each item's bound with itself to -inf. Both sides of the `tile` number one list."""
    queries = tile.queries.unsqueeze(1)
    columns = torch.searchsorted(tile.base, queries).clamp_max_(len(tile.base) - 1)
    is_self = tile.base[columns] == queries
    bounds.scatter_(1, columns, bounds.gather(1, columns).masked_fill_(is_self, -math.inf))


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


def no_matches(queries: Tensor) -> tuple[Tensor, Tensor]:
    """The sources and scores that `keep_best` begins with: -1 and -inf for each query."""
    return torch.full_like(queries, -1), torch.full_like(queries, -math.inf, dtype=torch.float64)


def lookup(table: Tensor, positions: Tensor) -> Tensor:
    """`table[positions]`, in which -1 stays -1."""
    return torch.cat([table, table.new_full((1,), -1)])[positions]
