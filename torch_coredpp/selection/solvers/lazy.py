"""The lazy greedy (Minoux, 1978), for one large problem.

The objectives are submodular, so gains only fall. An old gain is thus an upper bound, and only the
candidates whose bounds lead are looked at again. A round takes many picks, and they are those of
the plain loop in `kdpp/greedy`.
"""

import abc
import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...kdpp.greedy import Picks
from ...support.numerics import kth_smallest, where_true
from ..problem import Problem, Sizes

# A round's pool has this many candidates for each pick of the last round, since most of them clash.
_POOL_PER_PICK = 8
# Fewer may be only a few groups of near copies, each of which gives one pick.
_SMALLEST_POOL = 64
# Where very many bounds are stale, the highest in so many are refreshed first.
_STALE_PER_SCOUT = 16
# Too small to change any gain but 0. Among gains of 0 it puts the first candidate first.
_TIE_BREAK = 1e-300


class LazyGains(abc.ABC):
    """One problem of n candidates, whose gains are worked out on demand.

    Attributes:
        bounds: (n,) float64 upper bounds on the gains, and -inf for candidates that are out.
        left: How many candidates are not out.
        largest_pool: The most candidates that a round can weigh against one another.
        few_picks_on_device: Up to so many, the plain loop is the quicker on an accelerator.
        round_cost_on_device: What a round takes there, in steps of the plain loop.
        in_order: Whether `accept` gives the very next picks. If not, it may give later ones too.
        is_spanned: Set to end the loop early, because the picks need a narrower bandwidth.
    """

    largest_pool: int
    few_picks_on_device = 512
    round_cost_on_device = 16
    in_order = False
    is_spanned = False

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.items = problem.items
        self.bounds = torch.full_like(problem.weights, math.inf)
        self.left = len(problem)

    def rule_out(self, positions: Tensor) -> None:
        """Take some candidates out of the running."""
        self.bounds.index_fill_(0, positions, -math.inf)
        self.left -= len(positions)

    @staticmethod
    @abc.abstractmethod
    def gain_cost(sizes: Sizes, picks: int) -> float:
        """What a gain takes after so many `picks`, over what one takes in the plain loop."""

    @staticmethod
    @abc.abstractmethod
    def plain_bytes(sizes: Sizes, k: int) -> float:
        """What the plain loop would hold."""

    def opening(self) -> Picks:
        """Any picks that come before all gains are compared."""
        return Picks.none(self.bounds.device)

    @abc.abstractmethod
    def gains(self, positions: Tensor) -> Tensor:
        """The present float64 gains of some candidates."""

    @abc.abstractmethod
    def accept(self, pool: Picks, most: int) -> Picks:
        """Those of the `pool` that the plain loop is sure to pick, with their gains then.

        The pool is in falling order of gain, and no other candidate gains more than its last.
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


def lazy_greedy(form: LazyGains, k: int, goes_on: Callable[[int, int], bool]) -> Picks:
    """The first k picks, or fewer if it must stop. A round waits a few times.

    After each round, `goes_on` is told how many gains it worked out and how many picks it made.
    """
    found = Picks.none(form.bounds.device)
    accepted = form.opening()
    size = _SMALLEST_POOL
    refreshed = 0
    while True:
        count = len(accepted.positions)
        if count:
            form.add(accepted.positions)
            form.rule_out(accepted.positions)
            found = found.then(accepted)
        is_behind = not goes_on(refreshed, count)
        has_enough = len(found.positions) >= k
        may_stop = form.in_order and (has_enough or is_behind)
        if may_stop or form.left == 0 or form.is_spanned:
            break
        size = max(_POOL_PER_PICK * count, size // 2, _SMALLEST_POOL)
        size = min(size, form.largest_pool, form.left)
        pool, refreshed = _leaders(form, size)
        if has_enough or is_behind:
            # Picks that came early count only once no candidate can still come before them.
            certain = int((found.gains >= pool.gains[0]).sum())
            if certain >= k or is_behind:
                k = min(k, certain)
                break
        # To weigh the pool against itself takes about as much as its gains did.
        refreshed += 2 * len(pool.positions)
        accepted = form.accept(pool, k - len(found.positions))
    if form.in_order:
        return found
    return found.at(found.gains.argsort(descending=True, stable=True)[:k])


def _leaders(form: LazyGains, size: int) -> tuple[Picks, int]:
    """The `size` candidates that gain most now, best first, and how many gains that took."""
    bounds = form.bounds
    count = min(2 * size, form.left)
    sizes = form.problem.sizes
    # To refresh all of a small problem's gains costs an accelerator less than to wait for a list.
    if not sizes.on_cpu and sizes.candidates * sizes.targets <= form.items.chunk_elements:
        count = form.left

    def refresh(positions: Tensor) -> Tensor:
        gains = torch.add(form.gains(positions), positions, alpha=-_TIE_BREAK)
        bounds[positions] = gains
        return gains

    def highest(positions: Tensor, most: int) -> Tensor:
        top = form.items.on_rank_zero(lambda: bounds[positions].topk(most, sorted=False).indices)
        return positions[top]

    def stale_above_level(fresh: Tensor, gains: Tensor) -> Tensor:
        if len(fresh) == form.left:
            return fresh[:0]
        # The gains of the fresh candidates set a level that enough are known to reach.
        level = kth_smallest(gains, len(gains) + 1 - size)
        return where_true((bounds > level).index_fill_(0, fresh, False))

    fresh = form.items.on_rank_zero(lambda: bounds.topk(count, sorted=False).indices)
    stale = stale_above_level(fresh, refresh(fresh))
    scout_count = len(stale) // _STALE_PER_SCOUT
    # An accelerator works out many more gains in the same few launches.
    if scout_count > count and bounds.is_cpu and not form.items.is_sharded:
        # Near copies of the last picks may have set the level far too low. Others raise it.
        scouts = highest(stale, scout_count).sort().values
        refresh(scouts)
        fresh = torch.cat([fresh, scouts])
        stale = stale_above_level(fresh, bounds[fresh])
    if len(stale):
        refresh(stale)
        fresh = torch.cat([fresh, stale])
    refreshed = len(fresh)
    if refreshed > 2 * count:
        # To sort them all would take longer than their gains did.
        fresh = highest(fresh, count)
    fresh = fresh.sort().values
    gains, order = bounds[fresh].sort(descending=True, stable=True)
    return Picks(fresh[order[:size]], gains[:size]), refreshed
