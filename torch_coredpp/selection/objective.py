"""What the solvers need of an objective.

To add one, write a subclass in a file of its own, and name it in `select.METHODS` and in
`types.SelectMethod`. Give the abstract methods, and `with_given` if it is to take given items.
The rest of the class has defaults.
"""

import abc
from collections.abc import Callable
from typing import ClassVar

from torch import Tensor

from ..kdpp.greedy import Picks, RowsOf, greedy
from .problem import Batch, Problem, Sizes
from .solvers.lazy import LazyGains

# Maps a problem and a count to so many picks, by whichever solver suits them.
Solve = Callable[[Problem, int], Picks]


class Objective(abc.ABC):
    """What picks are worth. A gain is never negative, and never rises as more picks are made.

    An instance holds its gains on one `Batch`, and keeps them up to date from pick to pick. The
    class itself tells the solvers how to treat a whole problem.

    Attributes:
        rows_of: Gives rows of a matrix among the members. If the objective `adds_weights`, a
            larger value must mean that two members are more alike.
        lazy_form: The same gains, worked out on demand. On a large problem that is many times
            quicker than keeping them all up to date: see `benchmarks.fast_paths`.
        uses_determinant: Whether it is a determinant. Its `gains` are then logs, and given items
            join the clusters as their first picks.
        adds_weights: Whether an item that stands for others takes on their weights.
        compares_scores: Whether `scores` do more than multiply the qualities.
        is_random: Whether its picks are a draw, in no order. A whole problem gets a k-DPP draw.
        widening: Its default RBF bandwidth, over that of `CoreDPP`.
        bytes_per_pair: What a batch of clusters takes at its peak.
    """

    rows_of: RowsOf
    lazy_form: ClassVar[type[LazyGains] | None] = None
    uses_determinant: ClassVar[bool] = False
    adds_weights: ClassVar[bool] = False
    compares_scores: ClassVar[bool] = False
    is_random: ClassVar[bool] = False
    widening: ClassVar[int] = 1
    bytes_per_pair: ClassVar[int] = 6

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
        if self.uses_determinant:
            return Picks(positions, gains.double().exp())
        return Picks(positions, gains.double().clamp_min(0))

    @classmethod
    @abc.abstractmethod
    def is_affordable(cls, sizes: Sizes, k: int) -> bool:
        """Whether to solve a problem whole."""

    @classmethod
    @abc.abstractmethod
    def bytes_to_solve(cls, sizes: Sizes, k: int, exact: bool) -> int:
        """What solving it whole takes, beside a block of rows and the tables for each item."""

    @classmethod
    def step_work(cls, sizes: Sizes, picks: int) -> float:
        """What a step of the plain loop takes after so many `picks`, in the units of `Switches`.

        Only an objective with a `lazy_form` needs it, and `plain_bytes`, to choose between them.
        """
        return 0.0

    @classmethod
    def plain_bytes(cls, sizes: Sizes, k: int) -> float:
        """What the plain loop holds."""
        return 0.0

    @classmethod
    def least_gains(cls, problem: Problem) -> Tensor | None:
        """(n,) gains, under which a pick is put off until the bandwidth has been halved."""
        return None

    @classmethod
    def with_given(cls, problem: Problem) -> Problem:
        """The problem with its given items added to `served`. A determinant needs no such step."""
        if len(problem.given) and not cls.uses_determinant:
            raise NotImplementedError(f"{cls.__name__} would ignore given items. Give with_given.")
        return problem

    @classmethod
    def prepared(cls, problem: Problem, k: int) -> Problem:
        """The problem as it is to be solved whole, for instance in a higher precision."""
        return problem

    @classmethod
    def least_clear_gain(cls, problem: Problem) -> float:
        """The gain under which float32's rounding could decide a pick, or 0 if it never does."""
        return 0.0

    @classmethod
    def without_noise(cls) -> type["Objective"]:
        """The objective whose gains on a whole problem compare with this one's in clusters."""
        return cls

    @classmethod
    def early_picks(cls, k: int) -> int:
        """How many of k picks the two-round greedy makes, before `finish`."""
        return k

    @classmethod
    def finish(cls, problem: Problem, picks: Picks, k: int, solve: Solve) -> Picks:
        """k picks, from those of the two-round greedy, which left out pairs across clusters."""
        return picks
