"""The first two steps of a fit. `CoreDPP._fit` takes all four in turn.

1. `read_for_fit` checks the input and fits the kernel to it. Later steps reach other ranks
   only through `Items`.
2. `build` seeds a first partition (`seeding`), and improves it by the paper's Algorithm 2
   (`search`). That costs O(N M (d + M) + M³).
3. `draws.assemble` decomposes the kernel among the cores, and makes the tables that draws read.
4. With labels, `shares` scales the qualities until each class has its share of a draw.
"""

from dataclasses import replace

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..items.checks import check_enough_quality
from ..items.data_set import DataSet
from ..items.items import Items, fit_kernel
from ..items.ranks import Ranks
from ..kernels import Kernel
from ..support.arguments import check_k
from ..support.memory import at_once, require_memory
from ..support.types import ArrayLike, Embeddings
from .blocks import build_in_blocks
from .drift import follow_drift
from .parts import Built, FitContext, Parts
from .search import Search, local_search
from .seeding import ITEMS_PER_CENTRE, first_parts
from .settings import Settings
from .shares import ClassShares, Shares, read_shares


def read_for_fit(
    embeddings: Embeddings,
    quality: ArrayLike | None,
    labels: ArrayLike | None,
    shares: ClassShares | None,
    kernel: Kernel,
    settings: Settings,
    ranks: Ranks,
) -> tuple[Items, Shares | None]:
    """Check the input of a fit, which may be one shard of many, and fit the kernel to it."""
    if ranks.sharded and settings.core_rule == "match":
        raise ValueError(
            "core_rule='match' needs the full kernel in one process. Use another rule for a "
            "sharded fit."
        )
    comparable = replace(settings, seed=None)
    if not isinstance(settings.init, str):
        comparable = replace(comparable, init="a partition")
    ranks.check_agreement(comparable, "modules")

    data = DataSet(ranks, embeddings, kernel, quality)
    items = data.items()
    _require_room(settings, items.count, items.rows.dim, items.device)
    qualities = data.quality
    check_k(settings.k, items.count)
    if qualities is not None:
        check_enough_quality(qualities, settings.k)
    wanted = read_shares(labels, shares, qualities, ranks)
    if wanted is not None:
        qualities = wanted.quality()
    items = fit_kernel(items, settings.k, qualities)
    items.warn_of_far_rows()
    return items, wanted


def build(
    items: Items,
    settings: Settings,
    previous: Parts | None = None,
    progress: bool = False,
    shares: Shares | None = None,
) -> Built:
    """Split fitted `items`. Any `previous` parts are where a rebuild starts, and stay intact."""
    init = settings.init
    if previous is not None and isinstance(init, Tensor) and len(init) != items.count:
        # A rebuild on more or fewer items has no use for the user's own partition.
        settings = replace(settings, init="kmeans++")
    reserved = None
    if shares is not None:
        # Twice the parts that a class fills in a draw, which leaves it a choice.
        count = min(2 * settings.k, settings.cores_for(items.count))
        reserved = items.on_rank_zero(lambda: shares.seeds(count))
    if settings.blocks_for(items.count) > 1:
        return build_in_blocks(FitContext.of(items, settings, None, reserved), progress)
    with tqdm(desc="CoreDPP: seeding", unit="item", disable=not progress) as bar:
        fit = FitContext.of(items, settings, bar, reserved)
        # The old parts may leave a class too few.
        if previous is not None and shares is None:
            followed = follow_drift(fit, previous)
            if followed is not None:
                return followed
        return local_search(Search(fit, first_parts(fit)))


def _require_room(settings: Settings, count: int, dim: int, device: torch.device) -> None:
    """Refuse, before any work, a fit that the memory cannot hold."""
    num_cores = settings.cores_for(count)
    block_cores = num_cores / settings.blocks_for(count)
    tables = 64 * count + 96 * num_cores * block_cores
    sample = 8 * min(ITEMS_PER_CENTRE * block_cores, count) * dim
    temporaries = 8 * at_once(count * int(dim + block_cores) // 2, device)
    # The sample is freed before the passes over all the items begin.
    require_memory(
        tables + max(sample, temporaries),
        device,
        f"A coreset of {num_cores:,} cores for {count:,} items",
        "Use more blocks, fewer cores, a smaller k, or fewer items.",
    )
    if settings.core_rule == "match":
        require_memory(
            48 * count**2,
            device,
            f"core_rule='match', which decomposes the full kernel of {count:,} items,",
            "Use core_rule='medoid' or 'volume'.",
        )
