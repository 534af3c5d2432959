"""A draw from the k-DPP, which is `method="sample"`.

Few items are drawn from exactly, at O(n³). On more, the exchange chain refines a draw from a
coreset. For a large k, picks are drawn one by one within clusters, each in proportion to its weight
times its residual. That is nearly as diverse as a k-DPP, but is not one.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...coreset.draws import assemble, refine_subsets
from ...coreset.fit import build
from ...coreset.settings import Settings, default_num_cores
from ...kdpp.greedy import Picks
from ...support.precision import TINY, upload
from ...support.randomness import (
    SAMPLE_SIZE,
    fixed_sample,
    new_generator,
    seeded_generator,
    uniform,
)
from ...support.switches import SWITCHES
from ..objective import AddsWeights, Objective
from ..problem import Batch, Problem, Sizes
from ..solvers.side_by_side import side_by_side, stages
from .log_determinant import LogDeterminant, Span

# The sweeps forget where they start. So beyond this many cores, whose cube is paid for, two for
# each pick give the log determinants that four do.
_MANY_CORES = 512
# Enough to match the log determinants of exact draws, as tests/coreset/test_refine.py finds.
_SWEEPS = 4


class Sample(AddsWeights, LogDeterminant):
    """Draws each pick in proportion to exp(gain), in a way that separate clusters can be merged.

    Each candidate uses up its own exponential variable at the rate exp(gain), and the first to
    finish is picked. A pick gains minus the log of the time at which it finished. So picks from
    separate clusters, merged by gain, are those of one draw among them all.
    """

    def __init__(self, batch: Batch) -> None:
        noise = uniform(tuple(batch.weights.shape), batch.generator, batch.weights.device)
        self._remaining = noise.log_().neg_().clamp_min_(TINY)
        self._time = torch.zeros_like(noise[..., :1])
        super().__init__(batch)

    def gains(self) -> Tensor:
        self._log_rates = super().gains()
        return self._log_rates - self._remaining.log()

    def add(self, picks: Tensor, gains: Tensor) -> Tensor:
        super().add(picks, gains)
        spent = (self._log_rates - gains).exp_().nan_to_num_(0)
        self._remaining = (self._remaining - spent).clamp_min_(TINY)
        self._time = self._time + (-gains).exp()
        return -self._time.log()

    @classmethod
    def is_affordable(cls, sizes: Sizes, k: int) -> bool:
        if sizes.given > SWITCHES.whole_items:
            return False
        if sizes.sharded and max(sizes.candidates, sizes.given) > SWITCHES.gathered_rows:
            return False
        if draws_exactly(sizes.candidates, k):
            return True
        rivals_clusters = k**2 <= SWITCHES.sample_pairs_per_item * sizes.candidates
        return k <= SWITCHES.sample_picks and (cls.is_quick(k) or rivals_clusters)

    @classmethod
    def bytes_to_solve(cls, sizes: Sizes, k: int, exact: bool) -> int:
        for_given = 24 * sizes.given**2
        if exact or draws_exactly(sizes.candidates, k):
            return 48 * sizes.candidates**2 + for_given
        return 96 * _cores_for(k) ** 2 + 200 * k**2 + for_given

    @classmethod
    def prepared(cls, problem: Problem, k: int) -> Problem:
        """The problem under a bandwidth at which the picks and the given items can all differ."""
        index = torch.cat([problem.candidates, problem.given]).sort().values
        depth = k + len(problem.given)
        size = min(max(2 * depth, SAMPLE_SIZE), max(2 * k, SWITCHES.whole_items))
        needed = depth if len(index) <= size else min(depth, size // 2)
        sample = index[upload(fixed_sample(len(index), size), index.device)]
        rows = problem.items.gather(sample)
        return replace(problem, items=problem.items.narrowed(rows, needed))

    @classmethod
    def without_noise(cls) -> type[Objective]:
        return LogDeterminant

    @classmethod
    def is_quick(cls, k: int) -> bool:
        return k <= SWITCHES.quick_sample_picks

    @classmethod
    def picks_to_reorder(cls, most: int) -> int:
        """None, since a draw has no order."""
        return 0

    @classmethod
    def solve_exactly(cls, problem: Problem, k: int) -> Picks:
        if problem.items.is_sharded:
            return problem.items.on_rank_zero(partial(_draw_from_kdpp, problem.gathered(), k))
        return _draw_from_kdpp(problem, k)

    @classmethod
    def solve_classes(cls, problem: Problem, labels: Tensor, wanted: Tensor, bar: Any) -> Tensor:
        """A class is drawn from under the bandwidth at which the greedy finds enough items."""
        if not problem.items.has_free_bandwidth:
            return side_by_side(problem, cls, labels, wanted, bar).positions
        draws = []
        for stage in stages(problem, LogDeterminant, labels, wanted, bar):
            narrowed = replace(problem, items=stage.items)
            draws.append(side_by_side(narrowed, cls, labels, wanted * stage.finishes).positions)
        return torch.cat(draws)

    @classmethod
    def solves_classes_together(cls, problem: Problem, classes: int, shared: int) -> bool:
        # A draw within a batch is not one from the k-DPP, so it is kept for many classes.
        if problem.exact or classes <= SWITCHES.few_classes:
            return False
        return super().solves_classes_together(problem, classes, shared)

    @classmethod
    def seed_for(cls, seed: int | None) -> int:
        """Without a seed, a draw follows the global generator."""
        return new_generator(seed).initial_seed()

    @classmethod
    def priorities(cls, problem: Problem) -> Tensor:
        """A k-DPP takes at most one of the copies, each in proportion to its weight."""
        generator = seeded_generator(problem.seed, "copies")
        noise = uniform((len(problem),), generator, problem.weights.device)
        return problem.weights / noise.log_().neg_().clamp_min_(TINY**0.5)


def _draw_from_kdpp(problem: Problem, k: int) -> Picks:
    """An exact draw, or on many items a draw from a coreset that the exchange chain refines."""
    if len(problem.given):
        # Otherwise `build` narrows the bandwidth, which knows nothing of given items.
        problem = Sample.prepared(problem, k)
    generator = seeded_generator(problem.seed)
    is_exact = problem.exact or draws_exactly(len(problem), k)
    parts = len(problem) if is_exact else min(_cores_for(k), len(problem))
    items = problem.items.subset(problem.candidates, problem.weights)
    settings = Settings(k, parts, passes=0, seed=generator.initial_seed(), blocks=1)
    partition, cores, gram, items = build(items, settings, progress=problem.progress)
    tolerance = items.tolerance
    if len(problem.given):
        span = Span(problem.items, problem.given)
        items = replace(items, kernel=span)
        unexplained = items.gram(cores)
        # The same ridge as on the given items: all that is left once they span the kernel.
        gram = (unexplained + unexplained.T) / 2 + span.ridge * gram.diagonal().diag()
        tolerance = math.inf
    coreset = assemble(partition, cores, gram, items.quality, k, tolerance)
    subsets = coreset.draw(1, generator)
    if not is_exact:
        with problem.bar(_SWEEPS, "sweep") as bar:
            for _ in range(_SWEEPS):
                subsets = refine_subsets(subsets, coreset, items, 1, generator)
                bar.update()
    return Picks(subsets[0], problem.weights.new_zeros(k))


def _cores_for(k: int) -> int:
    return min(default_num_cores(k), max(2 * k, _MANY_CORES))


def draws_exactly(count: int, k: int) -> bool:
    """A coreset would have a core for each of so few items."""
    return count <= max(SWITCHES.sample_items, min(default_num_cores(k), SWITCHES.whole_items))
