"""Greedy maximisation of coverage, Σ_i w_i max(0, max_j L(i, j)), many picks to a round.

A round runs the plain greedy on a pool of the leading candidates, and keeps the picks that no
other candidate could have beaten, so the result is exact. A pick changes the coverage of few
targets, and only their rows of the kernel are read to bring every gain up to date.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..greedy.coverage import Coverage
from ..greedy.loop import greedy
from ..items.bound import BoundKernel
from ..support.memory import block_slices

__all__ = ["KERNEL_BYTES", "PooledCoverage"]


KERNEL_BYTES = 1 << 30
_POOL_SIZE = 40
_MOST_PICKS = 32
_TILE = 1024
# Gains are kept by subtraction, so they are summed afresh once they have lost this many digits.
_STALE_SHARE = 1e-3


class PooledCoverage:
    """The `candidates` among points of `bound`, and how well they cover the weighted `targets`.

    Args:
        covered: Each target's coverage before any pick, 0 at least.
    """

    def __init__(
        self,
        bound: BoundKernel,
        targets: Tensor,
        candidates: Tensor,
        weights: Tensor,
        covered: Tensor,
    ) -> None:
        self._bound, self._targets, self._candidates = bound, targets, candidates
        self._weights, self._covered = weights.to(targets.dtype), covered
        self._barred = candidates.new_zeros(len(candidates))
        fits = len(targets) * len(candidates) * targets.dtype.itemsize <= KERNEL_BYTES
        self._kernel = self._whole_kernel() if fits else None

    def run(self, k: int, report: Callable[[int], Any]) -> tuple[Tensor, Tensor]:
        """The places of k candidates in the order picked, and what each gained."""
        everyone = torch.arange(len(self._targets), device=self._targets.device)
        picks, earned, attempt, level = everyone[:0], self._barred[:0], 1, math.inf
        while len(picks) < k:
            if level == math.inf or earned[-1] < _STALE_SHARE * level:
                gains = self._gains_between(everyone, self._covered, None)
                level = float(gains.max())
            before = self._covered
            places, found = self._round(gains + self._barred, min(attempt, k - len(picks)))
            picks, earned = torch.cat([picks, places]), torch.cat([earned, found])
            report(len(places))
            attempt = min(2 + 3 * len(places) // 2, _MOST_PICKS)
            changed = (self._covered > before).nonzero().squeeze(1)
            gains -= self._gains_between(changed, before, self._covered)
        return picks, earned

    def _round(self, gains: Tensor, attempt: int) -> tuple[Tensor, Tensor]:
        # A stable order leaves ties to the lowest index, as a plain argmax would.
        pool = gains.sort(descending=True, stable=True).indices[:_POOL_SIZE].sort().values
        rival = gains.index_fill(0, pool, -math.inf).max()
        if self._kernel is None:
            rows = self._bound.block(self._candidates[pool], self._targets)
        else:
            symmetric = self._candidates is self._targets
            rows = self._kernel[pool] if symmetric else self._kernel[:, pool].T.contiguous()
        values = self._weights, -self._covered, self._barred[pool]
        objective = Coverage(-rows.unsqueeze(0), *(row.view(1, 1, -1) for row in values))
        (picks,), (found,) = greedy(objective, attempt)
        kept = picks[: 1 + int((found[1:] >= rival).cumprod(0).sum())]
        self._covered = torch.maximum(self._covered, rows[kept].amax(0))
        self._barred.index_fill_(0, pool[kept], -math.inf)
        return pool[kept], found[: len(kept)]

    def _gains_between(self, targets: Tensor, low: Tensor, high: Tensor | None) -> Tensor:
        """What each candidate would add to the coverage of `targets`, from `low` up to `high`."""
        gains = torch.zeros_like(self._barred, dtype=torch.float64)
        width = len(gains) * (2 if self._kernel is not None else 1)
        for block in block_slices(len(targets), width, targets.device):
            index = targets[block]
            if self._kernel is None:
                rows = self._bound.block(self._targets[index], self._candidates)
            else:
                rows = self._kernel.index_select(0, index)
            rows.sub_(low[index, None]).clamp_min_(0)
            if high is not None:
                torch.minimum(rows, (high[index] - low[index]).unsqueeze(1), out=rows)
            gains += self._weights[index] @ rows
        return gains

    def _whole_kernel(self) -> Tensor:
        targets, candidates = self._targets, self._candidates
        kernel = targets.new_empty(len(targets), len(candidates))
        for top in range(0, len(targets), _TILE):
            for left in range(top if candidates is targets else 0, len(candidates), _TILE):
                down, across = slice(top, top + _TILE), slice(left, left + _TILE)
                tile = self._bound.block(targets[down], candidates[across])
                kernel[down, across] = tile
                if candidates is targets and left > top:
                    kernel[across, down] = tile.T
        return kernel
