"""A readable account of a fitted module, at any N."""

import contextlib
import math
import textwrap
from dataclasses import dataclass

import torch
from torch import Tensor

from ..coreset.draws import refine_subsets
from ..correction.corrected import OutOfReachError
from ..items.items import Items
from ..kdpp.probabilities import repeats
from ..kernels import kind_of
from ..kernels.bandwidth import PROBE_SIZE, bandwidth_of, narrowed
from ..module import CoreDPP
from ..saving import saved_by_key
from ..support.arguments import as_count, as_seed
from ..support.precision import full_precision
from ..support.randomness import Estimate, fixed_sample, mean_of, new_generator
from ..support.types import Embeddings
from .epochs import differs_little, nearest_in_batch
from .subsets import log_subset_determinants, uniform_subsets
from .variation import distance_from, true_kdpp

# Refined draws stand for exact ones. Four sweeps match them on digits, and two more are to spare.
_REFERENCE_SWEEPS = 6
# Keeps the log determinant of a batch with repeated rows finite.
_RIDGE = 1e-9
# Default fits close 0.97 to 1.27 of the gap on images, so advice is given outside these limits.
_ENOUGH_OF_GAP = 0.85
_TOO_MUCH_OF_GAP = 1.3
# Unrefined draws then miss a fifth of the true distribution.
_NOTABLE_COLLISIONS = 0.2
# Cores this unlike hardly repel, and cores this alike can hardly be told apart.
_LOWEST_SIMILARITY = 0.02
_HIGHEST_SIMILARITY = 0.8
# At a third of the default bandwidth, a typical pair's similarity falls from 1/e to 1e-4.
_NARROWEST_SHARE_OF_DEFAULT = 1 / 3
# One item of this importance weight can outweigh the rest of a small batch.
_HEAVY_WEIGHT = 20


@saved_by_key("Report")
@dataclass(frozen=True)
class Report:
    """The diagnosis of a fitted `CoreDPP`, as `report` returns it. Print it to read it.

    Diversity is measured by the log determinant of the similarities within a batch, which is
    higher the less alike the items are. A true draw is one from the exact distribution, the k-DPP,
    that the module approximates.

    Attributes:
        title: A line that gives the module's sizes.
        uniform: The mean log determinant of uniformly random batches.
        plain: The mean log determinant of the module's draws, without refining.
        refined: The mean log determinant of true draws. Where those are out of reach, draws that
            were refined for 6 sweeps stand in.
        collisions: The share of true draws that hold two items of one part, which is a group of
            items that the module treats as alike. The module makes no such draw without refining,
            so the total variation is at least about this share.
        similarity: The median similarity between two cores, the items that stand for the parts,
            on a scale where an item's similarity with itself is 1.
        part_sizes: The least, the median and the greatest number of items in a part.
        inclusion: The least, the median and the greatest probability that an item is drawn, as
            multiples of k / N.
        advice: What to change, under the keys "num_cores", "bandwidth", "refine" and, if
            importance weights are large, "weights".
        total_variation: The distance from 0 to 1 between unrefined draws and true ones, or None
            if true draws are out of reach.

    Example:
        >>> rows = torch.randn(200, 4)
        >>> found = report(CoreDPP(k=4).fit(rows), rows)
        >>> found.plain.value > found.uniform.value
        True
    """

    title: str
    uniform: Estimate
    plain: Estimate
    refined: Estimate
    collisions: float
    similarity: float
    part_sizes: tuple[float, ...]
    inclusion: tuple[float, ...]
    advice: dict[str, str]
    total_variation: Estimate | None = None

    @property
    def gap_closed(self) -> float:
        """The share of true draws' lead in diversity over uniform batches that plain draws reach.

        It is NaN if that lead is too small to measure.
        """
        gap = self.refined.value - self.uniform.value
        noise = math.hypot(self.refined.standard_error, self.uniform.standard_error)
        if gap > 4 * noise + 1e-9:
            return (self.plain.value - self.uniform.value) / gap
        return math.nan

    def __str__(self) -> str:
        closed = f"{self.gap_closed:.0%}"
        if math.isnan(self.gap_closed):
            closed = "too small to measure"
        distance = self.total_variation or "not measured, so true draws are refined ones"
        smallest, typical, largest = self.part_sizes
        rarest, usual, commonest = self.inclusion
        figures = {
            "log det, uniform batches": self.uniform,
            "log det, draws": self.plain,
            "log det, true draws": self.refined,
            "gap closed without refining": closed,
            "total variation": distance,
            "true draws out of reach": f"{self.collisions:.0%} (two items in one part)",
            "similarity between cores": f"{self.similarity:.3f} (median)",
            "part sizes": f"{smallest:.0f} to {largest:.0f}, median {typical:.0f}",
            "inclusion, against uniform": f"{rarest:.2f}× to {commonest:.2f}×, median {usual:.2f}×",
        }
        lines = [self.title]
        lines += [f"  {name:<29}{value}" for name, value in figures.items()]
        lines.append("Advice")
        for topic, text in self.advice.items():
            lines += textwrap.wrap(
                f"{topic}: {text}", 96, initial_indent="  ", subsequent_indent="    "
            )
        return "\n".join(lines)


