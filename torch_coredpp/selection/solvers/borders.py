"""Facility location on many items, judged across the borders of the clusters.

Within a cluster, the greedy cannot see that a candidate also serves items of other clusters, nor
that those are served already. On embeddings of text that loses a fifth of its lead over random
picks. So here the clusters only make a shortlist, of the k picks and some runners-up:

1. Every target lists its few best offers from the shortlist, wherever they lie.
2. The reverse greedy drops the candidates whose loss costs least, until k are left.
3. The same two steps, on the k picks alone, put the best of them first.

A sample of the targets tells how much to spend. Their good offers may lie in a few clusters nearby,
as those of images do. If not, the search goes farther, and the shortlist is made longer. All this
takes a few times as long as the two-round greedy. So on very many items the two-round picks come
first, and they stand if the good offers lie nearby.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ...clusters.neighbours import (
    InvertedFile,
    NearestClusters,
    Tile,
    all_tiles,
    is_exhaustive,
    positions_in,
    search_tiles,
)
from ...kdpp.greedy import Picks
from ...support.memory import chunk_slices
from ...support.numerics import add_rows, running_sum, smallest, where_true
from ...support.precision import upload
from ...support.randomness import seeded_generator
from ...support.switches import SWITCHES
from ..objectives.facility_location import FacilityLocation, discounted, offers_of, strongest
from ..problem import Problem
from .greedi import SolveWhole, shortlist_from_clusters, two_round_greedy
from .reverse_greedy import Offers, heavy_mass, reverse_greedy

# A list of offers is so long that a cut leaves this many, on average. With 2, heavy-tailed rows
# lose twice as much.
_KEPT_OFFERS = 4
# One cut keeps at least one candidate in so many. That bounds the lists, and so the memory.
_DEEPEST_CUT = 4
# A search may miss offers that are worth this share of the picks' lead over random ones. The picks
# lose far less than that, since most of them are right all the same.
_MISSED_SHARE = 0.05
# Images need up to 3 visits for that, and text mostly 5 to 9. A shortlist of 2 k loses 6% on text.
_FEW_VISITS = 4
# The most and the fewest targets in the sample. Many picks have a lead that fewer can measure.
_SAMPLE_SIZES = (256, 1024)
# While picks are put in order, each stands for its targets if it has so many on average. With 3,
# the first third of the picks lose several times as much.
_TARGETS_TO_STAND_FOR = 8


def across_borders(problem: Problem, k: int, solve: SolveWhole) -> Picks:
    """k picks, best first. Any targets must be paired with the candidates, one for one.

    The gains are those that the lists of offers tell. A pick of gain 0 adds nothing to the others.
    """
    if len(problem) <= SWITCHES.border_items:
        length = _shortlist_length(problem, k, per_pick=2)
        shortlist = shortlist_from_clusters(problem, FacilityLocation, length, solve)
        visits = visits_needed(problem, shortlist[:k])
    else:
        picks = two_round_greedy(problem, FacilityLocation, k, solve)
        shortlist = picks.positions
        visits = visits_needed(problem, shortlist)
        if visits <= _FEW_VISITS:
            return picks
    longest = _shortlist_length(problem, k, per_pick=_DEEPEST_CUT)
    if visits > _FEW_VISITS and len(shortlist) < longest:
        shortlist = shortlist_from_clusters(problem, FacilityLocation, longest, solve)
    picks, masses = _keep_best(problem, shortlist, k, visits)
    order = _best_first(replace(problem, progress=False), picks.positions, masses, visits, solve)
    return picks.at(order)


def _shortlist_length(problem: Problem, k: int, per_pick: int) -> int:
    count = len(problem)
    # The last third of the other items would add much to the time, and little to the coverage.
    most = k + (count - k) * 2 // 3
    # Few picks get the longest shortlist that costs no more pairs than the clusters do.
    least = min(SWITCHES.cluster_pairs // count, SWITCHES.shortlist_items, count // 4)
    return min(max(per_pick * k, least), most)


def _best_first(
    problem: Problem, picks: Tensor, masses: Tensor, visits: int, solve: SolveWhole
) -> Tensor:
    """An order of the `picks`, which serve these `masses`, in which every prefix covers well."""
    # The exact greedy orders a few hundred picks in less time than a cut takes.
    if len(picks) <= max(SWITCHES.shortlist_items // 16, 1):
        return solve(problem.among(picks, masses), FacilityLocation, len(picks)).positions
    if len(problem) >= _TARGETS_TO_STAND_FOR * len(picks):
        problem = problem.among(picks, masses)
        picks = positions_in(picks)
    count = math.ceil(len(picks) / _DEEPEST_CUT)
    order, _, masses = _cut(problem, picks, count, visits)
    head = order[:count]
    head = head[_best_first(problem, picks[head], masses, visits, solve)]
    return torch.cat([head, order[count:]])


def _keep_best(problem: Problem, shortlist: Tensor, k: int, visits: int) -> tuple[Picks, Tensor]:
    """The k best of the `shortlist`, and the mass of the targets that each serves best."""
    while True:
        kept = max(k, math.ceil(len(shortlist) / _DEEPEST_CUT))
        order, gains, masses = _cut(problem, shortlist, kept, visits)
        shortlist = shortlist[order[:kept]]
        if kept == k:
            return Picks(shortlist, gains), masses


def _cut(
    problem: Problem, shortlist: Tensor, kept: int, visits: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The shortlist's places, the `kept` ones first. Then the gains of those, and their masses."""
    length = min(math.ceil(_KEPT_OFFERS * len(shortlist) / kept), len(shortlist))
    targets = positions_in(problem.to_cover[0])
    tiles = _tiles_for(problem, shortlist, kept, visits)
    offers = best_offers(problem, targets, shortlist, tiles, length)

    def decide() -> tuple[Tensor, Tensor, Tensor]:
        order = reverse_greedy(offers, len(shortlist), kept)
        gains = offers.gains(order)[:kept].double()
        return order, gains, offers.masses_served(order, kept)

    return problem.items.on_rank_zero(decide)


