"""The greedy log determinant, which is `method="greedy"`: the items least explained by the others.

gain(y) = log w_y + log residual(y), where residual(y) = L(y, y) - L(y, Y) L(Y, Y)⁻¹ L(Y, y)

Y holds the picks and the given items. This is greedy MAP inference for a DPP, by incremental
Cholesky (Chen, Zhang and Zhou, 2018). For t items in Y it costs O(n t (t + d)).
"""

import bisect
import itertools
import math
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from ...clusters.tree import Clusters
from ...items.checks import check_spectrum
from ...items.items import Items, Positions
from ...kdpp.greedy import Picks, Residuals, RowsOf, greedy, rows_in
from ...kdpp.spectrum import warn_low_rank
from ...support.memory import chunk_slices
from ...support.numerics import squared_lengths
from ...support.precision import TINY, upload
from ...support.randomness import fixed_sample
from ...support.switches import SWITCHES
from ..method import Method
from ..objective import Objective
from ..problem import Batch, Problem, Sizes, remoteness
from ..solvers.in_clusters import members_of
from ..solvers.lazy import LazyGains
from ..solvers.side_by_side import stages

# These are shares of an item's own L(y, y). The ridge is added to it, so that picks stay distinct
# beyond the kernel's rank. A residual that is little more than the ridge is spanned.
_RIDGE = 1e-10
_SPANNED = 1e-7
# Below this residual a free bandwidth is halved, since the picks would crowd at the data's rim.
_TOO_WIDE = 1e-4
# float32 errs by this much in a residual, and so cannot rank those below the second.
_FLOAT32_ERROR = 4e-6
_FLOAT32_RESIDUAL = 1e-3
# Ties, as among all first picks under RBF, go to the remotest item, not the first row.
_TIE_BREAK = 1e-9
# The log weight of a given item within a cluster, which makes it a pick before any candidate.
_FORCED = 300.0
# The rank is judged on so many picks and as many given items, which takes milliseconds.
_RANK_SAMPLE = 768
# Stands for the L(y, y) of a row of zeros, so that it has a ridge whose square is no zero.
_LEAST_DIAGONAL = TINY**0.25


class Span:
    """What some items Y explain of others. Called, it is the kernel conditioned on Y.

    Attributes:
        rows: (t, d) the float64 rows of Y.
        factor: (t, t) the lower Cholesky factor of their kernel, with a ridge.
        ridge: The least that allowed a factor, relative to the diagonal.
    """

    def __init__(self, items: Items, index: Tensor) -> None:
        self._items = items
        self.ridge = _RIDGE
        self.rows = items.gather(index[:0]).double()
        self.factor = self.rows.new_empty(0, 0)
        self.extend(index)

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        """L(a, b) - L(a, Y) L(Y, Y)⁻¹ L(Y, b), between float64 rows."""
        first = self._explained(a)
        second = first if a is b else self._explained(b)
        return self._items.kernel(a, b) - first.mT @ second

    def extend(self, index: Tensor) -> None:
        """Add the items at `index` to Y."""
        if len(index) == 0:
            return
        rows = self._items.gather(index).double()
        gram = self._items.checked_gram(rows)
        explained = self._explained(rows)
        corner = self._factor_of(gram - explained.T @ explained, gram.diagonal())
        above = torch.nn.functional.pad(self.factor, (0, len(rows)))
        below = torch.cat([explained.T, corner], 1)
        self.factor = torch.cat([above, below])
        self.rows = torch.cat([self.rows, rows])

    def _factor_of(self, unexplained: Tensor, diagonal: Tensor) -> Tensor:
        """A Cholesky factor, with the ridge raised until there is one."""
        while True:
            ridged = unexplained + _ridge(diagonal, self.ridge).diag()
            factor, has_failed = torch.linalg.cholesky_ex(ridged)
            if not has_failed:
                return cast(Tensor, factor)
            if self.ridge > self._items.tolerance:
                check_spectrum(torch.linalg.eigvalsh(unexplained), 0)
            self.ridge *= 100

    def _explained(self, rows: Tensor) -> Tensor:
        """(..., t, n) the coordinates of (..., n, d) `rows` in an orthonormal basis of Y."""
        if len(self.rows) == 0:
            return rows.new_empty(*rows.shape[:-2], 0, rows.shape[-2])
        similarity = self._items.kernel(self.rows, rows.flatten(0, -2))
        solved: Tensor = torch.linalg.solve_triangular(self.factor, similarity, upper=False)
        return solved.unflatten(1, rows.shape[:-1]).movedim(0, -2)


