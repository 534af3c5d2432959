"""The one place where user input is checked. Each error names the cause and the remedy."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .numerics import block_slices
from .rows import Rows

__all__ = [
    "as_choice",
    "as_count",
    "as_given",
    "as_indices",
    "as_kernel_matrix",
    "as_partition",
    "as_quality",
    "as_rows",
    "as_seed",
    "as_shape",
    "as_subsets",
    "as_tensor",
    "check_enough_quality",
    "check_finite",
    "check_generator",
    "check_given_embeddings",
    "check_k",
    "check_magnitude",
    "check_precomputed",
    "check_spectrum",
    "check_square",
    "check_symmetric",
    "rounding_tolerance",
]

# Squares of squares of these must stay finite in float64.
_LARGEST_VALUE = 1e60
_NOT_A_KERNEL = (
    "A kernel is symmetric and positive semidefinite, like x @ x.T. Distances are not kernels: "
    "pass the embeddings with kernel='rbf' instead."
)


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    """`value` as an int of at least `minimum`."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {value!r}. Pass an int.")
    count = operator.index(value)
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {name}={count}.")
    return count


def as_seed(value: Any) -> int:
    """`value` as a seed, which may be negative."""
    return as_count(value, "seed", -(1 << 63))


def as_choice(value: Any, name: str, choices: Sequence[str]) -> str:
    """`value`, if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name}={value!r}. Use one of {', '.join(map(repr, choices))}.")
    return value


def as_shape(sample_shape: Any) -> tuple[int, ...]:
    """An int or a sequence of ints as a shape."""
    sizes = sample_shape if isinstance(sample_shape, Sequence) else (sample_shape,)
    return tuple(as_count(size, "sample_shape", 0) for size in sizes)


def check_k(k: int, count: int, what: str = "items") -> None:
    """Refuse subsets larger than the ground set."""
    if k > count:
        remedy = f"Use k between 1 and {count}." if count else "Pass more items."
        raise ValueError(f"k={k} is more than the {count} {what}. {remedy}")


def check_generator(generator: Any) -> None:
    """Refuse a seed or another library's generator in place of torch's."""
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(
            f"generator must be a torch.Generator, got {generator!r}. "
            "Pass torch.Generator().manual_seed(seed)."
        )


def check_given_embeddings(embeddings: Any) -> None:
    """Refuse to work on the true kernel without the embeddings."""
    if embeddings is None:
        raise ValueError(
            "refine and the diagnostics need the embeddings, which the module does not keep. "
            "Pass embeddings=... with the rows that were fitted."
        )


def as_rows(embeddings: Any, allow_empty: bool = False) -> Rows:
    """Wrap embeddings of shape (N, ...), however they are held. Their values are not read."""
    if isinstance(embeddings, Rows):
        return embeddings
    data = _as_array(embeddings, "embeddings")
    shape = tuple(data.shape)
    if allow_empty and shape[:1] == (0,):
        return Rows(data)
    if 0 in shape:
        raise ValueError(
            f"embeddings are empty, with shape {shape}. Pass at least k rows of one or more values."
        )
    if len(shape) < 2:
        raise ValueError(
            f"embeddings must have shape (N, d), a row for each item, got shape {shape}. "
            "For one value per item, pass embeddings.reshape(-1, 1)."
        )
    return Rows(data)


def as_tensor(values: Any, name: str) -> Tensor:
    """Real numbers as a tensor. A tensor keeps its device and its gradient."""
    data = _as_array(values, name)
    if isinstance(data, Tensor):
        return data
    native = np.float64 if data.dtype.itemsize > 8 else data.dtype.newbyteorder("=")
    return torch.from_numpy(np.array(data, dtype=native, order="C"))


def check_finite(rows: Rows, name: str = "embeddings") -> float:
    """Name the first row with NaN or infinity, or else return the largest magnitude."""
    blocks = list(block_slices(len(rows), rows.dim, rows.device))
    if not blocks:
        return 0.0
    ranges = torch.empty(len(blocks), 2, dtype=rows.dtype, device=rows.device)
    for extremes, block in zip(ranges, blocks, strict=True):
        values = rows.read(block, rows.device).detach()
        extremes.copy_(torch.stack([values.amin(), values.amax()]))
    peaks = ranges.abs().amax(1).tolist()
    for block, peak in zip(blocks, peaks, strict=True):
        if not math.isfinite(peak):
            bad = ~rows.read(block, rows.device).isfinite().all(1)
            raise ValueError(
                f"Found NaN or infinity in {name}, first in row {block.start + _first(bad)}. "
                "Drop or repair such rows."
            )
    return float(max(peaks))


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


def as_indices(indices: Any, count: int, device: torch.device, name: str = "indices") -> Tensor:
    """int64 indices in 0..count-1."""
    values = _as_integers(indices, name).to(device)
    outside = (values < 0) | (values >= count)
    if outside.any():
        raise ValueError(
            f"Index {int(values[outside][0])} in {name} is out of range for {count} items. "
            f"Use indices from 0 to {count - 1}."
        )
    return values


def as_subsets(subsets: Any, k: int, count: int, device: torch.device) -> Tensor:
    """(..., k) indices."""
    values = as_indices(subsets, count, device, "subsets")
    if values.shape[-1:] != (k,):
        raise ValueError(
            f"subsets must have shape (..., k) with k={k}, got shape {tuple(values.shape)}. "
            "Put each subset's indices in the last dimension."
        )
    return values


def as_given(given: Any, count: int, device: torch.device) -> Tensor:
    """Distinct, sorted indices from indices or from a boolean mask."""
    if given is None or isinstance(given, set | frozenset):
        given = sorted(given or ())
    values = as_tensor(given, "given")
    if values.dtype == torch.bool:
        if values.shape != (count,):
            raise ValueError(
                f"given is a mask of shape {tuple(values.shape)}, but there are {count} items. "
                f"Pass a mask of shape ({count},), or indices."
            )
        values = values.nonzero()
    return as_indices(values, count, device, "given").unique()


def as_partition(labels: Any) -> Tensor:
    """Integer labels of shape (N,), renumbered in order from 0 with no gaps."""
    values = _as_integers(labels, "init")
    if values.ndim != 1 or len(values) == 0:
        raise ValueError(
            f"init has shape {tuple(values.shape)}. Pass 'kmeans++', 'random', or a partition "
            "with one integer label for each item."
        )
    partition: Tensor = values.cpu().unique(return_inverse=True)[1]
    return partition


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
        return Rows(rows.data[a, b]).read(slice(None), rows.device).detach()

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


def _as_array(values: Any, name: str) -> Tensor | np.ndarray[Any, Any]:
    if hasattr(values, "toarray") or getattr(values, "layout", torch.strided) != torch.strided:
        raise TypeError(f"Got a sparse matrix for {name}. Make it dense, or reduce it with an SVD.")
    data = values if isinstance(values, Tensor) else _convert(values, name)
    if data.is_complex() if isinstance(data, Tensor) else data.dtype.kind == "c":
        raise TypeError(
            f"Got complex numbers for {name}. Pass real ones, for example from torch.view_as_real."
        )
    if isinstance(data, Tensor):
        return data.dequantize() if data.is_quantized else data
    if data.dtype.kind not in "biuf":
        raise TypeError(f"Got {data.dtype} values for {name}. Encode them as numbers first.")
    return data


def _convert(values: Any, name: str) -> Tensor | np.ndarray[Any, Any]:
    try:
        if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
            return torch.stack([torch.as_tensor(row) for row in values])
        if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
            return np.where(np.ma.getmaskarray(values), np.nan, values.data)
        data = np.asarray(values)
        if data.dtype != object:
            return data
        if data.ndim == 0:
            raise TypeError(f"it is a {type(values).__name__}")
        if hasattr(values, "isna"):
            data = np.where(np.asarray(values.isna()), np.nan, data)
        return np.array(data.tolist(), dtype=np.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"Could not read {name} as numbers: {error}. Pass a tensor, array, data frame or list "
            "with numeric columns only and rows of equal length."
        ) from error


def _as_integers(values: Any, name: str) -> Tensor:
    tensor = as_tensor(values, name)
    if tensor.numel() and (tensor.is_floating_point() or tensor.dtype == torch.bool):
        raise TypeError(f"{name} must hold integers, got {tensor.dtype}. Convert it with .long().")
    return tensor.long()


def _first(flags: Tensor) -> int:
    return int(flags.nonzero()[0])
