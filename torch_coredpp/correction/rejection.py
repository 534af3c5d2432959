"""Draws from the true k-DPP of many items, by rejection from a proposal on landmarks."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..coreset.two_stage import Coreset
from ..items.binding import BoundItems
from ..items.quick import quick_gram
from ..kdpp.probabilities import log_determinants_of, repeats
from ..kdpp.spectrum import warn_low_rank
from ..support.memory import block_slices, require_memory
from ..support.randomness import uniform
from ..support.transforms import small_steps
from .proposal import Proposal
from .threshold import Threshold, calibrate

__all__ = ["Rejection"]


_DOUBLINGS = 2
_MOST_LANDMARKS = 2048
# Beyond this many repeats in a draw, hardly any is free of them.
_MOST_CLASHES = 3
_RIDGE = 1e-8
_MOST_ITEMS_AT_ONCE = 1 << 21
_MOST_EMPTY_ROUNDS = 200


class Rejection:
    """The k-DPP of checked `items` under their weights.

    It starts with the cores as landmarks, and adds others where those leave most unexplained.

    Attributes:
        threshold: None if the tolerance is out of reach.
    """

    threshold: Threshold | None

    def __init__(
        self,
        items: BoundItems,
        coreset: Coreset,
        tolerance: float,
        patience: int,
        generator: torch.Generator,
    ) -> None:
        items = items if coreset.suits_float32 else items.in_float64()
        self._items, self._k, self._ridge = items, coreset.k, 0.0
        dtype, self.landmarks = items.bound.dtype, coreset.cores
        self._gram = quick_gram(items, coreset.cores) if dtype == torch.float32 else items.gram
        for doubling in range(_DOUBLINGS + 1):
            self._set_up(dtype)
            self.threshold = None
            if self._proposal.clashes < _MOST_CLASHES:
                self.threshold = calibrate(
                    lambda count: self._propose(count, generator)[1], tolerance, patience
                )
            size = len(self.landmarks)
            if self.threshold or doubling == _DOUBLINGS or 2 * size > _MOST_LANDMARKS:
                break
            clocks = uniform((len(items),), generator, items.device).log_().neg_()
            more = (clocks / self._proposal.residuals).topk(min(size, len(items)), largest=False)
            self.landmarks = torch.cat([self.landmarks, more.indices]).unique()
            del self._proposal

    @property
    def log_normalizer(self) -> Tensor:
        """An estimate of log e_k(L)."""
        assert self.threshold is not None
        return self._proposal.log_normalizer + self.threshold.log_mean.value

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(count, k) independent draws."""
        assert self.threshold is not None
        log_cap, acceptance = self.threshold[:2]
        found, empty_rounds = [self.landmarks.new_empty(0, self._k)], 0
        while count > 0:
            tries = math.ceil((count + math.sqrt(count)) / acceptance)
            subsets, logs = self._propose(min(tries, _MOST_ITEMS_AT_ONCE // self._k), generator)
            found.append(
                subsets[uniform(logs.shape, generator, logs.device).log_() < logs - log_cap][:count]
            )
            count, empty_rounds = count - len(found[-1]), 0 if len(found[-1]) else empty_rounds + 1
            if empty_rounds > _MOST_EMPTY_ROUNDS:
                raise RuntimeError(
                    "No proposal is accepted any more. If the embeddings were changed in place, "
                    "call corrected(embeddings) again."
                )
        return torch.cat(found)

    def log_determinants(self, subsets: Tensor) -> Tensor:
        """(B,) log det L[Y, Y] of (B, k) `subsets`, in full precision."""
        return self._in_blocks(subsets, lambda some: self._log_minors(some, self._items.gram))

    def log_ratios(self, subsets: Tensor) -> Tensor:
        """(B,) log w. It is -inf where an item repeats, or the subset is otherwise singular."""

        def measure(some: Tensor) -> Tensor:
            proposed = log_determinants_of(
                self._proposal.gram(some), torch.zeros_like(some[:, 0], dtype=torch.bool)
            )
            return (self._log_minors(some, self._gram) - proposed).nan_to_num(
                -math.inf, -math.inf, -math.inf
            )

        return self._in_blocks(subsets, measure)

    def _set_up(self, dtype: torch.dtype) -> None:
        items, size = self._items, len(self.landmarks)
        require_memory(
            (5 * size + 40) * len(items) + 60 * size**2,
            items.device,
            f"Correcting draws of {len(items):,} items on {size:,} landmarks",
            "Fit with fewer cores, or use sample(refine=4, embeddings=embeddings).",
        )
        self._proposal = proposal = Proposal(items, self.landmarks, self._k, dtype, self._ridge)
        if proposal.rank < self._k and not self._ridge and proposal.spans_everything:
            warn_low_rank(proposal.rank, self._k)
            self._ridge = _RIDGE
            self._set_up(dtype)

    def _propose(self, count: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        with small_steps():
            subsets = self._proposal.draw(count, generator)
            return subsets, self.log_ratios(subsets)

    def _log_minors(self, subsets: Tensor, gram_of: Callable[[Tensor], Tensor]) -> Tensor:
        assert self._items.weights is not None
        gram = gram_of(subsets)
        gram.diagonal(dim1=1, dim2=2).mul_(1 + self._ridge)
        return log_determinants_of(gram, repeats(subsets)) + self._items.weights[subsets].log().sum(
            1
        )

    def _in_blocks(self, subsets: Tensor, measure: Callable[[Tensor], Tensor]) -> Tensor:
        logs = torch.empty(len(subsets), dtype=torch.float64, device=subsets.device)
        width = self._k * (self._k + self._items.rows.dim + len(self.landmarks))
        for block in block_slices(len(subsets), width, subsets.device):
            logs[block] = measure(subsets[block])
        return logs
