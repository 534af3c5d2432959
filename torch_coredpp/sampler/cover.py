"""Stratified epochs: every item once, with each part dealt evenly over the batches."""

import torch
from torch import Tensor

from ..coreset.two_stage import Coreset
from ..module import CoreDPP
from ..support.randomness import seeded_generator
from .epochs import Epoch

__all__ = ["Cover"]


class Cover:
    """Batches that hold each item of positive quality once."""

    def __init__(self, dpp: CoreDPP) -> None:
        self._dpp = dpp

    def length(self, world_size: int) -> int:
        """The number of batches on each rank."""
        coreset = self._dpp.coreset
        count = int(coreset.quality.count_nonzero()) or len(coreset.partition)
        return sum(_batches_per_rank(count, coreset.k, world_size))

    def open(self, seed: int, epoch: int, rank: int, world_size: int) -> Epoch:
        """One rank's epoch, on the present coreset."""
        batches = _deal(self._dpp.coreset, rank, world_size, seeded_generator(seed, epoch))
        return lambda position: batches[position].tolist()


def _batches_per_rank(count: int, k: int, world_size: int) -> tuple[int, int]:
    """How many batches of k each rank gets, and how many shorter ones after them."""
    full, left = divmod(count, k * world_size)
    if left == 0 or left >= world_size:
        return full, int(left > 0)
    if full == 0 or k == 1:
        raise ValueError(
            f"{count} items in batches of at most {k} cannot give {world_size} ranks equally many "
            "batches. Use fewer ranks or a larger k."
        )
    # Too few are left to give each rank one, so the last full step is shared out with them.
    return full - 1, 2


def _deal(coreset: Coreset, rank: int, world_size: int, generator: torch.Generator) -> list[Tensor]:
    """One rank's batches, on the CPU. Every rank must pass the same generator state."""

    def shuffled(count: int) -> Tensor:
        return torch.randperm(count, generator=generator, device="cpu")

    items = shuffled(len(coreset.partition))
    if len(coreset.quality):
        items = items[coreset.quality.cpu()[items] > 0]
    items = items[shuffled(len(coreset.cores))[coreset.partition.cpu()[items]].argsort(stable=True)]
    full, short = _batches_per_rank(len(items), coreset.k, world_size)
    left = len(items) - full * world_size * coreset.k
    # Evenly spaced places in a list sorted by part take each part in proportion.
    offset = torch.randint(len(items), (), generator=generator, device="cpu")
    places = (torch.arange(left, device="cpu") * len(items) + offset) // max(left, 1)
    in_tail = torch.zeros_like(items, dtype=torch.bool).index_fill_(0, places, True)
    dealt = items[~in_tail].view(coreset.k, full * world_size).T
    batches = list(dealt[shuffled(len(dealt))[rank::world_size]])
    tail = items[in_tail]
    batches += [tail[rank + step * world_size :: short * world_size] for step in range(short)]
    return batches
