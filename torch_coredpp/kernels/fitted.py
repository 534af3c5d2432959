"""What every algorithm may ask of a kernel, so that none has to know which kernel it has.

A *fitted* kernel has settled its bandwidth, centre and precision, and never changes. It turns rows
into *points*, which are the rows in the form and the precision that it computes with.

Any function or module on two sets of rows already works as a kernel, through `custom_kernel`. To
make one fast, write a subclass in a file of its own, as `dot_kernels` does:

- The defaults here are those of the dot product of the points. If your kernel has explicit
  features, give `fit` and `points`. If not, also give `block`, `diagonal`, `distances`,
  `distances_to`, `nearest` and `distance_error`, none of which follows from the others.
- Give its public module a name in `kernels.BUILT_IN`. List that name in `items._FITTED_CLASSES`,
  and at the end of `coreset.buffers.KERNEL_CODES`.
- Only `RBF` can store a bandwidth that a fit has chosen (see `kernels.keep_bandwidth`). Another
  kernel must be given its own by the user.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from ..support.numerics import nearest, squared_distances, squared_lengths
from . import Kernel, KernelLike

Value = TypeVar("Value")

# A squared distance is a sum of three terms, each up to four times a point's squared length once
# the points are shifted. With the rounding of the points themselves, that makes so many epsilons.
_EPSILONS_IN_A_DISTANCE = 16
# Rows that were scaled to length 1 in float32 miss that length by up to so many epsilons.
_EPSILONS_OF_SCALING = 4
# Beyond these limits float32 overflows or underflows. A spacing is a squared nearest distance.
_LARGEST_VALUE = 1e8
_SMALLEST_SPACING = 1e-12
# float32 errs by 1e-7 of a squared length. That must be small for the usual row, and tolerable for
# the longest, which a sample may miss.
_SPACING_TO_LENGTH = 1e-4
_SPACING_TO_REACH = 1e-5
# No one row is extreme in all columns of wide data.
_REACH_COLUMNS = 64


class AllRows(Protocol):
    """What a kernel may do with a whole data set while it is fitted. `Items` explains each."""

    @property
    def count(self) -> int: ...

    @property
    def tolerance(self) -> float: ...

    def map(
        self,
        index: Tensor | None,
        function: Callable[[Tensor, Tensor | slice], Tensor],
        dtype: torch.dtype,
        width: int | None = None,
    ) -> Tensor: ...

    def on_rank_zero(self, function: Callable[[], Value]) -> Value: ...

    def describe(self, item: int) -> str: ...


class Survey(NamedTuple):
    """What is known of a data set when a kernel is fitted to it.

    Attributes:
        sample: A few hundred rows, in float64.
        ranges: (2, d) each column's least and greatest value, on the CPU.
        widening: What to multiply a bandwidth by, if it is chosen from the data.
    """

    rows: AllRows
    sample: Tensor
    ranges: Tensor
    widening: float


@dataclass(frozen=True)
class FittedKernel:
    """A kernel on points. Every method takes leading dimensions, for a batch of sets.

    Attributes:
        dtype: The precision of the points.
        width: The number of values that a point takes to work on.
        middle: (1, d) a float64 row in the midst of the others.
        offset: What `similarities` leaves out. Under RBF it is 1, near which neighbours crowd.
        least_value: Values up to this stand for 0.
        length_weight: If a pair's score is x · y + w (|x|² + |y|²), that w. Otherwise None.
        ignores_zero_rows: Whether a row of zeros is like no other row, and not even like itself.
        rank_is_width: Whether the kernel's rank is at most the number of columns.
    """

    dtype: torch.dtype
    width: int
    middle: Tensor
    offset: ClassVar[float] = 0.0
    least_value: ClassVar[float] = 0.0
    length_weight: ClassVar[float | None] = None
    ignores_zero_rows: ClassVar[bool] = False
    rank_is_width: ClassVar[bool] = False

    # Fitting.

    @classmethod
    def fit(cls, kernel: Kernel, survey: Survey) -> "FittedKernel":
        """Fit `kernel` to a whole data set."""
        raise NotImplementedError

    @classmethod
    def fit_near(cls, kernel: Kernel, anchors: Callable[[], Tensor]) -> "FittedKernel | None":
        """Fit it for `quick_gram` alone, to a few rows. None if float32 would lose too much."""
        return None

    @classmethod
    def fit_to_sets(
        cls, kernel: KernelLike, rows: Tensor, valid: Tensor | None
    ) -> tuple["FittedKernel", Tensor]:
        """Fit it to each of B small sets, with gradients and with no wait for the device.

        The result serves only `terms` and the methods that take those.

        Args:
            kernel: The kernel, or its name.
            rows: (B, n, d) with zeros for padding.
            valid: (B, n) which rows are no padding, or None if all are.

        Returns:
            The fitted kernel, and the (B, n, d) points.
        """
        return cls(rows.dtype, rows.shape[2], rows[:, :1]), rows

    @classmethod
    def gram_with_gradient(cls, kernel: Kernel, rows: Tensor) -> Tensor | None:
        """The kernel among (n, d) float64 rows, if it has a quicker gradient than autograd's."""
        return None

    def as_function(self, kernel: Kernel) -> Kernel:
        """The `kernel` that was fitted, on float64 rows, with whatever the fit has settled."""
        return kernel

    # The bandwidth, for a kernel that has one.

    @property
    def length_scale(self) -> float | None:
        """The bandwidth, or None."""
        return None

    @property
    def has_free_bandwidth(self) -> bool:
        """Whether the bandwidth was chosen from the data, and so may be narrowed."""
        return False

    def bandwidth_to_tell_apart(self, rows: Tensor, k: int) -> float:
        """A free bandwidth, narrowed until k of `rows` can differ."""
        raise NotImplementedError

    def at_bandwidth(self, bandwidth: float) -> "FittedKernel":
        """The same kernel at another value of a free bandwidth."""
        raise NotImplementedError

    def at_fixed_bandwidth(self) -> "FittedKernel":
        """The same kernel, whose bandwidth is no longer free."""
        return self

    def doubt(self) -> str | None:
        """What to tell the user, if the data left the fit a choice that only they can make."""
        return None

    # Values and distances.

    @property
    def highest_rank(self) -> int:
        """The most items that a determinant can tell apart."""
        return self.width if self.rank_is_width else sys.maxsize

    def points(self, rows: Tensor) -> Tensor:
        """The points of `rows`."""
        return rows.to(self.dtype)

    def coordinates(self, points: Tensor) -> Tensor:
        """Vectors that are near each other when the kernel finds their points alike."""
        return points

    def centred(self, points: Tensor, around: Tensor) -> Tensor:
        """Points under the same kernel, which keep more digits near the first of `around`."""
        return points

    def block(self, a: Tensor, b: Tensor) -> Tensor:
        """The (..., n, m) kernel between points."""
        return a @ b.mT

    def diagonal(self, points: Tensor) -> Tensor:
        """L(y, y) for each point."""
        return squared_lengths(points)

    def distances(self, a: Tensor, b: Tensor) -> Tensor:
        """(..., n, m) squared distances: between the rows under RBF, else in feature space."""
        return squared_distances(a, b)

    def nearest(self, a: Tensor, b: Tensor, count: int | None = None) -> tuple[Tensor, Tensor]:
        """The `distances` from each of `a` to the nearest, or `count` nearest, `b`, and which."""
        return nearest(a, b, count)

    def remoteness(self, points: Tensor) -> Tensor:
        """The `distances` of the points from the `middle`."""
        distances = self.distances(points.flatten(0, -2), self.points(self.middle))
        return distances.view(points.shape[:-1])

    def similarities(self, a: Tensor, b: Tensor) -> Tensor:
        """The `block` less `offset`, which keeps the digits of values near that."""
        return self.block(a, b)

    def costs(self, a: Tensor, b: Tensor, weights: Tensor) -> Tensor:
        """(n, m) values that fall as the `block` times the `weights` of `b` rises."""
        return self.block(a, b).mul_(-weights)

    def compare(self, a: Tensor, b: Tensor, b_diagonal: Tensor) -> tuple[Tensor, Tensor]:
        """The `block`, and values whose order in each row is that of the distances."""
        block = self.block(a, b)
        return block, torch.add(b_diagonal.unsqueeze(-2), block, alpha=-2)

    def precise_gram(self, points: Tensor) -> Tensor:
        """The float64 kernel among `points`."""
        precise = points.double()
        return self.block(precise, precise)

    def quick_gram(self, rows: Tensor) -> Tensor:
        """The float64 kernel among `rows` from float32 products, for a kernel from `fit_near`."""
        raise NotImplementedError

    # One row after another, for a greedy loop. What concerns one point alone is computed only once.

    def block_to(self, points: Tensor) -> Callable[[Tensor], Tensor]:
        """A quicker `block(some, points)`."""
        return lambda some: self.block(some, points)

    def distances_to(self, points: Tensor) -> Callable[[Tensor], Tensor]:
        """A quicker `distances(some, points)`."""
        squares = squared_lengths(points)
        return lambda some: squared_distances(some, points, squares)

    def terms(self, points: Tensor) -> Tensor:
        """(B, n) what the kernel needs of each point of a set alone, such as its length."""
        return self.diagonal(points)

    def diagonal_from(self, terms: Tensor) -> Tensor:
        """The `diagonal` of the points that have these `terms`."""
        return terms

    def block_from(self, a: Tensor, b: Tensor, a_terms: Tensor, b_terms: Tensor) -> Tensor:
        """The `block` within sets, given (B, n, 1) and (B, 1, m) `terms`. TF32 does not harm it."""
        return self.block(a, b)

    def distances_from(self, a: Tensor, b: Tensor, a_terms: Tensor, b_terms: Tensor) -> Tensor:
        """The `distances` within sets, likewise."""
        diagonals = self.diagonal_from(a_terms) + self.diagonal_from(b_terms)
        return diagonals - 2 * self.block_from(a, b, a_terms, b_terms)

    # Rounding.

    def distance_error(self, squared_length: float) -> float:
        """A bound on the rounding in `distances` between points of at most `squared_length`.

        The errors of a sum's terms partly cancel, so they grow with the root of the width.
        """
        epsilon = torch.finfo(self.dtype).eps
        return _EPSILONS_IN_A_DISTANCE * math.sqrt(self.width) * epsilon * squared_length

    def value_error(self, distance_error: Callable[[], float]) -> float:
        """What a narrow bandwidth makes of the rounding in `distances`. Without one it is 0."""
        return 0.0

    # Matching compares the *scores* of pairs, which rise with the kernel's values and are easier to
    # bound. They have nothing to do with the `scores` that a user passes.

    def score_of(self, value: float) -> float:
        """The score at which the kernel has `value`."""
        return value

    def values_of(self, scores: Tensor) -> Tensor:
        """The kernel's values at `scores`."""
        return scores

    def own_scores(self, points: Tensor) -> Tensor:
        """Each point's score with itself."""
        return self.diagonal(points)

    def paired_scores(self, a: Tensor, b: Tensor) -> Tensor:
        """(n,) the float64 score of each of the rows `a` with its own row of `b`.

        Only a kernel with a `length_weight` has it.
        """
        raise NotImplementedError

    def least_match(self, threshold: float, epsilon: float) -> float:
        """The least value that could be `threshold`, had the rows not been rounded by `epsilon`."""
        scaling = _EPSILONS_OF_SCALING * min(epsilon, torch.finfo(torch.float32).eps)
        return threshold * (1 - epsilon - scaling)

    def squared_reach(self, points: Tensor, least_score: float) -> Tensor:
        """How far each point can move and still match itself, in the units of `distances`."""
        return 2 * (self.diagonal(points) - least_score).abs()

    def precision_to_screen(
        self, least_score: float, distance_error: Callable[[], float]
    ) -> torch.dtype:
        """The precision in which a bound on the scores still rules out most pairs."""
        return self.dtype


