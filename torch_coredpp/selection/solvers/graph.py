"""Facility location on many items, by a greedy on a graph of near neighbours.

Within a cluster, the greedy cannot see that a facility also serves the clients of other clusters,
nor that those are served already. On embeddings of text that loses a fifth of its lead over random
picks. A graph of each client's best facilities knows no borders:

1. GreeDi's round one tells which items are worth keeping as facilities.
2. The plain greedy makes the first few picks, which have too many clients for a graph to hold.
3. Every client finds its best facilities through an inverted file.
4. On that graph, the reverse greedy drops the facilities whose loss costs least, until k are left.
5. Steps 3 and 4, on the picks alone, put the best of them first.

Without step 1, a client in a group of near copies would have only copies as its neighbours, and the
graph could not tell what the group is worth. Steps 2 and 5 look at only some of the clients.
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
    affordable_clusters,
    all_tiles,
    positions_in,
)
from ...kdpp.greedy import Picks
from ...support.memory import chunk_slices
from ...support.numerics import squared_lengths, where_true
from ...support.randomness import random_order, seeded_generator
from ...support.switches import SWITCHES
from ..objective import Objective
from ..problem import Problem
from ..similarities import all_similarities, best_facilities, strengths_of, strongest
from .greedi import greedi, largest_cluster, round_one, without
from .in_clusters import ClusterRuns
from .reverse_greedy import Graph, reverse_greedy

# The plain greedy makes one pick in so many, as long as it has so many to choose from for each.
_PICKS_PER_FIRST_PICK = 8
_SHORTLIST_PER_FIRST_PICK = 32
# A client's list is so long that a cut leaves this many, on average. With 2, heavy-tailed rows lose
# twice as much.
_KEPT_NEIGHBOURS = 4
_LONGEST_LIST = 24
# The last cut keeps at least one facility in so many, and any other cut one in so many.
_LAST_CUT = 10
_CUT = 4
# The probes where neighbours lie nearby, as those of images do, and the fewest where they do not.
_FEW_PROBES = 3
_MANY_PROBES = 6
# A sample of so many clients and facilities tells which. With few probes, images miss about 5% of
# their best facilities, and text over 20%.
_SAMPLED_CLIENTS = 512
_SAMPLED_ITEMS = _SAMPLED_CLIENTS + 4096
_MOST_MISSED = 0.12
# On text, a quarter as many points for each centre cost 30% more pairs, and find fewer neighbours.
_POINTS_PER_CENTRE = 64
# A sample for a cut has at least so many other clients for each facility.
_CLIENTS_PER_FACILITY = 3
# A pick is worth more once its neighbours are dropped. With a factor of 1 or of 2, the first
# quarter of the picks can lose twice as much.
_WORTH_PER_LOSS = 1.25


def greedy_on_graph(problem: Problem, objective: type[Objective], k: int) -> Picks:
    """k picks, best first. Any targets must be paired with the candidates, one for one.

    The gains are those that the graph tells. A pick of gain 0 adds nothing to the others.
    """
    is_local = has_nearby_facilities(problem)
    if is_local and len(problem) > SWITCHES.border_items:
        return greedi(problem, objective, k)
    depth = _depth_of_round_one(len(problem), k, is_local)
    # Where nearly all items will be facilities anyway, very small clusters do.
    takes_all = not is_local and _LAST_CUT * k >= len(problem)
    largest = SWITCHES.cluster_sizes[0] // 2 if takes_all else largest_cluster(len(problem))
    runs, merged = round_one(problem, objective, depth, largest)
    shortlist = merged.positions[: SWITCHES.shortlist_items // 4]
    head = math.ceil(min(k / _PICKS_PER_FIRST_PICK, len(shortlist) / _SHORTLIST_PER_FIRST_PICK))
    places, gains = _plain_greedy(problem, objective, shortlist, head, SWITCHES.shortlist_items)
    first = Picks(shortlist[places], gains)
    if head == k:
        return first
    # About what the last pick will gain.
    least_gain = merged.gains[k - 1]
    facilities = without(merged, first, len(problem)).positions
    probes = _FEW_PROBES
    if not is_local:
        others = _far_from_picks(runs, torch.cat([first.positions, facilities]), least_gain)
        room = max(0, _LAST_CUT * (k - head) - len(facilities))
        facilities = torch.cat([facilities, others[:room]])
        probes = max(
            _MANY_PROBES, SWITCHES.cluster_pairs // (len(problem) * SWITCHES.graph_cluster)
        )
    del runs
    problem = objective.with_picks(replace(problem, progress=False), first.positions)
    return first.then(_keep_best(problem, objective, facilities, k - head, probes, least_gain))


def has_nearby_facilities(problem: Problem) -> bool:
    """Whether few probes of an inverted file find nearly every client's best facility."""
    items = problem.items
    generator = seeded_generator(problem.seed, "nearby")
    sample = problem.among(random_order(len(problem), generator, items.device, _SAMPLED_ITEMS))
    count = min(_SAMPLED_CLIENTS, len(sample) // 2)
    clients, facilities = positions_in(sample.candidates).split([count, len(sample) - count])
    tiles = all_tiles(items, clients, positions_in(facilities))
    best = facilities[best_facilities(sample, facilities, tiles, 1)[1][:count, 0]]
    pairs = torch.cat([sample.to_cover[0][clients], sample.candidates[best]])
    base = sample.candidates[facilities]
    file = InvertedFile(items, base, math.isqrt(len(base)), problem.seed)
    of_clients, of_best = file.remoteness(pairs).split(count)
    points, best_points = items.coordinates(items.gather(pairs)).split(count)

    def judge() -> bool:
        to_home = of_clients.gather(1, of_best.argmin(1, keepdim=True))
        is_missed = (of_clients < to_home).sum(1) >= _FEW_PROBES
        # Near copies are always found, and say nothing of the other items.
        weights = squared_lengths(points - best_points)
        return bool((weights * is_missed).sum() <= _MOST_MISSED * weights.sum())

    return items.on_rank_zero(judge)


def _depth_of_round_one(count: int, k: int, is_local: bool) -> int:
    """How many of `count` items the clusters are to pick, for k to be kept."""
    # The last third of the other items would add much to the time, and little to the coverage.
    most = k + (count - k) * 2 // 3
    # Few picks get a whole shortlist, or more while that costs no more pairs than the clusters do.
    affordable = max(SWITCHES.cluster_pairs // count, SWITCHES.shortlist_items // 4)
    least = min(affordable, SWITCHES.shortlist_items, count // 4)
    # Where other items become facilities too, many picks need few spare ones from the clusters.
    spare = k if is_local else min(3 * k, count // (2 * _LAST_CUT))
    return min(max(k + spare, least), most)


def _far_from_picks(runs: ClusterRuns, picks: Tensor, least_gain: Tensor) -> Tensor:
    """The positions that are neither `picks` nor near copies of one, in a random order."""
    problem = runs.problem
    # Half a list of these items is worth a pick, so no list lies wholly within one pick's reach.
    is_far = runs.gains.maximum(runs.own_gains) > 2 * least_gain / _LONGEST_LIST
    far = where_true(is_far.index_fill_(0, picks, False))
    return far[random_order(len(far), seeded_generator(problem.seed, "far"), far.device)]


def _keep_best(
    problem: Problem,
    objective: type[Objective],
    facilities: Tensor,
    k: int,
    probes: int,
    least_gain: Tensor,
) -> Picks:
    """The k best `facilities`, best first."""
    while len(facilities) > _LAST_CUT * k:
        kept = len(facilities) // _CUT
        order = _cut(problem, _graph_to_cut(problem, facilities, kept, probes), kept)
        facilities = facilities[order[:kept]]
    picks, masses, losses = _last_cut(problem, facilities, k, probes, least_gain)
    return picks.at(_best_first(problem, objective, picks.positions, masses, losses))


def _last_cut(
    problem: Problem, facilities: Tensor, k: int, probes: int, least_gain: Tensor
) -> tuple[Picks, Tensor, Tensor]:
    """The k best `facilities`, the mass of each one's clients, and their loss without it."""
    graph = _graph_to_cut(problem, facilities, k, probes)
    length = graph.facilities.shape[1]
    if length < min(_KEPT_NEIGHBOURS * len(facilities) / k, len(facilities)):
        # Many clients will lose so short a list, and yet have a pick just beyond its end. They then
        # lose only so much that a group which fills half a list is still worth a pick.
        most = 2 * least_gain / (_LONGEST_LIST * graph.masses)
        graph.steps[:, -1:].clamp_max_(most.to(graph.steps.dtype))

    def decide() -> tuple[Picks, Tensor, Tensor]:
        order = reverse_greedy(graph, k)
        picks = Picks(facilities[order[:k]], graph.gains(order)[:k].double())
        return picks, graph.masses_served(order, k), graph.losses(order, k)

    return problem.items.on_rank_zero(decide)


def _best_first(
    problem: Problem, objective: type[Objective], picks: Tensor, masses: Tensor, losses: Tensor
) -> Tensor:
    """An order of the `picks` of the `_last_cut`, in which every prefix covers well."""
    least_clients = 2 * SWITCHES.shortlist_items
    order = positions_in(picks)
    left = len(picks)
    # The plain greedy orders a few hundred picks in less time than a cut takes.
    while left > max(SWITCHES.shortlist_items // 16, 1):
        kept = math.ceil(left / _CUT)
        if left == len(picks):
            graph = _graph_of_stand_ins(problem.among(picks, masses), kept, losses)
        else:
            clients = max(least_clients, _CLIENTS_PER_FACILITY * left)
            sample = problem.with_sampled_clients(picks[order[:left]], clients)
            graph = _graph_to_cut(sample, positions_in(order[:left]), kept, _FEW_PROBES)
        order[:left] = order[_cut(problem, graph, kept)]
        left = kept
    first = _plain_greedy(problem, objective, picks[order[:left]], left, least_clients)
    return torch.cat([order[first.positions], order[left:]])


def _graph_of_stand_ins(problem: Problem, kept: int, losses: Tensor) -> Graph:
    """`_graph_to_cut` for a `problem` among picks, each of which stands for its clients.

    That is quicker than a large sample, but each pick would seem to serve its clients perfectly. In
    many dimensions it is hardly nearer to them than other picks are, as their true `losses` tell.
    """
    places = positions_in(losses)
    graph = _graph_to_cut(problem, places, kept, _FEW_PROBES)
    steps = graph.steps[:, 0]
    most = (_WORTH_PER_LOSS * losses / problem.to_cover[1]).to(steps.dtype)
    steps.copy_(torch.where(graph.facilities[:, 0] == places, steps.minimum(most), steps))
    return graph


def _plain_greedy(
    problem: Problem, objective: type[Objective], facilities: Tensor, k: int, clients: int
) -> Picks:
    """The places of k of the `facilities`, by their gains on a sample of so many `clients`."""
    sample = objective.prepared(problem.with_sampled_clients(facilities, clients), k)
    assert sample.served is not None
    places = positions_in(facilities)
    batch = replace(
        sample.among(places).as_batch(places[:0], k),
        similarities=all_similarities(sample, places).unsqueeze(0),
        masses=sample.to_cover[1].view(1, 1, -1),
        served=sample.served.view(1, 1, -1),
        exact=False,
        mass_range=problem.mass_range,
    )
    return problem.items.on_rank_zero(lambda: objective(batch).pick(k).at(0))


def _graph_to_cut(problem: Problem, facilities: Tensor, kept: int, probes: int) -> Graph:
    """A graph whose lists are long enough to tell which `kept` of the `facilities` are best."""
    wanted = math.ceil(_KEPT_NEIGHBOURS * len(facilities) / kept)
    length = min(wanted, len(facilities), _LONGEST_LIST)
    return neighbour_graph(problem, facilities, tiles_for(problem, facilities, probes), length)


def _cut(problem: Problem, graph: Graph, kept: int) -> Tensor:
    """The places of the facilities of a `graph`: the `kept` best, and then the others."""
    return problem.items.on_rank_zero(lambda: reverse_greedy(graph, kept))


def neighbour_graph(
    problem: Problem, facilities: Tensor, tiles: Iterator[Tile], length: int
) -> Graph:
    """Each client's `length` best `facilities`, among the pairs in the `tiles`."""
    assert problem.served is not None
    values, places = best_facilities(problem, facilities, tiles, length)
    for chunk in chunk_slices(len(values), 4 * length, values.device):
        floors = problem.served[chunk].unsqueeze(1)
        # The steps take the place of the similarities, which saves memory.
        values[chunk] = values[chunk].double().maximum(floors).diff(append=floors).neg_()
    masses = problem.to_cover[1].unsqueeze(1)
    # The masses stay in float64 if the lightest could underflow.
    if problem.mass_range < torch.finfo(values.dtype).max ** 0.5:
        masses = masses.to(values.dtype)
    return Graph(places, values, masses, len(facilities))


def tiles_for(problem: Problem, facilities: Tensor, probes: int) -> Iterator[Tile]:
    """The pairs of a client and a place among the `facilities` that are worth looking at."""
    items = problem.items
    clients = problem.to_cover[0]
    base = problem.candidates[facilities]
    # With more clusters than this root, finding them would cost more than searching them.
    wanted = min(len(base) // SWITCHES.graph_cluster, math.isqrt(probes * len(base)))
    count = affordable_clusters(items, wanted, len(clients), len(base), probes)
    # Each probe reads the client's row again, so it costs as much as two clusters of a full search.
    if count <= 2 * probes or len(clients) * len(base) <= SWITCHES.cluster_pairs:
        yield from all_tiles(items, positions_in(clients), positions_in(base))
        return
    others = positions_in(base)
    scales = 1.0 if problem.targets is None else problem.weights[facilities]
    strengths = strengths_of(problem, base, scales)
    if items.on_rank_zero(lambda: not torch.allclose(*strengths.aminmax())):
        # A long row may be the best facility of a far client, as under the linear kernel.
        strong = strongest(problem, strengths)
        yield from all_tiles(items, positions_in(clients), strong)
        others = where_true(torch.ones_like(base, dtype=torch.bool).index_fill_(0, strong, False))
        if len(others) == 0:
            return
    file = InvertedFile(items, base, count, problem.seed, points_per_centre=_POINTS_PER_CENTRE)
    if problem.targets is None:
        tiles = file.tiles_within(clients, facilities[others], NearestClusters(probes))
    else:
        tiles = file.tiles(clients, base[others], NearestClusters(probes))
    for tile in tiles:
        yield Tile(tile.queries, others[tile.base])
