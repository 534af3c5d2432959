"""From whatever holds the user's numbers to rows or a tensor."""

import contextlib
import statistics
from collections.abc import Iterable, Sized
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .lazy import LazyRows, is_lazy
from .rows import Rows
from .sparse import SparseRows, is_sparse
from .tables import column_names, holds_times, join_columns

__all__ = ["as_rows", "as_tensor", "check_given_embeddings"]


def as_rows(embeddings: Any, allow_empty: bool = False, name: str = "embeddings") -> Rows:
    """Wrap embeddings of shape (N, ...), however they are held. Their values are not read."""
    rows = _wrap(embeddings, name)
    shape = tuple(rows.data.shape)
    if allow_empty and shape[:1] == (0,):
        return rows
    if 0 in shape:
        raise ValueError(
            f"{name} are empty, with shape {shape}. Pass at least k rows of one or more values."
        )
    if len(shape) < 2:
        raise ValueError(
            f"{name} must have shape (N, d), a row for each item, got shape {shape}. "
            f"For one value per item, pass {name}.reshape(-1, 1)."
        )
    return rows


def as_tensor(values: Any, name: str) -> Tensor:
    """Real numbers as a tensor. A tensor keeps its device and its gradient."""
    data = _wrap(values, name).in_memory().data
    if isinstance(data, Tensor):
        return data
    native = np.float64 if data.dtype.itemsize > 8 else data.dtype.newbyteorder("=")
    return torch.from_numpy(np.array(data, dtype=native, order="C"))


def _wrap(values: Any, name: str) -> Rows:
    if isinstance(values, Rows):
        return values
    kind = SparseRows if is_sparse(values) else LazyRows if is_lazy(values) else Rows
    data = values if kind is not Rows or isinstance(values, Tensor) else _convert(values, name)
    if data.is_complex() if isinstance(data, Tensor) else data.dtype.kind == "c":
        raise TypeError(
            f"Got complex numbers for {name}. Pass real ones, for example from torch.view_as_real."
        )
    if isinstance(data, Tensor):
        if type(data) is not Tensor and type(data).__torch_dispatch__ is Tensor.__torch_dispatch__:
            # A subclass's notes by row, such as MONAI's, would not survive our indexing.
            data = data.as_subclass(Tensor)
        return kind(data.dequantize() if data.is_quantized else data)
    if data.dtype.kind not in "biuf":
        raise TypeError(
            f"Got {data.dtype} values for {name}. Encode them as numbers first, or parse any text."
        )
    rows = kind(data)
    rows.columns = column_names(values)
    return rows


def _convert(values: Any, name: str) -> Any:
    if holds_times(values):
        return join_columns(values, name)
    try:
        data = _as_array(values)
    except (TypeError, ValueError, RuntimeError) as error:
        if column_names(values):
            return join_columns(values, name)
        raise TypeError(
            f"Could not read {name} as numbers: {_odd_row(values) or error}. Pass a tensor, array, "
            "table or list of numbers, with no row missing and all of equal length."
        ) from error
    return (
        join_columns(values, name) if column_names(values) and data.dtype.kind in "mMSU" else data
    )


def _as_array(values: Any) -> Any:
    if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
        return torch.stack([torch.as_tensor(row) for row in values])
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        return np.where(np.ma.getmaskarray(values), np.nan, values.data)
    data = np.asarray(_at_once(values))
    if data.dtype != object:
        return data
    if data.ndim == 0:
        raise TypeError(f"it is a {type(values).__name__}")
    if hasattr(values, "isna"):
        data = np.where(np.asarray(values.isna()), np.nan, data)
    return np.array(data.tolist(), dtype=np.float64)


def _at_once(values: Any) -> Any:
    """A sequence in a form that NumPy need not walk row by row."""
    plain = isinstance(values, list | tuple | range | str) or hasattr(values, "__array__")
    if plain or not (isinstance(values, Sized) and hasattr(values, "__getitem__") and len(values)):
        return values
    with contextlib.suppress(TypeError, KeyError):
        if type(values[0]) is type(values):
            raise ValueError(
                f"each row is itself a {type(values).__name__}, so pass the array that it holds, "
                "such as .X or .obsm['X_pca']"
            )
        whole = values[:]
        return whole if isinstance(whole, np.ndarray | list | Tensor) else values
    return values


def _odd_row(values: Any) -> str | None:
    """What is wrong with the first row that is missing, or not as long as most."""
    if not isinstance(values, Sized) or not isinstance(values, Iterable):
        return None
    rows = values.to_pylist() if hasattr(values, "to_pylist") else values
    first = next(iter(rows), None)
    if isinstance(first, str):
        return "it holds text. Parse vectors that were saved as strings, as json.loads does"
    lengths = [
        len(row) if isinstance(row, Sized) and getattr(row, "shape", None) != () else 0
        for row in rows
    ]
    usual = statistics.mode([length for length in lengths if length] or [0])
    for place, length in enumerate(lengths):
        if length != usual:
            fault = f"has {length} values where most have {usual}" if length else "is missing"
            return f"row {place} {fault}"
    return None


def check_given_embeddings(embeddings: Any) -> None:
    """Refuse to work on the true kernel without the embeddings."""
    if embeddings is None:
        raise ValueError(
            "refine and the diagnostics need the embeddings, which the module does not keep. "
            "Pass embeddings=... with the rows that were fitted."
        )
