"""GreeDi, the two-round greedy for any submodular objective (Mirzasoleiman et al., 2013).

Round one splits the items into clusters, and runs the greedy in each until its gains fall to a
common threshold. Merging those picks by gain is the greedy on a kernel that leaves out the pairs
across clusters. That is poor for a cluster's first few picks, which matter most. So round two
chooses again among a shortlist of the best, each of which stands for the items that it served. Its
picks come first, or for a small k are the whole answer. It all costs O(N n d), for clusters of n.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...clusters.tree import split_into_clusters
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


def greedi(problem: Problem, objective: type[Objective], k: int, largest: int = 0) -> Picks:
    """k picks, best first, from clusters of at most `largest` items or of the usual size."""
    count = len(problem)
    given = len(objective.given_members(problem))
    largest = largest or largest_cluster(count + given)
    if (k + given) * _ITEMS_PER_PICK <= count:
        # Few picks: round one only makes the shortlist.
        length = max(_SHORTLIST_PER_PICK * k, count // _ITEMS_PER_PICK)
        if objective.is_quick(k):
            # It is solved whole, which a longer one makes better at little cost.
            length = max(length, min(SWITCHES.shortlist_items, count // _SHORTLIST_PER_PICK))
        runs, merged = round_one(problem, objective, length, largest)
        return _round_two(runs, merged.positions, k, 0)
    # Many picks: round one chooses them, and round two puts the best of them first.
    runs, merged = round_one(problem, objective, k, largest)
    wanted = max(_SHORTLIST_PER_CLUSTER * len(runs.sizes), SWITCHES.shortlist_items // 4)
    shortlist = merged.positions[: min(wanted, count // 8)]
    head = objective.picks_to_reorder(len(shortlist) // _SHORTLIST_PER_PICK)
    if head <= given:
        return merged
    first = _round_two(runs, shortlist, head, largest)
    return first.then(without(merged, first, count).at(slice(k - head)))


def without(picks: Picks, taken: Picks, count: int) -> Picks:
    """Those `picks` among `count` candidates that are not `taken`."""
    is_free = taken.positions.new_ones(count, dtype=torch.bool).index_fill_(
        0, taken.positions, False
    )
    return picks.at(where_true(is_free[picks.positions]))


def largest_cluster(members: int) -> int:
    """The usual limit on a cluster's size, among so many members."""
    least_size, most_size = SWITCHES.cluster_sizes
    return min(max(SWITCHES.cluster_pairs // members, least_size), most_size)


def round_one(
    problem: Problem, objective: type[Objective], k: int, largest: int
) -> tuple[ClusterRuns, Picks]:
    """The clusters' runs, and the k of their picks that gained most."""
    layout = members_of(problem, objective) if problem.targets is None else problem.targets
    clusters = split_into_clusters(problem.items, layout, largest, problem.seed)
    within = objective.within_clusters(problem, clusters, k)
    runs = ClusterRuns(within, objective, clusters, are_pieces=True, exact=False)
    _run_to_common_threshold(runs, k)
    _compare_first_picks(runs)
    # Round two settles its own bandwidth.
    runs.problem = problem
    picked = where_true(runs.gains >= 0)
    # Where gains tie, as beyond a kernel's rank, the clusters take turns.
    picked = picked[runs.turns[picked].argsort(stable=True)]
    best = picked[runs.gains[picked].argsort(descending=True, stable=True)[:k]]
    return runs, Picks(best, runs.gains[best])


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
    gains = runs.gains.masked_fill(runs.turns == 0, -1).cpu()
    gains = gains[gains >= 0]
    if len(gains) == 0:
        return 0.0
    return float(kth_smallest(gains, max(1, len(gains) - math.ceil(count))))


def _compare_first_picks(runs: ClusterRuns) -> None:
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
    among_firsts = replace(
        runs.led_by(firsts),
        items=problem.items.at_fixed_bandwidth(),
        given=problem.given[:0],
    )
    objective = runs.objective.without_noise()
    order, gains = _choose_again(among_firsts, objective, len(firsts), 0)
    firsts = firsts[order]
    runs.gains[firsts] = gains.minimum(runs.gains[firsts]).maximum(second_gains[order])


def _round_two(runs: ClusterRuns, shortlist: Tensor, k: int, largest: int) -> Picks:
    """k picks from among the `shortlist`."""
    shortlist = runs.objective.shortlist(shortlist, runs.turns)
    picks = _choose_again(runs.led_by(shortlist), runs.objective, k, largest)
    return Picks(shortlist[picks.positions], picks.gains)


def _choose_again(problem: Problem, objective: type[Objective], k: int, largest: int) -> Picks:
    """Solve a shortlist: whole if that costs little beside round one, and else in two rounds."""
    problem = replace(problem, progress=False)
    # A shortlist takes in the clusters' first picks too.
    room = SWITCHES.shortlist_items * 5 // 4
    is_short = len(problem) + len(objective.given_members(problem)) <= room
    if is_short and objective.is_quick(k):
        return objective.solve_exactly(problem, k)
    return greedi(problem, objective, k, largest)
