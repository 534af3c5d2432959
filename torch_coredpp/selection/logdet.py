"""The greedy log determinant, which is `method="greedy"`: the items least explained by the others.

gain(y) = log w_y + log residual(y), where residual(y) = L(y, y) - L(y, Y) L(Y, Y)⁻¹ L(Y, y)

Y holds the picks and the given items. This is greedy MAP inference for a DPP, by incremental
Cholesky (Chen, Zhang and Zhou, 2018). For t items in Y it costs O(n t (t + d)).
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..clusters.jobs import scan
from ..items.checks import check_spectrum
from ..items.fitted_kernel import FittedRBF
from ..items.items import Items
from ..kdpp.spectrum import warn_low_rank
from ..support.bandwidth import MOST_HALVINGS, fixed_sample
from ..support.precision import TINY, upload
from ..support.switches import SWITCHES
from .greedy import LazyObjective, Objective, Picks, RowsOf, greedy, lazy_greedy, rows_in
from .partitioned import two_round_greedy
from .problem import ClusterBatch, Method, Problem, Sizes

# These are shares of an item's own L(y, y). The ridge is added to it, so that picks stay distinct
# beyond the kernel's rank. A residual that is little more than the ridge is spanned.
_RIDGE = 1e-10
SPANNED = 1e-7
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


class LogDeterminant(Method):
    """Adds, in turn, the item that raises the determinant most."""

    uses_determinant = True
    bytes_per_pair = 12

    def is_affordable(self, sizes: Sizes, k: int) -> bool:
        depth = k + sizes.given
        return sizes.candidates * depth * (depth + 2 * sizes.width) <= SWITCHES.logdet_work

    def bytes_to_solve(self, sizes: Sizes, k: int) -> int:
        depth = k + sizes.given
        return 28 * depth**2 + 12 * depth * (sizes.width + 2 * _LazyResiduals.largest_pool)

    def solve(self, problem: Problem, k: int) -> Picks:
        """A free bandwidth is halved when the picks span it, so no prefix depends on k."""
        depth = k + len(problem.given)
        problem = problem.in_float64_if_small(len(problem) * depth * (depth + problem.sizes.width))
        weights = _break_ties(problem.weights, problem.remoteness())
        problem = replace(problem, weights=weights)
        items = problem.items
        found = Picks(problem.candidates[:0], weights[:0])
        with problem.bar(k, "pick") as bar:
            for halvings in range(MOST_HALVINGS + 1):
                may_narrow = items.has_free_bandwidth and halvings < MOST_HALVINGS
                objective = _LazyResiduals(
                    replace(problem, items=items), found.positions, may_narrow
                )
                more = lazy_greedy(objective, k - len(found.positions), items.ranks, bar.update)
                found = Picks(*(torch.cat(pair) for pair in zip(found, more, strict=True)))
                if len(found.positions) == k:
                    break
                assert isinstance(items.fitted, FittedRBF)
                items = items.at_bandwidth(items.fitted.bandwidth / 2)
        return found

    def approximate(self, problem: Problem, k: int) -> Picks:
        return two_round_greedy(problem, self, k)

    def objective(self, batch: ClusterBatch) -> Objective:
        gram = batch.fitted.precise_gram(batch.points)
        weights = batch.weights
        if batch.are_classes:
            weights = _break_ties(weights, batch.fitted.remoteness(batch.points).unsqueeze(1))
        diagonal = gram.diagonal(dim1=1, dim2=2).unsqueeze(1)
        scores = weights.log().masked_fill_(batch.is_given, _FORCED)
        ridge = _ridge(diagonal)
        return Residuals(rows_in(gram), diagonal + ridge, scores, ridge, diagonal.shape[2])


class Residuals:
    """The log determinant on a batch of small problems: a score plus `repulsion` × log residual.

    Args:
        rows_of: Gives rows of the kernel.
        residuals: (B, 1, n) what is unexplained at the start.
        scores: (B, 1, n). Their precision is that of the gains.
        floor: (B, 1, n) positive values at which residuals stop, so that the scores then decide.
        steps: The most picks that will be made.
        noise: (steps, B, 1, n) to add to each step's gains.

    Attributes:
        scores: With -inf for the picks.
    """

    def __init__(
        self,
        rows_of: RowsOf,
        residuals: Tensor,
        scores: Tensor,
        floor: Tensor,
        steps: int,
        repulsion: float = 1.0,
        noise: Tensor | None = None,
    ) -> None:
        self.rows_of = rows_of
        self.scores = scores
        self._floor = floor
        self._step = 0
        self._residuals = residuals.maximum(floor)
        self._repulsion = repulsion
        self._noise = noise
        # (B, steps, n) a row of the Cholesky factor for each pick. Made from the gains, it has any
        # dimension that `vmap` has added to one of their terms.
        shape = (residuals.shape[0], steps, residuals.shape[2])
        self._factor = self.gains().new_empty(shape, dtype=residuals.dtype)

    def gains(self) -> Tensor:
        gains = torch.add(self.scores, self._residuals.log(), alpha=self._repulsion)
        return gains if self._noise is None else gains + self._noise[self._step]

    def add(self, picks: Tensor, gains: Tensor) -> Tensor:
        return self.add_row(picks, gains, self.rows_of(picks))

    def add_row(self, picks: Tensor, gains: Tensor, row: Tensor) -> Tensor:
        """`add`, for a caller that has the picks' `row` of the kernel already."""
        step = self._step
        residuals = self._residuals
        self.scores = self.scores.scatter(2, picks, -math.inf)
        if step:
            earlier = self._factor[:, :step]
            row = row.baddbmm(earlier.gather(2, picks.expand(-1, step, -1)).mT, earlier, alpha=-1)
        pivots = residuals.gather(2, picks)
        roots = pivots.sqrt()
        # A pick that the earlier ones span explains nothing more.
        row = (row * ((pivots > self._floor.gather(2, picks)) / roots)).scatter(2, picks, roots)
        self._factor[:, step : step + 1] = row
        self._residuals = residuals.addcmul(row, row, value=-1).maximum(self._floor)
        self._step += 1
        return gains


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
        self.rows = items.fetch(index[:0]).double()
        self.factor = self.rows.new_empty(0, 0)
        self.extend(index)

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        """L(a, b) - L(a, Y) L(Y, Y)⁻¹ L(Y, b), between float64 rows."""
        first = self._explained(a)
        return self._items.kernel(a, b) - first.mT @ (first if a is b else self._explained(b))

    def extend(self, index: Tensor) -> None:
        """Add the items at `index` to Y."""
        if len(index) == 0:
            return
        rows = self._items.fetch(index).double()
        gram = self._items.checked_gram(rows)
        explained = self._explained(rows)
        left = gram - explained.T @ explained
        diagonal = gram.diagonal().clamp_min(TINY**0.25)
        while (found := torch.linalg.cholesky_ex(left + (self.ridge * diagonal).diag())).info:
            if self.ridge > self._items.tolerance:
                check_spectrum(torch.linalg.eigvalsh(left), 0)
            self.ridge *= 100
        above = torch.nn.functional.pad(self.factor, (0, len(rows)))
        self.factor = torch.cat([above, torch.cat([explained.T, found.L], 1)])
        self.rows = torch.cat([self.rows, rows])

    def _explained(self, rows: Tensor) -> Tensor:
        """(..., t, n) the coordinates of (..., n, d) `rows` in an orthonormal basis of Y."""
        if len(self.rows) == 0:
            return rows.new_empty(*rows.shape[:-2], 0, rows.shape[-2])
        similarity = self._items.kernel(self.rows, rows.flatten(0, -2))
        solved: Tensor = torch.linalg.solve_triangular(self.factor, similarity, upper=False)
        return solved.unflatten(1, rows.shape[:-1]).movedim(0, -2)


