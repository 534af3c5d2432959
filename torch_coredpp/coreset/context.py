"""What every step of a fit works with, and each part's medoid: the member nearest its centre."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..items.items import Items
from ..support.memory import block_slices
from ..support.numerics import add_rows
from ..support.precision import TINY


@dataclass
class FitContext:
    """One construction of `size` parts. "Local" tensors have an entry for each item on this rank.

    Attributes:
        generator: A CPU generator, in the same state on every rank.
        bar: A tqdm progress bar, or None.
    """

    items: Items
    k: int
    size: int
    generator: torch.Generator
    bar: Any = None

    def __post_init__(self) -> None:
        items = self.items
        self.fitted = items.fitted
        self.ranks = items.ranks
        self.weights = items.weights
        self.count = len(items)
        self.device = items.device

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
        for block in block_slices(count, (self.fitted.width + self.size) // 2, self.device):
            yield block
            if self.bar is not None:
                self.bar.update(min(block.stop - block.start, self.count - self.bar.n))

    def coordinates(self, index: Tensor | slice) -> Tensor:
        """The coordinates of local items."""
        return self.fitted.coordinates(self.items.points(index))

    def fetch_coordinates(self, items: Tensor) -> Tensor:
        """The coordinates of items on any rank."""
        pieces = [
            self.fitted.coordinates(self.fitted.points(self.items.fetch(items[block])))
            for block in block_slices(len(items), self.fitted.width // 8, self.device)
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


class PartSums:
    """Weighted sums of coordinates by part, which any pass over the items can gather on its way."""

    def __init__(self, fit: FitContext, like: Tensor) -> None:
        self._fit = fit
        self._sums = like.new_zeros(fit.size, like.shape[1])

    def add(self, index: Tensor | slice, coordinates: Tensor, parts: Tensor) -> None:
        """Count in the local items at `index`."""
        weights = self._fit.local_weights
        if weights is not None:
            coordinates = coordinates * weights[index].to(coordinates).unsqueeze(1)
        add_rows(self._sums, parts, coordinates)

    def centres(self, partition: Tensor) -> Tensor:
        """The (M, d) weighted means."""
        masses = self._fit.masses(partition).clamp_min(TINY).unsqueeze(1)
        return (self._fit.ranks.reduce(self._sums) / masses).to(self._sums)


def medoids(fit: FitContext, partition: Tensor, sums: PartSums | None = None) -> Tensor:
    """The (M,) medoids of the local `partition`. With `sums`, they take one pass and not two."""
    return fit.least_in_parts(distances_to_centres(fit, partition, sums), partition)[1]


def distances_to_centres(
    fit: FitContext, partition: Tensor, sums: PartSums | None = None
) -> Tensor:
    """From each local item to the weighted mean of its part."""
    if sums is None:
        fit.begin("finding centres")
        sums = PartSums(fit, fit.fetch_coordinates(partition.new_zeros(1)))
        for block in fit.blocks(fit.count):
            sums.add(block, fit.coordinates(block), partition[block])
    centres = sums.centres(partition)
    fit.begin("choosing cores")
    distances = centres.new_empty(fit.count)
    for block in fit.blocks(fit.count):
        offsets = centres.index_select(0, partition[block]).sub_(fit.coordinates(block))
        distances[block] = torch.linalg.vector_norm(offsets, dim=1)
    return distances
