"""A batch sampler that feeds a DataLoader from a CoreDPP: independent draws, or stratified."""

from typing import Any

import torch
from torch import Tensor

from ..coreset.draws import Coreset
from ..items.convert import as_rows, check_given_embeddings
from ..items.rows import Rows
from ..module import CoreDPP
from ..support.arguments import as_choice, as_count
from ..support.randomness import seeded_generator
from .epochs import Epoch, EpochSampler

# Independent draws are made a block at a time, since each call costs a GPU a thousand launches.
_ITEMS_PER_BLOCK = 1 << 15
_FEWEST_BATCHES_PER_BLOCK = 16


class CoreDPPBatchSampler(EpochSampler):
    """Batches of indices, for `DataLoader(dataset, batch_sampler=...)`.

    An epoch is a function of the seed, the epoch number, the rank and the module's present
    coreset. Each pass over the sampler is a new epoch. After `set_epoch`, the epoch stays as set
    until its last batch has been taken.

    Args:
        dpp: The module to draw from. Later rebuilds are seen.
        num_batches: Batches for each rank in an epoch. By default N // k // world_size, at least 1.
        seed: The same on all ranks.
        mode: "dpp" draws each batch independently, so items repeat and rare regions are favoured.
            "cover" is stratified, not a k-DPP: it yields every item of positive quality once.
        rank: This process, from 0. The sampler shards only on what is passed here.
        world_size: The number of processes.
        refine: Sweeps of the exchange chain for each batch.
        embeddings: The embeddings, for `refine`. Assign to this attribute after a rebuild.

    Example:
        >>> dpp = CoreDPP(k=4, seed=0).fit(torch.randn(100, 8))
        >>> loader = torch.utils.data.DataLoader(range(100), batch_sampler=CoreDPPBatchSampler(dpp))
        >>> len(loader), next(iter(loader)).shape
        (25, torch.Size([4]))
    """

    def __init__(
        self,
        dpp: CoreDPP,
        num_batches: int | None = None,
        *,
        seed: int = 0,
        mode: str = "dpp",
        rank: int = 0,
        world_size: int = 1,
        refine: int = 0,
        embeddings: Any = None,
    ) -> None:
        if not isinstance(dpp, CoreDPP):
            raise TypeError(
                f"dpp must be a CoreDPP, got {type(dpp).__name__}. Pass a fitted module, "
                "and under Lightning set use_distributed_sampler=False."
            )
        super().__init__(seed, rank, world_size)
        self.dpp = dpp
        self.num_batches = None if num_batches is None else as_count(num_batches, "num_batches")
        self.mode = as_choice(mode, "mode", ("dpp", "cover"))
        self.refine = as_count(refine, "refine", 0)
        self.embeddings = embeddings
        if mode == "cover" and (refine or num_batches is not None):
            raise ValueError(
                "mode='cover' yields every item once, so it takes neither refine nor num_batches. "
                "Leave them out, or use mode='dpp'."
            )
        if refine:
            check_given_embeddings(embeddings)
            if dpp.is_fitted:
                dpp.ground(self._rows)

    @property
    def embeddings(self) -> Any:
        """The embeddings that `refine` reads."""
        return None if self._rows is None else self._rows.data

    @embeddings.setter
    def embeddings(self, embeddings: Any) -> None:
        self._rows: Rows | None = None if embeddings is None else as_rows(embeddings)

    @property
    def batch_size(self) -> int:
        """The size of a batch, k."""
        return self.dpp.k

    def __len__(self) -> int:
        coreset = self.dpp.coreset
        count = len(coreset.partition)
        if self.mode == "dpp":
            return self.num_batches or max(1, count // coreset.k // self.world_size)
        count = int(coreset.quality.count_nonzero()) or count
        return sum(_batches_per_rank(count, coreset.k, self.world_size))

    def _open(self, epoch: int, start: int) -> Epoch:
        if self.mode == "dpp":
            return self._independent_draws(epoch)
        generator = seeded_generator(self.seed, epoch)
        batches = _stratified(self.dpp.coreset, self.rank, self.world_size, generator)
        return lambda position: batches[position].tolist()

    def _independent_draws(self, epoch: int) -> Epoch:
        """One rank's epoch. It sees a new coreset at the next batch."""
        dpp, length, seed = self.dpp, len(self), self.seed
        # A module in blocks pays its overhead once for each size that a block's share takes.
        items = _ITEMS_PER_BLOCK * (1 if dpp.blocks == 1 else 4)
        size = max(_FEWEST_BATCHES_PER_BLOCK, 0 if self.refine else items // dpp.k)
        block: list[list[int]] = []
        block_start, source = -1, dpp.coreset

        def batch_at(position: int) -> list[int]:
            nonlocal block, block_start, source
            start = position - position % size
            if start != block_start or not dpp._still_holds(source):
                block = dpp.sample(
                    min(size, length - start),
                    refine=self.refine,
                    embeddings=self._rows,
                    generator=seeded_generator(seed, epoch, self.rank, start),
                ).tolist()
                block_start, source = start, dpp.coreset
            return block[position - start]

        return batch_at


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


def _stratified(
    coreset: Coreset, rank: int, world_size: int, generator: torch.Generator
) -> list[Tensor]:
    """One rank's batches, with each part spread evenly. All ranks pass the same generator state."""

    def shuffled(count: int) -> Tensor:
        return torch.randperm(count, generator=generator, device="cpu")

    items = shuffled(len(coreset.partition))
    if len(coreset.quality):
        items = items[coreset.quality.cpu()[items] > 0]
    full, short = _batches_per_rank(len(items), coreset.k, world_size)
    # A rank's share depends on the seed alone, so ranks whose fits differ still miss no item.
    items = items[rank::world_size]
    items = items[shuffled(len(coreset.cores))[coreset.partition.cpu()[items]].argsort(stable=True)]
    # Evenly spaced positions in a list sorted by part take each part in proportion.
    left = len(items) - full * coreset.k
    offset = torch.randint(len(items), (), generator=generator, device="cpu")
    positions = (torch.arange(left, device="cpu") * len(items) + offset) // max(left, 1)
    in_tail = torch.zeros_like(items, dtype=torch.bool).index_fill_(0, positions, True)
    batches = items[~in_tail].view(coreset.k, full).T[shuffled(full)]
    return [*batches, *(items[in_tail][step::short] for step in range(short))]
