"""Read one .npy or Parquet file: its header, and for Parquet its rows. Errors name the file."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

Array = np.ndarray[Any, Any]

# Parquet is decoded this many values at a time.
_BATCH_VALUES = 1 << 22


class ShardFile(NamedTuple):
    """What a file's header says. `column` is Parquet's, and the last two are those of .npy."""

    path: Path
    length: int
    width: int
    dtype: np.dtype[Any]
    column: str | None = None
    offset: int = 0
    fortran_shape: tuple[int, ...] | None = None


def read_header(path: Path, column: str | None) -> ShardFile | None:
    """None for a file with no rows."""
    with open(path, "rb") as stream:
        magic = stream.read(4)
    if not magic:
        return None
    if magic == b"PAR1":
        return _read_parquet_header(path, column)
    if magic == b"\x93NUM":
        return _read_npy_header(path)
    raise ValueError(
        f"{path} is neither a .npy nor a Parquet file. Download or write it again, or load it "
        "yourself and pass the array."
    )


def _read_npy_header(path: Path) -> ShardFile | None:
    formats = np.lib.format
    with open(path, "rb") as stream, _naming(path):
        is_first = formats.read_magic(stream) == (1, 0)
        read = formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
        shape, is_fortran, dtype = read(stream)
        offset = stream.tell()
    if shape[:1] == (0,):
        return None
    if len(shape) < 2 or 0 in shape or dtype.kind not in "biuf":
        raise ValueError(
            f"{path} holds {dtype} values of shape {shape}, not rows of real numbers. Save an "
            "(n, d) array, or pass a glob pattern that leaves this file out."
        )
    width = math.prod(shape[1:])
    complete = (path.stat().st_size - offset) // (width * dtype.itemsize)
    if complete < shape[0]:
        raise ValueError(
            f"{path} is truncated at row {complete} of {shape[0]}. Download or write it again."
        )
    return ShardFile(path, shape[0], width, dtype, None, offset, shape if is_fortran else None)


def _read_parquet_header(path: Path, column: str | None) -> ShardFile | None:
    with _parquet(path) as parquet:
        schema = parquet.schema_arrow
        metadata = parquet.metadata
    if metadata.num_rows == 0:
        return None
    column = _vector_column(schema, column, path)
    with _parquet(path) as parquet:
        width = len(next(parquet.iter_batches(1, columns=[column]))[0][0].as_py() or ())
    dtype = np.dtype(_element_type(schema.field(column).type).to_pandas_dtype())
    file = ShardFile(path, metadata.num_rows, width, dtype, column)
    if width == 0 or _metadata_shows_bad_rows(file, metadata):
        for _ in parquet_batches(file):
            pass  # It raises at the row.
    return file


def _vector_column(schema: Any, column: str | None, path: Path) -> str:
    import pyarrow as pa

    elements = {field.name: _element_type(field.type) for field in schema}
    lists = {name: kind for name, kind in elements.items() if kind is not None}
    floats = [name for name, kind in lists.items() if pa.types.is_floating(kind)]
    integers = [name for name, kind in lists.items() if pa.types.is_integer(kind)]
    # Beside a column of floats, lists of integers are token ids.
    choices = floats or integers
    if column in floats + integers or (column is None and len(choices) == 1):
        return column or choices[0]
    if not choices:
        raise ValueError(
            f"{path} has no column of vectors among {schema.names}. Save each embedding as a list "
            "of floats, or pass a glob pattern that leaves this file out."
        )
    fault = "several columns of vectors" if column is None else f"no vectors in {column!r}"
    raise ValueError(f"{path} has {fault}. Pass Shards(source, column=...) with one of {choices}.")


def _element_type(arrow_type: Any) -> Any:
    """That of a list of any kind, and None for another type."""
    import pyarrow as pa

    plain = getattr(arrow_type, "storage_type", arrow_type)
    kinds = (pa.ListType, pa.LargeListType, pa.FixedSizeListType)
    return plain.value_type if isinstance(plain, kinds) else None


def _metadata_shows_bad_rows(file: ShardFile, metadata: Any) -> bool:
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for chunk in map(group.column, range(group.num_columns)):
            if chunk.path_in_schema.rsplit(".", 2)[0] == file.column:
                nulls = chunk.statistics is not None and chunk.statistics.null_count
                if nulls or chunk.num_values != group.num_rows * file.width:
                    return True
    return False


def parquet_batches(file: ShardFile) -> Iterator[Array]:
    """The file's (n, width) rows, a batch at a time. A null or ragged one is refused."""
    import pyarrow.compute

    start = 0
    fault = None
    with _parquet(file.path) as parquet:
        size = max(1, _BATCH_VALUES // max(1, file.width))
        for batch in parquet.iter_batches(size, columns=[file.column]):
            vectors = getattr(batch[0], "storage", batch[0])
            lengths = pyarrow.compute.list_value_length(vectors).fill_null(0).to_numpy()
            if fault := _first_fault(vectors, lengths, file.width):
                break
            yield vectors.flatten().to_numpy().reshape(len(vectors), file.width)
            start += len(vectors)
    if fault:
        raise ValueError(
            f"Row {start + fault[0]} of {file.path} {fault[1]}. Drop it, or embed it again."
        )


def _first_fault(vectors: Any, lengths: Array, width: int) -> tuple[int, str] | None:
    if len(odd := np.flatnonzero((lengths != width) | (lengths == 0))):
        row = int(odd[0])
        length = int(lengths[odd[0]])
        return row, f"has {length} values where row 0 has {width}" if length else "is null or empty"
    if (values := vectors.flatten()).null_count:
        nulls = values.is_null().to_numpy(zero_copy_only=False)
        return int(nulls.argmax()) // width, "holds a null or NaN"
    return None


@contextlib.contextmanager
def _parquet(path: Path) -> Iterator[Any]:
    try:
        import pyarrow.parquet
    except ImportError:
        raise ImportError(f"Reading {path} needs pyarrow. Run: pip install pyarrow") from None
    # Without the small buffer, a whole row group would be read into memory.
    options = {"buffer_size": 1 << 20, "pre_buffer": False}
    with _naming(path), pyarrow.parquet.ParquetFile(path, **options) as parquet:
        yield parquet


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Put the file's name in a reader's own error."""
    try:
        yield
    except (ValueError, OSError) as error:
        raise ValueError(
            f"{path} is truncated or damaged ({error}). Download or write it again."
        ) from error
