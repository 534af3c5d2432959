"""Views of the user's embeddings, dense, sparse or on disk, that read a few rows at a time."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..shards.shards import Shards
from ..support.memory import chunk_slices, free_memory, require_memory
from ..support.precision import moved, precise_device

# Rows move to the device once if they leave it this many times as much memory for the work.
_ROOM_FOR_WORK = 2
# An array on disk is slow to jump about in, so one of this size is loaded.
_LOADED_BYTES = 1 << 29
_SIGNED_OF_SIZE = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}
# Every chunk, and the few thousand rows that seed a fit, must be held dense.
WIDEST = 1 << 17


class Rows:
    """N rows of `dim` numbers, held as a tensor or an array of shape (N, ...).

    Attributes:
        data: The user's container, untouched.
        dtype: float32 if that holds every value exactly, otherwise float64.
        given_dtype: The type that the user's values came in, which tells how they were rounded.
        columns: The names of the columns, if the rows came from a table.
        files: The files, if they came from some.
    """

    columns: Sequence[Any] = ()
    files: Shards | None = None

    def __init__(self, data: Any) -> None:
        self.data = data
        self.given_dtype = data.dtype
        self.dim = math.prod(data.shape[1:])
        if isinstance(data, Tensor):
            self.device = data.device
            is_float = data.is_floating_point()
        else:
            self.device = torch.device("cpu")
            is_float = data.dtype.kind == "f"
        # float32 holds integers of up to 24 bits.
        widest_exact = 4 if is_float else 2
        self.dtype = torch.float32 if data.dtype.itemsize <= widest_exact else torch.float64

    def __len__(self) -> int:
        return self.data.shape[0]

    @property
    def shape(self) -> tuple[int, int]:
        """(N, dim)."""
        return len(self), self.dim

    @property
    def epsilon(self) -> float:
        """The relative spacing of the values that the user's own type can hold. 0 for integers."""
        dtype = self.given_dtype
        if isinstance(dtype, torch.dtype) and dtype.is_floating_point:
            return torch.finfo(dtype).eps
        if isinstance(dtype, np.dtype) and dtype.kind == "f":
            return float(np.finfo(dtype).eps)
        return 0.0

    def read(self, index: Tensor | slice, device: torch.device) -> Tensor:
        """The (*index.shape, dim) rows at `index`. They may share memory with the user's."""
        if isinstance(index, slice):
            return self._convert(self._cut(index), device)
        found = self._convert(self._take(index.reshape(-1).to(self.device)), device)
        return found.view(*index.shape, self.dim)

    def in_memory(self) -> "Rows":
        """The same rows in a container that can be indexed in any way."""
        return self

    def held_on(self, device: torch.device) -> "Rows":
        """A copy on `device` if that saves reading them again and again, and they fit."""
        size = len(self) * self.dim * self.dtype.itemsize
        if device.type == "cpu":
            pays = type(self) is LazyRows and size <= _LOADED_BYTES
        else:
            pays = self.device != device and size * (1 + _ROOM_FOR_WORK) <= free_memory(device)
        if not pays:
            return self
        values = torch.empty(len(self), self.dim, dtype=self.dtype, device=device)
        for chunk in chunk_slices(len(self), self.dim, device):
            values[chunk] = self.read(chunk, device)
        held = Rows(values)
        held.given_dtype = self.given_dtype
        held.columns = self.columns
        held.files = self.files
        return held

    def describe(self, row: int) -> str:
        """A row as the user knows it, for a message."""
        if self.files is None or row >= len(self.files):
            return f"row {row}"
        path, row_in_file = self.files.locate([row]).popitem()
        return f"row {int(row_in_file)} of {path}"

    def _cut(self, index: slice) -> Any:
        return self.data[index]

    def _take(self, index: Tensor) -> Any:
        if not isinstance(self.data, Tensor):
            # `take` is the quicker, but would first copy all of an array in another order.
            if self.data.flags.c_contiguous:
                return self.data.take(index.numpy(), 0)
            return self.data[index.numpy()]
        if self.data.is_floating_point():
            return self.data.index_select(0, index)
        # torch cannot index the wider unsigned types, but it can index their bits.
        bits = self.data.view(_SIGNED_OF_SIZE[self.data.dtype.itemsize])
        return bits.index_select(0, index).view(self.data.dtype)

    def _convert(self, chunk: Any, device: torch.device) -> Tensor:
        shape = (chunk.shape[0], self.dim)
        if isinstance(chunk, Tensor):
            return moved(chunk, device, self.dtype).reshape(shape).contiguous()
        native = np.float32 if self.dtype == torch.float32 else np.float64
        # torch takes neither a read-only array nor negative strides, even in a single row.
        if chunk.flags.owndata and chunk.flags.writeable:
            values = np.asarray(chunk, dtype=native, order="C")
        else:
            values = np.array(chunk, dtype=native, order="C")
        return torch.from_numpy(values).view(shape).to(device)


class ChosenRows(Rows):
    """Some of another's rows, at `index`, without a copy."""

    def __init__(self, whole: Rows, index: Tensor) -> None:
        super().__init__(whole.data)
        self.dtype = whole.dtype
        self.given_dtype = whole.given_dtype
        self._whole = whole
        self._index = index.to(whole.device)
        self.columns = whole.columns

    def __len__(self) -> int:
        return len(self._index)

    def describe(self, row: int) -> str:
        """The row as it is numbered in the whole."""
        return self._whole.describe(int(self._index[row]))

    def _cut(self, index: slice) -> Any:
        return self._whole._take(self._index[index])

    def _take(self, index: Tensor) -> Any:
        return self._whole._take(self._index[index])


