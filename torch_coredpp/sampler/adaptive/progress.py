"""How far training has come in an epoch. Workers draw ahead, so the observed items tell best."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ...saving import Record
from ..epochs import Cursor


class Position(NamedTuple):
    """How many of an epoch's batches have been trained on, and whether that is certain."""

    batches: int
    is_certain: bool


@dataclass
class Progress:
    """One pass over an adaptive sampler. It matches calls of `observe` to the pass's batches.

    A loop may observe part of a batch, several batches at once, a batch twice, or only some of the
    batches. The matching waits until the position is asked for, since indices may lie on a device.

    Attributes:
        epoch: The epoch of this pass.
        batches: (num_batches, batch_size) this rank's epoch.
        start: The batch at which this pass began.
        drawn: How many batches the loader has taken, from the epoch's beginning.
        reached: The number of the batch after the last one observed.
        turns: How many processes take turns at these batches, as under Accelerate.
        skips: Whether some batch has gone by unobserved, in this epoch or an earlier one.
        draws_ahead: Whether the loader has been seen ahead of training, or None if nothing has.
        attempt: The attempt at this epoch, as in a `Cursor`.
        is_set_aside: Whether `set_epoch` has ended the pass, so that it is not to be resumed.
    """

    epoch: int
    batches: Tensor
    start: int
    drawn: int
    reached: int
    turns: int = 1
    skips: bool = False
    draws_ahead: bool | None = None
    attempt: int = 0
    is_set_aside: bool = False
    # The items observed of the last batch, and each unmatched call's indices with `drawn` then.
    _observed: set[int] = field(default_factory=set)
    _calls: list[tuple[Tensor, int]] = field(default_factory=list)

    @classmethod
    def begin(cls, cursor: Cursor, batches: Tensor, previous: "Progress | None") -> "Progress":
        """A pass that begins at `cursor`. The loop's habits carry over from the `previous` one."""
        progress = cls(
            epoch=cursor.epoch,
            attempt=cursor.attempt,
            batches=batches,
            start=cursor.position,
            drawn=cursor.position,
            reached=cursor.position,
        )
        if previous is not None:
            previous._match_waiting_calls()
            progress.skips = previous.skips
            progress.draws_ahead = previous.draws_ahead
        return progress

    def hand_out(self, position: int) -> list[int]:
        """The batch at `position`, which the loader now takes."""
        self.drawn = position + 1
        return self.batches[position].tolist()

    def note(self, indices: Tensor, turns: int) -> None:
        """Record a call of `observe`."""
        self._calls.append((indices, self.drawn))
        self.turns = turns

    def position(self) -> Position:
        """Where training stands. It lies between what was observed and what was drawn."""
        self._match_waiting_calls()
        # Where processes take turns, the others have trained on the rest of this one's step.
        steps = math.ceil((self.reached - self.start) / self.turns)
        observed = min(self.start + steps * self.turns, self.drawn)
        if observed == self.drawn:
            return Position(observed, is_certain=True)
        if self.draws_ahead is None:
            return Position(self.drawn, is_certain=False)
        if self.draws_ahead:
            # The batches in between wait in the workers, unless the loop skipped some of them.
            return Position(observed, is_certain=not self.skips)
        if self.skips or self.drawn > observed + 1:
            # Nothing is drawn ahead, so they were trained on without being observed.
            return Position(self.drawn, is_certain=True)
        # One batch is out, and its step may or may not have been made.
        return Position(observed, is_certain=False)

    def batches_used(self) -> int:
        """How many batches the epoch is charged for.

        Those that workers drew ahead of a loop that broke early do not count. Once the loader has
        taken the last batch they all do, since the last few may simply have gone unobserved.
        """
        if self.drawn == len(self.batches):
            return self.drawn
        return self.position().batches

    def _match_waiting_calls(self) -> None:
        for indices, drawn in self._calls:
            self._match(set(indices.tolist()), drawn)
        self._calls.clear()

    def _match(self, items: set[int], drawn: int) -> None:
        """Move `reached` past the batch that a call's `items` came from, of the first `drawn`."""
        if not items:
            return
        is_in_last_batch = self.reached > self.start and items <= self._items_of(self.reached - 1)
        if is_in_last_batch and not items <= self._observed:
            # A further part of that batch.
            self._observed |= items
            return

        waiting = range(self.reached, drawn)
        if is_in_last_batch:
            # They are a second view of that batch, unless the very next one holds them too.
            waiting = waiting[:1]
        found = self._first_match(items, waiting)
        if found is None:
            # Accelerate pads the last step with batches from the epoch's start.
            if self.turns > 1 and drawn == len(self.batches) and not is_in_last_batch:
                self.reached = drawn
            return

        if found >= self.reached + self.turns:
            self.skips = True
        self.reached = found + 1
        self._observed = items
        if len(items) > self.batches.shape[1]:
            # The call holds several whole batches.
            while self.reached < drawn and self._items_of(self.reached) <= items:
                self.reached += 1
        self.draws_ahead = bool(self.draws_ahead) or drawn > self.reached

    def _items_of(self, position: int) -> set[int]:
        return set(self.batches[position].tolist())

    def _first_match(self, items: set[int], waiting: range) -> int | None:
        """The first of the `waiting` batches that holds all of `items`, or lies within them."""
        if not waiting:
            return None
        full_overlap = min(len(items), self.batches.shape[1])
        if len(items & self._items_of(waiting[0])) == full_overlap:
            return waiting[0]
        # Calls that match no batch would otherwise each cost a walk through the whole epoch.
        drawn_items, numbers = self._batches_by_item
        wanted = np.fromiter(items, np.int64)
        firsts = drawn_items.searchsorted(wanted)
        counts = drawn_items.searchsorted(wanted, "right") - firsts
        # The ranges from each of `firsts`, of `counts` entries, laid end to end.
        range_starts = counts.cumsum() - counts
        entries = np.arange(counts.sum()) + (firsts - range_starts).repeat(counts)
        candidates, overlaps = np.unique(numbers[entries], return_counts=True)
        matches = candidates[overlaps == full_overlap].tolist()
        return next((number for number in matches if number in waiting), None)

    @cached_property
    def _batches_by_item(self) -> tuple[np.ndarray[Any, Any], np.ndarray[Any, Any]]:
        """The epoch's items in ascending order, and the number of the batch that each is in."""
        items, entries = self.batches.flatten().sort()
        numbers = entries // self.batches.shape[1]
        return items.numpy(), numbers.numpy()

    def record(self) -> Record:
        """For a pickle of the sampler."""
        self._match_waiting_calls()
        return {
            "epoch": self.epoch,
            "attempt": self.attempt,
            "batches": self.batches,
            "start": self.start,
            "drawn": self.drawn,
            "reached": self.reached,
            "turns": self.turns,
            "skips": self.skips,
            "draws_ahead": self.draws_ahead,
            "observed": sorted(self._observed),
            "calls": [],
        }

    @classmethod
    def from_record(cls, record: Record, is_set_aside: bool) -> "Progress":
        """The pass that gave `record`."""
        return cls(
            epoch=record["epoch"],
            attempt=record["attempt"],
            batches=record["batches"].cpu(),
            start=record["start"],
            drawn=record["drawn"],
            reached=record["reached"],
            turns=record["turns"],
            skips=record["skips"],
            draws_ahead=record["draws_ahead"],
            is_set_aside=is_set_aside,
            _observed=set(record["observed"]),
            _calls=list(record["calls"]),
        )
