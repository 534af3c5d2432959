"""A scratch file of decoded Parquet rows, which a process shares with its loader's workers.

The file has no name, so it goes with the last process that holds it. It begins with a flag for each
shard, set once that shard's rows are written. Workers that decode one shard at the same time write
the same bytes to the same place, so they need no lock.
"""

import itertools
import multiprocessing.context
import multiprocessing.reduction
import os
import shutil
import tempfile
from collections.abc import Iterable
from typing import IO, Any

import numpy as np

from .formats import Array

# The rows begin on a page of their own, and so are aligned for any dtype.
_ALIGNMENT = 4096


class Scratch:
    """Room for shards of `lengths` rows. It takes disk space only as they are written."""

    def __init__(self, lengths: list[int], width: int, dtype: np.dtype[Any]) -> None:
        self._lengths = lengths
        self._width = width
        self._dtype = dtype
        first = len(lengths) + -len(lengths) % _ALIGNMENT
        sizes = (length * width * dtype.itemsize for length in lengths)
        self._offsets = list(itertools.accumulate(sizes, initial=first))
        self._bytes: Array | None = None
        # Made at once, so that workers which are forked before the first read share it too.
        self._file: IO[bytes] = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()

    @property
    def can_be_sent(self) -> bool:
        """Whether a worker is being spawned, to which the open file can be handed."""
        is_spawning = multiprocessing.context.get_spawning_popen() is not None
        return is_spawning and hasattr(multiprocessing.reduction, "DupFd")

    def __getstate__(self) -> dict[str, Any]:
        handle = multiprocessing.reduction.DupFd(self._file.fileno())
        return vars(self) | {"_file": handle, "_bytes": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _file=os.fdopen(state["_file"].detach(), "r+b", buffering=0))

    def holds(self, number: int) -> bool:
        """Whether a shard's rows have been written, by any process."""
        return bool(self._mapped()[number])

    def write(self, number: int, batches: Iterable[Array]) -> None:
        """Write all the rows of a shard."""
        offset = self._offsets[number]
        for rows in batches:
            offset = self._write_at(offset, rows.astype(self._dtype, copy=False).tobytes())
        self._write_at(number, b"\x01")

    def rows(self, number: int) -> Array:
        """A view of the rows of a shard that it `holds`."""
        stored = self._mapped()[self._offsets[number] : self._offsets[number + 1]]
        return stored.view(self._dtype).reshape(self._lengths[number], self._width)

    def _mapped(self) -> Array:
        if self._bytes is None:
            size = self._offsets[-1]
            if os.fstat(self._file.fileno()).st_size < size:
                _require_space(size)
                self._file.truncate(size)
            self._bytes = np.asarray(np.memmap(self._file, np.uint8, "r", shape=(size,)))
        return self._bytes

    def _write_at(self, offset: int, data: bytes) -> int:
        """Returns the offset after `data`."""
        left = memoryview(data)
        while left:
            if hasattr(os, "pwrite"):
                # Forked processes share one position in the file, so none may rely on that.
                written = os.pwrite(self._file.fileno(), left, offset)
            else:
                self._file.seek(offset)
                written = self._file.write(left)
            left = left[written:]
            offset += written
        return offset


def _require_space(needed: int) -> None:
    folder = tempfile.gettempdir()
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise OSError(
            f"Reading these Parquet files needs {needed / 1e9:,.1f} GB of scratch space, and "
            f"{folder} has {free / 1e9:,.1f} GB. Set TMPDIR to a larger disk, or save the "
            "vectors as .npy files, which need none."
        )
