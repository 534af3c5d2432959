"""The greedy loop. It never waits for the device."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

__all__ = ["Objective", "RowsOf", "greedy", "rows_in"]

# Maps (B, 1, m) places to their (B, m, n) rows of a matrix.
RowsOf = Callable[[Tensor], Tensor]


class Objective(Protocol):
    """B problems of n candidates each. A value for each candidate has shape (B, 1, n)."""

    def gains(self) -> Tensor:
        """What each candidate would add now, and -inf for those that are out."""

    def add(self, picks: Tensor, gains: Tensor) -> Tensor:
        """Take the (B, 1, 1) `picks`, which promised `gains`. Returns what they really gained."""


def greedy(objective: Objective, steps: int) -> tuple[Tensor, Tensor]:
    """The next (B, steps) picks, and their gains. A tie goes to the first candidate."""
    picks, earned = [], []
    for _ in range(steps):
        gains, pick = objective.gains().max(2, keepdim=True)
        picks.append(pick)
        earned.append(objective.add(pick, gains))
    return torch.cat(picks, 2).squeeze(1), torch.cat(earned, 2).squeeze(1)


def rows_in(matrices: Tensor) -> RowsOf:
    """The rows of (B, n, width) `matrices` that are held whole."""
    count, height, width = matrices.shape
    rows = matrices.reshape(count * height, width)
    firsts = torch.arange(0, count * height, height, device=matrices.device).view(-1, 1, 1)
    return lambda places: rows.index_select(0, (places + firsts).view(-1)).view(
        count, places.shape[2], width
    )
