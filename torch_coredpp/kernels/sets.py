"""The kernel within each of a batch of small sets, for `rerank` and the layers.

Unlike a `FittedKernel`, it is fitted to each set alone, passes gradients, never waits for the
device and can be compiled. TF32 does not harm it.
"""

import torch
from torch import Tensor

from ..support.numerics import gaussian, huge_length, precise_products, rows_at, squared_lengths
from ..support.precision import moved
from . import RBF, KernelLike, as_kernel, kind_of
from .custom import UserKernel, kernel_diagonal

# One product for the whole kernel beats k thin ones up to this many items for each pick.
_ITEMS_PER_PICK = 16
_MOST_ITEMS_HELD = 1024


def set_kernel(rows: Tensor, valid: Tensor | None, kernel: KernelLike) -> "SetKernel":
    """Fit a `kernel`, or its name, to each of B sets.

    Args:
        rows: (B, n, d) in float32 or float64, with zeros for padding.
        valid: (B, n) which rows are no padding, or None if all are.
        kernel: With "precomputed", the rows are those of each set's matrix.
    """
    kind = kind_of(kernel)
    if kind == "rbf":
        return _RBF(rows, valid, kernel)
    if kind == "cosine":
        return _Cosine(rows)
    if kind == "linear":
        return _Linear(rows, squared_lengths(rows))
    if kind == "precomputed":
        return _Matrix(rows, rows.diagonal(dim1=1, dim2=2))
    return _Custom(rows, valid, kernel)


def is_any_length(count: int) -> bool:
    """Whether `torch.export` has left this size open. Comparing it would narrow the program."""
    return isinstance(count, torch.SymInt)


class SetKernel:
    """Rows of the kernel within each set, by position.

    Args:
        points: (B, n, d).
        terms: (B, n) what the kernel needs of each point alone. By default it is the diagonal.

    Attributes:
        diagonal: (B, 1, n).
    """

    def __init__(self, points: Tensor, terms: Tensor) -> None:
        self._points = points
        self._terms = terms.unsqueeze(1)
        self.diagonal = self._terms

    def rows(self, picks: Tensor) -> Tensor:
        """The (B, m, n) rows at (B, 1, m) `picks`."""
        return self._rows_of(*self._at(picks))

    def distances(self, picks: Tensor) -> Tensor:
        """(B, m, n) squared distances from `picks`: of the rows under RBF, else of features."""
        return self.diagonal.gather(2, picks).mT + self.diagonal - 2 * self.rows(picks)

    def whole(self, k: int) -> Tensor | None:
        """The (B, n, n) kernel, if that is quicker than its rows for k single picks."""
        count = self._points.shape[1]
        if is_any_length(count) or count > min(_ITEMS_PER_PICK * k, _MOST_ITEMS_HELD):
            return None
        return self._rows_of(self._points, self._terms.mT)

    def _at(self, picks: Tensor) -> tuple[Tensor, Tensor]:
        """The (B, m, d) points at `picks`, and their (B, m, 1) terms."""
        return rows_at(self._points, picks.squeeze(1)), self._terms.gather(2, picks).mT

    def _rows_of(self, chosen: Tensor, terms: Tensor) -> Tensor:
        """The (B, m, n) kernel between what `_at` gives and all the points."""
        raise NotImplementedError


class _RBF(SetKernel):
    """By default the kernel is 1/e at a set's mean squared distance, huge rows left out."""

    def __init__(self, rows: Tensor, valid: Tensor | None, kernel: KernelLike) -> None:
        precision = torch.finfo(rows.dtype)
        lengths = torch.linalg.vector_norm(rows.detach(), dim=2)
        if valid is None:
            valid = torch.ones_like(lengths, dtype=torch.bool)
        limit = huge_length(lengths, valid)
        is_ordinary = (valid & ~(lengths > limit)).to(rows.dtype).unsqueeze(1)
        shares = is_ordinary / is_ordinary.sum(2, keepdim=True).clamp_min(1)
        middle = shares @ rows
        # Where all rows are alike, its rounding would pass for their spread, and blow up gradients.
        middle = middle + shares @ (rows.detach() - middle.detach())
        # Beyond this, a row's distance from itself would be lost in rounding. It stays far away.
        reach = limit * (0.1 * precision.eps**-0.3)
        shrinking = torch.where(lengths > reach, reach / lengths, 1).unsqueeze(2)
        points = torch.addcmul(-middle, rows, shrinking)
        super().__init__(points, squared_lengths(points))
        self.diagonal = torch.ones_like(self._terms)

        variance = (shares * self._terms).sum(2, keepdim=True)
        # The constant keeps gradients finite where all rows are alike.
        bandwidth = (variance + precision.tiny**0.4).sqrt()
        if isinstance(kernel, RBF):
            base, factor = kernel.base_and_factor()
            base = moved(base, rows.device, rows.dtype)
            factor = moved(factor, rows.device, rows.dtype)
            bandwidth = (base + bandwidth * (base == 0)) * factor
        self._bandwidth = bandwidth

    def distances(self, picks: Tensor) -> Tensor:
        return self._distances_of(*self._at(picks))

    def _rows_of(self, chosen: Tensor, terms: Tensor) -> Tensor:
        return gaussian(self._distances_of(chosen, terms), self._bandwidth)

    def _distances_of(self, chosen: Tensor, squares: Tensor) -> Tensor:
        products = precise_products(chosen, self._points)
        return torch.add(squares + self._terms, products, alpha=-2).clamp_min(0)


class _Cosine(SetKernel):
    """Its terms are one over each length, or 0 for a row of zeros."""

    def __init__(self, rows: Tensor) -> None:
        lengths = torch.linalg.vector_norm(rows, dim=-1)
        is_nonzero = lengths.detach().sign()
        super().__init__(rows, is_nonzero / (lengths + (1 - is_nonzero)))
        self.diagonal = self._terms.detach().sign()

    def _rows_of(self, chosen: Tensor, terms: Tensor) -> Tensor:
        return precise_products(chosen, self._points).mul_(self._terms).mul_(terms)


class _Linear(SetKernel):
    def _rows_of(self, chosen: Tensor, terms: Tensor) -> Tensor:
        return precise_products(chosen, self._points)


class _Matrix(SetKernel):
    def _rows_of(self, chosen: Tensor, terms: Tensor) -> Tensor:
        return chosen


class _Custom(SetKernel):
    """Its values are not checked, since a check would wait for the device."""

    def __init__(self, rows: Tensor, valid: Tensor | None, kernel: KernelLike) -> None:
        if valid is not None:
            # A kernel may be undefined on zeros, so a valid row stands in for padding.
            first_valid = rows_at(rows, valid.byte().argmax(1, keepdim=True))
            rows = torch.where(valid.unsqueeze(2), rows, first_valid)
        self._function = UserKernel(as_kernel(kernel), rows.dtype)
        super().__init__(rows, kernel_diagonal(self._function, rows))

    def _rows_of(self, chosen: Tensor, terms: Tensor) -> Tensor:
        return self._function(chosen, self._points)
