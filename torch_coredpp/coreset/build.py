"""Split the items into parts: seed a first partition or take the last one, then search.

Read on in `seeding` and `search`. Together they cost O(N M (d + M) + M³).
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..items.items import Items
from ..kdpp.polynomials import log_polynomial_table
from ..kdpp.spectrum import rescale
from ..support.randomness import new_generator, seeded_generator
from .parts import FitContext, Parts, medoids
from .search import Search
from .seeding import k_means_parts, random_parts
from .settings import Settings

# Moves can cycle, and passes beyond these gain nothing that can be measured.
_MOST_PASSES = 20


class Built(NamedTuple):
    """A partition, its cores and the plain kernel among those.

    Attributes:
        items: The items under that kernel, whose bandwidth may have been narrowed to suit k.
    """

    partition: Tensor
    cores: Tensor
    gram: Tensor
    items: Items


def build(
    items: Items, settings: Settings, previous: Parts | None = None, progress: bool = False
) -> Built:
    """Split fitted `items`. Any `previous` parts are where a rebuild starts, and stay intact."""
    seed = shared_seed(items, settings)
    with tqdm(desc="CoreDPP: seeding", unit="item", disable=not progress) as bar:
        fit = make_context(items, settings, seed, bar)
        visiting_order = seeded_generator(seed, 0)
        search = None
        if previous is not None:
            search = _search_from_previous(fit, settings, previous, visiting_order)
        if search is None:
            search = _search_afresh(fit, settings, previous, visiting_order)
    gram = items.on_rank_zero(lambda: search.gram)
    return Built(search.partition, search.cores, gram, search.items)


def shared_seed(items: Items, settings: Settings) -> int:
    """The seed of one construction: from the settings, or else from the global generator."""
    seed = new_generator(settings.seed).initial_seed()
    return items.on_rank_zero(lambda: seed)


def make_context(items: Items, settings: Settings, seed: int, bar: Any = None) -> FitContext:
    """What the steps of one construction share."""
    num_parts = settings.cores_for(items.count)
    return FitContext(items, settings.k, num_parts, seeded_generator(seed), bar)


def first_parts(fit: FitContext, settings: Settings, previous: Parts | None = None) -> Parts:
    """The parts that a search begins with."""
    count = fit.items.count
    init = settings.init
    # A rebuild on more or fewer items has no use for the user's own partition.
    if isinstance(init, Tensor) and (previous is None or len(init) == count):
        return _given_parts(fit, init)
    if fit.num_parts == count:
        everyone = torch.arange(count, device=fit.items.device)
        return Parts(everyone.clone(), everyone)
    if previous is not None:
        return k_means_parts(fit, _cores_to_keep(fit, previous))
    if init == "random":
        return random_parts(fit)
    return k_means_parts(fit, None)


def _search_afresh(
    fit: FitContext, settings: Settings, previous: Parts | None, generator: torch.Generator
) -> Search:
    search = _make_search(fit, settings, first_parts(fit, settings, previous))
    if _may_search(fit, settings) and search.prepare():
        _run_passes(search, settings.passes, generator)
    return search


def _search_from_previous(
    fit: FitContext, settings: Settings, previous: Parts, generator: torch.Generator
) -> Search | None:
    """Bring the previous parts up to date, or return None if new ones must be seeded."""
    parts = _reusable_parts(fit, settings, previous)
    if parts is None:
        return None
    search = _make_search(fit, settings, parts)
    if not search.prepare():
        return None
    if settings.passes != 1:
        _run_passes(search, settings.passes, generator)
        return search
    # A single pass visits only the items that have drifted, unless most have.
    has_caught_up = search.reassign_drifted(generator)
    if not has_caught_up:
        return None
    return search


def _run_passes(search: Search, passes: int | None, generator: torch.Generator) -> None:
    """Run a prepared search, until its passes are used up or nothing moves."""
    passes_left = passes or _MOST_PASSES
    while True:
        has_moved = search.run_pass(generator)
        passes_left -= 1
        if not has_moved or passes_left == 0:
            return
        if not search.prepare():
            return


def _may_search(fit: FitContext, settings: Settings) -> bool:
    """Where every item is a core, none can move."""
    return settings.passes != 0 and fit.num_parts < fit.items.count


def _reusable_parts(fit: FitContext, settings: Settings, previous: Parts) -> Parts | None:
    """A copy of the previous parts for a search to edit, if they suit the present items."""
    is_same_shape = (
        len(previous.partition) == fit.items.count and len(previous.cores) == fit.num_parts
    )
    if not is_same_shape or not _may_search(fit, settings):
        return None
    partition = previous.partition.clone()
    weights = fit.items.weights
    if weights is None or weights[previous.cores].all():
        return Parts(partition, previous.cores)
    # Some cores have lost all their weight. Other members take over, unless a part has none.
    if not fit.masses(partition).all():
        return None
    return Parts(partition, medoids(fit, partition))


def _cores_to_keep(fit: FitContext, previous: Parts) -> Tensor:
    """The old cores that seed new parts. New items get their share of the other seeds."""
    count = fit.items.count
    old_items = min(len(previous.partition), count)
    kept = previous.cores[previous.cores < count]
    kept = kept[: fit.num_parts * old_items // count]
    if fit.items.weights is None:
        return kept
    return kept[fit.items.weights[kept] > 0]


def _given_parts(fit: FitContext, init: Tensor) -> Parts:
    """The user's own partition, and its medoids."""
    if len(init) != fit.items.count:
        raise ValueError(
            f"init labels {len(init)} items, but there are {fit.items.count}. "
            "Pass one label for each item."
        )
    partition = init.to(fit.items.device, copy=True)
    return Parts(partition, medoids(fit, partition))


def _make_search(fit: FitContext, settings: Settings, parts: Parts) -> Search:
    items = fit.items.narrowed(fit.items.gather(parts.cores), fit.k)
    log_target = None
    if settings.core_rule == "match":
        log_target = _exact_log_normalizer(items, fit.k)
    return Search(
        replace(fit, items=items),
        parts.partition,
        parts.cores,
        settings.core_rule,
        settings.neighbors,
        log_target,
    )


def _exact_log_normalizer(items: Items, k: int) -> Tensor:
    """The log Z of the true k-DPP, in O(N³)."""
    kernel = items.full_gram("Use core_rule='medoid' or 'volume'.")
    if items.weights is not None:
        kernel = rescale(kernel, items.weights)
    eigenvalues = torch.linalg.eigvalsh(kernel).clamp_min(0)
    return log_polynomial_table(eigenvalues, k)[-1, -1]
