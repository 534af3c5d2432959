"""One worker's pass over a stream: read a window, embed it, keep a share, and deal batches."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..items.checks import LARGEST_VALUE
from ..items.convert import as_rows, odd_row
from ..module import CoreDPP
from ..sampler.cover import cover_batches
from ..selection.select import nearest_picks, select_quickly
from ..support.precision import precise_device, upload, warnings_suppressed
from ..support.randomness import argsort_with_random_ties, seeded_generator, uniform
from .cursor import Cursor
from .source import checksums_of_last, has_state, read_again, state_of, unshared


class Settings(NamedTuple):
    """The arguments of `diverse_stream`, and whether later epochs keep other items."""

    embed: Callable[[list[Any]], Any]
    batch_size: int
    keep: float
    window: int
    method: str
    seed: int
    device: torch.device | None
    varies_picks: bool


class Windows:
    """Yields the items that come after `cursor`, and moves it along."""

    def __init__(self, source: Iterable[Any], settings: Settings, cursor: Cursor) -> None:
        self._source = source
        self._has_state = has_state(source)
        self._settings = settings
        self._cursor = cursor
        # The items that are still to come, by their index.
        self._held: dict[int, Any] = {}

    def __iter__(self) -> Iterator[Any]:
        cursor = self._cursor
        if cursor.has_ended and not cursor.to_come():
            return
        if cursor.items_read:
            items, self._held = read_again(self._source, cursor)
        else:
            items = iter(self._source)
            cursor.source_states = self._source_states_at(0)
        while True:
            for index in cursor.order[cursor.position :]:
                cursor.position += 1
                yield self._held.pop(index)
            if cursor.has_ended:
                return
            # The window gets no name, so that it is freed before the next one is read.
            self._take_in(list(map(unshared, itertools.islice(items, self._settings.window))))

    def _take_in(self, window: list[Any]) -> None:
        """Move the cursor past `window`. If this fails, the cursor stays where it was."""
        cursor = self._cursor
        start = cursor.items_read
        # Before `embed`, which may change the items.
        checksums = checksums_of_last(window) if self._has_state else []
        indices, rows = self._deal(window) if window else (cursor.waiting, cursor.waiting_rows)
        has_ended = len(window) < self._settings.window
        ready = len(indices)
        if not has_ended:
            ready -= ready % self._settings.batch_size
        starts = {start, *(index - index % self._settings.window for index in indices)}
        states = [pair for pair in cursor.source_states if pair[0] in starts]
        states += self._source_states_at(start + len(window))
        self._held |= {index: window[index - start] for index in indices if index >= start}

        cursor.items_read += len(window)
        cursor.items_kept += len(indices) - len(cursor.waiting)
        cursor.has_ended = has_ended
        cursor.order = indices[:ready]
        cursor.position = 0
        cursor.waiting = indices[ready:]
        cursor.waiting_rows = None if rows is None else rows[ready:].clone()
        cursor.source_states = states
        cursor.checksums = checksums or cursor.checksums

    def _source_states_at(self, items_read: int) -> list[list[Any]]:
        return [[items_read, state_of(self._source)]] if self._has_state else []

    def _deal(self, window: list[Any]) -> tuple[list[int], Tensor]:
        """The indices and the rows of the waiting and the newly kept items, batch after batch."""
        cursor = self._cursor
        rows = self._embed(window)
        worker_id = cursor.worker[0] if cursor.worker else 0
        keys = self._settings.seed, max(cursor.epoch, 0), worker_id, cursor.items_read
        generator = seeded_generator(*keys)
        # Their advice is about arguments that a stream does not have, and would come every window.
        with warnings_suppressed():
            kept = self._choose(rows, generator)
            indices = cursor.waiting + (cursor.items_read + kept).tolist()
            rows = rows[kept]
            if cursor.waiting_rows is not None:
                rows = torch.cat([cursor.waiting_rows.to(rows.device), rows])
            order = _cover_order(rows, self._settings.batch_size, generator)
        return [indices[position] for position in order.tolist()], rows[upload(order, rows.device)]

    def _choose(self, rows: Tensor, generator: torch.Generator) -> Tensor:
        """The positions to keep. Rounding the running total keeps the share true over windows."""
        settings = self._settings
        cursor = self._cursor
        total = max(1, round(settings.keep * (cursor.items_read + len(rows))))
        count = min(total - cursor.items_kept, len(rows))
        if count in (0, len(rows)):
            return torch.arange(count, device=rows.device)
        picks = select_quickly(rows, count, settings.method, generator.initial_seed())
        # A random draw is another in each epoch already.
        if cursor.epoch > 0 and settings.varies_picks and settings.method != "sample":
            return _stand_ins(rows, picks, generator)
        return picks

    def _embed(self, window: list[Any]) -> Tensor:
        """The checked (n, d) rows of `window`, on the device that compares them."""
        with torch.no_grad():
            # A copy, since the function may sort or empty its list.
            embedded = self._settings.embed(list(window))
        try:
            found = as_rows(embedded, name="the rows from embed")
        except TypeError:
            fault = odd_row(embedded, self._describe)
            if fault is None:
                raise
            raise ValueError(f"Cannot read the rows from embed: {fault}.") from None
        if len(found) != len(window):
            raise ValueError(
                f"embed gave {len(found)} rows for {len(window)} items, from {self._describe(0)} "
                "on. It must give one row for each item of its list."
            )
        waiting_rows = self._cursor.waiting_rows
        if waiting_rows is not None and found.dim != waiting_rows.shape[1]:
            raise ValueError(
                f"embed gave {found.dim} values for {self._describe(0)}, and "
                f"{waiting_rows.shape[1]} for earlier ones. Pool its rows to a fixed width."
            )
        device = precise_device(self._settings.device or found.device)
        rows = found.read(slice(None), device).detach()
        # NaN fails this comparison too.
        is_usable = rows.abs().amax(1).double() <= LARGEST_VALUE
        if not is_usable.all():
            position = int((~is_usable).nonzero()[0])
            raise ValueError(
                f"embed gave NaN, infinity or a value above {LARGEST_VALUE:g} for "
                f"{self._describe(position)}. Filter such items out of the source, or mend embed."
            )
        return rows

    def _describe(self, position: int) -> str:
        """An item of the present window by its index in the source."""
        worker = self._cursor.worker
        stream = f"the stream of worker {worker[0]}" if worker else "the stream"
        return f"item {self._cursor.items_read + position} of {stream}"


def _stand_ins(rows: Tensor, picks: Tensor, generator: torch.Generator) -> Tensor:
    """For each pick, one of the n items that it stands for: the nearest of about √n random ones.

    Any random one, as in the paper, would lose over half of what the picks gain over random picks.
    """
    device = rows.device
    parts = nearest_picks(rows, picks)
    distances = (rows - rows[picks[parts]]).square().sum(1)
    is_candidate = uniform((len(rows),), generator, device) < parts.bincount()[parts].rsqrt()
    # A part with no candidate gives a random one of its items.
    costs = distances.masked_fill(~is_candidate, math.inf)
    order = argsort_with_random_ties(costs, generator)
    positions = torch.arange(len(rows), device=device)
    firsts = torch.full_like(picks, len(rows)).scatter_reduce_(0, parts[order], positions, "amin")
    return order[firsts]


def _cover_order(rows: Tensor, batch_size: int, generator: torch.Generator) -> Tensor:
    """The positions of `rows` on the CPU, batch after batch, and then any that are left over."""
    if len(rows) <= batch_size:
        return torch.arange(len(rows), device="cpu")
    # A local search would double the time of the fit, and makes cover batches no better.
    dpp = CoreDPP(batch_size, passes=0, seed=generator.initial_seed(), device=rows.device).fit(rows)
    return torch.cat(cover_batches(dpp.coreset, batch_size, generator))
