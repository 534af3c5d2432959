"""A view of the user's embeddings that reads a few rows at a time and never copies them all."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

__all__ = ["Rows"]

_SIGNED_OF_SIZE = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


class Rows:
    """N rows of `dim` numbers, held as a tensor or an array of shape (N, ...).

    Attributes:
        data: The user's tensor or array, untouched.
        dtype: float32 if that holds every value exactly, otherwise float64.
    """

    def __init__(self, data: Tensor | np.ndarray[Any, Any]) -> None:
        self.data = data
        self.dim = math.prod(data.shape[1:])
        if isinstance(data, Tensor):
            self.device, is_float = data.device, data.is_floating_point()
        else:
            self.device, is_float = torch.device("cpu"), data.dtype.kind == "f"
        narrow = data.dtype.itemsize <= (4 if is_float else 2)
        self.dtype = torch.float32 if narrow else torch.float64

    def __len__(self) -> int:
        return len(self.data)

    def read(self, index: Tensor | slice, device: torch.device) -> Tensor:
        """The (*index.shape, dim) rows at `index`. They may share memory with the user's."""
        if isinstance(index, slice):
            return self._convert(self.data[index]).to(device)
        flat = index.reshape(-1).to(self.device)
        if isinstance(self.data, np.ndarray):
            found = self._convert(self.data[flat.numpy()])
        elif self.data.is_floating_point():
            found = self._convert(self.data.index_select(0, flat))
        else:
            # torch cannot index the wider unsigned types, but it can index their bits.
            bits = self.data.view(_SIGNED_OF_SIZE[self.data.dtype.itemsize])
            found = self._convert(bits.index_select(0, flat).view(self.data.dtype))
        return found.to(device).view(*index.shape, self.dim)

    def _convert(self, block: Tensor | np.ndarray[Any, Any]) -> Tensor:
        shape = (len(block), self.dim)
        if isinstance(block, Tensor):
            return block.to(self.dtype).reshape(shape).contiguous()
        native = np.float32 if self.dtype == torch.float32 else np.float64
        return torch.from_numpy(np.array(block, dtype=native, order="C")).view(shape)
