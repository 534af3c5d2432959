"""A cheap upper bound on the kernel, which rules out most pairs and loses none.

Each row x is split into its leading principal components p and the rest, of length r. By
Cauchy-Schwarz, x · y ≤ p_x · p_y + r_x r_y. Under RBF the score is -|x - y|² / 2, which adds a term
for each row. Either way the bound is one product of short vectors.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..clusters.jobs import distance_error
from ..items.fitted_kernel import FittedDot, FittedKernel, FittedRBF
from ..items.items import Items
from ..items.rows import Rows
from ..support.bandwidth import fixed_sample
from ..support.memory import block_slices, fits_in_memory
from ..support.precision import upload
from ..support.randomness import seeded_generator

# With the three columns that `Screen` adds, these suit vector instructions.
_WIDTHS = (29, 61, 93, 125, 189, 253)
# Clusters on more components cost more to assign, and save no pairs.
_CLUSTERED_WIDTH = 64
_SAMPLE_SIZE = 2048
# A width will do if it lets through this many false pairs for each row, beside so many for each
# true one. Checking a pair costs about as much as screening a thousand.
_FALSE_PAIRS_PER_ROW = 2
_PASSES_PER_MATCH = 2
# Added to each score, in units of the precision's epsilon and the rows' squared lengths.
_SLACK = 64


@dataclass(frozen=True)
class Screen(FittedKernel):
    """Its points are (p, r, the row's own term, 1), and its `block` is the bound on the score.

    Attributes:
        kernel: The built-in kernel that is bounded.
        basis: (d, m) orthonormal columns, or None to keep all of a row.
        is_applied: Whether rows are points already.
    """

    kernel: FittedKernel
    basis: Tensor | None
    is_applied: bool = False

    def points(self, rows: Tensor) -> Tensor:
        if self.is_applied:
            return rows.to(self.dtype)
        whole = self.kernel.points(rows).to(self.dtype)
        kept = whole if self.basis is None else whole @ self.basis
        squares = torch.linalg.vector_norm(whole, dim=-1, keepdim=True).square()
        slack = _SLACK * torch.finfo(self.dtype).eps * squares
        rest = squares - torch.linalg.vector_norm(kept, dim=-1, keepdim=True).square()
        own = slack - squares / 2 if isinstance(self.kernel, FittedRBF) else slack
        return torch.cat([kept, (rest.clamp_min(0) + slack).sqrt(), own, torch.ones_like(own)], -1)

    def coordinates(self, points: Tensor) -> Tensor:
        components = points[..., :-3]
        return components if self.basis is None else components[..., :_CLUSTERED_WIDTH]

    def block(self, a: Tensor, b: Tensor) -> Tensor:
        return a @ torch.cat([b[:, :-2], b[:, -2:].flip(1)], 1).T


def score_of(kernel: FittedKernel, value: float) -> float:
    """The score at which the kernel has `value`."""
    return kernel.bandwidth**2 * math.log(value) if isinstance(kernel, FittedRBF) else value


def values_of(kernel: FittedKernel, scores: Tensor) -> Tensor:
    """The kernel's values at `scores`."""
    return (scores / kernel.bandwidth**2).exp() if isinstance(kernel, FittedRBF) else scores


def paired_scores(kernel: FittedKernel, a: Tensor, b: Tensor) -> Tensor:
    """(n,) the true float64 score of each row of `a` with its own row of `b`."""
    a = a.double()
    b = b.double()
    if isinstance(kernel, FittedRBF):
        return torch.linalg.vector_norm(a - b, dim=1).square_().div_(-2)
    products = torch.linalg.vecdot(a, b)
    if isinstance(kernel, FittedDot) and kernel.unit:
        lengths = torch.linalg.vector_norm(a, dim=1) * torch.linalg.vector_norm(b, dim=1)
        return (products / lengths).nan_to_num_(0).clamp_max_(1)
    return products


def screened(items: Items, index: Tensor, least_score: float, projects: bool) -> Items:
    """The items under a `Screen`. A custom kernel has no such bound, and stays as it is."""
    kernel = items.fitted
    if not isinstance(kernel, FittedRBF | FittedDot):
        return items
    is_cosine = isinstance(kernel, FittedDot) and kernel.unit
    dtype = torch.float32 if is_cosine else kernel.dtype
    if isinstance(kernel, FittedRBF) and distance_error(items, index) > -2 * least_score:
        # Rounding would let through every pair of a dense group, and each would need a check.
        items = items.in_float64()
        kernel = items.fitted
        dtype = kernel.dtype
    screen = Screen(dtype, kernel.width + 3, kernel.middle, kernel, None)
    if projects and kernel.width > 2 * _WIDTHS[0]:
        screen = _narrowest(items, screen, least_score)
    fits = fits_in_memory(len(items) * screen.width * dtype.itemsize, items.device)
    if screen.width > _WIDTHS[-1] + 3 or not all(items.ranks.all_gather_object(fits)):
        return replace(items, fitted_kernel=screen)
    points = torch.empty(len(items), screen.width, dtype=dtype, device=items.device)
    for block in block_slices(len(items), kernel.width, items.device):
        points[block] = screen.points(items.rows.read(block, items.device))
    return replace(items, rows=Rows(points), fitted_kernel=replace(screen, is_applied=True))


def _narrowest(items: Items, whole: Screen, least_score: float) -> Screen:
    """The first screen that is tight enough on a sample, or else the `whole`."""
    total = items.ranks.total
    ranks = items.ranks
    rows = items.fetch(upload(fixed_sample(total, _SAMPLE_SIZE), items.device))
    widths = [width for width in _WIDTHS if 1.5 * width < min(rows.shape)]
    if not widths:
        return whole
    basis = ranks.broadcast(_principal_axes(whole.points(rows[::2])[:, :-3], widths[-1]))

    def passes(screen: Screen) -> int:
        points = screen.points(rows)
        return ranks.first(
            int((screen.block(points, points).fill_diagonal_(-math.inf) >= least_score).sum())
        )

    true = passes(whole)
    allowed = _PASSES_PER_MATCH * true + _FALSE_PAIRS_PER_ROW * len(rows) ** 2 / total
    for width in widths:
        screen = replace(whole, width=width + 3, basis=basis[:, :width].contiguous())
        if passes(screen) <= allowed:
            return screen
    return whole


def _principal_axes(points: Tensor, count: int) -> Tensor:
    """(d, count) about the leading ones, by a randomized range finder (Halko et al., 2011)."""
    shape = (len(points), count)
    generator = seeded_generator("axes")
    noise = torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")
    precise = points.double() / points.abs().max().clamp_min(1e-30)
    span = torch.linalg.qr(precise.T @ upload(noise, points.device)).Q
    span = torch.linalg.qr(precise.T @ (precise @ span)).Q
    within = precise @ span
    return (span @ torch.linalg.eigh(within.T @ within).eigenvectors.flip(1)).to(points.dtype)
