"""What the solvers need of an objective. `method` adds what `select` needs."""

import abc
import math
from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor

from ..clusters.tree import Clusters
from ..kdpp.greedy import Picks, RowsOf, greedy
from ..support.numerics import add_rows, where_true
from .problem import Batch, Problem
from .solvers.lazy import LazyGains


class Objective(abc.ABC):
    """What picks are worth. A gain is never negative, and never rises as more picks are made.

    An instance holds its gains on one `Batch`, and keeps them up to date from pick to pick. The
    class methods work on a whole problem.

    Attributes:
        rows_of: Gives rows of a matrix among the members.
        lazy_form: The same gains, worked out on demand. On a large problem that is many times
            quicker than keeping them all up to date: see `benchmarks.fast_paths`.
    """

    rows_of: RowsOf
    lazy_form: ClassVar[type[LazyGains] | None] = None

    @abc.abstractmethod
    def __init__(self, batch: Batch) -> None:
        """Begin with no picks."""

    @abc.abstractmethod
    def gains(self) -> Tensor:
        """(B, 1, n) what each member would add now, and -inf for those that are out."""

    @abc.abstractmethod
    def add(self, picks: Tensor, gains: Tensor) -> Tensor:
        """Take the (B, 1, 1) `picks`, which promised `gains`. Returns what they really gained."""

    def pick(self, steps: int) -> Picks:
        """The next (B, steps) picks of the plain loop, with float64 gains that are never logs."""
        positions, gains = greedy(self, steps)
        return Picks(positions, gains.double().clamp_min(0))

    @classmethod
    def with_given(cls, problem: Problem) -> Problem:
        """The problem with its given items added to `served`."""
        if len(problem.given):
            raise NotImplementedError(f"{cls.__name__} would ignore given items. Give with_given.")
        return problem

    @classmethod
    def with_picks(cls, problem: Problem, picks: Tensor) -> Problem:
        """The problem once the positions `picks` are taken. By default they count as given."""
        given = torch.cat([problem.given, problem.candidates[picks]])
        return cls.with_given(replace(problem, given=given))

    @classmethod
    @abc.abstractmethod
    def solve_exactly(cls, problem: Problem, k: int) -> Picks:
        """k picks from the whole problem, whatever that costs."""

    # For the exact greedy.

    @classmethod
    def prepared(cls, problem: Problem, k: int) -> Problem:
        """The problem as it is to be solved whole, for instance in a higher precision."""
        return problem

    @classmethod
    def on_whole(cls, problem: Problem, taken: Tensor, steps: int) -> "Objective":
        """An instance for so many `steps` on a whole problem, whose positions `taken` are out."""
        return cls(problem.as_batch(taken, steps))

    @classmethod
    def least_gains(cls, problem: Problem) -> Tensor | None:
        """(n,) gains, under which a pick is put off until the bandwidth has been halved."""
        return None

    # For GreeDi.

    @classmethod
    def given_members(cls, problem: Problem) -> Tensor:
        """The given items that join the clusters, as their first picks."""
        return problem.given[:0]

    @classmethod
    def within_clusters(cls, problem: Problem, clusters: Clusters, k: int) -> Problem:
        """The problem as round one is to solve it, for instance under a narrower bandwidth."""
        return problem

    def parents(self, picks: Tensor, may_be_parent: Tensor, turns: Tensor) -> Tensor:
        """(B, n) the member that stands for each. By default every member stands for itself.

        Args:
            picks: (B, m) in their order.
            may_be_parent: (B, m) false for padding and given items.
            turns: (B, n) how many picks came before each member.
        """
        return torch.arange(turns.shape[1], device=turns.device).expand_as(turns)

    def own_gains(self, batch: Batch) -> Tensor:
        """(B, 1, n) what each member is sure to gain by itself, if it were picked now."""
        return torch.zeros_like(batch.weights)

    @classmethod
    def merged(cls, problem: Problem, kept: Tensor, leaders: Tensor) -> Problem:
        """The problem at the positions `kept`, where (n,) `leaders` says which stands for whom."""
        return problem.among(kept)

    @classmethod
    def shortlist(cls, best: Tensor, turns: Tensor) -> Tensor:
        """What round two chooses among, from round one's `best` picks and its (n,) `turns`."""
        return best

    @classmethod
    def without_noise(cls) -> type["Objective"]:
        """The objective whose gains on a whole problem compare with this one's in clusters."""
        return cls

    @classmethod
    def is_quick(cls, k: int) -> bool:
        """Whether k exact picks from a shortlist cost little beside round one."""
        return True

    @classmethod
    def picks_to_reorder(cls, most: int) -> int:
        """How many of round one's picks round two is to put in a better order."""
        return most


class AddsWeights(Objective):
    """An objective under which an item that stands for others takes on their weights.

    In its `rows_of`, a larger value must mean that two members are more alike.
    """

    def parents(self, picks: Tensor, may_be_parent: Tensor, turns: Tensor) -> Tensor:
        """For each member, the most similar of the picks before it, or else itself."""
        steps = torch.arange(picks.shape[1], device=picks.device)
        # (B, m, n): whether pick m came before member n, and may be a parent.
        is_earlier = (steps.unsqueeze(1) < turns.unsqueeze(1)) & may_be_parent.unsqueeze(2)
        similarities = torch.where(is_earlier, self.rows_of(picks.unsqueeze(1)), -math.inf)
        best, step = similarities.max(1)
        itself = super().parents(picks, may_be_parent, turns)
        return torch.where(best == -math.inf, itself, picks.gather(1, step))

    @classmethod
    def merged(cls, problem: Problem, kept: Tensor, leaders: Tensor) -> Problem:
        """The weight of a candidate whose leader lies beyond the candidates is dropped."""
        masses = problem.to_cover[1]
        totals = add_rows(masses.new_zeros(len(masses) + 1), leaders.clamp_max(len(masses)), masses)
        return problem.among(kept, totals[kept])

    @classmethod
    def shortlist(cls, best: Tensor, turns: Tensor) -> Tensor:
        """With each cluster's first pick, every item has one on the shortlist to stand for it."""
        return torch.cat([best, where_true(turns == 0)]).unique()
