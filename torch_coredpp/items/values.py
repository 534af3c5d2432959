"""Checks of the values in embeddings and qualities."""

import math
from typing import Any

import torch
from torch import Tensor

from ..support.memory import block_slices
from .containers import as_tensor
from .rows import Rows

__all__ = ["as_quality", "check_enough_quality", "check_finite", "check_magnitude"]

# Squares of squares of these must stay finite in float64.
_LARGEST_VALUE = 1e60


def check_finite(rows: Rows, name: str = "embeddings") -> float:
    """Name the first row with NaN or infinity, or else return the largest magnitude."""
    blocks = list(block_slices(len(rows), rows.dim, rows.device))
    if not blocks:
        return 0.0
    peaks = torch.empty(len(blocks), dtype=rows.dtype, device=rows.device)
    for place, block in enumerate(blocks):
        values = rows.read(block, rows.device).detach()
        peaks[place] = torch.maximum(-values.amin(), values.amax())
    if math.isfinite(peak := peaks.max().item()):
        return peak
    block = blocks[_first(~peaks.isfinite())]
    bad = ~rows.read(block, rows.device).isfinite().all(1)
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


def _first(flags: Tensor) -> int:
    return int(flags.nonzero()[0])
