"""Greedy maximisation of the determinant, by incremental Cholesky, many picks to a pass.

Residuals only fall, so the next picks are likely to be among the items that lead now. Greedy runs
on that pool alone. One pass of matrix products then updates every item, and shows how many of the
pool's picks the full greedy would have made too. Only those are kept, so the result is exact.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..greedy.determinant import Determinant
from ..greedy.loop import greedy
from ..items.binding import BoundItems
from ..support.geometry import running_sum
from ..support.memory import block_slices
from ..support.precision import TINY
from .conditioning import RIDGE, Conditioned

__all__ = ["Greedy"]

_POOL_SIZE = 2048
_FEWEST_PICKS = 4
_MOST_PICKS = 128
_CACHED_POINTS_BYTES = 1 << 29
# Below this share of its diagonal, a float32 residual has too few digits to rank items by.
_FLOAT32_RESIDUAL = 1e-3


class Greedy:
    """One greedy run over the items `candidates`, whose squared qualities are `weights`.

    Attributes:
        shares: For each pick, the share of its L(y, y) that earlier items left unexplained.
    """

    def __init__(
        self,
        items: BoundItems,
        candidates: Tensor,
        weights: Tensor,
        k: int,
        given: Conditioned | None,
    ) -> None:
        self._items, bound = items, items.bound
        self._bound, self._candidates, self._k, self._given = bound, candidates, k, given
        self._weights = (weights / weights.max()).to(bound.dtype)
        self._blocks = list(block_slices(len(candidates), bound.width // 4 + 128, items.device))
        self._cache: Tensor | None = None
        if len(candidates) * items.rows.dim * bound.dtype.itemsize <= _CACHED_POINTS_BYTES:
            cache = self._weights.new_empty(len(candidates), items.rows.dim)
            for block in self._blocks:
                cache[block] = self._points(block)
            self._cache = cache
        diagonal = torch.cat([bound.diagonal(self._points(block)) for block in self._blocks])
        self._diagonal = diagonal.clamp_min(torch.finfo(bound.dtype).tiny ** 0.5)
        middle = bound.points(bound.middle)
        radii = torch.cat([bound.distances(self._points(block), middle) for block in self._blocks])
        # Ties, as among all first picks under RBF, go to the remotest item, not the first row.
        self._order = radii.squeeze(1).argsort(descending=True, stable=True)
        self._floor = self._diagonal * (RIDGE if given is None else given.ridge)
        self._residuals = diagonal + self._floor
        self._barred = torch.zeros_like(diagonal)
        self._filled = 0
        self._factor = diagonal.new_empty(k + (len(given.rows) if given else 0), len(candidates))
        self.shares = diagonal.new_empty(0)

    def run(self, report: Callable[[int], Any]) -> Tensor | None:
        """The k picks in order, or None if float32 cannot tell which they are."""
        if self._given is not None:
            pivots = self._given.factor.diagonal().square()
            if self._too_coarse(pivots / self._given.factor.square().sum(1).clamp_min(TINY)):
                return None
            self._extend(self._bound.points(self._given.rows), self._given.factor, None)
            self._commit(len(pivots))
        picks = self._candidates[:0]
        attempt = _FEWEST_PICKS
        while len(picks) < self._k:
            attempt = min(attempt, self._k - len(picks))
            places, shares = self._advance(attempt)
            if self._too_coarse(shares):
                return None
            picks = torch.cat([picks, self._candidates[places]])
            self.shares = torch.cat([self.shares, shares])
            report(len(places))
            growth = 2 if len(places) == attempt else 1.25
            attempt = min(_FEWEST_PICKS + math.ceil(growth * len(places)), _MOST_PICKS)
        return picks

    def _advance(self, attempt: int) -> tuple[Tensor, Tensor]:
        gains = torch.addcmul(self._barred, self._weights, self._residuals)
        leaders = gains[self._order].sort(descending=True, stable=True).indices[:_POOL_SIZE]
        pool = self._order[leaders.sort().values]
        places, triangle = self._pick_in_pool(pool, attempt)
        rivals = self._extend(self._points(places), triangle, (places, pool))
        pivots = triangle.diagonal().square()
        upheld = (pivots * self._weights[places])[1:] >= rivals[:-1]
        kept = 1 + int(upheld.cumprod(0).sum())
        self._commit(kept)
        self._barred.index_fill_(0, places[:kept], -math.inf)
        return places[:kept], (pivots / self._diagonal[places])[:kept]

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

    def _points(self, places: Tensor | slice) -> Tensor:
        if self._cache is not None:
            return self._cache[places]
        return self._items.points(self._candidates[places])

    def _too_coarse(self, shares: Tensor) -> bool:
        return self._bound.dtype == torch.float32 and not bool((shares > _FLOAT32_RESIDUAL).all())
