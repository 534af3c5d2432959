"""The exact greedy on a whole problem, by the plain loop or the lazy one. Both pick alike.

The plain loop's cost follows from the sizes. The lazy loop's depends on the data: it is many times
quicker where a pick changes few gains, and many times slower where each changes all, as along a
line. So the lazy loop counts its work, and hands over to the plain one if it falls behind.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from ...kdpp.greedy import Picks, next_steps
from ...kernels.bandwidth import MOST_HALVINGS
from ...support.memory import fits_in_memory
from ...support.numerics import where_true
from ...support.switches import SWITCHES
from ..objective import Objective
from ..problem import Problem
from .lazy import lazy_greedy

# Before the lazy loop gains any ground, it works out every gain about this many times.
_OPENING_REFRESHES = 12


def exact_greedy(problem: Problem, objective: type[Objective], k: int) -> Picks:
    """k picks, each of which gains the most that any could."""
    sizes = problem.sizes
    is_small = max(sizes.candidates, sizes.targets, sizes.given) <= SWITCHES.gathered_rows
    # Only the lazy loop works on shards.
    if sizes.sharded and (is_small or objective.lazy_form is None):
        return problem.items.on_rank_zero(partial(exact_greedy, problem.gathered(), objective, k))
    return _Run(problem, objective, k, lazy_credit(problem, objective, k)).solve()


def lazy_credit(problem: Problem, objective: type[Objective], k: int) -> float:
    """By how many steps of the plain loop the lazy one may fall behind. With -1 it never starts."""
    form = objective.lazy_form
    if form is None:
        return -1
    sizes = problem.sizes
    size = form.plain_bytes(sizes, k)
    is_too_large = size > SWITCHES.plain_bytes or not fits_in_memory(
        int(size), problem.items.device
    )
    if sizes.sharded or is_too_large:
        return math.inf
    # Such a form takes a plain step on its pool for each pick, so the pool must be a small part.
    if form.in_order and sizes.candidates <= 4 * form.largest_pool:
        return -1
    opening = _OPENING_REFRESHES * form.gain_cost(sizes, 0)
    few_picks = opening if sizes.on_cpu else max(opening, form.few_picks_on_device)
    return few_picks if k > few_picks else -1


class _Run:
    """One solution, in stages. A stage ends early to change the loop, or to halve the bandwidth.

    A free bandwidth is halved only once the picks have spanned it, so no prefix depends on k.
    """

    def __init__(self, problem: Problem, objective: type[Objective], k: int, credit: float) -> None:
        self._problem = objective.prepared(problem, k)
        self._objective = objective
        self._k = k
        self._sizes = problem.sizes
        self._found = Picks.none(problem.items.device)
        self._halvings = 0
        # Whether the gains have come down to the rounding error, so that going on is of no use.
        self._is_lost = False
        self._credit = credit

    def solve(self) -> Picks:
        with self._problem.bar(self._k, "pick") as bar:
            while True:
                if self._credit >= 0:
                    picks, is_spanned = self._lazy_stage(bar)
                else:
                    picks, is_spanned = self._plain_stage(bar)
                self._found = self._found.then(picks)
                if len(self._found.positions) == self._k or self._is_lost:
                    return self._found
                exact = replace(self._problem, exact=True)
                self._problem = self._objective.with_picks(exact, picks.positions)
                if is_spanned:
                    self._halve_bandwidth()

    def _lazy_stage(self, bar: Any) -> tuple[Picks, bool]:
        """Some picks, and whether they span the kernel."""
        assert self._objective.lazy_form is not None
        form = self._objective.lazy_form(self._problem)
        form.rule_out(self._found.positions)
        depth = len(self._found.positions)

        def keeps_pace(refreshed: int, picked: int) -> bool:
            nonlocal depth
            steps = refreshed / len(self._problem) * form.gain_cost(self._sizes, depth)
            self._credit += picked - (steps if self._sizes.on_cpu else form.round_cost_on_device)
            depth += picked
            bar.update(min(picked, self._k - bar.n))
            # A round takes its whole pool when no gain is left. Only that is worth a device's wait.
            if self._sizes.on_cpu or picked == form.largest_pool:
                self._watch_rounding(form.bounds)
            return self._credit >= 0 and not self._is_lost

        picks = lazy_greedy(form, self._k - len(self._found.positions), keeps_pace)
        return picks, form.is_spanned

    def _plain_stage(self, bar: Any) -> tuple[Picks, bool]:
        """Some picks, and whether they span the kernel."""
        wanted = self._k - len(self._found.positions)
        objective = self._objective.on_whole(self._problem, self._found.positions, wanted)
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
            if self._sizes.on_cpu:
                self._watch_rounding(more.gains)
            bar.update(len(self._found.positions) + len(picks.positions) - bar.n)
        return picks, False

    def _watch_rounding(self, best_gains: Tensor) -> None:
        least = self._problem.least_clear_gain
        # Shards may lie on unlike devices and must all stop together, so are judged at the end.
        if least > 0 and not self._sizes.sharded:
            self._is_lost = bool(best_gains.max() < least)

    def _halve_bandwidth(self) -> None:
        self._halvings += 1
        items = self._problem.items.halved()
        if self._halvings == MOST_HALVINGS:
            items = items.at_fixed_bandwidth()
        self._problem = replace(self._problem, items=items)
