"""Facility location, which is `method="representative"`: typical items, that cover all the others.

coverage(Y) = Σ_t w_t max(0, max over j in Y of a_j L(t, j))

The targets t are the candidates themselves, with their squared qualities as w, and a = 1. Or they
are the rows of `target`, with w = 1 and the squared qualities as a. The greedy comes within
1 - 1/e of the best (Nemhauser, Wolsey and Fisher, 1978), and costs O(n T d) for T targets.

With scores s and no `target`, w_t has the factor s_t² and a_j is min(1, s_j / s_t). So candidate j
is worth to t s_t min(s_t, s_j) L(t, j), and a poor item cannot stand in for a good one.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...clusters.neighbours import all_tiles, positions_in, search
from ...items.items import Positions
from ...kdpp.greedy import Picks, rows_in
from ...support.memory import chunk_slices, fits_in_memory
from ...support.numerics import smallest, where_true
from ...support.precision import warn
from ...support.switches import SWITCHES
from ..method import Method
from ..objective import AddsWeights
from ..problem import Batch, Problem, Sizes
from ..similarities import (
    best_facilities,
    discounted,
    offered,
    similarities_of,
    strengths_of,
    strongest,
)
from ..solvers.graph import greedy_on_graph
from ..solvers.greedi import greedi
from ..solvers.lazy import LazyGains, unopposed

# Pick t changes the coverage of about 1 / t of the targets. Spare room lets the rest catch up;
# with half as much they never do, and the coverage collapses.
_SPARE_ROOM = 1.25
# Beside that of the best item that was not picked.
_NEGLIGIBLE_QUALITY = 1e-3


def gain(
    similarities: Tensor, covered: Tensor, masses: Tensor, out: Tensor | None = None
) -> Tensor:
    """(..., 1, n) Σ_t w_t max(0, s_t - covered_t), from (..., n, T) similarities s."""
    return masses @ torch.sub(similarities, covered, out=out).clamp_min_(0).mT


def _dtype_to_hold(problem: Problem) -> torch.dtype | None:
    """The precision in which to hold all similarities, or None to work them out each time."""
    sizes = problem.sizes
    fitted = problem.items.fitted
    dtypes = [fitted.dtype]
    if fitted.offset and problem.targets is None and problem.scores is None:
        # Only the distances need float64. Less the offset, near values keep their digits.
        dtypes.append(torch.float32)
    for dtype in dtypes:
        size = sizes.candidates * sizes.targets * dtype.itemsize
        # The limit on pairs is one on memory too, and float64 takes twice as much.
        is_small = size <= 4 * SWITCHES.facility_location_pairs
        if is_small and not sizes.sharded and fits_in_memory(size, problem.items.device):
            return dtype
    return None


class _LazyCoverage(LazyGains):
    """Two candidates clash if both would raise the coverage of one target."""

    largest_pool = 256
    # A plain step passes over all pairs, which takes even an accelerator about as long as a round.
    few_picks_on_device = 160
    round_cost_on_device = 1

    def __init__(self, problem: Problem) -> None:
        assert problem.served is not None
        super().__init__(problem)
        targets, masses = problem.to_cover
        held_dtype = _dtype_to_hold(problem)
        dtype = held_dtype or problem.items.fitted.dtype
        self._targets = problem.points_at(targets)
        self._masses = masses.to(dtype).unsqueeze(0)
        self._covered = problem.served.to(dtype).unsqueeze(0)
        self._held = None
        if held_dtype is not None:
            self._held = self._covered.new_empty(len(problem), len(targets))
            for chunk in chunk_slices(len(problem), len(targets) // 4, targets.device):
                rows = self.items.gather(problem.candidates[chunk])
                self._held[chunk] = self._similarities_from(rows, chunk)

    @staticmethod
    def gain_cost(sizes: Sizes, picks: int) -> float:
        # It is the same sum, of which a round needs fewer than a step, so it never falls behind.
        return 0

    @staticmethod
    def plain_bytes(sizes: Sizes, k: int) -> float:
        return 8 * sizes.candidates * (sizes.targets + sizes.width)

    def gains(self, positions: Tensor) -> Tensor:
        def gains_of(similarities: Tensor) -> Tensor:
            return gain(similarities, self._covered, self._masses, similarities)[0]

        def gains_from(rows: Tensor, places: Positions) -> Tensor:
            return gains_of(self._similarities_from(rows, positions[places]))

        width = len(self._targets)
        if self._held is None:
            index = self.problem.candidates[positions]
            return self.items.map(index, gains_from, torch.float64, width)
        gains = torch.empty_like(positions, dtype=torch.float64)
        for chunk in chunk_slices(len(positions), width, positions.device):
            gains[chunk] = gains_of(self._similarities(positions[chunk]))
        return gains

    def accept(self, pool: Picks, most: int) -> Picks:
        similarities = self._similarities(pool.positions)

        def without_clashes() -> Picks:
            # (m, T): 1 where a member of the pool would raise a target's coverage, and else 0.
            raises = similarities.sub_(self._covered).clamp_min_(0).sign_()
            priorities = torch.arange(len(raises), 0, -1, dtype=raises.dtype, device=raises.device)
            first_claims = (raises * priorities.unsqueeze(1)).amax(0)
            return unopposed(pool, raises.mul_(first_claims).amax(1) > priorities)

        return self.items.on_rank_zero(without_clashes)

    def add(self, picks: Tensor) -> None:
        self._covered = self._covered.maximum(self._similarities(picks).amax(0))

    def _similarities(self, positions: Tensor) -> Tensor:
        """A copy of some candidates' similarities."""
        if self._held is not None:
            return self._held.index_select(0, positions)
        rows = self.items.gather(self.problem.candidates[positions])
        return self._similarities_from(rows, positions)

    def _similarities_from(self, rows: Tensor, positions: Positions) -> Tensor:
        """The similarities of the candidates at `positions`, whose `rows` these are."""
        points = self.items.fitted.points(rows)
        return offered(self.problem, positions, points, slice(None), self._targets)


