"""The exact k-DPP and DPP of a kernel matrix, as distributions."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..items.checks import as_kernel_matrix, check_symmetric, rounding_tolerance
from ..items.indices import as_masks, as_subsets
from ..support.arguments import as_count, as_shape, check_generator, check_k
from ..support.memory import require_memory
from ..support.pickling import PlainPickle
from ..support.precision import full_precision, moved, precise_device
from ..support.randomness import uniform
from ..support.transforms import with_gradient
from . import probabilities
from .probabilities import log_minors
from .sampling import draw_projections, group_by_size
from .spectrum import checked_eigenpairs, decompose, warn_low_rank


class MatrixDistribution(PlainPickle):
    """A distribution over the subsets of each of a batch of N × N kernel matrices."""

    def _read_matrix(self, kernel_matrix: Any) -> tuple[Tensor, float]:
        """Take its shape. Returns it symmetric in float64, and the relative error to forgive."""
        shape = tuple(getattr(kernel_matrix, "shape", ()))
        require_memory(
            40 * math.prod(shape),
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
        matrix, tolerance = self._read_matrix(kernel_matrix)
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
        """The probability that a draw holds each item: (*batch, N), summing to k."""
        return self._export(probabilities.inclusion_probs(self._spectrum))

    @full_precision
    def log_normalizer(self) -> Tensor:
        """The normaliser log e_k(L), of shape (*batch,)."""
        return self._export(probabilities.log_normalizer(self._spectrum))

    def __repr__(self) -> str:
        return self._describe(f"k={self.k}")


class DPP(MatrixDistribution):
    """The exact DPP of a kernel matrix, differentiable in that matrix. Subsets are masks.

    P(Y) = det L[Y, Y] / det(L + I), for subsets Y of any size, the empty one included.

    The mean size is Σ λ / (1 + λ) over the eigenvalues, so scaling L up gives larger subsets. Costs
    and precision are those of `KDPP`.

    Reference: Hough, Krishnapur, Peres and Virág, "Determinantal Processes and Independence", 2006.

    Args:
        kernel_matrix: L, of shape (*batch, N, N), symmetric and positive semidefinite.

    Example:
        >>> DPP(torch.tensor([[1.0, 0.0], [0.0, 3.0]])).inclusion_probs()
        tensor([0.5000, 0.7500])
    """

    @full_precision
    def __init__(self, kernel_matrix: Any) -> None:
        self._kernel, tolerance = self._read_matrix(kernel_matrix)
        plain = self._kernel.detach()
        values, vectors, noise = checked_eigenpairs(plain, tolerance)
        self._values = values * (values > noise)
        self._drawable = plain.diagonal(dim1=-2, dim2=-1) > 0
        self._vectors = vectors

    @full_precision
    def sample(
        self, sample_shape: int | tuple[int, ...] = (), *, generator: torch.Generator | None = None
    ) -> Tensor:
        """Draw masks: bool of shape (*sample_shape, *batch, N)."""
        shape, count, device = as_shape(sample_shape), self.num_items, self._values.device
        check_generator(generator)
        shape = (*shape, *self._values.shape)
        require_memory(
            40 * math.prod(shape),
            device,
            f"Drawing masks of shape {shape}",
            "Draw fewer at a time.",
        )
        rows = (
            (self._vectors.mT * self._drawable.unsqueeze(-2))
            .float()
            .reshape(-1, count)
            .contiguous()
        )
        # Each eigenvector is taken on its own. Draws that took equally many are then made together.
        chances = self._values / (1 + self._values)
        taken = (uniform(shape, generator, device) <= chances).view(-1, count)
        masks = torch.zeros_like(taken)
        for size, draws in group_by_size(taken.sum(1)):
            # The eigenvectors of a draw's own kernel begin at this row.
            first_rows = (draws * count % len(rows)).unsqueeze(1)
            chosen = first_rows + taken[draws].byte().topk(size).indices
            subsets = draw_projections(rows, chosen, generator)
            masks[draws] = torch.zeros_like(taken[draws]).scatter_(1, subsets, True)
        return masks.view(shape).to(self.device)

    @full_precision
    def log_prob(self, mask: Any) -> Tensor:
        """The log probability of each (..., N) mask, broadcast against the batch."""
        masks, groups = self._broadcast(as_masks(mask, self.num_items, self._values.device))
        sizes = masks.sum(-1)
        valid, subsets = masks.byte().topk(max(int(sizes.max()) if sizes.numel() else 0, 1))
        logs = log_minors(self._kernel, subsets, groups, valid.bool()) - self._log_normalizer()
        return self._export(logs.masked_fill(sizes > (self._values > 0).sum(-1), -math.inf))

    @full_precision
    def inclusion_probs(self) -> Tensor:
        """The probability that a draw holds each item: (*batch, N), the diagonal of L (L + I)⁻¹."""
        probs = self._values / (1 + self._values)
        probs = (self._vectors.square() @ probs.unsqueeze(-1)).squeeze(-1) * self._drawable
        return self._export(self._with_gradient(probs.clamp_max(1), _inclusion_gradient))

    @full_precision
    def log_normalizer(self) -> Tensor:
        """The normaliser log det(L + I), of shape (*batch,)."""
        return self._export(self._log_normalizer())

    def __repr__(self) -> str:
        return self._describe()

    def _log_normalizer(self) -> Tensor:
        return self._with_gradient(self._values.log1p().sum(-1), _normalizer_gradient)

    def _with_gradient(self, value: Tensor, rule: Callable[..., Tensor]) -> Tensor:
        if not self._kernel.requires_grad:
            return value
        resolvent = (self._vectors / (1 + self._values).unsqueeze(-2)) @ self._vectors.mT
        return with_gradient(value, self._kernel, rule, resolvent)


def _normalizer_gradient(upstream: Tensor, resolvent: Tensor) -> Tensor:
    return upstream[..., None, None] * resolvent


def _inclusion_gradient(upstream: Tensor, resolvent: Tensor) -> Tensor:
    return (resolvent * upstream.unsqueeze(-2)) @ resolvent
