"""How a sampler counts its epochs, and resumes within one."""

import abc
import warnings
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NoReturn

from torch.utils.data import Sampler

from ..support.arguments import as_count, as_seed
from ..support.pickling import PlainPickle, pickled_as

# Maps a position in one epoch to its batch.
Epoch = Callable[[int], list[int]]
# As they stand in released pickles.
_FORMER_NAMES = {"_held": "_epoch_pinned", "_asked": "_requested_epoch"}


class EpochSampler(PlainPickle, Sampler[list[int]], abc.ABC):
    """Each pass is a new epoch. One from `set_epoch` stays until its last batch is taken."""

    # Defaults on the class also serve samplers that were pickled without them.
    _start = (0, 0)
    _retries = 0
    _requested_epoch: int | None = None
    _unfinished = False
    # Set by a pass that a loader has just asked where it stands.
    _loader_asked = False

    def __init__(self, seed: int, rank: int, world_size: int) -> None:
        self.seed = as_seed(seed)
        self.rank = as_count(rank, "rank", 0)
        self.world_size = as_count(world_size, "world_size")
        if self.rank >= self.world_size:
            raise ValueError(f"rank={rank} must be below world_size={world_size}. Pass both.")
        self.epoch = 0
        self._epoch_pinned = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(
            {_FORMER_NAMES.get(name, name): value for name, value in state.items()}
        )

    def set_epoch(self, epoch: int, start: int | None = None) -> None:
        """Make the next pass yield `epoch`. To resume within it, `start` skips some batches."""
        self.epoch = as_count(epoch, "epoch", 0)
        if start is not None:
            self._start = (self.epoch, as_count(start, "start", 0))
        self._epoch_pinned = True
        self._requested_epoch = max(self.epoch, self._requested_epoch or 0)

    @cached_property
    def sampler(self) -> "_Counter":
        """Where Lightning, Fabric and Accelerate report their own count of epochs."""
        return _Counter(self)

    @property
    def drop_last(self) -> NoReturn:
        """Absent, or Lightning would rebuild the sampler. Only wrappers that shard ask for it."""
        if self.world_size > 1:
            warnings.warn(
                f"This sampler is already one shard of {self.world_size}, and a wrapper seems to "
                "shard it again, which would drop batches. Leave out rank and world_size, or do "
                "not prepare the loader; under Lightning, pass use_distributed_sampler=False.",
                stacklevel=2,
            )
        raise AttributeError("This sampler has no drop_last.")

    def __iter__(self) -> Iterator[list[int]]:
        return _Pass(self)

    @abc.abstractmethod
    def __len__(self) -> int: ...

    @abc.abstractmethod
    def _open(self, epoch: int, start: int) -> Epoch: ...

    def _upcoming(self) -> tuple[int, int]:
        """The epoch of the next pass, and its first batch."""
        return self._start if self._start[0] == self.epoch else (self.epoch, 0)

    def _begin(self, epoch: int) -> None:
        self._requested_epoch, self._unfinished = None, True
        # A loop that always breaks early must get new batches too.
        if not self._epoch_pinned:
            self.epoch = epoch + 1

    def _finish(self, epoch: int) -> None:
        self._unfinished, self._start, self._retries = False, (0, 0), 0
        if self._epoch_pinned and self.epoch == epoch:
            self.epoch, self._epoch_pinned = epoch + 1, False


@pickled_as("epoch counter")
class _Counter:
    """A framework's count of epochs. Otherwise it stands for the sampler itself.

    Fabric and Accelerate count from 0 after a restart, so their count is taken to go on from any
    later epoch that the user has set. Accelerate repeats its count after a loop breaks early.
    """

    def __init__(self, owner: EpochSampler) -> None:
        self._owner, self._offset, self._count = owner, 0, -1

    def set_epoch(self, epoch: int) -> None:
        owner, count = self._owner, as_count(epoch, "epoch", 0)
        self._offset = max(self._offset, (owner._requested_epoch or 0) - count)
        owner._retries = owner._retries + 1 if count == self._count and owner._unfinished else 0
        owner.epoch, self._count = count + self._offset, count
        owner._epoch_pinned, owner._requested_epoch, owner._unfinished = True, None, False

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._owner, name)

    def __iter__(self) -> Iterator[list[int]]:
        return iter(self._owner)

    def __len__(self) -> int:
        return len(self._owner)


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
            self._length = len(sampler)
            self.load_state_dict(self._place())
        assert self._epoch is not None
        if self._position >= self._length:
            raise StopIteration
        if self._batch_at is None:
            self._batch_at = sampler._open(self._epoch + (sampler._retries << 32), self._position)
        batch = self._batch_at(self._position)
        self._position += 1
        if self._position == self._length:
            sampler._finish(self._epoch)
        return batch

    def state_dict(self) -> dict[str, int]:
        """Where this pass stands, for torchdata's `StatefulDataLoader`."""
        self._sampler._loader_asked = True
        return self._place()

    def _place(self) -> dict[str, int]:
        if self._epoch is None:
            return dict(zip(("epoch", "position"), self._sampler._upcoming(), strict=True))
        return {"epoch": self._epoch, "position": self._position}

    def load_state_dict(self, state: dict[str, int]) -> None:
        """Go on from a saved position."""
        self._epoch, self._position, self._batch_at = state["epoch"], state["position"], None
        self._sampler._begin(self._epoch)
        if self._position >= self._length:
            self._sampler._finish(self._epoch)
