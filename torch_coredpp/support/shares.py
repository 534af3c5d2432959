"""Divide a total in proportion to weights, within limits."""

import torch
from torch import Tensor

from .geometry import add_rows

__all__ = ["apportion", "water_fill"]

_LOG_RANGE = 100.0
_BISECTIONS = 48


def water_fill(
    weights: Tensor, totals: Tensor, low: Tensor, high: Tensor, groups: Tensor | None = None
) -> Tensor:
    """Positive float64 `weights` times a factor for each group, and clamped to `low` and `high`.

    Each group sums to just under its entry in `totals`, or as near as the limits allow.
    """
    groups = torch.zeros_like(weights, dtype=torch.long) if groups is None else groups

    def sums(values: Tensor) -> Tensor:
        return add_rows(torch.zeros_like(totals), groups, values)

    def filled(logs: Tensor) -> Tensor:
        return logs.exp().index_select(0, groups).mul_(weights).clamp_(low, high)

    logs = (totals / sums(weights)).log() - _LOG_RANGE / 2
    for power in range(1, _BISECTIONS + 1):
        higher = logs + _LOG_RANGE / 2**power
        logs = torch.where(sums(filled(higher)) <= totals, higher, logs)
    return filled(logs)


def apportion(shares: Tensor, total: int, high: Tensor) -> Tensor:
    """Integers of at most `high` that sum to `total`, from `shares` that nearly do."""
    counts = shares.long()
    short = total - counts.sum()
    # One each for the largest remainders, and whatever is then left for the first with room.
    order = (shares - counts).argsort(descending=True, stable=True)
    for most in (torch.ones_like(short), short):
        room = (high - counts)[order].clamp_max(most)
        counts[order] += (total - counts.sum() - room.cumsum(0) + room).clamp_min(0).minimum(room)
    return counts
