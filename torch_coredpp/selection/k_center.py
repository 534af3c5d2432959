"""k-center, which is `method="farthest"`: leave no item far from a pick.

gain(y) = w_y × min over picks and given items j of distance²(y, j)

The distance is that of the kernel's feature space, L(y, y) + L(j, j) - 2 L(y, j). Under RBF it is
that between the rows, -2σ² log L(y, j). This is the farthest-first traversal of Gonzalez, 1985,
whose radius is within twice the best. It costs O(n k d) at most.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..clusters.jobs import distance_error
from ..clusters.neighbours import is_exhaustive, nearest_items
from ..support.memory import block_slices
from ..support.numerics import where_true
from ..support.switches import SWITCHES
from .greedy import LazyObjective, Objective, Picks, lazy_greedy, rows_in, unopposed
from .partitioned import two_round_greedy
from .problem import ClusterBatch, Method, Problem, Sizes

# Clusters pick on both sides of their borders, and one hole is enough to spoil a radius. So this
# share of the picks waits for a second pass, over a quarter of the items or five for each pick.
_LATE_SHARE = 0.3
_WORST_SERVED_SHARE = 0.25
_WORST_SERVED_PER_PICK = 5
# A distance must fall below this share of what the search found, or it is only rounded otherwise.
_CLEARLY_NEARER = 0.999
# float32 serves if its rounding could change no pick's gain by more than this share.
_GAIN_TOLERANCE = 0.01


def gain(weights: Tensor, nearest_distances: Tensor | float) -> Tensor:
    """Each candidate's weight times its squared distance from the nearest pick."""
    return weights * nearest_distances


class KCenter(Method):
    """Adds, in turn, the item whose distance from the picks, times its quality, is largest."""

    def pick(self, problem: Problem, k: int) -> Tensor:
        """It picks again in float64 if the gains have come down to float32's rounding."""
        positions, gains = self.choose(self.with_given(problem), k)
        items = problem.items
        if items.fitted.dtype == torch.float64:
            return positions
        error = distance_error(items, torch.cat([problem.candidates, problem.given]))
        is_clear = gain(problem.weights.max(), error) <= _GAIN_TOLERANCE * gains.min()
        if items.ranks.first(bool(is_clear)):
            return positions
        return self.pick(replace(problem, items=items.in_float64()), k)

    def with_given(self, problem: Problem) -> Problem:
        """`served` is each candidate's squared distance from the nearest given item found."""
        nothing = torch.full_like(problem.weights, math.inf)
        unserved = replace(problem, served=nothing, given=problem.given[:0])
        return _with_more_given(unserved, problem.given)

    def is_affordable(self, sizes: Sizes, k: int) -> bool:
        return sizes.candidates * k * (sizes.width + 32) <= SWITCHES.k_center_work

    def bytes_to_solve(self, sizes: Sizes, k: int) -> int:
        return 8 * k * sizes.width + 16 * min(k, _LazyDistances.largest_pool) ** 2

    def solve(self, problem: Problem, k: int) -> Picks:
        assert problem.served is not None
        objective = _LazyDistances(problem)
        ranks = problem.items.ranks
        with problem.bar(k, "pick") as bar:
            if problem.served.isfinite().any():
                return lazy_greedy(objective, k, ranks, bar.update)
            # The remotest item starts, so that the order of the rows does not matter.
            first = ranks.broadcast(gain(problem.weights, problem.remoteness()).argmax().view(1))
            objective.add(first)
            objective.bounds.index_fill_(0, first, -math.inf)
            bar.update()
            positions, gains = lazy_greedy(objective, k - 1, ranks, bar.update)
        return Picks(
            torch.cat([first, positions]), torch.cat([gains.new_full((1,), math.inf), gains])
        )

    def approximate(self, problem: Problem, k: int) -> Picks:
        early = two_round_greedy(problem, self, k - int(_LATE_SHARE * k))
        problem, early = _without_overlooked(problem, early)
        late = k - len(early.positions)
        if late == 0:
            return early
        was_exact = problem.served_exactly
        problem = _with_more_given(problem, problem.candidates[early.positions])
        if not was_exact:
            problem = _with_worst_checked(problem, min(2 * late, len(problem)))
        assert problem.served is not None
        needs = gain(problem.weights, problem.served).index_fill_(0, early.positions, -1)
        count = max(int(_WORST_SERVED_SHARE * len(problem)), _WORST_SERVED_PER_PICK * late)
        worst = needs.topk(min(count, len(problem) - len(early.positions)), sorted=False).indices
        worst = problem.items.ranks.broadcast(worst.sort().values)
        positions, gains = self.choose(problem.among(worst), late)
        return Picks(
            torch.cat([early.positions, worst[positions]]), torch.cat([early.gains, gains])
        )

    def objective(self, batch: ClusterBatch) -> Objective:
        assert batch.served is not None
        fitted = batch.fitted
        is_candidate = (batch.weights > 0).to(batch.points.dtype)
        points = fitted.centred(batch.points, batch.points)
        distances = fitted.distances(points, points)
        if batch.are_classes:
            start = gain(batch.weights, fitted.remoteness(batch.points).unsqueeze(1))
        else:
            # A cluster starts from its middle, since its rim is shared with others.
            spreads = is_candidate @ distances / is_candidate.sum(2, keepdim=True)
            start = gain(batch.weights, 2 * spreads.amax(2, keepdim=True) - spreads)
        return NearestDistances(distances, batch.weights, batch.served, start)


