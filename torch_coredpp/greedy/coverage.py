"""Coverage, or facility location, as a greedy objective."""

import math

import torch
from torch import Tensor

from .loop import rows_in

__all__ = ["Coverage"]

# Pick t serves about 1 / t of the targets. Room for more lets those left over catch up.
_SPARE_ROOM = 1.25


class Coverage:
    """A candidate gains Σ_t w_t max(0, gap_t - cost_t), where a target's gap is its least cost yet.

    Args:
        costs: (B, n, T) from each candidate to each target.
        weights: (B, 1, T).
        gaps: (B, 1, T) finite values, before any pick.
        barred: (B, 1, n) zeros, and -inf for what is no candidate. They are used up.
        lazy: For symmetric costs. A step then updates the gains from only a fixed number of the
            targets that changed most. The rest wait, so a promised gain may be a little too high.
    """

    def __init__(
        self, costs: Tensor, weights: Tensor, gaps: Tensor, barred: Tensor, lazy: bool = False
    ) -> None:
        self._costs, self._rows_of, self._weights = costs, rows_in(costs), weights
        self._gaps, self._barred, self._lazy, self._step = gaps, barred, lazy, 0
        self._gains, self._savings = barred, torch.empty_like(costs)
        # The gaps that the gains reflect.
        self._counted = gaps

    def gains(self) -> Tensor:
        targets = self._costs.shape[2]
        room = int(_SPARE_ROOM * targets / max(self._step, 1)) + 2
        if not self._lazy or room > targets * 2 // 3:
            savings = torch.sub(self._gaps, self._costs, out=self._savings).clamp_min_(0)
            self._gains, self._counted = self._weights @ savings.mT, self._gaps.clone()
        else:
            changed = (
                ((self._counted - self._gaps) * self._weights).topk(room, sorted=False).indices
            )
            old, new, weights = (
                values.gather(2, changed) for values in (self._counted, self._gaps, self._weights)
            )
            # Two clamps are several times quicker than one with both bounds.
            rows = self._rows_of(changed).clamp_min_(new.mT).clamp_max_(old.mT)
            self._gains.baddbmm_(weights, rows)
            self._gains -= weights @ old.mT
            self._counted.scatter_(2, changed, new)
        return self._gains + self._barred

    def add(self, picks: Tensor, gains: Tensor) -> Tensor:
        self._barred.scatter_(2, picks, -math.inf)
        before, self._step = self._gaps, self._step + 1
        self._gaps = torch.minimum(before, self._rows_of(picks))
        return (before - self._gaps) @ self._weights.mT