class _LazyResiduals(LazyObjective):
    """Gains are weight × residual. Every pick changes all, so a pool runs the plain loop."""

    largest_pool = 512
    in_order = True

    def __init__(self, problem: Problem, picked: Tensor, may_narrow: bool) -> None:
        self._problem = problem
        self._items = problem.items
        self._may_narrow = may_narrow
        self._span = Span(problem.items, torch.cat([problem.given, problem.candidates[picked]]))
        self.bounds = torch.full_like(problem.weights, math.inf).index_fill_(0, picked, -math.inf)
        self._least_share = 1.0

    def gains(self, positions: Tensor) -> Tensor:
        """In float32 they are upper bounds, which `accept` then works out in float64."""
        items = self._items
        span = self._span
        fitted = self._items.fitted
        anchors = fitted.points(span.rows)
        factor = span.factor.to(fitted.dtype)
        slack = _FLOAT32_ERROR if fitted.dtype == torch.float32 else 0

        def residuals(local: Tensor) -> Tensor:
            points = items.points(local)
            left = diagonal = fitted.diagonal(points).double()
            if len(anchors):
                block = fitted.block(points, anchors)
                solved = torch.linalg.solve_triangular(factor, block.T, upper=False)
                left = (diagonal - torch.linalg.vector_norm(solved, dim=0).square()).clamp_min(0)
            return left + slack * diagonal + _ridge(diagonal, span.ridge)

        index = self._problem.candidates[positions]
        found = scan(items, index, residuals, torch.float64, len(anchors) // 2)
        return self._problem.weights[positions] * found

    def accept(self, pool: Picks, rival: Tensor, most: int) -> Picks:
        rows = self._items.fetch(self._problem.candidates[pool.positions]).double()
        fitted = self._items.in_float64().fitted
        device = rows.device
        vectors = [fitted.diagonal(fitted.points(rows)), self._problem.weights[pool.positions]]
        # One download, since a step on so small a matrix costs less than its launches.
        table = torch.cat(
            [torch.stack([*vectors, rival.expand(len(rows))]), self._span(rows, rows)]
        )
        diagonal, weights, rivals, gram = table.cpu().split([1, 1, 1, len(rows)])
        ridge = _ridge(diagonal, self._span.ridge)
        steps = min(most, len(rows))
        start = gram.diagonal().clamp_min(0) + ridge
        objective = Residuals(
            rows_in(gram[None]), start[None], weights.log()[None], ridge[None], steps
        )
        picks = []
        gains = []
        bar = float(rivals[0, 0])
        for step in range(steps):
            pick, log_gain = (values.item() for values in greedy(objective, 1))
            share = math.exp(log_gain) / max(float(weights[0, pick] * diagonal[0, pick]), TINY)
            if step and math.exp(log_gain) < bar:
                break
            self._least_share = min(self._least_share, share)
            if self._needs_float64() or self._needs_narrower_bandwidth():
                break
            picks.append(pick)
            gains.append(math.exp(log_gain))
        chosen = upload(torch.tensor(picks, dtype=torch.long, device="cpu"), device)
        return Picks(pool.positions[chosen], upload(gram.new_tensor(gains), device))

    def add(self, picks: Tensor) -> None:
        self._span.extend(self._problem.candidates[picks])
        self._least_share = self._items.ranks.first(self._least_share)
        if self._needs_float64():
            self._items = self._items.in_float64()
            self._least_share = 1.0
        elif self._needs_narrower_bandwidth():
            # `solve` then goes on under half the bandwidth.
            self.is_exhausted = True

    def _needs_float64(self) -> bool:
        is_float32 = self._items.fitted.dtype == torch.float32
        return is_float32 and self._least_share < _FLOAT32_RESIDUAL

    def _needs_narrower_bandwidth(self) -> bool:
        return self._may_narrow and self._least_share < _TOO_WIDE


def warn_of_low_rank(items: Items, picks: Tensor, given: Tensor, copies: int) -> None:
    """Warn if some of the `picks`, whose last are `copies`, add nothing to the determinant."""
    count = len(picks)
    if items.has_free_bandwidth:
        spanned = copies
    else:
        some = given[upload(fixed_sample(len(given), _RANK_SAMPLE), given.device)]
        factor = Span(items, torch.cat([some, picks[:_RANK_SAMPLE]])).factor[len(some) :]
        pivots = factor[:, len(some) :].diagonal().square()
        # A row of zeros has nothing but its ridge.
        is_new = pivots > (SPANNED * factor.square().sum(1)).clamp_min(TINY**0.25)
        spanned = count - int(is_new.sum()) if not is_new.all() else copies
        spanned = max(spanned, count + len(given) - items.fitted.highest_rank, copies)
    if spanned > 0:
        warn_low_rank(max(0, count - spanned), count)


def _ridge(diagonal: Tensor, share: float = _RIDGE) -> Tensor:
    return share * diagonal.clamp_min(TINY**0.25)


def _break_ties(weights: Tensor, remoteness: Tensor) -> Tensor:
    remoteness = remoteness.double()
    largest = remoteness.amax(-1, keepdim=True).clamp_min(TINY)
    return weights * (1 + _TIE_BREAK * remoteness / largest)
