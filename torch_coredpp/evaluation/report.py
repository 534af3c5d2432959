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
from ..kernels import RBF
from ..module import CoreDPP
from ..support.arguments import as_count, as_seed
from ..support.bandwidth import PROBE_SIZE, bandwidth_of, fixed_sample, narrowed
from ..support.precision import full_precision
from ..support.randomness import Estimate, mean_of, new_generator
from ..support.types import Embeddings
from .subsets import log_subset_determinants, uniform_subsets
from .variation import distance_from, true_kdpp

# Refined draws stand for exact ones. Four sweeps match them on digits, and two more are to spare.
_REFERENCE_SWEEPS = 6
# Keeps the log determinant of a batch with repeated rows finite.
_RIDGE = 1e-9
# Default fits close 0.97 to 1.27 of the gap on images, so advice is given outside these limits.
_ENOUGH_OF_GAP = 0.85
_TOO_MUCH_OF_GAP = 1.3
_NOTABLE_COLLISIONS = 0.2
_LOWEST_SIMILARITY = 0.02
_HIGHEST_SIMILARITY = 0.8
_NARROWEST_SHARE_OF_DEFAULT = 1 / 3
_HEAVY_WEIGHT = 20


@dataclass(frozen=True)
class Report:
    """The result of `report`. Print it.

    Attributes:
        title: The module's sizes.
        uniform: The mean log determinant of uniform batches.
        plain: That of unrefined draws.
        refined: That of true draws: from `corrected`, or if that is out of reach, after 6 sweeps.
        collisions: The share of true draws with two items in one part. No unrefined draw has,
            so the total variation is at least about this.
        similarity: The median normalised kernel value between two cores.
        part_sizes: The least, median and greatest.
        inclusion: The same for inclusion probabilities, as multiples of k / N.
        advice: What to change, by topic: "num_cores", "bandwidth", "refine" and "weights".
        total_variation: From unrefined draws to the true k-DPP, or None if that is out of reach.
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
        """The share of the way from `uniform` to `refined`, or NaN if those two hardly differ."""
        gap = self.refined.value - self.uniform.value
        noise = math.hypot(self.refined.standard_error, self.uniform.standard_error)
        return (self.plain.value - self.uniform.value) / gap if gap > 4 * noise + 1e-9 else math.nan

    def __str__(self) -> str:
        closed = "too small to measure" if math.isnan(self.gap_closed) else f"{self.gap_closed:.0%}"
        figures = {
            "log det, uniform batches": self.uniform,
            "log det, draws": self.plain,
            "log det, true draws": self.refined,
            "gap closed without refining": closed,
            "total variation": self.total_variation
            or "not measured, so true draws are refined ones",
            "true draws out of reach": f"{self.collisions:.0%} (two items in one part)",
            "similarity between cores": f"{self.similarity:.3f} (median)",
            "part sizes": "{0:.0f} to {2:.0f}, median {1:.0f}".format(*self.part_sizes),
            "inclusion, against uniform": "{0:.2f}× to {2:.2f}×, median {1:.2f}×".format(
                *self.inclusion
            ),
        }
        lines = [self.title, *(f"  {name:<29}{value}" for name, value in figures.items()), "Advice"]
        for topic, text in self.advice.items():
            lines += textwrap.wrap(
                f"{topic}: {text}", 96, initial_indent="  ", subsequent_indent="    "
            )
        return "\n".join(lines)


@full_precision
@torch.no_grad()
def report(dpp: CoreDPP, embeddings: Embeddings, *, draws: int = 200, seed: int = 0) -> Report:
    """Compare a module's draws with uniform and with true ones, and advise on its settings.

    It costs a few fits, and the memory of `corrected`. Log determinants are of the plain kernel,
    without qualities.

    Args:
        dpp: The fitted module.
        embeddings: The rows that it was fitted on.
        draws: Batches of each kind.
        seed: The source of randomness.
    """
    items = dpp.ground(embeddings)
    coreset = dpp.coreset
    draws = as_count(draws, "draws", 2)
    generator = new_generator(as_seed(seed))
    plain = coreset.draw(draws, generator)
    refined, distance = _true_draws(dpp, items, draws, seed, generator)
    uniform = uniform_subsets(draws, dpp.num_items, dpp.k, generator, dpp.device)
    ridge = _RIDGE * (float(coreset.core_gram.diagonal(0, -2, -1).mean()) or 1)
    uniform_score, plain_score, refined_score = (
        mean_of(log_subset_determinants(items, subsets, ridge))
        for subsets in (uniform, plain, refined)
    )
    inclusion = dpp.inclusion_probs() * (dpp.num_items / dpp.k)
    result = Report(
        title=f"CoreDPP: k={dpp.k}, {dpp.num_cores} cores, {dpp.num_items:,} items",
        uniform=uniform_score,
        plain=plain_score,
        refined=refined_score,
        collisions=float(repeats(coreset.partition[refined]).double().mean()),
        similarity=float(_similarities(coreset.core_gram).median()),
        part_sizes=_spread(coreset.starts.diff()),
        inclusion=_spread(inclusion[inclusion > 0]),
        advice={},
        total_variation=distance,
    )
    result.advice.update(
        num_cores=_advise_on_cores(result, dpp),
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
            return subsets, distance_from(
                dpp.log_prob(subsets) - truth.log_prob(subsets), None, truth
            )
    subsets = coreset.draw(draws, generator)
    return refine_subsets(subsets, coreset, items, _REFERENCE_SWEEPS, generator), None


def _advise_on_cores(result: Report, dpp: CoreDPP) -> str:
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
    if result.gap_closed > _TOO_MUCH_OF_GAP:
        return f"Draws are more spread out than the true k-DPP's. If that matters, try {more}."
    return "Enough for diverse batches."


def _advise_on_bandwidth(result: Report, dpp: CoreDPP, items: Items) -> str:
    if isinstance(dpp.kernel, RBF) and (present := dpp.kernel.bandwidth):
        widest = bandwidth_of(items.read(fixed_sample(len(items), PROBE_SIZE)))
        default = narrowed(widest, items.read(dpp.cores), dpp.k)
        if present < _NARROWEST_SHARE_OF_DEFAULT * default:
            return (
                f"Widen it from {present:.3g} to about {default:.3g}, the default. It is so narrow "
                "that only near copies repel, and all other items look equally unrelated."
            )
    # Among near copies most cores are alike under any bandwidth, so the least alike pair decides.
    if (
        dpp.coreset.core_rank < dpp.k
        or _similarities(dpp.coreset.core_gram).min() > _HIGHEST_SIMILARITY
    ):
        return "Narrow it, or use kernel='rbf'. The kernel can hardly tell k items apart."
    if result.similarity < _LOWEST_SIMILARITY and math.isnan(result.gap_closed):
        return "Widen it. Items hardly repel, so even the true k-DPP is close to uniform."
    return "No sign that it is too narrow or too wide."


def _advise_on_refining(result: Report) -> str:
    if result.collisions > _NOTABLE_COLLISIONS or abs(result.gap_closed - 1) > 1 - _ENOUGH_OF_GAP:
        return (
            "For the k-DPP's own distribution, and not only diversity, use corrected or refine=4."
        )
    return "Little to gain in diversity."


def _similarities(gram: Tensor) -> Tensor:
    lengths = gram.diagonal(0, -2, -1).sqrt().unsqueeze(-1)
    pairs = (gram / (lengths * lengths.mT))[torch.ones_like(gram).triu(1).bool()]
    return pairs.nan_to_num(0).abs() if len(pairs) else gram.new_zeros(1)


def _spread(values: Tensor) -> tuple[float, ...]:
    return tuple(float(value) for value in (values.min(), values.median(), values.max()))
