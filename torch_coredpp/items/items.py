"""Embeddings with their kernel: the one source of rows for every fit and selection.

An index always counts among all N items, even where the rows are spread over several processes.
An algorithm asks for rows through `gather`, `map`, `total` and `on_rank_zero`, and so need
not know where they lie. Every process must make the same calls, with the same indices.

`as_items` pairs rows with a kernel and reads nothing. `fit_kernel` checks every value in one pass,
and settles the bandwidth and the precision.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from ..kernels import Kernel, KernelLike, Precomputed, kind_of
from ..kernels.bandwidth import Bandwidth, narrowed, sample_size
from ..kernels.custom import FittedCustom, FittedMatrix, MatrixLookup, UserKernel
from ..kernels.dot_product import FittedCosine, FittedLinear
from ..kernels.fitted import FittedKernel, Survey
from ..kernels.rbf import FittedRBF
from ..saving import Record, SavedByRecord, device_marker
from ..support.arguments import check_k
from ..support.memory import chunk_slices, fits_in_memory, require_memory
from ..support.precision import TINY, warn
from ..support.randomness import fixed_sample
from .checks import (
    check_enough_quality,
    check_magnitude,
    check_square,
    checked_gram,
    column_ranges,
    rounding_tolerance,
)
from .convert import as_rows, warn_of_dominant_column
from .ranks import Ranks
from .rows import ChosenRows, Rows

Value = TypeVar("Value")
# Where a chunk of rows lies in the index that was asked for. Either form can index a table.
Positions = Tensor | slice

# A squared distance is a sum of three terms, each up to four times a point's squared length once
# the points are shifted. With the rounding of the points themselves, that makes so many epsilons.
_EPSILONS_IN_A_DISTANCE = 16

_FITTED_CLASSES: dict[str, type[FittedKernel]] = {
    "rbf": FittedRBF,
    "cosine": FittedCosine,
    "linear": FittedLinear,
    "precomputed": FittedMatrix,
}


@dataclass(frozen=True)
class Items(SavedByRecord):
    """N items, and the kernel between any of them. A method that changes a setting gives a copy.

    Attributes:
        source: This process's input, as the user gave it.
        rows: What the kernel takes for each of those items. For a precomputed matrix, its index.
        kernel: Maps float64 rows to float64 values, with any leading dimensions.
        ranks: The processes that share the items.
        tolerance: The relative error to forgive in the kernel's values.
        fitted_kernel: The kernel in a form that is quick to scan with, once `fit_kernel` has run.
        quality: (N,) or None for all ones.
        weights: (N,) the squared qualities, the largest being 1.
    """

    _saved_as = "items"
    _private_attributes = (
        "source",
        "rows",
        "kernel",
        "device",
        "ranks",
        "tolerance",
        "fitted_kernel",
        "quality",
        "weights",
    )

    source: Rows
    rows: Rows
    kernel: Kernel
    device: torch.device
    ranks: Ranks
    tolerance: float
    fitted_kernel: FittedKernel | None = None
    quality: Tensor | None = None
    weights: Tensor | None = None

    def __len__(self) -> int:
        return self.count

    @property
    def count(self) -> int:
        """N, the number of items in all processes."""
        return self.ranks.total

    @property
    def is_sharded(self) -> bool:
        """Whether the rows lie in several processes, so that `gather` has to send them."""
        return self.ranks.sharded

    @property
    def chunk_elements(self) -> int:
        """How many values to work on at once. Every process must cut shared work by this."""
        return self.ranks.chunk_elements

    # Reading rows.

    def gather(self, index: Tensor) -> Tensor:
        """The rows at `index`, wherever they lie, with a last dimension of d added to its shape."""
        if not self.is_sharded:
            return self.rows.read(index, self.device)
        positions, local = self.ranks.localise(index.to(self.device).flatten())
        rows = torch.zeros(index.numel(), self.rows.dim, dtype=torch.float64, device=self.device)
        rows[positions] = self.rows.read(local, self.device).double()
        return self.ranks.reduce(rows).view(*index.shape, self.rows.dim)

    def read(self, index: Tensor | slice) -> Tensor:
        """The float64 rows at `index`, for items that are not sharded."""
        return self.rows.read(index, self.device).double()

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
            function: Maps a chunk of rows, and their positions in `index`, to a value for each.
                It must not change the rows, which may be the user's own.
            dtype: That of the result.
            width: How many values `function` works on for each row, which sets the size of a
                chunk. By default it is the width of a row.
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
        # The processes' tables are summed, so each must hold zeros for the others' rows.
        make = torch.zeros if self.is_sharded else torch.empty
        tables = [make(count, dtype=dtype, device=self.device) for dtype in dtypes]
        for rows, positions in self._own_chunks(index, width):
            for table, values in zip(tables, function(rows, positions), strict=True):
                if isinstance(positions, Tensor):
                    # A slice converts what it is given, and a tensor of positions does not.
                    values = values.to(table.dtype)
                table[positions] = values
        return [self.ranks.reduce(table) for table in tables]

    def total(self, sums: Tensor) -> Tensor:
        """Add up `sums` over the processes, each of which has summed the rows that it mapped."""
        return self.ranks.reduce(sums)

    def on_rank_zero(self, function: Callable[[], Value]) -> Value:
        """What `function` gives, computed by one process for all.

        Two devices may round a product differently, or break a tie differently. So whatever
        decides which rows are asked for next must be computed once. The `function` must not itself
        gather, map or total. Only one process advances a generator that it draws from, so such a
        generator must never be used outside `on_rank_zero`.
        """
        return self.ranks.on_rank_zero(function)

    def _own_chunks(
        self, index: Tensor | None, width: int | None
    ) -> Iterator[tuple[Tensor, Positions]]:
        """Chunks of the rows at `index` that this process holds, with their positions in it."""
        if width is None:
            width = self.source.dim
        if index is None or self._is_everyone(index):
            first = self.ranks.own.start
            for chunk in chunk_slices(len(self.rows), width, self.device):
                positions = slice(first + chunk.start, first + chunk.stop)
                yield self.rows.read(chunk, self.device), positions
        elif self.is_sharded:
            held, local = self.ranks.localise(index)
            for chunk in chunk_slices(len(local), width, self.device):
                yield self.rows.read(local[chunk], self.device), held[chunk]
        else:
            for chunk in chunk_slices(len(index), width, self.device):
                yield self.rows.read(index[chunk], self.device), chunk

    def _is_everyone(self, index: Tensor) -> bool:
        """Whether slices, which copy nothing, can stand for `index`. A device is not asked."""
        if not index.is_cpu or len(index) != self.count:
            return False
        return torch.equal(index, torch.arange(self.count, device="cpu"))

    # The input itself.

    def describe(self, item: int) -> str:
        """An item as the user knows it, for a message."""
        if self.is_sharded:
            return f"item {item}"
        return self.source.describe(item)

    def input_dtype(self) -> torch.dtype:
        """The precision that holds every value of the input exactly."""
        dtypes = self.ranks.all_gather_object(self.source.dtype)
        return max(dtypes, key=lambda dtype: dtype.itemsize)

    def input_epsilon(self) -> float:
        """The relative spacing of the coarsest type that the user's values came in."""
        return max(self.ranks.all_gather_object(self.source.epsilon))

    # Other views of the items.

    def as_given(self) -> "Items":
        """The same items, whose rows are the user's own, also those of a precomputed matrix."""
        return replace(self, rows=self.source)

    def tabulated(
        self, function: Callable[[Tensor], Tensor], width: int, dtype: torch.dtype
    ) -> "Items | None":
        """The same items with `function(rows)` held as their rows, or None if that cannot fit."""
        fits = fits_in_memory(len(self.rows) * width * dtype.itemsize, self.device)
        if not all(self.ranks.all_gather_object(fits)):
            return None
        table = torch.empty(len(self.rows), width, dtype=dtype, device=self.device)
        for chunk in chunk_slices(len(self.rows), self.rows.dim, self.device):
            table[chunk] = function(self.rows.read(chunk, self.device))
        return replace(self, rows=Rows(table))

    def within(self, index: Tensor) -> "Items":
        """The items at the ascending `index`, which stay where they lie, at this bandwidth."""
        local = self.ranks.localise(index)[1]
        ranks = Ranks(self.ranks.group, self.device).lay_out(len(local))
        items = replace(self.at_fixed_bandwidth(), rows=ChosenRows(self.rows, local), ranks=ranks)
        if self.quality is None or self.weights is None:
            return items
        return replace(items, quality=self.quality[index], weights=self.weights[index])

    def subset(self, index: Tensor, weights: Tensor | None = None) -> "Items":
        """The items at `index` under these `weights`. Every process gets all of their rows."""
        rows: Rows = ChosenRows(self.rows, index)
        if self.is_sharded:
            rows = Rows(self.gather(index))
        source = rows
        if self.source is not self.rows:
            source = ChosenRows(self.source, index)
        ranks = Ranks(None, self.device).lay_out(len(index))
        items = replace(self, source=source, rows=rows, ranks=ranks, quality=None, weights=None)
        if weights is None:
            return items
        weights = weights / weights.max()
        return replace(items, quality=weights.sqrt(), weights=weights)

    # The kernel in float64, which needs no fit.

    def gram(self, index: Tensor | slice) -> Tensor:
        """The (..., n, n) kernel among the items at `index` (..., n), which are not sharded."""
        rows = self.read(index)
        return self.kernel(rows, rows)

    def checked_gram(self, rows: Tensor) -> Tensor:
        """The kernel among float64 `rows`, checked to be finite and made exactly symmetric."""
        if rows.requires_grad and rows.ndim == 2:
            gram = fitted_class(self.kernel).gram_with_gradient(self.kernel, rows)
            if gram is not None and math.isfinite(gram.detach().sum()):
                return gram
        return checked_gram(self.kernel, rows, self.tolerance)

    def full_gram(self, remedy: str, index: Tensor | None = None) -> Tensor:
        """The kernel among all items, or those at `index`, if it can be decomposed in memory."""
        count = self.count if index is None else len(index)
        require_memory(48 * count**2, self.device, f"The full kernel of {count:,} items", remedy)
        rows = self.read(slice(None) if index is None else index)
        return self.checked_gram(rows)

    def quick_gram_near(self, anchors: Tensor) -> Callable[[Tensor], Tensor]:
        """Like `gram`, for subsets among the items at `anchors`, with float32 products if safe.

        Consumer GPUs run float64 at 1/32 of the rate or less, and these products are most of a
        refined or corrected draw. `benchmarks.draws.speed` counts what is left in float64.
        """
        kind = fitted_class(self.kernel)
        gram_of = kind.quick_gram_near(self.kernel, lambda: self.gather(anchors))
        if gram_of is None:
            return self.gram
        return partial(self._gram_by, gram_of)

    def _gram_by(self, gram_of: Callable[[Tensor], Tensor], index: Tensor) -> Tensor:
        return gram_of(self.gather(index))

    # The fitted kernel.

    @property
    def fitted(self) -> FittedKernel:
        """The fitted kernel."""
        assert self.fitted_kernel is not None, "fit_kernel has not run"
        return self.fitted_kernel

    def coordinates(self, rows: Tensor) -> Tensor:
        """Vectors to cluster, which are near each other when the kernel finds the `rows` alike."""
        return self.fitted.coordinates(self.fitted.points(rows))

    def distance_error(self, index: Tensor) -> float:
        """A bound on the rounding in the squared distances among the items at `index`."""

        def lengths(rows: Tensor, _: Positions) -> Tensor:
            return torch.linalg.vector_norm(self.fitted.points(rows), dim=1)

        longest = float(self.map(index, lengths, self.fitted.dtype).max())
        epsilon = torch.finfo(self.fitted.dtype).eps
        # The errors of a sum's terms partly cancel, so they grow with the root of the width.
        return _EPSILONS_IN_A_DISTANCE * math.sqrt(self.fitted.width) * epsilon * longest**2

    def value_error(self, index: Tensor) -> float:
        """What a narrow bandwidth makes of the `distance_error`. Without a bandwidth it is 0."""
        if self.bandwidth is None:
            return 0.0
        return self.distance_error(index) / (2 * self.bandwidth**2)

    def in_float64(self) -> "Items":
        """The same items, scanned in float64."""
        return replace(self, fitted_kernel=replace(self.fitted, dtype=torch.float64))

    @property
    def bandwidth(self) -> float | None:
        """The fitted kernel's bandwidth, or None if it has none."""
        bandwidth = self.fitted.bandwidth
        return None if bandwidth is None else bandwidth.value

    @property
    def has_free_bandwidth(self) -> bool:
        """Whether the bandwidth was chosen from the data, and so may be narrowed."""
        bandwidth = self.fitted.bandwidth
        return bandwidth is not None and bandwidth.widest is not None

    def narrowed(self, rows: Tensor, k: int) -> "Items":
        """The same items, with any free bandwidth so narrow that k of `rows` can differ."""
        bandwidth = self.fitted.bandwidth
        if bandwidth is None or bandwidth.widest is None:
            return self
        widest = bandwidth.widest
        value = self.on_rank_zero(lambda: narrowed(widest, rows.double(), k))
        return self._at_bandwidth(bandwidth._replace(value=value))

    def halved(self) -> "Items":
        """The same items at half their free bandwidth."""
        bandwidth = self.fitted.bandwidth
        assert bandwidth is not None
        return self._at_bandwidth(bandwidth._replace(value=bandwidth.value / 2))

    def _at_bandwidth(self, bandwidth: Bandwidth) -> "Items":
        fitted = replace(self.fitted, bandwidth=bandwidth)
        return replace(self, kernel=fitted.as_function(self.kernel), fitted_kernel=fitted)

    def at_fixed_bandwidth(self) -> "Items":
        """The same items, under a bandwidth that is narrowed no further."""
        if self.bandwidth is None:
            return self
        fitted = replace(self.fitted, bandwidth=Bandwidth(self.bandwidth))
        return replace(self, fitted_kernel=fitted)

    def warn_of_far_rows(self) -> None:
        """Tell the user if a few far rows have set the bandwidth, since they may be outliers."""
        bandwidth = self.fitted.bandwidth
        warning = None if bandwidth is None else bandwidth.warning()
        if warning is not None:
            warn(UserWarning(warning))

    def _write_record(self) -> Record:
        kernel = self.kernel
        if isinstance(kernel, MatrixLookup):
            kernel = Precomputed()
        elif isinstance(kernel, UserKernel):
            kernel = kernel._function
        return {
            "embeddings": self.source.data,
            "kernel": kernel,
            "probe": device_marker(self.device),
        }

    def _read_record(self, record: Record) -> None:
        # No row is read, and the kernel is not fitted again: what is saved needs only `gram`.
        rows = as_rows(record["embeddings"])
        vars(self).update(vars(as_items(rows, record["kernel"], record["probe"].device)))


