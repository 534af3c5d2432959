"""Facility location, which is `method="representative"`: typical items, that cover all the others.

coverage(Y) = Σ_t w_t max(0, max over j in Y of a_j L(t, j))

The targets t are the candidates themselves, with their squared qualities as w, and a = 1. Or they
are the rows of `target`, with w = 1 and the squared qualities as a. The greedy comes within
1 - 1/e of the best (Nemhauser, Wolsey and Fisher, 1978), and costs O(n T d) for T targets.

With scores s and no `target`, w_t has the factor s_t² and a_j is min(1, s_j / s_t). So candidate j
offers t the value s_t min(s_t, s_j) L(t, j), and a poor item cannot stand in for a good one.
"""

import math
from collections.abc import Container
from dataclasses import replace

import torch
from torch import Tensor

from ..clusters.jobs import scan
from ..clusters.neighbours import search
from ..items.fitted_kernel import FittedKernel
from ..support.memory import block_slices, fits_in_memory
from ..support.numerics import smallest, where_true
from ..support.switches import SWITCHES
from .greedy import LazyObjective, Objective, Picks, lazy_greedy, rows_in, unopposed
from .partitioned import two_round_greedy
from .problem import ClusterBatch, Method, Problem, Sizes

# Pick t changes the coverage of about 1 / t of the targets. Spare room lets the rest catch up;
# with half as much they never do, and the coverage collapses.
_SPARE_ROOM = 1.25


def gain(offers: Tensor, covered: Tensor, masses: Tensor, out: Tensor | None = None) -> Tensor:
    """(..., 1, n) Σ_t w_t max(0, offer - covered_t), from (..., n, T) offers."""
    return masses @ torch.sub(offers, covered, out=out).clamp_min_(0).mT


def offers_of(
    fitted: FittedKernel, points: Tensor, targets: Tensor, scales: Tensor | None
) -> Tensor:
    """(..., n, T) what candidates offer the targets, under any (..., n, 1) `scales`.

    Without scales all values are less the kernel's offset, which changes no gain and keeps digits.
    """
    if scales is None:
        return fitted.similarities(points, targets)
    return fitted.block(points, targets).mul_(scales.to(points.dtype))


def discounted(offers: Tensor, offset: float, own: Tensor, theirs: Tensor) -> Tensor:
    """`offers` less `offset`, each cut in place by a candidate's `own` score over a target's.

    The scores are float64, of shapes (..., n, 1) and (..., 1, T).
    """
    logs = own.log().to(offers.dtype) - theirs.log().to(offers.dtype)
    shares = logs.clamp_max_(0).exp_()
    return offers.mul_(shares).add_(shares.sub_(1), alpha=offset)


