"""What a solver is given: a whole problem, or a padded batch of small ones."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..items.items import Items, Positions
from ..kernels.fitted import FittedKernel
from ..support.randomness import seeded_generator, uniform
from ..support.switches import SWITCHES

# The fields of a problem that have an entry for each candidate.
_TABLES = ("candidates", "weights", "targets", "masses", "scores", "served")


class Sizes(NamedTuple):
    """All that a solver is chosen by.

    Attributes:
        targets: The number of rows to cover.
        sharded: Whether rows must be sent for, so that only few can be held at once.
        on_cpu: Whether the work is done there, and not on an accelerator.
    """

    candidates: int
    targets: int
    given: int
    width: int
    sharded: bool
    on_cpu: bool = True


@dataclass(frozen=True)
class Problem:
    """Choose among `candidates`. An *index* is into `items`, and a *position* into `candidates`.

    Attributes:
        candidates: (n,) indices of items, no two of which are exact copies.
        weights: (n,) positive float64: the squared quality of each, or the mass that it stands for.
        given: Indices of the items that are held already, but for those that `served` accounts for.
        shared: Where classes are solved side by side, the given items that repel them all.
        exact: Whether the user forbade approximation.
        targets: Indices of rows to cover in place of the candidates, whose weights then scale
            their similarities.
        masses: The weights of those rows.
        scores: Under facility location, how good each candidate is as a pick, or None.
        served: For each row to cover, how well the given items serve it, in the objective's terms.
        least_clear_gain: A solver may give up, and return too few picks, once gains are under this.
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
    least_clear_gain: float = 0.0
    shared: Tensor | None = None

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
        return Sizes(
            candidates=len(self),
            targets=len(self.to_cover[0]),
            given=len(self.given),
            width=self.items.fitted.width,
            sharded=self.items.is_sharded,
            on_cpu=self.items.device.type == "cpu",
        )

    def among(self, positions: Tensor, masses: Tensor | None = None) -> "Problem":
        """The problem at `positions`, which may stand for other `masses`.

        Any targets must be paired with the candidates, one for one.
        """
        tables: dict[str, Any] = {}
        if masses is not None:
            tables["weights" if self.targets is None else "masses"] = masses
        for name in _TABLES:
            table = getattr(self, name)
            if table is not None and name not in tables:
                tables[name] = table[positions]
        return replace(self, **tables)

    def with_sampled_clients(self, facilities: Tensor, count: int) -> "Problem":
        """The problem `among` the `facilities`, and then `count` others that stand for the rest.

        They are a priority sample (Duffield, Lund and Thorup, 2007). It holds every heavy row to
        cover, and any sum over it is unbiased.
        """
        masses = self.to_cover[1]
        count = min(count, len(self) - len(facilities))

        def draw() -> tuple[Tensor, Tensor]:
            generator = seeded_generator(self.seed, "clients", len(facilities))
            priorities = masses / uniform((len(self),), generator, masses.device)
            highest, clients = priorities.index_fill_(0, facilities, -1).topk(count + 1)
            # In their own order, rows are quicker to read.
            clients = clients[:-1].sort().values
            return clients, masses[clients].maximum(highest[-1])

        clients, shares = self.items.on_rank_zero(draw)
        return self.among(torch.cat([facilities, clients]), torch.cat([masses[facilities], shares]))

    def gathered(self) -> "Problem":
        """The same problem, on a copy of its rows that is not sharded."""
        sets = [self.candidates, self.given]
        if self.targets is not None:
            sets.append(self.targets)
        index = torch.cat(sets)
        everyone = torch.arange(len(index), device=index.device)
        renumbered = everyone.split([len(members) for members in sets])
        items = self.items.subset(index)
        problem = replace(self, items=items, candidates=renumbered[0], given=renumbered[1])
        if self.targets is None:
            return problem
        return replace(problem, targets=renumbered[2])

    def as_batch(self, taken: Tensor, steps: int) -> "Batch":
        """The problem as a batch of one, in which the positions `taken` are no candidates."""
        weights = self.weights.index_fill(0, taken, 0).view(1, 1, -1)
        batch = Batch(
            fitted=self.items.fitted,
            points=self.points_at(self.candidates).unsqueeze(0),
            weights=weights,
            masses=self.to_cover[1].view(1, 1, -1),
            is_given=torch.zeros_like(weights, dtype=torch.bool),
            steps=steps,
            scores=None if self.scores is None else self.scores.view(1, 1, -1),
            served=None if self.served is None else self.served.view(1, 1, -1),
            whole=self,
        )
        if self.targets is None:
            return batch
        return replace(batch, target_points=self.points_at(self.targets).unsqueeze(0))

    def in_float64(self) -> "Problem":
        """The same problem, in float64."""
        return replace(self, items=self.items.in_float64())

    def in_float64_if_small(self, work: float) -> "Problem":
        """The same problem, in float64 if so much `work` takes no time either way."""
        if work > SWITCHES.float64_work:
            return self
        return self.in_float64()

    def points_at(self, index: Tensor) -> Tensor:
        """The items at `index`, as points of the fitted kernel."""
        return self.items.fitted.points(self.items.gather(index))

    def remoteness(self) -> Tensor:
        """(n,) squared distances from the middle of the data, by which ties are settled."""
        fitted = self.items.fitted

        def measure(rows: Tensor, _: Positions) -> Tensor:
            return remoteness(fitted, fitted.points(rows))

        return self.items.map(self.candidates, measure, torch.float64)

    def bar(self, total: int, unit: str) -> Any:
        """A progress bar, which shows only on request."""
        return tqdm(total=total, desc="Selecting", unit=unit, disable=not self.progress)


@dataclass(frozen=True)
class Batch:
    """B clusters of a problem, padded to n members. A value for each member has shape (B, 1, n).

    Attributes:
        points: (B, n, d).
        weights: float64, and 0 for all but candidates.
        masses: Those of the rows to cover.
        is_given: Which members are among the objective's `given_members`.
        steps: The most picks that will be made.
        target_points: (B, T, d) the rows to cover, or None if the members cover one another.
        scores: As in `Problem`.
        served: As in `Problem`.
        similarities: (B, n, T) those of the members to the rows to cover, if they are known.
        are_pieces: Whether the clusters are pieces of one problem, and not each a problem itself.
        exact: Whether the greedy within each must be exact.
        mass_range: The largest of all clusters' masses over the least.
        generator: For an objective whose picks are a draw.
        shared: The problem's `shared` items, if it has any, and the members' (B, n, d) rows.
        whole: The problem, if the batch is all of it. It may then have too many pairs to hold, and
            its given items are no members.
    """

    fitted: FittedKernel
    points: Tensor
    weights: Tensor
    masses: Tensor
    is_given: Tensor
    steps: int
    target_points: Tensor | None = None
    scores: Tensor | None = None
    served: Tensor | None = None
    similarities: Tensor | None = None
    are_pieces: bool = False
    exact: bool = True
    mass_range: float = 1.0
    generator: torch.Generator | None = None
    shared: tuple[Items, Tensor] | None = None
    whole: Problem | None = None


def remoteness(fitted: FittedKernel, points: Tensor) -> Tensor:
    """The squared distances of (..., d) points from the middle of the data."""
    distances = fitted.distances(points.flatten(0, -2), fitted.points(fitted.middle))
    return distances.view(points.shape[:-1])
