"""A batch of small sets, as `rerank` and the layers take it, and the kernel within each set."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..kernels import Kernel
from ..support.numerics import gaussian
from ..support.precision import precise_device
from .checks import check_magnitude, check_square
from .convert import as_tensor
from .fitted_kernel import UserKernel, kernel_diagonal
from .rows import Rows

# Beyond these lengths, float32 products overflow or underflow.
FLOAT32_LENGTHS = (1e-12, 1e12)
# Two groups of scores are tiers when the gap between them is this many times as wide as either.
TIER_GAP = 300
# One product for the whole kernel beats k thin ones up to this many items for each pick.
_ITEMS_PER_PICK = 16
_MOST_ITEMS_HELD = 1024
# A row is huge, like an attention sink or a fill value, at this many times the length that nine in
# ten of its set stay within.
_HUGE = 8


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
    flags = torch.ones_like(values) if mask is None else as_tensor(mask, "mask").to(device)
    batch = batch_shape(rows, precomputed, "embeddings", scores=values, mask=flags)
    size = (math.prod(batch), rows.shape[-2])
    dim = rows.shape[-1]
    values, flags = (tensor.expand(*batch, -1).reshape(size) for tensor in (values, flags))
    dtype = Rows(rows).dtype if device == rows.device else torch.float32
    rows = rows.to(dtype).expand(*batch, -1, -1).reshape(*size, dim)
    valid = flags != 0
    if mask is not None:
        values = values.masked_fill(~valid, 0)
        padding = ~valid.to(rows.device).unsqueeze(2)
        rows = rows.masked_fill(padding | padding.mT if precomputed else padding, 0)
    usual = True
    if values.numel():
        lengths = torch.linalg.vector_norm(rows, dim=2).to(device)
        longest = lengths.amax(1)
        plain = (longest > FLOAT32_LENGTHS[0]) & (longest < FLOAT32_LENGTHS[1])
        plain &= longest < _length_limit(lengths, valid)[:, 0]
        plain = plain.all() & (tiers_of(values, valid)[1] == 0).all()
        if not (usual := bool(plain & values.isfinite().all() & (flags == valid).all())):
            _refuse_bad_values(rows, values, flags)
            rows = rows if device != rows.device else rows.double()
    return Candidates(rows, values, valid, batch, usual)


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
        own = tuple(values.shape)
        # Padded by hand, since torch 2.4 cannot compile zip_longest.
        extra = len(own[:-1]) - len(batch)
        sizes = list(zip((1,) * extra + batch, (1,) * -extra + own[:-1]))  # noqa: B905
        if own[-1:] != shape[-2:-1] or any(a != 1 and b != 1 and a != b for a, b in sizes):
            raise ValueError(
                f"{own_name} has shape {own}, but {name} have shape {shape}. "
                f"Pass one value for each candidate, of shape {shape[:-1]}."
            )
        batch = tuple(a if b == 1 else b for a, b in sizes)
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


class SetKernel:
    """The kernel within each set, a few rows at a time, with gradients and with no wait.

    Args:
        rows: (B, n, d) in float32 or float64, with zeros for padding.
        valid: (B, n) which rows are no padding, or None if all are.
        kernel: "rbf", "cosine", "linear", "precomputed", or the user's own function.
        bandwidth: For "rbf", a length. 0 stands for that at which the kernel is 1/e at each set's
            mean squared distance, with any huge rows left out.
        factor: Multiplies the bandwidth.

    Attributes:
        diagonal: (B, 1, n).
    """

    def __init__(
        self,
        rows: Tensor,
        valid: Tensor | None,
        kernel: str | Kernel,
        bandwidth: Tensor | float = 0.0,
        factor: Tensor | float = 1.0,
    ) -> None:
        self._rows = rows
        self._kind = kernel
        self._function = None
        if not isinstance(kernel, str):
            self._function = UserKernel(kernel, rows.dtype)
            if valid is not None:
                # A kernel may be undefined on zeros, so a valid row stands in for padding.
                first = rows_at(rows, valid.byte().argmax(1, keepdim=True))
                self._rows = torch.where(valid.unsqueeze(2), rows, first)
            self.diagonal = kernel_diagonal(self._function, self._rows).unsqueeze(1)
        elif kernel == "precomputed":
            self.diagonal = rows.diagonal(dim1=1, dim2=2).unsqueeze(1)
        elif kernel == "rbf":
            own = self._centre_rows(valid)
            self._bandwidth = (bandwidth + own * (bandwidth == 0)) * factor
            self.diagonal = torch.ones_like(self._squares)
        else:
            lengths = torch.linalg.vector_norm(rows, dim=2).unsqueeze(1)
            self.diagonal = lengths.detach().sign() if kernel == "cosine" else lengths.square()
            if kernel == "cosine":
                self._scales = (lengths + (1 - self.diagonal)).reciprocal()

    def rows(self, picks: Tensor) -> Tensor:
        """The (B, m, n) rows at (B, 1, m) `picks`."""
        return self._between(rows_at(self._rows, picks.squeeze(1)), picks)

    def whole(self, k: int) -> Tensor | None:
        """The (B, n, n) kernel, if that is quicker than its rows for k single picks."""
        count = self._rows.shape[1]
        if count > min(_ITEMS_PER_PICK * k, _MOST_ITEMS_HELD):
            return None
        everyone = torch.arange(count, device=self._rows.device)
        return self._between(self._rows, everyone.expand(self._rows.shape[0], 1, -1))

    def distances(self, picks: Tensor) -> Tensor:
        """(B, m, n) squared distances from `picks`: of the rows under RBF, else of features."""
        if self._kind == "rbf":
            return self._squared_distances(rows_at(self._rows, picks.squeeze(1)), picks)
        return self.diagonal + self.diagonal.gather(2, picks).mT - 2 * self.rows(picks)

    def _centre_rows(self, valid: Tensor | None) -> Tensor:
        """Measure the rows from the mean of the ordinary ones. Returns the default bandwidth."""
        rows = self._rows
        precision = torch.finfo(self._rows.dtype)
        lengths = torch.linalg.vector_norm(rows.detach(), dim=2)
        valid = torch.ones_like(lengths, dtype=torch.bool) if valid is None else valid
        limit = _length_limit(lengths, valid)
        is_ordinary = (valid & ~(lengths > limit)).to(rows.dtype).unsqueeze(1)
        shares = is_ordinary / is_ordinary.sum(2, keepdim=True).clamp_min(1)
        # Beyond this, a row's distance from itself would be lost in rounding. It stays far away.
        reach = limit * (0.1 * precision.eps**-0.3)
        scales = torch.where(lengths > reach, reach / lengths, 1).unsqueeze(2)
        self._rows = torch.addcmul(-(shares @ rows), rows, scales)
        self._squares = torch.linalg.vector_norm(self._rows, dim=2).square().unsqueeze(1)
        # The constant keeps gradients finite where all rows are alike.
        return ((shares * self._squares).sum(2, keepdim=True) + precision.tiny**0.4).sqrt()

    def _between(self, chosen: Tensor, picks: Tensor) -> Tensor:
        if self._function is not None:
            return self._function(chosen, self._rows)
        if self._kind == "precomputed":
            return chosen
        if self._kind == "rbf":
            return gaussian(self._squared_distances(chosen, picks), self._bandwidth)
        products = _precise_products(chosen, self._rows)
        if self._kind == "cosine":
            return products.mul_(self._scales).mul_(self._scales.gather(2, picks).mT)
        return products

    def _squared_distances(self, chosen: Tensor, picks: Tensor) -> Tensor:
        squares = self._squares + self._squares.gather(2, picks).mT
        return torch.add(squares, _precise_products(chosen, self._rows), alpha=-2).clamp_min(0)


def rows_at(rows: Tensor, index: Tensor) -> Tensor:
    """The (B, m, d) rows at (B, m) `index` of (B, n, d) `rows`."""
    return rows.gather(1, index.unsqueeze(2).expand(-1, -1, rows.shape[2]))


def _length_limit(lengths: Tensor, valid: Tensor) -> Tensor:
    """(B, 1) the length beyond which a row is huge. Padding has a length of 0."""
    allowed = (valid.sum(1, keepdim=True) + 8) // 10
    usual = lengths.sort(dim=1, descending=True).values.gather(1, allowed)
    return torch.where(usual > 0, _HUGE * usual, math.inf)


def _precise_products(a: Tensor, b: Tensor) -> Tensor:
    """a bᵀ to float32's precision, even under TF32, which a layer cannot turn off if compiled.

    TF32 keeps 11 bits of each factor, so the first 11 and the rest are multiplied apart.
    """
    if a.device.type == "cpu" or a.dtype != torch.float32 or a.shape[1] == 1:
        return a @ b.mT
    high_a = _first_bits(a.detach())
    high_b = _first_bits(b.detach())
    return (high_a @ high_b.mT).baddbmm(a - high_a, b.mT).baddbmm(high_a, (b - high_b).mT)


def _first_bits(values: Tensor) -> Tensor:
    """Veltkamp's splitting, which rounds away the last 13 of float32's 24 bits."""
    scaled = values * (2**13 + 1)
    return scaled - (scaled - values)
