"""Two-round greedy for any submodular objective, after GreeDi (Mirzasoleiman et al., 2013).

Round one splits the items into clusters, and runs the greedy in each until its gains fall to a
common threshold. Merging those picks by gain is the greedy on a kernel that leaves out the pairs
across clusters. That is poor for a cluster's first few picks, which matter most. So round two
chooses again among a shortlist of the best, each of which stands for the items that it served. Its
picks come first, or for a small k are the whole answer. It all costs O(N n d), for clusters of n.
"""

import bisect
import itertools
import math
from dataclasses import replace

import torch
from torch import Tensor

from ..clusters.tree import Clusters, split_into_clusters
from ..support.bandwidth import fixed_sample
from ..support.numerics import kth_smallest, where_true
from ..support.switches import SWITCHES
from .greedy import Picks
from .in_clusters import ClusterRuns, members_of
from .problem import Method, Problem

# With fewer picks than one item in so many, round one is too coarse to be the answer.
_ITEMS_PER_PICK = 32
# Round two keeps one in so many of its shortlist, so that it has a choice.
_SHORTLIST_PER_PICK = 4
# Where round two only orders the first picks, it redoes about four of each cluster's.
_SHORTLIST_PER_CLUSTER = 16
# A pilot of so many clusters, or of one in 64, aims this much deeper than it must. Erring low costs
# a few steps in each cluster, and erring high a second run of many.
_PILOT_CLUSTERS = 12
_PILOT_MARGIN = 1.2


