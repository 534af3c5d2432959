"""The door for re-ranking: each query's candidates, their scores and their mask."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..support.precision import precise_device
from .containers import as_tensor
from .matrices import check_square
from .rows import Rows
from .values import check_magnitude

__all__ = ["FLOAT32_LENGTHS", "TIER_GAP", "Candidates", "as_candidates", "tiers_of"]


# Beyond these lengths, float32 products overflow or underflow.
FLOAT32_LENGTHS = (1e-12, 1e12)
# Two groups of scores are tiers when the gap between them is this many times as wide as either.
TIER_GAP = 300


class Candidates(NamedTuple):
    """n candidates for each of Q queries. Those that are not `real` hold zeros.

    Attributes:
        rows: (Q, n, d) in float32 or float64, on the embeddings' device.
        scores: (Q, n) in float64.
        real: (Q, n) beside the scores.
        batch_shape: The leading dimensions that Q stands for.
        usual: Whether it is known that no query's scores fall into tiers.
    """

    rows: Tensor
    scores: Tensor
    real: Tensor
    batch_shape: tuple[int, ...]
    usual: bool


def as_candidates(embeddings: Any, scores: Any, mask: Any, precomputed: bool) -> Candidates:
    """Check the input of `rerank`. Sound input costs one wait for the device."""
    rows = as_tensor(embeddings, "embeddings")
    rows, device = rows.view(0, 1) if rows.shape == (0,) else rows, precise_device(rows.device)
    values = as_tensor(scores, "scores").to(device).double()
    flags = torch.ones_like(values) if mask is None else as_tensor(mask, "mask").to(device)
    batch = _batch_shape(rows, values, flags, precomputed)
    size, dim = (math.prod(batch), rows.shape[-2]), rows.shape[-1]
    values, flags = (tensor.expand(*batch, -1).reshape(size) for tensor in (values, flags))
    dtype = Rows(rows).dtype if device == rows.device else torch.float32
    rows = rows.to(dtype).expand(*batch, -1, -1).reshape(*size, dim)
    real = flags != 0
    if mask is not None:
        values, padding = values.masked_fill(~real, 0), ~real.to(rows.device).unsqueeze(2)
        rows = rows.masked_fill(padding | padding.mT if precomputed else padding, 0)
    usual = True
    if values.numel():
        longest = torch.linalg.vector_norm(rows, dim=2).amax(1).to(device)
        plain = (longest > FLOAT32_LENGTHS[0]) & (longest < FLOAT32_LENGTHS[1])
        plain = plain.all() & (tiers_of(values, real)[1] == 0).all()
        if not (usual := bool(plain & values.isfinite().all() & (flags == real).all())):
            _refuse_bad_values(rows, values, flags)
            rows = rows if device != rows.device else rows.double()
    return Candidates(rows, values, real, batch, usual)


def tiers_of(scores: Tensor, real: Tensor) -> tuple[Tensor, Tensor]:
    """Which real scores are in the upper half of their range, and (Q, 1) how far apart the halves.

    That is the log of their distance over their width, or 0 if it is too little to make tiers.
    A filler for a missing result, such as FAISS's -3.4e38, makes a tier of its own.
    """
    halves = scores / 2
    below = halves.masked_fill(~real, -math.inf).amax(1, keepdim=True) - halves
    above = halves - halves.masked_fill(~real, math.inf).amin(1, keepdim=True)
    width = torch.minimum(below, above).masked_fill_(~real, 0).amax(1, keepdim=True)
    span = below[:, :1] + above[:, :1]
    apart = (width > 0) & (span > TIER_GAP * width)
    return real & (below < above), torch.where(apart, span.log() - width.log(), 0)


def _batch_shape(rows: Tensor, scores: Tensor, mask: Tensor, precomputed: bool) -> tuple[int, ...]:
    shape = tuple(rows.shape)
    if len(shape) < 2 or (shape[-2] and not shape[-1]):
        raise ValueError(
            f"embeddings must have shape (..., n, d), got {shape}. Pass a row for each candidate."
        )
    if precomputed and rows.numel():
        check_square(shape)
    batch = shape[:-2]
    for name, values in (("scores", scores), ("mask", mask)):
        own = tuple(values.shape)
        sizes = itertools.zip_longest(batch[::-1], own[-2::-1], fillvalue=1)
        if own[-1:] != shape[-2:-1] or any(a != b and 1 not in (a, b) for a, b in sizes):
            raise ValueError(
                f"{name} has shape {own}, but embeddings have shape {shape}. "
                f"Pass one value for each candidate, of shape {shape[:-1]}."
            )
        batch = np.broadcast_shapes(batch, own[:-1])
    return batch


def _refuse_bad_values(rows: Tensor, scores: Tensor, mask: Tensor) -> None:
    if ((mask != 0) & (mask != 1)).any():
        raise ValueError(
            "mask holds values other than 0 and 1. Pass True for real candidates, and False for "
            "padding."
        )
    for name, finite in (("embeddings", rows.isfinite().all(2)), ("scores", scores.isfinite())):
        if not finite.all():
            query, place = (~finite).nonzero()[0].tolist()
            raise ValueError(
                f"Found NaN or infinity in {name}, first in row {place} of query {query}. "
                "Rule such candidates out with mask=."
            )
    check_magnitude(float(rows.abs().max()), "embeddings")
