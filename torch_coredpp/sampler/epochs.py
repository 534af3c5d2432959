"""How a sampler counts its epochs, and resumes within one.

A *pass* is one loop over a sampler. Every pass uses up its epoch, however early it ends. It does so
at its first batch, but after `set_epoch` or a load only at its second, or at its end. So a look at
one batch does not spoil a resume.

Three parties may say which epoch it is: the sampler itself, which counts its passes; the user, by
`set_epoch`; and a framework, through a `FrameworkCounter`. All three write to one `EpochClock`,
which gives the `Cursor` where the next pass begins.
"""

import abc
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

from torch.utils.data import Sampler

from ..saving import Attributes, Record, SavedByRecord
from ..support.arguments import as_count, as_seed

# Maps a position in one epoch to its batch.
BatchAt = Callable[[int], list[int]]


class Cursor(NamedTuple):
    """Where a pass over a sampler stands.

    Attributes:
        epoch: The number of the epoch.
        attempt: How many passes of that number came before. Accelerate repeats an epoch's number
            after a loop breaks early, and Lightning cycles a short loader within one epoch. Each
            of those passes must still get new batches.
        position: How many batches of the pass have gone by.
    """

    epoch: int
    attempt: int = 0
    position: int = 0

    @property
    def key(self) -> int | str:
        """What tells this pass's batches from those of any other, for a seed."""
        if self.attempt == 0:
            return self.epoch
        return f"{self.epoch}, attempt {self.attempt}"


@dataclass
class EpochClock:
    """Decides where the next pass begins.

    Attributes:
        epoch: The next epoch.
        attempt: Its attempt.
        is_pinned: Whether `epoch` was set, and no pass has used it up yet.
        requested: The highest epoch that the user has set since a pass last began.
        resume: Where to begin instead, if the next epoch is this cursor's.
        latest: Where the latest pass stands, unless an epoch has been set since.
        unfinished: The last pass's cursor if it was cut short, kept to number the next attempt.
            Unlike `latest`, it outlasts the sampler's `set_epoch`, which Accelerate calls first.
        is_led: Whether a framework numbers the epochs. The next number is then the framework's to
            give, and a pass that comes before it is a further attempt at the `latest` epoch.
    """

    epoch: int = 0
    attempt: int = 0
    is_pinned: bool = False
    requested: int = 0
    resume: Cursor | None = None
    latest: Cursor | None = None
    unfinished: Cursor | None = None
    is_led: bool = False

    def next_epoch(self) -> Cursor:
        """Where the next epoch begins."""
        if self.resume is not None and self.resume.epoch == self.epoch:
            return self.resume
        return Cursor(self.epoch, self.attempt)

    def next_pass(self) -> Cursor:
        """Where the next pass begins."""
        if self.is_led and not self.is_pinned and self.latest is not None:
            return Cursor(self.latest.epoch, self.latest.attempt + 1)
        return self.next_epoch()

    def under_way(self) -> Cursor | None:
        """Where the latest pass stands, if it has batches left and no epoch has been set since."""
        return None if self.unfinished is None else self.latest

    def request(self, epoch: int, resume: Cursor | None = None) -> None:
        """Take an epoch from the user."""
        self._pin(epoch, attempt=0, is_led=False)
        self.requested = max(self.requested, epoch)
        if resume is not None:
            self.resume = resume

    def follow(self, epoch: int, is_repeat: bool) -> None:
        """Take an epoch from a framework, which may repeat that of an unfinished pass."""
        attempt = 0
        if is_repeat and self.unfinished is not None:
            attempt = self.unfinished.attempt + 1
            self.resume = None
        self._pin(epoch, attempt, is_led=True)
        self.requested = 0
        self.unfinished = None

    def begin(self, cursor: Cursor) -> None:
        """Note that a pass has begun at `cursor`."""
        self.requested = 0
        if cursor != self.resume:
            self.resume = None
        if not self.is_pinned:
            self.epoch = cursor.epoch + 1
        elif self.latest is not None:
            # The epoch has been looked at already. A framework would have given its count again.
            self.is_led = False

    def move_to(self, cursor: Cursor, is_finished: bool) -> None:
        """Note where a pass stands."""
        self.latest = cursor
        self.unfinished = None if is_finished else cursor
        if is_finished:
            self.note_training()

    def use_up(self) -> None:
        """Go on from an epoch that was set, if the latest pass is that epoch's."""
        if self.is_pinned and self.latest is not None and self.latest.epoch == self.epoch:
            self.epoch += 1
            self.attempt = 0
            self.is_pinned = False

    def note_training(self) -> None:
        """Note that the latest pass is surely more than a look, as workers' first batches may be.

        Only then is the start of a resumed epoch forgotten, so `set_epoch` can undo such a look.
        """
        self.use_up()
        if self.latest is not None:
            self.resume = None

    def _pin(self, epoch: int, attempt: int, is_led: bool) -> None:
        self.epoch = epoch
        self.attempt = attempt
        self.is_pinned = True
        self.is_led = is_led
        self.latest = None


