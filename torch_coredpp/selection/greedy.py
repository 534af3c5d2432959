"""The greedy determinant: in which precision, and among which items."""

import torch
from torch import Tensor

from ..kdpp.spectrum import warn_low_rank
from .cholesky import Greedy
from .conditioning import EXHAUSTED
from .shortlist import shortlist
from .task import Task

__all__ = ["select_greedy"]

_GREEDY_FACTOR_BYTES = 2 << 30
_SHORTLIST_PARTS = 1024
_FLOAT64_GREEDY_WORK = 1e9


def select_greedy(task: Task) -> Tensor:
    """k items, best first."""
    items, weights, k, given = task.items, task.weights, task.k, task.calibrate()
    space, depth = items.space, k + len(task.given)
    assert items.quality is not None
    candidates = items.quality.square().nonzero().squeeze(1)
    small = len(candidates) * depth * (depth + space.width) <= _FLOAT64_GREEDY_WORK
    if small or weights[candidates].min() < 1e-20:
        space.dtype = torch.float64
    while True:
        room = max(_GREEDY_FACTOR_BYTES // (depth * space.dtype.itemsize), 2 * k)
        if len(candidates) > room:
            draft = task.split(min(_SHORTLIST_PARTS, room // 2), seed=0)
            candidates = shortlist(items, draft, weights, room)
        greedy = Greedy(items, candidates, weights[candidates], k, given)
        picks = greedy.run()
        if picks is not None:
            break
        del greedy
        space.dtype = torch.float64
    rank = int((greedy.shares > EXHAUSTED).sum())
    if rank < k:
        warn_low_rank(rank, k)
    return picks
