"""What a file of rows holds, and what a file format must offer so that `Shards` can read it.

To add a format, subclass `ShardFormat` in a file of its own, and list it in `layout.FORMATS`.
"""

import abc
import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

Array = np.ndarray[Any, Any]
# One column of vectors, or a column for each dimension.
Column = str | tuple[str, ...]


class ShardFile(NamedTuple):
    """What a file's header says.

    Attributes:
        column: In a table, what holds the embeddings.
        offset: In a file that can be mapped, the byte at which the rows begin.
        fortran_shape: The array's shape, if it is stored column by column.
        format: The name of its `ShardFormat`.
    """

    path: Path
    length: int
    width: int
    dtype: np.dtype[Any]
    column: Column | None
    offset: int
    fortran_shape: tuple[int, ...] | None
    format: str


class Header(NamedTuple):
    """A file, or None if it has no rows, and any warning about what was taken from it."""

    file: ShardFile | None
    warning: str | None = None


class ShardFormat(abc.ABC):
    """A file format. It sets `can_be_mapped` and gives `map`, or else it gives `batches`.

    Attributes:
        name: What a `ShardFile` calls it.
        suffixes: Its usual ones, in lower case.
        magic: The first bytes of each of its files. A format without any overrides `recognises`.
        is_read_alphabetically: Whether other libraries read a folder of these files as one table.
    """

    name: str
    suffixes: tuple[str, ...]
    magic: bytes
    can_be_mapped = False
    is_read_alphabetically = False

    def recognises(self, path: Path) -> bool:
        """Whether the file's contents are in this format, whatever its name."""
        with open(path, "rb") as stream:
            return stream.read(len(self.magic)) == self.magic

    @abc.abstractmethod
    def read_header(self, path: Path, column: Column | None) -> Header:
        """What the file holds, with the `column` that the user named. A damaged one is refused."""

    @abc.abstractmethod
    def take(self, file: ShardFile, rows: Array, columns: Sequence[str] | None) -> Any:
        """A `pyarrow.Table` of the ascending `rows`, with these `columns` or else all."""

    def map(self, file: ShardFile) -> Array:
        """The file's rows, mapped into memory."""
        raise NotImplementedError

    def batches(self, file: ShardFile) -> Iterator[Array]:
        """The file's (n, width) rows, decoded a batch at a time."""
        raise NotImplementedError


@contextlib.contextmanager
def naming(path: Path, *errors: type[Exception]) -> Iterator[None]:
    """Put the file's name in a reader's own error: a `ValueError`, an `OSError` or `errors`."""
    errors += (ValueError, OSError)
    try:
        yield
    except errors as error:
        raise ValueError(
            f"{path} is truncated or damaged ({error}). Download or write it again."
        ) from error
