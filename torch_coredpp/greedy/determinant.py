"""The determinant as a greedy objective, by incremental Cholesky."""

import math

import torch
from torch import Tensor

from .loop import RowsOf

__all__ = ["Determinant"]


class Determinant:
    """A candidate gains its score, plus the log of what the picks leave unexplained of L(y, y).

    Args:
        rows_of: Gives new tensors with rows of the kernel.
        residuals: (B, 1, n) what is unexplained at the start.
        scores: (B, 1, n), which are used up. Their precision is that of the gains.
        floor: (B, 1, n) positive values at which residuals stop, so that the scores then decide.
        steps: The most picks that will be made.

    Attributes:
        factor: (B, steps, n) a row of the Cholesky factor for each pick.
    """

    def __init__(
        self, rows_of: RowsOf, residuals: Tensor, scores: Tensor, floor: Tensor, steps: int
    ) -> None:
        self._rows_of, self._scores, self._floor, self._step = rows_of, scores, floor, 0
        self._residuals = torch.maximum(residuals, floor)
        self.factor = residuals.new_empty(len(residuals), steps, residuals.shape[2])

    def gains(self) -> Tensor:
        return self._residuals.log() + self._scores

    def add(self, picks: Tensor, gains: Tensor) -> Tensor:
        step, residuals = self._step, self._residuals
        self._scores.scatter_(2, picks, -math.inf)
        row, earlier = self._rows_of(picks), self.factor[:, :step]
        if step:
            row.baddbmm_(earlier.gather(2, picks.expand(-1, step, -1)).mT, earlier, alpha=-1)
        pivots = residuals.gather(2, picks)
        # A pick that the earlier ones span explains nothing more.
        row *= (pivots > self._floor.gather(2, picks)) * pivots.rsqrt()
        self.factor[:, step : step + 1] = row.scatter_(2, picks, pivots.sqrt())
        self._residuals = torch.maximum(residuals.addcmul_(row, row, value=-1), self._floor)
        self._step += 1
        return gains