def two_round_greedy(problem: Problem, method: Method, k: int, largest: int = 0) -> Picks:
    """k picks, best first, from clusters of at most `largest` items or of the usual size."""
    count = len(problem)
    given = len(problem.given) * method.uses_determinant
    smallest_size, largest_size = SWITCHES.cluster_sizes
    largest = largest or min(
        max(SWITCHES.cluster_pairs // (count + given), smallest_size), largest_size
    )
    if (k + given) * _ITEMS_PER_PICK <= count:
        # Few picks: round one only makes the shortlist.
        least = min(SWITCHES.shortlist_items, count // _SHORTLIST_PER_PICK)
        length = max(_SHORTLIST_PER_PICK * k, count // _ITEMS_PER_PICK, least)
        runs, merged = _round_one(problem, method, length, largest)
        return _round_two(runs, method, merged.positions, k, 0)
    # Many picks: round one chooses them, and round two puts the best of them first.
    runs, merged = _round_one(problem, method, k, largest)
    wanted = max(_SHORTLIST_PER_CLUSTER * len(runs.sizes), SWITCHES.shortlist_items // 4)
    shortlist = merged.positions[: min(wanted, count // 8)]
    head = len(shortlist) // _SHORTLIST_PER_PICK
    if not method.ordered or head <= given:
        return merged
    first = _round_two(runs, method, shortlist, head, largest)
    is_first = torch.zeros_like(runs.turns, dtype=torch.bool).index_fill_(0, first.positions, True)
    rest = where_true(~is_first[merged.positions])[: k - head]
    return Picks(*(torch.cat([new, old[rest]]) for new, old in zip(first, merged, strict=True)))


def _round_one(problem: Problem, method: Method, k: int, largest: int) -> tuple[ClusterRuns, Picks]:
    """The clusters' runs, and the k of their picks that gained most."""
    members = members_of(problem, method)
    layout = members if problem.targets is None else problem.targets
    clusters = split_into_clusters(problem.items, layout, largest, problem.seed)
    within = _narrowed(problem, members, clusters, k) if method.uses_determinant else problem
    runs = ClusterRuns(within, method, clusters)
    _run_to_common_threshold(runs, k)
    _rank_first_picks(runs, method)
    # Round two settles its own bandwidth.
    runs.problem = problem
    picked = where_true(runs.gains >= 0)
    # Where gains tie, as beyond a kernel's rank, the clusters take turns.
    picked = picked[runs.turns[picked].argsort(stable=True)]
    best = picked[runs.gains[picked].argsort(descending=True, stable=True)[:k]]
    return runs, Picks(best, runs.gains[best])


def _narrowed(problem: Problem, members: Tensor, clusters: Clusters, k: int) -> Problem:
    """The problem under a bandwidth at which a cluster's share of the picks can differ.

    That cluster is the last of the most spread ones that hold two items for each pick, so a mass of
    near copies sets the bandwidth only if there is too little else.
    """
    depth = k + len(problem.given)
    by_spread = sorted(range(len(clusters.sizes)), key=clusters.spreads.__getitem__, reverse=True)
    totals = list(itertools.accumulate(clusters.sizes[number] for number in by_spread))
    number = by_spread[bisect.bisect_left(totals, min(2 * depth, len(members) // 2))]
    rows = problem.items.fetch(members[clusters.members_of(number)])
    needed = min(math.ceil(depth / len(members) * len(rows)), len(rows) // 2) + 1
    return replace(problem, items=problem.items.narrowed(rows, needed))


def _run_to_common_threshold(runs: ClusterRuns, k: int) -> None:
    """Run a pilot of clusters, then the rest to its threshold, then those that stopped short."""
    share = k / len(runs.problem)
    # Every cluster makes its own share of picks, so there are k in all wherever the threshold is.
    quotas = {n: math.ceil(share * size) + 1 for n, size in enumerate(runs.sizes) if size}
    numbers = list(quotas)
    sample = fixed_sample(len(numbers), max(_PILOT_CLUSTERS, len(numbers) // 64))
    pilot = {numbers[position] for position in sample.tolist()}
    with runs.problem.bar(len(runs.problem), "item") as bar:
        runs.run({n: math.ceil(_PILOT_MARGIN * quotas[n]) for n in sorted(pilot)}, None, bar)
        estimate = _threshold(runs, _PILOT_MARGIN * share * sum(runs.sizes[n] for n in pilot))
        runs.run({n: quotas[n] for n in numbers if n not in pilot}, estimate, bar)
        threshold = _threshold(runs, k)
        runs.run({n: quotas[n] for n in numbers if runs.last_gains[n] > threshold}, threshold, bar)


def _threshold(runs: ClusterRuns, count: float) -> float:
    """The gain that `count` picks reach, without the clusters' first ones."""
    gains = runs.gains[(runs.turns > 0) & (runs.gains >= 0)]
    return float(kth_smallest(gains, max(1, len(gains) - math.ceil(count)))) if len(gains) else 0.0


def _rank_first_picks(runs: ClusterRuns, method: Method) -> None:
    """Give each cluster's first pick its gain among all first picks.

    Alone in its cluster it seems to gain everything, so many clusters of near copies would each
    earn a pick. It still comes before its cluster's second.
    """
    problem = runs.problem
    members = runs.clusters.members
    # In the order of the clusters, so that a second pick finds its own first.
    members = members[members < len(problem)]
    turns = runs.turns[members]
    firsts = members[turns == 0]
    seconds = members[turns == 1]
    has_second = torch.tensor([size > 1 for size in runs.sizes if size], device=firsts.device)
    second_gains = torch.zeros_like(runs.gains[firsts])
    second_gains[has_second] = runs.gains[seconds]
    among_firsts = replace(
        problem.among(firsts, runs.masses_led_by(firsts) if method.adds_weights else None),
        items=problem.items.at_fixed_bandwidth(),
        given=problem.given[:0],
        progress=False,
    )
    order, gains = _choose_again(among_firsts, method.to_rank(), len(firsts), 0)
    own = runs.gains[firsts[order]]
    runs.gains[firsts[order]] = gains.minimum(own).maximum(second_gains[order])


def _round_two(runs: ClusterRuns, method: Method, shortlist: Tensor, k: int, largest: int) -> Picks:
    masses = None
    if method.adds_weights:
        # Every item then has a pick on the shortlist to stand for it.
        shortlist = torch.cat([shortlist, where_true(runs.turns == 0)]).unique()
        masses = runs.masses_led_by(shortlist)
    problem = replace(runs.problem.among(shortlist, masses), progress=False)
    positions, gains = _choose_again(problem, method, k, largest)
    return Picks(shortlist[positions], gains)


def _choose_again(problem: Problem, method: Method, k: int, largest: int) -> Picks:
    """Like `method.choose`, but whole only if that costs little beside round one."""
    given = len(problem.given) * method.uses_determinant
    # A shortlist takes in the clusters' first picks too.
    if len(problem) + given <= SWITCHES.shortlist_items * 5 // 4:
        return method.solve_anywhere(problem, k)
    return two_round_greedy(problem, method, k, largest)
