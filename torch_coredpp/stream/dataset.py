"""`diverse_stream`, and the dataset that it returns, which keeps the epoch and the state."""

import ctypes
import dataclasses
import multiprocessing.context
import multiprocessing.sharedctypes
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import torch
from torch.utils.data import IterableDataset

from ..saving import Record, SavedByRecord
from ..selection.select import METHODS
from ..support.arguments import as_choice, as_count, as_seed
from ..support.precision import available_device, warn
from ..support.types import SelectMethod
from .cursor import NO_EPOCH, Cursor, read_state, this_worker, write_state
from .source import has_state, state_of
from .windows import Settings, Windows

# The arguments that a state must have been saved with.
_SAVED_SETTINGS = ("batch_size", "keep", "window", "method", "seed")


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
) -> "DiverseStream":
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
            With less, each epoch after the first keeps other items.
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
        Its `state_dict()` and `load_state_dict(state)` resume a pass exactly. With workers, let
        torchdata's `StatefulDataLoader` call them.

    Raises:
        TypeError: If `source` is not iterable or `embed` is not a function.
        ValueError: If `keep` is not a share. While iterating, also if an item's embedding is
            missing, of another width or not finite. The message gives its index in the stream.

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


class _Shared(ctypes.Structure):
    """What a stream shares with its copies in the workers, so `set_epoch` reaches persistent ones.

    A shared tensor would keep a file open for each stream, where many of these share one.
    """

    _fields_ = (("epoch", ctypes.c_int64), ("is_read_by_workers", ctypes.c_bool))


class DiverseStream(SavedByRecord, IterableDataset[Any]):
    """What `diverse_stream` returns, with its checked arguments."""

    _saved_as = "stream"
    _private_attributes = (
        "_shared",
        "_saved_epoch",
        "_varies_picks",
        "_loaded",
        "_cursor",
        "_false_start",
        "_has_given_items",
    )

    # A state that the next pass goes on from, and where the present pass stands.
    _loaded: Cursor | None
    _cursor: Cursor | None
    # The epoch and the source's state, for a pass that a loader will begin again.
    _false_start: tuple[int, Any] | None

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
        self._read_record({"epoch": torch.tensor(NO_EPOCH, device="cpu"), "varies_picks": True})

    def set_epoch(self, epoch: int) -> None:
        """Choose the epoch of every later pass, which changes the order and the kept items.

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
        self._shared.epoch = as_count(epoch, "epoch", 0)
        self._tell_source()

    def state_dict(self) -> dict[str, Any]:
        """Say how far the present pass has come, in tensors and plain values.

        The state holds no item. It includes the state of a source that has `state_dict`. Each
        worker has a pass of its own, so with workers save the state of a `StatefulDataLoader`.

        Returns:
            A dict for `load_state_dict`.

        Warns:
            UserWarning: If the last pass was made by workers, of which this copy knows nothing.

        Example:
            >>> stream = diverse_stream(torch.randn(100, 8), torch.stack, 10)
            >>> batch = next(iter(torch.utils.data.DataLoader(stream, 10)))
            >>> stream.state_dict()["position"]
            10
        """
        if self._shared.is_read_by_workers and not this_worker():
            warn(
                UserWarning(
                    "This stream is read by a loader's workers, so its state here does not say how "
                    "far they have come. Save the state of torchdata's StatefulDataLoader, or pass "
                    "num_workers=0."
                )
            )
        cursor = self._loaded or self._cursor or Cursor(self._epoch())
        return write_state(cursor, self._saved_settings())

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Make the next pass go on from a state, with no item lost, repeated or embedded again.

        A source with a state of its own goes back about one window. Any other is read from its
        start. If `set_epoch` has chosen another epoch than the state's, that epoch begins instead.

        Args:
            state_dict: What `state_dict` gave, for the same source and the same arguments.

        Raises:
            ValueError: If the state is not a stream's, or was saved with other arguments.

        Example:
            >>> stream = diverse_stream(torch.randn(100, 8), torch.stack, 10)
            >>> batch = next(iter(torch.utils.data.DataLoader(stream, 10)))
            >>> stream.load_state_dict(stream.state_dict())
            >>> len(list(stream))
            90
        """
        self._loaded = read_state(state_dict, self._saved_settings())
        self._shared.is_read_by_workers = False
        if self._epoch() == NO_EPOCH:
            self._shared.epoch = self._loaded.epoch

    def __iter__(self) -> Iterator[Any]:
        # At once, since a loader asks for the state before it asks for an item.
        self._cursor = self._loaded
        self._loaded = None
        self._shared.is_read_by_workers = bool(this_worker())
        return self._items_after(self._cursor)

    def _items_after(self, loaded: Cursor | None) -> Iterator[Any]:
        cursor = self._cursor = self._begin(loaded)
        # A persistent worker has its own copy of the source.
        self._tell_source()
        settings = Settings(
            self.embed,
            device=self.device,
            varies_picks=self._varies_picks,
            **self._saved_settings(),
        )
        yield from Windows(self.source, settings, cursor)
        if cursor.items_read:
            self._has_given_items = True
        elif self._has_given_items:
            warn(
                UserWarning(
                    "The source gave items in an earlier pass, and now gives none. A generator can "
                    "be read only once, so pass an IterableDataset or a list."
                )
            )

    def _begin(self, loaded: Cursor | None) -> Cursor:
        """The cursor of a new pass, which is the `loaded` one if that is of the same epoch."""
        epoch = self._epoch()
        false_start = self._false_start
        self._false_start = None
        if loaded is None:
            if false_start is not None and false_start[0] == epoch:
                self.source.load_state_dict(false_start[1])  # type: ignore[attr-defined]
        elif loaded.items_read and max(loaded.epoch, 0) == max(epoch, 0):
            loaded.require_own_worker()
            return dataclasses.replace(loaded)
        elif loaded.items_read and this_worker() and has_state(self.source):
            # After a finished epoch, StatefulDataLoader's workers read ahead, and then start over.
            self._false_start = epoch, state_of(self.source)
        return Cursor(epoch)

    def _epoch(self) -> int:
        if self._shared.epoch == NO_EPOCH:
            return int(self._saved_epoch)
        return self._shared.epoch

    def _saved_settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _SAVED_SETTINGS}

    def _tell_source(self) -> None:
        epoch = self._epoch()
        if epoch != NO_EPOCH and hasattr(self.source, "set_epoch"):
            self.source.set_epoch(epoch)

    def _write_record(self) -> Record:
        record = {
            "epoch": torch.tensor(self._epoch(), device="cpu"),
            "varies_picks": self._varies_picks,
            "loaded": None if self._loaded is None else vars(self._loaded),
        }
        # Only a worker that is being spawned gets this, so it never reaches a file.
        if multiprocessing.context.get_spawning_popen() is not None:
            # As a tensor, the epoch would be sent as an open file.
            record |= {"shared": self._shared, "epoch": self._epoch()}
        return record

    def _read_record(self, record: Record) -> None:
        self._shared = record.get("shared") or multiprocessing.sharedctypes.RawValue(
            _Shared, NO_EPOCH, False
        )
        # Its value may not have been read from the file yet.
        self._saved_epoch = torch.as_tensor(record["epoch"], device="cpu")
        # A stream that was pickled before epochs varied goes on keeping the same items.
        self._varies_picks: bool = record.get("varies_picks", False)
        self._loaded = Cursor(**record["loaded"]) if record.get("loaded") else None
        self._cursor = None
        self._false_start = None
        self._has_given_items = False
