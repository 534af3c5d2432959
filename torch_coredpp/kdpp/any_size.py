"""The exact DPP, whose subsets may have any size."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..items.indices import as_masks
from ..support.arguments import as_shape, check_generator
from ..support.gradients import with_gradient
from ..support.memory import require_memory
from ..support.precision import full_precision
from ..support.randomness import uniform
from .base import MatrixDistribution
from .draws import draw_projections, group_by_size
from .probabilities import log_minors
from .spectrum import checked_eigenpairs

__all__ = ["DPP"]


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
        self._kernel, tolerance = self._admit(kernel_matrix)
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
        taken = (uniform(shape, generator, device) <= self._values / (1 + self._values)).view(
            -1, count
        )
        masks = torch.zeros_like(taken)
        for size, draws in group_by_size(taken.sum(1)):
            chosen = taken[draws].byte().topk(size).indices + (draws * count % len(rows)).unsqueeze(
                1
            )
            subsets = draw_projections(rows, chosen, generator)
            masks[draws] = torch.zeros_like(taken[draws]).scatter_(1, subsets, True)
        return masks.view(shape).to(self.device)

    @full_precision
    def log_prob(self, mask: Any) -> Tensor:
        """The log probability of each (..., N) mask, broadcast against the batch."""
        masks, groups = self._broadcast(as_masks(mask, self.num_items, self._values.device))
        sizes = masks.sum(-1)
        held, subsets = masks.byte().topk(max(int(sizes.max()) if sizes.numel() else 0, 1))
        logs = log_minors(self._kernel, subsets, groups, held.bool()) - self._log_normalizer()
        return self._export(logs.masked_fill(sizes > (self._values > 0).sum(-1), -math.inf))

    @full_precision
    def inclusion_probs(self) -> Tensor:
        """The chance that a draw holds each item: (*batch, N), the diagonal of L (L + I)⁻¹."""
        chances = self._values / (1 + self._values)
        probs = (self._vectors.square() @ chances.unsqueeze(-1)).squeeze(-1) * self._drawable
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
