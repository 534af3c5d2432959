"""From whatever holds the user's numbers, tables included, to rows or a tensor."""

import contextlib
import statistics
from collections.abc import Callable, Iterable, Sized
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from ..kernels.bandwidth import PROBE_SIZE
from ..saving import saved_by_key
from ..shards.layout import names_files
from ..shards.shards import Shards
from ..support.precision import warn
from ..support.randomness import fixed_sample
from .rows import FileRows, LazyRows, Rows, SparseRows, is_lazy, is_sparse

# Beyond this share of the variance, the other columns hardly change a distance.
_DOMINANT_SHARE = 0.95


def as_rows(embeddings: Any, allow_empty: bool = False, name: str = "embeddings") -> Rows:
    """Wrap embeddings of shape (N, ...), however they are held. Their values are not read."""
    if names_files(embeddings):
        embeddings = Shards(embeddings)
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
    native = data.dtype.newbyteorder("=")
    if native.itemsize > 8:
        # torch has no long double.
        native = np.float64
    return torch.from_numpy(np.array(data, dtype=native, order="C"))


def _wrap(values: Any, name: str) -> Rows:
    if isinstance(values, Rows):
        return values
    if isinstance(values, Shards):
        return FileRows(values)
    kind: type[Rows] = Rows
    data = values
    if is_sparse(values):
        kind = SparseRows
    elif is_lazy(values):
        kind = LazyRows
    elif not isinstance(values, Tensor):
        data = _convert(values, name)

    if _is_complex(data):
        raise TypeError(
            f"Got complex numbers for {name}. Pass real ones, for example from torch.view_as_real."
        )
    if isinstance(data, Tensor):
        if type(data) is not Tensor and type(data).__torch_dispatch__ is Tensor.__torch_dispatch__:
            # A subclass's notes by row, such as MONAI's, would not survive our indexing.
            data = data.as_subclass(Tensor)
        if data.is_quantized:
            data = data.dequantize()
        return kind(data)
    if data.dtype.kind not in "biuf":
        raise TypeError(
            f"Got {data.dtype} values for {name}. Encode them as numbers first, or parse any text."
        )
    rows = kind(data)
    rows.columns = column_names(values)
    return rows


def _is_complex(data: Any) -> bool:
    if isinstance(data, Tensor):
        return data.is_complex()
    return data.dtype.kind == "c"


def _convert(values: Any, name: str) -> Any:
    if isinstance(values, DataLoader):
        raise TypeError(
            f"Got a DataLoader for {name}. Pass the rows themselves, such as those from "
            "torch_coredpp.embed(model, loader)."
        )
    if isinstance(values, list | tuple) and values and isinstance(values[0], str | bytes):
        # NumPy would first pad every text to the length of the longest.
        raise TypeError(f"Got text for {name}. Encode them as numbers first, or parse any text.")
    if hasattr(values, "with_format") and hasattr(values, "num_rows"):
        # A Hugging Face dataset, which is an Arrow table within.
        values = values.with_format("arrow")[:]
    if holds_times(values):
        return join_columns(values, name)
    try:
        data = _as_array(values)
    except (TypeError, ValueError, RuntimeError) as error:
        if column_names(values):
            return join_columns(values, name)
        raise TypeError(
            f"Could not read {name} as numbers: {odd_row(values) or error}. Pass a tensor, array, "
            "table or list of numbers, with no row missing and all of equal length."
        ) from error
    if column_names(values) and data.dtype.kind in "mMSU":
        # The table's columns hold times or text.
        return join_columns(values, name)
    return data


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
    is_plain = isinstance(values, list | tuple | range | str) or hasattr(values, "__array__")
    is_sequence = isinstance(values, Sized) and hasattr(values, "__getitem__")
    if is_plain or not is_sequence or len(values) == 0:
        return values
    with contextlib.suppress(TypeError, KeyError):
        if type(values[0]) is type(values):
            raise ValueError(
                f"each row is itself a {type(values).__name__}, so pass the array that it holds, "
                "such as .X or .obsm['X_pca']"
            )
        whole = values[:]
        if isinstance(whole, np.ndarray | list | Tensor):
            return whole
    return values


