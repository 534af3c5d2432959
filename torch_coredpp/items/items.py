"""Embeddings with their kernel: the one object that fits and selections work on.

`as_items` pairs them and reads nothing. `fit_kernel` checks every value in one pass, and settles
the bandwidth and the precision from a sample.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from ..kernels import RBF, Cosine, Kernel, Linear, Precomputed
from ..support import bandwidth as bandwidths
from ..support.arguments import check_k
from ..support.memory import block_slices, fits_in_memory, require_memory
from ..support.numerics import gaussian, gaussian_gram, squared_distances, unit_rows
from ..support.precision import TINY, moved, warn
from ..support.ranks import Ranks
from .checks import (
    check_enough_quality,
    check_kernel_values,
    check_magnitude,
    check_precomputed,
    check_spectrum,
    check_square,
    check_symmetric,
    column_ranges,
    rounding_tolerance,
)
from .convert import warn_of_dominant_column
from .fitted_kernel import (
    FittedCustom,
    FittedDot,
    FittedKernel,
    FittedRBF,
    MatrixLookup,
    UserKernel,
    kernel_diagonal,
)
from .rows import ChosenRows, Rows

# Beyond these limits float32 overflows or underflows. A spacing is a squared nearest distance.
_LARGEST_VALUE = 1e8
_SMALLEST_SPACING = 1e-12
# float32 errs by 1e-7 of a squared length. That must be small for the usual row, and tolerable for
# the longest, which a sample may miss.
_SPACING_TO_LENGTH = 1e-4
_SPACING_TO_REACH = 1e-5
# No one row is extreme in all columns of wide data.
_REACH_COLUMNS = 64
# A centre within this many spreads of the origin costs under one digit, and saves a copy.
_HARMLESS_OFFSET = 8
# The Nyström features that stand for a custom kernel in k-means.
_MAX_COORDINATES = 256
# In bandwidths. Farther out, float32 cannot give the distance between two neighbours.
_FLOAT32_REACH = 14

Value = TypeVar("Value")
# Where a block of rows lies in the index that was asked for. Either form can index a table.
Positions = Tensor | slice


@dataclass(frozen=True)
class Items:
    """This rank's items, and the kernel between any of them. Another setting is another value.

    Attributes:
        source: The input as the user gave it.
        rows: What the kernel takes for each item. For a precomputed matrix, its index.
        kernel: Maps float64 rows to float64 values, with any leading dimensions.
        tolerance: The relative error to forgive in the kernel's values.
        fitted_kernel: The kernel in a form that is quick to scan with, once `fit_kernel` has run.
        quality: (N,) for the items of all ranks, or None for all ones.
        weights: The squared qualities, the largest being 1.
    """

    source: Rows
    rows: Rows
    kernel: Kernel
    device: torch.device
    ranks: Ranks
    tolerance: float
    fitted_kernel: FittedKernel | None = None
    quality: Tensor | None = None
    weights: Tensor | None = None

    @property
    def fitted(self) -> FittedKernel:
        """The fitted kernel."""
        assert self.fitted_kernel is not None, "fit_kernel has not run"
        return self.fitted_kernel

    def __len__(self) -> int:
        return len(self.rows)

    def read(self, index: Tensor | slice) -> Tensor:
        """The float64 rows at `index`."""
        return self.rows.read(index, self.device).double()

    def gram(self, index: Tensor | slice) -> Tensor:
        """The (..., n, n) kernel among the items at `index` (..., n)."""
        rows = self.read(index)
        return self.kernel(rows, rows)

    def checked_gram(self, rows: Tensor) -> Tensor:
        """The kernel among float64 `rows`, checked to be finite and made exactly symmetric."""
        if rows.requires_grad and rows.ndim == 2 and type(self.kernel) is RBF:
            gram = gaussian_gram(rows / self.kernel.length())
            if math.isfinite(gram.detach().sum()):
                return gram
        gram = self.kernel(rows, rows)
        check_kernel_values(gram, rows, rows)
        check_symmetric(gram.detach(), gram.detach().mT, self.tolerance)
        return (gram + gram.mT) / 2

    def full_gram(self, remedy: str, index: Tensor | None = None) -> Tensor:
        """The kernel among all items, or those at `index`, if it can be decomposed in memory."""
        count = len(self if index is None else index)
        require_memory(48 * count**2, self.device, f"The full kernel of {count:,} items", remedy)
        return self.checked_gram(self.read(slice(None) if index is None else index))

    @property
    def count(self) -> int:
        """N, the number of items on all ranks."""
        return self.ranks.total

    @property
    def is_sharded(self) -> bool:
        """Whether the rows lie on several ranks, so that `gather` has to send them."""
        return self.ranks.sharded

    @property
    def block_elements(self) -> int:
        """How many values to work on at once. Shared work must be cut by this on every rank."""
        return self.ranks.block_elements

    def gather(self, index: Tensor) -> Tensor:
        """The (*index.shape, d) rows at `index`, wherever they lie."""
        if not self.ranks.sharded:
            return self.rows.read(index, self.device)
        positions, local = self.ranks.localise(index.to(self.device).flatten())
        rows = torch.zeros(index.numel(), self.rows.dim, dtype=torch.float64, device=self.device)
        rows[positions] = self.read(local)
        return self.ranks.reduce(rows).view(*index.shape, self.rows.dim)

    fetch = gather

    def map(
        self,
        index: Tensor | None,
        function: Callable[[Tensor, Positions], Tensor],
        dtype: torch.dtype,
        width: int | None = None,
    ) -> Tensor:
        """One value for each item at `index`, computed where its row lies.

        Args:
            index: (n,) items, or None for all of them.
            function: Maps a block of rows, and their positions in `index`, to a value for each.
            dtype: That of the result.
            width: How many values `function` works on for each row, which sets the size of a
                block. By default it is the width of a row.
        """

        def one_result(rows: Tensor, positions: Positions) -> list[Tensor]:
            return [function(rows, positions)]

        return self.map_several(index, one_result, [dtype], width)[0]

    def map_several(
        self,
        index: Tensor | None,
        function: Callable[[Tensor, Positions], Sequence[Tensor]],
        dtypes: Sequence[torch.dtype],
        width: int | None = None,
    ) -> list[Tensor]:
        """Like `map`, for a `function` that gives several values for each row."""
        count = self.count if index is None else len(index)
        # Among ranks the tables are summed, so each must hold zeros for the others' rows.
        make = torch.zeros if self.ranks.sharded else torch.empty
        tables = [make(count, dtype=dtype, device=self.device) for dtype in dtypes]
        for rows, positions in self._own_blocks(index, width):
            for table, values in zip(tables, function(rows, positions), strict=True):
                table[positions] = values.to(table.dtype)
        return [self.ranks.reduce(table) for table in tables]

    def sum(
        self,
        index: Tensor | None,
        function: Callable[[Tensor, Positions, Tensor], object],
        zeros: Tensor,
        width: int | None = None,
    ) -> Tensor:
        """A sum over the items at `index`, which `function(rows, positions, totals)` adds to.

        The totals begin as `zeros`, and are changed in place. The rest is as in `map`.
        """
        for rows, positions in self._own_blocks(index, width):
            function(rows, positions, zeros)
        return self.ranks.reduce(zeros)

    def once(self, function: Callable[[], Value]) -> Value:
        """What `function` gives, computed by one rank for all.

        Two devices may round a product differently, or break a tie differently. So whatever
        decides which rows are asked for next must be computed once. The `function` must not itself
        gather, map or sum, nor draw from a generator that is used again.
        """
        return self.ranks.once(function)

    def as_given(self) -> "Items":
        """The same items, whose rows are the user's own, also those of a precomputed matrix."""
        return replace(self, rows=self.source)

    def input_dtype(self) -> torch.dtype:
        """The precision that holds every value of the input exactly."""
        dtypes = self.ranks.all_gather_object(self.source.dtype)
        return max(dtypes, key=lambda dtype: dtype.itemsize)

    def input_epsilon(self) -> float:
        """The relative spacing of the coarsest type that the user's values came in."""
        return max(self.ranks.all_gather_object(self.source.epsilon))

    def tabulated(
        self, function: Callable[[Tensor], Tensor], width: int, dtype: torch.dtype
    ) -> "Items | None":
        """The same items with `function(rows)` held as their rows, or None if that cannot fit."""
        fits = fits_in_memory(len(self.rows) * width * dtype.itemsize, self.device)
        if not all(self.ranks.all_gather_object(fits)):
            return None
        table = torch.empty(len(self.rows), width, dtype=dtype, device=self.device)
        for block in block_slices(len(self.rows), self.rows.dim, self.device):
            table[block] = function(self.rows.read(block, self.device))
        return replace(self, rows=Rows(table))

    def _own_blocks(
        self, index: Tensor | None, width: int | None
    ) -> Iterator[tuple[Tensor, Positions]]:
        """Blocks of the rows at `index` that lie on this rank, with their positions in it."""
        width = self.source.dim if width is None else width
        if index is None:
            first = self.ranks.own.start
            for block in block_slices(len(self.rows), width, self.device):
                positions = slice(first + block.start, first + block.stop)
                yield self.rows.read(block, self.device), positions
        elif self.ranks.sharded:
            held, local = self.ranks.localise(index)
            for block in block_slices(len(local), width, self.device):
                yield self.rows.read(local[block], self.device), held[block]
        else:
            for block in block_slices(len(index), width, self.device):
                yield self.rows.read(index[block], self.device), block

    def coordinates(self, rows: Tensor) -> Tensor:
        """Vectors to cluster, which are near each other when the kernel finds the `rows` alike."""
        return self.fitted.coordinates(self.fitted.points(rows))

    def distance_error(self, index: Tensor) -> float:
        """A bound on the rounding in the squared distances among the items at `index`."""

        def lengths(rows: Tensor, _: Positions) -> Tensor:
            return torch.linalg.vector_norm(self.fitted.points(rows), dim=1)

        longest = float(self.map(index, lengths, self.fitted.dtype).max())
        return self.fitted.distance_error(longest**2)

    @property
    def bandwidth(self) -> float | None:
        """The fitted kernel's bandwidth, or None if it has none."""
        return getattr(self.fitted, "bandwidth", None)

    def halved(self) -> "Items":
        """The same items at half the bandwidth, for a kernel that `has_free_bandwidth`."""
        assert self.bandwidth is not None
        return self.at_bandwidth(self.bandwidth / 2)

    def quick_gram_near(self, anchors: Tensor) -> Callable[[Tensor], Tensor]:
        """Like `gram`, for subsets among the items at `anchors`, with float32 products if safe."""
        return QuickGram.around(self, anchors)

    def points(self, index: Tensor | slice) -> Tensor:
        """The items at `index`, as points of the fitted kernel."""
        return self.fitted.points(self.rows.read(index, self.device))

    def within(self, index: Tensor) -> "Items":
        """The items at the ascending `index`, each on its own rank still, at this bandwidth."""
        local = self.ranks.localise(index)[1]
        quality, weights = (
            None if part is None else part[index] for part in (self.quality, self.weights)
        )
        return replace(
            self.at_fixed_bandwidth(),
            rows=ChosenRows(self.rows, local),
            ranks=Ranks(self.ranks.group, self.device).lay_out(len(local)),
            quality=quality,
            weights=weights,
        )

    def subset(self, index: Tensor, weights: Tensor | None = None) -> "Items":
        """The items at `index` under these `weights`, on this rank alone. Every rank gets them."""
        rows: Rows = Rows(self.fetch(index)) if self.ranks.sharded else ChosenRows(self.rows, index)
        source = ChosenRows(self.source, index) if self.source is not self.rows else rows
        ranks = Ranks(None, self.device).lay_out(len(index))
        weights = None if weights is None else weights / weights.max()
        quality = None if weights is None else weights.sqrt()
        return replace(
            self, source=source, rows=rows, ranks=ranks, quality=quality, weights=weights
        )

    def in_float64(self) -> "Items":
        """The same items, scanned in float64."""
        return replace(self, fitted_kernel=replace(self.fitted, dtype=torch.float64))

    def narrowed(self, rows: Tensor, k: int) -> "Items":
        """The same items, with any free bandwidth so narrow that k of `rows` can differ."""
        fitted = self.fitted
        if not isinstance(fitted, FittedRBF) or fitted.widest is None:
            return self
        return self.at_bandwidth(
            self.ranks.first(bandwidths.narrowed(fitted.widest, rows.double(), k))
        )

    def at_bandwidth(self, bandwidth: float) -> "Items":
        """The same items, under an RBF kernel of another bandwidth."""
        assert isinstance(self.fitted, FittedRBF)
        fitted = replace(self.fitted, bandwidth=bandwidth)
        return replace(self, kernel=RBF(bandwidth, device=self.device), fitted_kernel=fitted)

    def at_fixed_bandwidth(self) -> "Items":
        """The same items, under a bandwidth that is narrowed no further."""
        if not isinstance(self.fitted, FittedRBF):
            return self
        return replace(self, fitted_kernel=replace(self.fitted, widest=None))

    def warn_of_far_rows(self) -> None:
        """Tell the user if a few far rows have set the bandwidth, since they may be outliers."""
        fitted = self.fitted
        if not isinstance(fitted, FittedRBF) or not fitted.without_far_rows:
            return
        warn(
            UserWarning(
                "A few rows lie far from all the others. The default bandwidth takes the others "
                "for near copies, so the far rows will be chosen far more often. If that is right, "
                f"pass kernel=RBF({fitted.widest:.3g}) to say so. If the far rows are outliers, "
                f"drop them, or pass kernel=RBF({fitted.without_far_rows:.3g})."
            )
        )

    @property
    def has_free_bandwidth(self) -> bool:
        """Whether the kernel is an RBF whose bandwidth is ours to narrow."""
        return isinstance(self.fitted, FittedRBF) and self.fitted.widest is not None


