"""A folder of .npy or Parquet files, read as one array of rows."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..saving import Record, SavedByRecord
from ..support.precision import full_precision, warn
from ..support.types import FilePath, Indices
from .formats import Array, Column, Header, ShardFile
from .layout import FORMATS, find_files, format_of
from .scratch import Scratch

# Each memory map keeps a file open, and macOS allows a process only 256.
_MOST_OPEN_FILES = 64


class Shards(SavedByRecord):
    """The rows of many files as one (N, d) array, to pass wherever embeddings are taken.

    Only the files' headers are read here. A .npy file is mapped, not copied. Parquet cannot be read
    at random, so each file is decoded on first use, to a scratch file in the temporary folder. The
    workers of a `DataLoader` share that file. It has no name, and goes when this object does.

    A damaged file is refused, and so is one whose shape has changed since this object was made.
    Where the layout of a folder could be read in another way, a warning names the alternatives.

    Args:
        source: A file, a folder, a glob pattern, or a list of these. A folder is searched with its
            subfolders, in natural order (part-2 before part-10), and a list keeps its own order.
            Empty files, and names that begin with "." or "_", are passed over.
        column: The Parquet column of vectors, "column.field" for a field of a struct, or a list
            with a column for each dimension. By default, the only column of vectors.

    Attributes:
        paths: The files that hold rows, in order.
        shape: (N, d).

    Raises:
        FileNotFoundError: If `source` holds no .npy or Parquet file.
        ValueError: If a file is damaged, the files differ in width, or several columns could be
            the embeddings.

    Example:
        >>> import tempfile, numpy
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     numpy.save(f"{folder}/part-10.npy", numpy.ones((2, 8)))
        ...     numpy.save(f"{folder}/part-2.npy", numpy.ones((3, 8)))
        ...     {path.name: rows for path, rows in Shards(folder).locate([4, 0]).items()}
        {'part-2.npy': tensor([0]), 'part-10.npy': tensor([1])}
    """

    _saved_as = "Shards"
    _private_attributes = ("_files", "_folder", "_starts", "_maps", "_stamps", "_scratch")

    @full_precision
    def __init__(
        self, source: FilePath | Iterable[FilePath], *, column: str | Sequence[str] | None = None
    ) -> None:
        wanted = column if column is None or isinstance(column, str) else tuple(column)
        paths = find_files(source)
        # Taken first, so that a change while the headers are read is noticed too.
        stamps = {path: _stamp(path) for path in paths}
        headers = {path: _read_header(path, wanted) for path in paths}
        self._files = [file for file, _ in headers.values() if file is not None]
        if not self._files:
            raise ValueError(f"All files in {source} are empty. Pass files that hold rows.")
        first = self._files[0]
        for file in self._files:
            if file.width != first.width:
                raise ValueError(
                    f"Row 0 of {file.path} has {file.width} values, but those of {first.path} have "
                    f"{first.width}. Embed all with one model, or pass only the files that agree."
                )
        self._files = _in_one_column_order(self._files)
        _warn_of_headers(headers, self._files)
        self.paths = [file.path for file in self._files]
        # The working folder may change before the rows are read.
        self._hold(self._files, Path.cwd())
        self._stamps = {number: stamps[path] for number, path in enumerate(self.paths)}
        self._scratch = self._new_scratch()

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Array:
        """A copy of the rows at an integer, a slice, indices or a mask."""
        if isinstance(index, tuple) and len(index) > 1:
            raise TypeError(
                "Shards take one index, which is for the rows. Pass a list for several rows, and "
                "write shards[rows][..., columns] for some columns."
            )
        if isinstance(index, slice):
            index = np.arange(*index.indices(len(self)))
        index = self._as_indices(index)
        rows = np.empty((index.size, self.shape[1]), self.dtype)
        for number, positions, local in self._by_file(index.reshape(-1)):
            rows[positions] = self._open(number)[local].reshape(len(local), -1)
        return rows.reshape(*index.shape, self.shape[1])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)

    def locate(self, indices: Indices) -> dict[Path, torch.Tensor]:
        """Find the files that hold some rows, and the rows' numbers within those files.

        To index a NumPy array with the result, pass `rows.numpy()`. NumPy takes a tensor of one row
        for a scalar, and would drop a dimension.

        Args:
            indices: Rows of the whole set, or a mask.

        Returns:
            A dict from the path of each file that holds some of the rows, in the files' order, to
            an ascending int64 tensor of that file's own row numbers.

        Raises:
            IndexError: If an index is out of range.

        Example:
            >>> import tempfile, numpy
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     numpy.save(f"{folder}/part-0.npy", numpy.ones((3, 8)))
            ...     numpy.save(f"{folder}/part-1.npy", numpy.ones((3, 8)))
            ...     list(Shards(folder).locate([5, 3]).values())
            [tensor([0, 2])]
        """
        found = self._by_file(np.unique(self._as_indices(indices)))
        return {self.paths[number]: torch.from_numpy(local) for number, _, local in found}

    def take(self, indices: Indices, columns: str | Sequence[str] | None = None) -> Any:
        """Read any columns of some rows, such as their ids. This needs pyarrow.

        Args:
            indices: Rows in any order, which may repeat, or a mask.
            columns: The names of Parquet columns. By default, all. A .npy file has only one, which
                is named "embedding".

        Returns:
            A `pyarrow.Table` with a row for each index, in the order given. Views of strings
            come as large strings, and categories get 32-bit codes.

        Raises:
            IndexError: If an index is out of range.
            ValueError: If a file lacks one of the columns.

        Example:
            >>> import tempfile, pyarrow, pyarrow.parquet
            >>> table = pyarrow.table({"id": ["a", "b"], "vector": [[0.0, 1.0], [1.0, 0.0]]})
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     pyarrow.parquet.write_table(table, f"{folder}/part-0.parquet")
            ...     Shards(folder).take([1, 0], "id").to_pydict()
            {'id': ['b', 'a']}
        """
        import pyarrow as pa

        index = self._as_indices(indices).reshape(-1)
        names = [columns] if isinstance(columns, str) else columns
        # With no index, the first file still tells the columns.
        found = list(self._by_file(index)) or [(0, index, index)]
        tables = [self._take_from(number, local, names) for number, _, local in found]
        positions = np.concatenate([positions for _, positions, _ in found])
        return pa.concat_tables(tables, promote_options="permissive").take(positions.argsort())

    def __repr__(self) -> str:
        return f"Shards({len(self):,} rows of {self.shape[1]}, in {len(self.paths):,} files)"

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

    def _take_from(self, number: int, rows: Array, columns: Sequence[str] | None) -> Any:
        file = self._unchanged_file(number)
        return FORMATS[file.format].take(file, rows, columns)

    def _new_scratch(self) -> Scratch | None:
        """Room for the decoded rows of the files that cannot be mapped, if there are any."""
        lengths = [0 if FORMATS[file.format].can_be_mapped else file.length for file in self._files]
        if not any(lengths):
            return None
        return Scratch(lengths, self.shape[1], self.dtype)

    def _open(self, number: int) -> Array:
        file = self._unchanged_file(number)
        reader = FORMATS[file.format]
        if not reader.can_be_mapped:
            assert self._scratch is not None
            if not self._scratch.holds(number):
                self._scratch.write(number, reader.batches(file))
            return self._scratch.rows(number)
        # Other threads may change the dict at any time.
        mapped = self._maps.get(number)
        if mapped is None:
            with contextlib.suppress(KeyError):
                while len(self._maps) >= _MOST_OPEN_FILES:
                    # Drop the newest. Reads sweep the files in order, so the oldest is needed next.
                    self._maps.popitem()
            mapped = reader.map(file)
            self._maps[number] = mapped
        return mapped

    def _unchanged_file(self, number: int) -> ShardFile:
        """The file under its full path, if it still holds the rows that its header promised.

        Reading a mapped file that has been cut short would kill the process.
        """
        file = self._files[number]
        file = file._replace(path=self._folder / file.path)
        stamp = _stamp(file.path)
        known = self._stamps.get(number)
        if stamp == known:
            return file
        is_decoded = self._scratch is not None and self._scratch.holds(number)
        if (known is not None and is_decoded) or _read_header(file.path, file.column).file != file:
            raise OSError(f"{file.path} has changed since it was opened. Make a new Shards.")
        if known is not None:
            warn(
                UserWarning(
                    f"{file.path} was written to since it was opened. Its shape is the same, so "
                    "its present rows are read. Make a new Shards if you meant to change it."
                )
            )
        self._maps.pop(number, None)
        self._stamps[number] = stamp
        return file

    def _write_record(self) -> Record:
        record: Record = {"files": [tuple(file) for file in self._files], "folder": self._folder}
        # Only a worker that is being spawned gets these, so they never reach a file.
        if self._scratch is not None and self._scratch.can_be_sent:
            record["scratch"] = self._scratch
            record["stamps"] = self._stamps
        return record

    def _read_record(self, record: Record) -> None:
        self._hold([ShardFile(*fields) for fields in record["files"]], record["folder"])
        # The files may have been copied since. With no stamps, their headers are checked instead.
        self._stamps = record.get("stamps", {})
        self._scratch = record.get("scratch") or self._new_scratch()

    def _hold(self, files: list[ShardFile], folder: Path) -> None:
        """Stand for `files`, whose relative paths begin at `folder`."""
        self._files = files
        self._folder = folder
        self._starts = np.cumsum([0, *(file.length for file in files)], dtype=np.int64)
        self._maps: dict[int, Array] = {}
        self.shape = (int(self._starts[-1]), files[0].width)
        self.dtype = np.result_type(*{file.dtype for file in files})


def _stamp(path: Path) -> tuple[int, int, int]:
    """What changes when a file is written to or replaced."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns, status.st_ino


