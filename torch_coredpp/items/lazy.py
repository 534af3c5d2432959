"""Rows of an array that stays on disk, such as h5py's or zarr's."""

from typing import Any

import numpy as np
from torch import Tensor

from .rows import Rows

__all__ = ["LazyRows", "is_lazy"]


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
        wanted, places = np.unique(index.numpy(), return_inverse=True)
        if len(wanted) == 0:
            return self._cut(slice(0))
        try:
            found = _dense(self.data[wanted])
        except (TypeError, IndexError, NotImplementedError):
            runs = np.split(wanted, np.flatnonzero(np.diff(wanted) > 1) + 1)
            found = np.concatenate(
                [self._cut(slice(int(run[0]), int(run[-1]) + 1)) for run in runs]
            )
        return found[places]


def _dense(block: Any) -> np.ndarray[Any, Any]:
    """A store of sparse rows, such as a backed AnnData's, gives sparse blocks."""
    return np.asarray(block.toarray() if hasattr(block, "toarray") else block)
