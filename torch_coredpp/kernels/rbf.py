"""The RBF kernel, exp(-|x - y|² / 2σ²), fitted to a data set."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from ..support.numerics import (
    FLOAT32_LENGTHS,
    centred,
    gaussian,
    pooled_maxima,
    squared_distances,
    squared_lengths,
)
from ..support.precision import moved
from ..support.randomness import fixed_sample
from ..support.transforms import with_gradient
from . import RBF, Kernel
from . import bandwidth as bandwidths
from .bandwidth import Bandwidth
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
        shifted: Whether points are measured from `middle`, which costs a copy of every chunk.
    """

    shifted: bool
    bandwidth: Bandwidth = field(kw_only=True)
    offset: ClassVar[float] = 1.0
    least_value: ClassVar[float] = 1.01 * math.exp(_LOWEST_EXPONENT)

    @classmethod
    def fit(cls, kernel: Kernel, survey: Survey) -> FittedKernel:
        assert isinstance(kernel, RBF)
        sample = survey.sample
        # A median is one of the input's values, so the shift rounds alike in every precision.
        middle = bandwidths.central_row(sample)
        distances = bandwidths.distinct_distances(sample)
        asked = kernel.bandwidth
        radii = _radii_from(middle, survey) if asked is None else None

        def settle() -> tuple[torch.dtype, bool, Bandwidth]:
            spread = (sample - middle).square().sum(1).median()
            shifted = bool(middle.square().sum() > _HARMLESS_OFFSET * spread)
            origin = shifted * middle
            extent = squared_extent(survey.ranges - origin.cpu())
            dtype = starting_precision(sample - origin, distances, survey.ranges, extent)
            if radii is None:
                assert asked is not None
                return dtype, shifted, Bandwidth(asked)
            natural = bandwidths.natural_bandwidth(distances, radii, middle)
            widest = survey.widening * natural.value
            return dtype, shifted, Bandwidth(widest or 1.0, widest, natural.without_far_rows)

        dtype, shifted, bandwidth = survey.rows.on_rank_zero(settle)
        return cls(dtype, len(middle), middle.unsqueeze(0), shifted, bandwidth=bandwidth)

    @classmethod
    def quick_gram_near(
        cls, kernel: Kernel, anchors: Callable[[], Tensor]
    ) -> Callable[[Tensor], Tensor] | None:
        assert isinstance(kernel, RBF)
        rows = anchors()
        middle = rows[0].clone()
        radius = torch.linalg.vector_norm(rows - middle, dim=1).max()
        length = moved(kernel.length(), rows.device, torch.float64)
        radius, bandwidth = torch.stack([radius.double(), length]).tolist()
        narrowest, widest = FLOAT32_LENGTHS
        if radius < _FLOAT32_REACH * bandwidth and narrowest < bandwidth < widest:
            return partial(_quick_gram, middle, bandwidth)
        return None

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
        return RBF(self.bandwidth.value, device=self.middle.device)

    def points(self, rows: Tensor) -> Tensor:
        if self.shifted:
            rows = rows.to(torch.promote_types(rows.dtype, self.dtype))
            rows = rows - self.middle[0].to(rows.dtype)
        return rows.to(self.dtype)

    def centred(self, points: Tensor, around: Tensor) -> Tensor:
        return points - around[..., :1, :]

    def submatrix(self, a: Tensor, b: Tensor) -> Tensor:
        return self._decay(squared_distances(a, b))

    def diagonal(self, points: Tensor) -> Tensor:
        return points.new_ones(points.shape[:-1])

    def similarities(self, a: Tensor, b: Tensor) -> Tensor:
        # -|a - b|² / 2σ² in two passes over the values, where `squared_distances` would take five.
        scale = self.bandwidth.value**-2
        a_terms = squared_lengths(a).unsqueeze(-1).mul_(-scale / 2)
        b_terms = a_terms
        if a is not b:
            b_terms = squared_lengths(b).unsqueeze(-1).mul_(-scale / 2)
        add_product = torch.addmm if a.ndim == 2 else torch.baddbmm
        exponents = add_product(b_terms.mT, a, b.mT, alpha=scale).add_(a_terms)
        return exponents.clamp_max_(0).expm1_()

    def most_similar(self, a: Tensor, b: Tensor, count: int) -> tuple[Tensor, Tensor]:
        # What changes no order within a column is left until after the pooling.
        scale = self.bandwidth.value**-2
        a_terms = squared_lengths(a).unsqueeze(1).mul_(-scale / 2)
        exponents, rows = pooled_maxima(torch.addmm(a_terms, a, b.T, alpha=scale), count)
        exponents.sub_(squared_lengths(b).unsqueeze(1), alpha=scale / 2)
        return exponents.clamp_max_(0).expm1_(), rows

    def costs(self, a: Tensor, b: Tensor, weights: Tensor) -> Tensor:
        # In logs, which still rank rows that are too far apart for the kernel itself.
        return squared_distances(a, b).sub_(weights.log(), alpha=2 * self.bandwidth.value**2)

    def compare(self, a: Tensor, b: Tensor, b_diagonal: Tensor) -> tuple[Tensor, Tensor]:
        distances = squared_distances(a, b)
        return self._decay(distances), distances

    def precise_gram(self, points: Tensor) -> Tensor:
        points = self.centred(points, points)
        return self._decay(squared_distances(points, points).double())

    def submatrix_to(self, points: Tensor) -> Callable[[Tensor], Tensor]:
        distances_to = self.distances_to(points)
        return lambda some: self._decay(distances_to(some))

    def _decay(self, distances: Tensor) -> Tensor:
        return gaussian(distances, self.bandwidth.value, _LOWEST_EXPONENT)


def _radii_from(middle: Tensor, survey: Survey) -> Tensor:
    """The distances from `middle` to enough rows to show a rare, distant group."""
    probes = fixed_sample(survey.rows.count, bandwidths.PROBE_SIZE)
    shortest, longest = FLOAT32_LENGTHS
    suits_float32 = shortest < float(survey.ranges.abs().max()) < longest

    def radii(rows: Tensor, _: Tensor | slice) -> Tensor:
        # The middle is made of the rows' own values, so their precision loses nothing in the shift.
        origin = middle.to(rows.dtype) if suits_float32 else middle
        return torch.linalg.vector_norm(rows - origin, dim=1)

    # Chunks of a quarter of the usual size stay in the cache.
    return survey.rows.map(probes, radii, torch.float64, 4 * len(middle))


def _quick_gram(middle: Tensor, bandwidth: float, rows: Tensor) -> Tensor:
    points = (rows - middle).float()
    return gaussian(squared_distances(points, points).double(), bandwidth)


def _gram_gradient(upstream: Tensor, gram: Tensor, points: Tensor) -> Tensor:
    """The gradient in the points, at a bandwidth of 1. Each pair pulls its two points together."""
    pulls = (upstream + upstream.T).mul_(gram)
    return torch.addmm(pulls.sum(1, keepdim=True) * points, pulls, points, beta=-1)
