"""Selection class by class: how many picks each gets, and many small classes at once."""

import math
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
from .in_clusters import ClusterRuns
from .problem import Method, Problem

# The class of a given item that belongs to none, and so repels all.
EVERY_CLASS = -1


def quotas_for(k: int | Mapping[Any, Any], classes: Tensor, names: list[Any]) -> list[int]:
    """Each class's count, given the candidates' `classes`: equal shares of k, or as mapped."""
    sizes = classes.bincount(minlength=len(names)).cpu()
    if not isinstance(k, Mapping):
        if k > len(classes):
            raise ValueError(
                f"k={k} is more than the {len(classes)} items that have a class and can be chosen. "
                "Lower k, or label more items."
            )
        if k < (count := int(sizes.count_nonzero())):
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
    numbers = {name: number for number, name in enumerate(names)}
    quotas = [0] * len(names)
    for label, count in k.items():
        name = label.item() if hasattr(label, "item") else label
        if name not in numbers:
            raise ValueError(
                f"k names the label {name!r}, which no item has. Use labels such as {names[:5]}."
            )
        quotas[numbers[name]] = as_count(count, f"k[{name!r}]", 0)
        if count > (size := int(sizes[numbers[name]])):
            raise ValueError(
                f"The quota for label {name!r} is {count}, but only {size} of its items can be "
                "chosen. Lower it, or pass a total for k to get equal shares."
            )
    if not any(quotas):
        raise ValueError("k asks for no item of any label. Give some label a count above 0.")
    return quotas


def choose_without_repeats(
    problem: Problem,
    method: Method | None,
    choose: Callable[[Problem, int], Tensor],
    classes: Tensor,
    quotas: list[int],
    groups: Tensor,
) -> Tensor:
    """`choose_by_class`, where candidates of one group are exact copies in different classes.

    A class that has picked a row which an earlier class holds chooses again, without the rows that
    are taken. Those follow all the picks, for a class that has nothing else left.
    """
    own_classes = classes[: len(problem)]
    free = torch.arange(len(problem), device=classes.device)
    picks = free[:0]
    passed_over: list[Tensor] = []
    while True:
        free_classes = torch.cat([own_classes[free], classes[len(problem) :]])
        found = free[choose_by_class(problem.among(free), method, choose, free_classes, quotas)]
        holders = best_of_equals(groups[found], -own_classes[found])
        is_repeat = holders != torch.arange(len(found), device=found.device)
        if not is_repeat.any():
            return torch.cat([picks, found, *passed_over])
        again = own_classes[found[is_repeat]]
        picks = torch.cat([picks, found[~torch.isin(own_classes[found], again)]])
        free = free[torch.isin(own_classes[free], again)]
        is_taken = torch.isin(groups[free], groups[picks])
        passed_over.append(free[is_taken])
        free = free[~is_taken]


