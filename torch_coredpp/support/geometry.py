"""Lengths, distances and sums of rows."""

import torch
from torch import Tensor

from .gradients import with_gradient
from .memory import block_slices

__all__ = [
    "add_rows",
    "centred",
    "gaussian_gram",
    "nearest",
    "row_minima",
    "running_chances",
    "running_sum",
    "squared_distances",
    "unit_rows",
]


_MINIMUM_GROUP = 32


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


def row_minima(values: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's least value and its first place. On a CPU, `min` alone is several times slower."""
    count, width = values.shape
    if width % _MINIMUM_GROUP or width < 4 * _MINIMUM_GROUP or values.device.type != "cpu":
        least, places = values.min(1)
        return least, places
    groups = values.view(count, -1, _MINIMUM_GROUP)
    least, group = groups.amin(2).min(1)
    inside = groups[torch.arange(count, device=values.device), group].argmin(1)
    return least, inside.add_(group, alpha=_MINIMUM_GROUP)


def nearest(points: Tensor, centres: Tensor) -> tuple[Tensor, Tensor]:
    """The squared distance from each point to its nearest centre, and that centre."""
    offsets = torch.linalg.vector_norm(centres, dim=1).square()
    distances = torch.linalg.vector_norm(points, dim=1).square()
    labels = torch.empty(len(points), dtype=torch.long, device=points.device)
    for block in block_slices(len(points), len(centres), points.device):
        least, labels[block] = row_minima(torch.addmm(offsets, points[block], centres.T, alpha=-2))
        distances[block] += least
    return distances.clamp_min_(0), labels


def running_sum(values: Tensor, dim: int = -1) -> Tensor:
    """`cumsum`, which torch 2.4 and 2.5 refuse for floats on CUDA in deterministic mode."""
    if values.is_cpu or not torch.are_deterministic_algorithms_enabled():
        return values.cumsum(dim)
    values = values.movedim(dim, -1)
    for power in range(max(values.shape[-1] - 1, 0).bit_length()):
        step = 1 << power
        values = torch.cat([values[..., :step], values[..., step:] + values[..., :-step]], -1)
    return values.movedim(-1, dim)


def running_chances(chances: Tensor) -> Tensor:
    """A running sum that stays level across zeros, which a parallel sum may round otherwise."""
    return (running_sum(chances) * (chances > 0)).cummax(-1).values


def gaussian_gram(rows: Tensor) -> Tensor:
    """exp(-|x - y|² / 2) among (n, d) `rows`, exactly symmetric, with a gradient in one step."""
    points = centred(*[rows.detach()] * 2)[0]
    distances = squared_distances(points, points)
    gram = (distances + distances.T).mul_(-0.25).exp_()
    return with_gradient(gram, rows, _gaussian_gradient, gram, points)


def _gaussian_gradient(upstream: Tensor, gram: Tensor, points: Tensor) -> Tensor:
    pulls = (upstream + upstream.T).mul_(gram)
    return torch.addmm(pulls.sum(1, keepdim=True) * points, pulls, points, beta=-1)
