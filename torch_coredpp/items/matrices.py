"""Checks that a matrix is a kernel."""

from typing import Any

import torch
from torch import Tensor

from ..support.precision import precise_device
from .containers import as_tensor
from .rows import Rows
from .values import check_finite

__all__ = [
    "as_kernel_matrix",
    "check_precomputed",
    "check_spectrum",
    "check_square",
    "check_symmetric",
    "rounding_tolerance",
]

_NOT_A_KERNEL = (
    "A kernel is symmetric and positive semidefinite, like x @ x.T. Distances are not kernels: "
    "pass the embeddings with kernel='rbf' instead."
)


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


def check_symmetric(block: Tensor, mirrored: Tensor, tolerance: float) -> None:
    """Refuse a kernel whose `block` differs from the transposed block across the diagonal."""
    gap = (block - mirrored).abs().amax((-1, -2))
    if (gap > tolerance * block.abs().amax((-1, -2))).any():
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
    tolerance = max(rounding_tolerance(rows.data.dtype), 1e-3)
    tiles = [slice(start, start + 1024) for start in range(0, len(rows), 1024)]

    def read(a: slice, b: slice) -> Tensor:
        return Rows(rows.data[a, b]).read(slice(None), precise_device(rows.device)).detach()

    diagonal = torch.cat([read(tile, tile).diagonal().clone() for tile in tiles])
    lengths = diagonal.clamp_min(0).sqrt()
    slack = tolerance * diagonal.abs().max()
    for place, a in enumerate(tiles):
        for b in tiles[place:]:
            block, mirrored = read(a, b), read(b, a).T
            if ((block - mirrored).abs() > slack).any():
                check_symmetric(block, mirrored, 0)
            excess = block.abs() > lengths[a, None] * lengths[b] + slack
            if excess.any():
                i, j = excess.nonzero()[0].tolist()
                raise ValueError(
                    f"The kernel is not positive semidefinite: entry ({a.start + i}, "
                    f"{b.start + j}) is too large for the diagonal. {_NOT_A_KERNEL}"
                )


def rounding_tolerance(dtype: Any) -> float:
    """The relative error to forgive in a kernel held as `dtype`, and perhaps made in float32."""
    is_float = dtype.is_floating_point if isinstance(dtype, torch.dtype) else dtype.kind == "f"
    return 2e-2 if is_float and dtype.itemsize <= 2 else 1e-4
