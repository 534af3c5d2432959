"""How a sampler counts its epochs, and resumes within one."""

import abc
from collections.abc import Callable, Iterator

from torch.utils.data import Sampler

from ..support.arguments import as_count, as_seed

__all__ = ["Epoch", "EpochSampler"]


# Maps a position in one epoch to its batch.
Epoch = Callable[[int], list[int]]


class EpochSampler(Sampler[list[int]], abc.ABC):
    """Each pass is a new epoch. One from `set_epoch` stays until its last batch is taken."""

    def __init__(self, seed: int, rank: int, world_size: int) -> None:
        self.seed = as_seed(seed)
        self.rank = as_count(rank, "rank", 0)
        self.world_size = as_count(world_size, "world_size")
        if self.rank >= self.world_size:
            raise ValueError(f"rank={rank} must be below world_size={world_size}. Pass both.")
        self.epoch = 0
        self._held = False

    @property
    def sampler(self) -> "EpochSampler":
        """Itself. Lightning and Accelerate call `set_epoch` on this attribute."""
        return self

    def set_epoch(self, epoch: int) -> None:
        """Make the next pass yield `epoch`."""
        self.epoch = as_count(epoch, "epoch", 0)
        self._held = True

    def __iter__(self) -> Iterator[list[int]]:
        return _Pass(self)

    @abc.abstractmethod
    def __len__(self) -> int: ...

    @abc.abstractmethod
    def _open(self, epoch: int) -> Epoch: ...

    def _begin(self, epoch: int) -> None:
        # A loop that always breaks early must get new batches too.
        if not self._held:
            self.epoch = epoch + 1

    def _finish(self, epoch: int) -> None:
        if self._held and self.epoch == epoch:
            self.epoch, self._held = epoch + 1, False


class _Pass(Iterator[list[int]]):
    """One epoch. It takes its number at the first batch, since loaders discard some iterators."""

    def __init__(self, sampler: EpochSampler) -> None:
        self._sampler = sampler
        self._length = len(sampler)
        self._epoch: int | None = None
        self._position = 0
        self._batch_at: Epoch | None = None

    def __next__(self) -> list[int]:
        sampler = self._sampler
        if self._epoch is None:
            self._epoch, self._length = sampler.epoch, len(sampler)
            sampler._begin(self._epoch)
        if self._position >= self._length:
            raise StopIteration
        self._batch_at = self._batch_at or sampler._open(self._epoch)
        batch = self._batch_at(self._position)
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
        self._batch_at = None
        self._sampler._begin(self._epoch)
        if self._position >= self._length:
            self._sampler._finish(self._epoch)
