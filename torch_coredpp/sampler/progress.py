"""How far training has come in an epoch. Workers draw ahead, so the observed items tell best."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor


@dataclass
class Progress:
    """Matches the calls of `observe` to the batches that were handed out.

    The matching waits until the position is asked for, since indices may lie on a device.

    Attributes:
        batches: (steps, batch_size) this rank's epoch.
        start: The batch at which this pass began.
        drawn: How many batches the loader has taken, from the epoch's beginning.
        reached: The number of the batch after the last one observed.
        turns: How many ranks take turns at these batches, as under Accelerate.
        skips: Whether some batch has gone by unobserved, in this epoch or an earlier one.
        draws_ahead: Whether the loader has been seen ahead of training, or None if nothing has.
        attempt: The attempt at this epoch, as in a `Place`.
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
    # The items observed of the last batch, and each unmatched call's indices with `drawn` then.
    _observed: set[int] = field(default_factory=set)
    _calls: list[tuple[Tensor, int]] = field(default_factory=list)

    def note(self, indices: Tensor) -> None:
        """Record a call of `observe`."""
        self._calls.append((indices, self.drawn))

    def position(self) -> tuple[int, bool]:
        """The number of batches that have been trained on, and whether that is certain."""
        for indices, drawn in self._calls:
            self._match(set(indices.tolist()), drawn)
        self._calls.clear()
        steps = math.ceil((self.reached - self.start) / self.turns)
        reached = min(self.start + steps * self.turns, self.drawn)
        if reached == self.drawn or (self.draws_ahead and not self.skips):
            return reached, True
        if self.draws_ahead is None:
            return self.drawn, False
        if not self.draws_ahead and (self.skips or self.drawn > reached + 1):
            return self.drawn, True
        return reached, False

    def batches_used(self) -> int:
        """How many batches the epoch is charged for.

        Those that workers drew ahead of a loop that broke early do not count. Once the loader has
        taken the last batch they all do, since the last few may simply have gone unobserved.
        """
        if self.drawn == len(self.batches):
            return self.drawn
        return self.position()[0]

    def _match(self, items: set[int], drawn: int) -> None:
        """Find the batch that a call's `items` came from: part of one, or several whole."""

        def batch(number: int) -> set[int]:
            return set(self.batches[number].tolist())

        goes_on = self.reached > self.start and items <= batch(self.reached - 1)
        if not items or (goes_on and not items <= self._observed):
            self._observed |= items
            return
        # Items that were observed already are a second view, unless the next batch holds them too.
        waiting = range(self.reached, min(drawn, self.reached + 1) if goes_on else drawn)
        found = self._first_match(items, waiting)
        if found is None:
            # Accelerate pads the last step with batches from the epoch's start.
            is_padding = self.turns > 1 and drawn == len(self.batches) and not goes_on
            self.reached = drawn if is_padding else self.reached
            return
        self.skips |= found >= self.reached + self.turns
        self.reached = found + 1
        self._observed = items
        while (
            len(items) > self.batches.shape[1]
            and self.reached < drawn
            and batch(self.reached) <= items
        ):
            self.reached += 1
        self.draws_ahead = bool(self.draws_ahead) or drawn > self.reached

    def _first_match(self, items: set[int], waiting: range) -> int | None:
        """The first of the `waiting` batches that holds all of `items`, or lies within them."""
        if not waiting:
            return None
        shared = min(len(items), self.batches.shape[1])
        if len(items.intersection(self.batches[waiting[0]].tolist())) == shared:
            return waiting[0]
        # Calls that match no batch would otherwise each cost a walk through the whole epoch.
        drawn_items, numbers = self._batches_by_item
        wanted = np.fromiter(items, np.int64)
        firsts = drawn_items.searchsorted(wanted)
        counts = drawn_items.searchsorted(wanted, "right") - firsts
        places = np.arange(counts.sum()) + (firsts - counts.cumsum() + counts).repeat(counts)
        candidates, overlaps = np.unique(numbers[places], return_counts=True)
        matches = candidates[overlaps == shared].tolist()
        return next((number for number in matches if number in waiting), None)

    @cached_property
    def _batches_by_item(self) -> tuple[np.ndarray[Any, Any], np.ndarray[Any, Any]]:
        """The epoch's items in ascending order, and the number of the batch that each is in."""
        items, slots = self.batches.flatten().sort()
        return items.numpy(), (slots // self.batches.shape[1]).numpy()
