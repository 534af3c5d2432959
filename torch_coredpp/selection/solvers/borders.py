"""Facility location on many items, judged across the borders of the clusters.

Within a cluster, the greedy cannot see that a candidate also serves items of other clusters, nor
that those are served already. On embeddings of text that loses a fifth of its lead over random
picks. So here the clusters only make a shortlist, of the k picks and some runners-up:

1. Every target lists its few best facilities on the shortlist, wherever they lie.
2. The reverse greedy drops the candidates whose loss costs least, until k are left.
3. The same two steps, on the k picks alone, put the best of them first.

A sample of the targets tells how much to spend. Good facilities may lie in a few clusters nearby,
as those of images do. If not, the search goes farther, and the shortlist is made longer. All this
takes a few times as long as the two-round greedy. So on very many items the two-round picks come
first, and they stand if the good facilities lie nearby.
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
from ..objective import Objective
from ..problem import Problem
from ..similarities import discounted, similarities_of, strongest
from .greedi import greedi, shortlist_from_clusters
from .reverse_greedy import Similarities, heavy_mass, reverse_greedy

# A target's list is so long that a cut leaves this many, on average. With 2, heavy-tailed rows
# lose twice as much.
_KEPT_SIMILARITIES = 4
# One cut keeps at least one candidate in so many. That bounds the lists, and so the memory.
_DEEPEST_CUT = 4
# A search may miss facilities that are worth this share of the picks' lead over random ones. The
# picks lose far less than that, since most of them are right all the same.
_MISSED_SHARE = 0.05
# Images need up to 3 probes for that, and text mostly 5 to 9. A shortlist of 2 k loses 6% on text.
_FEW_PROBES = 4
# The most and the fewest targets in the sample. Many picks have a lead that fewer can measure.
_SAMPLE_SIZES = (256, 1024)
# While picks are put in order, each stands for its targets if it has so many on average. With 3,
# the first third of the picks lose several times as much.
_TARGETS_TO_STAND_FOR = 8


def across_borders(problem: Problem, objective: type[Objective], k: int) -> Picks:
    """k picks, best first. Any targets must be paired with the candidates, one for one.

    The gains are those that the lists tell. A pick of gain 0 adds nothing to the others.
    """
    if len(problem) <= SWITCHES.border_items:
        length = _shortlist_length(problem, k, per_pick=2)
        shortlist = shortlist_from_clusters(problem, objective, length)
        probes = probes_needed(problem, shortlist[:k])
    else:
        picks = greedi(problem, objective, k)
        shortlist = picks.positions
        probes = probes_needed(problem, shortlist)
        if probes <= _FEW_PROBES:
            return picks
    longest = _shortlist_length(problem, k, per_pick=_DEEPEST_CUT)
    if probes > _FEW_PROBES and len(shortlist) < longest:
        shortlist = shortlist_from_clusters(problem, objective, longest)
    picks, masses = _keep_best(problem, shortlist, k, probes)
    order = _best_first(
        replace(problem, progress=False), picks.positions, masses, probes, objective
    )
    return picks.at(order)


def _shortlist_length(problem: Problem, k: int, per_pick: int) -> int:
    count = len(problem)
    # The last third of the other items would add much to the time, and little to the coverage.
    most = k + (count - k) * 2 // 3
    # Few picks get the longest shortlist that costs no more pairs than the clusters do.
    least = min(SWITCHES.cluster_pairs // count, SWITCHES.shortlist_items, count // 4)
    return min(max(per_pick * k, least), most)


def _best_first(
    problem: Problem, picks: Tensor, masses: Tensor, probes: int, objective: type[Objective]
) -> Tensor:
    """An order of the `picks`, which serve these `masses`, in which every prefix covers well."""
    # The exact greedy orders a few hundred picks in less time than a cut takes.
    if len(picks) <= max(SWITCHES.shortlist_items // 16, 1):
        return objective.solve_exactly(problem.among(picks, masses), len(picks)).positions
    if len(problem) >= _TARGETS_TO_STAND_FOR * len(picks):
        problem = problem.among(picks, masses)
        picks = positions_in(picks)
    count = math.ceil(len(picks) / _DEEPEST_CUT)
    order, _, masses = _cut(problem, picks, count, probes)
    head = order[:count]
    head = head[_best_first(problem, picks[head], masses, probes, objective)]
    return torch.cat([head, order[count:]])


def _keep_best(problem: Problem, shortlist: Tensor, k: int, probes: int) -> tuple[Picks, Tensor]:
    """The k best of the `shortlist`, and the mass of the targets that each serves best."""
    while True:
        kept = max(k, math.ceil(len(shortlist) / _DEEPEST_CUT))
        order, gains, masses = _cut(problem, shortlist, kept, probes)
        shortlist = shortlist[order[:kept]]
        if kept == k:
            return Picks(shortlist, gains), masses


def _cut(
    problem: Problem, shortlist: Tensor, kept: int, probes: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The shortlist's places, the `kept` ones first. Then the gains of those, and their masses."""
    length = min(math.ceil(_KEPT_SIMILARITIES * len(shortlist) / kept), len(shortlist))
    targets = positions_in(problem.to_cover[0])
    tiles = _tiles_for(problem, shortlist, kept, probes)
    similarities = best_similarities(problem, targets, shortlist, tiles, length)

    def decide() -> tuple[Tensor, Tensor, Tensor]:
        order = reverse_greedy(similarities, len(shortlist), kept)
        gains = similarities.gains(order)[:kept].double()
        return order, gains, similarities.masses_served(order, kept)

    return problem.items.on_rank_zero(decide)


