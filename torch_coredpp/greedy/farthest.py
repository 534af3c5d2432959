"""Farthest-first, or k-center, as a greedy objective."""

import torch
from torch import Tensor

from .loop import RowsOf

__all__ = ["Farthest"]


class Farthest:
    """A candidate gains its weight times its gap, the squared distance to the nearest pick.

    Args:
        rows_of: Gives rows of the squared distances.
        weights: (B, 1, n).
        gaps: (B, 1, n) finite values before any pick, and negative for what is no candidate.
    """

    def __init__(self, rows_of: RowsOf, weights: Tensor, gaps: Tensor) -> None:
        self._rows_of, self._weights, self._gaps = rows_of, weights, gaps

    def gains(self) -> Tensor:
        return (self._weights * self._gaps).masked_fill_(self._gaps < 0, -torch.inf)

    def add(self, picks: Tensor, gains: Tensor) -> Tensor:
        self._gaps = torch.minimum(self._gaps, self._rows_of(picks)).scatter_(2, picks, -1)
        return gains
