"""The one object that the layers above work on: embeddings, their kernel and their qualities."""

import copy
import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..kernels import RBF, Cosine, Kernel, Linear, Precomputed
from ..support.arguments import check_k
from ..support.bandwidth import PROBE_SIZE, fixed_sample, narrowed, natural_bandwidth, radii_from
from ..support.geometry import gaussian_gram
from ..support.memory import require_memory
from ..support.precision import TINY
from ..support.ranks import Ranks
from .adapters import MatrixLookup, UserKernel
from .matrices import check_precomputed, check_square, check_symmetric, rounding_tolerance
from .rows import Rows
from .space import DotSpace, KernelSpace, RadialSpace, Space
from .tables import warn_of_dominant_column
from .values import as_quality, check_enough_quality, check_finite, check_magnitude

__all__ = ["Items"]


class Items:
    """This rank's items, and the kernel between any of them. Only `check` reads all their values.

    Attributes:
        source: The input as the user gave it.
        rows: What the kernel takes for each item. For a precomputed matrix, its index.
        kernel: Maps float64 rows to float64 values, with any leading dimensions.
        tolerance: The relative error to forgive in the kernel's values.
        quality: (N,) for the items of all ranks, or None for all ones.
        weights: The squared qualities, the largest being 1.
    """

    quality: Tensor | None = None
    weights: Tensor | None = None
    _peak = math.inf

    def __init__(
        self, source: Rows, kernel: Kernel, device: torch.device, ranks: Ranks | None = None
    ) -> None:
        self.source, self.rows, self.kernel, self.device = source, source, kernel, device
        self.ranks = ranks or Ranks(None, device).lay_out(len(source))
        self.precomputed = isinstance(kernel, Precomputed)
        dtype = torch.float64
        if self.precomputed:
            check_square(tuple(source.data.shape))
            check_square((len(source), source.dim))
            self.source = source.in_memory()
            self.rows = Rows(torch.arange(len(source), device=device).unsqueeze(1))
            self.kernel, dtype = MatrixLookup(self.source), source.data.dtype
        elif type(kernel) not in (RBF, Cosine, Linear):
            self.kernel = UserKernel(kernel)
            dtype = self.kernel.dtype
        self.tolerance = rounding_tolerance(dtype)

    def __len__(self) -> int:
        return len(self.rows)

    def check(self, k: int, quality: Any = None, barred: Tensor | None = None) -> "Items":
        """Check every value, and that k items can be chosen. `barred` ones get zero quality."""
        check_k(k, self.ranks.total)
        if quality is not None:
            own = as_quality(quality, len(self), self.device).detach().clone()
            self.quality = self.ranks.join(own if barred is None else own.index_fill_(0, barred, 0))
            check_enough_quality(self.quality, k)
            weights = (self.quality / self.quality.max()).square().clamp_min_(TINY)
            self.weights = weights * (self.quality.square() > 0)
        name = "the kernel matrix" if self.precomputed else "embeddings"
        peak = check_finite(self.source, name)
        check_magnitude(peak, name)
        if self.precomputed:
            check_precomputed(self.source)
        else:
            warn_of_dominant_column(self.source)
        self._peak = max(self.ranks.collect(peak))
        return self

    def with_kernel(self, kernel: Kernel) -> "Items":
        """The same items under another float64 kernel, for exact values only."""
        twin = copy.copy(self)
        twin.kernel = kernel
        return twin

    def read(self, index: Tensor | slice) -> Tensor:
        """The float64 rows at `index`."""
        return self.rows.read(index, self.device).double()

    def gram(self, index: Tensor | slice) -> Tensor:
        """The (..., n, n) kernel among the items at `index` (..., n)."""
        rows = self.read(index)
        return self.kernel(rows, rows)

    def checked_gram(self, rows: Tensor) -> Tensor:
        """The kernel among float64 `rows`, checked to be finite and made exactly symmetric."""
        if rows.requires_grad and type(self.kernel) is RBF:
            gram = gaussian_gram(rows / self.kernel.length())
            if math.isfinite(gram.detach().sum()):
                return gram
        gram = self.kernel(rows, rows)
        check_finite(Rows(gram), "the kernel's values")
        check_symmetric(gram.detach(), gram.detach().mT, self.tolerance)
        return (gram + gram.mT) / 2

    def full_gram(self, remedy: str, index: Tensor | None = None) -> Tensor:
        """The kernel among all items, or those at `index`, if it can be decomposed in memory."""
        count = len(self if index is None else index)
        require_memory(48 * count**2, self.device, f"The full kernel of {count:,} items", remedy)
        return self.checked_gram(self.read(slice(None) if index is None else index))

    def fetch(self, items: Tensor) -> Tensor:
        """The rows of `items`, whichever rank holds them."""
        if not self.ranks.sharded:
            return self.rows.read(items, self.device)
        places, local = self.ranks.localise(items.to(self.device))
        rows = torch.zeros(len(items), self.rows.dim, dtype=torch.float64, device=self.device)
        rows[places] = self.read(local)
        return self.ranks.reduce(rows)

    @cached_property
    def space(self) -> Space:
        """The kernel in a form that is quick to scan with. All ranks must first ask together."""
        sample = self.fetch(fixed_sample(self.ranks.total)).double()
        if isinstance(self.kernel, RBF):
            return RadialSpace(self.kernel, sample, self._peak)
        if isinstance(self.kernel, Cosine | Linear):
            return DotSpace(self.kernel, sample, self._peak)
        return KernelSpace(
            self.kernel, sample, self.checked_gram(sample), self.tolerance, self.ranks
        )

    def points(self, index: Tensor | slice) -> Tensor:
        """The items at `index`, as points of `space`."""
        return self.space.points(self.rows.read(index, self.device))

    @cached_property
    def natural_bandwidth(self) -> float:
        """The RBF bandwidth that the data suggests, or 0 if all rows are alike."""
        assert isinstance(self.space, RadialSpace)
        probes = fixed_sample(self.ranks.total, PROBE_SIZE)
        places, local = self.ranks.localise(probes)
        radii = self.space.median.new_zeros(len(probes))
        radii[places] = radii_from(self.space.median, self.read, local)
        return natural_bandwidth(self.space.distances, self.ranks.reduce(radii))

    def calibrate(self, rows: Tensor, k: int) -> None:
        """Settle any free scale of the kernel, so that k of `rows` can differ."""
        if isinstance(self.space, RadialSpace):
            self.tune(self.space.asked or narrowed(self.natural_bandwidth, rows.double(), k))

    def tune(self, bandwidth: float) -> None:
        """Work under the RBF kernel of the first rank's `bandwidth`."""
        assert isinstance(self.space, RadialSpace)
        bandwidth = self.ranks.collect(bandwidth)[0]
        self.space.tune(bandwidth)
        self.kernel = RBF(bandwidth).to(self.device)
