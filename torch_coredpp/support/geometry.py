"""Lengths, distances and sums of rows."""

import torch
from torch import Tensor

__all__ = ["add_rows", "centred", "squared_distances", "unit_rows"]


def add_rows(totals: Tensor, index: Tensor, values: Tensor) -> Tensor:
    """Add `values[i]` to `totals[index[i]]` in place, in a repeatable order."""
    if totals.device.type == "cpu":
        return totals.index_add_(0, index, values)
    return totals.index_put_((index,), values, accumulate=True)


def unit_rows(rows: Tensor) -> Tensor:
    """Rows of length 1. A row of zeros stays as it is."""
    lengths = torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
    return rows / lengths.masked_fill(lengths == 0, 1)


def centred(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Shift both by the row of `b` nearest its mean, which an outlier cannot drag away."""
    if b.shape[-2] == 0:
        return a, b
    rows = b.detach()
    spread = torch.linalg.vector_norm(rows - rows.mean(-2, keepdim=True), dim=-1, keepdim=True)
    centre = rows.gather(-2, spread.argmin(-2, keepdim=True).expand_as(rows[..., :1, :]))
    shifted = a - centre
    return shifted, shifted if a is b else b - centre


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """(..., n, m) squared distances between rows. The caller centres them, or they cancel."""
    products = a @ b.mT
    if a is b:
        a_norms = b_norms = products.diagonal(dim1=-2, dim2=-1).contiguous()
    else:
        a_norms, b_norms = (torch.linalg.vector_norm(rows, dim=-1).square() for rows in (a, b))
    distances = torch.add(b_norms.unsqueeze(-2), products, alpha=-2)
    return distances.add_(a_norms.unsqueeze(-1)).clamp_min_(0)
