"""What the exact distributions share: their checks, their shapes and their precision."""

import math
from typing import Any

import torch
from torch import Tensor

from ..items.matrices import as_kernel_matrix, check_symmetric, rounding_tolerance
from ..support.memory import require_memory
from ..support.precision import moved, precise_device

__all__ = ["MatrixDistribution"]


class MatrixDistribution:
    """A distribution over the subsets of each of a batch of N × N kernel matrices."""

    def _admit(self, kernel_matrix: Any) -> tuple[Tensor, float]:
        """Take its shape. Returns it symmetric in float64, and the relative error to forgive."""
        shape = tuple(getattr(kernel_matrix, "shape", ()))
        require_memory(
            48 * math.prod(shape),
            kernel_matrix.device if isinstance(kernel_matrix, Tensor) else torch.device("cpu"),
            f"An exact {type(self).__name__} on a kernel of shape {shape}",
            "Use CoreDPP, which never forms the N × N matrix.",
        )
        matrix = as_kernel_matrix(kernel_matrix)
        self.batch_shape = matrix.shape[:-2]
        self.num_items = matrix.shape[-1]
        self.device = matrix.device
        self.dtype = torch.promote_types(matrix.dtype, torch.float32)
        tolerance = rounding_tolerance(matrix.dtype)
        matrix = moved(matrix, precise_device(self.device), torch.float64)
        check_symmetric(matrix.detach(), matrix.detach().mT, tolerance)
        return (matrix + matrix.mT) / 2, tolerance

    def _broadcast(self, subsets: Tensor) -> tuple[Tensor, Tensor]:
        """(..., n) `subsets` against the batch, and each one's index into the flattened batch."""
        try:
            shape = torch.broadcast_shapes(subsets.shape[:-1], self.batch_shape)
        except RuntimeError as error:
            raise ValueError(
                f"subsets of shape {tuple(subsets.shape)} do not broadcast against a batch of "
                f"shape {tuple(self.batch_shape)}. Pass shape (..., *batch, {subsets.shape[-1]})."
            ) from error
        groups = torch.arange(self.batch_shape.numel(), device=subsets.device)
        return subsets.expand(*shape, -1), groups.view(self.batch_shape).expand(shape)

    def _describe(self, *sizes: str) -> str:
        batch = [f"batch_shape={tuple(self.batch_shape)}"] if self.batch_shape else []
        return (
            f"{type(self).__name__}({', '.join([*sizes, f'num_items={self.num_items}', *batch])})"
        )

    def _export(self, values: Tensor) -> Tensor:
        return moved(values, self.device, self.dtype)
