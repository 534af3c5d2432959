"""Find the pairs of items whose similarity reaches a threshold: a range search at a set recall.

Pairs are screened in tiles, and those that pass are checked in full. A large search uses an
inverted file. A row visits its own cluster, and any whose border with that is within a margin of
it. A pair is found if either row visits the other's cluster. The margin is the least that finds the
wanted share of a sample's true pairs. With about √N clusters, the cost grows as N^1.5.
"""

import math
import statistics
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..clusters.jobs import MOST_LOOSE_RESULTS, joined, rows_per_load, run_jobs
from ..clusters.neighbours import InvertedFile, Tile, all_tiles, compare
from ..clusters.tree import Clusters
from ..items.fitted_kernel import FittedDot, FittedRBF
from ..items.items import Items
from ..support.numerics import smallest, where_true
from ..support.precision import upload
from ..support.randomness import seeded_generator
from ..support.switches import SWITCHES
from .screen import Screen, paired_scores, score_of, screened, values_of

# Our own rounding in float64. A threshold of 1 must find parallel rows, whose cosine may be less.
_ROUNDING = 1e-12
# Rows that were scaled to length 1 in float32 miss that length by up to so many epsilons.
_EPSILONS_OF_SCALING = 4
# Rows that are compared with all others, for the calibration and again for the stated recall.
SAMPLE_SIZE = 2048
# For fewer rows a whole calibration would cost much of what the search does.
_FULL_SAMPLE_FROM = 1 << 19
# The calibration aims at this share of the misses allowed, and needs pairs enough to see a few.
_AIM = 0.6
_PAIRS_PER_MISS = 2
_MOST_INVENTED_PAIRS = 2048
# Pairs are checked once so many have come together, and so many visits are listed at once.
_PAIRS_AT_ONCE = 1 << 19
_VISITS_AT_ONCE = 1 << 25
# At this many clusters for each √N, assigning the rows and searching cost about alike.
_CLUSTERS_PER_ROOT = 2.5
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
        self._items = items
        self._index = index
        self._report = report
        self.seed = seed
        self._threshold = threshold
        self._least = score_of(items.fitted, _least_match(items, threshold))
        is_large = len(index) ** 2 > SWITCHES.duplicate_pairs
        self._screened = screened(items, index, self._least, projects=is_large)
        self._misses = _AIM * (1 - recall)
        self._stretch = 1.0
        self.was_exhaustive = True

    def widen(self) -> None:
        """Make later searches miss less. After two such steps, they compare every pair."""
        self._misses = self._misses / 4 if self._stretch == 1 else 0
        self._stretch = 1.5
        self.was_exhaustive = True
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
        found = [Pairs(positions[:0], positions[:0], positions[:0].double())]
        count = 0
        for pairs in self._screened_pairs(positions, positions, False):
            found.append(pairs)
            # The estimate can miss a dense group, and a pair can be met in both orders.
            if (count := count + len(pairs.scores)) > 8 * most:
                return None
        first, second, scores = joined(found)
        later = first.maximum(second)
        earlier = first.minimum(second)
        keys, order = (later * len(positions) + earlier).sort(stable=True)
        pairs = Pairs(later[order], earlier[order], scores[order])
        return self._checked(positions, positions, pairs.where(keys.diff(prepend=keys[:1] - 1) > 0))

    def links(
        self, queries: Tensor, base: Tensor, components: Tensor, exhaustive: bool = False
    ) -> Iterator[Pairs]:
        """Matches between items of different `components`, as positions in the matcher's index.

        The caller may join components in place between two results, which rules out later pairs.
        Each query's likeliest pair is checked first, so that a dense group needs few checks.
        """
        for pairs in self._screened_pairs(queries, base, exhaustive, components):
            likeliest = torch.full_like(queries, -math.inf, dtype=torch.float64)
            likeliest.scatter_reduce_(0, pairs.queries, pairs.scores, "amax")
            is_likeliest = pairs.scores == likeliest[pairs.queries]
            for turn in (is_likeliest, ~is_likeliest):
                is_apart = components[queries[pairs.queries]] != components[base[pairs.base]]
                found = self._checked(queries, base, pairs.where(turn & is_apart))
                yield Pairs(queries[found.queries], base[found.base], found.scores)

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
        count = len(positions)
        index = self._index[positions]
        some = self.sample(count, min(count // 8 + 1, SAMPLE_SIZE // 16), "density")

        def work(rows: Tensor, others: Tensor, _: Tile) -> tuple[Tensor]:
            return ((self._bounds(rows, others) >= self._least).count_nonzero(),)

        tiles = all_tiles(self._screened, some, torch.arange(count, device=index.device))
        passed = sum(found for _, (found,) in compare(self._screened, index, index, tiles, work))
        return (int(passed) / len(some) - 1) * count / 2

    def _screened_pairs(
        self, queries: Tensor, base: Tensor, exhaustive: bool, components: Tensor | None = None
    ) -> Iterator[Pairs]:
        """The pairs that pass the screen, some at a time. A tile waits for the device twice.

        With `components`, pairs within one component are left out.
        """
        if len(queries) == 0 or len(base) == 0:
            return

        def work(rows: Tensor, others: Tensor, tile: Tile) -> tuple[Tensor, ...]:
            bounds = self._bounds(rows, others)
            own = queries[tile.queries]
            theirs = base[tile.base]
            itself = torch.searchsorted(theirs, own).clamp_max_(len(theirs) - 1).unsqueeze(1)
            is_itself = theirs[itself] == own.unsqueeze(1)
            bounds.scatter_(1, itself, bounds.gather(1, itself).masked_fill_(is_itself, -math.inf))
            # Most rows match nothing, and `amax` is many times as quick as `nonzero`.
            matched = where_true(bounds.amax(1) >= self._least)
            bounds = bounds.index_select(0, matched)
            if components is not None:
                is_joined = components[own[matched]].unsqueeze(1) == components[theirs]
                bounds.masked_fill_(is_joined, -math.inf)
            down, across = (bounds >= self._least).nonzero().unbind(1)
            return tile.queries[matched[down]], tile.base[across], bounds[down, across].double()

        waiting = []
        count = 0
        sets = (self._screened, self._index[queries], self._index[base])
        for tile, found in compare(*sets, self._tiles(queries, base, exhaustive), work):
            self._report(len(tile.queries) * len(tile.base))
            waiting.append(found)
            if (count := count + len(found[0]) + 1) >= _PAIRS_AT_ONCE:
                yield Pairs(*joined(waiting))
                waiting = []
                count = 0
            elif len(waiting) == MOST_LOOSE_RESULTS:
                waiting = [joined(waiting)]
        if waiting:
            yield Pairs(*joined(waiting))

    def _checked(self, queries: Tensor, base: Tensor, pairs: Pairs) -> Pairs:
        """The true matches among `pairs`, with their true scores."""
        if not isinstance(self._screened.fitted, Screen) or len(pairs.scores) == 0:
            return pairs
        items = self._items
        index = self._index[torch.stack([queries[pairs.queries], base[pairs.base]])]
        size = min(items.ranks.block_elements // (4 * items.rows.dim), rows_per_load(items) // 2)
        jobs = ((block, None) for block in index.split(max(1, size), 1))
        results = run_jobs(items, jobs, lambda rows, _: (paired_scores(items.fitted, *rows),))
        (scores,) = joined(found for _, found in results)
        return pairs._replace(scores=scores).where(scores >= self._least)

    def _tiles(self, queries: Tensor, base: Tensor, exhaustive: bool) -> Iterator[Tile]:
        items = self._screened
        device = queries.device
        is_self = queries is base
        own = torch.arange(len(queries), device=device)
        theirs = own if is_self else torch.arange(len(base), device=device)
        # An accelerator's larger tiles cost no more than the launches of many small ones.
        limit = SWITCHES.duplicate_pairs * (items.ranks.block_elements >> 20)
        is_small = len(queries) * len(base) <= limit * (1 + is_self)
        if (
            exhaustive
            or is_small
            or self._misses == 0
            or min(len(own), len(theirs)) <= SWITCHES.search_rows
        ):
            return all_tiles(items, own, theirs)
        count = math.ceil(
            _CLUSTERS_PER_ROOT * math.sqrt(statistics.harmonic_mean([len(queries), len(base)]))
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
        size = SAMPLE_SIZE if len(queries) > _FULL_SAMPLE_FROM else SAMPLE_SIZE // 2
        sample = queries[self.sample(len(queries), size, "calibration")]
        sources = self.best(sample, base, exhaustive=True)[0]

        def remoteness(positions: Tensor) -> Tensor:
            return file.map(self._index[positions], lambda values, _: (values,))[0]

        own = remoteness(sample)
        matched = where_true(sources >= 0)
        firsts = own[matched]
        seconds = remoteness(base[sources.clamp_min(0)])[matched]
        wanted = min(math.ceil(_PAIRS_PER_MISS / self._misses), _MOST_INVENTED_PAIRS)
        lacking = wanted - len(matched)
        if lacking > 0:
            # Too few true pairs, so the rest are a row, and that row moved until it only just
            # matches. Remoteness is linear in a row.
            some = self.sample(len(sample), lacking, "invented")
            others = (some + len(sample) // 2) % len(sample)
            reaches, distances = self._reaches(sample[some], sample[others])
            if len(matched) * self._misses >= _AIM:
                # A kind of pair that none of so many shows is too rare to cost the recall, so the
                # row moves in an ordinary direction, towards another.
                steps = (reaches / distances).nan_to_num_(0).clamp_(0, 1).to(own.dtype)
                moved = own[some].lerp(own[others], steps.unsqueeze(1))
            else:
                # Otherwise it moves in the hardest direction, one in which the clusters differ.
                homes = smallest(own, 1)[1].squeeze(1)
                shifts = file.shifts(homes[some], homes[others])
                moved = own[some] + reaches.to(own.dtype).unsqueeze(1) * shifts
            firsts = torch.cat([firsts, own[some]])
            seconds = torch.cat([seconds, moved])
        from_firsts, first_homes = _distances_to_borders(file, firsts)
        from_seconds, second_homes = _distances_to_borders(file, seconds)
        needed = from_firsts.gather(1, second_homes).minimum(from_seconds.gather(1, first_homes))
        # In an exponential tail, the mean of the worst e × r values is about the r-th worst, and is
        # much the steadier estimate of it.
        worst = min(max(1, int(math.e * self._misses * len(needed))), len(needed))
        margin = self._stretch * float(needed.flatten().topk(worst).values.mean())
        return margin, float((_distances_to_borders(file, own)[0] <= margin).sum()) / len(own)

    def _reaches(self, starts: Tensor, ends: Tensor) -> tuple[Tensor, Tensor]:
        """How far each start can move and still match itself, and its distance from its end."""
        fitted = self._items.fitted
        first, second = (
            fitted.points(self._items.fetch(self._index[some])) for some in (starts, ends)
        )
        squares = fitted.distances(first, second).diagonal()
        if isinstance(fitted, FittedRBF):
            allowed = torch.full_like(squares, -2 * self._least)
        else:
            allowed = 2 * (fitted.diagonal(first) - self._threshold).abs()
        return allowed.sqrt(), squares.sqrt()


def _least_match(items: Items, threshold: float) -> float:
    """The least kernel value that could be `threshold`, but for the rounding of the input."""
    epsilon = max(items.ranks.all_gather_object(items.source.epsilon))
    if isinstance(items.fitted, FittedDot) and items.fitted.unit:
        # Rounding turns each row by half an epsilon at most, and its length does not matter.
        least = math.cos(math.acos(threshold) + epsilon)
    else:
        scaling = _EPSILONS_OF_SCALING * min(epsilon, torch.finfo(torch.float32).eps)
        least = threshold * (1 - epsilon - scaling)
    # A tiny threshold must not fall to 0, where everything would match.
    return max(least * (1 - _ROUNDING), threshold / 2)


def keep_best(sources: Tensor, scores: Tensor, pairs: Pairs) -> None:
    """Give each query its best among `pairs`, and then the first, where that beats what it has."""
    before = scores[pairs.queries]
    scores.scatter_reduce_(0, pairs.queries, pairs.scores, "amax")
    better = pairs.where((pairs.scores == scores[pairs.queries]) & (pairs.scores > before))
    sources.scatter_reduce_(0, better.queries, better.base, "amin", include_self=False)


def _distances_to_borders(file: InvertedFile, remoteness: Tensor) -> tuple[Tensor, Tensor]:
    """(n, C) twice each row's distance from the plane between its home and each other centre.

    Then the (n, 1) homes. Plain distances to the centres needed 40% more pairs for the same recall.
    """
    least, homes = smallest(remoteness, 1)
    return (remoteness - least).div_(file.spacings.index_select(0, homes.squeeze(1))), homes


def _nearby_tiles(
    file: InvertedFile, queries: Tensor, base: Tensor | None, margin: float, visits: float
) -> Iterator[Tile]:
    """Each side visits the other's homes. With no `base`, the queries visit one another's."""

    def visits_of(index: Tensor, at_home_too: bool) -> Iterator[list[Tensor]]:
        """Some visitors, the cluster that each visits, and the homes of that run of rows."""

        def within_margin(remoteness: Tensor, start: int) -> tuple[Tensor, ...]:
            least, homes = smallest(remoteness, 1)
            # The test of `_distances_to_borders`, in fewer passes.
            remoteness.sub_(file.spacings.index_select(0, homes.squeeze(1)), alpha=margin)
            is_visited = (remoteness <= least).scatter_(1, homes, at_home_too)
            rows, clusters = is_visited.nonzero().int().unbind(1)
            return rows + start, clusters, homes.squeeze(1)

        step = max(1, int(_VISITS_AT_ONCE / visits))
        for start in range(0, len(index), step):
            rows, clusters, homes = file.map(index[start : start + step], within_margin)
            yield [rows + start, clusters, homes]

    def homes_and_visits(
        index: Tensor, at_home_too: bool
    ) -> tuple[Clusters, Iterable[list[Tensor]]]:
        """One pass gives both, if all the visits can be held."""
        found: Iterable[list[Tensor]] = visits_of(index, at_home_too)
        if len(index) * visits <= _VISITS_AT_ONCE:
            found = list(found)
            homes = torch.cat([some for *_, some in found])
        else:
            homes = file.nearest_clusters(index, 1).squeeze(1)
        return Clusters.from_labels(homes, file.count), found

    query_homes, query_visits = homes_and_visits(queries, True)
    base_homes, base_visits = (query_homes, []) if base is None else homes_and_visits(base, False)
    for visitors, visited, _ in query_visits:
        yield from file.tiles(visitors, visited, base_homes)
    for visitors, visited, _ in base_visits:
        yield from (
            Tile(tile.base, tile.queries) for tile in file.tiles(visitors, visited, query_homes)
        )
