"""Lengths, distances and sums of rows."""

from collections.abc import Callable

import torch
from torch import Tensor

from .gradients import with_gradient
from .memory import block_slices
from .transforms import in_transform

__all__ = [
    "add_rows",
    "centred",
    "gaussian",
    "gaussian_gram",
    "nearest",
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
        a_norms = b_norms = products.diagonal(dim1=-2, dim2=-1).clone()
    else:
        a_norms, b_norms = (torch.linalg.vector_norm(rows, dim=-1).square() for rows in (a, b))
    out = None if products.requires_grad or in_transform() else products
    distances = torch.add(b_norms.unsqueeze(-2), products, alpha=-2, out=out)
    return distances.add_(a_norms.unsqueeze(-1)).clamp_min_(0)


def gaussian(distances: Tensor, bandwidth: float | Tensor, lowest: float | None = None) -> Tensor:
    """The RBF kernel at squared `distances`. Its exponent stops at `lowest`."""
    exponents = distances * (-0.5 / bandwidth**2)
    return (exponents if lowest is None else exponents.clamp_min_(lowest)).exp_()


def nearest(
    points: Tensor,
    centres: Tensor,
    count: int | None = None,
    measure: Callable[[Tensor], Tensor] | None = None,
) -> tuple[Tensor, Tensor]:
    """The squared distance from each of (..., n, d) `points` to its nearest centre, and which.

    With a `count`, both have a last dimension for that many centres, the nearest first. `measure`
    maps some of the points to their distances from all centres, where these are not Euclidean.
    """
    distances = points.new_empty(*points.shape[:-1], count or 1)
    labels = torch.empty_like(distances, dtype=torch.long)
    offsets = torch.linalg.vector_norm(centres, dim=-1).square().unsqueeze(-2)
    product = torch.addmm if points.ndim == 2 else torch.baddbmm
    for block in block_slices(points.shape[-2], offsets.numel(), points.device):
        some = points[..., block, :]
        values = measure(some) if measure else product(offsets, some, centres.mT, alpha=-2)
        found = values.topk(count, largest=False) if count else _minima(values)
        distances[..., block, :], labels[..., block, :] = found
    if measure is None:
        distances += torch.linalg.vector_norm(points, dim=-1, keepdim=True).square()
    distances.clamp_min_(0)
    return (distances, labels) if count else (distances.squeeze(-1), labels.squeeze(-1))


def _minima(values: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's least value and its first place. On a CPU, `min` alone is several times slower."""
    width = values.shape[-1]
    if width % _MINIMUM_GROUP or width < 4 * _MINIMUM_GROUP or not values.is_cpu or values.ndim > 2:
        least, places = values.min(-1, keepdim=True)
        return least, places
    groups = values.view(len(values), -1, _MINIMUM_GROUP)
    least, group = groups.amin(2).min(1)
    inside = groups[torch.arange(len(values), device=values.device), group].argmin(1)
    return least.unsqueeze(1), inside.add_(group, alpha=_MINIMUM_GROUP).unsqueeze(1)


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
    gram = gaussian(distances + distances.T, 2**0.5)
    return with_gradient(gram, rows, _gaussian_gradient, gram, points)


def _gaussian_gradient(upstream: Tensor, gram: Tensor, points: Tensor) -> Tensor:
    pulls = (upstream + upstream.T).mul_(gram)
    return torch.addmm(pulls.sum(1, keepdim=True) * points, pulls, points, beta=-1)