@full_precision
@torch.no_grad()
def report(dpp: CoreDPP, embeddings: Embeddings, *, draws: int = 200, seed: int = 0) -> Report:
    """Check how diverse a fitted module's batches are, and get advice on its settings.

    It compares the module's draws with uniformly random batches, and with draws from the exact
    distribution that the module approximates. It works at any N, and costs as much as a few fits,
    with the memory of `CoreDPP.corrected`. Diversity is judged without the items' qualities.

    Args:
        dpp: A fitted `CoreDPP`.
        embeddings: The rows that the module was fitted on, in the same order.
        draws: The number of batches of each kind to average over, at least 2.
        seed: Fixes those batches, so that the same call gives the same report.

    Returns:
        A `Report`. Print it to read the figures and the advice.

    Raises:
        RuntimeError: If the module has not been fitted.
        ValueError: If the embeddings do not match the fit, or `draws` is below 2.

    Example:
        >>> rows = torch.randn(200, 4)
        >>> report(CoreDPP(k=4, num_cores=200).fit(rows), rows).advice["num_cores"]
        'Every item is a core, so draws are exact.'
    """
    items = dpp.ground(embeddings)
    coreset = dpp.coreset
    draws = as_count(draws, "draws", 2)
    generator = new_generator(as_seed(seed))
    plain = coreset.draw(draws, generator)
    refined, distance = _true_draws(dpp, items, draws, seed, generator)
    uniform = uniform_subsets(draws, dpp.num_items, dpp.k, generator, dpp.device)
    mean_diagonal = float(coreset.core_gram.diagonal(0, -2, -1).mean())
    ridge = _RIDGE * (mean_diagonal or 1)

    def diversity_of(subsets: Tensor) -> Estimate:
        return mean_of(log_subset_determinants(items, subsets, ridge))

    inclusion = dpp.inclusion_probs() * (dpp.num_items / dpp.k)
    result = Report(
        title=f"CoreDPP: k={dpp.k}, {dpp.num_cores} cores, {dpp.num_items:,} items",
        uniform=diversity_of(uniform),
        plain=diversity_of(plain),
        refined=diversity_of(refined),
        collisions=float(repeats(coreset.partition[refined]).double().mean()),
        similarity=float(_similarities(coreset.core_gram).median()),
        part_sizes=_spread(coreset.starts.diff()),
        inclusion=_spread(inclusion[inclusion > 0]),
        advice={},
        total_variation=distance,
    )
    is_like_shuffling = differs_little(
        nearest_in_batch(items, list(plain)), nearest_in_batch(items, list(uniform))
    )
    result.advice.update(
        num_cores=_advise_on_cores(result, dpp, is_like_shuffling),
        bandwidth=_advise_on_bandwidth(result, dpp, items),
        refine=_advise_on_refining(result),
    )
    if result.inclusion[0] < 1 / _HEAVY_WEIGHT:
        result.advice["weights"] = (
            f"Importance weights reach {1 / result.inclusion[0]:.0f}, so weighted means are noisy. "
            "mode='cover' needs no weights."
        )
    return result


