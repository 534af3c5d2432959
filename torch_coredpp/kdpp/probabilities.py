"""Probabilities of a k-DPP, with gradients that never divide by a gap between eigenvalues.

Autograd through `eigh` gives NaN at ties, so each gradient is in closed form, at O(M³).
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..support.memory import chunk_slices
from ..support.transforms import with_gradient
from .polynomials import LeaveOut
from .sampling import blockwise
from .spectrum import Spectrum, compose


def log_normalizer(spectrum: Spectrum) -> Tensor:
    """(...,) log e_k(L), the log of the sum of all k × k principal minors."""
    logs = _with_gradient(spectrum.leave_out.log_total, _normalizer_gradient, spectrum)
    if spectrum.log_excess is None:
        return logs
    return logs + spectrum.log_excess


def normalizer_slopes(spectrum: Spectrum) -> Tensor:
    """(..., M, M) the gradient of log e_k in the decomposed matrix, with a gradient of its own."""
    slopes = compose(spectrum.vectors, spectrum.leave_out.one)
    return _with_gradient(slopes, _slopes_gradient, spectrum)


def inclusion_probs(spectrum: Spectrum) -> Tensor:
    """(..., M) probability that a draw holds each item.

    It is the diagonal of U diag(f) Uᵀ, where f_i = λ_i e_{k-1}(λ₋ᵢ) / e_k(λ).
    """
    chosen = spectrum.values * spectrum.leave_out.one.view_as(spectrum.values)
    probs = (spectrum.vectors.square() @ chosen.unsqueeze(-1)).squeeze(-1)
    return _with_gradient(probs.clamp_max(1) * spectrum.drawable, _inclusion_gradient, spectrum)


def repeats(subsets: Tensor) -> Tensor:
    """(...,) whether each of the (..., k) subsets names an item twice."""
    return (subsets.sort(-1).values.diff(dim=-1) == 0).any(-1)


def log_minors(
    kernel: Tensor,
    subsets: Tensor,
    groups: Tensor | None = None,
    valid: Tensor | None = None,
    floor: float = 0.0,
) -> Tensor:
    """(...,) log det L[Y, Y]. A singular minor gives -inf and no gradient.

    Args:
        kernel: (*batch, M, M).
        subsets: (..., k) indices.
        groups: (...,) the kernel of each subset, as an index into the flattened batch.
        valid: (..., k) which of the indices count. By default, all.
        floor: A minor is singular if the others leave no more than this share of an item.
    """
    size = kernel.shape[-1]
    k = subsets.shape[-1]
    columns = subsets.reshape(-1, k)
    rows = columns
    if groups is not None:
        rows = columns + size * groups.reshape(-1, 1)
    stacked = kernel.reshape(-1, size)
    logs = [stacked.new_empty(0)]
    for some in chunk_slices(len(columns), k * k, kernel.device):
        minors = stacked[rows[some].unsqueeze(2), columns[some].unsqueeze(1)]
        if valid is not None:
            flags = valid.reshape(-1, k)[some]
            minors = torch.where(
                flags.unsqueeze(1) & flags.unsqueeze(2), minors, (~flags).diag_embed()
            )
        logs.append(log_determinants_of(minors, repeats(columns[some]), floor))
    return torch.cat(logs).view(subsets.shape[:-1])


def log_block_minors(kernel: Tensor, subsets: Tensor) -> Tensor:
    """`log_minors` of one kernel that is held in (B, m, m) blocks."""
    blocks, side = kernel.shape[:2]
    flat = subsets.reshape(-1, subsets.shape[-1])
    logs = [kernel.new_empty(0)]
    groups = torch.arange(blocks, device=kernel.device)
    for some in chunk_slices(len(flat), blocks * side, kernel.device):
        flags = flat.new_zeros(len(flat[some]), blocks * side, dtype=torch.uint8)
        flags = blockwise(flags.scatter_(1, flat[some], 1), blocks)
        valid, positions = flags.topk(int(flags.sum(2).max()))
        by_block = log_minors(kernel, positions, groups.expand(len(flags), -1), valid.bool())
        logs.append(by_block.sum(1))
    return torch.cat(logs).view(subsets.shape[:-1]).masked_fill(repeats(subsets), -math.inf)


def log_determinants_of(minors: Tensor, singular: Tensor, floor: float = 0.0) -> Tensor:
    """(B,) log determinants of (B, k, k) `minors`: -inf where flagged or found `singular`."""
    factors, failures = torch.linalg.cholesky_ex(minors.detach())
    singular = singular | failures.bool()
    roots = factors.diagonal(dim1=1, dim2=2)
    if floor:
        singular |= (roots.square() <= floor * minors.detach().diagonal(dim1=1, dim2=2)).any(1)
    logs = roots.log().sum(1).mul_(2).masked_fill_(singular, -math.inf)
    return with_gradient(logs, minors, _determinant_gradient, factors, singular)


def _with_gradient(value: Tensor, rule: Callable[..., Tensor], spectrum: Spectrum) -> Tensor:
    saved = spectrum.values, spectrum.vectors, *spectrum.leave_out
    return with_gradient(value, spectrum.decomposed, rule, *saved)


def _determinant_gradient(upstream: Tensor, factors: Tensor, singular: Tensor) -> Tensor:
    identity = torch.eye(factors.shape[-1], dtype=factors.dtype, device=factors.device)
    inverses = torch.cholesky_inverse(torch.where(singular[:, None, None], identity, factors))
    return inverses * upstream.masked_fill(singular, 0)[:, None, None]


def _normalizer_gradient(
    upstream: Tensor, values: Tensor, vectors: Tensor, *parts: Tensor
) -> Tensor:
    slopes = LeaveOut(*parts).one.view_as(values) * upstream.unsqueeze(-1)
    return compose(vectors, slopes)


def _slopes_gradient(upstream: Tensor, values: Tensor, vectors: Tensor, *parts: Tensor) -> Tensor:
    leave_out = LeaveOut(*parts)
    one = leave_out.one
    rotated = vectors.mT @ upstream @ vectors
    own = rotated.diagonal(dim1=-2, dim2=-1)
    through_values = leave_out.times_two(own) - one * (own * one).sum(-1, keepdim=True)
    inner = torch.diag_embed(through_values) - leave_out.two(2) * rotated
    return vectors @ inner @ vectors.mT


def _inclusion_gradient(
    upstream: Tensor, values: Tensor, vectors: Tensor, *parts: Tensor
) -> Tensor:
    leave_out = LeaveOut(*parts)
    one = leave_out.one
    rotated = (vectors * upstream.unsqueeze(-1)).mT @ vectors
    own = rotated.diagonal(dim1=-2, dim2=-1).reshape(one.shape)
    weighted = own * values.reshape(one.shape)
    through_values = leave_out.times_two(weighted)
    through_values += one * (own - (weighted * one).sum(-1, keepdim=True))
    # (f_i - f_j) / (λ_i - λ_j) is a polynomial too, so ties need no care.
    blocks = None
    if one.ndim < values.ndim:
        blocks = len(values)
    inner = leave_out.two(1, blocks).mul_(rotated)
    inner.diagonal(dim1=-2, dim2=-1).copy_(through_values.view_as(values))
    return vectors @ inner @ vectors.mT
