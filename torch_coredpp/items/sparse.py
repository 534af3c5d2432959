"""Rows of a SciPy or torch sparse matrix, made dense a block at a time."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..support.memory import require_memory
from .rows import Rows

__all__ = ["WIDEST", "SparseRows", "is_sparse"]


# Every block, and the few thousand rows that seed a fit, must be held dense.
WIDEST = 1 << 17


def is_sparse(values: Any) -> bool:
    """Whether `values` is one of SciPy's or torch's sparse matrices."""
    return (
        values.layout != torch.strided if isinstance(values, Tensor) else hasattr(values, "tocsr")
    )


class SparseRows(Rows):
    """Holds the stored values row by row, with the column of each."""

    def __init__(self, data: Any) -> None:
        super().__init__(data)
        if self.dim > WIDEST:
            raise ValueError(
                f"The sparse matrix has {self.dim:,} columns, and the limit is {WIDEST:,}, since "
                "blocks of it are made dense. Drop rare columns, or reduce it with TruncatedSVD."
            )
        if isinstance(data, Tensor):
            entries = data.to_sparse_coo().coalesce()
            if entries.dense_dim():
                entries = entries.to_dense().to_sparse_coo()
            rows, *others = entries.indices()
            self._columns = torch.zeros_like(rows)
            for places, size in zip(others, data.shape[1:], strict=True):
                self._columns = self._columns * size + places
            bounds = torch.arange(len(self) + 1, device=self.device)
            self._starts, self._values = torch.searchsorted(rows, bounds), entries.values()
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
        places = torch.arange(len(rows), device=self.device)
        places += (starts + counts - counts.cumsum(0))[rows]
        dense = torch.zeros(len(index), self.dim, dtype=self.dtype, device=self.device)
        values = self._values[places].to(self.dtype)
        return dense.index_put_((rows, self._columns[places]), values, accumulate=True)
