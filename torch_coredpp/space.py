"""The ground set in a form that is quick to scan: centred, and in float32 where that is safe."""

import abc

import torch
from torch import Tensor

from .bandwidth import bandwidth_from, distinct_distances, fixed_sample, narrowed
from .ground import Ground
from .inputs import check_spectrum
from .kernels import RBF, Cosine, Linear
from .numerics import TINY, fast_dtype, squared_distances, unit_rows
from .ranks import Ranks

__all__ = ["Space", "make_space"]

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
        bandwidth: The RBF bandwidth that `calibrate` chose, if it chose one.
    """

    bandwidth: float | None = None

    def __init__(self, ground: Ground) -> None:
        self.ground = ground
        self.device = ground.device
        self.dtype = torch.float64

    def read(self, index: Tensor | slice) -> Tensor:
        """The points of this rank's items at `index`."""
        return self.points(self.ground.rows.read(index, self.device))

    @property
    def width(self) -> int:
        """The number of values that a point takes to work on."""
        return self.ground.rows.dim

    def points(self, rows: Tensor) -> Tensor:
        """The points of `rows`."""
        return rows.to(self.dtype)

    def coordinates(self, points: Tensor) -> Tensor:
        """Vectors that are near each other when the kernel finds their points alike."""
        return points

    def calibrate(self, rows: Tensor, k: int, ranks: Ranks) -> None:  # noqa: B027
        """Settle any free scale of the kernel, so that k of `rows` can differ."""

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

    def _choose_precision(self, points: Tensor, distances: Tensor, peak: float) -> None:
        if len(distances) < 2 or peak > _LARGEST_VALUE:
            return
        gap = distances.topk(2, largest=False).values[:, 1].median()
        length = points.square().sum(1).quantile(0.95)
        if gap > _SMALLEST_SQUARED_GAP and gap > _SMALLEST_RELATIVE_GAP * length:
            self.dtype = fast_dtype()


def make_space(ground: Ground, ranks: Ranks, peak: float) -> Space:
    """The space that suits the kernel, for embeddings no larger than `peak`."""
    sample = ranks.fetch(ground, fixed_sample(ranks.total)).double()
    if isinstance(ground.kernel, RBF):
        return _RadialSpace(ground, sample, peak)
    if isinstance(ground.kernel, Cosine | Linear):
        return _DotSpace(ground, sample, peak)
    return _KernelSpace(ground, sample, ranks)


class _RadialSpace(Space):
    def __init__(self, ground: Ground, sample: Tensor, peak: float) -> None:
        super().__init__(ground)
        # A median is one of the input's values, so the shift rounds alike in every precision.
        few = sample[:: len(sample) // 64 + 1]
        centre = few.sort(0).values[len(few) // 2]
        shifted = sample - centre
        self._distances = distinct_distances(sample)
        # Shifting costs a copy of every block, which data near the origin can do without.
        spread = shifted.square().sum(1).median()
        self._centre = centre if centre.square().sum() > _HARMLESS_OFFSET * spread else None
        self._choose_precision(sample if self._centre is None else shifted, self._distances, peak)
        self._rate = 0.0
        assert isinstance(ground.kernel, RBF)
        self._asked = None if ground.kernel.wants_bandwidth() else ground.kernel.bandwidth

    def points(self, rows: Tensor) -> Tensor:
        if self._centre is None:
            return rows.to(self.dtype)
        rows = rows.to(torch.promote_types(rows.dtype, self.dtype))
        return (rows - self._centre.to(rows.dtype)).to(self.dtype)

    def calibrate(self, rows: Tensor, k: int, ranks: Ranks) -> None:
        bandwidth = self._asked or narrowed(bandwidth_from(self._distances), rows.double(), k)
        bandwidth = ranks.collect(bandwidth)[0]
        self.bandwidth = None if bandwidth == self._asked else bandwidth
        self.ground = self.ground.with_kernel(RBF(bandwidth).to(self.device))
        self._rate = -0.5 / bandwidth**2

    def similarity(self, a: Tensor, b: Tensor) -> Tensor:
        return self._decay(squared_distances(a, b))

    def diagonal(self, points: Tensor) -> Tensor:
        return points.new_ones(len(points))

    def compare(self, a: Tensor, b: Tensor, b_diagonal: Tensor) -> tuple[Tensor, Tensor]:
        distances = squared_distances(a, b)
        return self._decay(distances), distances

    def _decay(self, distances: Tensor) -> Tensor:
        return (distances * self._rate).clamp_min_(_LOWEST_EXPONENT).exp_()


class _DotSpace(Space):
    def __init__(self, ground: Ground, sample: Tensor, peak: float) -> None:
        super().__init__(ground)
        points = self.points(sample)
        if peak > 1 / _LARGEST_VALUE:
            self._choose_precision(points, distinct_distances(points), peak)

    def points(self, rows: Tensor) -> Tensor:
        rows = rows.to(self.dtype)
        return unit_rows(rows) if isinstance(self.ground.kernel, Cosine) else rows

    def similarity(self, a: Tensor, b: Tensor) -> Tensor:
        return a @ b.T

    def diagonal(self, points: Tensor) -> Tensor:
        lengths: Tensor = torch.linalg.vector_norm(points, dim=1)
        # Rounding must not decide which of several unit rows a greedy choice starts from.
        return lengths.sign() if isinstance(self.ground.kernel, Cosine) else lengths.square()


class _KernelSpace(Space):
    """Any other kernel. Its coordinates are Nyström features on the sample."""

    def __init__(self, ground: Ground, sample: Tensor, ranks: Ranks) -> None:
        super().__init__(ground)
        values, vectors = torch.linalg.eigh(ground.checked_gram(sample))
        check_spectrum(values, ground.tolerance)
        noise = torch.maximum(1e-9 * values[-1], -4 * values[0]).clamp_min(TINY)
        scales = values.clamp_min(noise).rsqrt() * (values > noise)
        self._landmarks = sample
        self._projection = ranks.agree((vectors * scales)[:, -_MAX_COORDINATES:])

    @property
    def width(self) -> int:
        return self.ground.rows.dim + len(self._landmarks)

    def coordinates(self, points: Tensor) -> Tensor:
        features = self.similarity(points, self._landmarks) @ self._projection
        # What the landmarks leave unexplained keeps an item unlike all of them far away.
        rest = (self.diagonal(points) - features.square().sum(1)).clamp_min(0).sqrt()
        return torch.cat([features, rest.unsqueeze(1)], 1)

    def similarity(self, a: Tensor, b: Tensor) -> Tensor:
        return self.ground.kernel(a, b)

    def diagonal(self, points: Tensor) -> Tensor:
        return self.ground.diagonal(points)
