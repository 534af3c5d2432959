"""A kernel fitted to rows: its bandwidth, centre and precision are settled, and never change.

A precomputed matrix and a user's callable are wrapped here, so that they work as the others do.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ..kernels import Kernel
from ..support.numerics import (
    exp_less_one_,
    gaussian,
    nearest,
    squared_distances,
    squared_lengths,
    unit_rows,
)
from ..support.precision import moved, precise_device
from .checks import check_kernel_values
from .convert import as_tensor
from .rows import Rows

# Smaller kernel values make subnormal products, which some processors handle very slowly.
_LOWEST_EXPONENT = -35.0
# A squared distance is a sum of three terms, each up to four times a point's squared length once
# the points are shifted. With the rounding of the points themselves, that makes so many epsilons.
_EPSILONS_IN_A_DISTANCE = 16
# Rows that were scaled to length 1 in float32 miss that length by up to so many epsilons.
_EPSILONS_OF_SCALING = 4
# A callable gives its diagonal only as part of a block, which is kept this small.
_DIAGONAL_BLOCK = 128
# torch 2.4 cannot compile vmap, and this is the oldest that was seen to.
COMPILES_VMAP = torch.__version__ >= "2.13"


@dataclass(frozen=True)
class FittedKernel:
    """Rows as `points`, and the kernel on them. Every method takes leading dimensions.

    Attributes:
        dtype: The precision of the points: float32 where that can tell neighbours apart.
        width: The number of values that a point takes to work on.
        middle: (1, d) a float64 row in the midst of the others.
        offset: What `similarities` leaves out. Under RBF it is 1, near which neighbours crowd.
        least_value: Values up to this stand for 0.
        length_weight: If a pair's score is x · y + w (|x|² + |y|²), that w. Otherwise None.
        ignores_zero_rows: Whether a row of zeros is like no other row, and not even like itself.
    """

    dtype: torch.dtype
    width: int
    middle: Tensor
    offset: ClassVar[float] = 0.0
    least_value: ClassVar[float] = 0.0
    length_weight: ClassVar[float | None] = None
    ignores_zero_rows: ClassVar[bool] = False

    @property
    def highest_rank(self) -> int:
        """The most items that a determinant can tell apart."""
        return sys.maxsize

    def points(self, rows: Tensor) -> Tensor:
        """The points of `rows`."""
        return rows.to(self.dtype)

    def coordinates(self, points: Tensor) -> Tensor:
        """Vectors that are near each other when the kernel finds their points alike."""
        return points

    def block(self, a: Tensor, b: Tensor) -> Tensor:
        """The (..., n, m) kernel between points."""
        return a @ b.mT

    def diagonal(self, points: Tensor) -> Tensor:
        """L(y, y) for each point."""
        return torch.linalg.vector_norm(points, dim=-1).square()

    def distances(self, a: Tensor, b: Tensor) -> Tensor:
        """(..., n, m) squared distances: between the rows under RBF, else in feature space."""
        return squared_distances(a, b)

    def block_to(self, points: Tensor) -> Callable[[Tensor], Tensor]:
        """A quicker `block(some, points)`, for a loop that asks for one row after another."""
        return lambda some: self.block(some, points)

    def distances_to(self, points: Tensor) -> Callable[[Tensor], Tensor]:
        """A quicker `distances(some, points)`, for such a loop."""
        squares = squared_lengths(points)
        return lambda some: squared_distances(some, points, squares)

    def distance_error(self, squared_length: float) -> float:
        """A bound on the rounding in `distances` between points of at most `squared_length`.

        The errors of a sum's terms partly cancel, so they grow with the root of the width.
        """
        epsilon = torch.finfo(self.dtype).eps
        return _EPSILONS_IN_A_DISTANCE * math.sqrt(self.width) * epsilon * squared_length

    def nearest(self, a: Tensor, b: Tensor, count: int | None = None) -> tuple[Tensor, Tensor]:
        """The `distances` from each of `a` to the nearest, or `count` nearest, `b`, and which."""
        return nearest(a, b, count)

    def remoteness(self, points: Tensor) -> Tensor:
        """The `distances` of the points from the `middle`."""
        distances = self.distances(points.flatten(0, -2), self.points(self.middle))
        return distances.view(points.shape[:-1])

    def centred(self, points: Tensor, around: Tensor) -> Tensor:
        """Points under the same kernel, which keep more digits near the first of `around`."""
        return points

    def similarities(self, a: Tensor, b: Tensor) -> Tensor:
        """The `block` less `offset`, which keeps the digits of values near that."""
        return self.block(a, b)

    def precise_gram(self, points: Tensor) -> Tensor:
        """The float64 kernel among `points`."""
        precise = points.double()
        return self.block(precise, precise)

    def costs(self, a: Tensor, b: Tensor, weights: Tensor) -> Tensor:
        """(n, m) values that fall as the `block` times the `weights` of `b` rises."""
        return self.block(a, b).mul_(-weights)

    def compare(self, a: Tensor, b: Tensor, b_diagonal: Tensor) -> tuple[Tensor, Tensor]:
        """The `block`, and values whose order in each row is that of the distances."""
        block = self.block(a, b)
        return block, torch.add(b_diagonal.unsqueeze(-2), block, alpha=-2)

    def value_error(self, distance_error: Callable[[], float]) -> float:
        """What a narrow bandwidth makes of the rounding in `distances`. Without one it is 0."""
        return 0.0

    # Matching compares *scores*, which rise with the kernel's values and are cheaper to bound.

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


@dataclass(frozen=True)
class FittedRBF(FittedKernel):
    """The RBF kernel.

    Attributes:
        shifted: Whether points are measured from `middle`, which costs a copy of every block.
        widest: The bandwidth before any narrowing, or None if the user fixed it. 0 stands for a
            sample in which all rows were alike.
        without_far_rows: If a few far rows have set `widest`, what it would be without them.
    """

    shifted: bool
    bandwidth: float
    widest: float | None
    without_far_rows: float | None = None
    offset: ClassVar[float] = 1.0
    least_value: ClassVar[float] = 1.01 * math.exp(_LOWEST_EXPONENT)
    length_weight: ClassVar[float | None] = -0.5

    def points(self, rows: Tensor) -> Tensor:
        if self.shifted:
            rows = rows.to(torch.promote_types(rows.dtype, self.dtype))
            rows = rows - self.middle[0].to(rows.dtype)
        return rows.to(self.dtype)

    def block(self, a: Tensor, b: Tensor) -> Tensor:
        return self._decay(squared_distances(a, b))

    def block_to(self, points: Tensor) -> Callable[[Tensor], Tensor]:
        distances_to = self.distances_to(points)
        return lambda some: self._decay(distances_to(some))

    def diagonal(self, points: Tensor) -> Tensor:
        return points.new_ones(points.shape[:-1])

    def compare(self, a: Tensor, b: Tensor, b_diagonal: Tensor) -> tuple[Tensor, Tensor]:
        distances = squared_distances(a, b)
        return self._decay(distances), distances

    def centred(self, points: Tensor, around: Tensor) -> Tensor:
        return points - around[..., :1, :]

    def similarities(self, a: Tensor, b: Tensor) -> Tensor:
        # -|a - b|² / 2σ² in two passes over the block, where `squared_distances` would take five.
        scale = self.bandwidth**-2
        halves = torch.linalg.vector_norm(a, dim=-1, keepdim=True).square_().mul_(-scale / 2)
        others = (
            halves
            if a is b
            else torch.linalg.vector_norm(b, dim=-1, keepdim=True).square_().mul_(-scale / 2)
        )
        product = torch.addmm if a.ndim == 2 else torch.baddbmm
        return exp_less_one_(product(others.mT, a, b.mT, alpha=scale).add_(halves).clamp_max_(0))

    def precise_gram(self, points: Tensor) -> Tensor:
        points = self.centred(points, points)
        return self._decay(squared_distances(points, points).double())

    def costs(self, a: Tensor, b: Tensor, weights: Tensor) -> Tensor:
        # In logs, which still rank rows that are too far apart for the kernel itself.
        return squared_distances(a, b).sub_(weights.log(), alpha=2 * self.bandwidth**2)

    def value_error(self, distance_error: Callable[[], float]) -> float:
        return distance_error() / (2 * self.bandwidth**2)

    def score_of(self, value: float) -> float:
        return self.bandwidth**2 * math.log(value)

    def values_of(self, scores: Tensor) -> Tensor:
        return (scores / self.bandwidth**2).exp()

    def own_scores(self, points: Tensor) -> Tensor:
        return points.new_zeros(points.shape[:-1])

    def paired_scores(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.linalg.vector_norm(a.double() - b.double(), dim=1).square_().div_(-2)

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


@dataclass(frozen=True)
class FittedDot(FittedKernel):
    """The linear kernel, or with `unit` rows the cosine."""

    unit: bool
    length_weight: ClassVar[float | None] = 0.0
    ignores_zero_rows: ClassVar[bool] = True

    @property
    def highest_rank(self) -> int:
        return self.width

    def points(self, rows: Tensor) -> Tensor:
        return unit_rows(rows.to(self.dtype)) if self.unit else rows.to(self.dtype)

    def diagonal(self, points: Tensor) -> Tensor:
        # Rounding must not decide which of several unit rows a greedy choice starts from.
        return super().diagonal(points).sign() if self.unit else super().diagonal(points)

    def paired_scores(self, a: Tensor, b: Tensor) -> Tensor:
        a = a.double()
        b = b.double()
        products = torch.linalg.vecdot(a, b)
        if not self.unit:
            return products
        lengths = torch.linalg.vector_norm(a, dim=1) * torch.linalg.vector_norm(b, dim=1)
        return (products / lengths).nan_to_num_(0).clamp_max_(1)

    def least_match(self, threshold: float, epsilon: float) -> float:
        if not self.unit:
            return super().least_match(threshold, epsilon)
        # Rounding turns each row by half an epsilon at most, and its length does not matter.
        return math.cos(math.acos(threshold) + epsilon)

    def precision_to_screen(
        self, least_score: float, distance_error: Callable[[], float]
    ) -> torch.dtype:
        return torch.float32 if self.unit else self.dtype


@dataclass(frozen=True)
class FittedCustom(FittedKernel):
    """Any other `function`. Its coordinates are Nyström features on the `landmarks`."""

    function: Kernel
    landmarks: Tensor
    projection: Tensor

    def coordinates(self, points: Tensor) -> Tensor:
        rows = points.flatten(0, -2)
        features = self.block(rows, self.landmarks) @ self.projection
        # What the landmarks leave unexplained keeps an item unlike all of them far away.
        rest = (self.diagonal(rows) - features.square().sum(1)).clamp_min(0).sqrt()
        return torch.cat([features, rest.unsqueeze(1)], 1).unflatten(0, points.shape[:-1])

    def block(self, a: Tensor, b: Tensor) -> Tensor:
        values = self.function(a, b)
        check_kernel_values(values, a, b)
        return values

    def diagonal(self, points: Tensor) -> Tensor:
        return kernel_diagonal(self.function, points.flatten(0, -2)).view(points.shape[:-1])

    def distances(self, a: Tensor, b: Tensor, b_diagonal: Tensor | None = None) -> Tensor:
        block = self.block(a, b)
        own = block.diagonal(dim1=-2, dim2=-1) if a is b else self.diagonal(a)
        if b_diagonal is None:
            b_diagonal = own if a is b else self.diagonal(b)
        distances = torch.add(b_diagonal.unsqueeze(-2), block, alpha=-2)
        return distances.add_(own.unsqueeze(-1)).clamp_min_(0)

    def distances_to(self, points: Tensor) -> Callable[[Tensor], Tensor]:
        diagonal = self.diagonal(points)
        return lambda some: self.distances(some, points, diagonal)

    def nearest(self, a: Tensor, b: Tensor, count: int | None = None) -> tuple[Tensor, Tensor]:
        return nearest(a, b, count, self.distances_to(b))


class MatrixLookup:
    """A precomputed matrix as a kernel on indices."""

    def __init__(self, matrix: Rows) -> None:
        self._matrix = matrix

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        """The (..., n, m) kernel values."""
        data = self._matrix.data
        home = self._matrix.device
        first = a.long().to(home)
        second = b.long().to(home).mT
        if isinstance(data, Tensor):
            return moved(data[first, second], a.device, a.dtype)
        return as_tensor(data[first.numpy(), second.numpy()], "the kernel matrix").to(a)


class UserKernel:
    """A user's callable, given plain matrices on its own device and in a precision it accepts."""

    def __init__(self, function: Kernel, dtype: torch.dtype = torch.float64) -> None:
        self._function = function
        parameters = function.parameters() if isinstance(function, nn.Module) else ()
        dtypes = [parameter.dtype for parameter in parameters if parameter.is_floating_point()]
        self.dtype = dtypes[0] if dtypes else dtype
        tensors = (
            [*function.parameters(), *function.buffers()] if isinstance(function, nn.Module) else []
        )
        self._device = tensors[0].device if tensors else None
        if self._device is not None and precise_device(self._device) != self._device and not dtypes:
            self.dtype = torch.float32

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        """The (..., n, m) kernel values."""
        if a.ndim > 2 and COMPILES_VMAP and torch.compiler.is_compiling():
            # A loop would be compiled anew for each batch size. But not every kernel suits vmap.
            return torch.vmap(self)(a, b)
        if a.ndim > 2:
            pairs = zip(a, a if a is b else b, strict=True)
            return torch.stack([self(first, second) for first, second in pairs])
        try:
            values = self._evaluate(a, b, self.dtype)
        except RuntimeError as error:
            exhausted = isinstance(error, torch.cuda.OutOfMemoryError) or "memory" in str(error)
            if exhausted or self.dtype != torch.float64:
                raise
            # A plain function may close over float32 tensors.
            values = self._evaluate(a, b, torch.float32)
            self.dtype = torch.float32
        values = values if isinstance(values, Tensor) else as_tensor(values, "the kernel's values")
        if values.shape != (a.shape[0], b.shape[0]):
            raise ValueError(
                f"The kernel returned shape {tuple(values.shape)} for {len(a)} and {len(b)} rows. "
                f"It must return the matrix of all pairs, of shape ({len(a)}, {len(b)})."
            )
        return moved(values, a.device, a.dtype)

    def _evaluate(self, a: Tensor, b: Tensor, dtype: torch.dtype) -> Any:
        return self._function(*(moved(rows, self._device or a.device, dtype) for rows in (a, b)))


def kernel_diagonal(kernel: Kernel, rows: Tensor) -> Tensor:
    """L(y, y) for each of the (..., n, d) `rows`."""
    blocks = rows.split(_DIAGONAL_BLOCK, -2)
    return torch.cat([kernel(block, block).diagonal(0, -2, -1).clone() for block in blocks], -1)
