"""A batch of small sets, as `rerank` and the layers take it."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..support.numerics import FLOAT32_LENGTHS, huge_length
from ..support.precision import precise_device
from .checks import check_magnitude, check_square
from .convert import as_tensor
from .rows import Rows

# Two groups of scores are tiers when the gap between them is this many times as wide as either.
TIER_GAP = 300


class Candidates(NamedTuple):
    """n candidates for each of Q queries. Those that are not `valid` hold zeros.

    Attributes:
        rows: (Q, n, d) in float32 or float64, on the embeddings' device.
        scores: (Q, n) in float64.
        valid: (Q, n) beside the scores.
        batch_shape: The leading dimensions that Q stands for.
        usual: Whether it is known that no query's scores fall into tiers.
    """

    rows: Tensor
    scores: Tensor
    valid: Tensor
    batch_shape: tuple[int, ...]
    usual: bool


def as_candidates(embeddings: Any, scores: Any, mask: Any, precomputed: bool) -> Candidates:
    """Check the input of `rerank`. Sound input costs one wait for the device."""
    rows = as_tensor(embeddings, "embeddings")
    if rows.shape == (0,):
        rows = rows.view(0, 1)
    device = precise_device(rows.device)
    values = as_tensor(scores, "scores").to(device).double()
    if mask is None:
        flags = torch.ones_like(values)
    else:
        flags = as_tensor(mask, "mask").to(device)
    batch = batch_shape(rows, precomputed, "embeddings", scores=values, mask=flags)
    shape = (math.prod(batch), rows.shape[-2])
    values = values.expand(*batch, -1).reshape(shape)
    flags = flags.expand(*batch, -1).reshape(shape)
    has_float64 = device == rows.device
    dtype = Rows(rows).dtype if has_float64 else torch.float32
    rows = rows.to(dtype).expand(*batch, -1, -1).reshape(*shape, rows.shape[-1])

    valid = flags != 0
    if mask is not None:
        values = values.masked_fill(~valid, 0)
        is_padding = ~valid.to(rows.device).unsqueeze(2)
        if precomputed:
            is_padding = is_padding | is_padding.mT
        rows = rows.masked_fill(is_padding, 0)
    is_usual = values.numel() == 0 or _is_usual(rows, values, flags, valid)
    if not is_usual:
        _refuse_bad_values(rows, values, flags)
        if has_float64:
            rows = rows.double()
    return Candidates(rows, values, valid, batch, is_usual)


def _is_usual(rows: Tensor, scores: Tensor, flags: Tensor, valid: Tensor) -> bool:
    """Whether all values are sound, float32 suits the rows, and no scores fall into tiers."""
    lengths = torch.linalg.vector_norm(rows, dim=2).to(scores.device)
    longest = lengths.amax(1)
    suits_float32 = (longest > FLOAT32_LENGTHS[0]) & (longest < FLOAT32_LENGTHS[1])
    suits_float32 &= longest < huge_length(lengths, valid)[:, 0]
    has_no_tiers = (tiers_of(scores, valid)[1] == 0).all()
    is_sound = scores.isfinite().all() & (flags == valid).all()
    return bool(suits_float32.all() & has_no_tiers & is_sound)


def tiers_of(scores: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """Which real scores are in the upper half of their range, and (Q, 1) how far apart the halves.

    That is the log of their distance over their width, or 0 if it is too little to make tiers.
    A filler for a missing result, such as FAISS's -3.4e38, makes a tier of its own.
    """
    halves = scores / 2
    below = halves.masked_fill(~valid, -math.inf).amax(1, keepdim=True) - halves
    above = halves - halves.masked_fill(~valid, math.inf).amin(1, keepdim=True)
    width = torch.minimum(below, above).masked_fill_(~valid, 0).amax(1, keepdim=True)
    span = below[:, :1] + above[:, :1]
    apart = (width > 0) & (span > TIER_GAP * width)
    return valid & (below < above), torch.where(apart, span.log() - width.log(), 0)


def batch_shape(
    rows: Tensor, precomputed: bool, name: str, **per_item: Tensor | None
) -> tuple[int, ...]:
    """The leading dimensions that (..., n, d) `rows` and (..., n) values broadcast to."""
    shape = tuple(rows.shape)
    if len(shape) < 2 or (shape[-1] == 0 and shape[-2] != 0):
        raise ValueError(
            f"{name} must have shape (..., n, d), got {shape}. Pass a row for each candidate."
        )
    if precomputed and shape[-1] != shape[-2] and shape[-2] != 0:
        check_square(shape)
    batch = shape[:-2]
    for own_name, values in per_item.items():
        if values is None:
            continue
        own_shape = tuple(values.shape)
        # Padded by hand, since torch 2.4 cannot compile zip_longest.
        extra = len(own_shape[:-1]) - len(batch)
        padded_batch = (1,) * extra + batch
        padded_own = (1,) * -extra + own_shape[:-1]
        pairs = list(zip(padded_batch, padded_own))  # noqa: B905
        broadcasts = all(a == 1 or b == 1 or a == b for a, b in pairs)
        if own_shape[-1:] != shape[-2:-1] or not broadcasts:
            raise ValueError(
                f"{own_name} has shape {own_shape}, but {name} have shape {shape}. "
                f"Pass one value for each candidate, of shape {shape[:-1]}."
            )
        batch = tuple(a if b == 1 else b for a, b in pairs)
    return batch


def _refuse_bad_values(rows: Tensor, scores: Tensor, mask: Tensor) -> None:
    if ((mask != 0) & (mask != 1)).any():
        raise ValueError(
            "mask holds values other than 0 and 1. Pass True for real candidates, and False for "
            "padding."
        )
    for name, finite in (("embeddings", rows.isfinite().all(2)), ("scores", scores.isfinite())):
        if not finite.all():
            query, position = (~finite).nonzero()[0].tolist()
            raise ValueError(
                f"Found NaN or infinity in {name}, first in row {position} of query {query}. "
                "Rule such candidates out with mask=."
            )
    check_magnitude(float(rows.abs().max()), "embeddings")
