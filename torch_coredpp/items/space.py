"""A kernel in a form that is quick to scan with: centred, and in float32 where that is safe."""

import abc

import torch
from torch import Tensor

from ..kernels import RBF, Cosine, Kernel
from ..support.bandwidth import central_row, distinct_distances
from ..support.geometry import nearest, squared_distances, unit_rows
from ..support.precision import TINY
from ..support.ranks import Ranks
from .adapters import kernel_diagonal
from .matrices import check_spectrum

__all__ = ["DotSpace", "KernelSpace", "RadialSpace", "Space"]


# Beyond these limits float32 overflows, underflows, or cannot tell neighbours apart.
_LARGEST_VALUE = 1e8
_SMALLEST_SQUARED_GAP = 1e-12
_SMALLEST_RELATIVE_GAP = 1e-4
_HARMLESS_OFFSET = 8
# Smaller kernel values make subnormal products, which some processors handle very slowly.
_LOWEST_EXPONENT = -35.0
_MAX_COORDINATES = 256


class Space(abc.ABC):
    """Items as `points`, with the kernel and a Euclidean geometry on them.

    Attributes:
        dtype: The precision of the points.
        width: The number of values that a point takes to work on.
        bandwidth: The RBF bandwidth that was chosen from the data, if one was.
    """

    bandwidth: float | None = None

    def __init__(self, kernel: Kernel, sample: Tensor) -> None:
        self._kernel, self.width, self.dtype = kernel, sample.shape[1], torch.float64

    def points(self, rows: Tensor) -> Tensor:
        """The points of `rows`."""
        return rows.to(self.dtype)

    def coordinates(self, points: Tensor) -> Tensor:
        """Vectors that are near each other when the kernel finds their points alike."""
        return points

    @abc.abstractmethod
    def similarity(self, a: Tensor, b: Tensor) -> Tensor:
        """The (n, m) kernel between points."""

    @abc.abstractmethod
    def diagonal(self, points: Tensor) -> Tensor:
        """L(y, y) for each point."""

    def compare(self, a: Tensor, b: Tensor, b_diagonal: Tensor) -> tuple[Tensor, Tensor]:
        """The kernel, and values whose order in each row is that of the distances."""
        similarity = self.similarity(a, b)
        return similarity, torch.add(b_diagonal, similarity, alpha=-2)

    def closeness(self, a: Tensor, b: Tensor) -> Tensor:
        """For each point of `a`, its largest kernel value with `b`."""
        return self.similarity(a, b).amax(1)

    def _choose_precision(self, points: Tensor, distances: Tensor, peak: float) -> None:
        if len(distances) < 2 or peak > _LARGEST_VALUE:
            return
        gap = distances.topk(2, largest=False).values[:, 1].median()
        length = points.square().sum(1).quantile(0.95)
        if gap > _SMALLEST_SQUARED_GAP and gap > _SMALLEST_RELATIVE_GAP * length:
            self.dtype = torch.float32


class RadialSpace(Space):
    """The RBF kernel.

    Attributes:
        median: A central row of the sample.
        distances: The squared distances among the sample's distinct rows.
        asked: The kernel's own bandwidth, or None if a fit is to choose one.
    """

    def __init__(self, kernel: RBF, sample: Tensor, peak: float) -> None:
        super().__init__(kernel, sample)
        # A median is one of the input's values, so the shift rounds alike in every precision.
        self.median = centre = central_row(sample)
        shifted = sample - centre
        self.distances = distinct_distances(sample)
        # Shifting costs a copy of every block, which data near the origin can do without.
        spread = shifted.square().sum(1).median()
        self._centre = centre if centre.square().sum() > _HARMLESS_OFFSET * spread else None
        self._choose_precision(sample if self._centre is None else shifted, self.distances, peak)
        self._rate = 0.0
        self.asked = None if kernel.wants_bandwidth() else kernel.bandwidth

    def points(self, rows: Tensor) -> Tensor:
        if self._centre is None:
            return rows.to(self.dtype)
        rows = rows.to(torch.promote_types(rows.dtype, self.dtype))
        return (rows - self._centre.to(rows.dtype)).to(self.dtype)

    def tune(self, bandwidth: float) -> None:
        """Scan with `bandwidth` from now on."""
        self.bandwidth = None if bandwidth == self.asked else bandwidth
        self._rate = -0.5 / bandwidth**2

    def similarity(self, a: Tensor, b: Tensor) -> Tensor:
        return self._decay(squared_distances(a, b))

    def diagonal(self, points: Tensor) -> Tensor:
        return points.new_ones(len(points))

    def compare(self, a: Tensor, b: Tensor, b_diagonal: Tensor) -> tuple[Tensor, Tensor]:
        distances = squared_distances(a, b)
        return self._decay(distances), distances

    def closeness(self, a: Tensor, b: Tensor) -> Tensor:
        return self._decay(nearest(a, b)[0])

    def _decay(self, distances: Tensor) -> Tensor:
        return (distances * self._rate).clamp_min_(_LOWEST_EXPONENT).exp_()


class DotSpace(Space):
    """The cosine and linear kernels."""

    def __init__(self, kernel: Kernel, sample: Tensor, peak: float) -> None:
        super().__init__(kernel, sample)
        points = self.points(sample)
        if peak > 1 / _LARGEST_VALUE:
            self._choose_precision(points, distinct_distances(points), peak)

    def points(self, rows: Tensor) -> Tensor:
        rows = rows.to(self.dtype)
        return unit_rows(rows) if isinstance(self._kernel, Cosine) else rows

    def similarity(self, a: Tensor, b: Tensor) -> Tensor:
        return a @ b.T

    def diagonal(self, points: Tensor) -> Tensor:
        lengths: Tensor = torch.linalg.vector_norm(points, dim=1)
        # Rounding must not decide which of several unit rows a greedy choice starts from.
        return lengths.sign() if isinstance(self._kernel, Cosine) else lengths.square()


class KernelSpace(Space):
    """Any other kernel. Its coordinates are Nyström features on the sample."""

    def __init__(
        self, kernel: Kernel, sample: Tensor, gram: Tensor, tolerance: float, ranks: Ranks
    ) -> None:
        super().__init__(kernel, sample)
        values, vectors = torch.linalg.eigh(gram)
        check_spectrum(values, tolerance)
        noise = torch.maximum(1e-9 * values[-1], -4 * values[0]).clamp_min(TINY)
        scales = values.clamp_min(noise).rsqrt() * (values > noise)
        self._landmarks = sample
        self.width += len(sample)
        self._projection = ranks.agree((vectors * scales)[:, -_MAX_COORDINATES:])

    def coordinates(self, points: Tensor) -> Tensor:
        features = self.similarity(points, self._landmarks) @ self._projection
        # What the landmarks leave unexplained keeps an item unlike all of them far away.
        rest = (self.diagonal(points) - features.square().sum(1)).clamp_min(0).sqrt()
        return torch.cat([features, rest.unsqueeze(1)], 1)

    def similarity(self, a: Tensor, b: Tensor) -> Tensor:
        return self._kernel(a, b)

    def diagonal(self, points: Tensor) -> Tensor:
        return kernel_diagonal(self._kernel, points)
