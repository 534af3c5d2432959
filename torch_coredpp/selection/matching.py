"""Find the pairs of items whose similarity reaches a threshold: a range search at a set recall.

Pairs are screened in tiles, and those that pass are checked in full. A large search uses an
inverted file. A row visits its own cluster, and any whose centre is within a margin of its nearest.
A pair is found if either row visits the other's cluster. The margin is the least that finds the
wanted share of a sample's true pairs. With √N clusters, the cost grows as N^1.5.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..clusters.jobs import rows_per_load, run_jobs
from ..clusters.neighbours import InvertedFile, Tile, all_tiles, compare
from ..clusters.tree import Clusters
from ..items.fitted_kernel import FittedRBF
from ..items.items import Items
from ..support.numerics import kth_smallest, smallest, where_true
from ..support.precision import upload
from ..support.randomness import seeded_generator
from ..support.switches import SWITCHES
from .screen import Screen, paired_scores, score_of, screened, values_of

# So that a threshold of 1 finds parallel rows, whose cosine may round to just below it.
_ROUNDING = 1e-12
# Rows that are compared with all others, for the calibration and again for the stated recall.
SAMPLE_SIZE = 2048
# The calibration aims at half of the misses that are allowed, and needs pairs enough to see a few.
_AIM = 0.5
_PAIRS_PER_MISS = 2
_MOST_INVENTED_PAIRS = 2048
# Pairs are checked once so many have come together, and so many visits are listed at once.
_PAIRS_AT_ONCE = 1 << 19
_VISITS_AT_ONCE = 1 << 23
# Rows that visit over this share of the clusters might as well meet everything.
_MOST_VISITED = 0.25


class Pairs(NamedTuple):
    """Positions among the queries and in the base, with their scores or bounds on them."""

    queries: Tensor
    base: Tensor
    scores: Tensor

    def where(self, flags: Tensor) -> "Pairs":
        """Those that are flagged."""
        kept = where_true(flags)
        return Pairs(*(values[kept] for values in self))


class Matcher:
    """Searches among the items at `index`. Its methods take ascending positions in that.

    Args:
        recall: The share of the pairs to find. With 1, every pair is compared.
        report: Takes the number of pairs just compared.

    Attributes:
        was_exhaustive: Whether it has so far compared every pair that it was asked about.
    """

    def __init__(
        self,
        items: Items,
        index: Tensor,
        threshold: float,
        recall: float,
        seed: int,
        report: Callable[[int], Any],
    ) -> None:
        self._items, self._index, self._report, self.seed = items, index, report, seed
        self._threshold, self._least = (
            threshold,
            score_of(items.fitted, threshold * (1 - _ROUNDING)),
        )
        is_large = len(index) ** 2 > SWITCHES.duplicate_pairs
        self._screened = screened(items, self._least, projects=is_large)
        self._misses, self._stretch, self.was_exhaustive = _AIM * (1 - recall), 1.0, True

    def widen(self) -> None:
        """Make later searches miss less. After two such steps, they compare every pair."""
        self._misses = self._misses / 4 if self._stretch == 1 else 0
        self._stretch, self.was_exhaustive = 1.5, True
        self.seed += 1

    def values(self, scores: Tensor) -> Tensor:
        """The kernel's values at `scores`."""
        return values_of(self._items.fitted, scores)

    def best(
        self, queries: Tensor, base: Tensor, exhaustive: bool = False, earlier: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Each query's best match, as a position in `base` or -1, and its score or -inf.

        No item matches itself. With `earlier`, an item matches only those that come before it.
        """
        sources = torch.full_like(queries, -1)
        scores = torch.full_like(queries, -math.inf, dtype=torch.float64)
        for pairs in self._screened_pairs(queries, base, exhaustive):
            if earlier:
                pairs = pairs.where(base[pairs.base] < queries[pairs.queries])
            # The highest bound is mostly the best match, whose score then rules out the rest.
            highest = torch.full_like(scores, -math.inf)
            highest.scatter_reduce_(0, pairs.queries, pairs.scores, "amax")
            is_highest = pairs.scores == highest[pairs.queries]
            for turn in (is_highest, ~is_highest):
                hopeful = pairs.where(turn & (pairs.scores >= scores[pairs.queries]))
                keep_best(sources, scores, self._checked(queries, base, hopeful))
        return sources, scores

    def all_pairs(self, positions: Tensor, most: int) -> Pairs | None:
        """Each match among `positions`, the later item first. None if about `most` are exceeded."""
        if self._estimated_pairs(positions) > most:
            return None
        found, count = [Pairs(positions[:0], positions[:0], positions[:0].double())], 0
        for pairs in self._screened_pairs(positions, positions, False):
            found.append(pairs)
            # The estimate can miss a dense group, and a pair can be met in both orders.
            if (count := count + len(pairs.scores)) > 8 * most:
                return None
        first, second, scores = map(torch.cat, zip(*found, strict=True))
        later, earlier = first.maximum(second), first.minimum(second)
        keys, order = (later * len(positions) + earlier).sort(stable=True)
        pairs = Pairs(later[order], earlier[order], scores[order])
        return self._checked(positions, positions, pairs.where(keys.diff(prepend=keys[:1] - 1) > 0))

    def own_scores(self, positions: Tensor) -> Tensor:
        """Each item's score with itself, or -inf if that is no match, as for a row of zeros."""
        fitted = self._items.in_float64().fitted

        def work(rows: Tensor, _: None) -> tuple[Tensor]:
            values = fitted.diagonal(fitted.points(rows))
            return (values.log() if isinstance(fitted, FittedRBF) else values,)

        blocks = self._index[positions].split(rows_per_load(self._items)) if len(positions) else ()
        results = run_jobs(self._items, ((block, None) for block in blocks), work)
        scores = torch.cat([positions[:0].double(), *(found for _, (found,) in results)])
        return scores.masked_fill_(scores < self._least, -math.inf)

    def sample(self, count: int, size: int, purpose: str) -> Tensor:
        """Up to `size` ascending positions below `count`, at random."""
        order = torch.randperm(count, generator=seeded_generator(self.seed, purpose), device="cpu")
        return upload(order[:size].sort().values, self._index.device)

    def _bounds(self, rows: Tensor, others: Tensor) -> Tensor:
        screen = self._screened.fitted
        return screen.block(screen.points(rows), screen.points(others))

    def _estimated_pairs(self, positions: Tensor) -> float:
        """How many pairs would pass the screen, from a few rows."""
        count, index = len(positions), self._index[positions]
        some = self.sample(count, min(count // 8 + 1, SAMPLE_SIZE // 8), "density")

        def work(rows: Tensor, others: Tensor, _: Tile) -> tuple[Tensor]:
            return ((self._bounds(rows, others) >= self._least).count_nonzero(),)

        tiles = all_tiles(self._screened, some, torch.arange(count, device=index.device))
        passed = sum(found for _, (found,) in compare(self._screened, index, index, tiles, work))
        return (int(passed) / len(some) - 1) * count / 2

    def _screened_pairs(self, queries: Tensor, base: Tensor, exhaustive: bool) -> Iterator[Pairs]:
        """The pairs that pass the screen, some at a time. A tile waits for the device twice."""
        if len(queries) == 0 or len(base) == 0:
            return

        def work(rows: Tensor, others: Tensor, tile: Tile) -> tuple[Tensor, ...]:
            bounds, own, theirs = self._bounds(rows, others), queries[tile.queries], base[tile.base]
            itself = torch.searchsorted(theirs, own).clamp_max_(len(theirs) - 1).unsqueeze(1)
            is_itself = theirs[itself] == own.unsqueeze(1)
            bounds.scatter_(1, itself, bounds.gather(1, itself).masked_fill_(is_itself, -math.inf))
            # Most rows match nothing, and `amax` is many times as quick as `nonzero`.
            matched = where_true(bounds.amax(1) >= self._least)
            bounds = bounds.index_select(0, matched)
            down, across = (bounds >= self._least).nonzero().unbind(1)
            return tile.queries[matched[down]], tile.base[across], bounds[down, across].double()

        held, count, sets = [], 0, (self._screened, self._index[queries], self._index[base])
        for tile, found in compare(*sets, self._tiles(queries, base, exhaustive), work):
            self._report(len(tile.queries) * len(tile.base))
            held.append(found)
            if (count := count + len(found[0]) + 1) >= _PAIRS_AT_ONCE:
                yield Pairs(*map(torch.cat, zip(*held, strict=True)))
                held, count = [], 0
        if held:
            yield Pairs(*map(torch.cat, zip(*held, strict=True)))

    def _checked(self, queries: Tensor, base: Tensor, pairs: Pairs) -> Pairs:
        """The true matches among `pairs`, with their true scores."""
        if not isinstance(self._screened.fitted, Screen) or len(pairs.scores) == 0:
            return pairs
        items = self._items
        index = self._index[torch.stack([queries[pairs.queries], base[pairs.base]])]
        size = min(items.ranks.block_elements // (4 * items.rows.dim), rows_per_load(items) // 2)
        jobs = ((block, None) for block in index.split(max(1, size), 1))
        results = run_jobs(items, jobs, lambda rows, _: (paired_scores(items.fitted, *rows),))
        scores = torch.cat([found for _, (found,) in results])
        return pairs._replace(scores=scores).where(scores >= self._least)

    def _tiles(self, queries: Tensor, base: Tensor, exhaustive: bool) -> Iterator[Tile]:
        items, device, is_self = self._screened, queries.device, queries is base
        own = torch.arange(len(queries), device=device)
        theirs = own if is_self else torch.arange(len(base), device=device)
        is_small = len(queries) * len(base) <= SWITCHES.duplicate_pairs * (1 + is_self)
        if (
            exhaustive
            or is_small
            or self._misses == 0
            or min(len(own), len(theirs)) <= SWITCHES.search_rows
        ):
            return all_tiles(items, own, theirs)
        # Assigning the rows and searching the clusters then cost about alike.
        count = math.ceil(
            1.5 * math.sqrt(len(queries) * len(base) / (len(queries) + len(base)) * 2)
        )
        file = InvertedFile(items, self._index[base], count, self.seed)
        margin, visits = items.ranks.first(self._calibrate(file, queries, base))
        if visits > _MOST_VISITED * file.count:
            return all_tiles(items, own, theirs)
        self.was_exhaustive = False
        return _nearby_tiles(
            file, self._index[queries], None if is_self else self._index[base], margin, visits
        )

    def _calibrate(self, file: InvertedFile, queries: Tensor, base: Tensor) -> tuple[float, float]:
        """The margin, and how many clusters a row then visits."""
        sample = queries[self.sample(len(queries), SAMPLE_SIZE, "calibration")]
        sources = self.best(sample, base, exhaustive=True)[0]

        def remoteness(positions: Tensor) -> Tensor:
            return file.map(self._index[positions], lambda values, _: (values,))[0]

        own, matched = remoteness(sample), where_true(sources >= 0)
        firsts, seconds = own[matched], remoteness(base[sources.clamp_min(0)])[matched]
        lacking = min(math.ceil(_PAIRS_PER_MISS / self._misses), _MOST_INVENTED_PAIRS) - len(
            matched
        )
        if lacking > 0:
            # Too few true pairs, so the rest are the hardest kind: a row, and that row moved
            # towards another until it only just matches. Remoteness is linear in a row.
            some = self.sample(len(sample), lacking, "invented")
            others = (some + len(sample) // 2) % len(sample)
            steps = self._steps_to_threshold(sample[some], sample[others]).to(own.dtype)
            firsts = torch.cat([firsts, own[some]])
            seconds = torch.cat([seconds, own[some].lerp(own[others], steps.unsqueeze(1))])
        needed = _margin_to_visit(firsts, seconds).minimum(_margin_to_visit(seconds, firsts))
        rank = len(needed) - max(0, math.floor(self._misses * (len(needed) + 1)) - 1)
        margin = self._stretch * float(kth_smallest(needed, rank))
        return margin, float((own <= own.amin(1, keepdim=True) + margin).sum()) / len(own)

    def _steps_to_threshold(self, starts: Tensor, ends: Tensor) -> Tensor:
        """The share of the way from each start to its end, at which it stops matching itself."""
        fitted = self._items.fitted
        first, second = (
            fitted.points(self._items.fetch(self._index[some])) for some in (starts, ends)
        )
        if isinstance(fitted, FittedRBF):
            allowed = -2 * self._least
        else:
            allowed = 2 * (fitted.diagonal(first) - self._threshold).abs()
        return (
            (allowed / fitted.distances(first, second).diagonal())
            .nan_to_num_(0)
            .clamp_(0, 1)
            .sqrt_()
        )


def keep_best(sources: Tensor, scores: Tensor, pairs: Pairs) -> None:
    """Give each query its best among `pairs`, and then the first, where that beats what it has."""
    before = scores[pairs.queries]
    scores.scatter_reduce_(0, pairs.queries, pairs.scores, "amax")
    better = pairs.where((pairs.scores == scores[pairs.queries]) & (pairs.scores > before))
    sources.scatter_reduce_(0, better.queries, better.base, "amin", include_self=False)


def _margin_to_visit(visitors: Tensor, hosts: Tensor) -> Tensor:
    """The margin at which each visitor reaches its host's home, from their (n, C) remoteness."""
    return visitors.gather(1, smallest(hosts, 1)[1]).squeeze(1) - visitors.amin(1)


def _nearby_tiles(
    file: InvertedFile, queries: Tensor, base: Tensor | None, margin: float, visits: float
) -> Iterator[Tile]:
    """Each side visits the other's homes. With no `base`, the queries visit one another's."""

    def tiles(visitors: Tensor, hosts: Tensor, at_home_too: bool) -> Iterator[Tile]:
        def within_margin(values: Tensor, start: int) -> tuple[Tensor, ...]:
            least, home = smallest(values, 1)
            is_visited = values <= least + margin
            rows, clusters = is_visited.scatter_(1, home, at_home_too).nonzero().unbind(1)
            return rows + start, clusters, home.squeeze(1)

        step, homes = max(1, int(_VISITS_AT_ONCE / visits)), None
        for start in range(0, len(visitors), step):
            rows, visited, own_homes = file.map(visitors[start : start + step], within_margin)
            if homes is None:
                known = hosts is visitors and step >= len(visitors)
                labels = own_homes if known else file.nearest_clusters(hosts, 1).squeeze(1)
                homes = Clusters.from_labels(labels, file.count)
            yield from file.tiles(rows + start, visited, homes)

    yield from tiles(queries, queries if base is None else base, True)
    if base is not None:
        yield from (Tile(tile.base, tile.queries) for tile in tiles(base, queries, False))
