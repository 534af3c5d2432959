"""The linear kernel, x · y, and the cosine, which is the linear kernel on rows of length 1."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..support.numerics import precise_products, unit_rows
from . import Kernel
from .bandwidth import distinct_distances
from .fitted import FittedKernel, Survey, squared_extent, starting_precision


@dataclass(frozen=True)
class FittedLinear(FittedKernel):
    """Its points are the rows themselves."""

    length_weight: ClassVar[float | None] = 0.0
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
    def fit_near(cls, kernel: Kernel, anchors: Callable[[], Tensor]) -> FittedKernel | None:
        # `quick_gram` takes the lengths out, and so is safe for any rows.
        return cls(torch.float32, 0, torch.empty(0, device="cpu"))

    def quick_gram(self, rows: Tensor) -> Tensor:
        rows = rows.double()
        lengths = torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
        return _quick_cosines(rows) * lengths * lengths.mT

    def block_from(self, a: Tensor, b: Tensor, a_terms: Tensor, b_terms: Tensor) -> Tensor:
        return precise_products(a, b)

    def paired_scores(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.linalg.vecdot(a.double(), b.double())


@dataclass(frozen=True)
class FittedCosine(FittedLinear):
    """Its points are the rows at length 1. Within sets, `terms` scale the products instead."""

    @classmethod
    def fit(cls, kernel: Kernel, survey: Survey) -> FittedKernel:
        return cls._fit_to_points(survey, unit_rows(survey.sample), 1.0)

    def points(self, rows: Tensor) -> Tensor:
        return unit_rows(rows.to(self.dtype))

    def diagonal(self, points: Tensor) -> Tensor:
        # Rounding must not decide which of several unit rows a greedy choice starts from.
        return super().diagonal(points).sign()

    def quick_gram(self, rows: Tensor) -> Tensor:
        return _quick_cosines(rows.double())

    def terms(self, points: Tensor) -> Tensor:
        """One over each length, or 0 for a row of zeros."""
        lengths = torch.linalg.vector_norm(points, dim=-1)
        is_nonzero = lengths.detach().sign()
        return is_nonzero / (lengths + (1 - is_nonzero))

    def diagonal_from(self, terms: Tensor) -> Tensor:
        return terms.detach().sign()

    def block_from(self, a: Tensor, b: Tensor, a_terms: Tensor, b_terms: Tensor) -> Tensor:
        return precise_products(a, b).mul_(b_terms).mul_(a_terms)

    def paired_scores(self, a: Tensor, b: Tensor) -> Tensor:
        a = a.double()
        b = b.double()
        lengths = torch.linalg.vector_norm(a, dim=1) * torch.linalg.vector_norm(b, dim=1)
        return (torch.linalg.vecdot(a, b) / lengths).nan_to_num_(0).clamp_max_(1)

    def least_match(self, threshold: float, epsilon: float) -> float:
        # Rounding turns each row by half an epsilon at most, and its length does not matter.
        return math.cos(math.acos(threshold) + epsilon)

    def precision_to_screen(
        self, least_score: float, distance_error: Callable[[], float]
    ) -> torch.dtype:
        return torch.float32


def _quick_cosines(rows: Tensor) -> Tensor:
    units = unit_rows(rows).float()
    return (units @ units.mT).double()
