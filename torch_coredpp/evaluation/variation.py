"""The distance from the true k-DPP, and the diversity of subsets."""

import math
from typing import Any, Protocol

import torch
from torch import Tensor

from ..correction.corrected import AFFORDABLE_ITEMS, CorrectedDPP, OutOfReachError
from ..items.indices import as_subsets
from ..kdpp.distributions import KDPP
from ..kdpp.spectrum import rescale
from ..module import CoreDPP
from ..support.arguments import as_count
from ..support.precision import full_precision, moved, precise_device
from ..support.randomness import Estimate, mean_of, new_generator, seeded_generator
from ..support.types import ArrayLike, Embeddings
from .subsets import all_subsets, is_enumerable, log_subset_determinants

# They give a standard error below 0.005.
DEFAULT_DRAWS = 10_000


class HasLogProb(Protocol):
    """A distribution over subsets."""

    def log_prob(self, subsets: Any) -> Tensor:
        """The log probability of each (..., k) subset."""


@full_precision
@torch.no_grad()
def exact_kdpp(dpp: CoreDPP, embeddings: Embeddings) -> KDPP:
    """The k-DPP that `dpp` approximates, with its kernel and qualities. It takes O(N³)."""
    kernel = dpp.ground(embeddings).full_gram(
        "Fit and measure on a sample of a few thousand items, or call report(), which takes any N."
    )
    return KDPP(rescale(kernel, dpp.quality.square()) if len(dpp.quality) else kernel, dpp.k)


@full_precision
@torch.no_grad()
def total_variation(
    sampler: HasLogProb,
    truth: KDPP | CorrectedDPP | Embeddings,
    *,
    draws: int | None = None,
    seed: int | None = None,
) -> Estimate:
    """The total variation between a sampler Q and the true k-DPP P, from 0 to 1.

    TV = ½ Σ |P(Y) - Q(Y)| = E_P max(0, 1 - Q(Y) / P(Y))

    Args:
        sampler: A fitted `CoreDPP` (unrefined), its `corrected`, or anything with `log_prob`.
        truth: The true `KDPP`, or what `corrected` returns. For a `CoreDPP` its embeddings will
            do, at any N: beyond 4,096 items `corrected` is used, and its error is counted in.
        draws: How many exact draws to estimate from. By default the sum is exact where the
            subsets number about a million at most, and otherwise 10,000 are drawn.
        seed: Makes an estimate repeatable.

    Example:
        >>> points = torch.randn(10, 3)
        >>> round(total_variation(CoreDPP(k=3, num_cores=10).fit(points), points).value, 6)
        0.0
    """
    if not isinstance(truth, KDPP | CorrectedDPP):
        if not isinstance(sampler, CoreDPP):
            raise TypeError("Only a CoreDPP can take embeddings as truth. Pass a KDPP instead.")
        truth = _truth_of(sampler, truth, seed)
    sizes = [(getattr(of, "num_items", None), getattr(of, "k", None)) for of in (sampler, truth)]
    if getattr(truth, "batch_shape", ()) or (None not in sizes[0] and sizes[0] != sizes[1]):
        raise ValueError(
            f"The sampler has (N, k) = {sizes[0]}, and the truth is {truth}. "
            "Pass one unbatched KDPP on the same items, with the same k."
        )
    subsets, probs = weighted_subsets(truth, draws, seed)
    log_truth = truth.log_prob(subsets).double() if probs is None else probs.log()
    log_law = _log_law(sampler, subsets).to(log_truth.device)
    if not isinstance(sampler, CorrectedDPP):
        return distance_from(log_law - log_truth, probs, truth)
    # The law of corrected draws is known only up to a constant factor.
    if probs is not None:
        return distance_from(log_law - log_law.logsumexp(0) - log_truth, probs, truth)
    # The overlap of P and Q can be measured on draws of either, and the two agree only at the right
    # factor.
    generator = seeded_generator(new_generator(seed).initial_seed(), "own draws")
    own = sampler.sample(len(subsets), generator=generator)
    own_ratios = _log_law(sampler, own) - moved(truth.log_prob(own), own.device, torch.float64)
    log_ratios = log_law - log_truth
    from_truth = mean_of(log_ratios.clamp_max(0).exp().nan_to_num(0))
    from_sampler = mean_of((-own_ratios).clamp_max(0).exp().nan_to_num(0))
    if min(from_truth.value, from_sampler.value) > 0:
        log_ratios -= math.log(from_truth.value / from_sampler.value)
    value, error = distance_from(log_ratios, None, truth)
    return Estimate(value, math.hypot(error, from_sampler.standard_error))