def best_similarities(
    problem: Problem, targets: Tensor, shortlist: Tensor, tiles: Iterator[Tile], length: int
) -> Similarities:
    """The `length` best similarities to the `targets`, among the pairs that the `tiles` hold.

    Both `targets` and `shortlist` are positions in the `problem`.
    """
    assert problem.served is not None
    fitted = problem.items.fitted
    target_items, masses = problem.to_cover

    def cheapest(points: Tensor, others: Tensor, tile: Tile, count: int) -> tuple[Tensor, Tensor]:
        facilities = shortlist[tile.base].unsqueeze(0)
        scales = None
        if problem.targets is not None:
            scales = problem.weights[facilities]
        # The kernel is symmetric, so this has a row for each target.
        similarities = similarities_of(fitted, points, others, scales)
        if problem.scores is not None:
            clients = targets[tile.queries].unsqueeze(1)
            discounted(
                similarities, fitted.offset, problem.scores[facilities], problem.scores[clients]
            )
        return smallest(similarities.neg_(), count)

    sets = (problem.items, target_items[targets], problem.candidates[shortlist])
    costs, facilities = search_tiles(*sets, tiles, cheapest, length)
    for chunk in chunk_slices(len(targets), 4 * length, targets.device):
        ceilings = -problem.served[targets[chunk]].unsqueeze(1)
        # The steps take the place of the costs, which saves memory.
        costs[chunk] = costs[chunk].double().minimum(ceilings).diff(append=ceilings)
    masses = masses[targets].unsqueeze(1)
    # The masses stay in float64 if the lightest could underflow.
    if problem.mass_range < torch.finfo(costs.dtype).max ** 0.5:
        masses = masses.to(costs.dtype)
    return Similarities(facilities, costs, masses)


def _every_pair(problem: Problem, targets: Tensor, shortlist: Tensor) -> Iterator[Tile]:
    return all_tiles(problem.items, positions_in(targets), positions_in(shortlist))


def _file_for(problem: Problem, shortlist: Tensor, kept: int) -> InvertedFile:
    """An inverted file whose clusters depend on `kept` alone, so that probes mean the same."""
    base = problem.candidates[shortlist]
    return InvertedFile(problem.items, base, math.isqrt(kept), problem.seed)


def _tiles_for(problem: Problem, shortlist: Tensor, kept: int, probes: int) -> Iterator[Tile]:
    """The pairs of a target and a place on the shortlist that are worth looking at."""
    targets = problem.to_cover[0]
    base = problem.candidates[shortlist]
    most_probes = 4 * SWITCHES.search_probes
    is_small = len(targets) * len(base) <= SWITCHES.cluster_pairs
    if probes > _FEW_PROBES:
        is_small = is_exhaustive(problem.items, len(targets), len(base))
    # Each probe reads the target's row again, so many probes cost more than meeting everyone.
    is_far_reaching = 4 * min(probes, most_probes) >= math.isqrt(kept)
    if is_small or is_far_reaching:
        yield from _every_pair(problem, targets, shortlist)
        return
    file = _file_for(problem, shortlist, kept)
    if probes <= most_probes:
        yield from file.tiles(targets, base, NearestClusters(probes))
    else:
        # The best facilities lie far away, as those of long rows do under the linear kernel.
        scales = 1.0 if problem.targets is None else problem.weights[shortlist]
        strong = strongest(problem, base, scales)
        yield from all_tiles(problem.items, positions_in(targets), strong)
        others = where_true(torch.ones_like(base, dtype=torch.bool).index_fill_(0, strong, False))
        for tile in file.tiles(targets, base[others], NearestClusters(most_probes)):
            yield Tile(tile.queries, others[tile.base])


def probes_needed(problem: Problem, picks: Tensor) -> int:
    """How many of its nearest clusters a target must probe, to miss little of the `picks`."""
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

    def similarities_to_sample(candidates: Tensor, length: int) -> Similarities:
        tiles = _every_pair(problem, sample, candidates)
        return best_similarities(problem, sample, candidates, tiles, length)

    # The draw has weighed the targets already, so their masses are not needed again.
    facilities, steps, _ = similarities_to_sample(picks, min(_KEPT_SIMILARITIES, len(picks)))
    steps = steps.double()
    at_random = similarities_to_sample(upload(random_picks, items.device), 1)
    lead = (steps.sum() - at_random.steps.double().sum()).clamp_min(0)
    file = _file_for(problem, picks, len(picks))
    facilities_remoteness = file.remoteness(problem.candidates[picks[facilities.flatten()]])
    targets_remoteness = file.remoteness(targets[sample])

    def count_probes() -> int:
        homes = facilities_remoteness.argmin(1).view_as(facilities)
        # How many clusters a target probes before that of each facility or a better one.
        delays = targets_remoteness.argsort(1).argsort(1).gather(1, homes).cummin(1).values
        # The last step is left out, as if some facility as good as the last were always met.
        worth = steps.new_zeros(file.count)
        add_rows(worth, delays[:, :-1].flatten(), steps[:, :-1].flatten())
        # At v, what is missed by v probes.
        missed = running_sum(worth.flip(0)).flip(0)
        return 1 + int((missed[1:] > _MISSED_SHARE * lead).sum())

    return items.on_rank_zero(count_probes)
