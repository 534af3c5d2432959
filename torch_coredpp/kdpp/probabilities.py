"""Probabilities of a k-DPP, with gradients that never divide by a gap between eigenvalues."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..support.memory import block_slices
from .polynomials import LeaveOut
from .spectrum import Spectrum

__all__ = [
    "inclusion_probs",
    "log_determinants_of",
    "log_minors",
    "log_normalizer",
    "repeats",
]


def log_normalizer(spectrum: Spectrum) -> Tensor:
    """(...,) log e_k(L), the log of the sum of all k × k principal minors."""
    result: Tensor = _LogNormalizer.apply(spectrum.kernel, spectrum)
    return result


def inclusion_probs(spectrum: Spectrum) -> Tensor:
    """(..., M) chance that a draw holds each item."""
    result: Tensor = _InclusionProbs.apply(spectrum.kernel, spectrum)
    return result


def repeats(subsets: Tensor) -> Tensor:
    """(...,) whether each of the (..., k) subsets names an item twice."""
    return (subsets.sort(-1).values.diff(dim=-1) == 0).any(-1)


def log_minors(kernel: Tensor, subsets: Tensor, groups: Tensor | None = None) -> Tensor:
    """(...,) log det L[Y, Y]. A singular minor gives -inf and no gradient.

    Args:
        kernel: (*batch, M, M).
        subsets: (..., k) indices.
        groups: (...,) the kernel of each subset, as an index into the flattened batch.
    """
    size, k = kernel.shape[-1], subsets.shape[-1]
    columns = subsets.reshape(-1, k)
    rows = columns if groups is None else columns + size * groups.reshape(-1, 1)
    stacked = kernel.reshape(-1, size)
    logs = [stacked.new_empty(0)]
    for block in block_slices(len(columns), k * k, kernel.device):
        minors = stacked[rows[block].unsqueeze(2), columns[block].unsqueeze(1)]
        logs.append(log_determinants_of(minors, repeats(columns[block])))
    return torch.cat(logs).view(subsets.shape[:-1])


def log_determinants_of(minors: Tensor, singular: Tensor) -> Tensor:
    """(B,) log determinants of (B, k, k) `minors`: -inf where flagged or found `singular`."""
    factors, failures = torch.linalg.cholesky_ex(minors.detach())
    singular = singular | (failures > 0)
    if minors.requires_grad:
        identity = torch.eye(minors.shape[-1], dtype=minors.dtype, device=minors.device)
        factors, _ = torch.linalg.cholesky_ex(
            torch.where(singular[:, None, None], identity, minors)
        )
    logs: Tensor = 2 * factors.diagonal(dim1=1, dim2=2).log().sum(1)
    return logs.masked_fill(singular, -math.inf)


class _LogNormalizer(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernel: Tensor, spectrum: Spectrum) -> Tensor:
        ctx.k = spectrum.k
        ctx.save_for_backward(spectrum.values, spectrum.vectors)
        return spectrum.log_table[..., -1, -1].clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        values, vectors = ctx.saved_tensors
        slopes = LeaveOut(values, ctx.k).one() * upstream.unsqueeze(-1)
        return (vectors * slopes.unsqueeze(-2)) @ vectors.mT, None


class _InclusionProbs(torch.autograd.Function):
    """The diagonal of U diag(f) Uᵀ, where f_i = λ_i e_{k-1}(λ₋ᵢ) / e_k(λ)."""

    @staticmethod
    def forward(ctx: Any, kernel: Tensor, spectrum: Spectrum) -> Tensor:
        ctx.k = spectrum.k
        ctx.save_for_backward(spectrum.values, spectrum.vectors)
        chosen = spectrum.values * LeaveOut(spectrum.values, spectrum.k).one()
        probs = (spectrum.vectors.square() @ chosen.unsqueeze(-1)).squeeze(-1)
        return probs.clamp_max(1) * (spectrum.basis != 0).any(-2)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        values, vectors = ctx.saved_tensors
        leave_out = LeaveOut(values, ctx.k)
        one = leave_out.one()
        rotated = (vectors * upstream.unsqueeze(-1)).mT @ vectors
        own = rotated.diagonal(dim1=-2, dim2=-1)
        weighted = own * values
        through_values = (weighted.unsqueeze(-2) @ leave_out.two(2)).squeeze(-2)
        through_values += one * (own - (weighted * one).sum(-1, keepdim=True))
        # (f_i - f_j) / (λ_i - λ_j) is a polynomial too, so ties need no care.
        inner = rotated * leave_out.two(1) + torch.diag_embed(through_values)
        return vectors @ inner @ vectors.mT, None
