"""Embeddings with their kernel: the one object that the layers above work on."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..kernels import RBF, Cosine, Kernel, Linear, Precomputed
from ..support.geometry import gaussian_gram
from ..support.memory import require_memory
from ..support.ranks import Ranks
from .adapters import MatrixLookup, UserKernel
from .matrices import check_square, check_symmetric, rounding_tolerance
from .rows import Rows
from .values import check_finite

__all__ = ["Items", "as_items"]


@dataclass(frozen=True)
class Items:
    """This rank's items, and the exact kernel between any of them. `bind` checks their values.

    Attributes:
        source: The input as the user gave it.
        rows: What the kernel takes for each item. For a precomputed matrix, its index.
        kernel: Maps float64 rows to float64 values, with any leading dimensions.
        tolerance: The relative error to forgive in the kernel's values.
    """

    source: Rows
    rows: Rows
    kernel: Kernel
    device: torch.device
    ranks: Ranks
    tolerance: float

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


def as_items(
    source: Rows, kernel: Kernel, device: torch.device, ranks: Ranks | None = None
) -> Items:
    """`source` under any kind of kernel. No value is read."""
    rows, dtype = source, torch.float64
    if isinstance(kernel, Precomputed):
        check_square(tuple(source.data.shape))
        check_square((len(source), source.dim))
        source = source.in_memory()
        rows = Rows(torch.arange(len(source), device=device).unsqueeze(1))
        kernel, dtype = MatrixLookup(source), source.data.dtype
    elif type(kernel) not in (RBF, Cosine, Linear):
        kernel = UserKernel(kernel)
        dtype = kernel.dtype
    ranks = ranks or Ranks(None, device).lay_out(len(source))
    return Items(source, rows, kernel, device, ranks, rounding_tolerance(dtype))