class NearestDistances:
    """k-center on a batch of small problems.

    Args:
        distances: (B, n, n) squared.
        weights: (B, 1, n), and 0 for what is no candidate.
        nearest: (B, 1, n) squared distances from the nearest given item, or infinity.
        start: (B, 1, n) what decides the first pick where nothing is given.
    """

    def __init__(self, distances: Tensor, weights: Tensor, nearest: Tensor, start: Tensor) -> None:
        self.rows_of = rows_in(distances)
        self._weights = weights
        self._nearest = nearest
        self._masked = weights == 0
        self._gains = torch.where(nearest.isinf(), start, gain(weights, nearest))

    def gains(self) -> Tensor:
        return self._gains.masked_fill_(self._masked, -math.inf)

    def add(self, picks: Tensor, gains: Tensor) -> Tensor:
        earned = gain(self._weights.gather(2, picks), self._nearest.gather(2, picks))
        self._masked.scatter_(2, picks, True)
        self._nearest = torch.minimum(self._nearest, self.rows_of(picks))
        self._gains = gain(self._weights, self._nearest)
        return earned


class _LazyDistances(LazyObjective):
    """Two candidates clash if either is nearer to the other than to any pick."""

    largest_pool = 1024

    def __init__(self, problem: Problem) -> None:
        assert problem.served is not None
        self._problem = problem
        self._items = problem.items
        self._nearest = problem.served.clone()
        self.bounds = gain(problem.weights, self._nearest)
        self._picks = self._points(problem.candidates[:0])
        # How many of the picks each candidate has met, and whether it has met all given items.
        self._met = torch.zeros_like(problem.candidates)
        self._is_checked = torch.full_like(self._met, problem.served_exactly, dtype=torch.bool)

    def gains(self, positions: Tensor) -> Tensor:
        items = self._items
        candidates = self._problem.candidates
        own = positions[items.ranks.localise(candidates[positions])[0]]
        # A block meets the picks that are new to any of its members, so like ones go together.
        met, order = self._met[own].sort(stable=True)
        own = own[order]
        total = len(self._picks)
        blocks = list(block_slices(len(own), items.fitted.width + total // 8, items.device))
        firsts = met[:: blocks[0].stop].tolist() if blocks else []
        for block, first in zip(blocks, firsts, strict=True):
            if first < total:
                points = items.points(candidates[own[block]] - items.ranks.own.start)
                distances = items.fitted.nearest(points, self._picks[first:])[0]
                self._nearest[own[block]] = self._nearest[own[block]].minimum(distances)
        self._met.index_fill_(0, positions, total)
        nearest = items.ranks.reduce(self._nearest[positions], "MIN")
        self._nearest[positions] = nearest
        return gain(self._problem.weights[positions], nearest)

    def accept(self, pool: Picks, rival: Tensor, most: int) -> Picks:
        if not self._problem.served_exactly and self._finds_overlooked(pool.positions):
            return Picks(pool.positions[:0], pool.gains[:0])
        points = self._points(self._problem.candidates[pool.positions])
        nearest = self._nearest[pool.positions].to(points.dtype)
        distances = self._items.fitted.distances(points, points)
        clashes = distances < nearest.maximum(nearest.unsqueeze(1))
        return unopposed(pool, clashes.tril_(-1).any(1))

    def add(self, picks: Tensor) -> None:
        self._picks = torch.cat([self._picks, self._points(self._problem.candidates[picks])])

    def _finds_overlooked(self, pool: Tensor) -> bool:
        """Compare the `pool` with every given item. If any was missed, the round starts again."""
        unchecked = pool[~self._is_checked[pool]]
        self._is_checked.index_fill_(0, unchecked, True)
        believed = self._nearest[unchecked]
        true = _distances_to_given(self._problem, unchecked)
        self._nearest[unchecked] = torch.where(true < _CLEARLY_NEARER * believed, true, believed)
        return bool((true < _CLEARLY_NEARER * believed).any())

    def _points(self, index: Tensor) -> Tensor:
        return self._items.fitted.points(self._items.fetch(index))


def _with_more_given(problem: Problem, more: Tensor) -> Problem:
    """Given items stay in the problem only if the search may have overlooked them."""
    assert problem.served is not None
    if len(more) == 0:
        return problem
    exhaustive = problem.exact or is_exhaustive(problem.items, len(problem), len(more))
    distances = nearest_items(problem.items, problem.candidates, more, exhaustive)[0]
    problem = replace(problem, served=problem.served.minimum(distances))
    if exhaustive:
        return problem
    return replace(problem, given=torch.cat([problem.given, more]), served_exactly=False)


def _without_overlooked(problem: Problem, picks: Picks) -> tuple[Problem, Picks]:
    """Check the picks against every given item, since this rule seeks out what a search missed."""
    assert problem.served is not None
    if problem.served_exactly:
        return problem, picks
    believed = problem.served[picks.positions]
    weights = problem.weights[picks.positions]
    true = _distances_to_given(problem, picks.positions).minimum(believed)
    is_overlooked = (true < _CLEARLY_NEARER * believed) & (gain(weights, true) < picks.gains.min())
    kept = where_true(~is_overlooked)
    served = problem.served.index_put((picks.positions,), true)
    return replace(problem, served=served), Picks(picks.positions[kept], picks.gains[kept])


def _with_worst_checked(problem: Problem, count: int) -> Problem:
    """Check the worst served against every given item, or misses could crowd out all true needs."""
    assert problem.served is not None
    served = problem.served.clone()
    is_checked = torch.zeros_like(problem.served, dtype=torch.bool)
    while True:
        worst = problem.items.ranks.broadcast(gain(problem.weights, served).topk(count).indices)
        if len(unchecked := worst[~is_checked[worst]]) == 0:
            return replace(problem, served=served)
        served[unchecked] = served[unchecked].minimum(_distances_to_given(problem, unchecked))
        is_checked.index_fill_(0, unchecked, True)


def _distances_to_given(problem: Problem, positions: Tensor) -> Tensor:
    candidates = problem.candidates[positions]
    return nearest_items(problem.items, candidates, problem.given, exhaustive=True)[0].double()
