"""Checks of the values in embeddings, qualities and kernel matrices."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..support.memory import chunk_slices
from ..support.precision import precise_device, warn
from ..support.randomness import fixed_sample
from .convert import as_tensor
from .rows import Rows

# Squares of squares of these must stay finite in float64.
LARGEST_VALUE = 1e60
# In fewer columns, the origin is an ordinary point.
_FEWEST_DENSE_COLUMNS = 16
_VALUES_SHOWN = 4
_NOT_A_KERNEL = (
    "A kernel is symmetric and positive semidefinite, like x @ x.T. Distances are not kernels: "
    "pass the embeddings with kernel='rbf' instead."
)


def check_finite(rows: Rows, name: str = "embeddings") -> float:
    """Name the first row with NaN or infinity, or else return the largest magnitude."""
    if len(rows) * rows.dim == 0:
        return 0.0
    return float(column_ranges(rows, name).abs().max())


def column_ranges(rows: Rows, name: str) -> Tensor:
    """(2, d) each column's least and greatest value, on the CPU. NaN and infinity are refused."""
    chunks = list(chunk_slices(len(rows), rows.dim, rows.device))
    device = rows.device if rows.dtype == torch.float32 else precise_device(rows.device)
    low = torch.full((rows.dim,), math.inf, dtype=rows.dtype, device=device)
    high = -low
    for chunk in chunks:
        values = rows.read(chunk, device).detach()
        low = low.minimum(values.amin(0))
        high = high.maximum(values.amax(0))
    ranges = torch.stack([low, high]).cpu().double()
    if ranges.isfinite().all():
        return ranges
    for chunk in chunks:
        is_bad = ~rows.read(chunk, device).isfinite().all(1)
        if is_bad.any():
            raise ValueError(
                f"Found NaN or infinity in {name}, first in "
                f"{rows.describe(chunk.start + _first(is_bad))}. Drop or repair such rows."
            )
    # Only an empty shard has infinite ranges and no bad row.
    return ranges


def checked_gram(
    kernel: Callable[[Tensor, Tensor], Tensor], rows: Tensor, tolerance: float
) -> Tensor:
    """The `kernel` among `rows`, checked to be finite and made exactly symmetric."""
    gram = kernel(rows, rows)
    check_kernel_values(gram, rows, rows)
    check_symmetric(gram.detach(), gram.detach().mT, tolerance)
    return (gram + gram.mT) / 2


def check_kernel_values(values: Tensor, a: Tensor, b: Tensor) -> None:
    """Refuse NaN or infinity in the (..., n, m) kernel between `a` and `b`, and show the rows."""
    is_finite = values.detach().isfinite()
    if is_finite.all():
        return
    *batch, down, across = (~is_finite).nonzero()[0].tolist()
    first = a[(*batch, down)][:_VALUES_SHOWN].tolist()
    second = b[(*batch, across)][:_VALUES_SHOWN].tolist()
    raise ValueError(
        f"The kernel gave NaN or infinity for the rows that begin {first} and {second}. Drop such "
        "rows, or mend the kernel or its parameters."
    )


def check_magnitude(peak: float, name: str) -> None:
    """Refuse values whose products would overflow."""
    if peak > LARGEST_VALUE:
        raise ValueError(
            f"Found a value of {peak:.3g} in {name}, too large to work with. "
            f"Rescale them to below {LARGEST_VALUE:g}."
        )


def as_quality(quality: Any, count: int, device: torch.device, name: str = "quality") -> Tensor:
    """(N,) finite, non-negative float64 qualities, with their gradient."""
    values = as_tensor(quality, name)
    if values.shape not in ((count,), (count, 1)):
        remedy = f"Pass one value for each, of shape ({count},)."
        if name == "quality" and values.shape[-1:] == (count,):
            remedy += (
                " For a batch of queries that each have their own qualities, use "
                "KDPP.from_features(features, k, quality=quality)."
            )
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, but there are {count} items. {remedy}"
        )
    values = values.reshape(count).to(device).double()
    check_magnitude(check_finite(Rows(values), name), name)
    if (values < 0).any():
        item = _first(values < 0)
        raise ValueError(
            f"{name} must not be negative, but item {item} has {values[item].item():.4g}. "
            "Map scores to positive values, for example with exp or softplus."
        )
    return values


def as_quality_batch(quality: Any, count: int) -> Tensor:
    """(*batch, N) finite, non-negative qualities, on their own device and with their gradient."""
    values = as_tensor(quality, "quality")
    if values.shape[-1:] != (count,) or values.numel() == 0:
        raise ValueError(
            f"quality has shape {tuple(values.shape)}, but there are {count} items. Pass one value "
            f"for each, of shape (*batch, {count}), with no batch dimension empty."
        )
    values = values.to(torch.promote_types(values.dtype, torch.float32))
    least, greatest = map(float, values.detach().aminmax())
    if not 0 <= least <= greatest <= LARGEST_VALUE:
        # The first bad row raises.
        for row in values.reshape(-1, count):
            as_quality(row, count, precise_device(row.device))
    return values


