"""The greedy determinant: in which precision, and under which bandwidth."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..cells.copies import originals
from ..greedy.determinant import Determinant
from ..greedy.loop import Objective, rows_in
from ..kdpp.spectrum import warn_low_rank
from ..support.bandwidth import SAMPLE_SIZE, fixed_sample
from ..support.precision import TINY
from .cholesky import PooledDeterminant, TooCoarseError
from .conditioning import EXHAUSTED, RIDGE, Conditioned
from .levels import then_the_rest
from .problem import ALWAYS_CHEAP, CellBatch, Method, SelectionProblem

__all__ = ["Greedy", "conditioned"]

_FACTOR_BYTES = 2 << 30
_FLOAT64_WORK = 1e9
# The log weight of a given item within a cell, which makes it a pick before any candidate.
_FORCED = 300.0


class Greedy(Method):
    """Adds, in turn, the item that raises the determinant most."""

    conditions = True

    def is_cheap(self, problem: SelectionProblem, k: int) -> bool:
        held = len(problem.given)
        factor = len(problem) * (k + held) * problem.items.bound.dtype.itemsize
        return max(factor, 8 * held**2) <= _FACTOR_BYTES

    def solve(self, problem: SelectionProblem, k: int) -> Tensor:
        problem, given = conditioned(problem, k)
        picks, rank = _run(problem, k, given)
        if rank == k:
            return picks
        warn_low_rank(rank, k)
        # Only the ridge is left to rank items by, and it cannot tell a copy from a new row.
        index = torch.cat([problem.candidates, problem.given])
        ranking = torch.cat(
            [problem.weights, problem.weights.new_full(problem.given.shape, math.inf)]
        )
        firsts = originals(problem.items, index, ranking)[: len(problem)]
        distinct = (firsts == torch.arange(len(problem), device=firsts.device)).nonzero().squeeze(1)
        if len(distinct) == 0 or torch.equal(firsts[picks], picks):
            return picks
        fresh = _run(problem.among(distinct), min(len(distinct), k), given)[0]
        return then_the_rest(distinct[fresh], picks, k)

    def objective(self, cells: CellBatch) -> Objective:
        gram = cells.bound.precise_gram(cells.points, cells.distances)
        diagonal = gram.diagonal(dim1=1, dim2=2).unsqueeze(1)
        scores = cells.weights.log().masked_fill_(cells.held, _FORCED)
        floor = (RIDGE * diagonal).clamp_min_(TINY**0.25)
        return Determinant(rows_in(gram), diagonal, scores, floor, diagonal.shape[2])


def conditioned(problem: SelectionProblem, k: int) -> tuple[SelectionProblem, Conditioned | None]:
    """The problem under a bandwidth at which all picks can differ, and its conditioning."""
    index, depth = (
        torch.cat([problem.candidates, problem.given]).sort().values,
        k + len(problem.given),
    )
    size = min(max(2 * depth, SAMPLE_SIZE), max(2 * k, ALWAYS_CHEAP))
    needed = depth if len(index) <= size else min(depth, size // 2)
    rows = problem.items.read(index[fixed_sample(len(index), size).to(index.device)])
    items = problem.items.narrowed(rows, needed)
    given = Conditioned(items, problem.given) if len(problem.given) else None
    return replace(problem, items=items), given


def _run(problem: SelectionProblem, k: int, given: Conditioned | None) -> tuple[Tensor, int]:
    """The picks, and how many of them were not already spanned by earlier ones."""
    depth, precise = k + len(problem.given), replace(problem, items=problem.items.in_float64())
    small = len(problem) * depth * (depth + problem.items.bound.width) <= _FLOAT64_WORK
    if small or problem.weights.min() < 1e-20 * problem.weights.max():
        problem = precise
    try:
        picks, shares = PooledDeterminant(problem, k, given).run()
    except TooCoarseError:
        picks = None
    if picks is None:
        picks, shares = PooledDeterminant(precise, k, given).run()
    return picks, int((shares > EXHAUSTED).sum())