def as_items(
    source: Rows, kernel: Kernel, device: torch.device, ranks: Ranks | None = None
) -> Items:
    """`source` under any kind of kernel. No value is read."""
    rows = source
    dtype = torch.float64
    if isinstance(kernel, Precomputed):
        check_square(tuple(source.data.shape))
        check_square((len(source), source.dim))
        source = source.in_memory()
        rows = Rows(torch.arange(len(source), device=device).unsqueeze(1))
        kernel = MatrixLookup(source)
        dtype = source.data.dtype
    elif type(kernel) not in (RBF, Cosine, Linear):
        kernel = UserKernel(kernel)
        dtype = kernel.dtype
    ranks = ranks or Ranks(None, device).lay_out(len(source))
    return Items(source, rows, kernel, device, ranks, rounding_tolerance(dtype))


def fit_kernel(items: Items, k: int, quality: Tensor | None = None, widening: float = 1) -> Items:
    """Check every value, and that k items can be chosen. All ranks must call it together.

    `quality` is that of all ranks. An RBF kernel that has no bandwidth gets the data's own, times
    `widening`.
    """
    ranks = items.ranks
    kernel = items.kernel
    weights = None
    check_k(k, ranks.total)
    if quality is not None:
        quality = quality.detach().clone().double()
        check_enough_quality(quality, k)
        weights = (quality / quality.max()).square().clamp_min_(TINY) * (quality.square() > 0)
    precomputed = isinstance(kernel, MatrixLookup)
    name = "the kernel matrix" if precomputed else "embeddings"
    shards = torch.stack(ranks.all_gather_object(column_ranges(items.source, name)))
    ranges = torch.stack([shards[:, 0].amin(0), shards[:, 1].amax(0)])
    check_magnitude(float(ranges.abs().max()), name)
    if precomputed:
        check_precomputed(items.source)
    else:
        warn_of_dominant_column(items.source)
    sample = items.fetch(bandwidths.fixed_sample(ranks.total)).double()
    fitted: FittedKernel
    if isinstance(kernel, RBF):
        fitted = _fit_rbf(items, sample, ranges, kernel.bandwidth, widening)
        kernel = RBF(fitted.bandwidth, device=items.device)
    elif isinstance(kernel, Cosine | Linear):
        fitted = _fit_dot(items, sample, ranges, isinstance(kernel, Cosine))
    else:
        _check_diagonal(items)
        fitted = _fit_custom(items, sample)
    return replace(items, kernel=kernel, fitted_kernel=fitted, quality=quality, weights=weights)


