"""A k-DPP conditioned on items that are already held."""

import torch
from torch import Tensor

from ..items.binding import BoundItems
from ..items.matrices import check_spectrum
from ..support.precision import TINY

__all__ = ["EXHAUSTED", "RIDGE", "Conditioned"]

# Relative to an item's own L(y, y): what is added to it, and a residual that is little else.
RIDGE = 1e-10
EXHAUSTED = 1e-7


class Conditioned:
    """The kernel L - L[:, G] L[G, G]⁻¹ L[G, :], whose k-DPP extends the given items G.

    Attributes:
        rows: The float64 rows of the given items.
        factor: The lower Cholesky factor of their kernel, with the least ridge that allows one.
        ridge: That ridge, relative to the diagonal.
    """

    def __init__(self, items: BoundItems, given: Tensor) -> None:
        self._kernel = items.kernel
        self.rows = items.read(given)
        gram = items.checked_gram(self.rows)
        diagonal = gram.diagonal().clamp_min(TINY**0.5)
        self.ridge = RIDGE
        while True:
            self.factor, failed = torch.linalg.cholesky_ex(gram + (self.ridge * diagonal).diag())
            if not failed:
                break
            if self.ridge > items.tolerance:
                check_spectrum(torch.linalg.eigvalsh(gram), 0)
            self.ridge *= 100

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        """The conditioned kernel between float64 rows."""
        first = self._explained(a)
        return self._kernel(a, b) - first.mT @ (first if a is b else self._explained(b))

    def _explained(self, rows: Tensor) -> Tensor:
        similarity = self._kernel(self.rows, rows.flatten(0, -2))
        solved: Tensor = torch.linalg.solve_triangular(self.factor, similarity, upper=False)
        return solved.unflatten(1, rows.shape[:-1]).movedim(0, -2)