class _LazyResiduals(LazyGains):
    """Gains are weight × residual. Every pick changes all, so a pool runs the plain loop."""

    largest_pool = 512
    in_order = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._span = Span(problem.items, problem.given)

    @staticmethod
    def gain_cost(sizes: Sizes, picks: int) -> float:
        # A triangular solve takes the place of one row's update. In few columns a pick changes
        # every gain, so there it is held to cost more: see `benchmarks.selection.shapes`.
        return 6 + (picks + sizes.given) / 10 + 64 / sizes.width

    @staticmethod
    def plain_bytes(sizes: Sizes, k: int) -> float:
        return 8 * sizes.candidates * (sizes.width + sizes.given + k)

    def gains(self, positions: Tensor) -> Tensor:
        """In float32 they are upper bounds, which `accept` then works out in float64."""
        fitted = self.items.fitted
        anchors = fitted.points(self._span.rows)
        factor = self._span.factor.to(fitted.dtype)
        slack = _FLOAT32_ERROR if fitted.dtype == torch.float32 else 0

        def residuals(rows: Tensor, _: Positions) -> Tensor:
            points = fitted.points(rows)
            diagonal = fitted.diagonal(points).double()
            unexplained = diagonal
            if len(anchors):
                submatrix = fitted.submatrix(points, anchors)
                solved = torch.linalg.solve_triangular(factor, submatrix.T, upper=False)
                explained = torch.linalg.vector_norm(solved, dim=0).square()
                unexplained = (diagonal - explained).clamp_min(0)
            return unexplained + _ridge(diagonal, self._span.ridge + slack)

        index = self.problem.candidates[positions]
        width = self.items.source.dim + len(anchors) // 2
        found = self.items.map(index, residuals, torch.float64, width)
        return self.problem.weights[positions] * found

    def accept(self, pool: Picks, most: int) -> Picks:
        rows = self.items.gather(self.problem.candidates[pool.positions]).double()
        weights = self.problem.weights[pool.positions]
        rival = pool.gains[-1]
        turns, least_share = self.items.on_rank_zero(
            lambda: self._pick_among(rows, weights, rival, most)
        )
        if self._is_beyond_float32(least_share):
            self.items = self.items.in_float64()
        elif self._is_too_wide(least_share):
            self.is_spanned = True
        return Picks(pool.positions[turns.positions], turns.gains)

    def add(self, picks: Tensor) -> None:
        self._span.extend(self.problem.candidates[picks])

    def _pick_among(
        self, rows: Tensor, weights: Tensor, rival: Tensor, most: int
    ) -> tuple[Picks, float]:
        """The plain loop on a pool, and the least share of its L(y, y) that a leader had left."""
        device = rows.device
        fitted = self.items.in_float64().fitted
        diagonal = fitted.diagonal(fitted.points(rows))
        vectors = torch.stack([diagonal, weights, rival.expand(len(rows))])
        # One download, since a step on so small a matrix costs less than its launches.
        table = torch.cat([vectors, self._span(rows, rows)]).cpu().unsqueeze(0)
        diagonal, weights, rivals, gram = table.split([1, 1, 1, len(rows)], 1)
        ridge = _ridge(diagonal, self._span.ridge)
        start = gram.diagonal(dim1=1, dim2=2).clamp_min(0) + ridge
        steps = min(most, len(rows))
        residuals = Residuals(rows_in(gram), start, weights.log(), ridge, steps)
        best_rival = float(rivals[0, 0, 0])
        first_gains = (weights * diagonal).clamp_min(TINY).flatten().tolist()
        picks: list[int] = []
        gains = []
        least_share = 1.0
        while len(picks) < steps:
            log_gain, pick = residuals.gains().max(2, keepdim=True)
            gain = math.exp(log_gain)
            if picks and gain < best_rival:
                break
            least_share = min(least_share, gain / first_gains[int(pick)])
            if self._is_beyond_float32(least_share) or self._is_too_wide(least_share):
                break
            residuals.add(pick, log_gain)
            picks.append(int(pick))
            gains.append(gain)
        turns = upload(torch.tensor(picks, dtype=torch.long, device="cpu"), device)
        return Picks(turns, upload(gram.new_tensor(gains), device)), least_share

    def _is_beyond_float32(self, share: float) -> bool:
        return self.items.fitted.dtype == torch.float32 and share < _FLOAT32_RESIDUAL

    def _is_too_wide(self, share: float) -> bool:
        return self.items.has_free_bandwidth and share < _TOO_WIDE


