"""The linear kernel, x · y, and the cosine, which is the linear kernel on rows of length 1."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..support.numerics import unit_rows
from . import Kernel
from .bandwidth import distinct_distances
from .fitted import FittedKernel, Survey, squared_extent, starting_precision


@dataclass(frozen=True)
class FittedLinear(FittedKernel):
    """Its points are the rows themselves."""

    ignores_zero_rows: ClassVar[bool] = True
    rank_is_width: ClassVar[bool] = True

    @classmethod
    def fit(cls, kernel: Kernel, survey: Survey) -> FittedKernel:
        return cls._fit_to_points(survey, survey.sample, squared_extent(survey.ranges))

    @classmethod
    def _fit_to_points(cls, survey: Survey, points: Tensor, extent: float) -> FittedKernel:
        distances = distinct_distances(points)
        dtype = survey.rows.on_rank_zero(
            lambda: starting_precision(points, distances, survey.ranges, extent)
        )
        return cls(dtype, points.shape[1], points.mean(0, keepdim=True))

    @classmethod
    def quick_gram_near(
        cls, kernel: Kernel, anchors: Callable[[], Tensor]
    ) -> Callable[[Tensor], Tensor] | None:
        return _quick_products


@dataclass(frozen=True)
class FittedCosine(FittedLinear):
    """Its points are the rows at length 1."""

    @classmethod
    def fit(cls, kernel: Kernel, survey: Survey) -> FittedKernel:
        return cls._fit_to_points(survey, unit_rows(survey.sample), 1.0)

    @classmethod
    def quick_gram_near(
        cls, kernel: Kernel, anchors: Callable[[], Tensor]
    ) -> Callable[[Tensor], Tensor] | None:
        return _quick_cosines

    def points(self, rows: Tensor) -> Tensor:
        return unit_rows(rows.to(self.dtype))

    def diagonal(self, points: Tensor) -> Tensor:
        # Rounding must not decide which of several unit rows a greedy choice starts from.
        return super().diagonal(points).sign()


def _quick_cosines(rows: Tensor) -> Tensor:
    units = unit_rows(rows.double()).float()
    return (units @ units.mT).double()


def _quick_products(rows: Tensor) -> Tensor:
    # With the lengths taken out, float32 is safe for any rows.
    rows = rows.double()
    lengths = torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
    return _quick_cosines(rows) * lengths * lengths.mT
