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
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ...clusters.tree import Clusters, split_into_clusters
from ...kdpp.greedy import Picks
from ...support.numerics import kth_smallest, where_true
from ...support.precision import upload
from ...support.randomness import fixed_sample
from ...support.switches import SWITCHES
from ..objective import Objective
from ..problem import Problem
from .in_clusters import ClusterRuns, members_of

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

# Solves a small problem whole.
SolveWhole = Callable[[Problem, type[Objective], int], Picks]


def two_round_greedy(
    problem: Problem, objective: type[Objective], k: int, solve: SolveWhole, largest: int = 0
) -> Picks:
    """k picks, best first, from clusters of at most `largest` items or of the usual size."""
    count = len(problem)
    given = _given_members(problem, objective)
    largest = largest or _largest_cluster(count + given)
    if (k + given) * _ITEMS_PER_PICK <= count:
        # Few picks: round one only makes the shortlist.
        length = max(_SHORTLIST_PER_PICK * k, count // _ITEMS_PER_PICK)
        if not _is_slow_to_draw(objective, k):
            # It is solved whole, which a longer one makes better at little cost.
            length = max(length, min(SWITCHES.shortlist_items, count // _SHORTLIST_PER_PICK))
        runs, merged = _round_one(problem, objective, length, solve, largest)
        return _round_two(runs, merged.positions, k, solve, 0)
    # Many picks: round one chooses them, and round two puts the best of them first.
    runs, merged = _round_one(problem, objective, k, solve, largest)
    wanted = max(_SHORTLIST_PER_CLUSTER * len(runs.sizes), SWITCHES.shortlist_items // 4)
    shortlist = merged.positions[: min(wanted, count // 8)]
    head = len(shortlist) // _SHORTLIST_PER_PICK
    if objective.is_random or head <= given:
        return merged
    first = _round_two(runs, shortlist, head, solve, largest)
    is_first = torch.zeros_like(runs.turns, dtype=torch.bool).index_fill_(0, first.positions, True)
    rest = where_true(~is_first[merged.positions])
    return first.then(merged.at(rest[: k - head]))


def shortlist_from_clusters(
    problem: Problem, objective: type[Objective], length: int, solve: SolveWhole
) -> Tensor:
    """The positions of the `length` best picks of round one alone."""
    largest = _largest_cluster(len(problem) + _given_members(problem, objective))
    return _round_one(problem, objective, length, solve, largest)[1].positions


def _largest_cluster(members: int) -> int:
    least_size, most_size = SWITCHES.cluster_sizes
    return min(max(SWITCHES.cluster_pairs // members, least_size), most_size)


def _round_one(
    problem: Problem, objective: type[Objective], k: int, solve: SolveWhole, largest: int
) -> tuple[ClusterRuns, Picks]:
    """The clusters' runs, and the k of their picks that gained most."""
    members = members_of(problem, objective)
    layout = members if problem.targets is None else problem.targets
    clusters = split_into_clusters(problem.items, layout, largest, problem.seed)
    within = problem
    if objective.uses_determinant:
        within = _narrowed(problem, members, clusters, k)
    runs = ClusterRuns(within, objective, clusters, are_pieces=True, exact=False)
    _run_to_common_threshold(runs, k)
    _compare_first_picks(runs, solve)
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
    enough = min(2 * depth, len(members) // 2)
    number = by_spread[bisect.bisect_left(totals, enough)]
    rows = problem.items.gather(members[clusters.members_of(number)])
    share = math.ceil(depth / len(members) * len(rows))
    needed = min(share, len(rows) // 2) + 1
    return replace(problem, items=problem.items.narrowed(rows, needed))


def _run_to_common_threshold(runs: ClusterRuns, k: int) -> None:
    """Run a pilot of clusters, then the rest to its threshold, then those that stopped short."""
    share = k / len(runs.problem)
    numbers = [number for number, size in enumerate(runs.sizes) if size]
    sample = fixed_sample(len(numbers), max(_PILOT_CLUSTERS, len(numbers) // 64))
    pilot = [numbers[place] for place in sample.tolist()]
    others = sorted(set(numbers) - set(pilot))

    def quotas(some: list[int], margin: float = 1) -> dict[int, int]:
        # Every cluster makes its own share of picks, so there are k wherever the threshold is.
        shares = {number: math.ceil(share * runs.sizes[number]) + 1 for number in some}
        return {number: math.ceil(margin * count) for number, count in shares.items()}

    with runs.problem.bar(len(runs.problem), "item") as bar:
        runs.run(quotas(pilot, _PILOT_MARGIN), None, bar)
        pilot_items = sum(runs.sizes[number] for number in pilot)
        estimate = _threshold(runs, _PILOT_MARGIN * share * pilot_items)
        runs.run(quotas(others), estimate, bar)
        threshold = _threshold(runs, k)
        stopped_short = [number for number in numbers if runs.last_gains[number] > threshold]
        runs.run(quotas(stopped_short), threshold, bar)


def _threshold(runs: ClusterRuns, count: float) -> float:
    """The gain that `count` picks reach, without the clusters' first ones."""
    gains = runs.gains[(runs.turns > 0) & (runs.gains >= 0)]
    if len(gains) == 0:
        return 0.0
    return float(kth_smallest(gains, max(1, len(gains) - math.ceil(count))))


def _compare_first_picks(runs: ClusterRuns, solve: SolveWhole) -> None:
    """Give each cluster's first pick its gain among all first picks.

    Alone in its cluster it seems to gain everything, so many clusters of near copies would each
    earn a pick. It still comes before its cluster's second.
    """
    problem = runs.problem
    members = runs.clusters.members
    # In the order of the clusters, so that a second pick finds its own first.
    if len(members) > len(problem):
        members = members[members < len(problem)]
    turns = runs.turns[members]
    firsts = members[turns == 0]
    seconds = members[turns == 1]
    sizes = torch.tensor([size for size in runs.sizes if size], device="cpu")
    has_second = upload(where_true(sizes > 1), firsts.device)
    second_gains = torch.zeros_like(runs.gains[firsts])
    second_gains[has_second] = runs.gains[seconds]
    masses = runs.masses_led_by(firsts) if runs.objective.adds_weights else None
    among_firsts = replace(
        problem.among(firsts, masses),
        items=problem.items.at_fixed_bandwidth(),
        given=problem.given[:0],
    )
    objective = runs.objective.without_noise()
    order, gains = _choose_again(among_firsts, objective, len(firsts), solve, 0)
    firsts = firsts[order]
    runs.gains[firsts] = gains.minimum(runs.gains[firsts]).maximum(second_gains[order])


def _round_two(
    runs: ClusterRuns, shortlist: Tensor, k: int, solve: SolveWhole, largest: int
) -> Picks:
    """k picks from among the `shortlist`."""
    masses = None
    if runs.objective.adds_weights:
        # Every item then has a pick on the shortlist to stand for it.
        shortlist = torch.cat([shortlist, where_true(runs.turns == 0)]).unique()
        masses = runs.masses_led_by(shortlist)
    problem = runs.problem.among(shortlist, masses)
    picks = _choose_again(problem, runs.objective, k, solve, largest)
    return Picks(shortlist[picks.positions], picks.gains)


def _choose_again(
    problem: Problem, objective: type[Objective], k: int, solve: SolveWhole, largest: int
) -> Picks:
    """Solve a shortlist: whole if that costs little beside round one, and else in two rounds."""
    problem = replace(problem, progress=False)
    # A shortlist takes in the clusters' first picks too.
    room = SWITCHES.shortlist_items * 5 // 4
    is_short = len(problem) + _given_members(problem, objective) <= room
    if is_short and not _is_slow_to_draw(objective, k):
        return solve(problem, objective, k)
    return two_round_greedy(problem, objective, k, solve, largest)


def _is_slow_to_draw(objective: type[Objective], k: int) -> bool:
    """Whether k picks from a k-DPP would take several times as long as round one."""
    return objective.is_random and k > SWITCHES.quick_sample_picks


def _given_members(problem: Problem, objective: type[Objective]) -> int:
    """How many given items join the clusters."""
    return len(problem.given) if objective.uses_determinant else 0
