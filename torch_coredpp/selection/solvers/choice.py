"""The solvers, and `solver_for`, which chooses among them. Start at `pick`.

A solver maps a problem, an objective and k to k picks. The plain, lazy and two-round solvers work
for any objective. `draw_from_kdpp` serves only "sample", and `shortlist_solver` "representative".
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ...kdpp.greedy import Picks
from ...support.switches import SWITCHES
from ..objective import Objective
from ..objectives.facility_location import FacilityLocation
from ..objectives.sample import draw_from_kdpp
from ..problem import Problem
from .borders import across_borders
from .exact import lazy_solver, lazy_work, plain_solver, plain_work
from .greedi import two_round_greedy

Solver = Callable[[Problem, type[Objective], int], Picks]


def pick(problem: Problem, objective: type[Objective], k: int) -> Tensor:
    """The positions of k picks, for a problem whose given items have not been looked at.

    It picks again in float64 if the gains come down to where float32's rounding could decide them.
    """
    served = objective.with_given(problem)
    least = 0.0
    if problem.items.fitted.dtype != torch.float64:
        least = objective.least_clear_gain(served)
    picks = solve(replace(served, least_clear_gain=least), objective, k)
    if least > 0 and (len(picks.positions) < k or picks.gains.min() < least):
        return pick(replace(problem, items=problem.items.in_float64()), objective, k)
    return picks.positions


def solve(problem: Problem, objective: type[Objective], k: int, whole: bool = False) -> Picks:
    """k picks by the solver that suits the problem. With `whole`, that is never the two-round."""
    sizes = problem.sizes
    solver = solver_for(problem, objective, k, whole)
    is_approximate = solver in (two_round_solver, shortlist_solver)
    if solver not in (plain_solver, lazy_solver):
        # Its parts must be solved to the end.
        problem = replace(problem, least_clear_gain=0.0)
    is_small = max(sizes.candidates, sizes.targets, sizes.given) <= SWITCHES.gathered_rows
    works_on_shards = is_approximate or (solver is lazy_solver and not is_small)
    if sizes.sharded and not works_on_shards:
        return problem.items.on_rank_zero(
            partial(solve, problem.gathered(), objective, k, whole=True)
        )
    return solver(problem, objective, k)


def solver_for(problem: Problem, objective: type[Objective], k: int, whole: bool = False) -> Solver:
    """The solver for k picks. The choice follows from sizes alone, and reads no row.

    1. A problem that the objective cannot afford goes to the two-round greedy, unless it must be
       solved `whole` or the user asked for that. Facility location then also looks across the
       clusters' borders, except in a stream's windows. Only these solvers leave out pairs.
    2. A random objective is drawn from its k-DPP.
    3. The plain loop and the lazy one give the same picks. The plain one is taken if it needs fewer
       operations than the lazy one usually does. If the lazy one then does much worse than
       that, it hands over to the plain one.
    """
    if not (whole or problem.exact or objective.is_affordable(problem.sizes, k)):
        if objective is FacilityLocation:
            return shortlist_solver
        return two_round_solver
    if objective.is_random:
        return draw_from_kdpp
    if plain_work(problem, objective, k) <= lazy_work(problem, objective, k):
        return plain_solver
    return lazy_solver


def two_round_solver(problem: Problem, objective: type[Objective], k: int) -> Picks:
    """The two-round greedy, and then whatever the objective does about the clusters' borders."""

    def solve_part(part: Problem, count: int) -> Picks:
        return solve(part, objective, count)

    solve_whole = partial(solve, whole=True)
    early = two_round_greedy(problem, objective, objective.early_picks(k), solve_whole)
    return objective.finish(problem, early, k, solve_part)


def shortlist_solver(problem: Problem, objective: type[Objective], k: int) -> Picks:
    """A shortlist from clusters, cut down across their borders.

    On very many items it runs the two-round greedy first, and may find that enough.
    """
    return across_borders(problem, k, partial(solve, whole=True))
