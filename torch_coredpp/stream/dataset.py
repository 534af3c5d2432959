"""Diverse batches from a stream, one window of items at a time."""

import itertools
import numbers
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import IterableDataset, get_worker_info

from ..items.checks import LARGEST_VALUE
from ..items.convert import as_rows, odd_row
from ..module import CoreDPP
from ..sampler.cover import cover_batches
from ..saving import Record, SavedByRecord
from ..selection.select import METHODS, select_quickly
from ..support.arguments import as_choice, as_count, as_seed
from ..support.precision import available_device, precise_device, upload, warnings_suppressed
from ..support.randomness import seeded_generator
from ..support.types import SelectMethod

__all__ = ["diverse_stream"]

# Until `set_epoch` is called, the source keeps whatever epoch the user has given it.
_NO_EPOCH = -1


def diverse_stream(
    source: Iterable[Any],
    embed: Callable[[list[Any]], Any],
    batch_size: int,
    *,
    keep: float = 1.0,
    window: int = 4096,
    method: SelectMethod = "representative",
    seed: int = 0,
    device: torch.device | str | int | None = None,
) -> IterableDataset[Any]:
    """Reorder or thin out a stream, so that each batch of it is spread over the data.

    Use it where there is no dataset to index, or too much to embed in advance. It reads a window of
    items, embeds them, and keeps a diverse share. It yields those in an order in which each run of
    `batch_size` items is a miniature of the window. Items that do not fill a batch join the next
    window, so only the last batch is short. Nothing else is held in memory.

    Under a `DataLoader` with workers, the source must split itself among the workers, as any stream
    must. Each worker then does all this for its own part. How many items come depends only on how
    many the source has, so ranks whose streams are equally long get equally many batches.

    Args:
        source: Any iterable, such as a streaming Hugging Face dataset or a WebDataset.
        embed: A function that takes a list of n items, a whole window at once, and gives their
            (n, d) embeddings. It runs without gradients, in the loader's workers if there are any.
        batch_size: The batch size that you give the `DataLoader`.
        keep: The share of the items to keep, above 0 and at most 1. With 1, every item comes once.
        window: How many items are read at a time. Only items of one window are compared.
        method: How the kept items are chosen. `"representative"` keeps items that stand for the
            others, and `"farthest"` items that lie far apart. `"greedy"` keeps those that span the
            most volume, and `"sample"` makes a random draw that favours such sets. In a window of
            over 2,048 items, `"representative"` works within clusters of similar items.
        seed: An integer that, with the epoch and the source's own order, fixes the result.
        device: Where to compare the embeddings. By default, where `embed` leaves them.

    Returns:
        An `IterableDataset` of the source's own items, for `DataLoader(stream, batch_size)`. Its
        `set_epoch(epoch)` gives another order, and is passed on to a source that has such a method.

    Raises:
        TypeError: If `source` is not iterable or `embed` is not a function.
        ValueError: If `keep` is not a share. While iterating, also if an item's embedding is
            missing, of another width or not finite. The message gives its place in the stream.

    Example:
        >>> stream = diverse_stream(torch.randn(100, 8), torch.stack, 10, keep=0.25)
        >>> [len(batch) for batch in torch.utils.data.DataLoader(stream, 10)]
        [10, 10, 5]
    """
    is_iterable = hasattr(type(source), "__iter__") or hasattr(type(source), "__getitem__")
    if not is_iterable:
        raise TypeError(
            f"source must be iterable, got {type(source).__name__}. Pass a dataset, a list or a "
            "generator, and not the function that makes one."
        )
    if not callable(embed):
        raise TypeError(
            f"embed must be a function from a list of items to their rows, got "
            f"{type(embed).__name__}. If you have all the embeddings, use diverse_loader."
        )
    if not isinstance(keep, numbers.Real) or not 0 < keep <= 1:
        raise ValueError(f"keep must be a share above 0 and at most 1, such as 0.25, got {keep!r}.")
    return DiverseStream(
        source,
        embed,
        as_count(batch_size, "batch_size"),
        keep=float(keep),
        window=as_count(window, "window"),
        method=as_choice(method, "method", list(METHODS)),
        seed=as_seed(seed),
        device=None if device is None else available_device(device),
    )


