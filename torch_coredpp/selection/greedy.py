"""The greedy determinant: in which precision, and among which items."""

import torch
from torch import Tensor

from ..kdpp.spectrum import warn_low_rank
from .cholesky import Greedy
from .conditioning import EXHAUSTED, Conditioned
from .copies import without_copies
from .problem import SelectionProblem
from .shortlist import shortlist

__all__ = ["select_greedy"]

_GREEDY_FACTOR_BYTES = 2 << 30
_SHORTLIST_PARTS = 1024
_FLOAT64_GREEDY_WORK = 1e9


def select_greedy(problem: SelectionProblem) -> Tensor:
    """k items, best first."""
    problem, given = problem.narrowed()
    picks, rank = _run(problem, problem.weights, problem.k, given)
    if rank == problem.k:
        return picks
    warn_low_rank(rank, problem.k)
    # Only the ridge is left to rank items by, and it cannot tell a copy from a new row.
    weights = without_copies(problem)
    distinct = int(weights.count_nonzero())
    if distinct == 0 or weights[picks].all():
        return picks
    fresh = _run(problem, weights, min(distinct, problem.k), given)[0]
    return torch.cat([fresh, picks[~torch.isin(picks, fresh)]])[: problem.k]


def _run(
    problem: SelectionProblem, weights: Tensor, k: int, given: Conditioned | None
) -> tuple[Tensor, int]:
    """The picks, and how many of them were not already spanned by earlier ones."""
    items, depth = problem.items, k + len(problem.given)
    candidates = weights.nonzero().squeeze(1)
    small = len(candidates) * depth * (depth + items.bound.width) <= _FLOAT64_GREEDY_WORK
    if small or weights[candidates].min() < 1e-20:
        items = items.in_float64()
    while True:
        room = max(_GREEDY_FACTOR_BYTES // (depth * items.bound.dtype.itemsize), 2 * k)
        if len(candidates) > room:
            draft = problem.split(min(_SHORTLIST_PARTS, room // 2), seed=0)
            candidates = shortlist(items, draft, weights, room)
        greedy = Greedy(items, candidates, weights[candidates], k, given)
        with problem.bar(k, "pick") as bar:
            picks = greedy.run(bar.update)
        if picks is not None:
            return picks, int((greedy.shares > EXHAUSTED).sum())
        del greedy
        items = items.in_float64()
