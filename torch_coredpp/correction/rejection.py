"""Draws from the true k-DPP of many items, by rejection sampling with a capped ratio.

A proposal Y has the ratio w = det L[Y] / det L̂[Y], which costs O(k² (d + M + k)), and is accepted
with probability min(1, w / c). That leaves a total variation of E[(w / E w - c / E min(w, c))₊].
A pilot sets c, and fresh proposals estimate what it leaves.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..coreset.draws import Coreset
from ..items.items import Items, QuickGram
from ..kdpp.probabilities import log_determinants_of, repeats
from ..kdpp.spectrum import warn_low_rank
from ..support.memory import at_once, block_slices, require_memory
from ..support.numerics import running_sum
from ..support.randomness import Estimate, mean_of, uniform
from ..support.transforms import small_steps
from .proposal import Proposal

# The pilot grows as 1 / tolerance.
LEAST_TOLERANCE = 1e-4
# The pilot aims below the tolerance, since its own estimate is noisy.
_AIM = 0.6
_FIRST_LOOK = 128
# A sample must be long enough to hold a few ratios beyond the cap.
_TAIL_DRAWS = 3
_FEWEST_DRAWS = 600
_MOST_ROUNDS = 8
# Tables grow with the landmarks, and set-up with their square.
_DOUBLINGS = 2
_MOST_LANDMARKS = 2048
# Beyond this many repeats in a draw, hardly any is free of them.
_MOST_CLASHES = 3
_RIDGE = 1e-8
_MOST_ITEMS_AT_ONCE = 1 << 21
_MOST_EMPTY_ROUNDS = 200


class Threshold(NamedTuple):
    """log c, the share of proposals that it accepts, its total variation, and log E w."""

    log_cap: float
    acceptance: float
    total_variation: Estimate
    log_mean: Estimate


def calibrate(
    log_ratios: Callable[[int], Tensor], tolerance: float, patience: int
) -> Threshold | None:
    """The cap for `tolerance`, or None if a draw would take more than `patience` proposals.

    `log_ratios(n)` makes n proposals, and returns their log w.
    """
    pilot = log_ratios(_FIRST_LOOK)
    for _ in range(_MOST_ROUNDS):
        if not pilot.isfinite().any():
            return None
        shift = pilot.max()
        ratios = (pilot - shift).exp()
        cap = _least_cap(ratios, _AIM * tolerance)
        acceptance = float(ratios.clamp_max(cap).mean() / cap)
        if acceptance * patience < 1:
            return None
        needed = max(_FEWEST_DRAWS, math.ceil(_TAIL_DRAWS / (acceptance * tolerance)))
        if len(pilot) < 0.8 * needed:
            pilot = torch.cat([pilot, log_ratios(min(needed, 8 * len(pilot)) - len(pilot))])
            continue
        fresh = log_ratios(needed)
        distance = _distance((fresh - shift).exp(), cap)
        pilot = torch.cat([pilot, fresh])
        if distance.value <= tolerance:
            mean, error = mean_of((pilot - shift).exp())
            log_mean = Estimate(math.log(mean) + float(shift), error / mean)
            return Threshold(math.log(cap) + float(shift), acceptance, distance, log_mean)
    return None


def _least_cap(ratios: Tensor, distance: float) -> float:
    """The least of `ratios` which, as their cap, leaves at most `distance`."""
    caps = ratios[ratios > 0].sort().values
    below = running_sum(caps)
    above = torch.arange(len(caps) - 1, -1, -1, device=caps.device)
    # Only ratios beyond these levels are drawn too seldom.
    levels = caps * below[-1] / (below + above * caps)
    within = torch.searchsorted(caps, levels, right=True).clamp_min(1)
    excess = (below[-1] - below[within - 1] - (len(caps) - within) * levels) / below[-1]
    return float(caps[(excess <= distance + 1e-12).byte().argmax()])


def _distance(ratios: Tensor, cap: float) -> Estimate:
    """The total variation, with a standard error by the delta method."""
    capped = ratios.clamp_max(cap)
    wanted = ratios / ratios.mean()
    drawn = capped / capped.mean()
    level = cap / capped.mean()
    short = wanted > level
    excess = (wanted - level) * short
    influence = excess - (wanted * short).mean() * wanted + (level * short).mean() * drawn
    # Seeing no excess at all shows only that it is rarer than one in so many.
    return Estimate(float(excess.mean()), max(mean_of(influence).standard_error, 1 / len(ratios)))


class Rejection:
    """The k-DPP of checked `items` under their weights.

    It starts with the cores as landmarks, and adds others where those leave most unexplained.

    Attributes:
        threshold: None if the tolerance is out of reach.
    """

    threshold: Threshold | None

    def __init__(
        self,
        items: Items,
        coreset: Coreset,
        tolerance: float,
        patience: int,
        generator: torch.Generator,
    ) -> None:
        items = items if coreset.suits_float32 else items.in_float64()
        self._items = items
        self._k = coreset.k
        self._ridge = 0.0
        dtype = items.fitted.dtype
        self.landmarks = coreset.cores
        self._gram = QuickGram.around(items, coreset.cores) if dtype == torch.float32 else None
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
            exponentials = uniform((len(items),), generator, items.device).log_().neg_()
            times = exponentials / self._proposal.residuals
            more = times.topk(min(size, len(items)), largest=False)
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
        found = [self.landmarks.new_empty(0, self._k)]
        empty_rounds = 0
        while count > 0:
            tries = math.ceil((count + math.sqrt(count)) / acceptance)
            subsets, logs = self._propose(min(tries, _MOST_ITEMS_AT_ONCE // self._k), generator)
            found.append(
                subsets[uniform(logs.shape, generator, logs.device).log_() < logs - log_cap][:count]
            )
            count -= len(found[-1])
            empty_rounds = 0 if len(found[-1]) else empty_rounds + 1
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
            true = self._log_minors(some, self._gram or self._items.gram)
            return (true - proposed).nan_to_num(-math.inf, -math.inf, -math.inf)

        return self._in_blocks(subsets, measure)

    def _set_up(self, dtype: torch.dtype) -> None:
        items = self._items
        size = len(self.landmarks)
        require_memory(
            (5 * size + 40) * len(items)
            + 60 * size**2
            + 16 * at_once(len(items) * size, items.device),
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
        log_weights = self._items.weights[subsets].log().sum(1)
        return log_determinants_of(gram, repeats(subsets)) + log_weights

    def _in_blocks(self, subsets: Tensor, measure: Callable[[Tensor], Tensor]) -> Tensor:
        logs = torch.empty(len(subsets), dtype=torch.float64, device=subsets.device)
        width = self._k * (self._k + self._items.rows.dim + len(self.landmarks))
        for block in block_slices(len(subsets), width, subsets.device):
            logs[block] = measure(subsets[block])
        return logs
