"""What a method of selection is given, and what it must offer."""

import abc
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..cells.neighbours import nearest_items
from ..greedy.loop import Objective
from ..items.binding import BoundItems
from ..items.bound import BoundKernel

__all__ = ["ALWAYS_CHEAP", "CellBatch", "Method", "SelectionProblem"]

# Every method solves a problem of this many items whole.
ALWAYS_CHEAP = 4096


@dataclass(frozen=True)
class SelectionProblem:
    """Choose among `candidates`. All indices are into `items`, and the same on every rank.

    Attributes:
        candidates: (n,) ascending.
        weights: (n,) positive float64: the squared quality of each, or the mass that it stands for.
        given: Items that are held already, ascending.
    """

    items: BoundItems
    candidates: Tensor
    weights: Tensor
    given: Tensor
    seed: int
    progress: bool

    def __len__(self) -> int:
        return len(self.candidates)

    def among(self, places: Tensor, weights: Tensor | None = None) -> "SelectionProblem":
        """The problem on the candidates at `places`, with these `weights` for them or their own."""
        places, order = places.sort()
        weights = self.weights[places] if weights is None else weights[order]
        return replace(self, candidates=self.candidates[places], weights=weights)

    def gaps(self) -> Tensor:
        """(n,) squared distances to the nearest given item, or infinity."""
        return nearest_items(self.items, self.candidates, self.given)[0].squeeze(1)

    def gathered(self) -> "SelectionProblem":
        """The same problem on rows that every rank holds. Of many given, it keeps the nearest."""
        given = self.given
        if not self.items.ranks.sharded:
            return self
        if len(given) > ALWAYS_CHEAP:
            given = given[nearest_items(self.items, self.candidates, given)[1].unique()]
        index = torch.cat([self.candidates, given])
        places = torch.arange(len(index), device=index.device)
        candidates, given = places.split([len(self), len(given)])
        return replace(self, items=self.items.subset(index), candidates=candidates, given=given)

    def bar(self, total: int, unit: str) -> Any:
        """A progress bar, which shows only on request."""
        return tqdm(total=total, desc="Selecting", unit=unit, disable=not self.progress)


@dataclass(frozen=True)
class CellBatch:
    """B cells, padded to n members. A value for each member has shape (B, 1, n).

    Attributes:
        points: (B, n, d).
        distances: (B, n, n) squared. A method may overwrite them, if it keeps their order.
        weights: In float64, and 0 for all but candidates.
        held: Which members are given. Only a method that `conditions` meets any.
        gaps: For the other methods, squared distances to the nearest given item, or infinity.
    """

    bound: BoundKernel
    points: Tensor
    distances: Tensor
    weights: Tensor
    held: Tensor
    gaps: Tensor
    generator: torch.Generator


class Method(abc.ABC):
    """A way to select, on a whole problem and within cells.

    Attributes:
        conditions: Whether its gains are logs of a determinant, in which given items take places.
        adds_weights: Whether an item that stands for others takes on their weights.
        ordered: Whether its best picks come first.
        widening: Its default RBF bandwidth, over that of `CoreDPP`.
        late_share: The share of its picks that wait for a second pass, over the items that the
            first served worst.
    """

    conditions = False
    adds_weights = False
    ordered = True
    widening = 1
    late_share = 0.0

    @abc.abstractmethod
    def is_cheap(self, problem: SelectionProblem, k: int) -> bool:
        """Whether to solve the problem whole."""

    @abc.abstractmethod
    def solve(self, problem: SelectionProblem, k: int) -> Tensor:
        """The places of k candidates, whose rows this rank holds."""

    @abc.abstractmethod
    def objective(self, cells: CellBatch) -> Objective:
        """The objective within each cell."""

    def worth(self, bound: BoundKernel, distances: Tensor) -> Tensor:
        """The most that an item of weight 1 gains by a pick, at these from an earlier one."""
        return bound.deficit(distances) * (1 + self.conditions)

    def refine(self, summary: SelectionProblem, picks: Tensor, unit: float) -> Tensor:
        """A last word on `picks` from a `summary` of many items, whose mean weight was `unit`."""
        return picks
