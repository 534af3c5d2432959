"""The exact k-DPP as a distribution."""

import math
from typing import Any

import torch
from torch import Tensor

from ..items.indices import as_subsets
from ..items.matrices import as_kernel_matrix, check_symmetric, rounding_tolerance
from ..support.arguments import as_count, as_shape, check_generator, check_k
from ..support.memory import require_memory
from ..support.precision import full_precision, precise_device
from . import probabilities
from .spectrum import decompose, warn_low_rank

__all__ = ["KDPP"]


class KDPP:
    """The exact k-DPP of a kernel matrix, differentiable in that matrix.

    P(Y) = det L[Y, Y] / e_k(L), for subsets Y of k items.

    Set-up takes O(N³), and a draw O(N k²). The work is in float64, and probabilities come back in
    the kernel's precision, float32 at least. If the rank is below k, a ridge is added with a
    `LowRankWarning`, and the probabilities include it.

    Reference: Kulesza and Taskar, "k-DPPs: Fixed-Size Determinantal Point Processes", 2011.

    Args:
        kernel_matrix: L, of shape (*batch, N, N), symmetric and positive semidefinite.
        k: The size of a subset, from 1 to N.

    Example:
        >>> kdpp = KDPP(torch.tensor([[1.0, 0.9, 0.0], [0.9, 1.0, 0.0], [0.0, 0.0, 1.0]]), k=2)
        >>> kdpp.log_prob([[0, 1], [0, 2]]).exp()
        tensor([0.0868, 0.4566])
    """

    @full_precision
    def __init__(self, kernel_matrix: Any, k: int) -> None:
        self.k = as_count(k, "k")
        shape = tuple(getattr(kernel_matrix, "shape", ()))
        require_memory(
            48 * math.prod(shape),
            kernel_matrix.device if isinstance(kernel_matrix, Tensor) else torch.device("cpu"),
            f"An exact k-DPP on a kernel of shape {shape}",
            "Use CoreDPP, which never forms the N × N matrix.",
        )
        matrix = as_kernel_matrix(kernel_matrix)
        self.batch_shape = matrix.shape[:-2]
        self.num_items = matrix.shape[-1]
        check_k(self.k, self.num_items)
        self.device = matrix.device
        self.dtype = torch.promote_types(matrix.dtype, torch.float32)
        tolerance = rounding_tolerance(matrix.dtype)
        matrix = matrix.to(precise_device(self.device)).double()
        check_symmetric(matrix.detach(), matrix.detach().mT, tolerance)
        self._spectrum = decompose((matrix + matrix.mT) / 2, self.k, tolerance)
        if self._spectrum.rank < self.k:
            warn_low_rank(self._spectrum.rank, self.k)

    @full_precision
    def sample(
        self, sample_shape: int | tuple[int, ...] = (), *, generator: torch.Generator | None = None
    ) -> Tensor:
        """Draw subsets: int64 of shape (*sample_shape, *batch, k), each in random order."""
        shape = as_shape(sample_shape)
        check_generator(generator)
        subsets = self._spectrum.sampler.draw(math.prod(shape), generator)
        return subsets.transpose(0, 1).reshape(*shape, *self.batch_shape, self.k).to(self.device)

    @full_precision
    def log_prob(self, subsets: Any) -> Tensor:
        """The log probability of unordered `subsets` (..., k), broadcast against the batch."""
        kernel = self._spectrum.kernel
        subsets = as_subsets(subsets, self.k, self.num_items, kernel.device)
        try:
            shape = torch.broadcast_shapes(subsets.shape[:-1], self.batch_shape)
        except RuntimeError as error:
            raise ValueError(
                f"subsets of shape {tuple(subsets.shape)} do not broadcast against a batch of "
                f"shape {tuple(self.batch_shape)}. Pass shape (..., *batch, k)."
            ) from error
        groups = torch.arange(self.batch_shape.numel(), device=kernel.device)
        logs = probabilities.log_minors(
            kernel,
            subsets.expand(*shape, self.k),
            groups.view(self.batch_shape).expand(shape),
        )
        return self._export(logs - probabilities.log_normalizer(self._spectrum))

    @full_precision
    def inclusion_probs(self) -> Tensor:
        """The chance that a draw holds each item: (*batch, N), summing to k."""
        return self._export(probabilities.inclusion_probs(self._spectrum))

    @full_precision
    def log_normalizer(self) -> Tensor:
        """The normaliser log e_k(L), of shape (*batch,)."""
        return self._export(probabilities.log_normalizer(self._spectrum))

    def __repr__(self) -> str:
        batch = f", batch_shape={tuple(self.batch_shape)}" if self.batch_shape else ""
        return f"KDPP(k={self.k}, num_items={self.num_items}{batch})"

    def _export(self, values: Tensor) -> Tensor:
        return values.to(self.dtype).to(self.device)