def best_offers(
    problem: Problem, targets: Tensor, shortlist: Tensor, tiles: Iterator[Tile], length: int
) -> Offers:
    """The `length` best offers to the `targets`, among the pairs that the `tiles` hold.

    Both `targets` and `shortlist` are positions in the `problem`.
    """
    assert problem.served is not None
    fitted = problem.items.fitted
    target_items, masses = problem.to_cover

    def cheapest(points: Tensor, others: Tensor, tile: Tile, count: int) -> tuple[Tensor, Tensor]:
        makers = shortlist[tile.base].unsqueeze(0)
        scales = None
        if problem.targets is not None:
            scales = problem.weights[makers]
        # The kernel is symmetric, so this has a row for each target.
        offers = offers_of(fitted, points, others, scales)
        if problem.scores is not None:
            takers = targets[tile.queries].unsqueeze(1)
            discounted(offers, fitted.offset, problem.scores[makers], problem.scores[takers])
        return smallest(offers.neg_(), count)

    sets = (problem.items, target_items[targets], problem.candidates[shortlist])
    costs, makers = search_tiles(*sets, tiles, cheapest, length)
    for chunk in chunk_slices(len(targets), 4 * length, targets.device):
        ceilings = -problem.served[targets[chunk]].unsqueeze(1)
        # The steps take the place of the costs, which saves memory.
        costs[chunk] = costs[chunk].double().minimum(ceilings).diff(append=ceilings)
    masses = masses[targets].unsqueeze(1)
    # The masses stay in float64 if the lightest could underflow.
    if problem.mass_range < torch.finfo(costs.dtype).max ** 0.5:
        masses = masses.to(costs.dtype)
    return Offers(makers, costs, masses)


def _every_pair(problem: Problem, targets: Tensor, shortlist: Tensor) -> Iterator[Tile]:
    return all_tiles(problem.items, positions_in(targets), positions_in(shortlist))