def _fit_rbf(
    items: Items, sample: Tensor, ranges: Tensor, asked: float | None, widening: float
) -> FittedRBF:
    # A median is one of the input's values, so the shift rounds alike in every precision.
    middle = bandwidths.central_row(sample)
    distances = bandwidths.distinct_distances(sample)
    spread = (sample - middle).square().sum(1).median()
    shifted = bool(middle.square().sum() > _HARMLESS_OFFSET * spread)
    origin = shifted * middle
    dtype = _precision(sample - origin, distances, ranges, _reach(ranges - origin.cpu()))
    widest = None
    without_far_rows = None
    if asked is None:
        probes = bandwidths.fixed_sample(items.ranks.total, bandwidths.PROBE_SIZE)
        positions, local = items.ranks.localise(probes)
        radii = middle.new_zeros(len(probes))
        radii[positions] = bandwidths.radii_from(middle, items.read, local)
        radii = items.ranks.reduce(radii)
        natural, without_far_rows = bandwidths.natural_bandwidth(distances, radii, middle)
        widest = widening * natural
    fitted = (shifted, asked or widest or 1.0, widest, without_far_rows)
    dtype, fitted = items.ranks.first((dtype, fitted))
    return FittedRBF(dtype, len(middle), middle.unsqueeze(0), *fitted)


