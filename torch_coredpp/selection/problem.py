"""What a method of selection is given, and what it must offer."""

import abc
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..clusters.jobs import scan
from ..items.fitted_kernel import FittedKernel
from ..items.items import Items
from ..support.switches import SWITCHES
from .greedy import Objective, Picks


class Sizes(NamedTuple):
    """All that a path is chosen by. `targets` is the number of rows to cover."""

    candidates: int
    targets: int
    given: int
    width: int
    sharded: bool


@dataclass(frozen=True)
class Problem:
    """Choose among `candidates`. All indices are into `items`, and the same on every rank.

    Attributes:
        candidates: (n,) no two of which are exact copies.
        weights: (n,) positive float64: the squared quality of each, or the mass that it stands for.
        given: Items that are held already.
        exact: Whether the user forbade approximation.
        targets: Rows to cover in place of the candidates, whose weights then scale their offers.
        masses: The weights of those rows.
        scores: Under facility location, how good each candidate is as a pick, or None.
        served: For each row to cover, how well the given items serve it, in the method's own terms.
        served_exactly: Whether every given item was looked at for that.
    """

    items: Items
    candidates: Tensor
    weights: Tensor
    given: Tensor
    seed: int
    exact: bool = False
    progress: bool = False
    targets: Tensor | None = None
    masses: Tensor | None = None
    scores: Tensor | None = None
    served: Tensor | None = None
    served_exactly: bool = True

    def __len__(self) -> int:
        return len(self.candidates)

    @property
    def to_cover(self) -> tuple[Tensor, Tensor]:
        """The rows to cover, and their weights."""
        if self.targets is None or self.masses is None:
            return self.candidates, self.weights
        return self.targets, self.masses

    @cached_property
    def mass_range(self) -> float:
        """The largest weight of a row to cover, over the least."""
        least, largest = self.to_cover[1].aminmax()
        return float(largest / least)

    @property
    def sizes(self) -> Sizes:
        """Its sizes."""
        counts = len(self), len(self.to_cover[0]), len(self.given)
        return Sizes(*counts, self.items.fitted.width, self.items.ranks.sharded)

    def among(self, positions: Tensor, masses: Tensor | None = None) -> "Problem":
        """The problem at `positions`, which may stand for other `masses`.

        Any targets must be paired with the candidates, one for one.
        """
        tables = {
            name: table[positions]
            for name in ("candidates", "weights", "targets", "masses", "scores", "served")
            if (table := getattr(self, name)) is not None
        }
        if masses is not None:
            tables["weights" if self.targets is None else "masses"] = masses
        return replace(self, **tables)

    def gathered(self) -> "Problem":
        """The same problem, on rows that every rank holds."""
        sets = [self.candidates, self.given, *([] if self.targets is None else [self.targets])]
        index = torch.cat(sets)
        everyone = torch.arange(len(index), device=index.device)
        candidates, given, *targets = everyone.split(list(map(len, sets)))
        local = replace(self, items=self.items.subset(index), candidates=candidates, given=given)
        return replace(local, targets=targets[0]) if targets else local

    def in_float64_if_small(self, work: float) -> "Problem":
        """The same problem, in float64 if so much `work` takes no time either way."""
        return (
            replace(self, items=self.items.in_float64()) if work <= SWITCHES.float64_work else self
        )

    def remoteness(self) -> Tensor:
        """(n,) squared distances from the middle of the data, by which ties are settled."""
        items = self.items
        return scan(
            items,
            self.candidates,
            lambda local: items.fitted.remoteness(items.points(local)),
            torch.float64,
        )

    def bar(self, total: int, unit: str) -> Any:
        """A progress bar, which shows only on request."""
        return tqdm(total=total, desc="Selecting", unit=unit, disable=not self.progress)


@dataclass(frozen=True)
class ClusterBatch:
    """B clusters, padded to n members. A value for each member has shape (B, 1, n).

    Attributes:
        points: (B, n, d).
        target_points: (B, n, d) each member's target, or None if the members cover one another.
        weights: float64, and 0 for all but candidates. `masses` are those of the rows to cover.
        is_given: Only a method that `uses_determinant` meets given items here.
        scores: As in `Problem`.
        served: As in `Problem`, for the other methods.
        are_classes: Whether each cluster is a whole problem, and not a piece of one.
        exact: Whether the greedy within each must be exact.
        mass_range: The largest of all clusters' masses over the least.
    """

    fitted: FittedKernel
    points: Tensor
    target_points: Tensor | None
    weights: Tensor
    masses: Tensor
    is_given: Tensor
    scores: Tensor | None
    served: Tensor | None
    are_classes: bool
    exact: bool
    mass_range: float
    generator: torch.Generator


class Method(abc.ABC):
    """A way to select: on a whole problem, and within clusters.

    Attributes:
        uses_determinant: Whether given items join the clusters, where gains are logs.
        adds_weights: Whether an item that stands for others takes on their weights.
        ranks_scores: Whether `scores` do more than multiply the qualities.
        ordered: Whether its best picks come first.
        widening: Its default RBF bandwidth, over that of `CoreDPP`.
        bytes_per_pair: What a batch of clusters takes at its peak.
    """

    uses_determinant = False
    adds_weights = False
    ranks_scores = False
    ordered = True
    widening = 1
    bytes_per_pair = 6

    def pick(self, problem: Problem, k: int) -> Tensor:
        """The positions of k picks, for a problem whose given items have not been looked at."""
        return self.choose(self.with_given(problem), k).positions

    def choose(self, problem: Problem, k: int) -> Picks:
        """k picks: the exact ones if those are affordable or demanded."""
        if problem.exact or self.is_affordable(problem.sizes, k):
            return self.solve_anywhere(problem, k)
        return self.approximate(problem, k)

    def solve_anywhere(self, problem: Problem, k: int) -> Picks:
        """`solve`, after gathering a small problem from the ranks."""
        sizes = problem.sizes
        if not sizes.sharded or not self.must_gather(sizes):
            return self.solve(problem, k)
        return Picks(*problem.items.ranks.first_tensors(self.solve(problem.gathered(), k)))

    def must_gather(self, sizes: Sizes) -> bool:
        """Whether `solve` should have all rows at hand."""
        return max(sizes.candidates, sizes.targets, sizes.given) <= SWITCHES.gathered_rows

    def with_given(self, problem: Problem) -> Problem:
        """The problem with `served` filled in, if the method uses that."""
        return problem

    def to_rank(self) -> "Method":
        """The method whose `solve` gives gains like those within clusters."""
        return self

    def bytes_to_be_exact(self, sizes: Sizes, k: int) -> int:
        """`bytes_to_solve`, where the user demands the exact answer."""
        return self.bytes_to_solve(sizes, k)

    @abc.abstractmethod
    def is_affordable(self, sizes: Sizes, k: int) -> bool:
        """Whether to solve a problem whole."""

    @abc.abstractmethod
    def bytes_to_solve(self, sizes: Sizes, k: int) -> int:
        """What that takes, beside a block of rows and the tables for each item."""

    @abc.abstractmethod
    def solve(self, problem: Problem, k: int) -> Picks:
        """k picks, from the whole problem."""

    @abc.abstractmethod
    def approximate(self, problem: Problem, k: int) -> Picks:
        """k picks, from some of the pairs."""

    @abc.abstractmethod
    def objective(self, batch: ClusterBatch) -> Objective:
        """The objective within each cluster."""
