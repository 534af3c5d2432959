"""Local search, the paper's Algorithm 2: move items between parts, and choose better cores.

`local_search` is the algorithm, and `Search` carries out its steps. A pass costs O(N M (d + M)).
The paper's score of item y for part g is

s(y, g) = Σ over (k-1)-sets S of cores without g of (Π_{c in S} n_c) det L[S ∪ {y}],

where n_c is the mass of part c. One decomposition of the core kernel scores any number of items. A
scorer takes the (B, M) kernel between items and cores, the items' (B,) own kernel values, and
(B, ν) parts.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..items.checks import check_spectrum
from ..items.items import Items, Positions
from ..kdpp.polynomials import LeaveOut, log_polynomial_table, saddle_point
from ..kdpp.spectrum import noise_level, rescale
from ..support.precision import TINY, upload
from ..support.randomness import seeded_generator
from .parts import Built, FitContext, Parts, PartSums, medoids

# Moves can cycle, and passes beyond these gain nothing that can be measured.
_MOST_PASSES = 20
# Items that move together all rush to the same small part, so masses are refreshed this often.
_ROUNDS = 16
# Beyond so many items, they are shuffled in runs, which read faster from disk.
_MOST_RUNS = 1 << 16
# Up to this N M², exact scores cost no more than the rest of a fit.
_EXACT_SCORES_WORK = 5e7
# Relative differences of scores below these are rounding, and must not make the search cycle.
_TIE = 1e-9
_LEAST_GAIN = 1e-6
# The saddle-point score is a difference of terms up to about tλ₁ times its size.
_FLOAT32_CONDITION = 2e4


def local_search(search: "Search") -> Built:
    """The paper's Algorithm 2, with items that move in rounds and not one at a time.

    The paper's settings are `core_rule="volume"` and `passes=None`. By default there is one pass,
    no item is offered as a core, and the medoids are chosen at its end.
    """
    for _ in range(search.most_passes):
        if not search.begin_pass():
            break
        for visited in search.rounds():
            search.move_to_best_parts(visited)
            search.offer_as_cores_if_moved(visited)
        search.choose_cores()
        if not search.has_changed():
            break
    return search.result()


class Search:
    """The steps of a search from some `parts`, whose partition it edits in place.

    Args:
        rounds: How often a pass refreshes its scores. With N, items move one at a time.

    Attributes:
        items: The items, under a bandwidth at which k of the first cores can differ.
        gram: (M, M) the plain kernel among the present cores.
    """

    def __init__(self, fit: FitContext, parts: Parts, rounds: int = _ROUNDS) -> None:
        self.items = fit.items.narrowed(fit.items.gather(parts.cores), fit.k)
        self.partition = parts.partition
        self.most_passes = 0
        if fit.may_search:
            self.most_passes = fit.settings.passes or _MOST_PASSES
        self._fit = replace(fit, items=self.items)
        self._fitted = self.items.fitted
        self._rule = fit.settings.core_rule
        self._rounds = rounds
        self._visiting_order = seeded_generator(fit.seed, 0)
        self._neighbors = min(fit.settings.neighbors, fit.num_parts)
        self._sums: PartSums | None = None
        if self._rule == "match":
            self._log_target = _exact_log_normalizer(self.items, fit.k)
        is_small = fit.items.count * fit.num_parts**2 <= _EXACT_SCORES_WORK
        self._scores_exactly = is_small or fit.k == 1 or self._rule == "match"
        self._set_cores(parts.cores)

    def begin_pass(self) -> bool:
        """Get ready for a pass. False if the cores span too little for scores to mean anything."""
        fit = self._fit
        core_kernel = rescale(self.gram, fit.masses(self.partition))
        eigenvalues = self.items.on_rank_zero(lambda: torch.linalg.eigvalsh(core_kernel))
        check_spectrum(eigenvalues, self.items.tolerance)
        if eigenvalues[-fit.k] <= 10 * noise_level(eigenvalues):
            return False
        if not self._scores_exactly:
            self._scale, self._dtype = saddle_scale(eigenvalues, fit.k, self._fitted.dtype)
        self._before = Parts(self.partition.clone(), self.cores)
        return True

    def rounds(self, among: Tensor | None = None) -> Iterator[Tensor]:
        """All the items, or those `among` them, in random groups of about N / `rounds` items.

        It also starts the sums from which `choose_cores` takes the medoids.
        """
        self._fit.begin("moving items")
        self._sums = None
        if among is None:
            if self._rule == "medoid":
                # Summing the parts on the way saves the medoids a pass.
                self._sums = PartSums(self._fit, self._fitted.coordinates(self.core_points[:1]))
            yield from shuffled_rounds(self.items.count, self._rounds, self._visiting_order)
        elif len(among):
            rounds = math.ceil(self._rounds * len(among) / self.items.count)
            for positions in shuffled_rounds(len(among), rounds, self._visiting_order):
                yield among[positions.to(among.device)]

    def move_to_best_parts(self, index: Tensor) -> None:
        """Send each item at `index`, unless it is a core, to the best of its ν nearest parts."""
        fitted = self._fitted
        device = self.items.device
        scorer = self._scorer(self._fit.masses(self.partition))
        # A tie goes to the nearer core.
        handicap = 1 - _TIE * torch.arange(self._neighbors, dtype=torch.float64, device=device)
        # The rows may lie on another device than the tables, and neither should wait for the other.
        index_for_rows = upload(index, self.items.rows.device)
        index = upload(index, device)
        present_parts = self.partition[index]
        is_core = self.cores[present_parts] == index

        def best_parts(points: Tensor, positions: Positions) -> list[Tensor]:
            similarity, distance_order = fitted.compare(
                points, self.core_points, self._core_diagonal
            )
            options = distance_order.topk(self._neighbors, largest=False).indices
            scores = scorer(similarity, fitted.diagonal(points), options) * handicap
            best = options.gather(1, scores.argmax(1, keepdim=True)).squeeze(1)
            parts = torch.where(is_core[positions], present_parts[positions], best)
            if self._sums is not None:
                self._sums.add(index[positions], points, parts)
            return [parts]

        [parts] = self._fit.map(index_for_rows, best_parts, torch.long)
        self.partition[index] = parts

    def offer_as_cores_if_moved(self, index: Tensor) -> None:
        """An item that has moved may become the core of its new part. Medoids come at the end."""
        if self._rule != "medoid":
            index = index.to(self.items.device)
            self._swap(index[self._before.partition[index] != self.partition[index]])

    def choose_cores(self) -> None:
        """Take the medoids, or offer every item its core's place, a group of parts at a time."""
        if self._rule == "medoid":
            self._set_cores(medoids(self._fit, self.partition, self._sums))
            return
        self._fit.begin("choosing cores")
        num_groups = self._fit.num_parts
        if self._rule != "match":
            num_groups = min(self._rounds, num_groups)
        groups = self.partition % num_groups
        sizes = torch.bincount(groups, minlength=num_groups).tolist()
        for members in groups.argsort(stable=True).split(sizes):
            self._swap(members)

    def has_changed(self) -> bool:
        """Whether an item has moved, or a core has changed, since the pass began."""
        has_moved = not torch.equal(self._before.partition, self.partition)
        return has_moved or not torch.equal(self._before.cores, self.cores)

    def result(self) -> Built:
        """The present parts, with one kernel among their cores for all ranks."""
        gram = self.items.on_rank_zero(lambda: self.gram)
        return Built(self.partition, self.cores, gram, self.items)

    def _set_cores(self, cores: Tensor) -> None:
        rows = self.items.gather(cores)
        self.cores = cores
        self.gram = self.items.checked_gram(rows.double())
        self.core_points = self._fitted.points(rows)
        self._core_diagonal = self.gram.diagonal().to(self._fitted.dtype)

    def _scorer(self, masses: Tensor) -> "Scorer":
        if self._scores_exactly:
            return ExactScores(self.gram, masses, self._fit.k)
        return SaddleScores(self.gram, masses, self._scale, self._dtype)

    def _swap(self, candidates: Tensor) -> None:
        """Make the best of the `candidates` in each part its core, if that improves Z_C."""
        if len(candidates) == 0:
            return
        fit = self._fit
        masses = fit.masses(self.partition)
        scorer = self._scorer(masses)
        parts = self.partition[candidates]
        every_part = torch.arange(fit.num_parts, device=self.items.device)

        def score_for_own_part(points: Tensor, positions: Positions) -> list[Tensor]:
            similarity = self._fitted.submatrix(points, self.core_points)
            scores = scorer(similarity, self._fitted.diagonal(points), parts[positions, None])
            return [scores[:, 0]]

        def score_cores() -> Tensor:
            return scorer(self.gram, self.gram.diagonal(), every_part[:, None])[:, 0].double()

        [scores] = fit.map(candidates, score_for_own_part, torch.float64)
        to_beat = self.items.on_rank_zero(score_cores)[parts]
        if self._rule == "match":
            gains = self._gains_towards_target(scorer, masses[parts] * (scores - to_beat))
        else:
            gains = scores / to_beat.abs() - 1
        costs, winners = fit.least_in_parts(-gains.nan_to_num(0, 1e300, 0), parts, candidates)
        improves = costs < -_LEAST_GAIN
        if self._rule == "match":
            # Several swaps at once would overshoot the target.
            improves &= every_part == costs.argmin()
        if improves.any():
            self._set_cores(torch.where(improves, winners, self.cores))

    def _gains_towards_target(self, scorer: "Scorer", changes: Tensor) -> Tensor:
        """How much nearer to Z some `changes` of Z_C bring it. Both are shares of Z_C."""
        assert isinstance(scorer, ExactScores)
        log_normalizer = log_polynomial_table(scorer.eigenvalues, self._fit.k)[-1, -1]
        shortfall = (self._log_target - log_normalizer).clamp_max(100).expm1()
        steps = shortfall.sign() * changes
        return torch.minimum(steps, 2 * shortfall.abs() - steps)