def choose_by_class(
    problem: Problem,
    method: Method | None,
    choose: Callable[[Problem, int], Tensor],
    classes: Tensor,
    quotas: list[int],
) -> Tensor:
    """The positions of all classes' picks, each class's best first.

    Args:
        problem: Its given items repel those of their own class, or with `EVERY_CLASS` all.
        method: What `choose` does, if that can be run in a batch.
        choose: Solves one class's problem.
        classes: The class of each candidate, and then of each given item.
        quotas: The count for each class. One with fewer candidates gives them all.
    """
    members = Clusters.from_labels(classes[: len(problem)], len(quotas))
    is_shared = classes[len(problem) :] == EVERY_CLASS
    shared = problem.given[is_shared]
    problem = replace(problem, given=problem.given[~is_shared])
    classes = classes[classes != EVERY_CLASS]
    given = Clusters.from_labels(classes[len(problem) :], len(quotas))
    if method is not None and method.uses_determinant and len(shared):
        # In a batch, every class would need its own copy of the shared items.
        method = None
    counts = {n: min(quota, members.sizes[n]) for n, quota in enumerate(quotas)}
    counts = {number: count for number, count in counts.items() if count}

    def own_problem(number: int) -> Problem:
        own = problem.among(members.members_of(number))
        own_given = torch.cat([problem.given[given.members_of(number)], shared])
        seed = problem.seed + number
        return replace(own, given=own_given, seed=seed, progress=False)

    picks = [problem.candidates[:0]]
    small = [n for n in counts if members.sizes[n] + given.sizes[n] <= SWITCHES.small_class]
    with problem.bar(sum(members.sizes[number] for number in counts), "item") as bar:
        if method is not None and len(small) > SWITCHES.few_classes:
            deepest = max(small, key=lambda number: counts[number] + given.sizes[number])
            if _suits_a_batch(own_problem(deepest), method, counts[deepest]):
                together = {number: counts.pop(number) for number in small}
                with_given = (number for number in small if given.sizes[number])
                positions = {number: members.members_of(number) for number in with_given}
                batched = _served_by_class(problem, method, shared, positions, own_problem)
                picks.append(_side_by_side(batched, method, classes, together, bar))
        for number, count in counts.items():
            picks.append(members.members_of(number)[choose(own_problem(number), count)])
            bar.update(members.sizes[number])
    return torch.cat(picks)


def interleave(classes: Tensor, quotas: list[int], equal: bool) -> Tensor:
    """The positions of each class's first so many, in an order whose every prefix keeps the shares.

    Classes take turns if the quotas stand for `equal` shares, and else come in proportion to them.
    """
    ordered, order = classes.sort(stable=True)
    turns = torch.arange(len(order), device=order.device) - torch.searchsorted(ordered, ordered)
    limits = upload(torch.tensor(quotas, device="cpu"), order.device)[ordered]
    kept = where_true(turns < limits)
    times = (turns[kept].double() + 0.5) / (1 if equal else limits[kept])
    return order[kept[times.argsort(stable=True)]]


def _suits_a_batch(deepest: Problem, method: Method, count: int) -> bool:
    """Whether a batch would answer as the classes would one by one, judged by the `deepest`."""
    if not method.ordered and deepest.exact:
        return False
    if not method.uses_determinant:
        return True
    items = deepest.items
    index = torch.cat([deepest.candidates, deepest.given])
    narrowed = items.narrowed(items.fetch(index), count + len(deepest.given))
    return getattr(narrowed.fitted, "bandwidth", 0) == getattr(items.fitted, "bandwidth", 0)


def _served_by_class(
    problem: Problem,
    method: Method,
    shared: Tensor,
    members: dict[int, Tensor],
    own_problem: Callable[[int], Problem],
) -> Problem:
    """Like `method.with_given`, but each class meets only the `shared` items and its own."""
    served = method.with_given(replace(problem, given=shared)).served
    if served is None:
        return problem
    for number, positions in members.items():
        own = method.with_given(own_problem(number)).served
        assert own is not None
        served[positions] = own
    return replace(problem, served=served)


def _side_by_side(
    problem: Problem, method: Method, classes: Tensor, counts: dict[int, int], bar: Any
) -> Tensor:
    """The picks of the classes in `counts`, each class's best first."""
    labels = classes if method.uses_determinant else classes[: len(problem)]
    clusters = Clusters.from_labels(labels, int(classes.max()) + 1)
    # Classes of like quotas need about as many steps, so they share a batch.
    clusters = clusters._replace(spreads=[counts.get(n, 0) for n in range(len(clusters.sizes))])
    work = sum(count * clusters.sizes[number] ** 2 for number, count in counts.items())
    problem = problem.in_float64_if_small(work + len(problem) * problem.sizes.width)
    exact = problem.exact or work <= SWITCHES.class_work
    runs = ClusterRuns(problem, method, clusters, are_classes=True, exact=exact)
    runs.run(counts, math.inf, bar)
    limits = upload(torch.tensor(clusters.spreads, device="cpu"), classes.device)
    picked = where_true(runs.turns < limits[classes[: len(problem)]])
    return picked[runs.turns[picked].argsort(stable=True)]
