"""Find the pairs of items whose similarity reaches a threshold: a range search at a set recall.

Pairs are screened in tiles, and those that pass are checked in full. A large search uses an
inverted file. A row probes its own cluster, and any whose border with that is within a margin of
it. A pair is found if either row probes the other's cluster. `recall` sets the margin. With about
√N clusters, the cost grows as N^1.5.
"""

import math
import statistics
from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

from ..clusters.jobs import Result, joined, rows_per_load, run_jobs
from ..clusters.neighbours import (
    InvertedFile,
    Tile,
    WithinMargin,
    affordable_clusters,
    all_tiles,
    compare,
    positions_in,
)
from ..items.items import Items
from ..kernels.dot_product import FittedCosine
from ..support.numerics import where_true
from ..support.switches import SWITCHES
from .pairs import Lister, Pairs, Search, in_batches, keep_best, no_matches, no_pairs
from .recall import EFFORTS, EVERY_PAIR, USUAL, Calibration, Effort, sample_for_margin, sample_of
from .scoring import least_match, scoring_of
from .screen import make_screen, precise_screen

# At this many clusters for each √N, assigning the rows and searching cost about alike.
_CLUSTERS_PER_ROOT = 2.5
# About how many of them a row probes, before the margin is known.
_USUAL_PROBES = 4
# Rows that probe over this share of the clusters might as well meet everything.
_MOST_PROBED = 0.25
# So many rows for each √N are compared with one another, to tell whether all matches could be
# listed. A group whose pairs alone are too many has a dozen rows among them.
_DENSITY_ROWS_PER_ROOT = 4
# Finding the principal axes repays itself from this share of the pairs that are all compared.
_PROJECTED_SHARE = 1 / 32
# A query skips the runs that come after it. With so many it meets 56% of the base, not 50%.
_RUNS_OF_THE_BASE = 8