def strongest(problem: Problem, index: Tensor, weights: Tensor | float) -> Tensor:
    """Positions in `index` of the items that can offer most, and so may serve a far target best."""
    items = problem.items
    own = scan(
        items, index, lambda local: items.fitted.diagonal(items.points(local)), torch.float64
    )
    count = min(len(index), SWITCHES.search_rows // 4)
    return items.ranks.broadcast((weights * own.sqrt()).topk(count).indices)


class FacilityLocation(Method):
    """Adds, in turn, the item that raises the coverage most."""

    adds_weights = True
    ranks_scores = True
    # A wide kernel counts every item's distance, as k-means does, which chose better labels.
    widening = 2

    def with_given(self, problem: Problem) -> Problem:
        """`served` is each target's coverage. The given items are then needed no more."""
        fitted = problem.items.fitted
        targets = problem.to_cover[0]
        nothing = -fitted.offset if problem.targets is None else fitted.least_value
        covered = torch.full_like(targets, nothing, dtype=torch.float64)
        scales = None if problem.targets is None else covered.new_ones(())

        def best_offers(points: Tensor, given: Tensor, *_: object) -> tuple[Tensor, Tensor]:
            return smallest(offers_of(fitted, points, given, scales).neg_(), 1)

        if len(problem.given):
            always = strongest(problem, problem.given, 1.0)
            sets = problem.items, targets, problem.given
            costs = search(*sets, best_offers, exhaustive=problem.exact, always=always)[0]
            covered = covered.maximum(-costs.squeeze(1))
        return replace(problem, served=covered, given=problem.given[:0])

    def is_affordable(self, sizes: Sizes, k: int) -> bool:
        return sizes.candidates * sizes.targets <= SWITCHES.facility_location_pairs

    def bytes_to_solve(self, sizes: Sizes, k: int) -> int:
        held = sizes.candidates * sizes.targets if self.is_affordable(sizes, k) else 0
        return 4 * (held + sizes.targets * (sizes.width + 4 * _LazyCoverage.largest_pool))

    def solve(self, problem: Problem, k: int) -> Picks:
        sizes = problem.sizes
        problem = problem.in_float64_if_small(
            sizes.candidates * sizes.targets * (sizes.width + 512)
        )
        # The limit on pairs is one on memory too, and float64 takes twice as much.
        float32_pairs = sizes.candidates * sizes.targets * problem.items.fitted.dtype.itemsize // 4
        objective = _LazyCoverage(problem, float32_pairs <= SWITCHES.facility_location_pairs)
        with problem.bar(k, "pick") as bar:
            return lazy_greedy(objective, k, problem.items.ranks, bar.update)

    def approximate(self, problem: Problem, k: int) -> Picks:
        return two_round_greedy(problem, self, k)

    def objective(self, batch: ClusterBatch) -> Objective:
        assert batch.served is not None
        fitted = batch.fitted
        points = fitted.centred(batch.points, batch.points)
        if batch.target_points is None:
            offers = by_target = offers_of(fitted, points, points, None)
            if batch.scores is not None:
                offers = discounted(offers, fitted.offset, batch.scores.mT, batch.scores)
                by_target = offers.mT.contiguous()
        else:
            targets = fitted.centred(batch.target_points, batch.points)
            offers = offers_of(fitted, points, targets, batch.weights.mT)
            by_target = offers.mT.contiguous()
        masses = batch.masses.to(offers.dtype)
        covered = batch.served.to(offers.dtype)
        refreshes = _steps_to_refresh(batch, offers.dtype)
        masked = batch.weights == 0
        return Coverage(offers, by_target, masses, covered, masked, batch.exact, refreshes)


def _steps_to_refresh(batch: ClusterBatch, dtype: torch.dtype) -> set[int]:
    """The steps at which gains that are kept up by subtraction would have lost half their digits.

    The heaviest targets are served first. What they once added to a gain then leaves a rounding
    error behind, which would drown the gains from much lighter targets. To serve h of them takes h
    steps, and a few more for picks that lie between them, so refreshes follow at growing intervals.
    """
    half_the_digits = torch.finfo(dtype).eps ** -0.5
    if batch.mass_range <= half_the_digits:
        return set()
    masses = batch.masses.squeeze(1).sort(descending=True).values
    levels = ((masses[:, :1] / masses).log() / math.log(half_the_digits)).floor()
    falls = (levels.diff() > 0) & (masses[:, 1:] > 0)
    heavy_counts = (where_true(falls.any(0)) + 1).tolist()
    return {
        count + (1 << power) // 2
        for count in heavy_counts
        for power in range(count.bit_length() + 1)
    }


class QuickFacilityLocation(FacilityLocation):
    """Turns to clusters as soon as they are the quicker, for a caller that selects all the time."""

    def choose(self, problem: Problem, k: int) -> Picks:
        if len(problem) <= SWITCHES.quick_exact_items:
            return self.solve_anywhere(problem, k)
        return self.approximate(problem, k)


class Coverage:
    """Facility location on a batch of small problems.

    Args:
        offers: (B, n, T), and `by_target` is their (B, T, n) transpose.
        masses: (B, 1, T).
        covered: (B, 1, T) before any pick.
        masked: (B, 1, n) true for what is no candidate.
        exact: If not, a step updates the gains from only a fixed number of the targets that changed
            most. The rest wait, so a promised gain may be a little too high.
        refreshes: Steps at which all gains are computed afresh, even so.
    """

    def __init__(
        self,
        offers: Tensor,
        by_target: Tensor,
        masses: Tensor,
        covered: Tensor,
        masked: Tensor,
        exact: bool,
        refreshes: Container[int] = (),
    ) -> None:
        self._refreshes = refreshes
        self._offers = offers
        self.rows_of = rows_in(offers)
        self._targets_rows = rows_in(by_target)
        self._masses = masses
        self._covered = covered
        self._exact = exact
        self._step = 0
        self._gains = torch.zeros_like(masked, dtype=offers.dtype).masked_fill_(masked, -math.inf)
        # The coverage that the gains reflect.
        self._counted = covered

    def gains(self) -> Tensor:
        """They may all be off by one constant, which changes no pick."""
        count, size, targets = self._offers.shape
        room = int(_SPARE_ROOM * targets / max(self._step, 1)) + 2
        if self._exact or room > targets * 2 // 3 or self._step in self._refreshes:
            blocks = block_slices(count, size * targets, self._offers.device)
            fresh = [gain(self._offers[b], self._covered[b], self._masses[b]) for b in blocks]
            self._gains = torch.cat(fresh).masked_fill_(self._gains == -math.inf, -math.inf)
            self._counted = self._covered.clone()
        else:
            changes = (self._covered - self._counted).mul_(self._masses)
            self._update(changes.topk(room, sorted=False).indices)
        return self._gains

    def add(self, picks: Tensor, gains: Tensor) -> Tensor:
        self._gains.scatter_(2, picks, -math.inf)
        offers = self.rows_of(picks)
        before = self._covered
        self._step = self._step + 1
        self._covered = torch.maximum(before, offers)
        return gain(offers, before, self._masses, offers)

    def _update(self, changed: Tensor) -> None:
        """Take out of each gain the part of an offer between the old coverage and the new."""
        old = self._counted.gather(2, changed)
        new = self._covered.gather(2, changed)
        # Two clamps are several times quicker than one with both bounds.
        lost = self._targets_rows(changed).clamp_min_(old.mT).clamp_max_(new.mT)
        self._gains.baddbmm_(self._masses.gather(2, changed), lost, alpha=-1)
        self._counted.scatter_(2, changed, new)


class _LazyCoverage(LazyObjective):
    """Two candidates clash if both would raise the coverage of one target."""

    largest_pool = 256

    def __init__(self, problem: Problem, holds_offers: bool) -> None:
        assert problem.served is not None
        self._problem = problem
        self._items = problem.items
        fitted = problem.items.fitted
        targets, masses = problem.to_cover
        self._targets = fitted.points(problem.items.fetch(targets))
        self._masses = masses.to(fitted.dtype).unsqueeze(0)
        self._covered = problem.served.to(fitted.dtype).unsqueeze(0)
        self.bounds = torch.full_like(problem.weights, math.inf)
        self._held = None
        size = len(problem) * len(targets) * fitted.dtype.itemsize
        if holds_offers and not problem.sizes.sharded and fits_in_memory(size, targets.device):
            held = self._covered.new_empty(len(problem), len(targets))
            everyone = torch.arange(len(problem), device=targets.device)
            for block in block_slices(len(problem), len(targets) // 4, targets.device):
                held[block] = self._offers(everyone[block])
            self._held = held

    def gains(self, positions: Tensor) -> Tensor:
        items = self._items
        own = positions[items.ranks.localise(self._problem.candidates[positions])[0]]
        gains = torch.zeros_like(self.bounds)
        for block in block_slices(len(own), len(self._targets), items.device):
            offers = self._offers(own[block])
            gains[own[block]] = gain(offers, self._covered, self._masses, offers)[0].double()
        return items.ranks.reduce(gains[positions])

    def accept(self, pool: Picks, rival: Tensor, most: int) -> Picks:
        raises = self._offers(pool.positions, shared=True).sub_(self._covered).clamp_min_(0).sign_()
        # (m, T): each member's rank from the bottom where it raises a target, and else 0.
        ranks = torch.arange(len(raises), 0, -1, dtype=raises.dtype, device=raises.device)
        best = (raises * ranks.unsqueeze(1)).amax(0)
        return unopposed(pool, raises.mul_(best).amax(1) > ranks)

    def add(self, picks: Tensor) -> None:
        self._covered = self._covered.maximum(self._offers(picks, shared=True).amax(0))

    def _offers(self, positions: Tensor, shared: bool = False) -> Tensor:
        """A copy of the offers of candidates on this rank, or if `shared` on any."""
        if self._held is not None:
            return self._held.index_select(0, positions)
        problem = self._problem
        items = self._items
        index = problem.candidates[positions]
        if shared:
            points = items.fitted.points(items.fetch(index))
        else:
            points = items.points(index - items.ranks.own.start)
        scales = None if problem.targets is None else problem.weights[positions].unsqueeze(1)
        offers = offers_of(items.fitted, points, self._targets, scales)
        if problem.scores is None:
            return offers
        own = problem.scores[positions].unsqueeze(1)
        return discounted(offers, items.fitted.offset, own, problem.scores.unsqueeze(0))
