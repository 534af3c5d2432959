"""Check the input of a fit, which may be one shard of many."""

from dataclasses import replace
from typing import Any

import torch

from ..coreset.settings import Settings
from ..items.binding import BoundItems, bind
from ..items.containers import as_rows
from ..items.items import as_items
from ..items.rows import Rows
from ..items.shards import agree, aligned
from ..kernels import Kernel
from ..support.ranks import Ranks
from .build import require_room

__all__ = ["admit"]


def admit(
    embeddings: Any,
    quality: Any,
    kernel: Kernel,
    settings: Settings,
    ranks: Ranks,
    device: torch.device,
) -> BoundItems:
    """Lay out the ranks, and check this one's input."""
    rows = as_rows(embeddings, allow_empty=ranks.sharded)
    ranks.lay_out(len(rows))
    if ranks.sharded:
        rows, has_quality = _reconcile(rows, quality is not None, kernel, settings, ranks)
        quality = [] if has_quality and quality is None else quality
    items = as_items(rows, kernel, device, ranks)
    require_room(settings, ranks.total, items.rows.dim, device)
    return bind(items, settings.k, quality)


def _reconcile(
    rows: Rows, has_quality: bool, kernel: Kernel, settings: Settings, ranks: Ranks
) -> tuple[Rows, bool]:
    """Refuse ranks that disagree. An empty shard takes its form from the others."""
    kernel_name = type(kernel).__name__
    if settings.core_rule == "match" or kernel_name == "Precomputed":
        raise ValueError(
            "core_rule='match' and kernel='precomputed' need the full kernel in one process. "
            "Use another rule or kernel for a sharded fit."
        )
    init = settings.init if isinstance(settings.init, str) else "a partition"
    agree(ranks, (replace(settings, init=init, seed=None), kernel_name), "modules")
    return aligned(ranks, rows, has_quality)
