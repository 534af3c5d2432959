"""A precomputed matrix or a user's callable, as a kernel like the built-in ones."""

from typing import Any

import torch
from torch import Tensor, nn

from ..kernels import Kernel
from ..support.precision import moved, precise_device
from .containers import as_tensor
from .rows import Rows

__all__ = ["MatrixLookup", "UserKernel", "kernel_diagonal"]

_DIAGONAL_BLOCK = 128


class MatrixLookup:
    """A precomputed matrix as a kernel on indices."""

    def __init__(self, matrix: Rows) -> None:
        self._matrix = matrix

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        """The (..., n, m) kernel values."""
        data, home = self._matrix.data, self._matrix.device
        first, second = a.long().to(home), b.long().to(home).mT
        if isinstance(data, Tensor):
            return moved(data[first, second], a.device, a.dtype)
        return as_tensor(data[first.numpy(), second.numpy()], "the kernel matrix").to(a)


class UserKernel:
    """A user's callable, given plain matrices on its own device and in a precision it accepts."""

    def __init__(self, function: Kernel, dtype: torch.dtype = torch.float64) -> None:
        self._function = function
        parameters = function.parameters() if isinstance(function, nn.Module) else ()
        dtypes = [parameter.dtype for parameter in parameters if parameter.is_floating_point()]
        self.dtype = dtypes[0] if dtypes else dtype
        tensors = (
            [*function.parameters(), *function.buffers()] if isinstance(function, nn.Module) else []
        )
        self._device = tensors[0].device if tensors else None
        if self._device is not None and precise_device(self._device) != self._device and not dtypes:
            self.dtype = torch.float32

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        """The (..., n, m) kernel values."""
        if a.ndim > 2:
            pairs = zip(a, a if a is b else b, strict=True)
            return torch.stack([self(first, second) for first, second in pairs])
        try:
            values = self._evaluate(a, b, self.dtype)
        except RuntimeError as error:
            exhausted = isinstance(error, torch.cuda.OutOfMemoryError) or "memory" in str(error)
            if exhausted or self.dtype != torch.float64:
                raise
            # A plain function may close over float32 tensors.
            values, self.dtype = self._evaluate(a, b, torch.float32), torch.float32
        values = values if isinstance(values, Tensor) else as_tensor(values, "the kernel's values")
        if values.shape != (len(a), len(b)):
            raise ValueError(
                f"The kernel returned shape {tuple(values.shape)} for {len(a)} and {len(b)} rows. "
                f"It must return the matrix of all pairs, of shape ({len(a)}, {len(b)})."
            )
        return moved(values, a.device, a.dtype)

    def _evaluate(self, a: Tensor, b: Tensor, dtype: torch.dtype) -> Any:
        return self._function(*(moved(rows, self._device or a.device, dtype) for rows in (a, b)))


def kernel_diagonal(kernel: Kernel, rows: Tensor) -> Tensor:
    """L(y, y) for each of the (n, d) float64 `rows`."""
    blocks = rows.split(_DIAGONAL_BLOCK)
    return torch.cat([kernel(block, block).diagonal().clone() for block in blocks])