class EpochSampler(SavedByRecord, Sampler[list[int]], abc.ABC):
    """A batch sampler that counts epochs. A subclass gives its length, and a pass's batches."""

    # Whether a `StatefulDataLoader` has just asked a pass for its state. It asks the sampler next.
    _loader_asked = False
    # The clock as it was before the last `load_state_dict`, until a pass begins or an epoch is set.
    _clock_before_load: EpochClock | None = None

    def __init__(self, seed: int, rank: int, world_size: int) -> None:
        self.seed = as_seed(seed)
        self.rank = as_count(rank, "rank", 0)
        self.world_size = as_count(world_size, "world_size")
        if self.rank >= self.world_size:
            raise ValueError(f"rank={rank} must be below world_size={world_size}. Pass both.")
        self._clock = EpochClock()

    @property
    def epoch(self) -> int:
        """The number of the next epoch.

        Do not log or save it during an epoch, because it is then one ahead.
        """
        return self._clock.epoch

    @epoch.setter
    def epoch(self, epoch: int) -> None:
        self._clock.epoch = epoch
        self._clock.latest = None

    def set_epoch(self, epoch: int, start: int | None = None) -> None:
        """Choose the epoch that the next pass over the sampler yields.

        You need not call it, since each pass is a new epoch by itself. Call it to resume a run, or
        to repeat an epoch. The pass after that one is the next epoch, even if you leave the loop
        early. Only a look at the first batch alone, with no workers, leaves the epoch unused.

        Args:
            epoch: The number of the epoch, from 0.
            start: How many of that epoch's batches to skip, to resume within it. With None, a
                start that was set for the same epoch before still holds.

        Raises:
            ValueError: If either number is negative.

        Example:
            >>> from torch_coredpp import CoreDPP, CoreDPPBatchSampler
            >>> sampler = CoreDPPBatchSampler(CoreDPP(k=4).fit(torch.randn(100, 8)))
            >>> first_epoch = list(sampler)
            >>> sampler.set_epoch(0, start=20)
            >>> list(sampler) == first_epoch[20:]
            True
        """
        epoch = as_count(epoch, "epoch", 0)
        resume = None
        if start is not None:
            resume = Cursor(epoch, position=as_count(start, "start", 0))
        self._clock.request(epoch, resume)
        self._clock_before_load = None

    @cached_property
    def sampler(self) -> "FrameworkCounter":
        """The object to which Lightning, Fabric and Accelerate report their count of epochs.

        They call `batch_sampler.sampler.set_epoch` by themselves, so you need not use it.
        """
        return FrameworkCounter(self)

    @property
    def drop_last(self) -> NoReturn:
        """This attribute is left out on purpose, so reading it raises `AttributeError`.

        Lightning takes a sampler that has it for torch's own `BatchSampler`, and rebuilds it.
        """
        # Only wrappers that shard ask for it.
        if self.world_size > 1:
            warnings.warn(
                f"This sampler is already one shard of {self.world_size}, and a wrapper seems to "
                "shard it again, which would drop batches. Leave out rank and world_size, or do "
                "not prepare the loader; under Lightning, pass use_distributed_sampler=False.",
                stacklevel=2,
            )
        raise AttributeError(
            "This sampler has no attribute drop_last, since Lightning would then rebuild it. If a "
            "library needs one, as sentence-transformers does, use a subclass that sets "
            "drop_last = False, and assign the library's value to it."
        )

    def __iter__(self) -> Iterator[list[int]]:
        return _Pass(self)

    @abc.abstractmethod
    def __len__(self) -> int: ...

    @abc.abstractmethod
    def _open(self, start: Cursor) -> BatchAt:
        """The batches of a pass that begins at `start`."""

    def _is_asked_by_loader(self) -> bool:
        """Whether this call of `state_dict` comes from a `StatefulDataLoader`."""
        is_asked = self._loader_asked
        self._loader_asked = False
        return is_asked

    def _check_position(self, position: int | None) -> None:
        if position is not None and as_count(position, "position", 0) > len(self):
            raise ValueError(
                f"position={position} is beyond an epoch of {len(self)} batches. Count the batches "
                "since this epoch began."
            )

    def _resume_at(self, cursor: Cursor) -> None:
        """Take the cursor of a state that is being loaded."""
        self._clock_before_load = replace(self._clock)
        self._clock.request(cursor.epoch, cursor)

    def _write_epochs(self) -> Record:
        """The entry "epochs" of a subclass's record."""
        clock = self._clock
        record: Record = {
            "epoch": clock.epoch,
            "attempt": clock.attempt,
            "is_pinned": clock.is_pinned,
            "requested": clock.requested,
            "resume": clock.resume and tuple(clock.resume),
            "unfinished": clock.unfinished and tuple(clock.unfinished),
            "latest": clock.latest and tuple(clock.latest),
            "is_led": clock.is_led,
            "framework": None,
        }
        counter = vars(self).get("sampler")
        if isinstance(counter, FrameworkCounter):
            record["framework"] = {"offset": counter._offset, "count": counter._count}
        return record

    def _read_epochs(self, record: Record) -> None:
        # The records of 0.1.0 lack "latest" and "is_led".
        latest = record.get("latest")
        self._clock = EpochClock(
            epoch=record["epoch"],
            attempt=record["attempt"],
            is_pinned=record["is_pinned"],
            requested=record["requested"],
            resume=record["resume"] and Cursor(*record["resume"]),
            latest=latest and Cursor(*latest),
            unfinished=record["unfinished"] and Cursor(*record["unfinished"]),
            is_led=record.get("is_led", False),
        )
        if record["framework"] is not None:
            counter = FrameworkCounter(self)
            counter._offset = record["framework"]["offset"]
            counter._count = record["framework"]["count"]
            self.sampler = counter

    def _public_among(self, attributes: Attributes) -> Attributes:
        public = super()._public_among(attributes)
        # The record holds our counter, but a subclass may have put its own sampler here.
        if isinstance(public.get("sampler"), FrameworkCounter):
            del public["sampler"]
        return public


