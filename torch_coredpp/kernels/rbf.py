"""The RBF kernel, exp(-|x - y|² / 2σ²), fitted to a data set or to each of a batch of sets."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..support.numerics import (
    FLOAT32_LENGTHS,
    centred,
    gaussian,
    huge_length,
    precise_products,
    squared_distances,
    squared_lengths,
)
from ..support.precision import moved
from ..support.randomness import fixed_sample
from ..support.transforms import with_gradient
from . import RBF, Kernel, KernelLike
from . import bandwidth as bandwidths
from .fitted import FittedKernel, Survey, squared_extent, starting_precision

# Smaller kernel values make subnormal products, which some processors handle very slowly.
_LOWEST_EXPONENT = -35.0
# A centre within this many spreads of the origin costs under one digit, and saves a copy.
_HARMLESS_OFFSET = 8
# In bandwidths. Farther out, float32 cannot give the distance between two neighbours.
_FLOAT32_REACH = 14


@dataclass(frozen=True)
class FittedRBF(FittedKernel):
    """Its points are the rows, measured from their middle if that is far from the origin.

    Attributes:
        shifted: Whether points are measured from `middle`, which costs a copy of every block.
        bandwidth: σ, as a float. From `fit_to_sets` it is a (B, 1, 1) tensor.
        widest: The bandwidth before any narrowing, or None if it is fixed. 0 stands for a sample in
            which all rows were alike.
        without_far_rows: If a few far rows have set `widest`, what it would be without them.
    """

    shifted: bool
    bandwidth: Any
    widest: float | None = None
    without_far_rows: float | None = None
    offset: ClassVar[float] = 1.0
    least_value: ClassVar[float] = 1.01 * math.exp(_LOWEST_EXPONENT)
    length_weight: ClassVar[float | None] = -0.5

    @classmethod
    def fit(cls, kernel: Kernel, survey: Survey) -> FittedKernel:
        assert isinstance(kernel, RBF)
        sample = survey.sample
        # A median is one of the input's values, so the shift rounds alike in every precision.
        middle = bandwidths.central_row(sample)
        distances = bandwidths.distinct_distances(sample)
        asked = kernel.bandwidth
        radii = _radii_from(middle, survey) if asked is None else None

        def settle() -> tuple[Any, ...]:
            spread = (sample - middle).square().sum(1).median()
            shifted = bool(middle.square().sum() > _HARMLESS_OFFSET * spread)
            origin = shifted * middle
            extent = squared_extent(survey.ranges - origin.cpu())
            dtype = starting_precision(sample - origin, distances, survey.ranges, extent)
            if radii is None:
                return dtype, shifted, asked
            natural = bandwidths.natural_bandwidth(distances, radii, middle)
            widest = survey.widening * natural.value
            return dtype, shifted, widest or 1.0, widest, natural.without_far_rows

        dtype, *settings = survey.rows.on_rank_zero(settle)
        return cls(dtype, len(middle), middle.unsqueeze(0), *settings)

    @classmethod
    def fit_near(cls, kernel: Kernel, anchors: Callable[[], Tensor]) -> FittedKernel | None:
        assert isinstance(kernel, RBF)
        rows = anchors()
        middle = rows[:1].clone()
        radius = torch.linalg.vector_norm(rows - middle, dim=1).max()
        length = moved(kernel.length(), rows.device, torch.float64)
        radius, bandwidth = torch.stack([radius.double(), length]).tolist()
        narrowest, widest = FLOAT32_LENGTHS
        if radius < _FLOAT32_REACH * bandwidth and narrowest < bandwidth < widest:
            return cls(torch.float32, rows.shape[1], middle, True, bandwidth)
        return None

    @classmethod
    def fit_to_sets(
        cls, kernel: KernelLike, rows: Tensor, valid: Tensor | None
    ) -> tuple[FittedKernel, Tensor]:
        """By default the kernel is 1/e at a set's mean squared distance, huge rows left out."""
        precision = torch.finfo(rows.dtype)
        lengths = torch.linalg.vector_norm(rows.detach(), dim=2)
        if valid is None:
            valid = torch.ones_like(lengths, dtype=torch.bool)
        limit = huge_length(lengths, valid)
        is_ordinary = (valid & ~(lengths > limit)).to(rows.dtype).unsqueeze(1)
        shares = is_ordinary / is_ordinary.sum(2, keepdim=True).clamp_min(1)
        middle = shares @ rows
        # Beyond this, a row's distance from itself would be lost in rounding. It stays far away.
        reach = limit * (0.1 * precision.eps**-0.3)
        shrinking = torch.where(lengths > reach, reach / lengths, 1).unsqueeze(2)
        points = torch.addcmul(-middle, rows, shrinking)

        variance = (shares * squared_lengths(points).unsqueeze(1)).sum(2, keepdim=True)
        # The constant keeps gradients finite where all rows are alike.
        bandwidth = (variance + precision.tiny**0.4).sqrt()
        if isinstance(kernel, RBF):
            base, factor = kernel.base_and_factor()
            base = moved(base, rows.device, rows.dtype)
            factor = moved(factor, rows.device, rows.dtype)
            bandwidth = (base + bandwidth * (base == 0)) * factor
        return cls(rows.dtype, rows.shape[2], middle, True, bandwidth), points

    @classmethod
    def gram_with_gradient(cls, kernel: Kernel, rows: Tensor) -> Tensor | None:
        assert isinstance(kernel, RBF)
        scaled = rows / kernel.length()
        values = scaled.detach()
        points = centred(values, values)[0]
        distances = squared_distances(points, points)
        # The sum of both orders makes the result exactly symmetric.
        gram = gaussian(distances + distances.T, math.sqrt(2))
        return with_gradient(gram, scaled, _gram_gradient, gram, points)

    def as_function(self, kernel: Kernel) -> Kernel:
        return RBF(self.bandwidth, device=self.middle.device)

    @property
    def length_scale(self) -> float | None:
        return self.bandwidth

    @property
    def has_free_bandwidth(self) -> bool:
        return self.widest is not None

    def bandwidth_to_tell_apart(self, rows: Tensor, k: int) -> float:
        assert self.widest is not None
        return bandwidths.narrowed(self.widest, rows.double(), k)

    def at_bandwidth(self, bandwidth: float) -> FittedKernel:
        return replace(self, bandwidth=bandwidth)

    def at_fixed_bandwidth(self) -> FittedKernel:
        return replace(self, widest=None)

    def doubt(self) -> str | None:
        if not self.without_far_rows:
            return None
        return (
            "A few rows lie far from all the others. The default bandwidth takes the others "
            "for near copies, so the far rows will be chosen far more often. If that is right, "
            f"pass kernel=RBF({self.widest:.3g}) to say so. If the far rows are outliers, "
            f"drop them, or pass kernel=RBF({self.without_far_rows:.3g})."
        )

    def points(self, rows: Tensor) -> Tensor:
        if self.shifted:
            rows = rows.to(torch.promote_types(rows.dtype, self.dtype))
            rows = rows - self.middle[0].to(rows.dtype)
        return rows.to(self.dtype)

    def centred(self, points: Tensor, around: Tensor) -> Tensor:
        return points - around[..., :1, :]

    def block(self, a: Tensor, b: Tensor) -> Tensor:
        return self._decay(squared_distances(a, b))

    def diagonal(self, points: Tensor) -> Tensor:
        return points.new_ones(points.shape[:-1])

    def similarities(self, a: Tensor, b: Tensor) -> Tensor:
        # -|a - b|² / 2σ² in two passes over the block, where `squared_distances` would take five.
        scale = self.bandwidth**-2
        a_terms = squared_lengths(a).unsqueeze(-1).mul_(-scale / 2)
        b_terms = a_terms
        if a is not b:
            b_terms = squared_lengths(b).unsqueeze(-1).mul_(-scale / 2)
        add_product = torch.addmm if a.ndim == 2 else torch.baddbmm
        exponents = add_product(b_terms.mT, a, b.mT, alpha=scale).add_(a_terms)
        return exponents.clamp_max_(0).expm1_()

    def costs(self, a: Tensor, b: Tensor, weights: Tensor) -> Tensor:
        # In logs, which still rank rows that are too far apart for the kernel itself.
        return squared_distances(a, b).sub_(weights.log(), alpha=2 * self.bandwidth**2)

    def compare(self, a: Tensor, b: Tensor, b_diagonal: Tensor) -> tuple[Tensor, Tensor]:
        distances = squared_distances(a, b)
        return self._decay(distances), distances

    def precise_gram(self, points: Tensor) -> Tensor:
        points = self.centred(points, points)
        return self._decay(squared_distances(points, points).double())

    def quick_gram(self, rows: Tensor) -> Tensor:
        points = self.points(rows)
        return gaussian(squared_distances(points, points).double(), self.bandwidth)

    def block_to(self, points: Tensor) -> Callable[[Tensor], Tensor]:
        distances_to = self.distances_to(points)
        return lambda some: self._decay(distances_to(some))

    def terms(self, points: Tensor) -> Tensor:
        return squared_lengths(points)

    def diagonal_from(self, terms: Tensor) -> Tensor:
        return torch.ones_like(terms)

    def block_from(self, a: Tensor, b: Tensor, a_terms: Tensor, b_terms: Tensor) -> Tensor:
        return gaussian(self.distances_from(a, b, a_terms, b_terms), self.bandwidth)

    def distances_from(self, a: Tensor, b: Tensor, a_terms: Tensor, b_terms: Tensor) -> Tensor:
        return torch.add(a_terms + b_terms, precise_products(a, b), alpha=-2).clamp_min(0)

    def value_error(self, distance_error: Callable[[], float]) -> float:
        return distance_error() / (2 * self.bandwidth**2)

    def score_of(self, value: float) -> float:
        return self.bandwidth**2 * math.log(value)

    def values_of(self, scores: Tensor) -> Tensor:
        return (scores / self.bandwidth**2).exp()

    def own_scores(self, points: Tensor) -> Tensor:
        return points.new_zeros(points.shape[:-1])

    def paired_scores(self, a: Tensor, b: Tensor) -> Tensor:
        return squared_lengths(a.double() - b.double()).div_(-2)

    def squared_reach(self, points: Tensor, least_score: float) -> Tensor:
        return points.new_full(points.shape[:-1], -2 * least_score)

    def precision_to_screen(
        self, least_score: float, distance_error: Callable[[], float]
    ) -> torch.dtype:
        if distance_error() > -2 * least_score:
            # Rounding would let through every pair of a dense group, and each would need a check.
            return torch.float64
        return self.dtype

    def _decay(self, distances: Tensor) -> Tensor:
        return gaussian(distances, self.bandwidth, _LOWEST_EXPONENT)


def _radii_from(middle: Tensor, survey: Survey) -> Tensor:
    """The distances from `middle` to enough rows to show a rare, distant group."""
    probes = fixed_sample(survey.rows.count, bandwidths.PROBE_SIZE)
    shortest, longest = FLOAT32_LENGTHS
    suits_float32 = shortest < float(survey.ranges.abs().max()) < longest

    def radii(rows: Tensor, _: Tensor | slice) -> Tensor:
        # The middle is made of the rows' own values, so their precision loses nothing in the shift.
        origin = middle.to(rows.dtype) if suits_float32 else middle
        return torch.linalg.vector_norm(rows - origin, dim=1)

    # Blocks of a quarter of the usual size stay in the cache.
    return survey.rows.map(probes, radii, torch.float64, 4 * len(middle))


def _gram_gradient(upstream: Tensor, gram: Tensor, points: Tensor) -> Tensor:
    """The gradient in the points, at a bandwidth of 1. Each pair pulls its two points together."""
    pulls = (upstream + upstream.T).mul_(gram)
    return torch.addmm(pulls.sum(1, keepdim=True) * points, pulls, points, beta=-1)