class LogDeterminant(Residuals, Method):
    """Adds, in turn, the item that raises the determinant most."""

    lazy_form = _LazyResiduals
    bytes_per_pair = 12

    def __init__(self, batch: Batch) -> None:
        weights = batch.weights
        if batch.whole is None:
            rows_of, residuals, ridge = _within_clusters(batch)
            if not batch.are_pieces:
                weights = _break_ties(weights, remoteness(batch.fitted, batch.points).unsqueeze(1))
        else:
            rows_of, residuals, ridge = _unexplained(batch.whole, batch.points)
        scores = weights.log().masked_fill_(batch.is_given, _FORCED)
        super().__init__(rows_of, residuals, scores, ridge, batch.steps)

    def pick(self, steps: int) -> Picks:
        positions, log_gains = greedy(self, steps)
        return Picks(positions, log_gains.double().exp())

    @classmethod
    def with_given(cls, problem: Problem) -> Problem:
        """The given items stay as they are, since each solver conditions on them."""
        return problem

    @classmethod
    def is_affordable(cls, sizes: Sizes, k: int) -> bool:
        depth = k + sizes.given
        return sizes.candidates * depth * (depth + 2 * sizes.width) <= SWITCHES.logdet_work

    @classmethod
    def bytes_to_solve(cls, sizes: Sizes, k: int, exact: bool) -> int:
        depth = k + sizes.given
        return 28 * depth**2 + 12 * depth * (sizes.width + 2 * _LazyResiduals.largest_pool)

    @classmethod
    def least_gains(cls, problem: Problem) -> Tensor | None:
        if not problem.items.has_free_bandwidth:
            return None
        return _TOO_WIDE * problem.weights

    @classmethod
    def prepared(cls, problem: Problem, k: int) -> Problem:
        depth = k + len(problem.given)
        problem = problem.in_float64_if_small(len(problem) * depth * (depth + problem.sizes.width))
        return replace(problem, weights=_break_ties(problem.weights, problem.remoteness()))

    @classmethod
    def on_whole(cls, problem: Problem, taken: Tensor, steps: int) -> Objective:
        return super().on_whole(problem.in_float64(), taken, steps)

    @classmethod
    def given_members(cls, problem: Problem) -> Tensor:
        return problem.given

    @classmethod
    def within_clusters(cls, problem: Problem, clusters: Clusters, k: int) -> Problem:
        """The problem under a bandwidth at which a cluster's share of the picks can differ.

        That cluster is the last of the most spread ones that hold two items for each pick, so a
        mass of near copies sets the bandwidth only if there is too little else.
        """
        members = members_of(problem, cls)
        depth = k + len(problem.given)
        by_spread = sorted(
            range(len(clusters.sizes)), key=clusters.spreads.__getitem__, reverse=True
        )
        totals = list(itertools.accumulate(clusters.sizes[number] for number in by_spread))
        enough = min(2 * depth, len(members) // 2)
        number = by_spread[bisect.bisect_left(totals, enough)]
        rows = problem.items.gather(members[clusters.members_of(number)])
        share = math.ceil(depth / len(members) * len(rows))
        needed = min(share, len(rows) // 2) + 1
        return replace(problem, items=problem.items.narrowed(rows, needed))

    @classmethod
    def solve_classes(cls, problem: Problem, labels: Tensor, wanted: Tensor, bar: Any) -> Tensor:
        return torch.cat([stage.picks for stage in stages(problem, cls, labels, wanted, bar)])

    @classmethod
    def solves_classes_together(cls, problem: Problem, classes: int, shared: int) -> bool:
        if shared == 0:
            return super().solves_classes_together(problem, classes, shared)
        # Alone, every class would factorise the kernel of the shared items again.
        return classes > 1 and shared <= SWITCHES.whole_items

    @classmethod
    def warn_of_bandwidth(cls, items: Items) -> None:
        items.warn_of_far_rows()

    @classmethod
    def warn_of_low_rank(cls, items: Items, picks: Tensor, given: Tensor, copies: int) -> None:
        count = len(picks)
        spanned = copies
        if items.fitted.rank_is_width:
            spanned = max(spanned, count + len(given) - items.fitted.width)
        if not items.has_free_bandwidth:
            spanned = max(spanned, _count_spanned(items, picks, given))
        if spanned > 0:
            warn_low_rank(max(0, count - spanned), count)


def _within_clusters(batch: Batch) -> tuple[RowsOf, Tensor, Tensor]:
    """Like `_unexplained`, for what any shared items leave of the kernel within each cluster."""
    if batch.shared is None:
        gram = batch.fitted.precise_gram(batch.points)
        diagonal = gram.diagonal(dim1=1, dim2=2).unsqueeze(1)
        ridge = _ridge(diagonal)
        return rows_in(gram), diagonal + ridge, ridge
    shared, rows = batch.shared
    span = Span(shared, torch.arange(len(shared), device=rows.device))
    count, size, _ = rows.shape
    chunks = (
        rows[chunk].double() for chunk in chunk_slices(count, size * len(shared), rows.device)
    )
    gram = torch.cat([span(chunk, chunk) for chunk in chunks])
    ridge = _ridge(batch.fitted.diagonal(batch.points).double().unsqueeze(1), span.ridge)
    return rows_in(gram), gram.diagonal(dim1=1, dim2=2).unsqueeze(1).clamp_min(0) + ridge, ridge


def _unexplained(problem: Problem, points: Tensor) -> tuple[RowsOf, Tensor, Tensor]:
    """What the given items leave of the kernel among (1, n, d) float64 `points`.

    Returns:
        Its rows, its diagonal with the ridge, and the ridge.
    """
    fitted = problem.items.fitted
    span = Span(problem.items, problem.given)
    points_of = rows_in(points)
    submatrix_to_all = fitted.submatrix_to(points)
    diagonal = fitted.diagonal(points).unsqueeze(1)
    ridge = _ridge(diagonal, span.ridge)
    if len(span.rows) == 0:
        return lambda picks: submatrix_to_all(points_of(picks)), diagonal + ridge, ridge
    given_points = fitted.points(span.rows)
    # (1, t, n) the points' coordinates in an orthonormal basis of the given items.
    explained = points.new_empty(1, len(given_points), points.shape[1])
    residuals = diagonal.clone()
    for some in chunk_slices(points.shape[1], len(given_points), points.device):
        submatrix = fitted.submatrix(points[0, some], given_points)
        solved = torch.linalg.solve_triangular(span.factor, submatrix.T, upper=False)
        explained[0, :, some] = solved
        residuals[0, 0, some] -= squared_lengths(solved.T)

    def rows_of(picks: Tensor) -> Tensor:
        own = explained.gather(2, picks.expand(-1, len(given_points), -1))
        return submatrix_to_all(points_of(picks)).baddbmm_(own.mT, explained, alpha=-1)

    return rows_of, residuals.clamp_min_(0) + ridge, ridge


def _count_spanned(items: Items, picks: Tensor, given: Tensor) -> int:
    """How many of the `picks` are spanned. Once one of the first is, all the later ones count."""
    some_given = given[upload(fixed_sample(len(given), _RANK_SAMPLE), given.device)]
    span = Span(items, torch.cat([some_given, picks[:_RANK_SAMPLE]]))
    factor = span.factor[len(some_given) :]
    pivots = factor[:, len(some_given) :].diagonal().square()
    diagonal = factor.square().sum(1)
    # A row of zeros has nothing but its ridge.
    is_new = pivots > (_SPANNED * diagonal).clamp_min(_LEAST_DIAGONAL)
    new = int(is_new.sum())
    if new == len(is_new):
        return 0
    return len(picks) - new


def _ridge(diagonal: Tensor, share: float = _RIDGE) -> Tensor:
    return share * diagonal.clamp_min(_LEAST_DIAGONAL)


def _break_ties(weights: Tensor, distances: Tensor) -> Tensor:
    distances = distances.double()
    largest = distances.amax(-1, keepdim=True).clamp_min(TINY)
    return weights * (1 + _TIE_BREAK * distances / largest)
