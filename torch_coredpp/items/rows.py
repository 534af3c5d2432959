"""A view of the user's embeddings that reads a few rows at a time and never copies them all."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..support.precision import moved, precise_device

__all__ = ["ChosenRows", "JoinedRows", "Rows"]


_SIGNED_OF_SIZE = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


class Rows:
    """N rows of `dim` numbers, held as a tensor or an array of shape (N, ...).

    Attributes:
        data: The user's container, untouched.
        dtype: float32 if that holds every value exactly, otherwise float64.
        columns: The names of the columns, if the rows came from a table.
    """

    columns: Sequence[Any] = ()

    def __init__(self, data: Any) -> None:
        self.data = data
        self.dim = math.prod(data.shape[1:])
        if isinstance(data, Tensor):
            self.device, is_float = data.device, data.is_floating_point()
        else:
            self.device, is_float = torch.device("cpu"), data.dtype.kind == "f"
        narrow = data.dtype.itemsize <= (4 if is_float else 2)
        self.dtype = torch.float32 if narrow else torch.float64

    def __len__(self) -> int:
        return self.data.shape[0]

    def read(self, index: Tensor | slice, device: torch.device) -> Tensor:
        """The (*index.shape, dim) rows at `index`. They may share memory with the user's."""
        if isinstance(index, slice):
            return self._convert(self._cut(index), device)
        found = self._convert(self._take(index.reshape(-1).to(self.device)), device)
        return found.view(*index.shape, self.dim)

    def in_memory(self) -> "Rows":
        """The same rows in a container that can be indexed in any way."""
        return self

    def _cut(self, index: slice) -> Any:
        return self.data[index]

    def _take(self, index: Tensor) -> Any:
        if not isinstance(self.data, Tensor):
            return self.data[index.numpy()]
        if self.data.is_floating_point():
            return self.data.index_select(0, index)
        # torch cannot index the wider unsigned types, but it can index their bits.
        bits = self.data.view(_SIGNED_OF_SIZE[self.data.dtype.itemsize])
        return bits.index_select(0, index).view(self.data.dtype)

    def _convert(self, block: Any, device: torch.device) -> Tensor:
        shape = (block.shape[0], self.dim)
        if isinstance(block, Tensor):
            return moved(block, device, self.dtype).reshape(shape).contiguous()
        native = np.float32 if self.dtype == torch.float32 else np.float64
        return torch.from_numpy(np.array(block, dtype=native, order="C")).view(shape).to(device)


class ChosenRows(Rows):
    """Some of another's rows, at `index`, without a copy."""

    def __init__(self, whole: Rows, index: Tensor) -> None:
        super().__init__(whole.data)
        self.dtype = whole.dtype
        self._whole, self._index, self.columns = whole, index.to(whole.device), whole.columns

    def __len__(self) -> int:
        return len(self._index)

    def _cut(self, index: slice) -> Any:
        return self._whole._take(self._index[index])

    def _take(self, index: Tensor) -> Any:
        return self._whole._take(self._index[index])


class JoinedRows(Rows):
    """The rows of one set and then those of another, without a copy."""

    def __init__(self, first: Rows, second: Rows) -> None:
        super().__init__(first.data)
        self._first, self._second, self.columns = first, second, first.columns
        self.dtype = torch.promote_types(first.dtype, second.dtype)
        self.device = precise_device(first.device)

    def __len__(self) -> int:
        return len(self._first) + len(self._second)

    def _cut(self, index: slice) -> Any:
        return self._take(torch.arange(*index.indices(len(self)), device=self.device))

    def _take(self, index: Tensor) -> Any:
        rows = index.new_empty(len(index), self.dim, dtype=self.dtype)
        for part, start in ((self._first, 0), (self._second, len(self._first))):
            places = ((index >= start) & (index < start + len(part))).nonzero().squeeze(1)
            rows[places] = part.read(index[places] - start, self.device).to(self.dtype)
        return rows