def _log_law(sampler: HasLogProb, subsets: Tensor) -> Tensor:
    """The log probability that `sampler` draws each subset, less a constant if it is corrected."""
    logs = moved(sampler.log_prob(subsets), precise_device(subsets.device), torch.float64)
    if isinstance(sampler, CorrectedDPP):
        # Its log_prob is that of the k-DPP which it aims at, and some subsets come too seldom.
        logs += sampler.log_shortfall(subsets).to(logs.device)
    return logs


def distance_from(log_ratios: Tensor, probs: Tensor | None, truth: KDPP | CorrectedDPP) -> Estimate:
    """The total variation from log Q/P on subsets of `truth`, with that one's own error."""
    shortfalls = (-log_ratios.expm1()).clamp_min(0).nan_to_num(0)
    value, error = expectation(shortfalls, probs)
    if isinstance(truth, CorrectedDPP):
        slope = expectation((1 - shortfalls) * (shortfalls > 0), probs).value
        error = math.hypot(error, slope * truth.log_prob_error, truth.total_variation.value)
    return Estimate(value, error)


def true_kdpp(dpp: CoreDPP, embeddings: Any, seed: int | None) -> CorrectedDPP:
    """`dpp.corrected(embeddings)`. A `seed` repeats it, and spares the global generator."""
    with torch.random.fork_rng(devices=[], enabled=seed is not None):
        if seed is not None:
            torch.default_generator.set_state(seeded_generator(seed, "truth").get_state())
        return dpp.corrected(embeddings)


def _truth_of(dpp: CoreDPP, embeddings: Any, seed: int | None) -> KDPP | CorrectedDPP:
    if dpp.num_items <= AFFORDABLE_ITEMS:
        return exact_kdpp(dpp, embeddings)
    try:
        return true_kdpp(dpp, embeddings, seed)
    except OutOfReachError:
        return exact_kdpp(dpp, embeddings)


@full_precision
@torch.no_grad()
def log_determinants(dpp: CoreDPP, embeddings: Embeddings, subsets: ArrayLike) -> Tensor:
    """log det L[Y, Y] of each (..., k) subset under the kernel of `dpp`, without qualities."""
    items = dpp.ground(embeddings)
    return log_subset_determinants(items, as_subsets(subsets, dpp.k, len(items), dpp.device))


def weighted_subsets(
    truth: KDPP | CorrectedDPP, draws: int | None, seed: int | None
) -> tuple[Tensor, Tensor | None]:
    """Every subset with its probability if that is affordable, or else exact draws and None."""
    if draws is None and is_enumerable(truth.num_items, truth.k):
        subsets = all_subsets(truth.num_items, truth.k, truth.device)
        return subsets, truth.log_prob(subsets).double().exp()
    draws = DEFAULT_DRAWS if draws is None else as_count(draws, "draws", 2)
    return truth.sample(draws, generator=new_generator(seed)), None


def expectation(values: Tensor, probs: Tensor | None) -> Estimate:
    """The mean of `values` on the subsets from `weighted_subsets`."""
    return mean_of(values) if probs is None else Estimate(float(values.double() @ probs), 0.0)
