"""What every algorithm may ask of a kernel, so that none has to know which kernel it has.

A *fitted* kernel has settled its bandwidth, centre and precision, and never changes. It turns rows
into *points*, which are the rows in the form and the precision that it computes with.

Any function or module on two sets of rows already works as a kernel, through `custom`. To make one
fast, write a subclass in a file of its own, as `dot_product` does:

- The defaults here are those of the dot product of the points. If your kernel has explicit
  features, give `fit` and `points`. If not, also give `submatrix`, `diagonal`, `distances`,
  `distances_to` and `nearest`, none of which follows from the others.
- Give its public module a name in `kernels.BUILT_IN`. List that name in `items._FITTED_CLASSES`,
  and at the end of `coreset.buffers.KERNEL_CODES`.
- The layers and the search for duplicates treat it as a user's function, unless it has a class in
  `kernels.sets` and in `duplicates.scoring` too.
- Only `RBF` can store a bandwidth that a fit has chosen (see `kernels.keep_bandwidth`). Another
  kernel must be given its own by the user.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from ..support.numerics import nearest, pooled_maxima, squared_distances, squared_lengths
from . import Kernel
from .bandwidth import Bandwidth

Value = TypeVar("Value")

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
        bandwidth: None for a kernel that has none.
        offset: What `similarities` leaves out. Under RBF it is 1, near which neighbours crowd.
        least_value: Values up to this stand for 0.
        ignores_zero_rows: Whether a row of zeros is like no other row, and not even like itself.
        rank_is_width: Whether the kernel's rank is at most the number of columns.
    """

    dtype: torch.dtype
    width: int
    middle: Tensor
    bandwidth: Bandwidth | None = field(default=None, kw_only=True)
    offset: ClassVar[float] = 0.0
    least_value: ClassVar[float] = 0.0
    ignores_zero_rows: ClassVar[bool] = False
    rank_is_width: ClassVar[bool] = False

    @classmethod
    def fit(cls, kernel: Kernel, survey: Survey) -> "FittedKernel":
        """Fit `kernel` to a whole data set."""
        raise NotImplementedError

    @classmethod
    def quick_gram_near(
        cls, kernel: Kernel, anchors: Callable[[], Tensor]
    ) -> Callable[[Tensor], Tensor] | None:
        """A function from rows near the `anchors` to their float64 kernel, by float32 products.

        It needs no fit. It is None if float32 would lose too much.
        """
        return None

    @classmethod
    def gram_with_gradient(cls, kernel: Kernel, rows: Tensor) -> Tensor | None:
        """The kernel among (n, d) float64 rows, if it has a quicker gradient than autograd's."""
        return None

    def as_function(self, kernel: Kernel) -> Kernel:
        """The `kernel` that was fitted, on float64 rows, with whatever the fit has settled."""
        return kernel

    def points(self, rows: Tensor) -> Tensor:
        """The points of `rows`."""
        return rows.to(self.dtype)

    def coordinates(self, points: Tensor) -> Tensor:
        """Vectors that are near each other when the kernel finds their points alike."""
        return points

    def centred(self, points: Tensor, around: Tensor) -> Tensor:
        """Points under the same kernel, which keep more digits near the first of `around`."""
        return points

    def submatrix(self, a: Tensor, b: Tensor) -> Tensor:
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

    def similarities(self, a: Tensor, b: Tensor) -> Tensor:
        """The `submatrix` less `offset`, which keeps the digits of values near that."""
        return self.submatrix(a, b)

    def most_similar(self, a: Tensor, b: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The `pooled_maxima` of the `similarities` of (m, d) points `a` to (n, d) points `b`."""
        return pooled_maxima(self.similarities(a, b), count)

    def costs(self, a: Tensor, b: Tensor, weights: Tensor) -> Tensor:
        """(n, m) values that fall as the `submatrix` times the `weights` of `b` rises."""
        return self.submatrix(a, b).mul_(-weights)

    def compare(self, a: Tensor, b: Tensor, b_diagonal: Tensor) -> tuple[Tensor, Tensor]:
        """The `submatrix`, and values whose order in each row is that of the distances."""
        submatrix = self.submatrix(a, b)
        return submatrix, torch.add(b_diagonal.unsqueeze(-2), submatrix, alpha=-2)

    def precise_gram(self, points: Tensor) -> Tensor:
        """The float64 kernel among `points`."""
        precise = points.double()
        return self.submatrix(precise, precise)

    def submatrix_to(self, points: Tensor) -> Callable[[Tensor], Tensor]:
        """A quicker `submatrix(some, points)`, for a loop that asks for one row after another."""
        return lambda some: self.submatrix(some, points)

    def distances_to(self, points: Tensor) -> Callable[[Tensor], Tensor]:
        """A quicker `distances(some, points)`, likewise."""
        squares = squared_lengths(points)
        return lambda some: squared_distances(some, points, squares)


def squared_extent(ranges: Tensor) -> float:
    """About the squared length of the longest row, from its columns' `ranges`."""
    squares = ranges.square().amax(0)
    largest = squares.topk(min(len(squares), _REACH_COLUMNS)).values
    return float(largest.sum())


def starting_precision(
    points: Tensor, distances: Tensor, ranges: Tensor, extent: float
) -> torch.dtype:
    """float32 if that can tell a sample's neighbours apart, and otherwise float64.

    It only says where to start. A decision that falls within `Items.distance_error` is made again
    in float64, whatever the sample showed.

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
