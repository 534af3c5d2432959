"""One large problem, solved exactly and many picks to a round.

Gains only fall, so the next picks are likely to be among the candidates that lead now. A round runs
the loop on that pool alone, and keeps the picks that no other candidate could have beaten. Matrix
products then bring all gains up to date, and the device is waited for once.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..items.bound import BoundKernel
from ..support.memory import block_slices
from .coverage import Coverage
from .farthest import Farthest
from .loop import greedy, rows_in

__all__ = ["Report", "cover", "farthest_first", "in_rounds", "leaders", "upheld"]

# Takes the number of picks just made.
Report = Callable[[int], Any]

_COVERAGE_POOL = 40
_FARTHEST_POOL = 1024
# Gains are kept by subtraction, so they are summed afresh once they have lost this many digits.
_STALE_SHARE = 1e-3


def in_rounds(
    advance: Callable[[int], tuple[Tensor, Tensor]], k: int, most: int, report: Report
) -> tuple[Tensor, Tensor]:
    """The k picks and their gains, from rounds that each try for some picks and keep a part."""
    rounds, attempt = [], 4
    while k:
        rounds.append(advance(min(attempt, k, most)))
        kept = len(rounds[-1][0])
        k, attempt = k - kept, 4 + math.ceil((2 if kept >= attempt else 1.25) * kept)
        report(kept)
    picks, gains = zip(*rounds, strict=True)
    return torch.cat(picks), torch.cat(gains)


def leaders(gains: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The sorted places of the highest `gains`, ties going to the first, and the next gain."""
    bar = gains.topk(min(size, len(gains))).values[-1]
    keys = torch.arange(len(gains), 0, -1, device=gains.device) * (gains == bar)
    pool = keys.masked_fill_(gains > bar, len(gains) + 1).topk(min(size, len(gains))).indices
    return pool.sort().values, gains.index_fill(0, pool, -math.inf).max()


def upheld(gains: Tensor, rivals: Tensor) -> int:
    """How many of a round's picks came before the first that a rival might have beaten."""
    return 1 + int((gains[1:] >= rivals).cumprod(0).sum())


def cover(
    kernel: Tensor, weights: Tensor, covered: Tensor, k: int, report: Report, symmetric: bool
) -> tuple[Tensor, Tensor]:
    """The greedy for Σ_t w_t max(covered_t, max_j kernel[t, j]): its k columns, and their gains."""
    barred = kernel.new_zeros(kernel.shape[1])
    gains, level = barred, math.inf

    def gains_between(targets: Tensor, low: Tensor, high: Tensor) -> Tensor:
        found = torch.zeros_like(barred, dtype=torch.float64)
        for block in block_slices(len(targets), 2 * len(found), targets.device):
            index = targets[block]
            rows = kernel.index_select(0, index).clamp_max_(high[index, None])
            found += weights[index] @ rows.sub_(low[index, None]).clamp_min_(0)
        return found

    def advance(attempt: int) -> tuple[Tensor, Tensor]:
        nonlocal covered, gains, level
        if not (gains + barred).max() >= _STALE_SHARE * level:
            everyone = torch.arange(len(kernel), device=kernel.device)
            gains = gains_between(everyone, covered, torch.full_like(covered, math.inf))
            level = float((gains + barred).max())
        pool, rival = leaders(gains + barred, _COVERAGE_POOL)
        rows = kernel[pool] if symmetric else kernel[:, pool].T.contiguous()
        objective = Coverage(
            -rows[None], weights[None, None], -covered[None, None], barred[None, None, pool]
        )
        (picks,), (earned,) = greedy(objective, attempt)
        picks = picks[: upheld(earned, rival)]
        before, covered = covered, torch.maximum(covered, rows[picks].amax(0))
        barred.index_fill_(0, pool[picks], -math.inf)
        # A pick changes the coverage of few targets, and only their rows are read.
        gains -= gains_between((covered > before).nonzero().squeeze(1), before, covered)
        return pool[picks], earned[: len(picks)]

    return in_rounds(advance, k, _COVERAGE_POOL * 4 // 5, report)


def farthest_first(
    bound: BoundKernel,
    points_at: Callable[[Tensor | slice], Tensor],
    weights: Tensor,
    gaps: Tensor,
    k: int,
    report: Report,
) -> tuple[Tensor, Tensor]:
    """The first k places in the order of `Farthest`, and their gains. The `gaps` are used up."""

    def advance(attempt: int) -> tuple[Tensor, Tensor]:
        pool, rival = leaders((weights * gaps).masked_fill_(gaps < 0, -math.inf), _FARTHEST_POOL)
        points = points_at(pool)
        rows_of = rows_in(bound.distances(points, points).unsqueeze(0))
        objective = Farthest(rows_of, weights[None, None, pool], gaps[None, None, pool])
        (picks,), (earned,) = greedy(objective, attempt)
        picks = picks[: upheld(earned, rival)]
        centres = points[picks]
        for block in block_slices(len(gaps), bound.width // 4, gaps.device):
            gaps[block] = torch.minimum(gaps[block], bound.nearest(points_at(block), centres)[0])
        gaps.index_fill_(0, pool[picks], -1)
        return pool[picks], earned[: len(picks)]

    return in_rounds(advance, k, _FARTHEST_POOL // 4, report)
