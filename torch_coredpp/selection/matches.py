"""Find pairs of items whose similarity reaches a threshold."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..cells.jobs import run_jobs
from ..cells.neighbours import compare, is_exhaustive
from ..items.binding import BoundItems
from ..items.bound import DotKernel

__all__ = ["Matcher"]

# Within this of the threshold, float32 cannot say on which side a pair lies.
_FLOAT32_DOUBT = 1e-5
_ROUNDING = 1e-12
_PAIRS_PER_ITEM = 32
_FEWEST_PAIRS = 1 << 22


class Matcher:
    """Compares `items`, and tells `report` how many pairs it has seen.

    Attributes:
        was_exhaustive: Whether it has so far compared every pair that it was asked about.
    """

    def __init__(
        self, items: BoundItems, threshold: float, seed: int, report: Callable[[int], Any]
    ) -> None:
        cosine = isinstance(items.bound, DotKernel) and items.bound.unit
        self.items, self.seed = items if cosine else items.in_float64(), seed
        self._least, self._report, self.was_exhaustive = threshold - _ROUNDING, report, True

    def with_itself(self, index: Tensor) -> Tensor:
        """L(y, y) for the items at `index`, or 0 where it is below the threshold."""
        bound = self.items.in_float64().bound
        jobs = ((some, None) for some in index.split(1 << 14) if len(some))
        found = run_jobs(self.items, jobs, lambda rows, _: (bound.diagonal(bound.points(rows)),))
        values = torch.cat([index[:0].double(), *(result[0] for _, result in found)])
        return values * (values >= self._least)

    def best(
        self, queries: Tensor, base: Tensor, exhaustive: bool = False
    ) -> tuple[Tensor, Tensor]:
        """For each query the place of its best match in `base`, or -1, and their similarity."""

        def work(rows: Tensor, others: Tensor) -> tuple[Tensor, ...]:
            matched, block = self._matches(rows, others)
            return matched, *block.max(1)

        places, values = (
            torch.full_like(queries, -1),
            torch.zeros_like(queries, dtype=torch.float64),
        )
        for some, others, (matched, found, which) in self._compare(queries, base, work, exhaustive):
            better = found > values[some[matched]]
            improved = some[matched][better]
            places[improved], values[improved] = others[which[better]], found[better].double()
        return places, values

    def sweep(self, order: Tensor) -> tuple[Tensor, Tensor]:
        """Like `best`, with the items of `order` as queries, and the earlier kept ones as base."""
        pairs, room = [], max(_FEWEST_PAIRS, _PAIRS_PER_ITEM * len(order))
        for found in self._pairs(order, order):
            later, earlier, values = (part[found[0] != found[1]] for part in found)
            pairs.append((later.maximum(earlier).int(), later.minimum(earlier).int(), values))
            if (room := room - len(values)) < 0:
                del pairs
                return self._sweep_by_halves(order)
        later, earlier, values = map(torch.cat, zip(*pairs, strict=True))
        usable = _kept(later, earlier, len(order))[earlier]
        later, earlier, values = (
            later[usable].long(),
            earlier[usable].long(),
            values[usable].double(),
        )
        best = values.new_zeros(len(order)).scatter_reduce_(0, later, values, "amax")
        later, earlier = (part[values == best[later]] for part in (later, earlier))
        places = torch.full_like(order, -1)
        return places.scatter_reduce_(0, later, earlier, "amin", include_self=False), best

    def has_match(self, kept: Tensor, sample: Tensor, others: Tensor | None) -> Tensor:
        """Which of the places `sample` in `kept` match one of `others`, or an earlier one."""
        if others is not None:
            return self.best(kept[sample], others, exhaustive=True)[0] >= 0
        flags = torch.zeros_like(sample, dtype=torch.bool)
        for some, places, _ in self._pairs(kept[sample], kept, exhaustive=True):
            flags.index_fill_(0, some[places < sample[some]], True)
        return flags

    def _sweep_by_halves(self, order: Tensor) -> tuple[Tensor, Tensor]:
        """Where matches are too many to list, what the first half keeps thins out the second."""
        half = len(order) // 2
        first = self.sweep(order[:half])
        kept = (first[0] < 0).nonzero().squeeze(1)
        places, values = self.best(order[half:], order[kept])
        left = (places < 0).nonzero().squeeze(1)
        places = kept[places]
        if len(left):
            found, values[left] = self.sweep(order[half + left])
            places[left] = torch.where(found < 0, -1, half + left[found])
        return torch.cat([first[0], places]), torch.cat([first[1], values])

    def _pairs(
        self, queries: Tensor, base: Tensor, exhaustive: bool = False
    ) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        def work(rows: Tensor, others: Tensor) -> tuple[Tensor, ...]:
            matched, block = self._matches(rows, others)
            down, across = block.nonzero().unbind(1)
            return matched[down], across, block[down, across]

        for some, others, (down, across, values) in self._compare(queries, base, work, exhaustive):
            yield some[down], others[across], values

    def _compare(
        self,
        queries: Tensor,
        base: Tensor,
        work: Callable[[Tensor, Tensor], tuple[Tensor, ...]],
        exhaustive: bool,
    ) -> Iterator[tuple[Tensor, Tensor, tuple[Tensor, ...]]]:
        self.was_exhaustive &= is_exhaustive(self.items, len(queries), len(base))
        for found in compare(self.items, queries, base, work, self.seed, exhaustive):
            self._report(len(found[0]) * len(found[1]))
            yield found

    def _matches(self, rows: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
        """The rows that may match any of `others`, and their similarities, with 0 for no match."""
        bound, least = self.items.bound, self._least
        block = bound.block(bound.points(rows), bound.points(others))
        matched = (block.amax(1) >= least - _FLOAT32_DOUBT).nonzero().squeeze(1)
        block = block[matched]
        doubtful = ((block - least).abs_().amin(1) < _FLOAT32_DOUBT).nonzero().squeeze(1)
        block = torch.threshold_(block, least, 0)
        if len(doubtful):
            exact = self.items.kernel(rows[matched[doubtful]].double(), others.double())
            rounded = exact.to(block.dtype)
            rounded = torch.where(rounded < exact, rounded.nextafter(2 * rounded), rounded)
            block[doubtful] = rounded.clamp_max_(exact.max().clamp_min(1)) * (exact >= least)
        return matched, block


def _kept(later: Tensor, earlier: Tensor, count: int) -> Tensor:
    """Which items are kept, if each is dropped for an earlier match that is itself kept.

    Each answer waits for the one before, so the pairs go to the host once, and are swept there.
    """
    sources, order = earlier.sort()
    sources, lengths = sources.unique_consecutive(return_counts=True)
    copies, kept, start = later[order].cpu().numpy(), np.ones(count, bool), 0
    for source, length in zip(sources.tolist(), lengths.tolist(), strict=True):
        if kept[source]:
            kept[copies[start : start + length]] = False
        start += length
    return torch.from_numpy(kept).to(later.device)