class FacilityLocation(AddsWeights, Method):
    """Adds, in turn, the item that raises the coverage most.

    Unless the batch must be exact, a step updates the gains from only a fixed number of the targets
    that changed most. The rest wait, so a promised gain may be a little too high.
    """

    lazy_form = _LazyCoverage
    # A wide kernel counts every item's distance, as k-means does, which chose better labels.
    widening = 2
    # The search for the graph takes twice what the clusters themselves do.
    bytes_per_pair = 12

    def __init__(self, batch: Batch) -> None:
        assert batch.served is not None
        similarities = _similarities_within(batch)
        is_symmetric = (
            batch.target_points is None and batch.scores is None and batch.similarities is None
        )
        by_target = similarities if is_symmetric or batch.exact else similarities.mT.contiguous()
        self.rows_of = rows_in(similarities)
        self._rows_of_targets = rows_in(by_target)
        self._similarities = similarities
        self._masses = batch.masses.to(similarities.dtype)
        self._covered = batch.served.to(similarities.dtype)
        self._exact = batch.exact
        self._refreshes = _steps_to_refresh(batch, similarities.dtype)
        self._step = 0
        self._gains = torch.zeros_like(batch.weights, dtype=similarities.dtype)
        self._gains.masked_fill_(batch.weights == 0, -math.inf)
        # The coverage that the gains reflect. It lies beside the masses, so one launch reads both.
        self._counted_and_masses = torch.cat([self._covered, self._masses], 1)
        self._counted = self._counted_and_masses[:, :1]

    def gains(self) -> Tensor:
        """They may all be off by one constant, which changes no pick."""
        targets = self._similarities.shape[2]
        room = int(_SPARE_ROOM * targets / max(self._step, 1)) + 2
        if self._exact or room > targets * 2 // 3 or self._step in self._refreshes:
            self._refresh()
        else:
            changes = (self._covered - self._counted).mul_(self._masses)
            self._update(changes.topk(room, sorted=False).indices)
        return self._gains

    def add(self, picks: Tensor, gains: Tensor) -> Tensor:
        self._gains.scatter_(2, picks, -math.inf)
        before = self._covered
        self._covered = torch.maximum(before, self.rows_of(picks))
        self._step += 1
        return self._masses @ (self._covered - before).mT

    def own_gains(self, batch: Batch) -> Tensor:
        own = self._similarities.diagonal(dim1=1, dim2=2).unsqueeze(1)
        return batch.masses * (own - self._covered).clamp_min_(0)

    def _refresh(self) -> None:
        """Compute all gains afresh."""
        count, size, targets = self._similarities.shape
        fresh = []
        for chunk in chunk_slices(count, size * targets, self._similarities.device):
            fresh.append(gain(self._similarities[chunk], self._covered[chunk], self._masses[chunk]))
        self._gains = torch.cat(fresh).masked_fill_(self._gains == -math.inf, -math.inf)
        self._counted.copy_(self._covered)

    def _update(self, changed: Tensor) -> None:
        """Take out of each gain the part of a similarity between the old coverage and the new."""
        old, masses = self._counted_and_masses.gather(2, changed.expand(-1, 2, -1)).split(1, 1)
        new = self._covered.gather(2, changed)
        # Two clamps are several times quicker than one with both bounds.
        lost = self._rows_of_targets(changed).clamp_min_(old.mT).clamp_max_(new.mT)
        self._gains.baddbmm_(masses, lost, alpha=-1)
        self._counted.scatter_(2, changed, new)

    @classmethod
    def is_affordable(cls, sizes: Sizes, k: int) -> bool:
        return sizes.candidates * sizes.targets <= SWITCHES.facility_location_pairs

    @classmethod
    def bytes_to_solve(cls, sizes: Sizes, k: int, exact: bool) -> int:
        values = sizes.targets * (sizes.width + 4 * _LazyCoverage.largest_pool)
        if cls.is_affordable(sizes, k):
            values += sizes.candidates * sizes.targets
        return 4 * values

    @classmethod
    def solve_large(cls, problem: Problem, k: int) -> Picks:
        return greedy_on_graph(problem, cls, k)

    @classmethod
    def with_given(cls, problem: Problem) -> Problem:
        """`served` is each target's coverage. The given items are then needed no more."""
        fitted = problem.items.fitted
        targets = problem.to_cover[0]
        covered = problem.served
        if covered is None:
            nothing = -fitted.offset if problem.targets is None else fitted.least_value
            covered = torch.full_like(targets, nothing, dtype=torch.float64)
        if len(problem.given) == 0:
            return replace(problem, served=covered)
        scales = None if problem.targets is None else covered.new_ones(())

        def best_similarities(points: Tensor, given: Tensor, *_: object) -> tuple[Tensor, Tensor]:
            return smallest(similarities_of(fitted, points, given, scales).neg_(), 1)

        costs, _ = search(
            problem.items,
            targets,
            problem.given,
            best_similarities,
            exhaustive=problem.exact,
            always=strongest(problem, strengths_of(problem, problem.given, 1.0)),
        )
        covered = covered.maximum(-costs.squeeze(1))
        return replace(problem, served=covered, given=problem.given[:0])

    @classmethod
    def with_picks(cls, problem: Problem, picks: Tensor) -> Problem:
        """Unlike a given item, a pick serves by its own weight or score."""
        assert problem.served is not None
        if len(picks) == 0:
            return problem
        tiles = all_tiles(problem.items, positions_in(problem.served), positions_in(picks))
        best = best_facilities(problem, picks, tiles, 1)[0].squeeze(1)
        return replace(problem, served=problem.served.maximum(best))

    @classmethod
    def prepared(cls, problem: Problem, k: int) -> Problem:
        sizes = problem.sizes
        # The passes over a pair of items cost as much as several hundred multiplications.
        return problem.in_float64_if_small(sizes.candidates * sizes.targets * (sizes.width + 512))

    @classmethod
    def with_scores(cls, problem: Problem, scores: Tensor) -> Problem:
        return replace(problem, scores=scores)

    @classmethod
    def priorities(cls, problem: Problem) -> Tensor:
        return problem.weights if problem.scores is None else problem.scores

    @classmethod
    def warn_of_poor_picks(cls, problem: Problem, positions: Tensor) -> None:
        best_left = problem.weights.index_fill(0, positions, 0).max()
        count = int((problem.weights[positions] < _NEGLIGIBLE_QUALITY**2 * best_left).sum())
        if count:
            warn(
                UserWarning(
                    f"{count:,} of the {len(positions):,} picks have a negligible quality. Under "
                    "method='representative', quality says only how much an item counts among "
                    "those to cover. To keep poor items from being picked, pass those values as "
                    "scores=."
                )
            )