def _file_for(problem: Problem, shortlist: Tensor, kept: int) -> InvertedFile:
    """An inverted file whose clusters depend on `kept` alone, so that visits mean the same."""
    base = problem.candidates[shortlist]
    return InvertedFile(problem.items, base, math.isqrt(kept), problem.seed)


def _tiles_for(problem: Problem, shortlist: Tensor, kept: int, visits: int) -> Iterator[Tile]:
    """The pairs of a target and a place on the shortlist that are worth looking at."""
    targets = problem.to_cover[0]
    base = problem.candidates[shortlist]
    most_visits = 4 * SWITCHES.search_probes
    is_small = len(targets) * len(base) <= SWITCHES.cluster_pairs
    if visits > _FEW_VISITS:
        is_small = is_exhaustive(problem.items, len(targets), len(base))
    # Each visit reads the target's row again, so many visits cost more than meeting everyone.
    is_far_reaching = 4 * min(visits, most_visits) >= math.isqrt(kept)
    if is_small or is_far_reaching:
        yield from _every_pair(problem, targets, shortlist)
        return
    file = _file_for(problem, shortlist, kept)
    if visits <= most_visits:
        yield from file.tiles(targets, base, NearestClusters(visits))
    else:
        # The best offers come from afar, as those of long rows do under the linear kernel.
        scales = 1.0 if problem.targets is None else problem.weights[shortlist]
        strong = strongest(problem, base, scales)
        yield from all_tiles(problem.items, positions_in(targets), strong)
        others = where_true(torch.ones_like(base, dtype=torch.bool).index_fill_(0, strong, False))
        for tile in file.tiles(targets, base[others], NearestClusters(most_visits)):
            yield Tile(tile.queries, others[tile.base])


def visits_needed(problem: Problem, picks: Tensor) -> int:
    """How many of its nearest clusters a target must visit, to miss little that `picks` offer."""
    items = problem.items
    targets, masses = problem.to_cover
    generator = seeded_generator(problem.seed, "borders")
    fewest, most = _SAMPLE_SIZES
    size = min(max(SWITCHES.cluster_pairs // len(picks), fewest), most)
    noise = torch.rand(size, generator=generator, dtype=torch.float64, device="cpu")
    random_picks = torch.randperm(len(problem), generator=generator, device="cpu")[: len(picks)]

    def draw_by_mass() -> Tensor:
        # A few very heavy targets would fill the sample, and say nothing of the others.
        totals = running_sum(masses.minimum(heavy_mass(masses, len(picks))))
        return torch.searchsorted(totals, upload(noise, items.device) * totals[-1])

    sample = items.on_rank_zero(draw_by_mass)

    def offers_to_sample(candidates: Tensor, length: int) -> Offers:
        tiles = _every_pair(problem, sample, candidates)
        return best_offers(problem, sample, candidates, tiles, length)

    # The draw has weighed the targets already, so their masses are not needed again.
    makers, steps, _ = offers_to_sample(picks, min(_KEPT_OFFERS, len(picks)))
    steps = steps.double()
    at_random = offers_to_sample(upload(random_picks, items.device), 1)
    lead = (steps.sum() - at_random.steps.double().sum()).clamp_min(0)
    file = _file_for(problem, picks, len(picks))
    makers_remoteness = file.remoteness(problem.candidates[picks[makers.flatten()]])
    targets_remoteness = file.remoteness(targets[sample])

    def count_visits() -> int:
        homes = makers_remoteness.argmin(1).view_as(makers)
        # How many clusters a target visits before the one that has each offer or a better one.
        delays = targets_remoteness.argsort(1).argsort(1).gather(1, homes).cummin(1).values
        # The last step is left out, as if some offer as good as the last were always met.
        worth = steps.new_zeros(file.count)
        add_rows(worth, delays[:, :-1].flatten(), steps[:, :-1].flatten())
        # At v, what is missed by v visits.
        missed = running_sum(worth.flip(0)).flip(0)
        return 1 + int((missed[1:] > _MISSED_SHARE * lead).sum())

    return items.on_rank_zero(count_visits)
