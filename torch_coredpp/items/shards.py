"""A folder of .npy or Parquet files, read as one array of rows."""

import contextlib
import glob
import math
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

Array = np.ndarray[Any, Any]

_SUFFIXES = (".npy", ".parquet", ".pq")
# Each memory map keeps a file open, and macOS allows a process only 256.
_MOST_OPEN_FILES = 64
# Parquet is decoded this many values at a time.
_BATCH_VALUES = 1 << 22


class _File(NamedTuple):
    """What a file's header says. `column` is Parquet's, and the last two are those of .npy."""

    path: Path
    length: int
    width: int
    dtype: np.dtype[Any]
    column: str | None = None
    offset: int = 0
    fortran_shape: tuple[int, ...] | None = None


class Shards:
    """The rows of many files as one (N, d) array, to pass wherever embeddings are taken.

    Only the files' headers are read here. A .npy file is mapped, not copied. Parquet cannot be read
    at random, so on first use it is decoded to a scratch file in the temporary folder. That file
    has no name, and goes when this object does.

    Args:
        source: A file, a folder, a glob pattern, or a list of these. A folder is searched with its
            subfolders, in natural order (part-2 before part-10), and a list keeps its own order.
            Empty files, and names that begin with "." or "_", are passed over.
        column: The Parquet column of vectors. By default, the only one.

    Attributes:
        paths: The files that hold rows, in order.
        shape: (N, d).

    Example:
        >>> import tempfile, numpy
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     numpy.save(f"{folder}/part-10.npy", numpy.ones((2, 8)))
        ...     numpy.save(f"{folder}/part-2.npy", numpy.ones((3, 8)))
        ...     {path.name: rows for path, rows in Shards(folder).locate([4, 0]).items()}
        {'part-2.npy': tensor([0]), 'part-10.npy': tensor([1])}
    """

    def __init__(self, source: Any, *, column: str | None = None) -> None:
        headers = (_read_header(path, column) for path in _find_files(source))
        self._files = [file for file in headers if file is not None]
        if not self._files:
            raise ValueError(f"All files in {source} are empty. Pass files that hold rows.")
        first = self._files[0]
        for file in self._files:
            if file.width != first.width:
                raise ValueError(
                    f"Row 0 of {file.path} has {file.width} values, but those of {first.path} have "
                    f"{first.width}. Embed all with one model, or pass only the files that agree."
                )
        self.paths = [file.path for file in self._files]
        self._starts = np.cumsum([0, *(file.length for file in self._files)])
        self.shape = (int(self._starts[-1]), first.width)
        self.dtype = np.result_type(*{file.dtype for file in self._files})
        # The working folder may change before the rows are read.
        self._folder = Path.cwd()
        self._maps: dict[int, Array] = {}
        self._decoded: dict[int, Array] = {}

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Array:
        """A copy of the rows at an integer, a slice, indices or a mask."""
        if isinstance(index, slice):
            index = np.arange(*index.indices(len(self)))
        index = self._as_indices(index)
        rows = np.empty((index.size, self.shape[1]), self.dtype)
        for number, positions, local in self._by_file(index.reshape(-1)):
            rows[positions] = self._open(number)[local].reshape(len(local), -1)
        return rows.reshape(*index.shape, self.shape[1])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)

    def locate(self, indices: Any) -> dict[Path, torch.Tensor]:
        """For each file that holds some of `indices`, in order: its own row numbers, ascending."""
        found = self._by_file(np.unique(self._as_indices(indices)))
        return {self.paths[number]: torch.from_numpy(local) for number, _, local in found}

    def __repr__(self) -> str:
        return f"Shards({len(self):,} rows of {self.shape[1]}, in {len(self.paths):,} files)"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_files": list(map(tuple, self._files)), "_maps": {}, "_decoded": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _files=list(map(_File._make, state["_files"])))

    def _as_indices(self, index: Any) -> Array:
        index = np.asarray(index.cpu() if isinstance(index, torch.Tensor) else index)
        if index.dtype == bool and index.shape == self.shape[:1]:
            return np.flatnonzero(index)
        if index.size and index.dtype.kind not in "iu":
            raise TypeError(f"Got {index.dtype} indices. Pass integers, or a mask of {len(self)}.")
        outside = (index < 0) | (index >= len(self))
        if outside.any():
            raise IndexError(
                f"Index {index[outside][0]} is out of range. Use 0 to {len(self) - 1}."
            )
        return index.astype(np.int64, copy=False)

    def _by_file(self, index: Array) -> Iterator[tuple[int, Array, Array]]:
        """Each file's number, the positions in `index` that it holds, and its own rows there."""
        order = index.argsort(kind="stable")
        edges = index[order].searchsorted(self._starts)
        for number in np.flatnonzero(np.diff(edges)).tolist():
            positions = order[edges[number] : edges[number + 1]]
            yield number, positions, index[positions] - self._starts[number]

    def _open(self, number: int) -> Array:
        file = self._files[number]
        if file.column is not None:
            self._decoded = self._decoded or self._decode_parquet()
            return self._decoded[number]
        if number not in self._maps:
            if len(self._maps) == _MOST_OPEN_FILES:
                # Reads sweep the files in order, so the oldest map is the next to be needed.
                self._maps.popitem()
            shape = file.fortran_shape or (file.length, file.width)
            order: Any = "F" if file.fortran_shape else "C"
            path = self._folder / file.path
            mapped = np.memmap(path, file.dtype, "r", file.offset, shape, order)
            self._maps[number] = np.asarray(mapped)
        return self._maps[number]

    def _decode_parquet(self) -> dict[int, Array]:
        """The rows of each Parquet file, as views of one mapped scratch file."""
        files = {n: file for n, file in enumerate(self._files) if file.column is not None}
        lengths = [file.length for file in files.values()]
        folder = tempfile.gettempdir()
        needed = sum(lengths) * self.shape[1] * self.dtype.itemsize
        if needed > (free := shutil.disk_usage(folder).free):
            raise OSError(
                f"Reading these Parquet files needs {needed / 1e9:,.1f} GB of scratch space, and "
                f"{folder} has {free / 1e9:,.1f} GB. Set TMPDIR to a larger disk, or save the "
                "vectors as .npy files, which need none."
            )
        with tempfile.TemporaryFile() as scratch:
            for file in files.values():
                for rows in _parquet_batches(file._replace(path=self._folder / file.path)):
                    scratch.write(rows.astype(self.dtype, copy=False).tobytes())
            scratch.flush()
            mapped = np.memmap(scratch, self.dtype, "r", shape=(sum(lengths), self.shape[1]))
        return dict(zip(files, np.split(np.asarray(mapped), np.cumsum(lengths)[:-1]), strict=True))