def _fit_dot(items: Items, sample: Tensor, ranges: Tensor, unit: bool) -> FittedDot:
    points, reach = (unit_rows(sample), 1.0) if unit else (sample, _reach(ranges))
    dtype = _precision(points, bandwidths.distinct_distances(points), ranges, reach)
    return FittedDot(items.ranks.first(dtype), sample.shape[1], points.mean(0, keepdim=True), unit)


def _check_diagonal(items: Items) -> None:
    """Name the first row for which a user's kernel is undefined, as Tanimoto's is for zeros."""
    if isinstance(items.kernel, MatrixLookup):
        return
    for block in block_slices(len(items), items.rows.dim, items.device):
        is_bad = ~kernel_diagonal(items.kernel, items.read(block)).isfinite()
        if is_bad.any():
            row = items.source.describe(block.start + int(is_bad.nonzero()[0]))
            raise ValueError(
                f"The kernel gave NaN or infinity for {row} with itself. Drop such rows, or mend "
                "the kernel or its parameters."
            )


def _fit_custom(items: Items, sample: Tensor) -> FittedCustom:
    gram = items.checked_gram(sample)
    values, vectors = torch.linalg.eigh(gram)
    check_spectrum(values, items.tolerance)
    noise = torch.maximum(1e-9 * values[-1], -4 * values[0]).clamp_min(TINY)
    scales = values.clamp_min(noise).rsqrt() * (values > noise)
    projection = items.ranks.broadcast((vectors * scales)[:, -_MAX_COORDINATES:])
    medoid = sample[(gram.diagonal() - 2 * gram.mean(1)).argmin().view(1)]
    return FittedCustom(torch.float64, sum(sample.shape), medoid, items.kernel, sample, projection)


