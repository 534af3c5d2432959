"""The items that a warm rebuild must visit, found without comparing each with every core."""

import torch
from torch import Tensor

from .context import FitContext

__all__ = ["find_drifted"]

_RIVALS = 22
# Reading part by part jumps about, so it keeps within a stretch that can stay in memory.
_STRETCH_ELEMENTS = 1 << 26


def find_drifted(fit: FitContext, partition: Tensor, core_points: Tensor, neighbors: int) -> Tensor:
    """The sorted local items whose core may no longer be among their `neighbors` nearest.

    An item is compared with the cores around its own. It has drifted if `neighbors` of them are
    nearer than its own, or if it lies beyond them all, where they are no guide.
    """
    bound = fit.bound
    spacing = bound.distances(core_points, core_points).fill_diagonal_(-1)
    spacing, around = spacing.topk(min(_RIVALS + neighbors, fit.size), largest=False)
    reach = spacing[:, -1] + (torch.inf if around.shape[1] == fit.size else 0)
    fit.begin("finding drifted items")
    flags = torch.empty(fit.count, dtype=torch.bool, device=fit.device)
    stretch = max(_STRETCH_ELEMENTS // bound.width, 64 * fit.size)
    for start in range(0, fit.count, stretch):
        parts = partition[start : start + stretch]
        sizes = torch.bincount(parts, minlength=fit.size).tolist()
        order = parts.argsort(stable=True) + start
        found = []
        for part, members in enumerate(order.to(fit.items.rows.device).split(sizes)):
            rivals = core_points.index_select(0, around[part])
            for block in fit.blocks(len(members)):
                distances = bound.distances(fit.items.points(members[block]), rivals)
                nearer = (distances < distances[:, :1]).sum(1)
                found.append((nearer >= neighbors) | (distances[:, 0] >= reach[part]))
        flags[order] = torch.cat(found)
    return flags.nonzero().squeeze(1)
