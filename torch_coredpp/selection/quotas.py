"""Selection class by class: how many picks each gets, and which are solved together."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..clusters.copies import best_of_equals
from ..clusters.tree import Clusters
from ..support.arguments import as_count
from ..support.numerics import apportion, water_fill, where_true
from ..support.precision import upload, warn
from ..support.switches import SWITCHES
from .method import Method
from .problem import Problem

# The class of a given item that belongs to none, and so repels all.
EVERY_CLASS = -1

# Maps one class's problem and its count to the positions of its picks.
Choose = Callable[[Problem, int], Tensor]


def quotas_for(k: int | Mapping[Any, Any], classes: Tensor, names: list[Any]) -> list[int]:
    """Each class's count, given the candidates' `classes`: equal shares of k, or as mapped."""
    sizes = classes.bincount(minlength=len(names)).cpu()
    if isinstance(k, Mapping):
        return _mapped_quotas(k, sizes.tolist(), names)
    if k > len(classes):
        raise ValueError(
            f"k={k} is more than the {len(classes)} items that have a class and can be chosen. "
            "Lower k, or label more items."
        )
    count = int(sizes.count_nonzero())
    if k < count:
        warn(
            UserWarning(
                f"k={k} is fewer than the {count} classes, so the first {k} labels get one "
                "pick each, and the others none. Leave labels out to choose among all "
                "classes, or pass a count for each label that you want."
            )
        )
    ones = torch.ones_like(sizes, dtype=torch.float64)
    shares = water_fill(ones, ones.new_full((1,), k), 0 * ones, sizes.double())
    return apportion(shares, k, sizes).tolist()


def _mapped_quotas(counts: Mapping[Any, Any], sizes: list[int], names: list[Any]) -> list[int]:
    numbers = {name: number for number, name in enumerate(names)}
    quotas = [0] * len(names)
    for label, count in counts.items():
        name = label.item() if hasattr(label, "item") else label
        if name not in numbers:
            raise ValueError(
                f"k names the label {name!r}, which no item has. Use labels such as {names[:5]}."
            )
        number = numbers[name]
        quotas[number] = as_count(count, f"k[{name!r}]", 0)
        if count > sizes[number]:
            raise ValueError(
                f"The quota for label {name!r} is {count}, but only {sizes[number]} of its items "
                "can be chosen. Lower it, or pass a total for k to get equal shares."
            )
    if not any(quotas):
        raise ValueError("k asks for no item of any label. Give some label a count above 0.")
    return quotas


def choose_without_repeats(
    problem: Problem,
    objective: type[Method] | None,
    choose: Choose,
    classes: Tensor,
    quotas: list[int],
    groups: Tensor,
) -> Tensor:
    """`choose_by_class`, where candidates of one group are exact copies in different classes.

    A class that has picked a row which an earlier class holds chooses again, without the rows that
    are taken. Those follow all the picks, for a class that has nothing else left.
    """
    own_classes = classes[: len(problem)]
    given_classes = classes[len(problem) :]
    free = torch.arange(len(problem), device=classes.device)
    settled: list[Tensor] = []
    passed_over: list[Tensor] = []
    while True:
        free_classes = torch.cat([own_classes[free], given_classes])
        found = free[choose_by_class(problem.among(free), objective, choose, free_classes, quotas)]
        holders = best_of_equals(groups[found], -own_classes[found])
        is_repeat = holders != torch.arange(len(found), device=found.device)
        if not is_repeat.any():
            return torch.cat([*settled, found, *passed_over])
        again = own_classes[found[is_repeat]]
        settled.append(found[~torch.isin(own_classes[found], again)])
        free = free[torch.isin(own_classes[free], again)]
        is_taken = torch.isin(groups[free], groups[torch.cat(settled)])
        passed_over.append(free[is_taken])
        free = free[~is_taken]


class _Classes:
    """A problem, split by class.

    Attributes:
        problem: Of the given items it holds those that have a class.
        labels: The class of each of its candidates, and then of each of its given items.
        members: Each class's positions among the candidates.
        given: Each class's positions among the given items.
        shared: The given items that repel every class.
    """

    def __init__(self, problem: Problem, classes: Tensor, count: int) -> None:
        is_shared = classes[len(problem) :] == EVERY_CLASS
        self.shared = problem.given[is_shared]
        self.problem = replace(problem, given=problem.given[~is_shared])
        self.labels = classes[classes != EVERY_CLASS]
        self.members = Clusters.from_labels(self.labels[: len(problem)], count)
        self.given = Clusters.from_labels(self.labels[len(problem) :], count)

    def problem_of(self, number: int) -> Problem:
        """One class's own problem."""
        own = self.problem.among(self.members.members_of(number))
        given = torch.cat([own.given[self.given.members_of(number)], self.shared])
        return replace(own, given=given, seed=own.seed + number, progress=False)

    def is_small(self, number: int) -> bool:
        """Whether a class can share a batch with others."""
        return self.members.sizes[number] + self.given.sizes[number] <= SWITCHES.small_class


