"""The items that a warm rebuild must visit, found without comparing each with every core."""

import torch
from torch import Tensor

from .job import Job

__all__ = ["strays"]

_RIVALS = 22
# Reading part by part jumps about, so it keeps within a stretch that can stay in memory.
_STRETCH_ELEMENTS = 1 << 26


def strays(job: Job, partition: Tensor, core_points: Tensor, neighbors: int) -> Tensor:
    """The sorted local items whose core may no longer be among their `neighbors` nearest.

    An item is compared with the cores around its own. It has strayed if `neighbors` of them are
    nearer than its own, or if it lies beyond them all, where they are no guide.
    """
    space = job.space
    core_diagonal = space.diagonal(core_points)
    spacing = _distances(job, core_points, core_points, core_diagonal).fill_diagonal_(
        torch.finfo(space.dtype).min
    )
    spacing, around = spacing.topk(min(_RIVALS + neighbors, job.size), largest=False)
    reach = spacing[:, -1] + (torch.inf if around.shape[1] == job.size else 0)
    job.begin("finding strays")
    flags = torch.empty(job.count, dtype=torch.bool, device=job.device)
    stretch = max(_STRETCH_ELEMENTS // space.width, 64 * job.size)
    for start in range(0, job.count, stretch):
        parts = partition[start : start + stretch]
        sizes = torch.bincount(parts, minlength=job.size).tolist()
        order = parts.argsort(stable=True) + start
        found = []
        for part, members in enumerate(order.to(job.items.rows.device).split(sizes)):
            rivals = core_points.index_select(0, around[part]), core_diagonal[around[part]]
            for block in job.blocks(len(members)):
                distances = _distances(job, job.items.points(members[block]), *rivals)
                nearer = (distances < distances[:, :1]).sum(1)
                found.append((nearer >= neighbors) | (distances[:, 0] >= reach[part]))
        flags[order] = torch.cat(found)
    return flags.nonzero().squeeze(1)


def _distances(job: Job, points: Tensor, cores: Tensor, core_diagonal: Tensor) -> Tensor:
    """Squared distances in the kernel's feature space."""
    distances = torch.add(core_diagonal, job.space.similarity(points, cores), alpha=-2)
    return distances.add_(job.space.diagonal(points).unsqueeze(1))