class QuickFacilityLocation(FacilityLocation):
    """Turns to clusters as soon as they are the quicker, for a caller that selects all the time."""

    @classmethod
    def is_affordable(cls, sizes: Sizes, k: int) -> bool:
        return sizes.candidates <= SWITCHES.quick_exact_items

    @classmethod
    def solve_large(cls, problem: Problem, k: int) -> Picks:
        return greedi(problem, cls, k)


def _similarities_within(batch: Batch) -> Tensor:
    """(B, n, T) the similarities of each cluster's members to its targets."""
    if batch.similarities is not None:
        return batch.similarities
    fitted = batch.fitted
    points = fitted.centred(batch.points, batch.points)
    if batch.target_points is not None:
        targets = fitted.centred(batch.target_points, batch.points)
        return similarities_of(fitted, points, targets, batch.weights.mT)
    similarities = similarities_of(fitted, points, points, None)
    if batch.scores is None:
        return similarities
    return discounted(similarities, fitted.offset, batch.scores.mT, batch.scores)


def _steps_to_refresh(batch: Batch, dtype: torch.dtype) -> set[int]:
    """The steps at which gains that are kept up by subtraction would have lost half their digits.

    The heaviest targets are served first. What they once added to a gain then leaves a rounding
    error behind, which would drown the gains from much lighter targets. To serve h of them takes h
    steps, and a few more for picks that lie between them, so refreshes follow at growing intervals.
    """
    half_the_digits = torch.finfo(dtype).eps ** -0.5
    if batch.exact or batch.mass_range <= half_the_digits:
        return set()
    masses = batch.masses.squeeze(1).sort(descending=True).values
    levels = ((masses[:, :1] / masses).log() / math.log(half_the_digits)).floor()
    falls = (levels.diff() > 0) & (masses[:, 1:] > 0)
    heavy_counts = where_true(falls.any(0)) + 1
    steps = set()
    for count in heavy_counts.tolist():
        steps.add(count)
        steps.update(count + 2**power for power in range(count.bit_length()))
    return steps
