"""From whatever holds the user's numbers to rows or a tensor."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .rows import Rows

__all__ = ["as_rows", "as_tensor", "check_given_embeddings"]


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


def check_given_embeddings(embeddings: Any) -> None:
    """Refuse to work on the true kernel without the embeddings."""
    if embeddings is None:
        raise ValueError(
            "refine and the diagnostics need the embeddings, which the module does not keep. "
            "Pass embeddings=... with the rows that were fitted."
        )
