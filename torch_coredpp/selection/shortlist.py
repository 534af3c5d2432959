"""The items worth a greedy search, when there are too many to search them all."""

import torch
from torch import Tensor

from ..fitting.build import Partition
from ..items.binding import BoundItems
from ..support.memory import block_slices
from ..support.precision import TINY

__all__ = ["shortlist"]


def shortlist(items: BoundItems, draft: Partition, weights: Tensor, count: int) -> Tensor:
    """Up to `count` sorted items of positive weight, equally many from each part where it has them.

    A part offers its core, and then the members that would add most volume to that core.
    """
    bound = items.bound
    sizes = torch.bincount(draft.partition, minlength=len(draft.cores)).tolist()
    members_by_part = draft.partition.argsort(stable=True).split(sizes)
    core_diagonal = draft.gram.diagonal().clamp_min(TINY)
    turns = torch.empty_like(draft.partition)
    for part, (members, core) in enumerate(zip(members_by_part, draft.cores.split(1), strict=True)):
        gains, core_point = weights[members], items.points(core)
        for block in block_slices(len(members), bound.width, items.device):
            points = items.points(members[block])
            overlap = bound.block(points, core_point).squeeze(1).double()
            residuals = bound.diagonal(points) - overlap.square() / core_diagonal[part]
            gains[block] *= residuals.clamp_min(1e-12 * core_diagonal[part])
        order = gains.masked_fill(members == core, torch.inf).argsort(descending=True, stable=True)
        turns[members[order]] = torch.arange(len(members), device=items.device)
    eligible = weights.nonzero().squeeze(1)
    return eligible[turns[eligible].argsort(stable=True)[:count]].sort().values
