"""A folder of .npy or Parquet files, read as one array of rows."""

import glob
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..support.types import (
    FilePath,
    Indices,
)
from .shard_files import Array, ShardFile, parquet_batches, read_header

_SUFFIXES = (".npy", ".parquet", ".pq")
# Each memory map keeps a file open, and macOS allows a process only 256.
_MOST_OPEN_FILES = 64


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

    def __init__(self, source: FilePath | Iterable[FilePath], *, column: str | None = None) -> None:
        headers = (read_header(path, column) for path in _find_files(source))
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

    def locate(self, indices: Indices) -> dict[Path, torch.Tensor]:
        """For each file that holds some of `indices`, in order: its own row numbers, ascending."""
        found = self._by_file(np.unique(self._as_indices(indices)))
        return {self.paths[number]: torch.from_numpy(local) for number, _, local in found}

    def __repr__(self) -> str:
        return f"Shards({len(self):,} rows of {self.shape[1]}, in {len(self.paths):,} files)"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_files": list(map(tuple, self._files)), "_maps": {}, "_decoded": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _files=list(map(ShardFile._make, state["_files"])))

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
                for rows in parquet_batches(file._replace(path=self._folder / file.path)):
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
