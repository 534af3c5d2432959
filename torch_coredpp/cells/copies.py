"""Exact copies among the items, found by hashing their rows."""

import torch
from torch import Tensor

from ..items.binding import BoundItems
from ..support.randomness import seeded_generator
from .jobs import scan

__all__ = ["originals"]


def originals(items: BoundItems, index: Tensor, priority: Tensor) -> Tensor:
    """For each item at `index`, the place of its copy of the highest `priority`, then the first."""
    source, device = items.source, items.device
    generator = seeded_generator("copies")
    factors = torch.randint(1 << 62, (2 * source.dim,), generator=generator, device="cpu").to(
        device
    )

    def hashes(local: Tensor) -> Tensor:
        # Adding 0 turns -0 into 0. The shift keeps a round number's few bits from overflowing.
        bits = (source.read(local, device) + 0.0).view(torch.int32)
        return bits.bitwise_xor_(bits >> 20).long().mul_(factors[: bits.shape[1]]).sum(1)

    groups = scan(items, index, hashes, torch.zeros_like(index)).unique(return_inverse=True)[1]
    best = torch.empty_like(priority).scatter_reduce_(
        0, groups, priority, "amax", include_self=False
    )
    places = torch.arange(len(index), device=device).masked_fill_(
        priority < best[groups], len(index)
    )
    return torch.empty_like(index).scatter_reduce_(0, groups, places, "amin", include_self=False)[
        groups
    ]