class Matcher:
    """Searches among the items at `order`. Its methods take ascending *places* in that order.

    Args:
        pair_count: How many pairs of them could match.
        recall: The share of the pairs to find. With 1, every pair is compared.
        report: Takes the number of pairs just compared.

    Attributes:
        scoring: What the scores of the pairs mean.
        seed: That of the present effort.
        was_exhaustive: Whether the present effort has compared every pair that it was asked about.
    """

    def __init__(
        self,
        items: Items,
        order: Tensor,
        pair_count: int,
        threshold: float,
        recall: float,
        seed: int,
        report: Callable[[int], object],
    ) -> None:
        self.items = items
        self.order = order
        self.scoring = scoring_of(items)
        self.recall = recall
        self.seed = seed
        self.was_exhaustive = True
        self._first_seed = seed
        self._effort = USUAL
        self._report = report
        is_cosine = isinstance(items.fitted, FittedCosine)
        least_value = least_match(threshold, items.input_epsilon(), is_cosine)
        self._least_score = self.scoring.score_of(least_value)
        # An accelerator's larger tiles cost no more than the launches of many small ones.
        self._most_pairs = SWITCHES.duplicate_pairs * (items.chunk_elements >> 20)
        projects = pair_count > _PROJECTED_SHARE * self._most_pairs
        self._screen = make_screen(items, order, self._least_score, projects)

    def begin(self, effort: Effort) -> None:
        """Make the searches that follow with this `effort`, and with fresh samples and clusters."""
        self._effort = effort
        self.seed = self._first_seed + EFFORTS.index(effort)
        self.was_exhaustive = True

    def best(self, queries: Tensor, base: Tensor) -> tuple[Tensor, Tensor]:
        """Each query's best match, as a position in `base` or -1, and its score or -inf."""
        search = Search(queries, base)
        return self._best(search, self._tiles(search))

    def best_earlier(self, queries: Tensor, base: Tensor) -> tuple[Tensor, Tensor]:
        """Like `best`, among those of the `base` that come before each query. None is missed."""
        search = Search(queries, base, excludes=torch.le)
        return self._best(search, self._earlier_tiles(search))

    def takes_many_tiles_in_full(self, places: Tensor) -> bool:
        """Whether `all_pairs` would compare every pair among `places`, in more than one tile."""
        search = Search(places, places)
        if not self._compares_every_pair(search):
            return False
        # A tile of whole rows, since those set what the check of each listed pair costs.
        first_tile = next(all_tiles(self.items, places, places))
        return len(first_tile.base) < len(places)

    def all_pairs(self, places: Tensor, most: int) -> Pairs | None:
        """Each match among `places`, the later item first. None if about `most` are exceeded.

        Where the screen has shown that a pair matches, its score is NaN until it is `scored`.
        """
        could_exceed = math.comb(len(places), 2) > most
        if could_exceed and self._estimated_pairs(places) > most:
            return None
        search = Search(places, places)
        batches = [no_pairs(places)]
        count = 0
        for pairs in self._passing(search, self._tiles(search)):
            batches.append(pairs)
            count += len(pairs.scores)
            # The estimate can miss a dense group, and a pair can be met in both orders.
            if count > 8 * most:
                return None
        first, second, lower_bounds = joined(batches)
        pairs = Pairs(first.maximum(second), first.minimum(second), lower_bounds)
        keys, order = (pairs.queries * len(places) + pairs.base).sort(stable=True)
        is_new = keys.diff(prepend=keys[:1] - 1) > 0
        return self._matches(search, pairs.at(order[is_new]))

    def scored(self, places: Tensor, pairs: Pairs) -> Pairs:
        """Some of the result of `all_pairs(places)`, with every score."""
        return self._checked(Search(places, places), pairs, pairs.scores.isnan())

    def links(
        self, queries: Tensor, base: Tensor, components: Tensor, exhaustive: bool = False
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """The two places of each match between items of different `components`.

        The caller may join components in place between two results, which rules out later pairs.
        Each query's likeliest pair is checked first, so that a dense group needs few checks.
        """

        def are_joined(firsts: Tensor, seconds: Tensor) -> Tensor:
            return components[firsts] == components[seconds]

        search = Search(queries, base, excludes=are_joined)
        tiles = self._every_tile(search) if exhaustive else self._tiles(search)
        for pairs in self._passing(search, tiles):
            is_likeliest = pairs.are_highest(len(queries))
            for is_in_turn in (is_likeliest, ~is_likeliest):
                is_joined = are_joined(queries[pairs.queries], base[pairs.base])
                matches = self._matches(search, pairs.where(is_in_turn & ~is_joined))
                yield queries[matches.queries], base[matches.base]

    def own_scores(self, places: Tensor) -> Tensor:
        """Each item's score with itself, or -inf if that is no match, as for a row of zeros."""
        precise = self.items.in_float64()
        fitted = precise.fitted
        scores = precise.map(
            self.order[places],
            lambda rows, _: self.scoring.own_scores(fitted.points(rows)),
            fitted.dtype,
        )
        return scores.masked_fill_(scores < self._least_score, -math.inf)

    def _best(self, search: Search, tiles: Iterable[Tile]) -> tuple[Tensor, Tensor]:
        sources, scores = no_matches(search.queries)
        for pairs in in_batches(self._contenders(search, tiles)):
            # The highest bound is mostly the best match, whose score then rules out the rest.
            is_highest = pairs.are_highest(len(search.queries))
            for is_in_turn in (is_highest, ~is_highest):
                may_be_better = pairs.scores >= scores[pairs.queries]
                hopeful = pairs.where(is_in_turn & may_be_better)
                keep_best(sources, scores, self._checked(search, hopeful))
        return sources, scores

    def _contenders(self, search: Search, tiles: Iterable[Tile]) -> Iterator[Result]:
        """The pairs of each tile that may be a query's best match, with upper bounds."""
        lister = Lister(self._screen, search, self._least_score)
        precise = Lister(precise_screen(self.items), search, self._least_score)
        queries, base = self._items_of(search)
        for result in self._compare(lister.screen.items, search, tiles, lister.contenders):
            yield Pairs(*result[:3])
            crowd = Tile(*result[3:])
            if len(crowd.queries):
                items = precise.screen.items
                pieces = all_tiles(items, crowd.queries, crowd.base)
                for _, winners in compare(items, queries, base, pieces, precise.winners):
                    yield winners

    def _estimated_pairs(self, places: Tensor) -> float:
        """How many pairs among `places` would pass the screen, from the pairs of a sample."""
        screen = self._screen
        size = math.ceil(_DENSITY_ROWS_PER_ROOT * math.sqrt(len(places)))
        sample = sample_of(places, size, self.seed, "density")
        # With two tensors every pair is met in both orders, and each item meets itself.
        search = Search(sample, sample.clone())

        def count_passes(rows: Tensor, others: Tensor, _: Tile) -> Result:
            bounds = screen.bounds_to(screen.points(others))(screen.points(rows))
            return ((bounds >= self._least_score).count_nonzero(),)

        counts = self._compare(screen.items, search, self._every_tile(search), count_passes)
        passes = int(sum(count for (count,) in counts)) - len(sample)
        return passes / 2 * math.comb(len(places), 2) / math.comb(len(sample), 2)

    def _passing(self, search: Search, tiles: Iterable[Tile]) -> Iterator[Pairs]:
        """The pairs that pass the screen, some at a time, with lower bounds on their scores."""
        lister = Lister(self._screen, search, self._least_score)
        return in_batches(self._compare(self._screen.items, search, tiles, lister.passing))

    def _compare(
        self,
        items: Items,
        search: Search,
        tiles: Iterable[Tile],
        work: Callable[[Tensor, Tensor, Tile], Result],
    ) -> Iterator[Result]:
        """The result of `work` on each tile."""
        queries, base = self._items_of(search)
        for tile, result in compare(items, queries, base, tiles, work):
            self._report(len(tile.queries) * len(tile.base))
            yield result

    def _items_of(self, search: Search) -> tuple[Tensor, Tensor]:
        """The indices of the queries and of the base, which are one tensor if the places are."""
        queries = self.order[search.queries]
        if search.queries is search.base:
            return queries, queries
        return queries, self.order[search.base]

    def _matches(self, search: Search, pairs: Pairs) -> Pairs:
        """The true matches among `pairs`. One whose lower bound shows it gets NaN as its score."""
        if self._screen.is_exact:
            return pairs
        needs_check = pairs.scores < self._least_score
        unscored = pairs._replace(scores=torch.full_like(pairs.scores, math.nan))
        return self._checked(search, unscored, needs_check)

    def _checked(self, search: Search, pairs: Pairs, flags: Tensor | None = None) -> Pairs:
        """The `pairs`, of which all or the flagged get true scores, and must then match to stay."""
        if self._screen.is_exact or len(pairs.scores) == 0:
            return pairs
        if flags is None:
            scores = self._true_scores(search, pairs)
        else:
            flagged = where_true(flags)
            if len(flagged) == 0:
                return pairs
            scores = pairs.scores.index_put(
                (flagged,), self._true_scores(search, pairs.at(flagged))
            )
        return pairs._replace(scores=scores).where(~(scores < self._least_score))

    def _true_scores(self, search: Search, pairs: Pairs) -> Tensor:
        """The float64 score of each of one or more `pairs`, from the whole rows."""
        items = self.items

        def score(rows: Tensor, _: None) -> Result:
            return (self.scoring.paired_scores(rows[0], rows[1]),)

        places = torch.stack([search.queries[pairs.queries], search.base[pairs.base]])
        # A pair is two rows, each of which is also held in float64.
        size = min(items.chunk_elements // (4 * items.rows.dim), rows_per_load(items) // 2)
        jobs = ((index, None) for index in self.order[places].split(max(1, size), 1))
        return joined(result for _, result in run_jobs(items, jobs, score))[0]

    def _tiles(self, search: Search) -> Iterator[Tile]:
        """The pairs to look at under the present effort."""
        if self._compares_every_pair(search):
            return self._every_tile(search)
        file, rule = self._calibrated_file(search)
        if rule.probes_per_row > _MOST_PROBED * file.count:
            return self._every_tile(search)
        self.was_exhaustive = False
        return file.tiles(*self._items_of(search), rule)

    def _compares_every_pair(self, search: Search) -> bool:
        """Whether no miss is allowed, or else that is cheap."""
        if self.recall == 1 or self._effort is EVERY_PAIR:
            return True
        pair_count = len(search.queries) * len(search.base)
        if search.queries is search.base:
            pair_count //= 2
        fewer_rows = min(len(search.queries), len(search.base))
        return pair_count <= self._most_pairs or fewer_rows <= SWITCHES.search_rows

    def _every_tile(self, search: Search) -> Iterator[Tile]:
        queries = positions_in(search.queries)
        base = queries if search.queries is search.base else positions_in(search.base)
        return all_tiles(self._screen.items, queries, base)

    def _earlier_tiles(self, search: Search) -> Iterator[Tile]:
        """Tiles in which each query meets all of the base before it, and little of the rest."""
        if len(search.queries) * len(search.base) <= self.items.chunk_elements:
            yield from self._every_tile(search)
            return
        queries = positions_in(search.queries)
        runs = positions_in(search.base).chunk(_RUNS_OF_THE_BASE)
        firsts = search.base[:: len(runs[0])].contiguous()
        starts = torch.searchsorted(search.queries, firsts, right=True).tolist()
        for run, start in zip(runs, starts, strict=True):
            yield from all_tiles(self._screen.items, queries[start:], run)

    def _calibrated_file(self, search: Search) -> tuple[InvertedFile, WithinMargin]:
        """Clusters and a rule for probes, which suit the true matches of some of the queries."""
        sample = sample_for_margin(search.queries, self.seed)
        trial = Search(sample, search.base, excludes=torch.eq)
        sources = self._best(trial, self._every_tile(trial))[0]
        matched = where_true(sources >= 0)
        base = self.order[search.base]
        calibration = Calibration(
            items=self.items,
            sample=self.order[sample],
            matched=matched,
            matches=base[sources[matched]],
            least_score=self._least_score,
            miss_rate=self._effort.aim * (1 - self.recall),
            seed=self.seed,
        )
        typical_size = statistics.harmonic_mean([len(search.queries), len(base)])
        wanted = math.ceil(_CLUSTERS_PER_ROOT * math.sqrt(typical_size))
        cluster_count = affordable_clusters(
            self.items, wanted, len(search.queries), len(base), _USUAL_PROBES
        )
        screened = self._screen.items
        file = InvertedFile(screened, base, cluster_count, self.seed, calibration.scales(screened))
        return file, calibration.rule_for(file, self._effort.widening)
