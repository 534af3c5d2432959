"""What the training steps last saw of each item, kept on their device and shared among ranks."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn

from ..items.convert import as_tensor
from ..items.indices import as_integers
from ..support.precision import upload, without_gradients
from ..support.ranks import Ranks, host_group

# Features are projected to so many numbers, which tell groups apart in 128 bytes an item.
WIDTH = 32
# In place of an error, which lies from 0 to 1: the item has features but no loss, has only ever
# had rows that were not finite, or has not been observed.
NO_LOSS = -1.0
UNUSABLE = -1.5
UNSEEN = -2.0
# What a queued row holds.
_PADDING = 0
_FEATURES = 1
_FEATURES_AND_LOSS = 2
# Steps are queued until they hold so many rows, since writing one costs a dozen launches.
_QUEUED_ROWS = 4096


class Seen(NamedTuple):
    """(N, WIDTH) features, (N,) errors 1 - exp(-loss) or the reason for none, and (N,) losses."""

    features: Tensor
    errors: Tensor
    losses: Tensor

    @property
    def has_features(self) -> Tensor:
        """(N,) whether a finite row has been seen of each item."""
        return self.errors >= NO_LOSS


def losses_behind(errors: Tensor) -> Tensor:
    """The losses of a state that holds only errors."""
    return -(-errors.clamp(0, 1 - 1e-7)).log1p()


class Observations:
    """A row of `Seen` for each of `count` items.

    Attributes:
        dim: The width of the model's features, or 0 before any were seen.
        hosts: The ranks that it has shared rows with, if any.
    """

    _followed = False
    hosts: Ranks | None = None

    def __init__(self, count: int, seed: int) -> None:
        self._count = count
        self._seed = seed
        self.dim = 0
        self._table = _empty_table(count, torch.device("cpu"))
        self._projection: Tensor | None = None
        self._stray = torch.zeros((), dtype=torch.bool, device="cpu")
        self._queue: list[Callable[[], Tensor]] = []
        self._queued_rows = 0

    def __len__(self) -> int:
        return self._count

    def resize(self, count: int) -> None:
        """Keep the first `count` items, and add unseen ones if there are fewer."""
        self._flush()
        kept = min(count, self._count)
        with without_gradients():
            table = _empty_table(count, self._table.device)
            table[:kept] = self._table[:kept]
        self._table = table
        self._count = count

    def add(self, indices: Any, features: Any, losses: Any, group: Any) -> Tensor:
        """Queue a batch for the table, and return a copy of its indices."""
        indices, rows, values = self._checked(indices, features, losses)
        device = rows.device
        self.dim = rows.shape[1]
        if self._table.device != device:
            self._flush()
            self._table = self._table.to(device)
        # A queued row is its features, its loss, and the bits of its index and of what it holds. So
        # one exchange carries everything.
        indices = indices.clamp(-1, self._count)
        contents = _FEATURES if losses is None else _FEATURES_AND_LOSS
        tags = torch.stack([indices, torch.full_like(indices, contents)], 1).int()
        packed = torch.cat(
            [self._project(rows), values, upload(tags, device).view(torch.float32)], 1
        )
        self._queue.append((lambda: packed) if group is None else self._share(packed, group))
        self._queued_rows += len(packed) * (1 if group is None else dist.get_world_size(group))
        if self._followed or self._queued_rows >= _QUEUED_ROWS:
            self._flush()
        return indices

    def read(self) -> Seen:
        """Views of the table."""
        self._flush()
        if self._stray:
            self._stray = ~self._stray
            raise ValueError(self._out_of_range() + " Those rows were skipped.")
        return self._views()

    def follow(self) -> Seen:
        """Views that hold every rank's rows as soon as each later `add` returns."""
        self._followed = True
        return self._views()

    def restore(self, seen: Seen, dim: int, seed: int) -> None:
        """Go back to what `read` gave, on its kind of device unless the table is on one already."""
        self._flush()
        if self._table.is_cpu:
            # With no index, since a loaded state lies on the GPU of the rank that saved it.
            self._table = self._table.to(seen.features.device.type)
        self._table[:-1] = torch.column_stack([part.to(self._table.device) for part in seen])
        self.dim = dim
        self._seed = seed
        self._projection = None

    def __getstate__(self) -> dict[str, Any]:
        self._flush()
        return vars(self) | {"hosts": None, "_queue": []}

    def _views(self) -> Seen:
        self._flush()
        return Seen(self._table[:-1, :WIDTH], self._table[:-1, WIDTH], self._table[:-1, -1])

    def _share(self, packed: Tensor, group: Any) -> Callable[[], Tensor]:
        """Start to exchange the rows. Ranks agree on a size by their hosts, which need not wait."""
        self.hosts = self.hosts or Ranks(host_group(group), packed.device)
        size = self.hosts.largest(len(packed))
        padded = packed.new_full((size, packed.shape[1]), _PADDING)
        padded[: len(packed)] = packed
        return Ranks(group, packed.device).start_gathering(padded)

    def _flush(self) -> None:
        if not self._queue:
            return
        with without_gradients():
            packed = torch.cat([finish() for finish in self._queue])
            self._queue = []
            self._queued_rows = 0
            features, losses, tags = packed.split([WIDTH, 1, 2], 1)
            indices, contents = tags.contiguous().view(torch.int32).long().unbind(1)
            is_inside = (indices >= 0) & (indices < self._count)
            self._stray = upload(self._stray, packed.device) | ~is_inside.all()
            indices = indices.masked_fill(~is_inside | (contents == _PADDING), self._count)

            has_loss = contents.unsqueeze(1) == _FEATURES_AND_LOSS
            errors = torch.where(has_loss, -(-losses.clamp_min(0)).expm1(), NO_LOSS)
            rows = torch.cat([features, errors, losses], 1)
            is_finite = rows.isfinite().all(1)
            items, last = self._last_sights(indices.masked_fill(~is_finite, self._count))
            self._table[items] = rows[last]

            # An item that ends on a row that is not finite has no known error. It must not count as
            # unseen, nor keep an old error, or it would be drawn again and again to no purpose.
            items, last = self._last_sights(indices)
            items.masked_fill_(is_finite[last], self._count)
            states = self._table[:, WIDTH]
            states[items] = states[items].clamp(UNUSABLE, NO_LOSS)

    def _last_sights(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        """The sorted `indices` and their positions, with the spare row for all but an item's last.

        A device would let any of several writes to one row win.
        """
        items, positions = indices.sort(stable=True)
        items[:-1].masked_fill_(items.diff() == 0, self._count)
        return items, positions

    def _project(self, rows: Tensor) -> Tensor:
        if self.dim <= WIDTH:
            return nn.functional.pad(rows, (0, WIDTH - self.dim))
        if self._projection is None:
            # NumPy's legacy stream never changes, so a saved state keeps its meaning.
            noise = np.random.RandomState(self._seed % (1 << 32)).standard_normal((self.dim, WIDTH))
            values, vectors = np.linalg.eigh(noise.T @ noise)
            self._projection = torch.from_numpy(noise @ (vectors / values**0.5) @ vectors.T).float()
        self._projection = self._projection.to(rows.device)
        return rows @ self._projection

    def _checked(self, indices: Any, features: Any, losses: Any) -> tuple[Tensor, Tensor, Tensor]:
        indices = as_integers(indices, "indices")
        rows = as_tensor(features, "features")
        if indices.ndim != 1 or rows.shape[:1] != indices.shape or 0 in rows.shape[1:]:
            raise ValueError(
                f"indices have shape {tuple(indices.shape)} and features {tuple(rows.shape)}. "
                "Pass (B,) indices, as WithIndices gives, and a row of features for each."
            )
        rows = rows.detach().reshape(len(rows), math.prod(rows.shape[1:])).float()
        if self.dim not in (0, rows.shape[1]):
            raise ValueError(
                f"features have {rows.shape[1]} values, where earlier ones had {self.dim}. "
                "Pass the same layer at every step, pooled to a fixed size."
            )
        if indices.device.type == "cpu":
            try:
                torch.zeros(1, device="cpu").expand(self._count).index_select(0, indices)
            except (IndexError, RuntimeError):
                raise ValueError(self._out_of_range()) from None
        if losses is None:
            return indices, rows, rows.new_zeros(len(rows), 1)
        values = as_tensor(losses, "losses").detach().float()
        if values.shape[:1] != indices.shape or 0 in values.shape[1:]:
            raise ValueError(
                f"losses have shape {tuple(values.shape)} for {len(indices)} items. Pass one "
                "for each, as from reduction='none'. Reshape those of tokens to (B, -1), and "
                "they are averaged."
            )
        values = values.flatten(1).mean(1) if values.ndim > 1 else values
        return indices, rows, upload(values, rows.device).unsqueeze(1)

    def _out_of_range(self) -> str:
        return (
            f"observe got indices out of range for {self._count} items. Pass those from "
            "WithIndices, wrapped around the whole dataset that the loader reads. If that has "
            "grown, call resize(len(dataset)) first."
        )


def _empty_table(count: int, device: torch.device) -> Tensor:
    # What is to be skipped goes to a spare last row, so that no size depends on the values.
    table = torch.zeros(count + 1, WIDTH + 2, dtype=torch.float32, device=device)
    table[:, WIDTH].fill_(UNSEEN)
    return table