def odd_row(values: Any, describe: Callable[[int], str] = "row {}".format) -> str | None:
    """What is wrong with the first row that is missing, or not as long as most."""
    if not isinstance(values, Sized) or not isinstance(values, Iterable):
        return None
    rows = values.to_pylist() if hasattr(values, "to_pylist") else values
    first = next(iter(rows), None)
    if isinstance(first, str):
        return "it holds text. Parse vectors that were saved as strings, as json.loads does"
    lengths = [_length_of(row) for row in rows]
    usual = statistics.mode([length for length in lengths if length] or [0])
    for position, length in enumerate(lengths):
        if length == usual:
            continue
        if length == 0:
            return f"{describe(position)} is missing"
        return f"{describe(position)} has {length} values where most have {usual}"
    return None


def _length_of(row: Any) -> int:
    is_scalar = not isinstance(row, Sized) or getattr(row, "shape", None) == ()
    return 0 if is_scalar else len(row)


def check_given_embeddings(embeddings: Any) -> None:
    """Refuse to work on the true kernel without the embeddings."""
    if embeddings is None:
        raise ValueError(
            "refine and the diagnostics need the embeddings, which the module does not keep. "
            "Pass embeddings=... with the rows that were fitted."
        )


@saved_by_key("DominantColumnWarning")
class DominantColumnWarning(UserWarning):
    """Warns that one column of a table holds nearly all of the variance.

    That column alone then decides which rows are alike. It is often an id, a time or a code. Drop
    it, or standardise the columns. If it is meant to decide, filter this warning out.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", DominantColumnWarning)
    """


def column_names(values: Any) -> list[Any]:
    """The names of a table's columns. Anything else has none."""
    if not hasattr(values, "__array__"):
        return []
    is_arrow = hasattr(values, "num_rows")
    if is_arrow:
        return list(getattr(values, "column_names", ()))
    return list(getattr(values, "columns", ()))


def holds_times(table: Any) -> bool:
    """Whether a polars table has times, which as an array would count in units of their own."""
    if not column_names(table):
        return False
    dtypes = getattr(table, "dtypes", ())
    return any(hasattr(dtype, "is_temporal") and dtype.is_temporal() for dtype in dtypes)


def join_columns(table: Any, name: str) -> np.ndarray[Any, Any]:
    """The (N, d) numbers of a table whose columns differ in type. Times count in seconds."""
    numbers = []
    texts: list[Any] = []
    vectors: list[Any] = []
    for position, label in enumerate(column_names(table)):
        column = table.iloc[:, position] if hasattr(table, "iloc") else table[label]
        try:
            numbers.append(_as_numbers(column))
        except (TypeError, ValueError):
            if any(np.ndim(cell) for cell in np.asarray(column)):
                vectors.append(label)
            else:
                texts.append(label)
    if vectors:
        raise TypeError(
            f"Column {vectors[0]!r} of {name} holds vectors. If they are the embeddings, pass "
            f"that column alone: table[{vectors[0]!r}]."
        )
    if texts:
        raise TypeError(
            f"Found text or other values that are not numbers in {name}, in columns {texts}. "
            "Pass the numeric columns only, or embed the text first."
        )
    return np.stack(numbers, 1)


def warn_of_dominant_column(rows: Rows) -> None:
    """Name a table's column that holds nearly all of the variance."""
    if len(rows.columns) != rows.dim or min(len(rows), rows.dim) < 2:
        return
    variances = rows.read(fixed_sample(len(rows), PROBE_SIZE), rows.device).double().var(0)
    share, position = (variances / variances.sum()).max(0)
    if share > _DOMINANT_SHARE and variances.count_nonzero() > 1:
        warn(
            DominantColumnWarning(
                f"Column {rows.columns[int(position)]!r} holds {share:.1%} of the variance, so the "
                "others hardly count. Drop it if it is an id, a time or a code, or standardise "
                "the columns."
            )
        )


def _as_numbers(column: Any) -> np.ndarray[Any, Any]:
    # A pandas column with a time zone gives its times as objects, but not through `values`.
    zoned = getattr(getattr(column, "dtype", None), "tz", None)
    cells = np.asarray(column.values if zoned else column)
    if cells.ndim > 1:
        raise TypeError("it holds vectors")
    if cells.dtype.kind in "mM":
        return (cells - np.zeros((), cells.dtype)) / np.timedelta64(1, "s")
    if hasattr(column, "isna"):
        cells = np.where(np.asarray(column.isna()), np.nan, cells)
    return cells.astype(np.float64)
