"""What a search for matches needs to know of each kernel.

The search compares the *scores* of pairs, which rise with the kernel's values and are easier to
bound. They have nothing to do with the `scores` that a user passes.
"""

import math
from typing import ClassVar

import torch
from torch import Tensor

from ..items.items import Items
from ..kernels.dot_product import FittedCosine, FittedLinear
from ..kernels.fitted import FittedKernel
from ..kernels.rbf import FittedRBF
from ..support.numerics import squared_lengths

# Rows that were scaled to length 1 in float32 miss that length by up to so many epsilons.
_EPSILONS_OF_SCALING = 4
# Our own rounding in float64. A threshold of 1 must find parallel rows, whose cosine may be less.
_ROUNDING = 1e-12


def least_match(threshold: float, epsilon: float, is_cosine: bool) -> float:
    """The least value that could be `threshold`, had the rows not been rounded by `epsilon`."""
    if is_cosine:
        # Rounding turns each row by half an epsilon at most, and its length does not matter.
        least = math.cos(math.acos(threshold) + epsilon)
    else:
        scaling = _EPSILONS_OF_SCALING * min(epsilon, torch.finfo(torch.float32).eps)
        least = threshold * (1 - epsilon - scaling)
    # A tiny threshold must not fall to 0, where everything would match.
    return max(least * (1 - _ROUNDING), threshold / 2)


class Scoring:
    """The scores of any kernel, which by default are its values.

    Attributes:
        length_weight: If a pair's score is x · y + w (|x|² + |y|²), that w. Otherwise None.
    """

    length_weight: ClassVar[float | None] = None

    def __init__(self, items: Items) -> None:
        self._items = items

    def score_of(self, value: float) -> float:
        """The score at which the kernel has `value`."""
        return value

    def values_of(self, scores: Tensor) -> Tensor:
        """The kernel's values at `scores`."""
        return scores

    def own_scores(self, points: Tensor) -> Tensor:
        """Each point's score with itself."""
        return self._items.fitted.diagonal(points)

    def paired_scores(self, a: Tensor, b: Tensor) -> Tensor:
        """(n,) the float64 score of each of the rows `a` with its own row of `b`.

        Only a kernel with a `length_weight` has it.
        """
        raise NotImplementedError

    def squared_reach(self, points: Tensor, least_score: float) -> Tensor:
        """The squared distance that each point can move, and still match itself."""
        return 2 * (self.own_scores(points) - least_score).abs()

    def precision_to_screen(self, index: Tensor, least_score: float) -> torch.dtype:
        """The precision in which a bound still rules out most pairs of the items at `index`."""
        return self._items.fitted.dtype


class _LinearScoring(Scoring):
    length_weight = 0.0

    def paired_scores(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.linalg.vecdot(a.double(), b.double())


class _CosineScoring(Scoring):
    length_weight = 0.0

    def paired_scores(self, a: Tensor, b: Tensor) -> Tensor:
        a = a.double()
        b = b.double()
        lengths = torch.linalg.vector_norm(a, dim=1) * torch.linalg.vector_norm(b, dim=1)
        return (torch.linalg.vecdot(a, b) / lengths).nan_to_num_(0).clamp_max_(1)

    def precision_to_screen(self, index: Tensor, least_score: float) -> torch.dtype:
        return torch.float32


class _RBFScoring(Scoring):
    """A score is -|x - y|² / 2."""

    length_weight = -0.5

    def __init__(self, items: Items) -> None:
        assert items.bandwidth is not None
        super().__init__(items)
        self._variance = items.bandwidth**2

    def score_of(self, value: float) -> float:
        return self._variance * math.log(value)

    def values_of(self, scores: Tensor) -> Tensor:
        return (scores / self._variance).exp()

    def own_scores(self, points: Tensor) -> Tensor:
        return points.new_zeros(points.shape[:-1])

    def paired_scores(self, a: Tensor, b: Tensor) -> Tensor:
        return squared_lengths(a.double() - b.double()).div_(-2)

    def precision_to_screen(self, index: Tensor, least_score: float) -> torch.dtype:
        if self._items.distance_error(index) > -2 * least_score:
            # Rounding would let through every pair of a dense group, and each would need a check.
            return torch.float64
        return self._items.fitted.dtype


_SCORINGS: dict[type[FittedKernel], type[Scoring]] = {
    FittedLinear: _LinearScoring,
    FittedCosine: _CosineScoring,
    FittedRBF: _RBFScoring,
}


def scoring_of(items: Items) -> Scoring:
    """The scores of the items' fitted kernel."""
    return _SCORINGS.get(type(items.fitted), Scoring)(items)
