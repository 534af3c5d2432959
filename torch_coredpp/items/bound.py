"""A kernel bound to rows: its bandwidth, centre and precision are settled, and never change."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..kernels import Kernel
from ..support.geometry import gaussian, nearest, squared_distances, unit_rows
from .adapters import kernel_diagonal

__all__ = ["BoundKernel", "DotKernel", "OtherKernel", "RadialKernel"]

# Smaller kernel values make subnormal products, which some processors handle very slowly.
_LOWEST_EXPONENT = -35.0


@dataclass(frozen=True)
class BoundKernel:
    """Rows as `points`, and the kernel on them. Every method takes leading dimensions.

    Attributes:
        dtype: The precision of the points: float32 where that can tell neighbours apart.
        width: The number of values that a point takes to work on.
        middle: (1, d) a float64 row in the midst of the others.
    """

    dtype: torch.dtype
    width: int
    middle: Tensor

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

    def nearest(self, a: Tensor, b: Tensor, count: int | None = None) -> tuple[Tensor, Tensor]:
        """The `distances` from each of `a` to the nearest, or `count` nearest, `b`, and which."""
        return nearest(a, b, count)

    def centred(self, points: Tensor, around: Tensor) -> Tensor:
        """Points at the same `distances`, which keep more digits near the first of `around`."""
        return points - around[..., :1, :]

    def deficit(self, distances: Tensor, out: Tensor | None = None) -> Tensor:
        """Half the squared distance in feature space: 1 - L(x, y) where the diagonal is 1."""
        return torch.mul(distances, 0.5, out=out)

    def precise_gram(self, points: Tensor, distances: Tensor) -> Tensor:
        """The float64 kernel among `points`, whose `distances` are known."""
        return self.block(*[points.double()] * 2)

    def compare(self, a: Tensor, b: Tensor, b_diagonal: Tensor) -> tuple[Tensor, Tensor]:
        """The `block`, and values whose order in each row is that of the distances."""
        block = self.block(a, b)
        return block, torch.add(b_diagonal.unsqueeze(-2), block, alpha=-2)

    def closeness(self, a: Tensor, b: Tensor) -> Tensor:
        """For each point of `a`, its largest kernel value with `b`."""
        return self.block(a, b).amax(-1)


@dataclass(frozen=True)
class RadialKernel(BoundKernel):
    """The RBF kernel.

    Attributes:
        shifted: Whether points are measured from `middle`, which costs a copy of every block.
        widest: The bandwidth before any narrowing, or None if the user fixed it. 0 stands for a
            sample in which all rows were alike.
    """

    shifted: bool
    bandwidth: float
    widest: float | None

    def points(self, rows: Tensor) -> Tensor:
        if self.shifted:
            rows = rows.to(torch.promote_types(rows.dtype, self.dtype))
            rows = rows - self.middle[0].to(rows.dtype)
        return rows.to(self.dtype)

    def block(self, a: Tensor, b: Tensor) -> Tensor:
        return self._decay(squared_distances(a, b))

    def diagonal(self, points: Tensor) -> Tensor:
        return points.new_ones(points.shape[:-1])

    def compare(self, a: Tensor, b: Tensor, b_diagonal: Tensor) -> tuple[Tensor, Tensor]:
        distances = squared_distances(a, b)
        return self._decay(distances), distances

    def closeness(self, a: Tensor, b: Tensor) -> Tensor:
        return self._decay(nearest(a, b)[0])

    def deficit(self, distances: Tensor, out: Tensor | None = None) -> Tensor:
        # Among neighbours, 1 - L would lose most of its digits.
        return torch.mul(distances, -0.5 / self.bandwidth**2, out=out).expm1_().neg_()

    def precise_gram(self, points: Tensor, distances: Tensor) -> Tensor:
        return self._decay(distances.double())

    def _decay(self, distances: Tensor) -> Tensor:
        return gaussian(distances, self.bandwidth, _LOWEST_EXPONENT)


@dataclass(frozen=True)
class DotKernel(BoundKernel):
    """The linear kernel, or with `unit` rows the cosine."""

    unit: bool

    def points(self, rows: Tensor) -> Tensor:
        return unit_rows(rows.to(self.dtype)) if self.unit else rows.to(self.dtype)

    def diagonal(self, points: Tensor) -> Tensor:
        # Rounding must not decide which of several unit rows a greedy choice starts from.
        return super().diagonal(points).sign() if self.unit else super().diagonal(points)


@dataclass(frozen=True)
class OtherKernel(BoundKernel):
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
        return self.function(a, b)

    def diagonal(self, points: Tensor) -> Tensor:
        return kernel_diagonal(self.function, points.flatten(0, -2)).view(points.shape[:-1])

    def centred(self, points: Tensor, around: Tensor) -> Tensor:
        return points

    def distances(self, a: Tensor, b: Tensor, b_diagonal: Tensor | None = None) -> Tensor:
        block = self.block(a, b)
        own = block.diagonal(dim1=-2, dim2=-1) if a is b else self.diagonal(a)
        if b_diagonal is None:
            b_diagonal = own if a is b else self.diagonal(b)
        distances = torch.add(b_diagonal.unsqueeze(-2), block, alpha=-2)
        return distances.add_(own.unsqueeze(-1)).clamp_min_(0)

    def nearest(self, a: Tensor, b: Tensor, count: int | None = None) -> tuple[Tensor, Tensor]:
        diagonal = self.diagonal(b)
        return nearest(a, b, count, lambda some: self.distances(some, b, diagonal))
