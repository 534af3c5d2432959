"""Selection of any size: whole where that is cheap, and otherwise by cells, level upon level.

Gains only fall, so merging the cells' picks by gain is the greedy on a kernel that ignores pairs
across cells. That is poor for a cell's first few picks, which matter most. So the best of the picks
stand for all items in a smaller problem, whose answer comes first, or for a small k is the answer.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..cells.copies import originals
from ..cells.neighbours import nearest_items
from ..cells.tree import split_into_cells
from ..greedy.pooled import farthest_first
from ..support.bandwidth import fixed_sample
from ..support.geometry import add_rows
from ..support.notices import unheard
from .in_cells import CellRuns, members_of
from .problem import ALWAYS_CHEAP, Method, SelectionProblem

__all__ = ["choose", "then_the_rest"]

# Large cells lose less at their borders, and cost more. Their size keeps the pairs near this.
_PAIRS = 1 << 26
_LARGEST_CELLS = (384, 1024)
# With fewer picks than one item in so many, cells are too small to choose them.
_SPARSEST = 32
_SUMMARY_PER_PICK = 4
_LARGEST_SUMMARY = 1 / 8
_MOST_GATHERED = 1 << 14
_PILOT_CELLS = 24
_PILOT_MARGIN = 1.25


def choose(problem: SelectionProblem, method: Method, k: int) -> Tensor:
    """The places of k candidates, best first."""
    sharded = problem.items.ranks.sharded
    if method.is_cheap(problem, k) and not (sharded and len(problem) > _MOST_GATHERED):
        return _whole(problem, method, k)
    count, ranking = len(problem), problem.weights.new_full((len(problem.given),), math.inf)
    index = torch.cat([problem.candidates, problem.given])
    firsts = originals(problem.items, index, torch.cat([problem.weights, ranking]))[:count]
    del index
    distinct = (firsts == torch.arange(count, device=firsts.device)).nonzero().squeeze(1)
    if len(distinct) < count:
        masses = add_rows(ranking.new_zeros(count + len(ranking)), firsts, problem.weights)
        weights = masses[distinct] if method.adds_weights else None
        picks = distinct
        if len(distinct):
            picks = distinct[
                _in_passes(problem.among(distinct, weights), method, min(k, len(distinct)))
            ]
        return then_the_rest(picks, problem.weights.argsort(descending=True, stable=True), k)
    del firsts, distinct
    return _in_passes(problem, method, k)


def then_the_rest(first: Tensor, order: Tensor, k: int) -> Tensor:
    """`first`, followed up to a length of k by what it lacks of `order`."""
    order = order[:k]
    return torch.cat([first, order[~torch.isin(order, first)]])[:k]


def _whole(problem: SelectionProblem, method: Method, k: int) -> Tensor:
    return problem.items.ranks.broadcast(method.solve(problem.gathered(), k))


def _in_passes(problem: SelectionProblem, method: Method, k: int) -> Tensor:
    late = int(method.late_share * k)
    first = _in_levels(problem, method, k - late)
    if late == 0:
        return first
    rest = replace(
        problem, given=torch.cat([problem.given, problem.candidates[first]]).sort().values
    )
    needs = (rest.gaps() * problem.weights).index_fill_(0, first, -1)
    count = min(max(len(problem) // 4, 5 * late), len(problem) - len(first))
    places = needs.topk(count, sorted=False).indices.sort().values
    return torch.cat([first, places[choose(rest.among(places), method, late)]])


def _in_levels(problem: SelectionProblem, method: Method, k: int, top: bool = True) -> Tensor:
    count, held = len(problem), len(problem.given) * method.conditions
    if count + held <= ALWAYS_CHEAP and (not top or method.is_cheap(problem, k)):
        # The rank that a summary has says nothing of the items'.
        with unheard():
            return _whole(replace(problem, progress=problem.progress and top), method, k)
    sparse = (k + held) * _SPARSEST <= count
    kept = (
        max(_SUMMARY_PER_PICK * k, count // _SPARSEST, min(ALWAYS_CHEAP, count // 4))
        if sparse
        else k
    )
    order, runs = _merged(problem, method, kept)
    places = order if sparse else order[: int(_LARGEST_SUMMARY * count)]
    head = k if sparse else len(places) // _SUMMARY_PER_PICK
    if not sparse and (head == 0 or not method.ordered or held > head):
        return order
    places = places.sort().values
    summary = problem.among(places, _masses(runs, places) if method.adds_weights else None)
    del runs
    first = _in_levels(summary, method, head, top=False)
    if top:
        first = method.refine(summary, first, float(problem.weights.mean()))
    return then_the_rest(places[first], order, k)


def _merged(problem: SelectionProblem, method: Method, k: int) -> tuple[Tensor, CellRuns]:
    """The k picks of all cells that gained most, in that order."""
    members = members_of(problem, method)
    largest = min(max(_PAIRS // len(members), _LARGEST_CELLS[0]), _LARGEST_CELLS[1])
    cells = split_into_cells(problem.items, members, largest, problem.seed)
    share, spreads = k / len(problem), cells.spreads.tolist()
    runs = CellRuns(
        problem, method, cells.members, (k + len(members) - len(problem)) / len(members)
    )
    # Every cell makes its own share of picks, so there are k in all wherever the cut falls.
    quotas = {n: math.ceil(share * size) + 1 for n, size in enumerate(runs.sizes) if size}
    numbers = list(quotas)
    pilot = fixed_sample(len(numbers), max(_PILOT_CELLS, len(numbers) // 64)).tolist()
    pilot = [numbers[place] for place in pilot]
    rest, cut = sorted(set(numbers) - set(pilot)), math.inf
    with problem.bar(len(problem), "item") as bar:
        # A few cells show where the cut will fall. Cells that stop short of it are run again.
        for group, margin in ((pilot, _PILOT_MARGIN if rest else 1), (rest, 1)):
            runs.run({n: quotas[n] for n in group}, cut, spreads, bar)
            seen = pilot if group is pilot else numbers
            wanted = margin * share * sum(runs.sizes[n] for n in seen)
            cut = _cut(runs, wanted)
            runs.run({n: quotas[n] for n in seen if runs.levels[n] > cut}, cut, spreads, bar)
            cut = _cut(runs, wanted)
    _rank_first_picks(runs, method)
    picked = (runs.gains >= 0).nonzero().squeeze(1)
    # Where gains tie, as beyond a kernel's rank, the cells take turns.
    picked = picked[runs.turns[picked].argsort(stable=True)]
    return picked[runs.gains[picked].argsort(descending=True, stable=True)[:k]], runs


def _cut(runs: CellRuns, count: float) -> float:
    """The gain that `count` picks reach, without the cells' first ones."""
    gains = runs.gains[(runs.turns > 0) & (runs.gains >= 0)]
    return float(gains.kthvalue(max(1, len(gains) - math.ceil(count))).values) if len(gains) else 0


