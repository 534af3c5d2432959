"""The plain greedy loop on a batch of problems, and the gains of the log determinant.

Every greedy choice in the package runs this loop, or the lazy one that makes the same picks. With
`Residuals` it is greedy MAP inference for a DPP, by incremental Cholesky (Chen, Zhang and Zhou,
2018).
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..support.numerics import precise_products

# Maps (B, 1, m) positions to their (B, m, n) rows of a matrix.
RowsOf = Callable[[Tensor], Tensor]


class Picks(NamedTuple):
    """Positions among the candidates, best first, and what each gained."""

    positions: Tensor
    gains: Tensor

    @classmethod
    def none(cls, device: torch.device) -> "Picks":
        """No picks."""
        positions = torch.empty(0, dtype=torch.long, device=device)
        return cls(positions, torch.empty(0, dtype=torch.float64, device=device))

    def at(self, turns: Tensor | slice | int) -> "Picks":
        """Some of the picks, or of a batch those of one problem."""
        return Picks(self.positions[turns], self.gains[turns])

    def then(self, later: "Picks") -> "Picks":
        """These picks, followed by the `later` ones."""
        if self.positions.numel() == 0:
            return later
        positions = torch.cat([self.positions, later.positions], -1)
        return Picks(positions, torch.cat([self.gains, later.gains], -1))


class BatchGains(Protocol):
    """B problems of n candidates each. A value for each candidate has shape (B, 1, n)."""

    def gains(self) -> Tensor:
        """What each candidate would add now, and -inf for those that are out."""

    def add(self, picks: Tensor, gains: Tensor) -> Tensor:
        """Take the (B, 1, 1) `picks`, which promised `gains`. Returns what they really gained."""


def greedy(objective: BatchGains, steps: int) -> Picks:
    """The next (B, steps) picks. A tie goes to the first candidate. It never waits for a device."""
    picks = []
    earned = []
    for _ in range(steps):
        gains, pick = objective.gains().max(2, keepdim=True)
        picks.append(pick)
        earned.append(objective.add(pick, gains))
    return Picks(torch.cat(picks, 2).squeeze(1), torch.cat(earned, 2).squeeze(1))


def rows_in(matrices: Tensor) -> RowsOf:
    """The rows of (B, n, width) `matrices` that are held whole."""
    count, height, width = matrices.shape
    rows = matrices.reshape(count * height, width)
    firsts = height * torch.arange(count, device=matrices.device).view(-1, 1, 1)

    def rows_of(positions: Tensor) -> Tensor:
        found = rows.index_select(0, (positions + firsts).view(-1))
        return found.view(count, positions.shape[2], width)

    return rows_of


def next_steps(done: int) -> int:
    """How many steps to take before looking at their gains, which waits for the device."""
    return 4 + done // 6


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
        """As in `BatchGains`. They are logs."""
        return self._gains_of(self._residuals)

    def discounted_gains(self, discounts: Tensor) -> Tensor:
        """The gains if the residuals were multiplied by (B, 1, n) `discounts`."""
        return self._gains_of(self._residuals * discounts)

    def _gains_of(self, residuals: Tensor) -> Tensor:
        gains = torch.add(self.scores, residuals.log(), alpha=self._repulsion)
        if self._noise is None:
            return gains
        return gains + self._noise[self._step]

    def add(self, picks: Tensor, gains: Tensor) -> Tensor:
        """As in `BatchGains`."""
        return self.add_row(picks, gains, self.rows_of(picks))

    def add_row(self, picks: Tensor, gains: Tensor, row: Tensor) -> Tensor:
        """`add`, for a caller that has the picks' `row` of the kernel already."""
        step = self._step
        residuals = self._residuals
        self.scores = self.scores.scatter(2, picks, -math.inf)
        if step:
            earlier = self._factor[:, :step]
            own = earlier.gather(2, picks.expand(-1, step, -1))
            if row.is_cpu:
                row = row.baddbmm(own.mT, earlier, alpha=-1)
            else:
                row = row - precise_products(own.mT, earlier.mT)
        pivots = residuals.gather(2, picks)
        roots = pivots.sqrt()
        # A pick that the earlier ones span explains nothing more.
        is_new = pivots > self._floor.gather(2, picks)
        row = (row * (is_new / roots)).scatter(2, picks, roots)
        self._factor[:, step : step + 1] = row
        self._residuals = residuals.addcmul(row, row, value=-1).maximum(self._floor)
        self._step += 1
        return gains
