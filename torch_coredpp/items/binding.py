"""Check all values, and bind the kernel to the rows. The result is what long work runs on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..kernels import RBF, Cosine, Linear
from ..support import bandwidth as bandwidths
from ..support.arguments import check_k
from ..support.geometry import unit_rows
from ..support.memory import block_slices
from ..support.precision import TINY
from ..support.ranks import Ranks
from .adapters import MatrixLookup
from .bound import BoundKernel, DotKernel, OtherKernel, RadialKernel
from .items import Items
from .matrices import check_precomputed, check_spectrum
from .rows import ChosenRows, Rows
from .tables import warn_of_dominant_column
from .values import as_quality, check_enough_quality, check_finite, check_magnitude

__all__ = ["BoundItems", "bind"]

# Beyond these limits float32 overflows, underflows, or cannot tell neighbours apart.
_LARGEST_VALUE = 1e8
_SMALLEST_SQUARED_GAP = 1e-12
_SMALLEST_RELATIVE_GAP = 1e-4
_HARMLESS_OFFSET = 8
_MAX_COORDINATES = 256
_HELD_POINTS_BYTES = 1 << 29


@dataclass(frozen=True)
class BoundItems(Items):
    """Checked items. Another setting is another value.

    Attributes:
        bound: The kernel in a form that is quick to scan with.
        quality: (N,) for the items of all ranks, or None for all ones.
        weights: The squared qualities, the largest being 1.
    """

    bound: BoundKernel
    quality: Tensor | None
    weights: Tensor | None

    def points(self, index: Tensor | slice) -> Tensor:
        """The items at `index`, as points of the bound kernel."""
        return self.bound.points(self.rows.read(index, self.device))

    def reader(self, index: Tensor) -> Callable[[Tensor | slice], Tensor]:
        """Gives the points at places in `index`, from memory if they take little of it."""
        if len(index) * self.rows.dim * self.bound.dtype.itemsize > _HELD_POINTS_BYTES:
            return lambda places: self.points(index[places])
        held = index.new_empty(len(index), self.rows.dim, dtype=self.bound.dtype)
        for block in block_slices(len(index), self.rows.dim, self.device):
            held[block] = self.points(index[block])
        return held.__getitem__

    def distances_to(self, points_at: Callable[[slice], Tensor], count: int, row: Tensor) -> Tensor:
        """The squared distances from `count` points, as a `reader` gives them, to a (1, d) row."""
        point, blocks = self.bound.points(row), block_slices(count, self.bound.width, self.device)
        return torch.cat([self.bound.distances(points_at(block), point)[:, 0] for block in blocks])

    def within(self, index: Tensor) -> "BoundItems":
        """The items at the ascending `index`, each on its own rank still, at this bandwidth."""
        local, bound = self.ranks.localise(index)[1], self.bound
        quality, weights = (
            None if part is None else part[index] for part in (self.quality, self.weights)
        )
        return replace(
            self,
            rows=ChosenRows(self.rows, local),
            ranks=Ranks(self.ranks.group, self.device).lay_out(len(local)),
            bound=replace(bound, widest=None) if isinstance(bound, RadialKernel) else bound,
            quality=quality,
            weights=weights,
        )

    def subset(self, index: Tensor, weights: Tensor | None = None) -> "BoundItems":
        """The items at `index` under these `weights`, on this rank alone. Every rank gets them."""
        rows: Rows = Rows(self.fetch(index)) if self.ranks.sharded else ChosenRows(self.rows, index)
        source = ChosenRows(self.source, index) if self.source is not self.rows else rows
        ranks = Ranks(None, self.device).lay_out(len(index))
        weights = None if weights is None else weights / weights.max()
        quality = None if weights is None else weights.sqrt()
        return replace(
            self, source=source, rows=rows, ranks=ranks, quality=quality, weights=weights
        )

    def in_float64(self) -> "BoundItems":
        """The same items, scanned in float64."""
        return replace(self, bound=replace(self.bound, dtype=torch.float64))

    def narrowed(self, rows: Tensor, k: int) -> "BoundItems":
        """The same items, with any free bandwidth so narrow that k of `rows` can differ."""
        bound = self.bound
        if not isinstance(bound, RadialKernel) or bound.widest is None:
            return self
        width = self.ranks.first(bandwidths.narrowed(bound.widest, rows.double(), k))
        return replace(
            self, kernel=RBF(width, device=self.device), bound=replace(bound, bandwidth=width)
        )


def bind(items: Items, k: int, quality: Any = None, widening: float = 1) -> BoundItems:
    """Check every value, and that k items can be chosen. All ranks must call it together.

    An RBF kernel that has no bandwidth gets the data's own, times `widening`.
    """
    ranks, kernel, weights = items.ranks, items.kernel, None
    check_k(k, ranks.total)
    if quality is not None:
        quality = ranks.join(as_quality(quality, len(items), items.device).detach().clone())
        check_enough_quality(quality, k)
        weights = (quality / quality.max()).square().clamp_min_(TINY) * (quality.square() > 0)
    precomputed = isinstance(kernel, MatrixLookup)
    name = "the kernel matrix" if precomputed else "embeddings"
    peak = check_finite(items.source, name)
    check_magnitude(peak, name)
    (check_precomputed if precomputed else warn_of_dominant_column)(items.source)
    peak = max(ranks.all_gather_object(peak))
    sample = items.fetch(bandwidths.fixed_sample(ranks.total)).double()
    bound: BoundKernel
    if isinstance(kernel, RBF):
        bound = _radial(items, sample, peak, kernel.bandwidth, widening)
        kernel = RBF(bound.bandwidth, device=items.device)
    elif isinstance(kernel, Cosine | Linear):
        points = unit_rows(sample) if isinstance(kernel, Cosine) else sample
        dtype = _precision(points, bandwidths.distinct_distances(points), peak)
        middle = points.mean(0, keepdim=True)
        bound = DotKernel(dtype, sample.shape[1], middle, isinstance(kernel, Cosine))
    else:
        bound = _other(items, sample)
    rest = items.device, ranks, items.tolerance
    return BoundItems(items.source, items.rows, kernel, *rest, bound, quality, weights)


def _radial(
    items: Items, sample: Tensor, peak: float, asked: float | None, widening: float
) -> RadialKernel:
    # A median is one of the input's values, so the shift rounds alike in every precision.
    middle, distances = bandwidths.central_row(sample), bandwidths.distinct_distances(sample)
    spread = (sample - middle).square().sum(1).median()
    shifted = bool(middle.square().sum() > _HARMLESS_OFFSET * spread)
    dtype, widest = _precision(sample - shifted * middle, distances, peak), None
    if asked is None:
        probes = bandwidths.fixed_sample(items.ranks.total, bandwidths.PROBE_SIZE)
        places, local = items.ranks.localise(probes)
        radii = middle.new_zeros(len(probes))
        radii[places] = bandwidths.radii_from(middle, items.read, local)
        widest = widening * bandwidths.natural_bandwidth(distances, items.ranks.reduce(radii))
    width, widest = items.ranks.first((asked or widest or 1.0, widest))
    return RadialKernel(dtype, len(middle), middle.unsqueeze(0), shifted, width, widest)


def _other(items: Items, sample: Tensor) -> OtherKernel:
    gram = items.checked_gram(sample)
    values, vectors = torch.linalg.eigh(gram)
    check_spectrum(values, items.tolerance)
    noise = torch.maximum(1e-9 * values[-1], -4 * values[0]).clamp_min(TINY)
    scales = values.clamp_min(noise).rsqrt() * (values > noise)
    projection = items.ranks.broadcast((vectors * scales)[:, -_MAX_COORDINATES:])
    medoid = sample[(gram.diagonal() - 2 * gram.mean(1)).argmin().view(1)]
    return OtherKernel(torch.float64, sum(sample.shape), medoid, items.kernel, sample, projection)


def _precision(points: Tensor, distances: Tensor, peak: float) -> torch.dtype:
    if len(distances) < 2 or not 1 / _LARGEST_VALUE < peak <= _LARGEST_VALUE:
        return torch.float64
    gap = distances.topk(2, largest=False).values[:, 1].median()
    length = points.square().sum(1).quantile(0.95)
    enough = gap > _SMALLEST_SQUARED_GAP and gap > _SMALLEST_RELATIVE_GAP * length
    return torch.float32 if enough else torch.float64
