"""The determinant as a greedy objective, by incremental Cholesky."""

import math

import torch
from torch import Tensor

from .loop import RowsOf

__all__ = ["Determinant"]


class Determinant:
    """A candidate gains its score, plus `repulsion` times the log of its residual.

    That is what the picks leave unexplained of its L(y, y).

    Args:
        rows_of: Gives rows of the kernel.
        residuals: (B, 1, n) what is unexplained at the start.
        scores: (B, 1, n). Their precision is that of the gains.
        floor: (B, 1, n) positive values at which residuals stop, so that the scores then decide.
        steps: The most picks that will be made.
        noise: (steps, B, 1, n) to add to each step's gains.

    Attributes:
        scores: With -inf for the picks.
        factor: (B, steps, n) a row of the Cholesky factor for each pick.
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
        self._rows_of, self.scores, self._floor, self._step = rows_of, scores, floor, 0
        self._residuals, self._repulsion, self._noise = residuals.maximum(floor), repulsion, noise
        self.factor = residuals.new_empty(len(residuals), steps, residuals.shape[2])

    def gains(self) -> Tensor:
        gains = torch.add(self.scores, self._residuals.log(), alpha=self._repulsion)
        return gains if self._noise is None else gains + self._noise[self._step]

    def add(self, picks: Tensor, gains: Tensor) -> Tensor:
        step, residuals, row = self._step, self._residuals, self._rows_of(picks)
        self.scores = self.scores.scatter(2, picks, -math.inf)
        if step:
            earlier = self.factor[:, :step]
            row = row.baddbmm(earlier.gather(2, picks.expand(-1, step, -1)).mT, earlier, alpha=-1)
        pivots = residuals.gather(2, picks)
        roots = pivots.sqrt()
        # A pick that the earlier ones span explains nothing more.
        row = (row * ((pivots > self._floor.gather(2, picks)) / roots)).scatter(2, picks, roots)
        self.factor[:, step : step + 1] = row
        self._residuals = residuals.addcmul(row, row, value=-1).maximum(self._floor)
        self._step += 1
        return gains
