"""Facility location for the rows of another set.

Where the kernel between them and the candidates is too large, only each target's best candidates
stay in the running. Once no pick can raise the coverage, the targets take their next best in turn.
"""

import math
import sys
from dataclasses import replace

import torch
from torch import Tensor

from ...clusters.neighbours import Tile, search
from ...support.numerics import smallest, where_true
from ...support.precision import upload
from ...support.randomness import fixed_sample
from ...support.switches import SWITCHES
from ..problem import Problem
from ..similarities import strengths_of, strongest
from .facility_location import FacilityLocation

# An item that serves many targets need not be the very best for any, so several are kept for each.
_MOST_CANDIDATES_EACH = 64
# Targets share their best candidates, so the next best are listed this many times as deep.
_DEEPER = 4
_MOST_PAIRS_HELD = 1 << 24


def cover_target(problem: Problem, k: int, targets: Tensor) -> Tensor:
    """The positions of k candidates."""
    masses = torch.ones_like(targets, dtype=torch.float64)
    whole = FacilityLocation.with_given(replace(problem, targets=targets, masses=masses))
    depth = min(SWITCHES.facility_location_pairs // len(targets) ** 2, _MOST_CANDIDATES_EACH)
    if problem.exact or FacilityLocation.is_affordable(whole.sizes, k):
        running = torch.arange(len(problem), device=targets.device)
    elif depth:
        running = _best_candidates(problem, targets, depth)[1].unique()
    else:
        # One candidate for each target, so that the two can be clustered as pairs.
        running = _best_candidates(problem, targets, 1)[1].squeeze(1)
    shortlisted = replace(
        whole,
        candidates=problem.candidates[running],
        weights=problem.weights[running],
        # Picks that gain nothing are dropped below, so the solver need not make them.
        least_clear_gain=sys.float_info.min,
    )
    picks = FacilityLocation.solve(shortlisted, min(k, len(running)))
    useful = _first_of_each(running[picks.positions[picks.gains > 0]])
    return _then_next_best(problem, useful, k, targets)


def _then_next_best(problem: Problem, picks: Tensor, k: int, targets: Tensor) -> Tensor:
    """Fill `picks` up to k with every target's best free candidate, then its second, and so on."""
    depth = max(_DEEPER, math.ceil(2 * k / len(targets)))
    while len(picks) < k:
        is_free = torch.ones_like(problem.candidates, dtype=torch.bool).index_fill_(0, picks, False)
        free = where_true(is_free)
        most_targets = max(1, _MOST_PAIRS_HELD // depth)
        some = upload(fixed_sample(len(targets), most_targets), free.device)
        costs, positions = _best_candidates(problem.among(free), targets[some], depth)
        # Row r holds every target's r-th best, and the more similar go first within it.
        costs, order = costs.T.sort(stable=True)
        listed = free[positions.T.gather(1, order)[costs.isfinite()]]
        picks = torch.cat([picks, _first_of_each(listed)])[:k]
        depth = _DEEPER * depth
    return picks


def _best_candidates(problem: Problem, targets: Tensor, depth: int) -> tuple[Tensor, Tensor]:
    """(T, depth) the costs and the positions of each target's best candidates."""
    fitted = problem.items.fitted
    weights = problem.weights

    def cheapest(points: Tensor, others: Tensor, tile: Tile, count: int) -> tuple[Tensor, Tensor]:
        return smallest(fitted.costs(points, others, weights[tile.base].to(points.dtype)), count)

    always = strongest(problem, strengths_of(problem, problem.candidates, weights))
    return search(
        problem.items,
        targets,
        problem.candidates,
        cheapest,
        min(depth, len(problem)),
        exhaustive=problem.exact,
        always=always,
    )


def _first_of_each(values: Tensor) -> Tensor:
    """`values` in their own order, without repeats."""
    ordered, order = values.sort(stable=True)
    is_first = ordered.diff(prepend=ordered[:1] - 1) != 0
    return values[order[is_first].sort().values]
