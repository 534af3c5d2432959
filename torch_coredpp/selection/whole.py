"""The greedy's own picks from a whole problem."""

import math
from dataclasses import replace

import torch

from ..support.bandwidth import MOST_HALVINGS
from .greedy import Picks, lazy_greedy
from .objective import Objective
from .problem import Problem


def lazy_solver(problem: Problem, objective: type[Objective], k: int) -> Picks:
    """A free bandwidth is halved when the picks span it, so no prefix depends on k."""
    assert objective.lazy_form is not None
    problem = objective.prepared(problem, k)
    found = Picks.none(problem.items.device)
    halvings = 0
    with problem.bar(k, "pick") as bar:
        while True:
            form = objective.lazy_form(problem)
            form.bounds.index_fill_(0, found.positions, -math.inf)
            more = lazy_greedy(form, k - len(found.positions), bar.update)
            found = found.then(more)
            if len(found.positions) == k:
                return found
            halvings += 1
            items = problem.items.halved()
            if halvings == MOST_HALVINGS:
                items = items.at_fixed_bandwidth()
            given = torch.cat([problem.given, problem.candidates[more.positions]])
            problem = replace(problem, items=items, given=given)
