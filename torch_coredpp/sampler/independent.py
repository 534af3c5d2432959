"""Epochs of independent draws, which are made a block at a time."""

from collections.abc import Callable

from ..items.rows import Rows
from ..module import CoreDPP
from ..support.randomness import seeded_generator
from .epochs import Epoch

__all__ = ["Independent"]


_ITEMS_PER_BLOCK = 8192
_FEWEST_BATCHES_PER_BLOCK = 16


class Independent:
    """Batches that are each a draw of `dpp`, with `refine` sweeps on what `rows` returns."""

    def __init__(
        self, dpp: CoreDPP, num_batches: int | None, refine: int, rows: Callable[[], Rows | None]
    ) -> None:
        self._dpp, self._num_batches, self._refine, self._rows = dpp, num_batches, refine, rows

    def length(self, world_size: int) -> int:
        """The number of batches on each rank."""
        count = len(self._dpp.coreset.partition)
        return self._num_batches or max(1, count // self._dpp.k // world_size)

    def open(self, seed: int, epoch: int, rank: int, world_size: int) -> Epoch:
        """One rank's epoch. It sees a new coreset at the next batch."""
        dpp, length = self._dpp, self.length(world_size)
        # A module in blocks pays its overhead once for each size that a block's share takes.
        items = _ITEMS_PER_BLOCK * (1 if dpp.blocks == 1 else 16)
        size = max(_FEWEST_BATCHES_PER_BLOCK, 0 if self._refine else items // dpp.k)
        block: list[list[int]] = []
        block_start, source = -1, dpp.coreset

        def batch_at(position: int) -> list[int]:
            nonlocal block, block_start, source
            start = position - position % size
            if start != block_start or not dpp._still_holds(source):
                block = dpp.sample(
                    min(size, length - start),
                    refine=self._refine,
                    embeddings=self._rows(),
                    generator=seeded_generator(seed, epoch, rank, start),
                ).tolist()
                block_start, source = start, dpp.coreset
            return block[position - start]

        return batch_at