def choose_by_class(
    problem: Problem,
    objective: type[Method] | None,
    choose: Choose,
    labels: Tensor,
    quotas: list[int],
) -> Tensor:
    """The positions of all classes' picks, each class's best first.

    Args:
        problem: Its given items repel those of their own class, or with `EVERY_CLASS` all.
        objective: What `choose` maximises, if that can be run in a batch.
        choose: Solves one class's problem.
        labels: The class of each candidate, and then of each given item.
        quotas: The count for each class. One with fewer candidates gives them all.
    """
    classes = _Classes(problem, labels, len(quotas))
    sizes = classes.members.sizes
    counts = {number: min(quota, sizes[number]) for number, quota in enumerate(quotas)}
    counts = {number: count for number, count in counts.items() if count}
    small = {number: count for number, count in counts.items() if classes.is_small(number)}
    picks = [problem.candidates[:0]]
    with problem.bar(sum(sizes[number] for number in counts), "item") as bar:
        if objective is not None and objective.solves_classes_together(
            problem, len(small), len(classes.shared)
        ):
            picks.append(_side_by_side(classes, objective, small, bar))
            counts = {number: count for number, count in counts.items() if number not in small}
        for number, count in counts.items():
            positions = choose(classes.problem_of(number), count)
            picks.append(classes.members.members_of(number)[positions])
            bar.update(sizes[number])
    return torch.cat(picks)


def interleave(classes: Tensor, quotas: list[int], equal: bool) -> Tensor:
    """The positions of each class's first so many, in an order whose every prefix keeps the shares.

    Classes take turns if the quotas stand for `equal` shares, and else come in proportion to them.
    """
    ordered, order = classes.sort(stable=True)
    turns = torch.arange(len(order), device=order.device) - torch.searchsorted(ordered, ordered)
    limits = upload(torch.tensor(quotas, device="cpu"), order.device)[ordered]
    kept = where_true(turns < limits)
    times = turns[kept].double() + 0.5
    if not equal:
        times /= limits[kept]
    return order[kept[times.argsort(stable=True)]]


def _with_given(classes: _Classes, objective: type[Method], numbers: list[int]) -> Problem:
    """Like `objective.with_given`, but each class meets only the shared items and its own."""
    problem = classes.problem
    served = objective.with_given(replace(problem, given=classes.shared)).served
    if served is None:
        return replace(problem, shared=classes.shared if len(classes.shared) else None)
    for number in numbers:
        if classes.given.sizes[number]:
            own = objective.with_given(classes.problem_of(number))
            assert own.served is not None
            served[classes.members.members_of(number)] = own.served
    return replace(problem, served=served)


def _side_by_side(
    classes: _Classes, objective: type[Method], counts: dict[int, int], bar: Any
) -> Tensor:
    """The picks of the classes in `counts`, each class's best first."""
    problem = _with_given(classes, objective, list(counts))
    sizes = classes.members.sizes
    work = sum(count * (sizes[n] + classes.given.sizes[n]) ** 2 for n, count in counts.items())
    problem = problem.in_float64_if_small(work + len(problem) * problem.sizes.width)
    problem = replace(problem, exact=problem.exact or work <= SWITCHES.class_work)
    wanted = torch.tensor([counts.get(number, 0) for number in range(len(sizes))], device="cpu")
    wanted = upload(wanted, problem.items.device)
    return objective.solve_classes(problem, classes.labels, wanted, bar)