def fitted_class(kernel: KernelLike) -> type[FittedKernel]:
    """The class that fits `kernel`. Any function that has none of its own is a custom kernel."""
    if isinstance(kernel, MatrixLookup):
        return FittedMatrix
    kind = kind_of(kernel)
    if isinstance(kind, str) and kind in _FITTED_CLASSES:
        return _FITTED_CLASSES[kind]
    return FittedCustom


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
        dtype = source.given_dtype
    elif fitted_class(kernel) is FittedCustom:
        kernel = UserKernel(kernel)
        dtype = kernel.dtype
    if ranks is None:
        ranks = Ranks(None, device).lay_out(len(source))
    return Items(source, rows, kernel, device, ranks, rounding_tolerance(dtype))


def fit_kernel(items: Items, k: int, quality: Tensor | None = None, widening: float = 1) -> Items:
    """Check every value, and that k items can be chosen. Then fit the kernel to the rows.

    Args:
        items: From `as_items`.
        k: How many will be chosen.
        quality: (N,) or None for all ones.
        widening: What to multiply a bandwidth by, if it is chosen from the data.
    """
    check_k(k, items.count)
    weights = None
    if quality is not None:
        quality = quality.detach().clone().double()
        check_enough_quality(quality, k)
        weights = weights_of(quality)
    ranges = _checked_ranges(items)
    sample = items.gather(fixed_sample(items.count, sample_size(items.rows.dim))).double()
    survey = Survey(items, sample, ranges, widening)
    fitted = fitted_class(items.kernel).fit(items.kernel, survey)
    kernel = fitted.as_function(items.kernel)
    return replace(items, kernel=kernel, fitted_kernel=fitted, quality=quality, weights=weights)


def weights_of(quality: Tensor) -> Tensor:
    """The squared qualities, the largest being 1. One that underflows still stays above 0."""
    is_positive = quality.square() > 0
    return (quality / quality.max()).square().clamp_min_(TINY) * is_positive


def _checked_ranges(items: Items) -> Tensor:
    """(2, d) each column's least and greatest value, once all are known to be usable numbers."""
    is_matrix = items.source is not items.rows
    name = "the kernel matrix" if is_matrix else "embeddings"
    own_ranges = column_ranges(items.source, name)
    all_ranges = torch.stack(items.ranks.all_gather_object(own_ranges))
    ranges = torch.stack([all_ranges[:, 0].amin(0), all_ranges[:, 1].amax(0)])
    check_magnitude(float(ranges.abs().max()), name)
    if not is_matrix:
        warn_of_dominant_column(items.source)
    return ranges
