"""A `method` of `select`: an objective, which names its own solvers.

To add one, write a subclass in `objectives/`, and name it in `select.METHODS` and in
`types.SelectMethod`. Give the abstract methods of this class and of `Objective`, and `with_given`
if it is to take given items. The rest has defaults.
"""

import abc
from dataclasses import replace
from typing import Any, ClassVar

from torch import Tensor

from ..items.items import Items
from ..kdpp.greedy import Picks
from ..support.switches import SWITCHES
from .objective import Objective
from .problem import Problem, Sizes
from .solvers.exact import exact_greedy
from .solvers.greedi import greedi
from .solvers.side_by_side import side_by_side


class Method(Objective):
    """What `select` needs of an objective. Start at `solve`.

    Attributes:
        widening: Its default RBF bandwidth, over that of `CoreDPP`.
        bytes_per_pair: What a batch of clusters takes at its peak.
    """

    widening: ClassVar[int] = 1
    bytes_per_pair: ClassVar[int] = 6

    @classmethod
    def choose(cls, problem: Problem, k: int) -> Tensor:
        """The positions of k picks, for a problem whose given items have not been looked at."""
        return cls.solve(cls.with_given(problem), k).positions

    @classmethod
    def solve(cls, problem: Problem, k: int) -> Picks:
        """k picks, by the solver that suits the problem's sizes."""
        if problem.exact or cls.is_affordable(problem.sizes, k):
            return cls.solve_exactly(problem, k)
        # The parts of a large problem must be solved to the end.
        return cls.solve_large(replace(problem, least_clear_gain=0.0), k)

    @classmethod
    @abc.abstractmethod
    def is_affordable(cls, sizes: Sizes, k: int) -> bool:
        """Whether to solve a problem exactly."""

    @classmethod
    @abc.abstractmethod
    def bytes_to_solve(cls, sizes: Sizes, k: int, exact: bool) -> int:
        """What solving it exactly takes, beside a chunk of rows and the tables for each item."""

    # The solvers.

    @classmethod
    def solve_exactly(cls, problem: Problem, k: int) -> Picks:
        """k picks from the whole problem, whatever that costs."""
        return exact_greedy(problem, cls, k)

    @classmethod
    def solve_large(cls, problem: Problem, k: int) -> Picks:
        """k picks from a problem that is not affordable. Only this solver leaves out pairs."""
        return greedi(problem, cls, k)

    @classmethod
    def solve_classes(cls, problem: Problem, labels: Tensor, wanted: Tensor, bar: Any) -> Tensor:
        """The positions of the `wanted` number of picks from each of many small classes."""
        return side_by_side(problem, cls, labels, wanted, bar).positions

    @classmethod
    def solves_classes_together(cls, problem: Problem, classes: int, shared: int) -> bool:
        """Whether `solve_classes` suits so many small classes, and items that repel them all."""
        return classes > SWITCHES.few_classes

    # The arguments of `select`.

    @classmethod
    def seed_for(cls, seed: int | None) -> int:
        """The problem's seed. Without one from the user, the picks repeat."""
        return seed or 0

    @classmethod
    def with_scores(cls, problem: Problem, scores: Tensor) -> Problem:
        """The problem with the user's `scores`, which its weights are multiplied by already."""
        return problem

    @classmethod
    def priorities(cls, problem: Problem) -> Tensor:
        """(n,) values, by the highest of which one of several exact copies is kept."""
        return problem.weights

    # Warnings. By default there is nothing to warn of.

    @classmethod
    def warn_of_bandwidth(cls, items: Items) -> None:
        """Warn if the picks would hang on how the default bandwidth has read the data."""

    @classmethod
    def warn_of_low_rank(cls, items: Items, picks: Tensor, given: Tensor, copies: int) -> None:
        """Warn if the kernel cannot tell the `picks` apart, the last of which are `copies`."""

    @classmethod
    def warn_of_poor_picks(cls, problem: Problem, positions: Tensor) -> None:
        """Warn if `quality` has not had the effect on the picks that a user would expect."""