def _reach(ranges: Tensor) -> float:
    """About the squared length of the longest row, from its columns' `ranges`."""
    squares = ranges.square().amax(0)
    return float(squares.topk(min(len(squares), _REACH_COLUMNS)).values.sum())


def _precision(points: Tensor, distances: Tensor, ranges: Tensor, reach: float) -> torch.dtype:
    """float32 if it can tell neighbours apart, among the sample's `points` and out to `reach`."""
    if len(distances) < 2 or not 1 / _LARGEST_VALUE < ranges.abs().max() <= _LARGEST_VALUE:
        return torch.float64
    spacing = float(distances.topk(2, largest=False).values[:, 1].median())
    length = float(points.square().sum(1).quantile(0.95))
    needed = max(_SMALLEST_SPACING, _SPACING_TO_LENGTH * length, _SPACING_TO_REACH * reach)
    return torch.float32 if spacing > needed else torch.float64


@dataclass(frozen=True)
class QuickGram:
    """Like `items.gram`, but with its products in float32 where that loses nothing.

    Consumer GPUs run float64 at 1/32 of the rate or less, and these products are most of a refined
    or corrected draw. `benchmarks.draws.speed` counts what is left in float64.

    Attributes:
        centre: Under RBF, the row that others are measured from, or None to work in float64.
    """

    items: Items
    centre: Tensor | None

    @classmethod
    def around(cls, items: Items, anchors: Tensor) -> "QuickGram":
        """For subsets that lie among the items at `anchors`."""
        if not isinstance(items.kernel, RBF):
            return cls(items, None)
        rows = items.rows.read(anchors, items.device)
        bandwidth = _bandwidth(items)
        reach = torch.linalg.vector_norm(rows - rows[0], dim=1).max() / bandwidth
        is_safe = (reach < _FLOAT32_REACH) & (bandwidth > 1e-12) & (bandwidth < 1e12)
        return cls(items, rows[0].clone() if is_safe else None)

    def __call__(self, index: Tensor) -> Tensor:
        """The (..., n, n) float64 kernel among the items at `index` (..., n)."""
        items = self.items
        if self.centre is not None:
            points = (items.rows.read(index, items.device) - self.centre).float()
            return gaussian(squared_distances(points, points).double(), _bandwidth(items))
        if not isinstance(items.kernel, Cosine | Linear):
            return items.gram(index)
        rows = items.read(index)
        units = unit_rows(rows).float()
        gram = (units @ units.mT).double()
        if isinstance(items.kernel, Cosine):
            return gram
        lengths = torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
        return gram * lengths * lengths.mT


def _bandwidth(items: Items) -> Tensor:
    assert isinstance(items.kernel, RBF)
    return moved(items.kernel.length(), items.device, torch.float64)
