"""A pool of candidates, one from each part, which stands for all N items in a differentiable step.

The paper's draw lets the core stand for its part. Here a fresh random member does, so that over
time every item gets a gradient, and only M rows are ever needed.
"""

from typing import Any

import torch
from torch import Tensor

from ..items.checks import as_quality, check_enough_quality, check_finite
from ..items.indices import as_indices
from ..items.items import Items
from .draws import Coreset, assemble, core_gram


def draw_pool(coreset: Coreset, generator: torch.Generator | None) -> Tensor:
    """(M,) one item from each part. A part of no mass is never drawn, and gives its core."""
    members = coreset.draw_members(_all_parts(coreset), generator)
    return torch.where(coreset.masses > 0, members, coreset.cores)


def as_pool(among: Any, coreset: Coreset) -> Tensor:
    """`among` as (M,) items, if it holds one of each part in the order of the parts."""
    pool = as_indices(among, len(coreset.partition), coreset.cores.device, "among")
    if not torch.equal(coreset.partition[pool], _all_parts(coreset)):
        raise ValueError(
            f"among must hold one item of each of the {len(coreset.cores)} parts, in the order of "
            "the parts. Pass what candidates() returns, and call that again after a rebuild."
        )
    return pool


def pool_coreset(whole: Coreset, pool: Items, quality: Any) -> Coreset:
    """A coreset in which each item of `pool` is a part, with the mass of its part in `whole`."""
    check_finite(pool.source)
    weights = whole.masses.sqrt()
    if quality is not None:
        weights = weights * as_quality(quality, pool.count, pool.device)
        check_enough_quality(weights, whole.k)
    parts = _all_parts(whole)
    gram = core_gram(pool, parts, whole.blocks)
    return assemble(parts, parts, gram, weights, whole.k, pool.tolerance)


def _all_parts(coreset: Coreset) -> Tensor:
    return torch.arange(len(coreset.cores), device=coreset.cores.device)
