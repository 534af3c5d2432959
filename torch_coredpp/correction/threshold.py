"""Where to cap the ratios w = det L[Y] / det L̂[Y], and what that costs in total variation.

A proposal is accepted with chance min(1, w / c). That leaves a total variation of
E[(w / E w - c / E min(w, c))₊]. A pilot sets c, and fresh proposals estimate this.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..support.estimates import Estimate, mean_of
from ..support.geometry import running_sum

__all__ = ["LEAST_TOLERANCE", "Threshold", "calibrate"]


LEAST_TOLERANCE = 1e-4
# The pilot aims below the tolerance, since its own estimate is noisy.
_AIM = 0.6
_FIRST_LOOK = 128
# A sample must be long enough to hold a few ratios beyond the cap.
_TAIL_DRAWS = 3
_FEWEST_DRAWS = 600
_MOST_ROUNDS = 8


class Threshold(NamedTuple):
    """log c, the share of proposals that it accepts, its total variation, and log E w."""

    log_cap: float
    acceptance: float
    total_variation: Estimate
    log_mean: Estimate


def calibrate(
    log_ratios: Callable[[int], Tensor], tolerance: float, patience: int
) -> Threshold | None:
    """The cap for `tolerance`, or None if a draw would take more than `patience` proposals.

    `log_ratios(n)` makes n proposals, and returns their log w.
    """
    pilot = log_ratios(_FIRST_LOOK)
    for _ in range(_MOST_ROUNDS):
        if not pilot.isfinite().any():
            return None
        shift = pilot.max()
        ratios = (pilot - shift).exp()
        cap = _least_cap(ratios, _AIM * tolerance)
        acceptance = float(ratios.clamp_max(cap).mean() / cap)
        if acceptance * patience < 1:
            return None
        needed = max(_FEWEST_DRAWS, math.ceil(_TAIL_DRAWS / (acceptance * tolerance)))
        if len(pilot) < 0.8 * needed:
            pilot = torch.cat([pilot, log_ratios(min(needed, 8 * len(pilot)) - len(pilot))])
            continue
        fresh = log_ratios(needed)
        distance, pilot = _distance((fresh - shift).exp(), cap), torch.cat([pilot, fresh])
        if distance.value <= tolerance:
            mean, error = mean_of((pilot - shift).exp())
            log_mean = Estimate(math.log(mean) + float(shift), error / mean)
            return Threshold(math.log(cap) + float(shift), acceptance, distance, log_mean)
    return None


def _least_cap(ratios: Tensor, distance: float) -> float:
    """The least of `ratios` which, as their cap, leaves at most `distance`."""
    caps = ratios[ratios > 0].sort().values
    below = running_sum(caps)
    above = torch.arange(len(caps) - 1, -1, -1, device=caps.device)
    # Only ratios beyond these levels are drawn too seldom.
    levels = caps * below[-1] / (below + above * caps)
    within = torch.searchsorted(caps, levels, right=True).clamp_min(1)
    excess = (below[-1] - below[within - 1] - (len(caps) - within) * levels) / below[-1]
    return float(caps[(excess <= distance + 1e-12).byte().argmax()])


def _distance(ratios: Tensor, cap: float) -> Estimate:
    """The total variation, with a standard error by the delta method."""
    capped = ratios.clamp_max(cap)
    wanted, drawn, level = ratios / ratios.mean(), capped / capped.mean(), cap / capped.mean()
    short = wanted > level
    excess = (wanted - level) * short
    influence = excess - (wanted * short).mean() * wanted + (level * short).mean() * drawn
    # Seeing no excess at all shows only that it is rarer than one in so many.
    return Estimate(float(excess.mean()), max(mean_of(influence).standard_error, 1 / len(ratios)))
