"""The kernel within each of a batch of sets, a few rows at a time, with no wait."""

import torch
from torch import Tensor

from ..items.adapters import UserKernel, kernel_diagonal
from ..kernels import Kernel
from ..support.geometry import gaussian
from .loop import RowsOf, rows_in

__all__ = ["SetKernel"]

# One product for the whole kernel beats k thin ones up to this many items for each pick.
_ITEMS_PER_PICK = 16
_MOST_ITEMS_HELD = 1024


class SetKernel:
    """Values have gradients in the rows and in the kernel's parameters.

    Args:
        rows: (B, n, d) in float32 or float64, with zeros for padding.
        real: (B, n) which rows are no padding, or None if all are.
        kernel: "rbf", "cosine", "linear", "precomputed", or the user's own function.
        bandwidth: For "rbf", a length. 0 stands for that at which the kernel is 1/e at each set's
            mean squared distance.
        factor: Multiplies the bandwidth.

    Attributes:
        diagonal: (B, 1, n).
    """

    def __init__(
        self,
        rows: Tensor,
        real: Tensor | None,
        kernel: str | Kernel,
        bandwidth: Tensor | float = 0.0,
        factor: Tensor | float = 1.0,
    ) -> None:
        self._rows, self._kind, self._function = rows, kernel, None
        if not isinstance(kernel, str):
            self._function = function = UserKernel(kernel, rows.dtype)
            if real is not None:
                # A kernel may be undefined on zeros, so a real row stands in for padding.
                first = rows_in(rows)(real.byte().argmax(1).view(-1, 1, 1))
                self._rows = torch.where(real.unsqueeze(2), rows, first)
            self.diagonal = torch.stack([kernel_diagonal(function, own) for own in self._rows])[
                :, None
            ]
            return
        if kernel == "precomputed":
            self.diagonal = rows.diagonal(dim1=1, dim2=2).unsqueeze(1)
            return
        count: Tensor | int = rows.shape[1]
        if kernel == "rbf":
            count = count if real is None else real.sum(1).clamp_min(1).view(-1, 1, 1)
            rows = rows - rows.sum(1, keepdim=True) / count
            self._rows = rows = rows if real is None else rows * real.unsqueeze(2)
        lengths = torch.linalg.vector_norm(rows, dim=2).unsqueeze(1)
        if kernel == "cosine":
            self.diagonal = lengths.detach().sign()
            self._scales = (lengths + (1 - self.diagonal)).reciprocal()
            return
        self.diagonal = self._squares = lengths.square()
        if kernel == "rbf":
            # The constant keeps gradients finite where all rows are alike.
            own = (
                self._squares.sum(2, keepdim=True) / count + torch.finfo(rows.dtype).tiny ** 0.4
            ).sqrt()
            self._bandwidth = (bandwidth + own * (bandwidth == 0)) * factor
            self.diagonal = torch.ones_like(lengths)

    def rows(self, picks: Tensor) -> Tensor:
        """The (B, m, n) rows at (B, 1, m) `picks`."""
        chosen = self._rows.gather(1, picks.mT.expand(-1, -1, self._rows.shape[2]))
        return self._between(chosen, picks)

    def rows_for(self, k: int) -> RowsOf:
        """Like `rows`, for k single picks."""
        count = self._rows.shape[1]
        if count > min(_ITEMS_PER_PICK * k, _MOST_ITEMS_HELD):
            return self.rows
        everyone = torch.arange(count, device=self._rows.device).expand(len(self._rows), 1, -1)
        return rows_in(self._between(self._rows, everyone))

    def _between(self, chosen: Tensor, picks: Tensor) -> Tensor:
        if self._function is not None:
            return self._function(chosen, self._rows)
        if self._kind == "precomputed":
            return chosen
        products = chosen @ self._rows.mT
        if self._kind == "cosine":
            return products.mul_(self._scales).mul_(self._scales.gather(2, picks).mT)
        if self._kind == "linear":
            return products
        distances = torch.add(self._squares + self._squares.gather(2, picks).mT, products, alpha=-2)
        return gaussian(distances.clamp_min(0), self._bandwidth)