def squared_extent(ranges: Tensor) -> float:
    """About the squared length of the longest row, from its columns' `ranges`."""
    squares = ranges.square().amax(0)
    largest = squares.topk(min(len(squares), _REACH_COLUMNS)).values
    return float(largest.sum())


def starting_precision(
    points: Tensor, distances: Tensor, ranges: Tensor, extent: float
) -> torch.dtype:
    """float32 if that can tell a sample's neighbours apart, and otherwise float64.

    It only says where to start. A decision that falls within `distance_error` is made again in
    float64, whatever the sample showed.

    Args:
        points: The sample, in float64.
        distances: The squared distances among its distinct points.
        ranges: As in `Survey`.
        extent: About the squared length of the longest point of all.
    """
    largest_value = float(ranges.abs().max())
    if len(distances) < 2 or not 1 / _LARGEST_VALUE < largest_value <= _LARGEST_VALUE:
        return torch.float64
    to_nearest = distances.topk(2, largest=False).values[:, 1]
    spacing = float(to_nearest.median())
    usual_length = float(points.square().sum(1).quantile(0.95))
    needed = max(_SMALLEST_SPACING, _SPACING_TO_LENGTH * usual_length, _SPACING_TO_REACH * extent)
    return torch.float32 if spacing > needed else torch.float64
