"""What the training steps last saw of each item, kept on the device that they ran on."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ...items.convert import as_tensor
from ...items.indices import as_integers
from ...support.precision import available_device, upload, without_gradients
from ..sharing import Peers

# Features are projected to so many numbers, which tell groups apart in 128 bytes an item.
NUM_FEATURES = 32
# In place of an error, which lies from 0 to 1: the item has features but no loss, has only ever
# had rows that were not finite, or has not been observed.
NO_LOSS = -1.0
UNUSABLE = -1.5
UNSEEN = -2.0
# What a queued row holds. The rows of zeros that an exchange adds read as padding.
_PADDING = 0
_FEATURES = 1
_FEATURES_AND_LOSS = 2
# Steps are queued until they hold so many rows, since a write to the table costs 40 launches.
_QUEUED_ROWS = 8192


class Seen(NamedTuple):
    """What was last observed of each item.

    Attributes:
        features: (N, NUM_FEATURES).
        errors: (N,) 1 - exp(-loss), or `NO_LOSS`, `UNUSABLE` or `UNSEEN`. A plan reads only which
            of these it is, and works out errors of its own from the losses.
        losses: (N,).
    """

    features: Tensor
    errors: Tensor
    losses: Tensor

    @property
    def has_features(self) -> Tensor:
        """(N,) whether a finite row has been seen of each item."""
        return self.errors >= NO_LOSS


class Observations:
    """A row of `Seen` for each of `count` items. Nothing here waits for the device, but `read`.

    `add` only queues a step's rows, and `_flush` writes many steps to the table at once.

    Attributes:
        dim: The width of the model's features, or 0 before any were seen.
        device_type: The kind of device that the features last came from.
    """

    def __init__(self, count: int, seed: int) -> None:
        self.dim = 0
        self.device_type = "cpu"
        self._count = count
        self._seed = seed
        self._table = _empty_table(count, torch.device("cpu"))
        self._projection: Tensor | None = None
        # Indices on a device are checked there, and the error comes at the next `read`.
        self._has_bad_index = torch.zeros((), dtype=torch.bool, device="cpu")
        # Each entry gives one step's rows from all processes, once they have arrived.
        self._queue: list[Callable[[], Tensor]] = []
        self._queued_rows = 0
        self._has_live_views = False

    def __len__(self) -> int:
        return self._count

    def resize(self, count: int) -> None:
        """Keep the first `count` items, and add unseen ones if there are fewer."""
        self._flush()
        kept = min(count, self._count)
        table = _empty_table(count, self._table.device)
        table[:kept] = self._table[:kept]
        self._table = table
        self._count = count

    def add(self, indices: Any, features: Any, losses: Any, peers: Peers) -> Tensor:
        """Queue a step's rows for the table of every peer, and return a copy of the indices."""
        indices = as_integers(indices, "indices")
        rows = self._checked_features(features, indices)
        self._check_range(indices)
        loss_column = _checked_losses(losses, rows)
        self.dim = rows.shape[1]
        self.device_type = rows.device.type
        if self._table.device != rows.device:
            self._flush()
            self._table = self._table.to(rows.device)

        # A queued row is its features, its loss, and two integers in the bits of floats: its index
        # and what it holds. So one exchange carries everything.
        indices = indices.clamp(-1, self._count)
        contents = _FEATURES if losses is None else _FEATURES_AND_LOSS
        tags = torch.stack([indices, torch.full_like(indices, contents)], 1).int()
        tags = upload(tags, rows.device).view(torch.float32)
        packed = torch.cat([self._project(rows), loss_column, tags], 1)
        self._queue.append(peers.start_exchange(packed))
        self._queued_rows += len(packed) * peers.count
        if self._has_live_views or self._queued_rows >= _QUEUED_ROWS:
            self._flush()
        return indices

    def read(self) -> Seen:
        """Views of the table, with all that has been added so far."""
        self._flush()
        if self._has_bad_index:
            self._has_bad_index = torch.zeros_like(self._has_bad_index)
            raise ValueError(self._out_of_range() + " Those rows were skipped.")
        return self._views()

    def read_where_observed(self) -> Seen:
        """As `read`, on the kind of device that the features came from if this machine has one.

        Checkpoints are often loaded on the host, which would round a plan differently.
        """
        seen = self.read()
        device = self._table.device
        if device.type == "cpu":
            with contextlib.suppress(ValueError):
                device = available_device(self.device_type)
        return Seen._make(part.to(device) for part in seen)

    def live_views(self) -> Seen:
        """Views of the table that also hold each later `add`, as soon as it returns."""
        self._has_live_views = True
        self._flush()
        return self._views()

    def restore(self, seen: Seen, dim: int, seed: int, device_type: str) -> None:
        """Go back to what `read` gave, on its kind of device unless the table is on one already."""
        self._flush()
        if self._table.is_cpu:
            # With no index, since a loaded state lies on the GPU of the process that saved it.
            self._table = self._table.to(seen.features.device.type)
        self._table[:-1] = torch.column_stack([part.to(self._table.device) for part in seen])
        self.dim = dim
        self.device_type = device_type
        self._seed = seed
        self._projection = None

    def _views(self) -> Seen:
        rows = self._table[:-1]
        return Seen(rows[:, :NUM_FEATURES], rows[:, NUM_FEATURES], rows[:, NUM_FEATURES + 1])

    def _flush(self) -> None:
        """Write the queue to the table. What is to be skipped is written to its spare last row."""
        if not self._queue:
            return
        spare = self._count
        with without_gradients():
            packed = torch.cat([wait_for_rows() for wait_for_rows in self._queue])
            self._queue = []
            self._queued_rows = 0
            features, losses, tags = packed.split([NUM_FEATURES, 1, 2], 1)
            indices, contents = tags.contiguous().view(torch.int32).long().unbind(1)
            is_inside = (indices >= 0) & (indices < self._count)
            self._has_bad_index = upload(self._has_bad_index, packed.device) | ~is_inside.all()
            indices = indices.masked_fill(~is_inside | (contents == _PADDING), spare)

            has_loss = contents.unsqueeze(1) == _FEATURES_AND_LOSS
            errors = -torch.expm1(-losses.clamp_min(0))
            rows = torch.cat([features, torch.where(has_loss, errors, NO_LOSS), losses], 1)
            is_finite = rows.isfinite().all(1)
            items, positions = self._last_sights(indices.masked_fill(~is_finite, spare))
            self._table[items] = rows[positions]

            # An item that ends on a row that is not finite has no known error. It must not count as
            # unseen, nor keep an old error, or it would be drawn again and again to no purpose.
            items, positions = self._last_sights(indices)
            spoilt = items.masked_fill_(is_finite[positions], spare)
            states = self._table[:, NUM_FEATURES]
            states[spoilt] = states[spoilt].clamp(UNUSABLE, NO_LOSS)

    def _last_sights(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        """The sorted `indices` and their positions, with the spare row for all but an item's last.

        A device would let any of several writes to one row win.
        """
        items, positions = indices.sort(stable=True)
        items[:-1].masked_fill_(items.diff() == 0, self._count)
        return items, positions

    def _project(self, rows: Tensor) -> Tensor:
        """(B, NUM_FEATURES) from rows of any width, at about the same distances up to a factor."""
        if self.dim <= NUM_FEATURES:
            return nn.functional.pad(rows, (0, NUM_FEATURES - self.dim))
        if self._projection is None:
            # NumPy's legacy stream never changes, so a saved state keeps its meaning.
            random = np.random.RandomState(self._seed % (1 << 32))
            noise = random.standard_normal((self.dim, NUM_FEATURES))
            values, vectors = np.linalg.eigh(noise.T @ noise)
            orthonormal = noise @ (vectors / values**0.5) @ vectors.T
            self._projection = torch.from_numpy(orthonormal).float()
        self._projection = self._projection.to(rows.device)
        return rows @ self._projection

    def _checked_features(self, features: Any, indices: Tensor) -> Tensor:
        """(B, dim) float32 rows."""
        rows = as_tensor(features, "features")
        if indices.ndim != 1 or rows.shape[:1] != indices.shape or 0 in rows.shape[1:]:
            raise ValueError(
                f"indices have shape {tuple(indices.shape)} and features {tuple(rows.shape)}. "
                "Pass (B,) indices, as WithIndices gives, and a row of features for each."
            )
        width = math.prod(rows.shape[1:])
        if self.dim not in (0, width):
            raise ValueError(
                f"features have {width} values, where earlier ones had {self.dim}. "
                "Pass the same layer at every step, pooled to a fixed size."
            )
        return rows.detach().reshape(len(rows), width).float()

    def _check_range(self, indices: Tensor) -> None:
        if not indices.is_cpu:
            return
        try:
            # torch's own check of the bounds is the cheapest, and this runs in every step.
            torch.zeros(1, device="cpu").expand(self._count).index_select(0, indices)
        except (IndexError, RuntimeError):
            raise ValueError(self._out_of_range()) from None

    def _out_of_range(self) -> str:
        return (
            f"observe got indices out of range for {self._count} items. Pass those from "
            "WithIndices, wrapped around the whole dataset that the loader reads. If that has "
            "grown, call resize(len(dataset)) first."
        )


def _checked_losses(losses: Any, rows: Tensor) -> Tensor:
    """(B, 1) one loss for each of `rows`, on their device. Without losses, zeros."""
    if losses is None:
        return rows.new_zeros(len(rows), 1)
    values = as_tensor(losses, "losses").detach().float()
    if values.shape[:1] != rows.shape[:1] or 0 in values.shape[1:]:
        raise ValueError(
            f"losses have shape {tuple(values.shape)} for {len(rows)} items. Pass one "
            "for each, as from reduction='none'. Reshape those of tokens to (B, -1), and "
            "they are averaged."
        )
    if values.ndim > 1:
        values = values.flatten(1).mean(1)
    return upload(values, rows.device).unsqueeze(1)


@without_gradients()
def _empty_table(count: int, device: torch.device) -> Tensor:
    """A table that can be written to later, even if it is made in inference mode."""
    # What is to be skipped goes to a spare last row, so that no size depends on the values.
    table = torch.zeros(count + 1, NUM_FEATURES + 2, dtype=torch.float32, device=device)
    table[:, NUM_FEATURES].fill_(UNSEEN)
    return table
