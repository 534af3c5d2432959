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

from ...clusters.neighbours import is_exhaustive, nearest_items
from ...items.items import Positions
from ...kdpp.greedy import Picks, rows_in
from ...support.numerics import where_true
from ...support.switches import SWITCHES
from ..method import Method
from ..problem import Batch, Problem, Sizes, remoteness
from ..solvers.greedi import greedi
from ..solvers.lazy import LazyGains, unopposed

# Clusters pick on both sides of their borders, and one hole is enough to spoil a radius. So this
# share of the picks waits for a second pass, over a quarter of the items or five for each pick.
_LATE_SHARE = 0.3
_WORST_SERVED_SHARE = 0.25
_WORST_SERVED_PER_PICK = 5
# float32 serves if its rounding could change no pick's gain by more than this share.
_GAIN_TOLERANCE = 0.01
# A distance must fall below this share of what the search found, or it is only rounded otherwise.
_CLEARLY_NEARER = 0.999


class _Nearest:
    """Each candidate's squared distance from the nearest item that is held, or an upper bound.

    Among many given items the search looks at nearby ones only, and so overlooks a few. k-center
    seeks out just those candidates, since they seem far from everything. So `check` compares a
    candidate with every given item, before it is trusted.
    """

    def __init__(self, problem: Problem) -> None:
        assert problem.served is not None
        self._problem = problem
        self._is_checked = torch.zeros_like(problem.served, dtype=torch.bool)
        self.distances = problem.served.clone()

    @property
    def is_certain(self) -> bool:
        """Whether the search has met every given item, so that no check is needed."""
        return len(self._problem.given) == 0

    def check(self, positions: Tensor) -> bool:
        """Make the distances at `positions` exact. Returns whether any of them fell."""
        if self.is_certain:
            return False
        problem = self._problem
        unchecked = positions[~self._is_checked[positions]]
        if len(unchecked) == 0:
            return False
        self._is_checked.index_fill_(0, unchecked, True)
        index = problem.candidates[unchecked]
        true = nearest_items(problem.items, index, problem.given, exhaustive=True)[0].double()
        believed = self.distances[unchecked]
        was_overlooked = true < _CLEARLY_NEARER * believed
        self.distances[unchecked] = torch.where(was_overlooked, true, believed)
        return bool(was_overlooked.any())

    def gains(self, positions: Positions = slice(None)) -> Tensor:
        """The gains that the distances at `positions` stand for."""
        return self._problem.weights[positions] * self.distances[positions]


class _LazyDistances(LazyGains):
    """Two candidates clash if either is nearer to the other than to any pick."""

    largest_pool = 1024

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._nearest = _Nearest(problem)
        self.bounds = self._nearest.gains()
        self._picks = problem.points_at(problem.candidates[:0])
        # How many of the picks each candidate has been compared with.
        self._met = torch.zeros_like(problem.candidates)

    @staticmethod
    def gain_cost(sizes: Sizes, picks: int) -> float:
        # A row is copied and read twice, and a place in a sort costs as much as a wide row.
        return 4 * (sizes.width + 64) / (sizes.width + 16)

    @staticmethod
    def plain_bytes(sizes: Sizes, k: int) -> float:
        if sizes.given:
            # Only the lazy loop checks its picks against given items that may have been overlooked.
            return math.inf
        return 4 * sizes.candidates * sizes.width

    def opening(self) -> Picks:
        """If nothing is held, the remotest item starts, whatever the order of the rows."""
        if self._nearest.distances.isfinite().any():
            return super().opening()
        first = (self.problem.weights * self.problem.remoteness()).argmax().view(1)
        return Picks(first, self.bounds.new_full((1,), math.inf))

    def gains(self, positions: Tensor) -> Tensor:
        fitted = self.items.fitted
        total = len(self._picks)
        # A chunk meets the picks that are new to any of its members, so like ones go together.
        met, order = self._met[positions].sort(stable=True)
        met = met.cpu()
        behind = positions[order[: int((met < total).sum())]]

        def distances_to_new_picks(rows: Tensor, places: Positions) -> Tensor:
            first = places.start if isinstance(places, slice) else int(places[0])
            return fitted.nearest(fitted.points(rows), self._picks[int(met[first]) :])[0]

        if len(behind):
            index = self.problem.candidates[behind]
            width = fitted.width + total // 8
            found = self.items.map(index, distances_to_new_picks, torch.float64, width)
            self._nearest.distances.scatter_reduce_(0, behind, found, "amin")
            self._met.index_fill_(0, behind, total)
        return self._nearest.gains(positions)

    def accept(self, pool: Picks, most: int) -> Picks:
        if self._nearest.check(pool.positions):
            # The pool was chosen by wrong gains, so the round starts again.
            return Picks.none(self.items.device)
        points = self.problem.points_at(self.problem.candidates[pool.positions])

        def without_clashes() -> Picks:
            nearest = self._nearest.distances[pool.positions].to(points.dtype)
            distances = self.items.fitted.distances(points, points)
            clashes = distances < nearest.maximum(nearest.unsqueeze(1))
            return unopposed(pool, clashes.tril_(-1).any(1))

        return self.items.on_rank_zero(without_clashes)

    def add(self, picks: Tensor) -> None:
        points = self.problem.points_at(self.problem.candidates[picks])
        self._picks = torch.cat([self._picks, points])


