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
from .problem import Problem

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

    @classmethod
    def none(cls, device: torch.device) -> "Picks":
        """No picks."""
        positions = torch.empty(0, dtype=torch.long, device=device)
        return cls(positions, torch.empty(0, dtype=torch.float64, device=device))

    def at(self, turns: Tensor | slice) -> "Picks":
        """Some of the picks."""
        return Picks(self.positions[turns], self.gains[turns])

    def then(self, later: "Picks") -> "Picks":
        """These picks, followed by the `later` ones."""
        if self.positions.numel() == 0:
            return later
        positions = torch.cat([self.positions, later.positions], -1)
        return Picks(positions, torch.cat([self.gains, later.gains], -1))


class BatchGains(Protocol):
    """B problems of n candidates each. A value for each candidate has shape (B, 1, n)."""

    def gains(self) -> Tensor:
        """What each candidate would add now, and -inf for those that are out."""

    def add(self, picks: Tensor, gains: Tensor) -> Tensor:
        """Take the (B, 1, 1) `picks`, which promised `gains`. Returns what they really gained."""


def greedy(objective: BatchGains, steps: int) -> Picks:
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


class LazyGains(abc.ABC):
    """One problem of n candidates, whose gains are worked out on demand.

    Attributes:
        bounds: (n,) float64 upper bounds on the gains, and -inf for candidates that are out.
        largest_pool: The most candidates that a round can weigh against one another.
        in_order: Whether `accept` gives the very next picks. If not, it may give later ones too.
        is_spanned: Set to end the loop early, because the picks need a narrower bandwidth.
    """

    largest_pool: int
    in_order = False
    is_spanned = False

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.items = problem.items
        self.bounds = torch.full_like(problem.weights, math.inf)

    def opening(self) -> Picks:
        """Any picks that come before all gains are compared."""
        return Picks.none(self.bounds.device)

    @abc.abstractmethod
    def gains(self, positions: Tensor) -> Tensor:
        """The present float64 gains of some candidates."""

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
    return pool.at(where_true(~is_opposed))


def lazy_greedy(form: LazyGains, k: int, report: Callable[[int], Any]) -> Picks:
    """The first k picks, or fewer if they span the kernel. A round waits a few times."""
    left = int((form.bounds > -math.inf).sum())
    found = Picks.none(form.bounds.device)
    accepted = form.opening()
    size = _SMALLEST_POOL
    while True:
        count = len(accepted.positions)
        if count:
            form.add(accepted.positions)
            form.bounds.index_fill_(0, accepted.positions, -math.inf)
            report(max(0, min(count, k - len(found.positions))))
            found = found.then(accepted)
            left -= count
        has_enough = len(found.positions) >= k
        if left == 0 or form.is_spanned or (has_enough and form.in_order):
            break
        size = max(_POOL_PER_PICK * count, size // 2, _SMALLEST_POOL)
        size = min(size, form.largest_pool)
        pool = _leaders(form, min(size, left), left)
        # Picks that came early count only once no candidate can still come before them.
        if has_enough and (found.gains >= pool.gains[0]).sum() >= k:
            break
        accepted = form.accept(pool, pool.gains[-1], k - len(found.positions))
    if form.in_order:
        return found
    return found.at(found.gains.argsort(descending=True, stable=True)[:k])


def _leaders(form: LazyGains, size: int, left: int) -> Picks:
    """The `size` candidates that gain most now, best first."""
    bounds = form.bounds

    def refresh(positions: Tensor) -> Tensor:
        gains = torch.add(form.gains(positions), positions, alpha=-_TIE_BREAK)
        bounds[positions] = gains
        return gains

    # The highest bounds, once refreshed, set a level that enough candidates are known to reach.
    fresh = form.items.once(lambda: bounds.topk(min(2 * size, left), sorted=False).indices)
    level = kth_smallest(refresh(fresh), len(fresh) + 1 - size)
    stale = where_true((bounds > level).index_fill_(0, fresh, False))
    if len(stale):
        refresh(stale)
        fresh = torch.cat([fresh, stale])
    fresh = fresh.sort().values
    gains, order = bounds[fresh].sort(descending=True, stable=True)
    return Picks(fresh[order[:size]], gains[:size])
