"""Parts and their cores, and what every step of a fit does with them: passes, totals, medoids."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..items.items import Items, Positions
from ..support.memory import chunk_slices
from ..support.numerics import add_rows
from ..support.precision import TINY
from ..support.randomness import new_generator, seeded_generator
from .settings import Settings


class Parts(NamedTuple):
    """The (N,) part of each item, and the (M,) core of each part, which is one of its members."""

    partition: Tensor
    cores: Tensor


class Built(NamedTuple):
    """A partition, its cores and the plain kernel among those.

    Attributes:
        items: The items under that kernel, whose bandwidth may have been narrowed to suit k.
    """

    partition: Tensor
    cores: Tensor
    gram: Tensor
    items: Items


@dataclass(frozen=True)
class FitContext:
    """What the steps of one fit share.

    Attributes:
        generator: A CPU generator for the first partition, used only inside `on_rank_zero`.
        bar: A tqdm progress bar, or None.
        reserved: Items that must each seed a part, so that every class gets enough parts.
    """

    items: Items
    settings: Settings
    seed: int
    generator: torch.Generator
    bar: Any = None
    reserved: Tensor | None = None

    @classmethod
    def of(
        cls, items: Items, settings: Settings, bar: Any = None, reserved: Tensor | None = None
    ) -> "FitContext":
        """With one seed for all ranks: that of the settings, or one from the global generator."""
        own_seed = new_generator(settings.seed).initial_seed()
        seed = items.on_rank_zero(lambda: own_seed)
        return cls(items, settings, seed, seeded_generator(seed), bar, reserved)

    @property
    def k(self) -> int:
        """The size of a draw."""
        return self.settings.k

    @property
    def num_parts(self) -> int:
        """M."""
        return self.settings.cores_for(self.items.count)

    @property
    def may_search(self) -> bool:
        """Whether a search is wanted. Where every item is a core, none can move."""
        return self.settings.passes != 0 and self.num_parts < self.items.count

    @property
    def width(self) -> int:
        """Cuts a pass into chunks whose rows can be compared with all the cores at once."""
        return (self.items.fitted.width + self.num_parts) // 2

    def begin(self, stage: str) -> None:
        """Show that a pass over the items has begun."""
        if self.bar is not None:
            self.bar.set_description(f"CoreDPP: {stage}", refresh=False)
            self.bar.reset(self.items.count)

    def map(
        self,
        index: Tensor | None,
        function: Callable[[Tensor, Positions], Sequence[Tensor]],
        *dtypes: torch.dtype,
    ) -> list[Tensor]:
        """`items.map_several` with a progress bar. The `function` takes the kernel's points."""
        count = self.items.count if index is None else len(index)
        shown = 0

        def on_rows(rows: Tensor, positions: Positions) -> Sequence[Tensor]:
            nonlocal shown
            shown += len(rows)
            self._advance(len(rows))
            return function(self.items.fitted.points(rows), positions)

        tables = self.items.map_several(index, on_rows, dtypes, self.width)
        # Other processes may have read the rest.
        self._advance(count - shown)
        return tables

    def coordinates_of(self, index: Tensor) -> Tensor:
        """The vectors by which the items at `index` are clustered."""
        items = self.items
        chunks = [
            items.coordinates(items.gather(index[some]))
            for some in chunk_slices(len(index), items.fitted.width // 8, items.device)
        ]
        if len(chunks) == 1:
            return chunks[0]
        return torch.cat(chunks)

    def masses(self, partition: Tensor) -> Tensor:
        """(M,) the total weight of each part."""
        totals = torch.zeros(self.num_parts, dtype=torch.float64, device=partition.device)
        weights = self.items.weights
        if weights is None:
            weights = totals.new_ones(1).expand(len(partition))
        return add_rows(totals, partition, weights)

    def least_in_parts(
        self, costs: Tensor, parts: Tensor, index: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Each part's least cost and the item that has it, among the items at `index` or all.

        An item of zero weight wins only where there is no other. A part with no item gets an
        infinite cost.
        """
        weights = self.items.weights
        nobody = self.items.count
        if index is None:
            index = torch.arange(self.items.count, device=parts.device)
        if weights is not None:
            costs = costs.masked_fill(weights[index] == 0, torch.finfo(costs.dtype).max)
        least = costs.new_full((self.num_parts,), torch.inf)
        least.scatter_reduce_(0, parts, costs, "amin")
        contenders = index.masked_fill(costs > least[parts], nobody)
        winners = parts.new_full((self.num_parts,), nobody)
        return least, winners.scatter_reduce_(0, parts, contenders, "amin")

    def _advance(self, count: int) -> None:
        if self.bar is not None:
            self.bar.update(min(count, self.items.count - self.bar.n))


class PartSums:
    """Weighted sums of coordinates by part, which any pass over the items can gather on its way.

    Args:
        like: Some coordinates, for their width, precision and device.
    """

    def __init__(self, fit: FitContext, like: Tensor) -> None:
        self._fit = fit
        self._sums = like.new_zeros(fit.num_parts, like.shape[1])

    def add(self, index: Positions, points: Tensor, parts: Tensor) -> None:
        """Count in the items at `index`, which have these `points` and are in these `parts`."""
        items = self._fit.items
        coordinates = items.fitted.coordinates(points)
        if items.weights is not None:
            coordinates = coordinates * items.weights[index].to(coordinates).unsqueeze(1)
        add_rows(self._sums, parts, coordinates)

    def means(self, partition: Tensor) -> Tensor:
        """The (M, d) weighted means, once every item has been added."""
        sums = self._fit.items.total(self._sums)
        masses = self._fit.masses(partition).clamp_min(TINY)
        return (sums / masses.unsqueeze(1)).to(sums)


def medoids(fit: FitContext, partition: Tensor, sums: PartSums | None = None) -> Tensor:
    """(M,) the member of each part that is nearest its weighted mean: the default core.

    With the partition's `sums` at hand, that takes one pass and not two.
    """
    if sums is None:
        sums = _part_sums(fit, partition)
    means = sums.means(partition)

    def distances_from_means(points: Tensor, index: Positions) -> list[Tensor]:
        offsets = means.index_select(0, partition[index])
        offsets -= fit.items.fitted.coordinates(points)
        return [torch.linalg.vector_norm(offsets, dim=1)]

    fit.begin("choosing cores")
    [distances] = fit.map(None, distances_from_means, means.dtype)
    return fit.least_in_parts(distances, partition)[1]


def _part_sums(fit: FitContext, partition: Tensor) -> PartSums:
    sums = PartSums(fit, fit.coordinates_of(partition.new_zeros(1)))

    def add(points: Tensor, index: Positions) -> list[Tensor]:
        sums.add(index, points, partition[index])
        return []

    fit.begin("finding centres")
    fit.map(None, add)
    return sums