def _read_header(path: Path, column: Column | None) -> Header:
    if path.stat().st_size == 0:
        return Header(None)
    kind = format_of(path)
    if kind is not None:
        return kind.read_header(path, column)
    raise ValueError(
        f"{path} is neither a .npy nor a Parquet file. Download or write it again, or load it "
        "yourself and pass the array."
    )


def _in_one_column_order(files: list[ShardFile]) -> list[ShardFile]:
    """Tables with the same column for each dimension are all read in the order of the first."""
    orders: dict[frozenset[str], tuple[str, ...]] = {}
    ordered = []
    for file in files:
        if isinstance(file.column, tuple):
            file = file._replace(column=orders.setdefault(frozenset(file.column), file.column))
        ordered.append(file)
    return ordered


def _warn_of_headers(headers: dict[Path, Header], files: list[ShardFile]) -> None:
    """Each warning is given once, with the first file that raises it."""
    first_paths: dict[str, Path] = {}
    for path, header in headers.items():
        if header.warning is not None:
            first_paths.setdefault(header.warning, path)
    for warning, path in first_paths.items():
        warn(UserWarning(f"{path} {warning}"))
    columns = {file.column: file.path for file in files if file.column is not None}
    if len(columns) > 1:
        (first, first_path), (second, second_path), *_ = columns.items()
        warn(
            UserWarning(
                f"The rows of {first_path} are read from {first!r:.80}, and those of {second_path} "
                f"from {second!r:.80}, so they may not be the same kind of embedding. Pass a "
                "pattern that takes only one kind."
            )
        )
