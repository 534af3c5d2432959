"""pandas, polars and Arrow tables: their columns as numbers, and the one that drowns the rest."""

from typing import Any

import numpy as np

from ..support.bandwidth import PROBE_SIZE, fixed_sample
from ..support.notices import warn
from .rows import Rows

__all__ = [
    "DominantColumnWarning",
    "column_names",
    "holds_times",
    "join_columns",
    "warn_of_dominant_column",
]


_DOMINANT_SHARE = 0.95


class DominantColumnWarning(UserWarning):
    """One column of a table holds nearly all of its variance, so it alone sets the distances."""


def column_names(values: Any) -> list[Any]:
    """The names of a table's columns. Anything else has none."""
    if not hasattr(values, "__array__"):
        return []
    return list(getattr(values, "column_names" if hasattr(values, "num_rows") else "columns", ()))


def holds_times(table: Any) -> bool:
    """Whether a polars table has times, which as an array would count in units of their own."""
    dtypes = getattr(table, "dtypes", ()) if column_names(table) else ()
    return any(hasattr(dtype, "is_temporal") and dtype.is_temporal() for dtype in dtypes)


def join_columns(table: Any, name: str) -> np.ndarray[Any, Any]:
    """The (N, d) numbers of a table whose columns differ in type. Times count in seconds."""
    numbers = []
    texts: list[Any] = []
    vectors: list[Any] = []
    for place, label in enumerate(column_names(table)):
        column = table.iloc[:, place] if hasattr(table, "iloc") else table[label]
        try:
            numbers.append(_as_numbers(column))
        except (TypeError, ValueError):
            holds_vectors = any(np.ndim(cell) for cell in np.asarray(column))
            (vectors if holds_vectors else texts).append(label)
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
    share, place = (variances / variances.sum()).max(0)
    if share > _DOMINANT_SHARE and variances.count_nonzero() > 1:
        warn(
            DominantColumnWarning(
                f"Column {rows.columns[int(place)]!r} holds {share:.1%} of the variance, so the "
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
