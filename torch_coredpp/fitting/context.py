"""What every step of a construction works with."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..items.binding import BoundItems
from ..support.geometry import add_rows
from ..support.memory import block_slices

__all__ = ["FitContext"]


@dataclass
class FitContext:
    """One construction of `size` parts. "Local" tensors have an entry for each item on this rank.

    Attributes:
        generator: A CPU generator, in the same state on every rank.
        bar: A tqdm progress bar, or None.
    """

    items: BoundItems
    k: int
    size: int
    generator: torch.Generator
    bar: Any = None

    def __post_init__(self) -> None:
        items = self.items
        self.bound, self.ranks, self.weights = items.bound, items.ranks, items.weights
        self.count, self.device = len(items), items.device

    @property
    def local_weights(self) -> Tensor | None:
        """The weights of this rank's items."""
        return None if self.weights is None else self.weights[self.ranks.own]

    def begin(self, stage: str) -> None:
        """Show that a pass over the items has begun."""
        if self.bar is not None:
            self.bar.set_description(f"CoreDPP: {stage}", refresh=False)
            self.bar.reset(self.count)

    def blocks(self, count: int) -> Iterator[slice]:
        """Cut `count` items into blocks that can be compared with all M cores at once."""
        for block in block_slices(count, (self.bound.width + self.size) // 2, self.device):
            yield block
            if self.bar is not None:
                self.bar.update(min(block.stop - block.start, self.count - self.bar.n))

    def coordinates(self, index: Tensor | slice) -> Tensor:
        """The coordinates of local items."""
        return self.bound.coordinates(self.items.points(index))

    def fetch_coordinates(self, items: Tensor) -> Tensor:
        """The coordinates of items on any rank."""
        pieces = [
            self.bound.coordinates(self.bound.points(self.items.fetch(items[block])))
            for block in block_slices(len(items), self.bound.width // 8, self.device)
        ]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces)

    def masses(self, partition: Tensor) -> Tensor:
        """(M,) total weight of each part over all ranks, from the local `partition`."""
        totals = torch.zeros(self.size, dtype=torch.float64, device=partition.device)
        weights = self.local_weights
        weights = totals.new_ones(1).expand(len(partition)) if weights is None else weights
        return self.ranks.reduce(add_rows(totals, partition, weights))

    def least_in_parts(
        self, costs: Tensor, parts: Tensor, local: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Each part's least cost and the item that has it, among the `local` items (default all).

        An item of zero weight wins only where there is no other. A part with no item gets an
        infinite cost.
        """
        if local is None:
            local = torch.arange(self.count, device=parts.device)
        if self.local_weights is not None:
            costs = costs.masked_fill(self.local_weights[local] == 0, torch.finfo(costs.dtype).max)
        least = costs.new_full((self.size,), torch.inf).scatter_reduce_(0, parts, costs, "amin")
        least = self.ranks.reduce(least, "MIN")
        items = (local + self.ranks.own.start).masked_fill_(costs > least[parts], self.ranks.total)
        winners = parts.new_full((self.size,), self.ranks.total)
        return least, self.ranks.reduce(winners.scatter_reduce_(0, parts, items, "amin"), "MIN")

    def pin(self, partition: Tensor, items: Tensor) -> None:
        """Put `items[c]` in part c, in the local `partition`."""
        parts, local = self.ranks.localise(items)
        partition[local] = parts
