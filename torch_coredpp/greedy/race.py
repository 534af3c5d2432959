"""Random picks, each in proportion to the exponential of its gain."""

import torch
from torch import Tensor

from .loop import Objective

__all__ = ["Race"]


class Race:
    """Candidates run down exponential `clocks` at the rates exp(gain), and the first to end wins.

    A pick gains minus the log of the time at which it won. So picks from separate problems, merged
    by gain, are those of one race among them all.
    """

    def __init__(self, objective: Objective, clocks: Tensor) -> None:
        self._objective, self._clocks = objective, clocks
        self._logs, self._time = clocks, torch.zeros_like(clocks[..., :1])

    def gains(self) -> Tensor:
        self._logs = self._objective.gains()
        return self._logs - self._clocks.log()

    def add(self, picks: Tensor, gains: Tensor) -> Tensor:
        self._objective.add(picks, gains)
        spent = (self._logs - gains).exp_().nan_to_num_(0)
        self._clocks = (self._clocks - spent).clamp_min_(torch.finfo(spent.dtype).tiny)
        self._time = self._time + (-gains).exp()
        return -self._time.log()