class ExactScores:
    """s(y, g) / Z_C, in float64."""

    def __init__(self, gram: Tensor, masses: Tensor, k: int) -> None:
        values, self._vectors = torch.linalg.eigh(rescale(gram, masses))
        self.eigenvalues = values.clamp_min(1e-16 * values[-1] + TINY)
        leave_out = LeaveOut.of(self.eigenvalues, k)
        self._pairs = leave_out.two(2)
        self._to_spectral = masses.sqrt().unsqueeze(1) * self._vectors
        self._alone = self._vectors.square() @ leave_out.one
        self._spread = self._vectors.square() @ self._pairs

    def __call__(self, similarity: Tensor, diagonal: Tensor, parts: Tensor) -> Tensor:
        """The (B, ν) scores."""
        spectral = similarity.double() @ self._to_spectral
        explained = (spectral.square() @ self._spread.T).gather(1, parts)
        # The core of the part that an item would join is left out, so its share is given back.
        restored = []
        for option in parts.T:
            terms = self._vectors[option] * spectral
            restored.append(((terms @ self._pairs) * terms).sum(1))
        return diagonal.unsqueeze(1) * self._alone[parts] - explained + torch.stack(restored, 1)


class SaddleScores:
    """s(y, g) up to a common factor, by the saddle-point approximation: one matrix product.

    With R = (I + tL̃)⁻¹ and b_c = √(t n_c) L(c, y), the score is R_gg (L_yy - bᵀRb) + (Rb)_g².
    """

    def __init__(self, gram: Tensor, masses: Tensor, scale: Tensor, dtype: torch.dtype) -> None:
        shifted = rescale(gram, scale * masses)
        shifted.diagonal().add_(1)
        resolvent = torch.cholesky_inverse(torch.linalg.cholesky_ex(shifted)[0])
        roots = (scale * masses).sqrt()
        self._roots = roots.to(dtype)
        self._resolvent = (roots.unsqueeze(1) * resolvent).to(dtype)
        self._diagonal = resolvent.diagonal().to(dtype)

    def __call__(self, similarity: Tensor, diagonal: Tensor, parts: Tensor) -> Tensor:
        """The (B, ν) scores."""
        similarity = similarity.to(self._roots.dtype)
        solved = similarity @ self._resolvent
        restored = solved.gather(1, parts).square()
        residuals = (diagonal - solved.mul_(similarity) @ self._roots).clamp_min_(0)
        return restored.addcmul_(self._diagonal[parts], residuals.unsqueeze(1))


