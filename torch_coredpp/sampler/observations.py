"""What the training steps last saw of each item, kept on their device and shared among ranks."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..items.containers import as_tensor
from ..items.indices import as_integers
from ..support.ranks import Ranks

__all__ = ["NO_LOSS", "UNSEEN", "WIDTH", "Observations"]


WIDTH = 32
# In place of an error, which lies from 0 to 1.
NO_LOSS = -1.0
UNSEEN = -2.0


class Observations:
    """A row for each of `count` items: `WIDTH` features, then its error.

    Attributes:
        dim: The width of the model's features, or 0 before any were seen.
    """

    def __init__(self, count: int, batch_size: int, seed: int) -> None:
        self._count, self._batch_size, self._seed = count, batch_size, seed
        self.dim = 0
        # What is to be skipped goes to a spare last row, so that no size depends on the values.
        self._table = torch.zeros(count + 1, WIDTH + 1, dtype=torch.float32, device="cpu")
        self._table[:, -1] = UNSEEN
        self._projection: Tensor | None = None
        self._stray = torch.zeros((), dtype=torch.bool, device="cpu")
        self._pending: Callable[[], Tensor] | None = None

    def add(self, indices: Any, features: Any, losses: Any, group: Any) -> int:
        """Take in a batch, and return its size. Other ranks' rows arrive by the next call."""
        indices, rows, errors = self._checked(indices, features, losses)
        device = rows.device
        self._settle()
        self._table, self.dim = self._table.to(device), rows.shape[1]
        inside = (indices >= 0) & (indices < self._count)
        self._stray = self._stray.to(device) | ~inside.all()
        rows = torch.cat([self._project(rows), errors.unsqueeze(1)], 1)
        indices = indices.masked_fill(~(inside & rows.isfinite().all(1)), self._count)
        # The bits of each index ride in a last column, so that one exchange carries everything.
        packed = torch.cat([rows, indices.int().view(torch.float32).unsqueeze(1)], 1)
        ranks = Ranks(group, device)
        if ranks.sharded:
            size = self._batch_size
            size = size if len(rows) <= size else max(ranks.all_gather_object(len(rows)))
            padded = packed.new_zeros(size, WIDTH + 2)
            padded.view(torch.int32)[:, -1].fill_(self._count)
            padded[: len(rows)] = packed
            self._pending = ranks.start_gathering(padded)
        else:
            self._write(packed)
        return len(rows)

    def read(self) -> tuple[Tensor, Tensor]:
        """The (N, WIDTH) features and the (N,) errors."""
        self._settle()
        if self._stray:
            self._stray = ~self._stray
            raise ValueError(self._out_of_range() + " Those rows were skipped.")
        return self._table[:-1, :-1], self._table[:-1, -1]

    def restore(self, features: Tensor, errors: Tensor, dim: int, seed: int) -> None:
        """Go back to what `read` gave."""
        self._settle()
        self._table[:-1] = torch.cat([features, errors.unsqueeze(1)], 1)
        self.dim, self._seed, self._projection = dim, seed, None

    def __getstate__(self) -> dict[str, Any]:
        self._settle()
        return vars(self)

    def _settle(self) -> None:
        if self._pending is not None:
            pending, self._pending = self._pending, None
            self._write(pending())

    def _write(self, packed: Tensor) -> None:
        indices, order = packed.view(torch.int32)[:, -1].long().sort(stable=True)
        # The last sight of an item wins, where a device would let any of them.
        indices[:-1].masked_fill_(indices.diff() == 0, self._count)
        self._table.index_copy_(0, indices, packed[order, :-1])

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
        errors = rows.new_full(indices.shape, NO_LOSS)
        if losses is not None:
            values = as_tensor(losses, "losses").detach().float()
            if values.shape not in (indices.shape, (len(indices), 1)):
                raise ValueError(
                    f"losses have shape {tuple(values.shape)} for {len(indices)} items. Pass one "
                    "for each, as from reduction='none'."
                )
            values = values.reshape(-1).to(rows.device, non_blocking=rows.device.type != "cpu")
            # For cross entropy this is 1 - p of the label. Its bound keeps wrong labels in check.
            errors = (-(-values.clamp_min(0)).expm1()).masked_fill_(~values.isfinite(), math.nan)
        return indices.to(rows.device, non_blocking=rows.device.type != "cpu"), rows, errors

    def _out_of_range(self) -> str:
        return (
            f"observe got indices out of range for {self._count} items. Pass those from "
            "WithIndices, wrapped around the whole dataset that the loader reads."
        )