class KCenter(Method):
    """Adds, in turn, the item whose distance from the picks, times its quality, is largest."""

    lazy_form = _LazyDistances

    def __init__(self, batch: Batch) -> None:
        assert batch.served is not None
        fitted = batch.fitted
        if batch.whole is None:
            points = fitted.centred(batch.points, batch.points)
            distances = fitted.distances(points, points)
            self.rows_of = rows_in(distances)
        else:
            points_of = rows_in(batch.points)
            distances_to_all = fitted.distances_to(batch.points)
            self.rows_of = lambda picks: distances_to_all(points_of(picks))
        if batch.are_pieces:
            # A cluster starts from its middle, since its rim is shared with others.
            is_candidate = (batch.weights > 0).to(distances.dtype)
            spreads = is_candidate @ distances / is_candidate.sum(2, keepdim=True)
            merits = 2 * spreads.amax(2, keepdim=True) - spreads
        else:
            merits = remoteness(fitted, batch.points).unsqueeze(1)
        self._weights = batch.weights
        self._gains = (batch.weights * batch.served).masked_fill_(batch.weights == 0, -math.inf)
        # Where nothing is held all gains are infinite, so the merits decide the first pick.
        is_unserved = self._gains == math.inf
        self._next_gains = torch.where(is_unserved, batch.weights * merits, self._gains)

    def gains(self) -> Tensor:
        return self._next_gains

    def add(self, picks: Tensor, gains: Tensor) -> Tensor:
        earned = self._gains.gather(2, picks)
        self._gains.scatter_(2, picks, -math.inf)
        self._gains.clamp_max_(self._weights * self.rows_of(picks))
        self._next_gains = self._gains
        return earned

    @classmethod
    def is_affordable(cls, sizes: Sizes, k: int) -> bool:
        return sizes.candidates * k * (sizes.width + 32) <= SWITCHES.k_center_work

    @classmethod
    def bytes_to_solve(cls, sizes: Sizes, k: int, exact: bool) -> int:
        return 8 * k * sizes.width + 16 * min(k, _LazyDistances.largest_pool) ** 2

    @classmethod
    def with_given(cls, problem: Problem) -> Problem:
        """`served` is each candidate's squared distance from the nearest given item found."""
        return _with_more_given(replace(problem, given=problem.given[:0]), problem.given)

    @classmethod
    def choose(cls, problem: Problem, k: int) -> Tensor:
        """It picks again in float64 if the gains come down to where rounding could decide them."""
        served = cls.with_given(problem)
        if problem.items.fitted.dtype == torch.float64:
            return cls.solve(served, k).positions
        error = problem.items.distance_error(torch.cat([served.candidates, served.given]))
        least = float(problem.weights.max()) * error / _GAIN_TOLERANCE
        picks = cls.solve(replace(served, least_clear_gain=least), k)
        if len(picks.positions) < k or picks.gains.min() < least:
            return cls.choose(problem.in_float64(), k)
        return picks.positions

    @classmethod
    def solve_large(cls, problem: Problem, k: int) -> Picks:
        """GreeDi makes the early picks, and the late ones fill the holes at its borders."""
        picks = greedi(problem, cls, k - int(_LATE_SHARE * k))
        nearest = _Nearest(problem)
        if nearest.check(picks.positions):
            is_deserved = nearest.gains(picks.positions) >= _CLEARLY_NEARER * picks.gains.min()
            picks = picks.at(where_true(is_deserved))
        late = k - len(picks.positions)
        if late == 0:
            return picks
        problem = replace(problem, served=nearest.distances)
        problem = _with_more_given(problem, problem.candidates[picks.positions])
        assert problem.served is not None
        nearest.distances = problem.served.index_fill(0, picks.positions, -1)
        left = len(problem) - len(picks.positions)

        def worst_served(count: int) -> Tensor:
            return problem.items.on_rank_zero(lambda: _largest(nearest.gains(), min(count, left)))

        # Overlooked candidates could otherwise crowd out all those that are truly far.
        is_settled = nearest.is_certain
        while not is_settled:
            is_settled = not nearest.check(worst_served(2 * late))
        count = max(int(_WORST_SERVED_SHARE * len(problem)), _WORST_SERVED_PER_PICK * late)
        worst = worst_served(count)
        more = cls.solve(replace(problem, served=nearest.distances).among(worst), late)
        return picks.then(Picks(worst[more.positions], more.gains))


def _largest(values: Tensor, count: int) -> Tensor:
    """The ascending positions of the `count` largest values."""
    return values.topk(count, sorted=False).indices.sort().values


def _with_more_given(problem: Problem, more: Tensor) -> Problem:
    """Given items stay in the problem only if the search may have overlooked them."""
    served = problem.served
    if served is None:
        served = torch.full_like(problem.weights, math.inf)
    if len(more) == 0:
        return replace(problem, served=served)
    exhaustive = problem.exact or is_exhaustive(problem.items, len(problem), len(more))
    distances = nearest_items(problem.items, problem.candidates, more, exhaustive)[0]
    problem = replace(problem, served=served.minimum(distances))
    if exhaustive:
        return problem
    return replace(problem, given=torch.cat([problem.given, more]))