class JoinedRows(Rows):
    """The rows of one set and then those of another, without a copy."""

    def __init__(self, first: Rows, second: Rows) -> None:
        super().__init__(first.data)
        self._first = first
        self._second = second
        self.columns = first.columns
        self.files = first.files
        self.dtype = torch.promote_types(first.dtype, second.dtype)
        self.device = precise_device(first.device)

    def __len__(self) -> int:
        return len(self._first) + len(self._second)

    @property
    def epsilon(self) -> float:
        """That of the coarser set."""
        return max(self._first.epsilon, self._second.epsilon)

    def _cut(self, index: slice) -> Any:
        return self._take(torch.arange(*index.indices(len(self)), device=self.device))

    def _take(self, index: Tensor) -> Any:
        rows = index.new_empty(len(index), self.dim, dtype=self.dtype)
        for part, start in ((self._first, 0), (self._second, len(self._first))):
            positions = ((index >= start) & (index < start + len(part))).nonzero().squeeze(1)
            rows[positions] = part.read(index[positions] - start, self.device).to(self.dtype)
        return rows


def is_lazy(values: Any) -> bool:
    """Whether `values` is a numeric array of rows that is not simply in memory."""
    dtype = getattr(values, "dtype", None)
    return (
        isinstance(dtype, np.dtype)
        and dtype.kind in "biuf"
        and len(getattr(values, "shape", None) or ()) >= 2
        and hasattr(values, "__getitem__")
        and not hasattr(type(values), "__array_interface__")
        and not hasattr(values, "__dlpack__")
    )


class LazyRows(Rows):
    """Asks its container only for slices, or for distinct rows in rising order."""

    def in_memory(self) -> Rows:
        """All of the array, loaded."""
        return Rows(_dense(self.data[:]))

    def _cut(self, index: slice) -> Any:
        return _dense(self.data[index])

    def _take(self, index: Tensor) -> Any:
        wanted, positions = np.unique(index.numpy(), return_inverse=True)
        if len(wanted) == 0:
            return self._cut(slice(0))
        try:
            found = _dense(self.data[wanted])
        except (TypeError, IndexError, NotImplementedError):
            runs = np.split(wanted, np.flatnonzero(np.diff(wanted) > 1) + 1)
            found = np.concatenate(
                [self._cut(slice(int(run[0]), int(run[-1]) + 1)) for run in runs]
            )
        return found[positions]


class FileRows(LazyRows):
    """The rows of `Shards`, which can be read in any order."""

    def __init__(self, data: Shards) -> None:
        super().__init__(data)
        self.files = data

    def _take(self, index: Tensor) -> Any:
        return self.data[index]


def _dense(chunk: Any) -> np.ndarray[Any, Any]:
    """A store of sparse rows, such as a backed AnnData's, gives sparse chunks."""
    return np.asarray(chunk.toarray() if hasattr(chunk, "toarray") else chunk)


def is_sparse(values: Any) -> bool:
    """Whether `values` is one of SciPy's or torch's sparse matrices."""
    if isinstance(values, Tensor):
        return values.layout != torch.strided
    return hasattr(values, "tocsr")


class SparseRows(Rows):
    """Holds the stored values row by row, with the column of each."""

    def __init__(self, data: Any) -> None:
        super().__init__(data)
        if self.dim > WIDEST:
            raise ValueError(
                f"The sparse matrix has {self.dim:,} columns, and the limit is {WIDEST:,}, since "
                "chunks of it are made dense. Drop rare columns, or reduce it with TruncatedSVD."
            )
        if isinstance(data, Tensor):
            entries = data.to_sparse_coo().coalesce()
            if entries.dense_dim():
                entries = entries.to_dense().to_sparse_coo()
            rows, *others = entries.indices()
            self._columns = torch.zeros_like(rows)
            for positions, size in zip(others, data.shape[1:], strict=True):
                self._columns = self._columns * size + positions
            bounds = torch.arange(len(self) + 1, device=self.device)
            self._starts = torch.searchsorted(rows, bounds)
            self._values = entries.values()
        else:
            entries = data.reshape(len(self), self.dim).tocsr()
            self._starts = torch.from_numpy(entries.indptr.astype(np.int64))
            self._columns = torch.from_numpy(entries.indices.astype(np.int64))
            self._values = Rows(entries.data).read(slice(None), self.device).squeeze(1)

    def in_memory(self) -> Rows:
        """The matrix, dense."""
        needed = len(self) * self.dim * self.dtype.itemsize
        require_memory(needed, self.device, "Making the sparse matrix dense", "Pass fewer items.")
        return Rows(self.read(slice(None), self.device).view(self.data.shape))

    def _cut(self, index: slice) -> Tensor:
        return self._take(torch.arange(*index.indices(len(self)), device=self.device))

    def _take(self, index: Tensor) -> Tensor:
        starts = self._starts[index]
        counts = self._starts[index + 1] - starts
        rows = torch.repeat_interleave(counts)
        positions = torch.arange(len(rows), device=self.device)
        positions += (starts + counts - counts.cumsum(0))[rows]
        dense = torch.zeros(len(index), self.dim, dtype=self.dtype, device=self.device)
        values = self._values[positions].to(self.dtype)
        return dense.index_put_((rows, self._columns[positions]), values, accumulate=True)
