"""A draw from the k-DPP: exact on few items, and otherwise refined from a coreset."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..coreset.refine import refine_subsets
from ..coreset.settings import default_num_cores
from ..coreset.two_stage import assemble
from ..kdpp.rescaling import rescale
from ..kdpp.spectrum import warn_low_rank
from ..support.precision import TINY
from ..support.randomness import new_generator
from .conditioning import EXHAUSTED
from .problem import MANY_CORES, SelectionProblem

__all__ = ["select_sample"]

_EXACT_SAMPLE_ITEMS = 1024
_SAMPLE_SWEEPS = 4


def select_sample(problem: SelectionProblem) -> Tensor:
    """k items in no order."""
    problem, given = problem.narrowed()
    generator, k = new_generator(problem.seed), problem.k
    count = len(problem.items)
    parts = min(default_num_cores(k), max(2 * k, MANY_CORES))
    # The sweeps forget where they start, so a large k need not pay for the cube of many cores.
    enough = max(MANY_CORES // 2, 32 * math.ceil(k / 25))
    parts = count if count <= max(_EXACT_SAMPLE_ITEMS, parts) else min(parts, enough)
    draft = problem.split(parts, generator.initial_seed())
    items, gram, tolerance = draft.items, draft.gram, problem.items.tolerance
    rank = k
    if given is not None:
        items = replace(items, kernel=given)
        gram, own = items.gram(draft.cores), draft.gram.diagonal()
        shares = torch.linalg.eigvalsh(rescale(gram, 1 / own.clamp_min(TINY**0.5)))
        rank = int((shares > EXHAUSTED).sum())
        # The same ridge as on the given items: all that is left once they span the kernel.
        gram = (gram + gram.T) / 2 + given.ridge * own.diag()
        tolerance = math.inf
    coreset = assemble(draft.partition, draft.cores, gram, problem.items.quality, k, tolerance)
    if (rank := min(rank, coreset.core_rank)) < k:
        warn_low_rank(rank, k)
    subsets = coreset.draw(1, generator)
    if parts < count:
        with problem.bar(_SAMPLE_SWEEPS, "sweep") as bar:
            for _ in range(_SAMPLE_SWEEPS):
                subsets = refine_subsets(subsets, coreset, items, 1, generator)
                bar.update()
    return subsets[0]
