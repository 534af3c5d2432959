"""Coverage, or facility location, as a greedy objective."""

import math

import torch
from torch import Tensor

__all__ = ["Coverage"]


class Coverage:
    """A candidate gains Σ_t w_t max(0, gap_t - cost_t), where a target's gap is its least cost yet.

    Args:
        costs: (B, n, T) from each candidate to each target.
        weights: (B, 1, T).
        gaps: (B, 1, T) before any pick.
        barred: (B, 1, n) zeros, and -inf for what is no candidate. They are used up.
    """

    def __init__(self, costs: Tensor, weights: Tensor, gaps: Tensor, barred: Tensor) -> None:
        self._savings, self._weights, self._barred = (gaps - costs).clamp_min_(0), weights, barred

    def gains(self) -> Tensor:
        return torch.baddbmm(self._barred, self._weights, self._savings.mT)

    def add(self, picks: Tensor, gains: Tensor) -> Tensor:
        self._barred.scatter_(2, picks, -math.inf)
        saved = self._savings.gather(1, picks.expand(-1, -1, self._savings.shape[2]))
        self._savings.sub_(saved).clamp_min_(0)
        return gains