def _true_draws(
    dpp: CoreDPP, items: Items, draws: int, seed: int, generator: torch.Generator
) -> tuple[Tensor, Estimate | None]:
    """Draws from the true k-DPP, and the module's distance from it if that can be measured."""
    coreset = dpp.coreset
    # Where the rank is short, the true k-DPP is only that of whichever ridge was added.
    if coreset.core_rank >= dpp.k:
        with contextlib.suppress(OutOfReachError, MemoryError):
            truth = true_kdpp(dpp, items.source, seed)
            subsets = truth.sample(draws, generator=generator)
            log_ratios = dpp.log_prob(subsets) - truth.log_prob(subsets)
            return subsets, distance_from(log_ratios, None, truth)
    subsets = coreset.draw(draws, generator)
    return refine_subsets(subsets, coreset, items, _REFERENCE_SWEEPS, generator), None


def _advise_on_cores(result: Report, dpp: CoreDPP, is_like_shuffling: bool) -> str:
    size = len(dpp.cores)
    if dpp.coreset.blocks > 1 and (size == dpp.num_items or result.gap_closed < _ENOUGH_OF_GAP):
        return f"Its {dpp.blocks} blocks do not repel one another. Fewer give more diverse draws."
    if size == dpp.num_items:
        return "Every item is a core, so draws are exact."
    more = min(max(2 * size, 4 * dpp.k), dpp.num_items)
    if size < 4 * dpp.k:
        return f"Raise it to {more}. With under 4 cores for each item drawn, parts are coarse."
    if result.gap_closed < _ENOUGH_OF_GAP:
        return f"Raise it to {more}, or refine. Draws are less diverse than the true k-DPP's."
    if is_like_shuffling:
        return (
            "Draws differ little from shuffled batches in how alike their items are, and more "
            "cores would not change that."
        )
    if result.gap_closed > _TOO_MUCH_OF_GAP:
        return f"Draws are more spread out than the true k-DPP's. If that matters, try {more}."
    return "Enough for diverse batches."


def _advise_on_bandwidth(result: Report, dpp: CoreDPP, items: Items) -> str:
    present = getattr(dpp.kernel, "bandwidth", None)
    # The default is that of the built-in kernel, and says nothing of a user's own bandwidth.
    if present and kind_of(dpp.kernel) == "rbf":
        probes = items.gather(fixed_sample(items.count, PROBE_SIZE)).double()
        cores = items.gather(dpp.cores).double()
        default = narrowed(bandwidth_of(probes), cores, dpp.k)
        if present < _NARROWEST_SHARE_OF_DEFAULT * default:
            return (
                f"Widen it from {present:.3g} to about {default:.3g}, the default. It is so narrow "
                "that only near copies repel, and all other items look equally unrelated."
            )
    # Among near copies most cores are alike under any bandwidth, so the least alike pair decides.
    least_similarity = _similarities(dpp.coreset.core_gram).min()
    if dpp.coreset.core_rank < dpp.k or least_similarity > _HIGHEST_SIMILARITY:
        return "Narrow it, or use kernel='rbf'. The kernel can hardly tell k items apart."
    if result.similarity < _LOWEST_SIMILARITY and math.isnan(result.gap_closed):
        return "Widen it. Items hardly repel, so even the true k-DPP is close to uniform."
    return "No sign that it is too narrow or too wide."


def _advise_on_refining(result: Report) -> str:
    misses_diversity = abs(result.gap_closed - 1) > 1 - _ENOUGH_OF_GAP
    if misses_diversity or result.collisions > _NOTABLE_COLLISIONS:
        return (
            "For the k-DPP's own distribution, and not only diversity, use corrected or refine=4."
        )
    return "Little to gain in diversity."


def _similarities(gram: Tensor) -> Tensor:
    """The cosine in feature space of each pair of cores, or a single 0 if there is no pair."""
    lengths = gram.diagonal(0, -2, -1).sqrt().unsqueeze(-1)
    cosines = gram / (lengths * lengths.mT)
    is_pair = torch.ones_like(gram).triu(1).bool()
    pairs = cosines[is_pair]
    if len(pairs) == 0:
        return gram.new_zeros(1)
    return pairs.nan_to_num(0).abs()


def _spread(values: Tensor) -> tuple[float, ...]:
    return float(values.min()), float(values.median()), float(values.max())
