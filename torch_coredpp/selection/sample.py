"""A draw from the k-DPP, which is `method="sample"`.

Few items are drawn from exactly, at O(n³). On more, the exchange chain refines a draw from a
coreset. For a large k, picks are drawn one by one within clusters, each in proportion to its weight
times its residual. That is nearly as diverse as a k-DPP, but is not one.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..coreset.build import build
from ..coreset.draws import assemble, refine_subsets
from ..coreset.settings import Settings, default_num_cores
from ..support.bandwidth import SAMPLE_SIZE, fixed_sample
from ..support.precision import TINY, upload
from ..support.randomness import seeded_generator, uniform
from ..support.switches import SWITCHES
from .greedy import Objective, Picks
from .logdet import LogDeterminant, Span
from .problem import ClusterBatch, Method, Problem, Sizes

# The sweeps forget where they start, so a large k need not pay for the cube of many cores.
_MOST_CORES = 1024
# Enough to match the log determinants of exact draws, as tests/coreset/test_refine.py finds.
_SWEEPS = 4


class Sample(LogDeterminant):
    """Draws k items at random, in no order."""

    adds_weights = True
    ordered = False

    def must_gather(self, sizes: Sizes) -> bool:
        return True

    def to_rank(self) -> Method:
        return LogDeterminant()

    def is_affordable(self, sizes: Sizes, k: int) -> bool:
        if sizes.given > SWITCHES.whole_items or (sizes.sharded and not super().must_gather(sizes)):
            return False
        return k <= SWITCHES.sample_picks or _draws_exactly(sizes.candidates, k)

    def bytes_to_solve(self, sizes: Sizes, k: int) -> int:
        if not self.is_affordable(sizes, k) or _draws_exactly(sizes.candidates, k):
            return self.bytes_to_be_exact(sizes, k)
        return 96 * min(default_num_cores(k), _MOST_CORES) ** 2 + 200 * k**2 + 24 * sizes.given**2

    def bytes_to_be_exact(self, sizes: Sizes, k: int) -> int:
        return 48 * sizes.candidates**2 + 24 * sizes.given**2

    def solve(self, problem: Problem, k: int) -> Picks:
        problem = _narrowed(problem, k)
        count = len(problem)
        generator = seeded_generator(problem.seed)
        is_exact = problem.exact or _draws_exactly(count, k)
        parts = count if is_exact else max(k, min(default_num_cores(k), _MOST_CORES))
        items = problem.items.subset(problem.candidates, problem.weights)
        settings = Settings(k, parts, passes=0, seed=generator.initial_seed(), blocks=1)
        partition, cores, gram, items = build(items, settings, progress=problem.progress)
        tolerance = items.tolerance
        if len(problem.given):
            span = Span(problem.items, problem.given)
            items = replace(items, kernel=span)
            diagonal = gram.diagonal()
            gram = items.gram(cores)
            # The same ridge as on the given items: all that is left once they span the kernel.
            gram = (gram + gram.T) / 2 + span.ridge * diagonal.diag()
            tolerance = math.inf
        coreset = assemble(partition, cores, gram, items.quality, k, tolerance)
        subsets = coreset.draw(1, generator)
        if not is_exact:
            with problem.bar(_SWEEPS, "sweep") as bar:
                for _ in range(_SWEEPS):
                    subsets = refine_subsets(subsets, coreset, items, 1, generator)
                    bar.update()
        return Picks(subsets[0], problem.weights.new_zeros(k))

    def objective(self, batch: ClusterBatch) -> Objective:
        noise = uniform(tuple(batch.weights.shape), batch.generator, batch.weights.device)
        return GumbelSampling(super().objective(batch), noise.log_().neg_().clamp_min_(TINY))


class GumbelSampling:
    """Draws each pick in proportion to exp(gain), in a way that separate problems can be merged.

    Each candidate uses up its own exponential variable at the rate exp(gain), and the first to
    finish is picked. A pick gains minus the log of the time at which it finished. So picks from
    separate problems, merged by gain, are those of one draw among them all.
    """

    def __init__(self, objective: Objective, exponentials: Tensor) -> None:
        self._objective = objective
        self.rows_of = objective.rows_of
        self._remaining = exponentials
        self._log_rates = exponentials
        self._time = torch.zeros_like(exponentials[..., :1])

    def gains(self) -> Tensor:
        self._log_rates = self._objective.gains()
        return self._log_rates - self._remaining.log()

    def add(self, picks: Tensor, gains: Tensor) -> Tensor:
        self._objective.add(picks, gains)
        spent = (self._log_rates - gains).exp_().nan_to_num_(0)
        self._remaining = (self._remaining - spent).clamp_min_(TINY)
        self._time = self._time + (-gains).exp()
        return -self._time.log()


def _draws_exactly(count: int, k: int) -> bool:
    """A coreset would have a core for each of so few items."""
    return count <= max(SWITCHES.sample_items, min(default_num_cores(k), SWITCHES.whole_items))


def _narrowed(problem: Problem, k: int) -> Problem:
    """The problem under a bandwidth at which the picks and the given items can all differ."""
    index = torch.cat([problem.candidates, problem.given]).sort().values
    depth = k + len(problem.given)
    size = min(max(2 * depth, SAMPLE_SIZE), max(2 * k, SWITCHES.whole_items))
    needed = depth if len(index) <= size else min(depth, size // 2)
    rows = problem.items.read(index[upload(fixed_sample(len(index), size), index.device)])
    return replace(problem, items=problem.items.narrowed(rows, needed))