class DiverseStream(SavedByRecord, IterableDataset[Any]):
    """What `diverse_stream` returns, with its checked arguments."""

    _saved_as = "stream"
    _private_attributes = ("_epoch",)

    def __init__(
        self,
        source: Iterable[Any],
        embed: Callable[[list[Any]], Any],
        batch_size: int,
        *,
        keep: float,
        window: int,
        method: str,
        seed: int,
        device: torch.device | None,
    ) -> None:
        self.source = source
        self.embed = embed
        self.batch_size = batch_size
        self.keep = keep
        self.window = window
        self.method = method
        self.seed = seed
        self.device = device
        # In shared memory, so that `set_epoch` reaches persistent workers.
        self._epoch = torch.tensor(_NO_EPOCH, device="cpu").share_memory_()

    def set_epoch(self, epoch: int) -> None:
        """Choose the epoch of every later pass, which changes the order of the items.

        Args:
            epoch: The number of the epoch, from 0. A source that has `set_epoch` gets it too.

        Raises:
            ValueError: If `epoch` is negative.

        Example:
            >>> stream = diverse_stream(torch.randn(100, 8), torch.stack, 10)
            >>> first = torch.stack(list(stream))
            >>> stream.set_epoch(1)
            >>> torch.equal(torch.stack(list(stream)), first)
            False
        """
        self._epoch.fill_(as_count(epoch, "epoch", 0))
        self._tell_source()

    def __iter__(self) -> Iterator[Any]:
        # A persistent worker has its own copy of the source.
        self._tell_source()
        windows = _Windows(self, epoch=max(int(self._epoch), 0))
        items = iter(self.source)
        while not windows.has_ended:
            # The window gets no name, so that it is freed before the next one is read.
            yield from windows.deal(list(itertools.islice(items, self.window)))

    def _tell_source(self) -> None:
        epoch = int(self._epoch)
        if epoch != _NO_EPOCH and hasattr(self.source, "set_epoch"):
            self.source.set_epoch(epoch)

    def _write_record(self) -> Record:
        return {"epoch": self._epoch}

    def _read_record(self, record: Record) -> None:
        # A copy needs shared memory of its own. A worker's has the original's already.
        self._epoch = record["epoch"].cpu().share_memory_()


class _Windows:
    """One worker's pass over a stream: its counts, and the kept items that wait for a batch."""

    def __init__(self, stream: DiverseStream, epoch: int) -> None:
        worker = get_worker_info()
        self._stream = stream
        self._epoch = epoch
        self._worker = None if worker is None else worker.id
        self._items_read = 0
        self._items_kept = 0
        self._waiting_items: list[Any] = []
        self._waiting_rows: Tensor | None = None
        self.has_ended = False

    def deal(self, window: list[Any]) -> list[Any]:
        """The whole batches that this window completes. A short one is the last, and gives all."""
        stream = self._stream
        self.has_ended = len(window) < stream.window
        if not window:
            return self._waiting_items
        rows = self._embed(window)
        generator = seeded_generator(stream.seed, self._epoch, self._worker or 0, self._items_read)
        self._items_read += len(window)
        # Their advice is about arguments that a stream does not have, and would come every window.
        with warnings_suppressed():
            kept = self._choose(rows, generator.initial_seed())
            items = self._waiting_items + [window[position] for position in kept.tolist()]
            rows = rows[kept]
            if self._waiting_rows is not None:
                rows = torch.cat([self._waiting_rows, rows])
            order = _cover_order(rows, stream.batch_size, generator)

        ready = len(order)
        if not self.has_ended:
            ready -= ready % stream.batch_size
        items = [items[position] for position in order.tolist()]
        self._waiting_items = items[ready:]
        self._waiting_rows = rows[upload(order[ready:], rows.device)]
        return items[:ready]

    def _choose(self, rows: Tensor, seed: int) -> Tensor:
        """The positions to keep. Rounding the running total keeps the share true over windows."""
        total = max(1, round(self._stream.keep * self._items_read))
        count = min(total - self._items_kept, len(rows))
        self._items_kept += count
        if count in (0, len(rows)):
            return torch.arange(count, device=rows.device)
        return select_quickly(rows, count, self._stream.method, seed)

    def _embed(self, window: list[Any]) -> Tensor:
        """The checked (n, d) rows of `window`, on the device that compares them."""
        with torch.no_grad():
            # A copy, since the function may sort or empty its list.
            embedded = self._stream.embed(list(window))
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
        if self._waiting_rows is not None and found.dim != self._waiting_rows.shape[1]:
            raise ValueError(
                f"embed gave {found.dim} values for {self._describe(0)}, and "
                f"{self._waiting_rows.shape[1]} for earlier ones. Pool its rows to a fixed width."
            )
        device = precise_device(self._stream.device or found.device)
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
        """An item of the present window by its place in the stream, counted from 0."""
        stream = "the stream" if self._worker is None else f"the stream of worker {self._worker}"
        return f"item {self._items_read + position} of {stream}"


def _cover_order(rows: Tensor, batch_size: int, generator: torch.Generator) -> Tensor:
    """The positions of `rows` on the CPU, batch after batch, and then any that are left over."""
    if len(rows) <= batch_size:
        return torch.arange(len(rows), device="cpu")
    # A local search would double the time of the fit, and makes cover batches no better.
    dpp = CoreDPP(batch_size, passes=0, seed=generator.initial_seed(), device=rows.device).fit(rows)
    return torch.cat(cover_batches(dpp.coreset, batch_size, generator))
