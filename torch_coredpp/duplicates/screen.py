"""A cheap upper bound on the kernel, which rules out most pairs and loses none.

Each row x is split into its leading principal components p and the rest, of length r. By
Cauchy-Schwarz, x · y ≤ p_x · p_y + r_x r_y. Under RBF the score is -|x - y|² / 2, which adds a term
for each row. Either way the bound is one product of short vectors.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..items.items import Items
from ..kernels.fitted import FittedKernel
from ..support.numerics import squared_lengths
from ..support.precision import upload
from ..support.randomness import fixed_sample, seeded_generator
from .scoring import scoring_of

# The columns that follow a point's components: r, the row's own term, and 1.
_EXTRA_COLUMNS = 3
# With the extra columns, these numbers of components suit vector instructions.
_WIDTHS = (29, 61, 93, 125, 189, 253)
# Clusters on more components cost more to assign, and save no pairs.
_CLUSTERED_WIDTH = 64
_SAMPLE_SIZE = 2048
# A width will do if it lets through this many false pairs for each row, beside so many for each
# true one. Checking a pair costs about as much as screening a thousand.
_FALSE_PAIRS_PER_ROW = 2
_PASSES_PER_MATCH = 2
# Added to each score for its rounding, in epsilons of the rows' squared lengths.
_SLACK = 64


class Screen(NamedTuple):
    """Items whose fitted kernel bounds the scores of the user's kernel from above.

    Attributes:
        is_exact: Whether the bounds are the scores themselves, as under a custom kernel.
    """

    items: Items
    is_exact: bool

    def points(self, rows: Tensor) -> Tensor:
        """What the other methods take for these rows of `items`."""
        return self.items.fitted.points(rows)

    def bounds_to(self, b: Tensor) -> Callable[[Tensor], Tensor]:
        """A function from n points to (n, m) upper bounds on their scores with the points `b`."""
        return self.items.fitted.submatrix_to(b)

    def excess(self, a: Tensor, b: Tensor) -> Tensor:
        """(n,) the most by which the bounds of each of `a` exceed its true scores with `b`."""
        if self.is_exact:
            return a.new_zeros(len(a))
        # The rests can cost 2 r_x r_y. The slack and the rounding are each within r², for each row.
        rests = a[:, -_EXTRA_COLUMNS] + b[:, -_EXTRA_COLUMNS].max()
        return rests.square_().mul_(2)


@dataclass(frozen=True)
class _Bound(FittedKernel):
    """Its points are (p, r, the row's own term, 1), and its `submatrix` is the bound on the score.

    Attributes:
        kernel: The kernel that is bounded.
        length_weight: That of its `Scoring`.
        basis: (d, m) orthonormal columns, or None to keep all of a row.
        is_applied: Whether rows are points already.
    """

    kernel: FittedKernel
    length_weight: float
    basis: Tensor | None = None
    is_applied: bool = False

    @classmethod
    def on(cls, kernel: FittedKernel, length_weight: float, dtype: torch.dtype) -> "_Bound":
        """The bound that keeps all of each row."""
        return cls(dtype, kernel.width + _EXTRA_COLUMNS, kernel.middle, kernel, length_weight)

    def points(self, rows: Tensor) -> Tensor:
        if self.is_applied:
            return rows.to(self.dtype)
        components = self.kernel.points(rows).to(self.dtype)
        squares = squared_lengths(components)
        slack = _SLACK * torch.finfo(self.dtype).eps * squares
        squared_rest = slack
        if self.basis is not None:
            components = components @ self.basis
            squared_rest = slack + (squares - squared_lengths(components)).clamp_min_(0)
        own_term = slack.add(squares, alpha=self.length_weight)
        extras = torch.stack([squared_rest.sqrt(), own_term, torch.ones_like(own_term)], -1)
        return torch.cat([components, extras], -1)

    def coordinates(self, points: Tensor) -> Tensor:
        components = points[..., :-_EXTRA_COLUMNS]
        if self.basis is None:
            return components
        return components[..., :_CLUSTERED_WIDTH]

    def submatrix(self, a: Tensor, b: Tensor) -> Tensor:
        return self.submatrix_to(b)(a)

    def submatrix_to(self, points: Tensor) -> Callable[[Tensor], Tensor]:
        # With the last two columns swapped, each row's own term meets the other's 1.
        swapped = torch.cat([points[:, :-2], points[:, -2:].flip(1)], 1).T
        return lambda some: some @ swapped


def make_screen(items: Items, index: Tensor, least_score: float, projects: bool) -> Screen:
    """A screen for the items at `index`. Only if it `projects` does it shorten their rows."""
    kernel = items.fitted
    scoring = scoring_of(items)
    if scoring.length_weight is None:
        return Screen(items, is_exact=True)
    dtype = scoring.precision_to_screen(index, least_score)
    if dtype == torch.float64:
        kernel = items.in_float64().fitted
    bound = _Bound.on(kernel, scoring.length_weight, dtype)
    if projects and kernel.width > 2 * _WIDTHS[0]:
        bound = _narrowest(items, bound, least_score)
    # Short points are computed once and held. Long ones would double the memory of the input.
    if bound.width <= _WIDTHS[-1] + _EXTRA_COLUMNS:
        held = items.tabulated(bound.points, bound.width, dtype)
        if held is not None:
            items = held
            bound = replace(bound, is_applied=True)
    return Screen(replace(items, fitted_kernel=bound), is_exact=False)


def precise_screen(items: Items) -> Screen:
    """A screen on whole rows in float64, which errs by little more than a check does."""
    items = items.in_float64()
    length_weight = scoring_of(items).length_weight
    if length_weight is None:
        return Screen(items, is_exact=True)
    bound = _Bound.on(items.fitted, length_weight, torch.float64)
    return Screen(replace(items, fitted_kernel=bound), is_exact=False)


def _narrowest(items: Items, whole: _Bound, least_score: float) -> _Bound:
    """The first bound that is tight enough on a sample, or else the `whole`."""
    # Trying the widths on an eighth of the rows costs little beside comparing all of them.
    size = min(_SAMPLE_SIZE, math.ceil(items.count / 8))
    rows = items.gather(upload(fixed_sample(items.count, size), items.device))
    # A bound must be a third shorter than the rows to repay their projection.
    widths = [width for width in _WIDTHS if 1.5 * width < min(rows.shape)]
    if not widths:
        return whole

    def projected(basis: Tensor) -> _Bound:
        return replace(whole, width=basis.shape[1] + _EXTRA_COLUMNS, basis=basis)

    def passes(bound: _Bound) -> int:
        points = bound.points(rows)
        bounds = bound.submatrix(points, points).fill_diagonal_(-math.inf)
        return int((bounds >= least_score).count_nonzero())

    def narrowest_basis() -> Tensor | None:
        axes = _principal_axes(whole.coordinates(whole.points(rows[::2])), widths[-1])
        false_passes = _FALSE_PAIRS_PER_ROW * len(rows) ** 2 / items.count
        allowed = _PASSES_PER_MATCH * passes(whole) + false_passes
        for width in widths:
            basis = axes[:, :width].contiguous()
            if passes(projected(basis)) <= allowed:
                return basis
        return None

    basis = items.on_rank_zero(narrowest_basis)
    return whole if basis is None else projected(basis)


def _principal_axes(points: Tensor, count: int) -> Tensor:
    """(d, count) about the leading ones, by a randomized range finder (Halko et al., 2011)."""
    generator = seeded_generator("axes")
    noise = torch.randn(len(points), count, generator=generator, dtype=torch.float64, device="cpu")
    scaled = points.double() / points.abs().max().clamp_min(1e-30)
    span = torch.linalg.qr(scaled.T @ upload(noise, points.device)).Q
    span = torch.linalg.qr(scaled.T @ (scaled @ span)).Q
    within = scaled @ span
    rotation = torch.linalg.eigh(within.T @ within).eigenvectors.flip(1)
    return (span @ rotation).to(points.dtype)
