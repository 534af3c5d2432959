"""The exact k-DPP as a distribution."""

import math
from typing import Any

import torch
from torch import Tensor

from ..items.indices import as_subsets
from ..support.arguments import as_count, as_shape, check_generator, check_k
from ..support.precision import full_precision
from . import probabilities
from .base import MatrixDistribution
from .spectrum import decompose, warn_low_rank

__all__ = ["KDPP"]


class KDPP(MatrixDistribution):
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
        matrix, tolerance = self._admit(kernel_matrix)
        check_k(self.k, self.num_items)
        self._spectrum = decompose(matrix, self.k, tolerance)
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
        logs = probabilities.log_minors(kernel, *self._broadcast(subsets))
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
        return self._describe(f"k={self.k}")
