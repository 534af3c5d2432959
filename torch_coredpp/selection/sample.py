"""A draw from the k-DPP: exact on few items, refined from a coreset on more, or pick by pick."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..coreset.refine import refine_subsets
from ..coreset.settings import Settings, default_num_cores
from ..coreset.two_stage import assemble
from ..fitting.build import build
from ..greedy.loop import Objective
from ..greedy.race import Race
from ..kdpp.rescaling import rescale
from ..kdpp.spectrum import warn_low_rank
from ..support.precision import TINY
from ..support.randomness import seeded_generator, uniform
from .conditioning import EXHAUSTED
from .greedy import Greedy, conditioned
from .problem import ALWAYS_CHEAP, CellBatch, SelectionProblem

__all__ = ["Sample"]

_EXACT_ITEMS = 1024
_MOST_PICKS = 1024
_MOST_CORES = 2048
_SWEEPS = 4


class Sample(Greedy):
    """Draws k items at random, in no order."""

    adds_weights = True
    ordered = False

    def is_cheap(self, problem: SelectionProblem, k: int) -> bool:
        exact = len(problem) <= min(default_num_cores(k), ALWAYS_CHEAP)
        return (k <= _MOST_PICKS or exact) and len(problem.given) <= ALWAYS_CHEAP

    def solve(self, problem: SelectionProblem, k: int) -> Tensor:
        problem, given = conditioned(problem, k)
        generator, count, parts = seeded_generator(problem.seed), len(problem), default_num_cores(k)
        # The sweeps forget where they start, so a large k need not pay for the cube of many cores.
        parts = count if count <= max(_EXACT_ITEMS, parts) else min(parts, _MOST_CORES)
        items = problem.items.subset(problem.candidates, problem.weights)
        settings = Settings(k, parts, passes=0, seed=generator.initial_seed(), blocks=1)
        partition, cores, gram, items = build(items, settings, progress=problem.progress)
        tolerance, rank = items.tolerance, k
        if given is not None:
            items, own = replace(items, kernel=given), gram.diagonal()
            gram = items.gram(cores)
            shares = torch.linalg.eigvalsh(rescale(gram, 1 / own.clamp_min(TINY**0.5)))
            rank = int((shares > EXHAUSTED).sum())
            # The same ridge as on the given items: all that is left once they span the kernel.
            gram, tolerance = (gram + gram.T) / 2 + given.ridge * own.diag(), math.inf
        coreset = assemble(partition, cores, gram, items.quality, k, tolerance)
        if (rank := min(rank, coreset.core_rank)) < k:
            warn_low_rank(rank, k)
        subsets = coreset.draw(1, generator)
        if parts < count:
            with problem.bar(_SWEEPS, "sweep") as bar:
                for _ in range(_SWEEPS):
                    subsets = refine_subsets(subsets, coreset, items, 1, generator)
                    bar.update()
        return subsets[0]

    def objective(self, cells: CellBatch) -> Objective:
        noise = uniform(tuple(cells.weights.shape), cells.generator, cells.weights.device)
        return Race(super().objective(cells), noise.log_().neg_().clamp_min_(TINY))