class FrameworkCounter:
    """A framework's count of epochs. Otherwise it stands for the sampler itself.

    Fabric and Accelerate count from 0 after a restart, so their count is taken to go on from any
    later epoch that the user has set.
    """

    def __init__(self, owner: EpochSampler) -> None:
        self._owner = owner
        # What to add to the framework's count, and the last count that it gave.
        self._offset = 0
        self._count = -1

    def set_epoch(self, epoch: int) -> None:
        """Take the framework's count."""
        clock = self._owner._clock
        count = as_count(epoch, "epoch", 0)
        self._offset = max(self._offset, clock.requested - count)
        clock.follow(count + self._offset, is_repeat=count == self._count)
        self._count = count

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._owner, name)

    def __iter__(self) -> Iterator[list[int]]:
        return iter(self._owner)

    def __len__(self) -> int:
        return len(self._owner)

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self._owner, "sampler")


class _Pass(Iterator[list[int]]):
    """One epoch. It begins only once its first batch is made.

    Loaders discard some iterators, and an error or an interrupt may come before that batch.
    """

    def __init__(self, sampler: EpochSampler) -> None:
        self._sampler = sampler
        self._length = len(sampler)
        self._cursor: Cursor | None = None
        self._batch_at: BatchAt | None = None

    def __next__(self) -> list[int]:
        clock = self._sampler._clock
        is_first = self._cursor is None
        cursor = self._cursor or clock.next_pass()
        if is_first:
            self._length = len(self._sampler)
        if cursor.position >= self._length:
            if is_first:
                self._begin(cursor)
            raise StopIteration
        batch_at = self._batch_at or self._sampler._open(cursor)
        batch = batch_at(cursor.position)

        if is_first:
            self._begin(cursor)
        self._batch_at = batch_at
        self._move_to(cursor._replace(position=cursor.position + 1))
        if not is_first:
            clock.use_up()
        return batch

    def state_dict(self) -> dict[str, int]:
        """Where this pass stands, for torchdata's `StatefulDataLoader`."""
        self._sampler._loader_asked = True
        cursor = self._cursor or self._sampler._clock.next_pass()
        return cursor._asdict()

    def load_state_dict(self, state: dict[str, int]) -> None:
        """Go on from a saved position.

        The loader has just loaded the sampler's own state. This position takes the place of the one
        in that state, which would overrule a `set_epoch` that came after the loader was saved.
        """
        self._sampler._clock = self._sampler._clock_before_load or self._sampler._clock
        self._batch_at = None
        self._begin(Cursor(state["epoch"], state.get("attempt", 0), state["position"]))

    def _begin(self, cursor: Cursor) -> None:
        self._sampler._clock_before_load = None
        self._sampler._clock.begin(cursor)
        self._move_to(cursor)

    def _move_to(self, cursor: Cursor) -> None:
        self._cursor = cursor
        self._sampler._clock.move_to(cursor, is_finished=cursor.position >= self._length)
