"""The greedy algorithm, in two forms: a plain loop for a batch, and a lazy one for a large problem.

Both add, in turn, the candidate that gains most. The objectives are submodular, so gains only fall.
The lazy form (Minoux, 1978) uses that: an old gain is an upper bound, and only the candidates whose
bounds lead are looked at again. It takes many picks in a round, and they are the plain loop's own.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ..support.numerics import kth_smallest, where_true
from ..support.ranks import Ranks

# A round's pool has this many candidates for each pick of the last round, since most of them clash.
_POOL_PER_PICK = 8
_SMALLEST_POOL = 16
# Too small to change any gain but 0. Among gains of 0 it puts the first candidate first.
_TIE_BREAK = 1e-300

# Maps (B, 1, m) positions to their (B, m, n) rows of a matrix.
RowsOf = Callable[[Tensor], Tensor]


class Picks(NamedTuple):
    """Positions among the candidates, best first, and what each gained."""

    positions: Tensor
    gains: Tensor


class Objective(Protocol):
    """B problems of n candidates each. A value for each candidate has shape (B, 1, n)."""

    rows_of: RowsOf

    def gains(self) -> Tensor:
        """What each candidate would add now, and -inf for those that are out."""

    def add(self, picks: Tensor, gains: Tensor) -> Tensor:
        """Take the (B, 1, 1) `picks`, which promised `gains`. Returns what they really gained."""


def greedy(objective: Objective, steps: int) -> Picks:
    """The next (B, steps) picks. A tie goes to the first candidate. It never waits for a device."""
    picks = []
    earned = []
    for _ in range(steps):
        gains, pick = objective.gains().max(2, keepdim=True)
        picks.append(pick)
        earned.append(objective.add(pick, gains))
    return Picks(torch.cat(picks, 2).squeeze(1), torch.cat(earned, 2).squeeze(1))


def rows_in(matrices: Tensor) -> RowsOf:
    """The rows of (B, n, width) `matrices` that are held whole."""
    count, height, width = matrices.shape
    rows = matrices.reshape(count * height, width)
    firsts = height * torch.arange(count, device=matrices.device).view(-1, 1, 1)

    def rows_of(positions: Tensor) -> Tensor:
        found = rows.index_select(0, (positions + firsts).view(-1))
        return found.view(count, positions.shape[2], width)

    return rows_of


class LazyObjective(abc.ABC):
    """One problem of n candidates.

    Attributes:
        bounds: (n,) float64 upper bounds on the gains, and -inf for candidates that are out.
        largest_pool: The most candidates that a round can weigh against one another.
        in_order: Whether `accept` gives the very next picks. If not, it may give later ones too.
        is_exhausted: Set to end the loop early.
    """

    bounds: Tensor
    largest_pool: int
    in_order = False
    is_exhausted = False

    @abc.abstractmethod
    def gains(self, positions: Tensor) -> Tensor:
        """The present gains of some candidates, alike on every rank."""

    @abc.abstractmethod
    def accept(self, pool: Picks, rival: Tensor, most: int) -> Picks:
        """Those of the `pool` that the plain loop is sure to pick, with their gains then.

        The pool is in falling order of gain, and no other candidate gains more than `rival`.
        """

    @abc.abstractmethod
    def add(self, picks: Tensor) -> None:
        """Take the picks."""


def unopposed(pool: Picks, is_opposed: Tensor) -> Picks:
    """The members of `pool` that clash with no better one.

    Two clash if picking one would change the other's gain. Whatever clashes with such a member
    gains less, and so comes after it. So the plain loop picks it at this gain, sooner or later.
    """
    accepted = where_true(~is_opposed)
    return Picks(pool.positions[accepted], pool.gains[accepted])


def lazy_greedy(
    objective: LazyObjective, k: int, ranks: Ranks, report: Callable[[int], Any]
) -> Picks:
    """The first k picks, or fewer if the objective is exhausted. A round waits a few times."""
    bounds = objective.bounds
    found = Picks(bounds[:0].long(), bounds[:0].clone())
    left = int((bounds > -math.inf).sum())
    size = _SMALLEST_POOL
    while left and not objective.is_exhausted:
        if objective.in_order and len(found.gains) >= k:
            break
        pool, rival = _leaders(objective, min(size, left), left, ranks)
        # Picks that came early count only once no candidate can still come before them.
        if len(found.gains) >= k and (found.gains >= pool.gains[0]).sum() >= k:
            break
        accepted = objective.accept(pool, rival, k - len(found.gains))
        accepted = Picks(*ranks.first_tensors(accepted))
        objective.add(accepted.positions)
        bounds.index_fill_(0, accepted.positions, -math.inf)
        count = len(accepted.gains)
        report(max(0, min(count, k - len(found.gains))))
        found = Picks(*(torch.cat(pair) for pair in zip(found, accepted, strict=True)))
        left -= count
        size = min(max(_POOL_PER_PICK * count, size // 2, _SMALLEST_POOL), objective.largest_pool)
    if not objective.in_order:
        order = ranks.broadcast(found.gains.argsort(descending=True, stable=True)[:k])
        found = Picks(found.positions[order], found.gains[order])
    return found


def _leaders(objective: LazyObjective, size: int, left: int, ranks: Ranks) -> tuple[Picks, Tensor]:
    """The `size` candidates that gain most now, best first, and a bound on all the others."""
    bounds = objective.bounds

    def refresh(positions: Tensor) -> Tensor:
        gains = objective.gains(positions).double() - _TIE_BREAK * positions.double()
        bounds[positions] = gains
        return gains

    # The highest bounds, once refreshed, set a level that enough candidates are known to reach.
    fresh = ranks.broadcast(bounds.topk(min(2 * size, left), sorted=False).indices)
    level = kth_smallest(refresh(fresh), len(fresh) + 1 - size)
    stale = where_true((bounds > level).index_fill_(0, fresh, False))
    if len(stale):
        refresh(stale)
    fresh = torch.cat([fresh, stale]).sort().values
    gains, order = bounds[fresh].sort(descending=True, stable=True)
    return Picks(fresh[order[:size]], gains[:size]), gains[size - 1]
