"""Selection class by class: how many picks each gets, and many small classes at once."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..support.arguments import as_count
from ..support.shares import apportion, water_fill
from .in_cells import CellRuns
from .problem import Method, SelectionProblem

__all__ = ["choose_by_class", "quotas_for"]

# Beyond this many classes, the small ones are solved together, as cells.
_FEW_CLASSES = 32
_SMALL_CLASS = 2048


def quotas_for(k: int | Mapping[Any, Any], classes: Tensor, names: list[Any]) -> list[int]:
    """Each class's count, given the candidates' `classes`: equal shares of k, or as mapped."""
    sizes = classes.bincount(minlength=len(names)).cpu()
    if not isinstance(k, Mapping):
        if k > len(classes):
            raise ValueError(
                f"k={k} is more than the {len(classes)} items that have a class and can be chosen. "
                "Lower k, or label more items."
            )
        ones, total = torch.ones_like(sizes).double(), torch.tensor([k], device="cpu").double()
        return apportion(water_fill(ones, total, 0 * ones, sizes.double()), k, sizes).tolist()
    numbers, quotas = {name: number for number, name in enumerate(names)}, [0] * len(names)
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


def choose_by_class(
    problem: SelectionProblem,
    method: Method | None,
    choose: Callable[[SelectionProblem, int], Tensor],
    classes: Tensor,
    quotas: list[int],
    equal: bool,
) -> Tensor:
    """The places of each class's picks, interleaved so that a prefix keeps the shares.

    Args:
        problem: Its given items repel those of their own class.
        method: What `choose` does, if that can be run in cells.
        choose: Solves one class's problem.
        classes: The class of every item, or -1.
        quotas: The count for each class.
        equal: Whether the quotas stand for equal shares.
    """
    members, held = (
        _by_class(classes[index], len(quotas)) for index in (problem.candidates, problem.given)
    )

    def within(number: int) -> SelectionProblem:
        given, seed = problem.given[held[number]], problem.seed + number
        return replace(problem.among(members[number]), given=given, seed=seed, progress=False)

    wanted = [number for number, quota in enumerate(quotas) if quota]
    small = [n for n in wanted if len(members[n]) + len(held[n]) <= _SMALL_CLASS]
    picks = {}
    with problem.bar(sum(len(members[number]) for number in wanted), "item") as bar:
        if method is not None and len(small) > _FEW_CLASSES:
            cells, gaps = [members[n] for n in small], None
            if method.conditions:
                cells = [torch.cat([members[n], held[n] + len(problem)]) for n in small]
            else:
                gaps = torch.full_like(problem.weights, math.inf, dtype=problem.items.bound.dtype)
                for number in (n for n in small if len(held[n])):
                    gaps[members[number]] = within(number).gaps()
            depth = sum(quotas[n] + len(held[n]) for n in small) / sum(map(len, cells))
            runs, counts = CellRuns(problem, method, cells, depth, gaps), [quotas[n] for n in small]
            runs.run(dict(enumerate(counts)), math.inf, counts, bar)
            picks = {n: runs.turns[members[n]].argsort()[: quotas[n]] for n in small}
        for number in (n for n in wanted if n not in picks):
            picks[number] = choose(within(number), quotas[number])
            bar.update(len(members[number]))
    turns = [
        (step + 0.5) / (1 if equal else quotas[n]) for n in wanted for step in range(quotas[n])
    ]
    order = torch.tensor(turns, dtype=torch.float64, device="cpu").argsort(stable=True)
    return torch.cat([members[n][picks[n]] for n in wanted])[order.to(problem.items.device)]


def _by_class(classes: Tensor, count: int) -> tuple[Tensor, ...]:
    """The places of each class's members. Those of class -1 are left out."""
    return classes.argsort(stable=True).split((classes + 1).bincount(minlength=count + 1).tolist())[
        1:
    ]
