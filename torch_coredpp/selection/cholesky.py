"""The exact greedy determinant on one large problem, in the rounds of `greedy.pooled`."""

import math

import torch
from torch import Tensor

from ..greedy.determinant import Determinant
from ..greedy.loop import greedy
from ..greedy.pooled import in_rounds, leaders, upheld
from ..support.geometry import running_sum
from ..support.memory import block_slices
from ..support.precision import TINY
from .conditioning import RIDGE, Conditioned
from .problem import SelectionProblem

__all__ = ["PooledDeterminant", "TooCoarseError"]

_POOL_SIZE = 2048
_MOST_PICKS = 128
# Below this share of its diagonal, a float32 residual has too few digits to rank items by.
_FLOAT32_RESIDUAL = 1e-3


class TooCoarseError(ArithmeticError):
    """float32 cannot tell which the picks are."""


class PooledDeterminant:
    """One run for k picks, which holds the Cholesky factor's rows over all candidates."""

    def __init__(self, problem: SelectionProblem, k: int, given: Conditioned | None) -> None:
        items, bound, count = problem.items, problem.items.bound, len(problem)
        self._problem, self._bound, self._k, self._given = problem, bound, k, given
        self._weights = (problem.weights / problem.weights.max()).to(bound.dtype)
        self._blocks = list(block_slices(count, bound.width // 4 + 128, items.device))
        self._points = items.reader(problem.candidates)
        diagonal = torch.cat([bound.diagonal(self._points(block)) for block in self._blocks])
        self._diagonal = diagonal.clamp_min(torch.finfo(bound.dtype).tiny ** 0.5)
        # Ties, as among all first picks under RBF, go to the remotest item, not the first row.
        remoteness = items.distances_to(self._points, count, bound.middle)
        self._order = remoteness.argsort(descending=True, stable=True)
        self._floor = self._diagonal * (RIDGE if given is None else given.ridge)
        self._residuals = diagonal + self._floor
        self._barred = torch.zeros_like(diagonal)
        self._filled = 0
        self._factor = diagonal.new_empty(k + len(problem.given), count)

    def run(self) -> tuple[Tensor, Tensor]:
        """The places picked, and the share of each one's L(y, y) that was still unexplained."""
        if self._given is not None:
            pivots = self._given.factor.diagonal().square()
            self._check(pivots / self._given.factor.square().sum(1).clamp_min(TINY))
            self._extend(self._bound.points(self._given.rows), self._given.factor, None)
            self._commit(len(pivots))
        with self._problem.bar(self._k, "pick") as bar:
            return in_rounds(self._advance, self._k, _MOST_PICKS, bar.update)

    def _advance(self, attempt: int) -> tuple[Tensor, Tensor]:
        gains = torch.addcmul(self._barred, self._weights, self._residuals)
        pool = self._order[leaders(gains[self._order], _POOL_SIZE)[0]]
        places, triangle = self._pick_in_pool(pool, attempt)
        rivals = self._extend(self._points(places), triangle, (places, pool))
        pivots = triangle.diagonal().square()
        kept = upheld(pivots * self._weights[places], rivals[:-1])
        self._commit(kept)
        self._barred.index_fill_(0, places[:kept], -math.inf)
        return places[:kept], self._check((pivots / self._diagonal[places])[:kept])

    def _pick_in_pool(self, pool: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Plain greedy on `pool`: the places picked, and their new rows of the Cholesky factor."""
        points = self._points(pool)
        earlier = self._factor[: self._filled].index_select(1, pool)

        def rows_of(picks: Tensor) -> Tensor:
            rows = self._bound.block(points[picks[0, 0]], points)
            return torch.addmm(rows, earlier[:, picks[0, 0]].T, earlier, alpha=-1).unsqueeze(0)

        scores = self._weights[pool].double().log() + self._barred[pool]
        residuals, floor = self._residuals[None, None, pool], self._floor[None, None, pool]
        objective = Determinant(rows_of, residuals, scores.view(1, 1, -1), floor, count)
        chosen = greedy(objective, count)[0][0]
        return pool[chosen], objective.factor[0][:, chosen].T.tril()

    def _extend(
        self, points: Tensor, triangle: Tensor, tried: tuple[Tensor, Tensor] | None
    ) -> Tensor:
        """Write the factor's rows for `points`. Returns the best gain outside the pool after each.

        `tried` holds their places and their pool, or is None for the given items.
        """
        earlier = self._factor[: self._filled]
        fresh = self._factor[self._filled : self._filled + len(points)]
        triangle = triangle.to(points.dtype)
        rivals = points.new_full((len(points),), -math.inf)
        if tried is not None:
            overlap = earlier[:, tried[0]].T.contiguous()
            barred = self._barred.index_fill(0, tried[1], -math.inf)
        for block in self._blocks:
            rows = self._bound.block(points, self._points(block))
            if tried is not None:
                rows = torch.addmm(rows, overlap, earlier[:, block], alpha=-1)
            rows = torch.linalg.solve_triangular(triangle, rows, upper=False)
            fresh[:, block] = rows
            if tried is not None:
                left = self._residuals[block] - running_sum(fresh[:, block].square(), 0)
                gains = torch.addcmul(barred[block], self._weights[block], left)
                rivals = torch.maximum(rivals, gains.amax(1))
        return rivals

    def _commit(self, count: int) -> None:
        fresh = self._factor[self._filled : self._filled + count]
        for block in self._blocks:
            self._residuals[block] -= fresh[:, block].square().sum(0)
        self._residuals = torch.maximum(self._residuals, self._floor)
        self._filled += count

    def _check(self, shares: Tensor) -> Tensor:
        if self._bound.dtype == torch.float32 and not (shares > _FLOAT32_RESIDUAL).all():
            raise TooCoarseError
        return shares
