"""Checks that the ranks of a sharded call agree."""

from typing import Any

import torch

from ..support.ranks import Ranks
from .rows import Rows

__all__ = ["agree", "aligned"]


def agree(ranks: Ranks, value: Any, what: str) -> None:
    """Refuse ranks whose `value` differs."""
    values = ranks.all_gather_object(value)
    if any(other != values[0] for other in values):
        raise ValueError(f"The ranks' {what} differ: {values}. Make them alike on every rank.")


def aligned(
    ranks: Ranks, rows: Rows, has_quality: bool, name: str = "embeddings"
) -> tuple[Rows, bool]:
    """This rank's rows, and whether there are qualities. An empty shard follows the others."""
    forms = ranks.all_gather_object((rows.dim, has_quality) if len(rows) else None)
    distinct = {form for form in forms if form is not None}
    if not distinct:
        raise ValueError(f"{name} are empty on every rank. Pass at least k rows in all.")
    if len(distinct) > 1:
        raise ValueError(
            f"The shards differ in (dimension, whether quality is given): {forms}. "
            f"Pass {name} of one dimension, and quality on all ranks or on none."
        )
    dim, has_quality = distinct.pop()
    return rows if len(rows) else Rows(torch.empty(0, dim, dtype=torch.float32)), has_quality
