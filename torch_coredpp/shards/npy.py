"""NumPy's .npy files, which are mapped into memory and never copied."""

import math
import tokenize
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .formats import Array, Column, Header, ShardFile, ShardFormat, naming


class Npy(ShardFormat):
    """One array of rows. To `take`, it is a table with the one column "embedding"."""

    name = "npy"
    suffixes = (".npy",)
    magic = b"\x93NUM"
    can_be_mapped = True

    def read_header(self, path: Path, column: Column | None) -> Header:
        """The file's first array."""
        return _read_header(path)

    def map(self, file: ShardFile) -> Array:
        """The rows, in the shape and the order in which they were saved."""
        shape = file.fortran_shape or (file.length, file.width)
        order: Any = "F" if file.fortran_shape else "C"
        return np.asarray(np.memmap(file.path, file.dtype, "r", file.offset, shape, order))

    def take(self, file: ShardFile, rows: Array, columns: Sequence[str] | None) -> Any:
        """The rows themselves, since there is nothing else."""
        import pyarrow as pa

        if list(columns or ["embedding"]) != ["embedding"]:
            raise ValueError(
                f"{file.path} is a .npy file, which has no columns such as {list(columns or ())}. "
                "Use locate to find these rows in the files that hold your other columns."
            )
        # Arrow takes only the machine's own byte order.
        values = self.map(file)[rows].astype(file.dtype.newbyteorder("="))
        vectors = pa.FixedSizeListArray.from_arrays(pa.array(values.reshape(-1)), file.width)
        return pa.table({"embedding": vectors})


def _read_header(path: Path) -> Header:
    formats = np.lib.format
    # NumPy reads the header as Python source.
    with open(path, "rb") as stream, naming(path, SyntaxError, TypeError, tokenize.TokenError):
        is_first = formats.read_magic(stream) == (1, 0)
        read = formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
        shape, is_fortran, dtype = read(stream)
        offset = stream.tell()
    extra_bytes = path.stat().st_size - offset - math.prod(shape) * dtype.itemsize
    warning = None
    if extra_bytes > 0:
        warning = (
            "goes on after its first array, as when np.save was called again and again on one open "
            "file. Only that first array is read. Load the others by calling np.load again on the "
            "open file, and save them joined."
        )
    if shape[:1] == (0,):
        return Header(None, warning)
    if dtype.kind == "V" and dtype.itemsize == 2:
        raise ValueError(
            f"{path} holds two raw bytes for each value, which is how NumPy saves bfloat16. Save "
            "the rows as float32, or pass torch.from_numpy(np.load(path).view('int16'))"
            ".view(torch.bfloat16)."
        )
    if len(shape) < 2 or min(shape) < 1 or dtype.kind not in "biuf":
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
    file = ShardFile(path, shape[0], width, dtype, None, offset, fortran_shape, Npy.name)
    return Header(file, warning)