Scorer = ExactScores | SaddleScores


def saddle_scale(eigenvalues: Tensor, k: int, fast: torch.dtype) -> tuple[Tensor, torch.dtype]:
    """The t at which Σ tλ / (1 + tλ) = k - 1, and the precision that its scores need."""
    scale = saddle_point(eigenvalues, k - 1)
    if scale * eigenvalues[-1] < _FLOAT32_CONDITION:
        return scale, fast
    return scale, torch.float64


def shuffled_rounds(count: int, rounds: int, generator: torch.Generator) -> Iterator[Tensor]:
    """Split 0..count-1 at random into `rounds` sorted groups."""
    run = max(1, count // _MOST_RUNS)
    starts = torch.randperm(math.ceil(count / run), generator=generator, device="cpu") * run
    within_run = torch.arange(run, device="cpu")
    for some_starts in starts.tensor_split(rounds):
        group = (some_starts.sort().values.unsqueeze(1) + within_run).view(-1)
        yield group[group < count]


def _exact_log_normalizer(items: Items, k: int) -> Tensor:
    """The log Z of the true k-DPP, in O(N³)."""
    kernel = items.full_gram("Use core_rule='medoid' or 'volume'.")
    if items.weights is not None:
        kernel = rescale(kernel, items.weights)
    eigenvalues = torch.linalg.eigvalsh(kernel).clamp_min(0)
    return log_polynomial_table(eigenvalues, k)[-1, -1]
