"""Dealt epochs: each item comes as often as expected, to within one, and batches are spread.

The items lie side by side along a line, each as wide as its chance. The line is cut into one run
for each place in a batch, each run gets evenly spaced marks, and each batch takes a mark of each.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..support.geometry import add_rows
from ..support.shares import apportion, water_fill

__all__ = ["RUN", "Plan", "chances_for"]

# The length of a run. Widths are integers, so that no rounding can put an item twice in a batch.
RUN = 1 << 40
_LEAST_SHARE = 0.1


@dataclass(frozen=True)
class Plan:
    """All that an epoch is dealt from, on the CPU.

    Attributes:
        chances: (N,) int64 widths, of at most `RUN`. They sum to `RUN` for each place in a batch.
        cells: (N,) int64. Items are laid out in the order of these.
    """

    chances: Tensor
    cells: Tensor

    def deal(self, count: int, generator: torch.Generator) -> Tensor:
        """(count, places) batches of distinct items. Each holds an item with its chance / `RUN`."""

        def noise(*shape: int) -> Tensor:
            return torch.randint(1 << 62, shape, generator=generator, device="cpu")

        order = torch.randperm(len(self.cells), generator=generator, device="cpu")
        order = order[self.cells[order].argsort(stable=True)]
        ends = self.chances[order].cumsum(0)
        slots, runs = torch.arange(count, device="cpu"), int(ends[-1]) // RUN
        marks = slots * (RUN // count) + (noise() % RUN + slots * (RUN % count)) // count
        marks = marks + RUN * torch.arange(runs, device="cpu").unsqueeze(1)
        items = order[torch.searchsorted(ends, marks, right=True)]
        # Each run is turned against the last, but not so far that an item in both meets itself.
        straddlers = items[1:, :1] == items[:-1, -1:]
        shared = ((items[1:] == items[1:, :1]).long() + (items[:-1] == items[1:, :1])) * straddlers
        turns = torch.cat([slots[:1], noise(runs - 1) % (count + 1 - shared.sum(1))]).cumsum(0)
        batches = torch.randperm(count, generator=generator, device="cpu")
        return items.gather(1, (batches - turns.unsqueeze(1)) % count).T


def chances_for(weights: Tensor, classes: Tensor | None, places: int) -> Tensor:
    """A plan's chances, for batches of `places` items. They follow `weights` within each class.

    Every class gets an equal share, as far as a floor under each item and a cap of once a batch
    allow. Items of class -1 keep together the share that they would have under shuffling.
    """
    total, usual = places * RUN, places * RUN / len(weights)
    low, high = weights.new_tensor(math.ceil(_LEAST_SHARE * usual)), weights.new_tensor(RUN)
    totals = weights.new_tensor([total])
    if classes is not None:
        classes = classes + 1
        sizes = add_rows(weights.new_zeros(int(classes.max()) + 1), classes, weights * 0 + 1)
        least, most = sizes * low, sizes * high
        least[0] = most[0] = sizes[0] * usual
        totals = water_fill(torch.ones_like(sizes), totals, least, most)
    return apportion(water_fill(weights, totals, low, high, classes), total, high.long())
