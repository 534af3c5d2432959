"""A kernel that is held as an N × N matrix. Set-up takes O(N³), and a draw of k items O(N k²)."""

# The overrides are documented on `ExactKernel`.
# ruff: noqa: D102

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from ..saving import Record
from . import probabilities
from .greedy import rows_in
from .kernel import Condition, ExactKernel, Project, check_enough_items, greedy_picks
from .sampling import draw_projections
from .spectrum import Spectrum, decompose, numerical_ranks, rounding, with_unit_diagonal


class DenseKernel(ExactKernel):
    """The (*shape, N, N) kernels of a `spectrum`."""

    def __init__(self, spectrum: Spectrum) -> None:
        self.spectrum = spectrum
        self.shape = spectrum.kernel.shape[:-2]
        self._num_items = spectrum.kernel.shape[-1]
        # The share of an item that rounding may leave beside its own copy: four entries err in it.
        self._floor = 4 * rounding(self._num_items)

    def matrix(self) -> Tensor:
        return self.spectrum.kernel

    def ranks(self) -> Tensor:
        unit = with_unit_diagonal(self._flat().detach())
        return numerical_ranks(torch.linalg.eigvalsh(unit)).view(-1)

    def log_minors(self, subsets: Tensor, groups: Tensor, valid: Tensor | None = None) -> Tensor:
        return probabilities.log_minors(self.matrix(), subsets, groups, valid, self._floor)

    def inclusion_probs(self) -> Tensor:
        return probabilities.inclusion_probs(self.spectrum)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self.spectrum.sampler.draw(count, generator)

    def projections(self, is_used: Tensor) -> Iterator[tuple[slice, Project]]:
        rows = self.spectrum.basis.view(-1, self._num_items)
        yield slice(0, len(is_used)), partial(draw_projections, rows)

    def greedy(self, k: int) -> Tensor:
        matrices = self._flat().detach()
        diagonal = matrices.diagonal(dim1=1, dim2=2).unsqueeze(1)
        scores = self.spectrum.drawable.reshape(diagonal.shape).double().log()
        return greedy_picks(rows_in(matrices), diagonal, diagonal, scores, k)

    def conditioned(self, condition: Condition, k: int | None) -> "DenseKernel":
        """The Schur complement of the given items."""
        shape, groups, given, valid, is_out = condition
        matrices = self._flat()[groups]
        rows = rows_in(matrices)(given.unsqueeze(1)) * valid.unsqueeze(2)
        among_given = rows.gather(2, given.unsqueeze(1).expand(-1, given.shape[1], -1))
        among_given = among_given * valid.unsqueeze(1) + (~valid).diag_embed()
        factor = torch.linalg.cholesky(among_given)
        explained = torch.linalg.solve_triangular(factor, rows, upper=False)
        rest = matrices - explained.mT @ explained

        floor = self._floor * matrices.detach().diagonal(dim1=1, dim2=2).abs()
        is_open = ~is_out & (rest.detach().diagonal(dim1=1, dim2=2) > floor)
        check_enough_items(is_open, k)
        rest = (rest + rest.mT) / 2 * (is_open.unsqueeze(1) & is_open.unsqueeze(2))
        # The kernel has been checked, so any rounding in what is left of it is forgiven.
        return DenseKernel(decompose(rest.view(*shape, *rest.shape[1:]), k, math.inf))

    def record(self) -> Record:
        return {"spectrum": self.spectrum.record()}

    def _flat(self) -> Tensor:
        return self.matrix().reshape(-1, self._num_items, self._num_items)
