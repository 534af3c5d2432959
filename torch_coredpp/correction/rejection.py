"""Draws from the true k-DPP of many items, by rejection sampling with a capped ratio.

A proposal Y has the ratio w = det L[Y] / det L̂[Y], which costs O(k² (d + M + k)), and is accepted
with probability min(1, w / c). That leaves a total variation of E[(w / E w - c / E min(w, c))₊].
A pilot sets c, and fresh proposals estimate what it leaves.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..coreset.draws import Coreset
from ..items.items import Items
from ..kdpp.probabilities import log_determinants_of, repeats
from ..kdpp.spectrum import warn_low_rank
from ..support.memory import at_once, chunk_slices, require_memory
from ..support.numerics import running_sum
from ..support.randomness import Estimate, mean_of, uniform
from ..support.transforms import small_steps
from .proposal import Bar, Proposal, begin, make_proposal

# The pilot grows as 1 / tolerance.
LEAST_TOLERANCE = 1e-4
# The pilot aims below the tolerance, since its own estimate is noisy.
_AIM = 0.6
# So many proposals already tell a hopeless case.
_FIRST_LOOK = 128
# A sample must be long enough to hold a few ratios beyond the cap.
_TAIL_DRAWS = 3
_FEWEST_DRAWS = 600
# A pilot that has not settled after so many rounds has too heavy a tail.
_MOST_ROUNDS = 8
# Tables grow with the landmarks, and set-up with their square.
_DOUBLINGS = 2
_MOST_LANDMARKS = 2048
# Beyond this many repeats in a draw, hardly any is free of them.
_MOST_CLASHES = 3
# As a share of the diagonal, where the rank is below k. It is just above float64's rounding.
_RIDGE = 1e-8
# Bounds the memory of one round of proposals.
_MOST_ITEMS_AT_ONCE = 1 << 21
# By chance this never happens, so it means that the embeddings have changed.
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
    """Draws from the k-DPP of `items` under their `weights`, once a threshold has been set.

    Attributes:
        weights: (N,) the squared qualities.
        cores: (M,) items among which typical subsets lie.
        ridge: What is added to the kernel's diagonal, as a share of it.
        threshold: None until it is calibrated.
    """

    def __init__(
        self, items: Items, weights: Tensor, cores: Tensor, ridge: float, proposal: Proposal
    ) -> None:
        self.items = items
        self.weights = weights
        self.cores = cores
        self.ridge = ridge
        self.proposal = proposal
        self.threshold: Threshold | None = None

    @property
    def log_normalizer(self) -> Tensor:
        """An estimate of log e_k(L)."""
        assert self.threshold is not None
        return self.proposal.log_normalizer + self.threshold.log_mean.value

    def calibrate(
        self, tolerance: float, patience: int, generator: torch.Generator, bar: Bar
    ) -> None:
        """Set the threshold, unless a draw would then take more than `patience` proposals."""

        def log_ratios(count: int) -> Tensor:
            with small_steps():
                begin(bar, "drawing proposals", count)
                subsets = self.proposal.draw(count, generator, bar)
                begin(bar, "weighing proposals", count)
                return self._in_chunks(subsets, self._log_ratios, bar)

        if self.proposal.clashes < _MOST_CLASHES:
            self.threshold = calibrate(log_ratios, tolerance, patience)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(count, k) independent draws."""
        threshold = self.threshold
        assert threshold is not None
        k = self.proposal.k
        found = [self.cores.new_empty(0, k)]
        missing = count
        empty_rounds = 0
        while missing > 0:
            tries = math.ceil((missing + math.sqrt(missing)) / threshold.acceptance)
            subsets, log_ratios = self._propose(min(tries, _MOST_ITEMS_AT_ONCE // k), generator)
            log_noise = uniform(log_ratios.shape, generator, log_ratios.device).log_()
            accepted = subsets[log_noise < log_ratios - threshold.log_cap][:missing]
            found.append(accepted)
            missing -= len(accepted)
            empty_rounds = 0 if len(accepted) else empty_rounds + 1
            if empty_rounds > _MOST_EMPTY_ROUNDS:
                raise RuntimeError(
                    "No proposal is accepted any more. If the embeddings were changed in place, "
                    "call corrected(embeddings) again."
                )
        return torch.cat(found)

    def log_determinants(self, subsets: Tensor) -> Tensor:
        """(B,) log det L[Y, Y] of (B, k) `subsets`, in full precision."""
        return self._in_chunks(subsets, lambda some: self._log_minors(some, self.items.gram))

    def log_shortfall(self, subsets: Tensor) -> Tensor:
        """(B,) log of the share of its probability that the cap leaves to each subset."""
        assert self.threshold is not None
        log_ratios = self._in_chunks(subsets, self._log_ratios)
        return (self.threshold.log_cap - log_ratios).clamp_max(0)

    @cached_property
    def _quick_gram(self) -> Callable[[Tensor], Tensor]:
        if self.proposal.dtype == torch.float64:
            return self.items.gram
        return self.items.quick_gram_near(self.cores)

    def _propose(self, count: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """(count, k) proposals and their log w."""
        with small_steps():
            subsets = self.proposal.draw(count, generator)
            return subsets, self._in_chunks(subsets, self._log_ratios)

    def _log_ratios(self, subsets: Tensor) -> Tensor:
        """(B,) log w. It is -inf where an item repeats, or the subset is otherwise singular."""
        none_flagged = torch.zeros_like(subsets[:, 0], dtype=torch.bool)
        proposed = log_determinants_of(self.proposal.gram(subsets), none_flagged)
        true = self._log_minors(subsets, self._quick_gram)
        return (true - proposed).nan_to_num(-math.inf, -math.inf, -math.inf)

    def _log_minors(self, subsets: Tensor, gram_of: Callable[[Tensor], Tensor]) -> Tensor:
        gram = gram_of(subsets)
        gram.diagonal(dim1=1, dim2=2).mul_(1 + self.ridge)
        log_weights = self.weights[subsets].log().sum(1)
        return log_determinants_of(gram, repeats(subsets)) + log_weights

    def _in_chunks(
        self, subsets: Tensor, measure: Callable[[Tensor], Tensor], bar: Bar = None
    ) -> Tensor:
        k = self.proposal.k
        width = k * (k + self.items.rows.dim + len(self.proposal.values))
        logs = torch.empty(len(subsets), dtype=torch.float64, device=subsets.device)
        for some in chunk_slices(len(subsets), width, subsets.device):
            logs[some] = measure(subsets[some])
            if bar is not None:
                bar.update(some.stop - some.start)
        return logs


def calibrated_rejection(
    items: Items,
    coreset: Coreset,
    tolerance: float,
    patience: int,
    generator: torch.Generator,
    bar: Bar,
) -> tuple[Rejection, int]:
    """A sampler for fitted `items` that have weights, and the number of landmarks that it took.

    It starts with the cores as landmarks, and adds others where those leave most unexplained. The
    sampler has no threshold if the tolerance stays out of reach.
    """
    assert items.weights is not None
    weights = items.weights
    if not coreset.suits_float32:
        items = items.in_float64()
    k = coreset.k
    landmarks = coreset.cores
    ridge = 0.0
    doublings = 0
    while True:
        _require_room(items, len(landmarks))
        proposal = make_proposal(items, landmarks, k, ridge, bar)
        if proposal.rank < k and proposal.spans_everything and ridge == 0:
            warn_low_rank(proposal.rank, k)
            ridge = _RIDGE
            proposal = make_proposal(items, landmarks, k, ridge, bar)
        rejection = Rejection(items, weights, coreset.cores, ridge, proposal)
        rejection.calibrate(tolerance, patience, generator, bar)

        may_double = doublings < _DOUBLINGS and 2 * len(landmarks) <= _MOST_LANDMARKS
        if rejection.threshold is not None or not may_double:
            return rejection, len(landmarks)
        landmarks = _doubled(landmarks, proposal.residuals, generator)
        doublings += 1
        # Free these tables before larger ones are made.
        del rejection, proposal


def _doubled(landmarks: Tensor, residuals: Tensor, generator: torch.Generator) -> Tensor:
    """The `landmarks` and as many other items, drawn in proportion to their `residuals`."""
    exponentials = uniform((len(residuals),), generator, residuals.device).log_().neg_()
    count = min(len(landmarks), len(residuals))
    drawn = (exponentials / residuals).topk(count, largest=False).indices
    return torch.cat([landmarks, drawn]).unique()


def _require_room(items: Items, num_landmarks: int) -> None:
    tables = (5 * num_landmarks + 40) * items.count + 60 * num_landmarks**2
    temporaries = 16 * at_once(items.count * num_landmarks, items.device)
    require_memory(
        tables + temporaries,
        items.device,
        f"Correcting draws of {items.count:,} items on {num_landmarks:,} landmarks",
        "Fit with fewer cores, or use sample(refine=4, embeddings=embeddings).",
    )
