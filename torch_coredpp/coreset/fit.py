"""A fit from start to finish.

1. `read_for_fit` checks the input and fits the kernel to it. Later steps reach other ranks
   only through `Items`.
2. `build` splits the items into parts and chooses their cores. For a large k, `build_in_blocks`
   does so within each of many clusters.
3. `assemble` decomposes the kernel among the cores, and makes the tables that draws read.
"""

from dataclasses import replace

import torch

from ..items.data_set import DataSet
from ..items.items import Items, fit_kernel
from ..items.ranks import Ranks
from ..kernels import Kernel
from ..support.memory import at_once, require_memory
from ..support.types import ArrayLike, Embeddings
from .blocks import build_in_blocks
from .build import build
from .draws import Coreset, assemble
from .parts import Parts
from .seeding import ITEMS_PER_CENTRE
from .settings import Settings


def read_for_fit(
    embeddings: Embeddings,
    quality: ArrayLike | None,
    kernel: Kernel,
    settings: Settings,
    ranks: Ranks,
) -> Items:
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
    items = fit_kernel(items, settings.k, data.quality)
    items.warn_of_far_rows()
    return items


def fit_coreset(
    items: Items, settings: Settings, previous: Parts | None, progress: bool
) -> tuple[Coreset, float | None]:
    """The coreset of fitted `items`, and the bandwidth that it has settled on, if there is one."""
    blocks = settings.blocks_for(items.count)
    if blocks == 1:
        built = build(items, settings, previous, progress)
    else:
        built = build_in_blocks(items, settings, blocks, progress)
    coreset = assemble(
        built.partition, built.cores, built.gram, items.quality, settings.k, items.tolerance
    )
    return coreset, built.items.bandwidth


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
