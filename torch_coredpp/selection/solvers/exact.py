"""The greedy's own picks from a whole problem, by the plain loop or the lazy one.

The plain loop's cost follows from the sizes. The lazy loop's depends on the data: it is many times
quicker where a pick changes few gains, and many times slower where each changes all, as along a
line. So the lazy loop counts its work, and hands over to the plain one if it falls behind.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...kdpp.greedy import Picks, next_steps
from ...kernels.bandwidth import MOST_HALVINGS
from ...support.memory import fits_in_memory
from ...support.numerics import where_true
from ...support.switches import SWITCHES
from ..objective import Objective
from ..problem import Batch, Problem
from .lazy import lazy_greedy

# The lazy loop starts slowly, so it may fall behind by this share of the plain loop's steps, by
# what the plain loop takes to set up, and by its own usual rounds. Choosing it can cost no more.
_LEEWAY = 0.1
# New memory is this many times as slow to fill as old, since its pages must first be mapped.
_NEW_MEMORY = 8


def plain_solver(problem: Problem, objective: type[Objective], k: int) -> Picks:
    """k picks, with every gain kept up to date."""
    return _Run(problem, objective, k).solve(lazily=False)


def lazy_solver(problem: Problem, objective: type[Objective], k: int) -> Picks:
    """The same picks, with only the leading gains worked out."""
    return _Run(problem, objective, k).solve(lazily=True)


def plain_work(problem: Problem, objective: type[Objective], k: int, share: float = 1) -> float:
    """What the plain loop takes to set up and for a `share` of k steps. Infinite if it cannot."""
    sizes = problem.sizes
    size = objective.plain_bytes(sizes, k)
    if sizes.sharded or size > SWITCHES.plain_bytes:
        return math.inf
    if not fits_in_memory(int(size), problem.items.device):
        return math.inf
    return _NEW_MEMORY * SWITCHES.byte_work * size + share * k * objective.step_work(sizes, k // 2)


def lazy_work(problem: Problem, objective: type[Objective], k: int) -> float:
    """What the lazy loop takes on usual data."""
    form = objective.lazy_form
    if form is None:
        return math.inf
    sizes = problem.sizes
    # The first three picks change nearly every gain, and each gain is needed once more.
    per_candidate = 3 * form.refresh_work(sizes, 0) + form.refresh_work(sizes, k // 2)
    at_best = form.overhead(sizes, _usual_rounds(k), k) + sizes.candidates * per_candidate
    if not sizes.on_cpu:
        # An accelerator works out many more gains in the same few launches.
        return at_best
    return form.usual_slowdown * at_best


def _usual_rounds(k: int) -> int:
    """The picks of a round grow with those that have been made."""
    return min(k, 4 * k.bit_length())


class _Run:
    """One solution, in stages. A stage ends early to change the loop, or to halve the bandwidth.

    A free bandwidth is halved only once the picks have spanned it, so no prefix depends on k.
    """

    def __init__(self, problem: Problem, objective: type[Objective], k: int) -> None:
        self._problem = objective.prepared(problem, k)
        self._objective = objective
        self._k = k
        self._sizes = problem.sizes
        self._found = Picks.none(problem.items.device)
        self._halvings = 0
        # Whether the gains have come down to the rounding error, so that going on is of no use.
        self._is_lost = False
        # How far the lazy loop may yet fall behind, and how many picks it has made.
        self._credit = plain_work(problem, objective, k, _LEEWAY)
        if objective.lazy_form is not None:
            self._credit += objective.lazy_form.overhead(self._sizes, _usual_rounds(k), 0)
        self._lazy_picks = 0

    def solve(self, lazily: bool) -> Picks:
        with self._problem.bar(self._k, "pick") as bar:
            while True:
                if lazily:
                    picks, is_spanned = self._lazy_stage(bar)
                else:
                    picks, is_spanned = self._plain_stage(bar)
                self._found = self._found.then(picks)
                if len(self._found.positions) == self._k or self._is_lost:
                    return self._found
                self._hold(picks.positions)
                if is_spanned:
                    self._halve_bandwidth()
                lazily = lazily and self._credit >= 0

    def _lazy_stage(self, bar: Any) -> tuple[Picks, bool]:
        """Some picks, and whether they span the kernel."""
        assert self._objective.lazy_form is not None
        form = self._objective.lazy_form(self._problem)
        form.rule_out(self._found.positions)

        def keeps_pace(refreshed: int, picked: int) -> bool:
            depth = self._lazy_picks
            self._lazy_picks += picked
            bar.update(min(picked, self._k - bar.n))
            self._credit += picked * self._objective.step_work(self._sizes, depth)
            self._credit -= refreshed * form.refresh_work(self._sizes, depth)
            self._credit -= form.overhead(self._sizes, 1, picked)
            self._watch_rounding(form.bounds)
            return self._credit >= 0 and not self._is_lost

        picks = lazy_greedy(form, self._k - len(self._found.positions), keeps_pace)
        return picks, form.is_spanned

    def _plain_stage(self, bar: Any) -> tuple[Picks, bool]:
        """Some picks, and whether they span the kernel."""
        wanted = self._k - len(self._found.positions)
        objective = self._objective(self._as_batch(wanted))
        least_gains = objective.least_gains(self._problem)
        picks = Picks.none(self._problem.items.device)
        while len(picks.positions) < wanted and not self._is_lost:
            done = len(picks.positions)
            more = objective.pick(min(next_steps(done), wanted - done)).at(0)
            if least_gains is not None:
                spanned = where_true(more.gains < least_gains[more.positions]).tolist()
                if spanned:
                    return picks.then(more.at(slice(spanned[0]))), True
            picks = picks.then(more)
            self._watch_rounding(more.gains)
            bar.update(len(self._found.positions) + len(picks.positions) - bar.n)
        return picks, False

    def _watch_rounding(self, best_gains: Tensor) -> None:
        least = self._problem.least_clear_gain
        # An accelerator would have to be waited for, so there the picks are judged at the end.
        # So they are with shards, which may lie on unlike devices and must all stop together.
        if least > 0 and self._sizes.on_cpu and not self._sizes.sharded:
            self._is_lost = bool(best_gains.max() < least)

    def _as_batch(self, steps: int) -> Batch:
        """The problem as a batch of one, in which the picks so far are no candidates."""
        problem = self._problem
        if self._objective.uses_determinant:
            problem = replace(problem, items=problem.items.in_float64())
        weights = problem.weights.index_fill(0, self._found.positions, 0).view(1, 1, -1)
        batch = Batch(
            fitted=problem.items.fitted,
            points=problem.points_at(problem.candidates).unsqueeze(0),
            weights=weights,
            masses=problem.to_cover[1].view(1, 1, -1),
            is_given=torch.zeros_like(weights, dtype=torch.bool),
            steps=steps,
            scores=None if problem.scores is None else problem.scores.view(1, 1, -1),
            served=None if problem.served is None else problem.served.view(1, 1, -1),
            whole=problem,
        )
        if problem.targets is None:
            return batch
        return replace(batch, target_points=problem.points_at(problem.targets).unsqueeze(0))

    def _hold(self, picks: Tensor) -> None:
        """The next stage takes the `picks` for given items."""
        problem = self._problem
        given = torch.cat([problem.given, problem.candidates[picks]])
        self._problem = self._objective.with_given(replace(problem, given=given, exact=True))

    def _halve_bandwidth(self) -> None:
        self._halvings += 1
        items = self._problem.items.halved()
        if self._halvings == MOST_HALVINGS:
            items = items.at_fixed_bandwidth()
        self._problem = replace(self._problem, items=items)
