"""From a kernel matrix to the spectrum that draws and probabilities use.

Most kernels take one eigendecomposition, O(M³). That errs by a share of the largest eigenvalue,
which matters in two cases:

- The rank is short, or nearly so. Eigenvalues that are only rounding are then taken out of the
  kernel, and a ridge is added if fewer than k are left.
- The qualities span many decades. The rank is then judged on the kernel with a unit diagonal, and
  the eigenvalues that every draw takes anyway are capped.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from ..items.checks import check_spectrum
from ..saving import Record, saved_by_key
from ..support.precision import warn, without_gradients
from ..support.transforms import with_gradient
from .polynomials import LeaveOut
from .sampling import BlockEigenbasis, Eigenbasis

EPSILON = torch.finfo(torch.float64).eps
# The most that rounding may add to a log probability without a warning.
ACCURACY = 1e-4
# A cap at this multiple of the `deciding_level` changes the law by about its inverse, and leaves
# about as much rounding in the eigenvalues that decide.
CAP = EPSILON**-0.5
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
    """A k-DPP in float64, with any leading dimensions. Without k it is a DPP of any size.

    Attributes:
        kernel: (..., M, M) what is really drawn from: the input, less any rounding noise that would
            matter, plus any ridge. Its gradient is the input's.
        values: (..., M) ascending eigenvalues of `decomposed`.
        vectors: (..., M, M) eigenvectors, one in each column.
        drawable: (..., M) whether each item has any probability.
        rank: The lowest numerical rank among the inputs, before any ridge. It is below k wherever
            a ridge matters.
        capped: `kernel` with its largest eigenvalues capped, if they needed that.
        log_excess: (...,) what the cap took from the log normaliser.
        is_accurate: False if rounding decides the law in spite of the cap.
    """

    k: int | None
    kernel: Tensor
    values: Tensor
    vectors: Tensor
    drawable: Tensor
    rank: int
    in_blocks: bool = False
    capped: Tensor | None = None
    log_excess: Tensor | None = None
    is_accurate: bool = True

    @property
    def decomposed(self) -> Tensor:
        """The matrix whose eigenpairs these are. It has the same law as `kernel`."""
        return self.kernel if self.capped is None else self.capped

    @cached_property
    def leave_out(self) -> LeaveOut:
        """The polynomials of `values`, which for the blocks of one kernel are flattened."""
        with without_gradients():
            return LeaveOut.of(_joined(self.values, self.in_blocks), self.k)

    @cached_property
    def basis(self) -> Tensor:
        """(..., M, M) the float32 eigenvectors that draws read, one in each row."""
        basis = self.vectors.mT.to(torch.float32, copy=True)
        return basis.contiguous().mul_(self.drawable.unsqueeze(-2))

    @cached_property
    def sampler(self) -> Eigenbasis | BlockEigenbasis:
        """What draws of k items need."""
        assert self.k is not None
        if self.in_blocks and self.values.ndim > 1:
            return BlockEigenbasis(self.basis, self.values, self.k, self.leave_out.radius)
        return Eigenbasis(self.basis, self.values, self.k, self.leave_out.radius)

    def record(self) -> Record:
        """For a pickle. The decomposition is saved, since it costs O(N³) and is not unique."""
        return {
            "k": self.k,
            "kernel": self.kernel,
            "eigenvalues": self.values,
            "eigenvectors": self.vectors,
            "drawable": self.drawable,
            "rank": self.rank,
            "capped": self.capped,
            "log_excess": self.log_excess,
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
            capped=record.get("capped"),
            log_excess=record.get("log_excess"),
        )


def decompose(
    kernel: Tensor,
    k: int | None,
    tolerance: float,
    weights: Tensor | None = None,
    in_blocks: bool = False,
) -> Spectrum:
    """Prepare the k-DPP of a symmetric float64 `kernel`.

    Args:
        kernel: (..., M, M), with or without a gradient.
        k: The size of a subset, or None for any size.
        tolerance: How negative an eigenvalue may be, relative to the largest.
        weights: (..., M) each item's share of a ridge, with at least k positive. By default, the
            diagonal.
        in_blocks: Whether the matrices are the blocks of one kernel.
    """
    values, vectors, noise = checked_eigenpairs(kernel.detach(), tolerance)
    diagonal = kernel.detach().diagonal(dim1=-2, dim2=-1)
    is_significant = values > noise
    rank = int(_joined(is_significant, in_blocks).sum(-1).min())
    spectrum = Spectrum(k, kernel, values * is_significant, vectors, diagonal > 0, rank, in_blocks)

    dropped = values - spectrum.values
    level = deciding_level(spectrum.values, k, in_blocks)
    error = _joined(dropped, in_blocks).sum(-1, keepdim=True).abs() + dropped.abs()
    is_clean = error * (k or 1) < ACCURACY * level
    if (is_clean & ~is_too_wide(values, level)).all():
        return spectrum
    return _repaired(replace(spectrum, values=values), diagonal if weights is None else weights)


def deciding_level(values: Tensor, k: int | None, in_blocks: bool = False) -> Tensor:
    """(..., 1) a size far above which a draw surely takes an eigenvalue. `values` are ascending.

    It is the sum of all but the k - 1 largest, or 1 for a DPP of any size.
    """
    if k is None:
        return torch.ones_like(values[..., :1])
    if in_blocks:
        values = values.flatten().sort().values
    return values[..., : values.shape[-1] - k + 1].clamp_min(0).sum(-1, keepdim=True)


def is_too_wide(values: Tensor, level: Tensor) -> Tensor:
    """(..., 1) whether the last of the ascending `values` lies well above the cap for `level`."""
    return values[..., -1:] > 10 * CAP * level


def _repaired(raw: Spectrum, weights: Tensor) -> Spectrum:
    """The spectrum of a kernel whose `raw` eigenvalues hold rounding that would matter."""
    least_rank = raw.k or 0
    joined = partial(_joined, in_blocks=raw.in_blocks)
    values, vectors, is_scaled = _in_the_better_scale(raw)
    noise = noise_level(values)
    is_significant = values > noise
    ranks = joined(is_significant).sum(-1, keepdim=True)
    rank = int(ranks.min())

    diagonal = raw.kernel.detach().diagonal(dim1=-2, dim2=-1)
    scales = torch.where(is_scaled, diagonal, 1.0) * raw.drawable
    correction = rescale(compose(vectors, -values * ~is_significant), scales)
    drawable = raw.drawable
    if rank < least_rank:
        least_sizes = torch.maximum(_LEAST_RIDGE * values[..., -1:], 10 * noise)
        size = joined(least_sizes).amax(-1, keepdim=True)
        shares = _ridge_shares(joined(weights.detach()), least_rank)
        ridge = shares * size.masked_fill(size == 0, 1) * (ranks < least_rank)
        correction += torch.diag_embed(ridge.view_as(diagonal))
        drawable = drawable | (ridge.view_as(diagonal) > 0)
    kernel = raw.kernel + correction
    if rank >= least_rank and not is_scaled.any():
        return replace(raw, kernel=kernel, values=values * is_significant)

    # No cap helps with the width that the spectrum has even without the qualities.
    own_width = values[..., -1:] / visible_level(values, raw.k, raw.in_blocks)
    values, vectors = torch.linalg.eigh(kernel.detach())
    values = values.clamp_min(0) * (is_significant | (ranks < least_rank))
    spectrum = Spectrum(raw.k, kernel, values, vectors, drawable, rank, raw.in_blocks)
    # Where even the least eigenvalue that counts is large enough, no cap is needed.
    least = values.masked_fill(~is_significant, torch.inf).amin(-1, keepdim=True)
    level = deciding_level(values, raw.k, raw.in_blocks).maximum(least)
    needs_cap = is_scaled & is_too_wide(values, level * (own_width / CAP).clamp_min(1))
    if not needs_cap.any():
        return spectrum
    return _with_cap(spectrum, needs_cap, noise * scales * needs_cap)


def _in_the_better_scale(raw: Spectrum) -> tuple[Tensor, Tensor, Tensor]:
    """The eigenpairs by which to judge each matrix, and (..., 1) whether its diagonal was made 1.

    A small diagonal may be a low quality, which hides an item, or it may itself be rounding, which
    scaling would magnify. So the scale that shows the higher rank is the better one.
    """
    plain = raw.kernel.detach()
    diagonal = plain.diagonal(dim1=-2, dim2=-1)
    is_small = raw.drawable & (2 * diagonal < diagonal.amax(-1, keepdim=True))
    is_uneven = is_small.any(-1, keepdim=True)
    if not is_uneven.any():
        return raw.values, raw.vectors, is_uneven
    values, vectors = torch.linalg.eigh(with_unit_diagonal(plain))
    ranks = numerical_ranks(values)
    raw_ranks = numerical_ranks(raw.values)
    is_better = is_uneven & (ranks >= raw_ranks)
    # A rank below k gets a ridge, which is sized by the raw eigenvalues.
    best_ranks = _joined(torch.where(is_better, ranks, raw_ranks), raw.in_blocks)
    is_better &= best_ranks.sum(-1, keepdim=True) >= (raw.k or 0)
    values = torch.where(is_better, values, raw.values)
    return values, torch.where(is_better.unsqueeze(-1), vectors, raw.vectors), is_better


def _with_cap(spectrum: Spectrum, needs_cap: Tensor, ridge: Tensor) -> Spectrum:
    """The spectrum of L (I + L / c)⁻¹, for the matrices L that are flagged in `needs_cap`.

    Its eigenvalues stop at the cap c, and its normaliser is that of L over det(I + L / c). A
    Cholesky factor gives both, and unlike eigenvalues it is as accurate under any qualities. The
    (..., M) `ridge` outweighs each item's own rounding, so that there is such a factor.
    """
    kernel = spectrum.kernel + torch.diag_embed(ridge)
    identity = torch.eye(kernel.shape[-1], dtype=kernel.dtype, device=kernel.device)
    is_capped = needs_cap.unsqueeze(-1)
    values = spectrum.values
    cap = torch.ones_like(values[..., :1])
    is_wide = needs_cap
    level = visible_level(values, spectrum.k, spectrum.in_blocks)
    # Rounding may hide the level. Each round then shows up to eight more decades.
    while is_wide.any():
        cap = torch.where(is_wide, CAP * level, cap)
        factor = torch.linalg.cholesky(identity + kernel.detach() * is_capped / cap.unsqueeze(-1))
        inverse = torch.cholesky_inverse(factor)
        capped = torch.where(is_capped, (identity - inverse) * cap.unsqueeze(-1), kernel.detach())
        new_values, vectors = torch.linalg.eigh(capped)
        values = torch.where(needs_cap, new_values.clamp_min(0), values)
        level = visible_level(values, spectrum.k, spectrum.in_blocks)
        is_wide = needs_cap & is_too_wide(values, level)

    slopes = inverse * is_capped / cap.unsqueeze(-1)
    log_excess = 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    log_excess = with_gradient(log_excess, kernel, _excess_gradient, slopes)
    spectrum = replace(
        spectrum,
        values=values,
        vectors=vectors,
        capped=with_gradient(capped, kernel, _capped_gradient, inverse),
        log_excess=log_excess.sum() if spectrum.in_blocks else log_excess,
    )
    # How much of the log normaliser is due to the ridge. That is little unless heavy items are
    # nearly alike, so that their rounding outweighs the light ones.
    by_vector = spectrum.leave_out.one.view_as(values).unsqueeze(-1)
    by_item = ((inverse @ vectors).square() @ by_vector).squeeze(-1)
    share = (ridge * (by_item + slopes.diagonal(dim1=-2, dim2=-1))).sum(-1)
    if share.max() < ACCURACY:
        return spectrum
    rank = min(spectrum.rank, (spectrum.k or 1) - 1)
    return replace(spectrum, kernel=kernel, rank=rank, is_accurate=False)


def visible_level(values: Tensor, k: int | None, in_blocks: bool = False) -> Tensor:
    """The `deciding_level`, or the rounding of `values` if that hides it."""
    return deciding_level(values, k, in_blocks).maximum(EPSILON * values[..., -1:])


def _excess_gradient(upstream: Tensor, slopes: Tensor) -> Tensor:
    return upstream[..., None, None] * slopes


def _capped_gradient(upstream: Tensor, inverse: Tensor) -> Tensor:
    return inverse @ upstream @ inverse


def _joined(values: Tensor, in_blocks: bool) -> Tensor:
    """(..., M) `values` with one row for each kernel, which may be in several blocks."""
    return values.flatten() if in_blocks else values


def compose(vectors: Tensor, values: Tensor) -> Tensor:
    """The symmetric matrices that have these eigenpairs."""
    return (vectors * values.unsqueeze(-2)) @ vectors.mT


def with_unit_diagonal(kernel: Tensor) -> Tensor:
    """The `kernel` without the items' qualities. An item that has none keeps a row of zeros."""
    diagonal = kernel.diagonal(dim1=-2, dim2=-1)
    scales = diagonal.rsqrt().masked_fill(diagonal <= 0, 0)
    # A diagonal that is only rounding may give any size at all.
    return (kernel * scales.unsqueeze(-1) * scales.unsqueeze(-2)).clamp(-2, 2)


def numerical_ranks(eigenvalues: Tensor) -> Tensor:
    """(..., 1) how many of the ascending eigenvalues are more than rounding."""
    return (eigenvalues > noise_level(eigenvalues)).sum(-1, keepdim=True)


def rounding(size: int) -> float:
    """The relative error of float64 in a decomposition of a `size` × `size` matrix."""
    return max(size, 16) * EPSILON


def checked_eigenpairs(kernel: Tensor, tolerance: float) -> tuple[Tensor, Tensor, Tensor]:
    """The eigenvalues and eigenvectors of what must be a kernel, and their `noise_level`."""
    values, vectors = torch.linalg.eigh(kernel)
    check_spectrum(values, tolerance)
    return values, vectors, noise_level(values)


def noise_level(eigenvalues: Tensor) -> Tensor:
    """(..., 1) size below which ascending eigenvalues are rounding. Negative ones betray it."""
    largest = eigenvalues[..., -1:]
    return torch.maximum(rounding(eigenvalues.shape[-1]) * largest, -4 * eigenvalues[..., :1])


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
