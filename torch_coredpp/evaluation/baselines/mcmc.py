"""MCDPP: the exchange chain from a uniform start, run for as long as Gelman and Rubin ask."""

from typing import Any

import torch
from torch import Tensor

from ...coreset.determinants import log_subset_determinants
from ...kdpp.exchange import JITTER, sweep
from ...kernels import KernelLike
from ...support.arguments import as_count
from ...support.memory import block_slices
from ...support.precision import full_precision
from ...support.randomness import new_generator, uniform
from ..subsets import uniform_subsets
from .base import Baseline, checked_items

__all__ = ["MCDPP", "potential_scale_reduction"]

_CHAINS = 10
_MIXED = 1.1
_FEWEST_SWEEPS = 8
_MOST_SWEEPS = 5000


def potential_scale_reduction(traces: Tensor) -> float:
    """Gelman and Rubin's PSRF of (chains, steps) values. It nears 1 as the chains mix."""
    chains, steps = traces.shape
    within, between = traces.var(1).mean(), traces.mean(1).var()
    if between == 0:
        return 1.0
    return float(((steps - 1) / steps + (1 + 1 / chains) * between / within).sqrt())


class MCDPP(Baseline):
    """The paper's MCDPP. Each draw is the end of its own chain, with uniform proposals.

    Args:
        embeddings: (N, ...), or the matrix with `kernel="precomputed"`.
        k: The size of a draw.
        kernel: As for `CoreDPP`. Pass a module's `kernel` to compare with that module.
        sweeps: The length of a chain, in sweeps of k steps. By default 10 chains run until the
            PSRF of the later half of their log determinants is below 1.1, for 8 sweeps at least.
        seed: Makes that diagnosis repeatable.
    """

    @full_precision
    @torch.no_grad()
    def __init__(
        self,
        embeddings: Any,
        k: int,
        *,
        kernel: KernelLike = "rbf",
        sweeps: int | None = None,
        seed: int | None = None,
    ) -> None:
        self._items = checked_items(embeddings, kernel)
        super().__init__(len(self._items), k, self._items.device)
        if sweeps is None:
            sweeps = self._sweeps_to_mix(new_generator(seed))
        self.sweeps = as_count(sweeps, "sweeps")

    def _sweeps_to_mix(self, generator: torch.Generator) -> int:
        state = uniform_subsets(_CHAINS, self.num_items, self.k, generator, self.device)
        ridge = JITTER * float(self._items.gram(state[0]).diagonal().mean())
        traces = torch.empty(_CHAINS, _MOST_SWEEPS, dtype=torch.float64, device=self.device)
        for done in range(1, _MOST_SWEEPS + 1):
            state = self._sweep(state, generator)
            traces[:, done - 1] = log_subset_determinants(self._items, state, ridge)
            later = traces[:, done // 2 : done]
            if done >= _FEWEST_SWEEPS and potential_scale_reduction(later) < _MIXED:
                return done
        raise RuntimeError(
            f"The chains had not mixed after {_MOST_SWEEPS} sweeps. Pass sweeps=, or lower k."
        )

    def _draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        subsets = uniform_subsets(count, self.num_items, self.k, generator, self.device)
        for block in block_slices(count, 2 * self.k * (self.k + self._items.rows.dim), self.device):
            for _ in range(self.sweeps):
                subsets[block] = self._sweep(subsets[block], generator)
        return subsets

    def _sweep(self, state: Tensor, generator: torch.Generator | None) -> Tensor:
        noise = uniform(tuple(state.shape), generator, self.device)
        proposals = (noise * self.num_items).ceil_().long() - 1
        return sweep(state, proposals, self._items.gram, torch.zeros_like, JITTER, generator)[0]
