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

# So many draws give a standard error below 0.005.
DEFAULT_DRAWS = 10_000


class HasLogProb(Protocol):
    """A distribution over subsets."""

    def log_prob(self, subsets: Any) -> Tensor:
        """The log probability of each (..., k) subset."""


@full_precision
@torch.no_grad()
def exact_kdpp(dpp: CoreDPP, embeddings: Embeddings) -> KDPP:
    """Build the exact distribution over batches that a fitted module approximates.

    That distribution is a k-DPP. It draws k items with a probability in proportion to the
    determinant of their similarities, under the module's own kernel and qualities. It takes
    O(N³) time and O(N²) memory, so it suits a few thousand items.

    Args:
        dpp: A fitted `CoreDPP`.
        embeddings: The rows that the module was fitted on, in the same order.

    Returns:
        A `KDPP` on the N items, which has `sample` and `log_prob`.

    Raises:
        RuntimeError: If the module has not been fitted.
        ValueError: If the embeddings do not match the fit.
        MemoryError: If the N × N kernel cannot be decomposed in memory.

    Example:
        >>> rows = torch.randn(50, 3)
        >>> exact_kdpp(CoreDPP(k=4).fit(rows), rows).sample().shape
        torch.Size([4])
    """
    kernel = dpp.ground(embeddings).full_gram(
        "Fit and measure on a sample of a few thousand items, or call report(), which takes any N."
    )
    if len(dpp.quality):
        kernel = rescale(kernel, dpp.quality.square())
    return KDPP(kernel, dpp.k)


@full_precision
@torch.no_grad()
def total_variation(
    sampler: HasLogProb,
    truth: KDPP | CorrectedDPP | Embeddings,
    *,
    draws: int | None = None,
    seed: int | None = None,
) -> Estimate:
    """Measure how far a sampler's distribution is from the exact one, on a scale from 0 to 1.

    The total variation is the most by which the two can differ in the probability of any event.
    For a sampler Q, the exact k-DPP P and subsets Y, it is::

        TV = ½ Σ |P(Y) - Q(Y)| = E_P max(0, 1 - Q(Y) / P(Y))

    Args:
        sampler: A fitted `CoreDPP`, whose draws without refining are judged, or what its
            `corrected` returns, or any other object with a `log_prob` of subsets.
        truth: The exact distribution, as a `KDPP` or as what `corrected` returns. For a `CoreDPP`
            you may pass its embeddings instead, at any N. Beyond 4,096 items `corrected` then
            stands for the truth, and its own error is counted in the standard error.
        draws: The number of exact draws to estimate from. By default every subset is visited if
            there are about a million at most, and otherwise 10,000 are drawn.
        seed: Makes an estimate repeatable.

    Returns:
        An `Estimate`, with a `value` and a `standard_error`.

    Raises:
        TypeError: If `truth` holds embeddings and the sampler is not a `CoreDPP`.
        ValueError: If the two differ in N or in k, or `truth` is a batch of distributions.

    Example:
        >>> points = torch.randn(10, 3)
        >>> round(total_variation(CoreDPP(k=3, num_cores=10).fit(points), points).value, 6)
        0.0
    """
    if not isinstance(truth, KDPP | CorrectedDPP):
        if not isinstance(sampler, CoreDPP):
            raise TypeError("Only a CoreDPP can take embeddings as truth. Pass a KDPP instead.")
        truth = _truth_of(sampler, truth, seed)
    _check_same_sizes(sampler, truth)
    subsets, probs = weighted_subsets(truth, draws, seed)
    log_truth = truth.log_prob(subsets).double() if probs is None else probs.log()
    log_law = _log_law(sampler, subsets).to(log_truth.device)
    if not isinstance(sampler, CorrectedDPP):
        return distance_from(log_law - log_truth, probs, truth)
    # The law of corrected draws is known only up to a constant factor.
    if probs is not None:
        return distance_from(log_law - log_law.logsumexp(0) - log_truth, probs, truth)
    return _distance_of_corrected(sampler, truth, log_law - log_truth, seed)


def _check_same_sizes(sampler: HasLogProb, truth: KDPP | CorrectedDPP) -> None:
    sizes = (getattr(sampler, "num_items", None), getattr(sampler, "k", None))
    differs = None not in sizes and sizes != (truth.num_items, truth.k)
    is_batched = bool(getattr(truth, "batch_shape", ()))
    if differs or is_batched:
        raise ValueError(
            f"The sampler has (N, k) = {sizes}, and the truth is {truth}. "
            "Pass one unbatched KDPP on the same items, with the same k."
        )


def _distance_of_corrected(
    sampler: CorrectedDPP, truth: KDPP | CorrectedDPP, log_ratios: Tensor, seed: int | None
) -> Estimate:
    """The total variation from log Q/P on draws of `truth`, where Q lacks a constant factor.

    The overlap of P and Q can be measured on draws of either, and the two agree only at the right
    factor.
    """
    generator = seeded_generator(new_generator(seed).initial_seed(), "own draws")
    drawn = sampler.sample(len(log_ratios), generator=generator)
    log_truth = moved(truth.log_prob(drawn), drawn.device, torch.float64)
    inverse_ratios = log_truth - _log_law(sampler, drawn)
    from_truth = mean_of(log_ratios.clamp_max(0).exp().nan_to_num(0))
    from_sampler = mean_of(inverse_ratios.clamp_max(0).exp().nan_to_num(0))
    if min(from_truth.value, from_sampler.value) > 0:
        log_ratios = log_ratios - math.log(from_truth.value / from_sampler.value)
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
    """Score the diversity of some subsets by the log determinant of their similarities.

    The score is higher the less alike a subset's items are, and minus infinity if an item is
    repeated. It uses the module's kernel, and leaves out the items' qualities.

    Args:
        dpp: A fitted `CoreDPP`.
        embeddings: The rows that the module was fitted on, in the same order.
        subsets: (..., k) indices of items, where k is the module's batch size.

    Returns:
        A float64 score for each subset, in the shape of `subsets` without its last dimension.

    Raises:
        RuntimeError: If the module has not been fitted.
        ValueError: If the embeddings do not match the fit, a subset does not have k items, or an
            index is out of range.

    Example:
        >>> rows = torch.tensor([[0.0], [0.1], [5.0], [9.0]])
        >>> alike, unlike = log_determinants(CoreDPP(k=2).fit(rows), rows, [[0, 1], [0, 3]])
        >>> bool(alike < unlike)
        True
    """
    items = dpp.ground(embeddings)
    return log_subset_determinants(items, as_subsets(subsets, dpp.k, items.count, dpp.device))


def weighted_subsets(
    truth: KDPP | CorrectedDPP, draws: int | None, seed: int | None
) -> tuple[Tensor, Tensor | None]:
    """Every subset with its probability if that is affordable, or else exact draws and None."""
    if draws is None and is_enumerable(truth.num_items, truth.k):
        subsets = all_subsets(truth.num_items, truth.k, truth.device)
        return subsets, truth.log_prob(subsets).double().exp()
    if draws is None:
        draws = DEFAULT_DRAWS
    draws = as_count(draws, "draws", 2)
    return truth.sample(draws, generator=new_generator(seed)), None


def expectation(values: Tensor, probs: Tensor | None) -> Estimate:
    """The mean of `values` on the subsets from `weighted_subsets`."""
    if probs is None:
        return mean_of(values)
    return Estimate(float(values.double() @ probs), 0.0)
