"""A fit from start to finish: seed the parts or start from the last ones, then search.

Read on in `seeding` and `search`. Together they cost O(N M (d + M) + M³).
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..items.data_set import DataSet
from ..items.items import Items, fit_kernel
from ..kdpp.polynomials import log_polynomial_table
from ..kdpp.spectrum import rescale
from ..kernels import Kernel
from ..support.memory import at_once, require_memory
from ..support.randomness import new_generator, seeded_generator
from ..support.ranks import Ranks
from .context import FitContext, medoids
from .search import Search
from .seeding import assign, random_order, seed_centres
from .settings import Settings

# Moves can cycle, and passes beyond these gain nothing that can be measured.
_MOST_PASSES = 20


class Partition(NamedTuple):
    """A partition of all N items, its cores, their plain kernel, and the items under that."""

    partition: Tensor
    cores: Tensor
    gram: Tensor
    items: Items


def require_room(settings: Settings, count: int, dim: int, device: torch.device) -> None:
    """Refuse, before any work, a construction that cannot fit in memory."""
    size = settings.cores_for(count)
    side = size / settings.blocks_for(count)
    blocks = 8 * at_once(count * int(dim + side) // 2, device)
    require_memory(
        64 * count + 96 * size * side + 8 * min(20 * side, count) * dim + blocks,
        device,
        f"A coreset of {size:,} cores for {count:,} items",
        "Use more blocks, fewer cores, a smaller k, or fewer items.",
    )
    if settings.core_rule == "match":
        require_memory(
            48 * count**2,
            device,
            f"core_rule='match', which decomposes the full kernel of {count:,} items,",
            "Use core_rule='medoid' or 'volume'.",
        )


def build(
    items: Items,
    settings: Settings,
    previous: tuple[Tensor, Tensor] | None = None,
    progress: bool = False,
) -> Partition:
    """Split checked `items`. A `previous` partition and its cores are a start, and stay intact."""
    ranks = items.ranks
    seed = ranks.first(new_generator(settings.seed).initial_seed())
    size = settings.cores_for(ranks.total)
    with tqdm(desc="CoreDPP: seeding", unit="item", disable=not progress or ranks.rank > 0) as bar:
        fit = FitContext(items, settings.k, size, seeded_generator(seed), bar)
        generator = seeded_generator(seed, ranks.rank)
        search = None if previous is None else _resume(fit, settings, *previous)
        needs_pass = settings.passes != 1
        if search is not None and settings.passes == 1:
            # A rebuild with one pass visits only the items that have drifted, unless most have.
            has_caught_up = search.reassign_drifted(generator)
            if not has_caught_up:
                search = None
        if search is None:
            search = _make_search(fit, settings, *_first_partition(fit, settings, previous))
            may_move = size < ranks.total and settings.passes != 0
            needs_pass = may_move and search.prepare()
        passes_left = _MOST_PASSES if settings.passes is None else settings.passes
        while needs_pass:
            has_moved = search.run_pass(generator)
            passes_left -= 1
            needs_pass = has_moved and passes_left > 0 and search.prepare()
    gram = ranks.broadcast(search.gram)
    return Partition(ranks.join(search.partition), search.cores, gram, search.items)


def _resume(fit: FitContext, settings: Settings, partition: Tensor, cores: Tensor) -> Search | None:
    """A search from the previous coreset, if a pass alone can bring it up to date."""
    if (len(partition), len(cores)) != (fit.ranks.total, fit.size):
        return None
    if settings.passes == 0 or fit.size == fit.ranks.total:
        return None
    partition = partition[fit.ranks.own].clone()
    if fit.weights is not None and not fit.weights[cores].all():
        if not fit.masses(partition).all():
            return None
        cores = medoids(fit, partition)
    search = _make_search(fit, settings, partition, cores)
    return search if search.prepare() else None


def _first_partition(
    fit: FitContext, settings: Settings, previous: tuple[Tensor, Tensor] | None
) -> tuple[Tensor, Tensor]:
    """The local partition and the cores that the search starts from."""
    total = fit.ranks.total
    own = fit.ranks.own
    device = fit.device
    if isinstance(settings.init, Tensor) and (len(settings.init) == total or previous is None):
        return given_partition(fit, settings.init)
    if fit.size == total:
        everyone = torch.arange(total, device=device)
        return everyone[own].clone(), everyone
    if previous is not None:
        # Old cores stand for the old items only, so new items get their share of new seeds.
        kept = previous[1][previous[1] < total]
        kept = kept[: fit.size * min(len(previous[0]), total) // total]
        return assign(
            fit, seed_centres(fit, kept if fit.weights is None else kept[fit.weights[kept] > 0])
        )
    if settings.init == "random":
        order = random_order(fit, total)
        in_turn = torch.arange(total, device=device) % fit.size
        partition = torch.empty_like(order).scatter_(0, order, in_turn)
        return partition[own].clone(), order[: fit.size].clone()
    return assign(fit, seed_centres(fit, None))


def given_partition(fit: FitContext, init: Tensor) -> tuple[Tensor, Tensor]:
    """The local share of the user's own partition, and its medoids."""
    if len(init) != fit.ranks.total:
        raise ValueError(
            f"init labels {len(init)} items, but there are {fit.ranks.total}. "
            "Pass one label for each item."
        )
    partition = init[fit.ranks.own].to(fit.device, copy=True)
    return partition, medoids(fit, partition)


def _make_search(fit: FitContext, settings: Settings, partition: Tensor, cores: Tensor) -> Search:
    fit = replace(fit, items=fit.items.narrowed(fit.items.fetch(cores), fit.k))
    log_target = None
    if settings.core_rule == "match":
        kernel = fit.items.full_gram("Use core_rule='medoid' or 'volume'.")
        kernel = kernel if fit.weights is None else rescale(kernel, fit.weights)
        log_target = log_polynomial_table(torch.linalg.eigvalsh(kernel).clamp_min(0), fit.k)[-1, -1]
    return Search(fit, partition, cores, settings.core_rule, settings.neighbors, log_target)


def read_for_fit(
    embeddings: Any, quality: Any, kernel: Kernel, settings: Settings, ranks: Ranks
) -> Items:
    """Check the input of a fit, which may be one shard of many, and fit the kernel to it."""
    if ranks.sharded and settings.core_rule == "match":
        raise ValueError(
            "core_rule='match' needs the full kernel in one process. Use another rule for a "
            "sharded fit."
        )
    init = settings.init if isinstance(settings.init, str) else "a partition"
    ranks.check_agreement(replace(settings, init=init, seed=None), "modules")
    data = DataSet(ranks, embeddings, kernel, quality)
    items = data.items()
    require_room(settings, ranks.total, items.rows.dim, ranks.device)
    return fit_kernel(items, settings.k, data.quality)
