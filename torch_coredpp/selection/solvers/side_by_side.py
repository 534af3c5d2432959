"""The greedy in each of many small classes, which run side by side in padded batches."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...clusters.tree import Clusters
from ...items.items import Items
from ...kdpp.greedy import Picks
from ...kernels.bandwidth import MOST_HALVINGS
from ...support.numerics import add_rows, where_true
from ..objective import Objective
from ..problem import Problem
from .in_clusters import ClusterRuns, members_of


def side_by_side(
    problem: Problem, objective: type[Objective], labels: Tensor, wanted: Tensor, bar: Any = None
) -> Picks:
    """The `wanted` number of picks from each class, each class's best first."""
    counts = {number: count for number, count in enumerate(wanted.tolist()) if count}
    if not counts:
        return Picks.none(labels.device)
    members = len(members_of(problem, objective))
    clusters = Clusters.from_labels(labels[:members], len(wanted))
    runs = ClusterRuns(problem, objective, clusters, are_pieces=False, exact=problem.exact)
    runs.run(counts, math.inf, bar)
    picked = where_true(runs.turns < wanted[labels[: len(problem)]])
    picked = picked[runs.turns[picked].argsort(stable=True)]
    return Picks(picked, runs.gains[picked])


class Stage(NamedTuple):
    """The items under one bandwidth, the picks made under it, and the classes that it finishes."""

    items: Items
    picks: Tensor
    finishes: Tensor


def stages(
    problem: Problem, objective: type[Objective], labels: Tensor, wanted: Tensor, bar: Any
) -> Iterator[Stage]:
    """Halve a free bandwidth for those classes whose picks have spanned it, as each would alone."""
    positions = torch.arange(len(problem), device=labels.device)
    for halvings in itertools.count(1):
        picks, gains = side_by_side(problem, objective, labels, wanted, bar)
        bar = None
        least_gains = objective.least_gains(problem)
        if least_gains is not None:
            picks = picks[_before_first(gains < least_gains[picks], labels[picks], len(wanted))]
        left = add_rows(wanted.clone(), labels[picks], torch.full_like(picks, -1))
        yield Stage(problem.items, positions[picks], (wanted > 0) & (left == 0))
        wanted = left
        if not wanted.any():
            return
        # The picks so far become given items of their classes.
        own_labels = labels[: len(problem)]
        free = where_true((wanted[own_labels] > 0).index_fill_(0, picks, False))
        labels = torch.cat([own_labels[free], labels[len(problem) :], own_labels[picks]])
        given = torch.cat([problem.given, problem.candidates[picks]])
        items = problem.items.halved().in_float64()
        if halvings == MOST_HALVINGS:
            items = items.at_fixed_bandwidth()
        problem = replace(problem.among(free), items=items, given=given)
        positions = positions[free]


def _before_first(flags: Tensor, classes: Tensor, count: int) -> Tensor:
    """Whether each entry comes before the first of its class that is flagged."""
    order = torch.arange(len(flags), device=flags.device)
    firsts = order.new_full((count,), len(flags))
    firsts.scatter_reduce_(0, classes, order.masked_fill(~flags, len(flags)), "amin")
    return order < firsts[classes]
