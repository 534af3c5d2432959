"""A batch sampler that feeds a DataLoader from a CoreDPP."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor
from torch.utils.data import Sampler

from . import inputs
from .coreset.cover import batches_per_rank, cover_epoch, covered_count
from .module import CoreDPP
from .numerics import seeded_generator
from .rows import Rows

__all__ = ["CoreDPPBatchSampler"]

_ITEMS_PER_BLOCK = 8192
_FEWEST_BATCHES_PER_BLOCK = 16


class CoreDPPBatchSampler(Sampler[list[int]]):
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
        self.dpp = dpp
        self.num_batches = (
            None if num_batches is None else inputs.as_count(num_batches, "num_batches")
        )
        self.seed = inputs.as_seed(seed)
        self.mode = inputs.as_choice(mode, "mode", ("dpp", "cover"))
        self.rank = inputs.as_count(rank, "rank", 0)
        self.world_size = inputs.as_count(world_size, "world_size")
        self.refine = inputs.as_count(refine, "refine", 0)
        self.embeddings = embeddings
        if self.rank >= self.world_size:
            raise ValueError(f"rank={rank} must be below world_size={world_size}. Pass both.")
        if mode == "cover" and (refine or num_batches is not None):
            raise ValueError(
                "mode='cover' yields every item once, so it takes neither refine nor num_batches. "
                "Leave them out, or use mode='dpp'."
            )
        if refine:
            inputs.check_given_embeddings(embeddings)
            if dpp.is_fitted:
                dpp.ground(self._rows)
        self.epoch = 0
        self._held = False

    @property
    def embeddings(self) -> Any:
        """The embeddings that `refine` reads."""
        return None if self._rows is None else self._rows.data

    @embeddings.setter
    def embeddings(self, embeddings: Any) -> None:
        self._rows: Rows | None = None if embeddings is None else inputs.as_rows(embeddings)

    @property
    def batch_size(self) -> int:
        """k. There is no `drop_last`, since Lightning would rebuild a sampler that had both."""
        return self.dpp.k

    @property
    def sampler(self) -> "CoreDPPBatchSampler":
        """Itself. Lightning and Accelerate call `set_epoch` on this attribute."""
        return self

    def set_epoch(self, epoch: int) -> None:
        """Make the next pass yield `epoch`."""
        self.epoch = inputs.as_count(epoch, "epoch", 0)
        self._held = True

    def __len__(self) -> int:
        coreset = self.dpp.coreset
        if self.mode == "cover":
            return sum(batches_per_rank(covered_count(coreset), coreset.k, self.world_size))
        return self.num_batches or max(1, self.dpp.num_items // coreset.k // self.world_size)

    def __iter__(self) -> Iterator[list[int]]:
        return _Pass(self)

    def _begin(self, epoch: int) -> None:
        # A loop that always breaks early must get new batches too.
        if not self._held:
            self.epoch = epoch + 1

    def _finish(self, epoch: int) -> None:
        if self._held and self.epoch == epoch:
            self.epoch, self._held = epoch + 1, False


class _Pass(Iterator[list[int]]):
    """One epoch. It takes its number at the first batch, since loaders discard some iterators."""

    def __init__(self, sampler: CoreDPPBatchSampler) -> None:
        self._sampler = sampler
        self._length = len(sampler)
        self._epoch: int | None = None
        self._position = 0
        self._cover: list[Tensor] | None = None
        self._block: list[list[int]] = []
        self._block_start = -1
        self._block_source: Tensor | None = None

    def __next__(self) -> list[int]:
        sampler = self._sampler
        if self._epoch is None:
            self._epoch, self._length = sampler.epoch, len(sampler)
            sampler._begin(self._epoch)
        if self._position >= self._length:
            raise StopIteration
        batch = self._covering(self._epoch) if sampler.mode == "cover" else self._drawn(self._epoch)
        self._position += 1
        if self._position == self._length:
            sampler._finish(self._epoch)
        return batch

    def state_dict(self) -> dict[str, int]:
        """Where this pass stands, for torchdata's `StatefulDataLoader`."""
        epoch = self._sampler.epoch if self._epoch is None else self._epoch
        return {"epoch": epoch, "position": self._position}

    def load_state_dict(self, state: dict[str, int]) -> None:
        """Go on from a saved place."""
        self._epoch, self._position = state["epoch"], state["position"]
        self._cover, self._block_start = None, -1
        self._sampler._begin(self._epoch)
        if self._position >= self._length:
            self._sampler._finish(self._epoch)

    def _covering(self, epoch: int) -> list[int]:
        sampler = self._sampler
        if self._cover is None:
            generator = seeded_generator(sampler.seed, epoch)
            coreset = sampler.dpp.coreset
            self._cover = cover_epoch(coreset, sampler.rank, sampler.world_size, generator)
        batch: list[int] = self._cover[self._position].tolist()
        return batch

    def _drawn(self, epoch: int) -> list[int]:
        sampler, dpp = self._sampler, self._sampler.dpp
        size = _FEWEST_BATCHES_PER_BLOCK
        size = size if sampler.refine else max(size, _ITEMS_PER_BLOCK // dpp.k)
        start = self._position - self._position % size
        if start != self._block_start or dpp.core_kernel is not self._block_source:
            self._block = dpp.sample(
                min(size, self._length - start),
                refine=sampler.refine,
                embeddings=sampler._rows,
                generator=seeded_generator(sampler.seed, epoch, sampler.rank, start),
            ).tolist()
            self._block_start, self._block_source = start, dpp.core_kernel
        return self._block[self._position - start]
