"""From a kernel matrix to the spectrum that draws use, with a ridge where the rank is short.

It costs one eigendecomposition, O(M³), and a second if a ridge is needed.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..items.checks import check_spectrum
from ..saving import (
    Record,
    saved_by_key,
)
from ..support.precision import warn, without_gradients
from .polynomials import LeaveOut
from .sampling import BlockEigenbasis, Eigenbasis

# Relative to the largest eigenvalue: above rounding, and too small to change other subsets.
_LEAST_RIDGE = 1e-9
# So that one heavy item's ridge cannot drown the kernel.
_WIDEST_RIDGE_RATIO = 1e3


@saved_by_key("LowRankWarning")
class LowRankWarning(UserWarning):
    """The kernel's rank is below k, so a small ridge was added to make k distinct items.

    A kernel of rank r can tell only r items apart, so the other items of a subset are then close
    to random. Lower k, or use the RBF kernel, whose rank is not limited by the width of a row.

    Example:
        >>> import warnings
        >>> from torch_coredpp import KDPP
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always")
        ...     kdpp = KDPP(torch.ones(3, 3), k=2)
        >>> caught[0].category.__name__
        'LowRankWarning'
    """


@dataclass(frozen=True)
class Spectrum:
    """A k-DPP in float64, with any leading dimensions.

    Attributes:
        kernel: (..., M, M) what is really drawn from: the input, less its rounding noise, plus any
            ridge. Its gradient is the input's.
        values: (..., M) ascending eigenvalues of `kernel`.
        vectors: (..., M, M) eigenvectors, one in each column.
        drawable: (..., M) whether each item has any probability.
        rank: The lowest numerical rank among the inputs, before any ridge.
    """

    k: int
    kernel: Tensor
    values: Tensor
    vectors: Tensor
    drawable: Tensor
    rank: int
    in_blocks: bool = False

    @cached_property
    def leave_out(self) -> LeaveOut:
        """The polynomials of `values`, which for the blocks of one kernel are flattened."""
        values = self.values.flatten() if self.in_blocks else self.values
        with without_gradients():
            return LeaveOut.of(values, self.k)

    @cached_property
    def sampler(self) -> Eigenbasis | BlockEigenbasis:
        """What draws need."""
        basis = self.vectors.mT.to(torch.float32, copy=True)
        basis = basis.contiguous().mul_(self.drawable.unsqueeze(-2))
        if self.in_blocks and self.values.ndim > 1:
            return BlockEigenbasis(basis, self.values, self.k, self.leave_out.radius)
        return Eigenbasis(basis, self.values, self.k, self.leave_out.radius)

    def record(self) -> Record:
        """For a pickle. The decomposition is saved, since it costs O(N³) and is not unique."""
        return {
            "k": self.k,
            "kernel": self.kernel,
            "eigenvalues": self.values,
            "eigenvectors": self.vectors,
            "drawable": self.drawable,
            "rank": self.rank,
        }

    @classmethod
    def from_record(cls, record: Record) -> "Spectrum":
        """The spectrum that gave `record`."""
        return cls(
            k=record["k"],
            kernel=record["kernel"],
            values=record["eigenvalues"],
            vectors=record["eigenvectors"],
            drawable=record["drawable"],
            rank=record["rank"],
        )


def decompose(
    kernel: Tensor, k: int, tolerance: float, weights: Tensor | None = None, in_blocks: bool = False
) -> Spectrum:
    """Prepare the k-DPP of a symmetric float64 `kernel`.

    Args:
        kernel: (..., M, M), with or without a gradient.
        k: The size of a subset.
        tolerance: How negative an eigenvalue may be, relative to the largest.
        weights: (..., M) each item's share of a ridge, with at least k positive. By default, the
            diagonal.
        in_blocks: Whether the matrices are the blocks of one kernel.
    """

    def across_blocks(values: Tensor) -> Tensor:
        if in_blocks:
            return values.flatten()
        return values

    plain = kernel.detach()
    values, vectors, noise = checked_eigenpairs(plain, tolerance)
    is_significant = values > noise
    ranks = across_blocks(is_significant).sum(-1, keepdim=True)
    rank = int(ranks.min())
    diagonal = plain.diagonal(dim1=-2, dim2=-1)
    drawable = diagonal > 0

    full_rank = across_blocks(values).shape[-1]
    if rank < full_rank:
        # Eigenvalues that are only rounding are taken out of the kernel.
        correction = (vectors * (-values * ~is_significant).unsqueeze(-2)) @ vectors.mT
        values = values * is_significant
        if rank < k:
            if weights is None:
                weights = diagonal
            least_sizes = torch.maximum(_LEAST_RIDGE * values[..., -1:], 10 * noise)
            size = across_blocks(least_sizes).amax(-1, keepdim=True)
            shares = _ridge_shares(across_blocks(weights.detach()), k)
            ridge = (shares * size.masked_fill(size == 0, 1) * (ranks < k)).reshape(diagonal.shape)
            correction += torch.diag_embed(ridge)
            values, vectors = torch.linalg.eigh(plain + correction)
            values = values.clamp_min(0)
            drawable |= ridge > 0
        kernel = kernel + correction
    return Spectrum(k, kernel, values, vectors, drawable, rank, in_blocks)


def checked_eigenpairs(kernel: Tensor, tolerance: float) -> tuple[Tensor, Tensor, Tensor]:
    """The eigenvalues and eigenvectors of what must be a kernel, and their `noise_level`."""
    values, vectors = torch.linalg.eigh(kernel)
    check_spectrum(values, tolerance)
    return values, vectors, noise_level(values)


def noise_level(eigenvalues: Tensor) -> Tensor:
    """(..., 1) size below which ascending eigenvalues are rounding. Negative ones betray it."""
    rounding = max(eigenvalues.shape[-1], 16) * torch.finfo(eigenvalues.dtype).eps
    return torch.maximum(rounding * eigenvalues[..., -1:], -4 * eigenvalues[..., :1])


def warn_low_rank(rank: int, k: int) -> None:
    """Tell the user that a ridge was needed, and how to do without it."""
    warn(
        LowRankWarning(
            f"The kernel has numerical rank {rank}, below k={k}, so a small ridge was added to "
            "keep the items distinct. Lower k, use kernel='rbf' or a narrower bandwidth, or check "
            "whether the embeddings have collapsed or the qualities span too many decades."
        )
    )


def _ridge_shares(weights: Tensor, k: int) -> Tensor:
    """Weights scaled so that k of them are at least 1, which lifts k eigenvalues."""
    kth = weights.topk(k).values[..., -1:]
    shares = (weights / kth).clamp(0, _WIDEST_RIDGE_RATIO)
    return torch.where(kth > 0, shares, 1.0)


def rescale(gram: Tensor, masses: Tensor) -> Tensor:
    """The core kernel √n_c L(c, c') √n_c'. A part of no mass gets no gradient, rather than NaN."""
    roots = masses.masked_fill(masses == 0, 1).sqrt() * (masses > 0)
    return gram * (roots.unsqueeze(-1) * roots.unsqueeze(-2))