def _rank_first_picks(runs: CellRuns, method: Method) -> None:
    """A first pick gains only as far as no other cell's is near, so copies earn one in all."""
    problem, bound = runs.problem, runs.problem.items.bound
    firsts, seconds = ((runs.turns == turn).nonzero().squeeze(1) for turn in (0, 1))
    weights = runs.masses(firsts)[1] if method.adds_weights else problem.weights[firsts]
    weights = weights / problem.weights.max()
    points = bound.points(problem.items.fetch(problem.candidates[firsts]))
    far = 4 * bound.distances(points, points[:1]).max() + 1
    order, gaps = farthest_first(
        bound, points.__getitem__, weights, far.expand(len(points)).clone(), len(points), int
    )
    order, gaps = map(problem.items.ranks.broadcast, (order, gaps))
    worth = weights[order] * method.worth(bound, gaps / weights[order])
    worth[:1] = math.inf
    # Without its first pick a cell loses that much, on top of what its second would have gained.
    later = torch.zeros_like(runs.gains).index_put_((runs.parents[seconds],), runs.gains[seconds])
    firsts = firsts[order]
    worth = (worth.sqrt() + later[firsts].sqrt()).square()
    if len(problem.given):
        worth = torch.minimum(worth, torch.maximum(runs.gains, later)[firsts])
    runs.gains[firsts] = worth


def _masses(runs: CellRuns, places: Tensor) -> Tensor:
    """The weight of all the candidates that each of the ascending `places` stands for."""
    problem = runs.problem
    leaders, masses = runs.masses(places)
    owners = torch.searchsorted(places, leaders).clamp_max_(len(places) - 1)
    orphans = (places[owners] != leaders).nonzero().squeeze(1)
    index = problem.candidates[leaders[orphans]], problem.candidates[places]
    owners[orphans] = nearest_items(problem.items, *index)[1].squeeze(1)
    return add_rows(masses.new_zeros(len(places)), owners, masses)
