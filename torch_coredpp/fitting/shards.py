"""Check the input of a fit, which may be one shard of many."""

from dataclasses import replace
from typing import Any

import torch

from ..coreset.settings import Settings
from ..items.binding import BoundItems, bind
from ..items.containers import as_rows
from ..items.items import as_items
from ..items.rows import Rows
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
    asked = ranks.all_gather_object((replace(settings, init=init, seed=None), kernel_name))
    if len(set(asked)) > 1:
        raise ValueError(f"The ranks' modules differ: {asked}. Build CoreDPP alike on every rank.")
    forms = ranks.all_gather_object((rows.dim, has_quality) if len(rows) else None)
    distinct = {form for form in forms if form is not None}
    if not distinct:
        raise ValueError("embeddings are empty on every rank. Pass at least k rows in all.")
    if len(distinct) > 1:
        raise ValueError(
            f"The shards differ in (dimension, whether quality is given): {forms}. "
            "Pass embeddings of one dimension, and quality on all ranks or on none."
        )
    dim, has_quality = distinct.pop()
    return rows if len(rows) else Rows(torch.empty(0, dim)), has_quality
