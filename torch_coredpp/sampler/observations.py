"""What the training steps last saw of each item, kept on their device and shared among ranks."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..items.containers import as_tensor
from ..items.indices import as_integers
from ..support.ranks import Ranks, host_group

__all__ = ["NO_LOSS", "UNSEEN", "WIDTH", "Observations", "Seen", "losses_behind"]


WIDTH = 32
# In place of an error, which lies from 0 to 1.
NO_LOSS = -1.0
UNSEEN = -2.0


class Seen(NamedTuple):
    """(N, WIDTH) features, (N,) errors 1 - exp(-loss) or the reason for none, and (N,) losses."""

    features: Tensor
    errors: Tensor
    losses: Tensor


def losses_behind(errors: Tensor) -> Tensor:
    """The losses of a state that holds only errors."""
    return -(-errors.clamp(0, 1 - 1e-7)).log1p()


class Observations:
    """A row of `Seen` for each of `count` items.

    Attributes:
        dim: The width of the model's features, or 0 before any were seen.
    """

    _followed = False
    _hosts: Ranks | None = None

    def __init__(self, count: int, seed: int) -> None:
        self._count, self._seed, self.dim = count, seed, 0
        # What is to be skipped goes to a spare last row, so that no size depends on the values.
        self._table = torch.zeros(count + 1, WIDTH + 2, dtype=torch.float32, device="cpu")
        self._table[:, WIDTH] = UNSEEN
        self._projection: Tensor | None = None
        self._stray = torch.zeros((), dtype=torch.bool, device="cpu")
        self._pending: Callable[[], Tensor] | None = None

    def add(self, indices: Any, features: Any, losses: Any, group: Any) -> int:
        """Take in a batch, and return its size. Other ranks' rows arrive by the next call."""
        indices, rows, scores = self._checked(indices, features, losses)
        device = rows.device
        self._settle()
        if self._table.device != device:
            self._table = self._table.to(device)
        self.dim, inside = rows.shape[1], (indices >= 0) & (indices < self._count)
        self._stray = self._stray.to(device) | ~inside.all()
        rows = torch.cat([self._project(rows), scores], 1)
        indices = indices.masked_fill(~(inside & rows.isfinite().all(1)), self._count)
        # The bits of each index ride in a last column, so that one exchange carries everything.
        packed = torch.cat([rows, indices.int().view(torch.float32).unsqueeze(1)], 1)
        if group is None:
            self._write(packed)
            return len(rows)
        # The hosts agree on a size among themselves, so that none waits for its device.
        self._hosts = self._hosts or Ranks(host_group(group), torch.device("cpu"))
        size = int(self._hosts.reduce(torch.tensor(len(rows), device="cpu"), "MAX"))
        padded = packed.new_zeros(size, packed.shape[1])
        padded.view(torch.int32)[:, -1].fill_(self._count)
        padded[: len(rows)] = packed
        self._pending = Ranks(group, device).start_gathering(padded)
        if self._followed:
            self._settle()
        return len(rows)

    def read(self) -> Seen:
        """Views of the table."""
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
        self._settle()
        if self._table.is_cpu:
            # With no index, since a loaded state lies on the GPU of the rank that saved it.
            self._table = self._table.to(seen.features.device.type)
        self._table[:-1] = torch.column_stack([part.to(self._table.device) for part in seen])
        self.dim, self._seed, self._projection = dim, seed, None

    def __getstate__(self) -> dict[str, Any]:
        self._settle()
        return vars(self) | {"_hosts": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self._table.shape[1] == WIDTH + 1:
            self._table = torch.column_stack([self._table, losses_behind(self._table[:, -1])])

    def _views(self) -> Seen:
        self._settle()
        return Seen(self._table[:-1, :WIDTH], self._table[:-1, WIDTH], self._table[:-1, -1])

    def _settle(self) -> None:
        if self._pending is not None:
            pending, self._pending = self._pending, None
            self._write(pending())

    def _write(self, packed: Tensor) -> None:
        indices, order = packed.view(torch.int32)[:, -1].long().sort(stable=True)
        # The last sight of an item wins, where a device would let any of them.
        indices[:-1].masked_fill_(indices.diff() == 0, self._count)
        self._table[indices] = packed[order, :-1]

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
        indices, rows = as_integers(indices, "indices"), as_tensor(features, "features")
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
        # Only CUDA keeps a temporary alive until its copy has been made.
        lazily = rows.device.type == "cuda"
        errors, values = rows.new_full(indices.shape, NO_LOSS), rows.new_zeros(indices.shape)
        if losses is not None:
            values = as_tensor(losses, "losses").detach().float()
            if values.shape[:1] != indices.shape or 0 in values.shape[1:]:
                raise ValueError(
                    f"losses have shape {tuple(values.shape)} for {len(indices)} items. Pass one "
                    "for each, as from reduction='none'. Reshape those of tokens to (B, -1), and "
                    "they are averaged."
                )
            values = values.unsqueeze(-1).flatten(1).mean(1).to(rows.device, non_blocking=lazily)
            errors = -(-values.clamp_min(0)).expm1()
        return indices.to(rows.device, non_blocking=lazily), rows, torch.stack([errors, values], 1)

    def _out_of_range(self) -> str:
        return (
            f"observe got indices out of range for {self._count} items. Pass those from "
            "WithIndices, wrapped around the whole dataset that the loader reads."
        )
