"""What a .npy or Parquet file is and holds, from its header. Errors name the file."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

Array = np.ndarray[Any, Any]
# One column of vectors, or a column for each dimension.
Column = str | tuple[str, ...]

_MAGIC = {b"PAR1": "parquet", b"\x93NUM": "npy"}


class ShardFile(NamedTuple):
    """What a file's header says. `column` is Parquet's, and the last two are those of .npy."""

    path: Path
    length: int
    width: int
    dtype: np.dtype[Any]
    column: Column | None = None
    offset: int = 0
    fortran_shape: tuple[int, ...] | None = None


class Header(NamedTuple):
    """A file, or None if it has no rows, and any doubt about what was taken from it."""

    file: ShardFile | None
    doubt: str | None = None


def format_of(path: Path) -> str | None:
    """Which of "npy" and "parquet" a file's first bytes say that it is, if either."""
    with open(path, "rb") as stream:
        return _MAGIC.get(stream.read(4))


def read_npy_header(path: Path) -> Header:
    """The first array of a .npy file."""
    formats = np.lib.format
    with open(path, "rb") as stream, naming(path):
        is_first = formats.read_magic(stream) == (1, 0)
        read = formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
        shape, is_fortran, dtype = read(stream)
        offset = stream.tell()
    extra_bytes = path.stat().st_size - offset - math.prod(shape) * dtype.itemsize
    doubt = None
    if extra_bytes > 0:
        doubt = (
            "goes on after its first array, as when np.save was called again and again on one open "
            "file. Only that first array is read. Load the others by calling np.load again on the "
            "open file, and save them joined."
        )
    if shape[:1] == (0,):
        return Header(None, doubt)
    if dtype.kind == "V" and dtype.itemsize == 2:
        raise ValueError(
            f"{path} holds two raw bytes for each value, which is how NumPy saves bfloat16. Save "
            "the rows as float32, or pass torch.from_numpy(np.load(path).view('int16'))"
            ".view(torch.bfloat16)."
        )
    if len(shape) < 2 or 0 in shape or dtype.kind not in "biuf":
        raise ValueError(
            f"{path} holds {dtype} values of shape {shape}, not rows of real numbers. Save an "
            "(n, d) array, or pass a glob pattern that leaves this file out."
        )
    width = math.prod(shape[1:])
    if extra_bytes < 0:
        complete = (path.stat().st_size - offset) // (width * dtype.itemsize)
        raise ValueError(
            f"{path} is truncated at row {complete} of {shape[0]}. Download or write it again."
        )
    fortran_shape = shape if is_fortran else None
    return Header(ShardFile(path, shape[0], width, dtype, None, offset, fortran_shape), doubt)


def map_npy(file: ShardFile) -> Array:
    """The file's rows, mapped into memory."""
    shape = file.fortran_shape or (file.length, file.width)
    order: Any = "F" if file.fortran_shape else "C"
    return np.asarray(np.memmap(file.path, file.dtype, "r", file.offset, shape, order))


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name in a reader's own error."""
    try:
        yield
    except (ValueError, OSError) as error:
        raise ValueError(
            f"{path} is truncated or damaged ({error}). Download or write it again."
        ) from error