def names_files(values: Any) -> bool:
    """Whether `values` is a path or a list of paths, and not a list of texts."""
    if isinstance(values, list | tuple):
        return bool(values) and all(
            isinstance(value, os.PathLike)
            or (isinstance(value, str) and value.lower().endswith(_SUFFIXES))
            for value in values
        )
    return isinstance(values, str | os.PathLike)


def _find_files(source: Any) -> list[Path]:
    entries = [source] if isinstance(source, str | os.PathLike) else list(source)
    paths = [path for entry in entries for path in _expand(os.path.expanduser(entry))]
    if not paths:
        raise ValueError("The list of shards is empty. Pass at least one file.")
    if len(set(paths)) < len(paths):
        repeated = next(path for path in paths if paths.count(path) > 1)
        raise ValueError(f"{repeated} is named twice. Pass each file once.")
    return paths


def _expand(entry: str) -> list[Path]:
    if os.path.isfile(entry):
        return [Path(entry)]
    if os.path.isdir(entry):
        found = _under(Path(entry))
    else:
        matches = [Path(match) for match in glob.glob(entry, recursive=True)]
        found = {path for match in matches if _is_visible(match) for path in _under(match)}
    if not found:
        raise FileNotFoundError(
            f"Found no .npy or .parquet file at {entry!r:.200}. Pass a file, a folder or a glob "
            "pattern. Encode any text as numbers first."
        )
    return sorted(found, key=_natural_order)


def _under(path: Path) -> set[Path]:
    if path.is_dir():
        return {found for child in path.iterdir() if _is_visible(child) for found in _under(child)}
    return {path} if path.suffix.lower() in _SUFFIXES else set()


def _is_visible(path: Path) -> bool:
    """Spark and Hadoop mark their bookkeeping, such as _SUCCESS, by an underscore."""
    return not path.name.startswith((".", "_"))


def _natural_order(path: Path) -> tuple[list[str | int], str]:
    pieces = re.split(r"([0-9]+)", path.as_posix())
    return [int(piece) if n % 2 else piece for n, piece in enumerate(pieces)], path.as_posix()


def _read_header(path: Path, column: str | None) -> _File | None:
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


def _read_npy_header(path: Path) -> _File | None:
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
    return _File(path, shape[0], width, dtype, None, offset, shape if is_fortran else None)


def _read_parquet_header(path: Path, column: str | None) -> _File | None:
    with _parquet(path) as parquet:
        schema, metadata = parquet.schema_arrow, parquet.metadata
    if metadata.num_rows == 0:
        return None
    column = _vector_column(schema, column, path)
    with _parquet(path) as parquet:
        width = len(next(parquet.iter_batches(1, columns=[column]))[0][0].as_py() or ())
    dtype = np.dtype(_element_type(schema.field(column).type).to_pandas_dtype())
    file = _File(path, metadata.num_rows, width, dtype, column)
    if width == 0 or _metadata_shows_bad_rows(file, metadata):
        for _ in _parquet_batches(file):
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


def _metadata_shows_bad_rows(file: _File, metadata: Any) -> bool:
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for chunk in map(group.column, range(group.num_columns)):
            if chunk.path_in_schema.rsplit(".", 2)[0] == file.column:
                nulls = chunk.statistics is not None and chunk.statistics.null_count
                if nulls or chunk.num_values != group.num_rows * file.width:
                    return True
    return False


def _parquet_batches(file: _File) -> Iterator[Array]:
    """The file's (n, width) rows, a batch at a time. A null or ragged one is refused."""
    import pyarrow.compute

    start, fault = 0, None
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
        row, length = int(odd[0]), int(lengths[odd[0]])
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