def as_features(features: Any) -> Tensor:
    """A (*batch, N, r) tensor of finite numbers."""
    values = as_tensor(features, "features")
    if values.ndim < 2 or values.numel() == 0:
        raise ValueError(
            f"features has shape {tuple(values.shape)}. Pass a row for each item, of shape "
            "(*batch, N, r), with no dimension empty."
        )
    check_magnitude(check_finite(Rows(values.flatten(0, -2)), "features"), "features")
    return values.to(torch.promote_types(values.dtype, torch.float32))


def check_enough_quality(quality: Tensor, k: int, name: str = "quality") -> None:
    """Refuse qualities that leave fewer than k items to draw."""
    positive = int((quality.square() > 0).sum())
    if positive < k:
        raise ValueError(
            f"Only {positive} of the items that can be chosen have positive {name}, fewer than "
            f"k={k}. Lower k, or give a positive value to more of the items that may be chosen."
        )


def warn_of_zero_rows(rows: Rows, picks: Tensor, first: int) -> None:
    """Name a pick that is all zeros among dense embeddings, a sign of a failure.

    The `rows` are a shard whose items are numbered from `first`.
    """
    if rows.dim < _FEWEST_DENSE_COLUMNS or len(picks) == 0:
        return
    chunks = chunk_slices(len(picks), rows.dim, picks.device)
    is_empty = torch.cat([~rows.read(picks[chunk], picks.device).any(1) for chunk in chunks])
    if not is_empty.any():
        return
    sample = rows.read(fixed_sample(len(rows), 64), picks.device)
    is_dense = (sample != 0).float().mean() > 0.5
    if is_dense:
        warn(
            UserWarning(
                f"Item {first + int(picks[is_empty][0])} was chosen, and its row is all zeros, "
                "which often stands for a failed embedding. To rule such rows out, pass "
                "quality=embeddings.any(1)."
            )
        )


def _first(flags: Tensor) -> int:
    return int(flags.nonzero()[0])


def as_kernel_matrix(matrix: Any) -> Tensor:
    """A (..., N, N) tensor of finite numbers."""
    values = as_tensor(matrix, "the kernel matrix")
    check_square(tuple(values.shape))
    check_finite(Rows(values.flatten(0, -2)), "the kernel matrix")
    return values


def check_square(shape: tuple[int, ...]) -> None:
    """Refuse a shape that cannot be that of kernel matrices."""
    if len(shape) < 2 or shape[-1] != shape[-2] or 0 in shape:
        raise ValueError(
            f"A kernel matrix must be square and not empty, got shape {shape}. For embeddings, "
            "use a kernel such as 'rbf' to compute it."
        )


def check_symmetric(submatrix: Tensor, mirrored: Tensor, tolerance: float) -> None:
    """Refuse a kernel whose `submatrix` differs from the transposed one across the diagonal."""
    gap = (submatrix - mirrored).abs().amax((-1, -2))
    if (gap > tolerance * submatrix.abs().amax((-1, -2))).any():
        raise ValueError(
            f"The kernel is not symmetric: L[i, j] and L[j, i] differ by {gap.max().item():.3g}. "
            + _NOT_A_KERNEL
        )


def check_spectrum(eigenvalues: Tensor, tolerance: float) -> None:
    """Refuse ascending `eigenvalues` that are more negative than rounding explains."""
    if (eigenvalues[..., 0] < -tolerance * eigenvalues[..., -1]).any():
        raise ValueError(
            "The kernel is not positive semidefinite: it has a negative eigenvalue, "
            f"{eigenvalues.min().item():.3g}. {_NOT_A_KERNEL}"
        )


def check_precomputed(rows: Rows) -> None:
    """Check all of an N × N matrix for symmetry, and that no 2 × 2 minor is negative."""
    tolerance = max(rounding_tolerance(rows.given_dtype), 1e-3)
    tiles = [slice(start, start + 1024) for start in range(0, len(rows), 1024)]

    def read(a: slice, b: slice) -> Tensor:
        return Rows(rows.data[a, b]).read(slice(None), precise_device(rows.device)).detach()

    diagonal = torch.cat([read(tile, tile).diagonal().clone() for tile in tiles])
    lengths = diagonal.clamp_min(0).sqrt()
    slack = tolerance * diagonal.abs().max()
    for position, a in enumerate(tiles):
        for b in tiles[position:]:
            submatrix = read(a, b)
            mirrored = read(b, a).T
            if ((submatrix - mirrored).abs() > slack).any():
                check_symmetric(submatrix, mirrored, 0)
            excess = submatrix.abs() > lengths[a, None] * lengths[b] + slack
            if excess.any():
                i, j = excess.nonzero()[0].tolist()
                raise ValueError(
                    f"The kernel is not positive semidefinite: entry ({a.start + i}, "
                    f"{b.start + j}) is too large for the diagonal. {_NOT_A_KERNEL}"
                )


def rounding_tolerance(dtype: Any) -> float:
    """The relative error to forgive in a kernel held as `dtype`, and perhaps made in float32."""
    if isinstance(dtype, torch.dtype):
        is_float = dtype.is_floating_point
    else:
        is_float = dtype.kind == "f"
    if is_float and dtype.itemsize <= 2:
        return 2e-2
    return 1e-4
