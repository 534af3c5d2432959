"""The ground set: embeddings and a kernel together, evaluated exactly, in float64."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from . import inputs
from .kernels import RBF, Cosine, Kernel, Linear, Precomputed
from .memory import require_memory
from .rows import Rows

__all__ = ["Ground", "make_ground"]

_DIAGONAL_BLOCK = 128


@dataclass(frozen=True)
class Ground:
    """N items, and the kernel between any of them.

    Attributes:
        rows: What the kernel takes for each item. For a precomputed matrix, its index.
        kernel: Maps float64 rows to float64 values, with any leading dimensions.
        device: Where the work is done.
        source: The input as the user gave it.
        tolerance: The relative error to forgive in the kernel's values.
    """

    rows: Rows
    kernel: Kernel
    device: torch.device
    source: Rows
    tolerance: float

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def precomputed(self) -> bool:
        """Whether the user gave the kernel matrix itself."""
        return self.rows is not self.source

    def with_kernel(self, kernel: Kernel) -> "Ground":
        """The same items under another float64 kernel."""
        return replace(self, kernel=kernel)

    def check(self) -> float:
        """Read all of the input once to check it, and return its largest magnitude."""
        name = "the kernel matrix" if self.precomputed else "embeddings"
        peak = inputs.check_finite(self.source, name)
        inputs.check_magnitude(peak, name)
        if self.precomputed:
            inputs.check_precomputed(self.source)
        return peak

    def read(self, index: Tensor | slice) -> Tensor:
        """The float64 rows at `index`."""
        return self.rows.read(index, self.device).double()

    def gram(self, index: Tensor | slice) -> Tensor:
        """The (..., n, n) kernel among the items at `index` (..., n)."""
        rows = self.read(index)
        return self.kernel(rows, rows)

    def checked_gram(self, rows: Tensor) -> Tensor:
        """The kernel among float64 `rows`, checked to be finite and made exactly symmetric."""
        gram = self.kernel(rows, rows)
        inputs.check_finite(Rows(gram), "the kernel's values")
        inputs.check_symmetric(gram.detach(), gram.detach().mT, self.tolerance)
        return (gram + gram.mT) / 2

    def full_gram(self, remedy: str) -> Tensor:
        """The whole N × N kernel, if it and its eigenvectors fit in memory."""
        count = len(self)
        require_memory(48 * count**2, self.device, f"The full kernel of {count:,} items", remedy)
        return self.checked_gram(self.read(slice(None)))

    def diagonal(self, rows: Tensor) -> Tensor:
        """L(y, y) for each of the (n, d) float64 `rows`."""
        blocks = rows.split(_DIAGONAL_BLOCK)
        return torch.cat([self.kernel(block, block).diagonal().clone() for block in blocks])


def make_ground(rows: Rows, kernel: Kernel, device: torch.device) -> Ground:
    """Pair the user's input with the user's kernel."""
    if type(kernel) in (RBF, Cosine, Linear):
        return Ground(rows, kernel, device, rows, inputs.rounding_tolerance(torch.float64))
    if isinstance(kernel, Precomputed):
        inputs.check_square(tuple(rows.data.shape))
        inputs.check_square((len(rows), rows.dim))
        indices = Rows(torch.arange(len(rows), device=device).unsqueeze(1))
        tolerance = inputs.rounding_tolerance(rows.data.dtype)
        return Ground(indices, _MatrixLookup(rows), device, rows, tolerance)
    adapted = _UserKernel(kernel)
    return Ground(rows, adapted, device, rows, inputs.rounding_tolerance(adapted.dtype))


class _MatrixLookup:
    """A precomputed matrix as a kernel on indices."""

    def __init__(self, matrix: Rows) -> None:
        self._matrix = matrix

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        data, home = self._matrix.data, self._matrix.device
        first, second = a.long().to(home), b.long().to(home).mT
        if isinstance(data, Tensor):
            return data[first, second].to(a)
        return inputs.as_tensor(data[first.numpy(), second.numpy()], "the kernel matrix").to(a)


class _UserKernel:
    """A user's callable, given plain matrices in a precision that it accepts."""

    def __init__(self, function: Kernel) -> None:
        self._function = function
        parameters = function.parameters() if isinstance(function, nn.Module) else ()
        dtypes = [parameter.dtype for parameter in parameters if parameter.is_floating_point()]
        self.dtype = dtypes[0] if dtypes else torch.float64

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        if a.ndim > 2:
            pairs = zip(a, a if a is b else b, strict=True)
            return torch.stack([self(first, second) for first, second in pairs])
        try:
            values = self._function(a.to(self.dtype), b.to(self.dtype))
        except RuntimeError:
            if self.dtype != torch.float64:
                raise
            # A plain function may close over float32 tensors.
            self.dtype = torch.float32
            return self(a, b)
        values = inputs.as_tensor(values, "the kernel's values")
        if values.shape != (len(a), len(b)):
            raise ValueError(
                f"The kernel returned shape {tuple(values.shape)} for {len(a)} and {len(b)} rows. "
                f"It must return the matrix of all pairs, of shape ({len(a)}, {len(b)})."
            )
        return values.to(a)
