"""Checks of the values in embeddings and qualities."""

import math
from typing import Any

import torch
from torch import Tensor

from ..support.bandwidth import fixed_sample
from ..support.memory import block_slices
from ..support.notices import warn
from ..support.precision import precise_device
from .containers import as_tensor
from .rows import Rows

__all__ = [
    "as_quality",
    "check_enough_quality",
    "check_finite",
    "check_magnitude",
    "warn_of_zero_rows",
]

# Squares of squares of these must stay finite in float64.
_LARGEST_VALUE = 1e60
_FEWEST_DENSE_COLUMNS = 16
# Zero rows are central or remote, so they come early.
_MOST_PICKS_CHECKED = 1 << 14


def check_finite(rows: Rows, name: str = "embeddings") -> float:
    """Name the first row with NaN or infinity, or else return the largest magnitude."""
    blocks = list(block_slices(len(rows), rows.dim, rows.device))
    if not blocks:
        return 0.0
    device = rows.device if rows.dtype == torch.float32 else precise_device(rows.device)
    peaks = torch.empty(len(blocks), dtype=rows.dtype, device=device)
    for place, block in enumerate(blocks):
        values = rows.read(block, device).detach()
        peaks[place] = torch.maximum(-values.amin(), values.amax())
    if math.isfinite(peak := peaks.max().item()):
        return peak
    block = blocks[_first(~peaks.isfinite())]
    bad = ~rows.read(block, device).isfinite().all(1)
    raise ValueError(
        f"Found NaN or infinity in {name}, first in row {block.start + _first(bad)}. "
        "Drop or repair such rows."
    )


def check_magnitude(peak: float, name: str) -> None:
    """Refuse values whose products would overflow."""
    if peak > _LARGEST_VALUE:
        raise ValueError(
            f"Found a value of {peak:.3g} in {name}, too large to work with. "
            f"Rescale them to below {_LARGEST_VALUE:g}."
        )


def as_quality(quality: Any, count: int, device: torch.device) -> Tensor:
    """(N,) finite, non-negative float64 qualities, with their gradient."""
    values = as_tensor(quality, "quality")
    if values.shape not in ((count,), (count, 1)):
        raise ValueError(
            f"quality has shape {tuple(values.shape)}, but there are {count} items. "
            f"Pass one value for each, of shape ({count},)."
        )
    values = values.reshape(count).to(device).double()
    check_magnitude(check_finite(Rows(values), "quality"), "quality")
    if (values < 0).any():
        item = _first(values < 0)
        raise ValueError(
            f"quality must not be negative, but item {item} has {values[item].item():.4g}. "
            "Map scores to positive values, for example with exp or softplus."
        )
    return values


def check_enough_quality(quality: Tensor, k: int) -> None:
    """Refuse qualities that leave fewer than k items to draw."""
    positive = int((quality.square() > 0).sum())
    if positive < k:
        raise ValueError(
            f"Only {positive} of the items that can be chosen have positive quality, fewer than "
            f"k={k}. Lower k, or add a small constant to quality."
        )


def warn_of_zero_rows(rows: Rows, picks: Tensor, first: int) -> None:
    """Name a pick that is all zeros among dense embeddings, a sign of a failure.

    The `rows` are a shard whose items are numbered from `first`.
    """
    if rows.dim < _FEWEST_DENSE_COLUMNS or len(picks) == 0:
        return
    some = picks[:_MOST_PICKS_CHECKED]
    blocks = block_slices(len(some), rows.dim, picks.device)
    empty = torch.cat([~rows.read(some[block], picks.device).any(1) for block in blocks])
    if (
        empty.any()
        and (rows.read(fixed_sample(len(rows), 64), picks.device) != 0).float().mean() > 0.5
    ):
        warn(
            UserWarning(
                f"Item {first + int(some[empty][0])} was chosen, and its row is all zeros, which "
                "often stands for a failed embedding. To rule such rows out, pass "
                "quality=embeddings.any(1)."
            )
        )


def _first(flags: Tensor) -> int:
    return int(flags.nonzero()[0])
