"""Local search, the paper's Algorithm 2: move items between parts, and choose better cores.

Item y goes to the one of its ν nearest parts g that has the highest score,

s(y, g) = Σ over (k-1)-sets S of cores without g of (Π_{c in S} n_c) det L[S ∪ {y}].

One decomposition scores a whole block of items, so a pass costs O(N M (d + M)). A scorer takes the
(B, M) kernel between items and cores, the items' (B,) own kernel values, and (B, ν) parts.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..items.checks import check_spectrum
from ..kdpp.polynomials import LeaveOut, log_polynomial_table, saddle_point
from ..kdpp.spectrum import noise_level, rescale
from ..support.precision import TINY, upload
from .context import FitContext, PartSums, medoids

# Items that move together all rush to the same small part, so sizes are refreshed this often.
_ROUNDS = 16
# Beyond so many items, they are shuffled in runs, which read faster from disk.
_MOST_RUNS = 1 << 16
# Up to this N M², exact scores cost no more than the rest of a fit.
_EXACT_SCORES_WORK = 5e7
# Beyond this share, seeding afresh is as quick and better.
_MOST_DRIFTED = 0.6
# Relative differences of scores below these are rounding, and must not make the search cycle.
_TIE = 1e-9
_LEAST_GAIN = 1e-6
# A drifting item nearly always lands with one of so many cores around its own.
_RIVALS = 22
# Reading part by part jumps about, so it keeps within a stretch that can stay in memory.
_STRETCH_ELEMENTS = 1 << 26
# The score is a difference of terms up to about tλ₁ times its size.
_FLOAT32_CONDITION = 2e4


def shuffled_rounds(count: int, rounds: int, generator: torch.Generator) -> Iterator[Tensor]:
    """Split 0..count-1 at random into `rounds` sorted groups."""
    run = max(1, count // _MOST_RUNS)
    starts = torch.randperm(math.ceil(count / run), generator=generator, device="cpu") * run
    for group in starts.tensor_split(rounds):
        items = (group.sort().values.unsqueeze(1) + torch.arange(run, device="cpu")).view(-1)
        yield items[items < count]


class Search:
    """Local search from a local `partition`, which it edits in place, and (M,) `cores`.

    Args:
        rule: "medoid", "volume" or "match".
        neighbors: ν, the number of nearest cores whose parts an item may join.
        log_target: The exact log Z under the fit's weights, for "match".
        rounds: How often a pass refreshes its scores. With N, it is the literal algorithm.
    """

    def __init__(
        self,
        fit: FitContext,
        partition: Tensor,
        cores: Tensor,
        rule: str,
        neighbors: int,
        log_target: Tensor | None = None,
        rounds: int = _ROUNDS,
    ) -> None:
        self._fit = fit
        self._fitted = fit.fitted
        self._rule = rule
        self._rounds = rounds
        self._neighbors = min(neighbors, fit.size)
        self._log_target = log_target
        self._exact = (
            fit.k == 1 or rule == "match" or fit.ranks.total * fit.size**2 <= _EXACT_SCORES_WORK
        )
        self.items = fit.items
        self.partition = partition
        self._set_cores(cores)

    def prepare(self) -> bool:
        """Get ready for a pass. False if the cores span too little for scores to mean anything."""
        fit = self._fit
        values = torch.linalg.eigvalsh(rescale(self.gram, fit.masses(self.partition)))
        values = fit.ranks.broadcast(values)
        check_spectrum(values, self._fit.items.tolerance)
        if values[-fit.k] <= 10 * noise_level(values):
            return False
        if not self._exact:
            self._scale, self._dtype = saddle_scale(values, fit.k, self._fitted.dtype)
        return True

    def run_pass(self, generator: torch.Generator) -> bool:
        """Visit every item, then every core. Returns whether anything changed."""
        fit = self._fit
        cores = self.cores
        fit.begin("moving items")
        before = self.partition.clone()
        sums = None
        if self._rule == "medoid":
            sums = PartSums(fit, self._fitted.coordinates(self._points[:1]))
        for items in shuffled_rounds(fit.count, self._rounds, generator):
            self._move(items, sums)
            if sums is None:
                items = items.to(before.device)
                self._swap(items[before[items] != self.partition[items]])
        if sums is None:
            self._sweep_cores()
        else:
            self._set_cores(medoids(fit, self.partition, sums))
        moved = fit.ranks.reduce((before != self.partition).sum())
        return bool(moved) or not torch.equal(cores, self.cores)

    def reassign_drifted(self, generator: torch.Generator) -> bool:
        """A pass over only the items that have drifted. False if so many have that it gave up."""
        fit = self._fit
        drifted = find_drifted(fit, self.partition, self._points, self._neighbors)
        share = int(fit.ranks.reduce(drifted.new_tensor(len(drifted)))) / fit.ranks.total
        if share > _MOST_DRIFTED:
            return False
        fit.begin("moving drifted items")
        # Each round moves as large a share of all items as in a full pass.
        rounds = math.ceil(self._rounds * share)
        for positions in shuffled_rounds(len(drifted), rounds, generator) if rounds else ():
            self._move(drifted[positions.to(drifted.device)], None)
        if self._rule == "medoid":
            self._set_cores(medoids(fit, self.partition))
        else:
            self._sweep_cores()
        return True

    def _set_cores(self, cores: Tensor) -> None:
        rows = self._fit.items.fetch(cores)
        self.cores = cores
        self.gram = self._fit.items.checked_gram(rows.double())
        self._points = self._fitted.points(rows)
        self._diagonal = self.gram.diagonal().to(self._fitted.dtype)

    def _scorer(self, masses: Tensor) -> "ExactScores | SaddleScores":
        if self._exact:
            return ExactScores(self.gram, masses, self._fit.k)
        return SaddleScores(self.gram, masses, self._scale, self._dtype)

    def _move(self, items: Tensor, sums: PartSums | None) -> None:
        """Send each of the local `items`, bar cores, to the best of its nearest parts."""
        fit = self._fit
        fitted = self._fitted
        scorer = self._scorer(fit.masses(self.partition))
        homes = upload(items, fit.items.rows.device)
        local = upload(items, fit.device)
        # A tie goes to the nearer core.
        handicap = 1 - _TIE * torch.arange(self._neighbors, dtype=torch.float64, device=fit.device)
        for block in fit.blocks(len(items)):
            index = local[block]
            points = fit.items.points(homes[block])
            similarity, remoteness = fitted.compare(points, self._points, self._diagonal)
            options = remoteness.topk(self._neighbors, largest=False).indices
            scores = scorer(similarity, fitted.diagonal(points), options) * handicap
            best = options.gather(1, scores.argmax(1, keepdim=True)).squeeze(1)
            present = self.partition[index]
            parts = torch.where(self.cores[present] == index + fit.ranks.own.start, present, best)
            self.partition[index] = parts
            if sums is not None:
                sums.add(index, fitted.coordinates(points), parts)

    def _sweep_cores(self) -> None:
        self._fit.begin("choosing cores")
        groups = self._fit.size if self._rule == "match" else min(self._rounds, self._fit.size)
        turns = self.partition % groups
        sizes = torch.bincount(turns, minlength=groups).tolist()
        for members in turns.argsort(stable=True).split(sizes):
            self._swap(members)

    def _swap(self, candidates: Tensor) -> None:
        """Make the best of the local `candidates` in each part its core, if that improves Z_C."""
        fit = self._fit
        fitted = self._fitted
        if not fit.ranks.reduce(candidates.new_tensor(len(candidates))):
            return
        masses = fit.masses(self.partition)
        scorer = self._scorer(masses)
        every_part = torch.arange(fit.size, device=fit.device).unsqueeze(1)
        incumbents = scorer(self.gram, self.gram.diagonal(), every_part).squeeze(1).double()
        parts = self.partition[candidates]
        scores = masses.new_empty(len(candidates))
        for block in fit.blocks(len(candidates)):
            points = fit.items.points(candidates[block])
            similarity = fitted.block(points, self._points)
            scores[block] = scorer(similarity, fitted.diagonal(points), parts[block, None])[:, 0]
        merits = scores / incumbents[parts].abs() - 1
        if self._log_target is not None:
            assert isinstance(scorer, ExactScores)
            log_ratio = self._log_target - log_polynomial_table(scorer.eigenvalues, fit.k)[-1, -1]
            shortfall = log_ratio.clamp_max(100).expm1()
            # How much nearer to Z the swap brings Z_C, as a share of Z_C.
            steps = shortfall.sign() * masses[parts] * (scores - incumbents[parts])
            merits = torch.minimum(steps, 2 * shortfall.abs() - steps)
        costs, winners = fit.least_in_parts(-merits.nan_to_num(0, 1e300, 0), parts, candidates)
        improved = costs < -_LEAST_GAIN
        if self._log_target is not None:
            improved &= every_part.squeeze(1) == costs.argmin()
        if improved.any():
            self._set_cores(torch.where(improved, winners, self.cores))


def find_drifted(fit: FitContext, partition: Tensor, core_points: Tensor, neighbors: int) -> Tensor:
    """The sorted local items whose core may no longer be among their `neighbors` nearest.

    An item is compared with the cores around its own. It has drifted if `neighbors` of them are
    nearer than its own, or if it lies beyond them all, where they are no guide.
    """
    fitted = fit.fitted
    spacing = fitted.distances(core_points, core_points).fill_diagonal_(-1)
    spacing, around = spacing.topk(min(_RIVALS + neighbors, fit.size), largest=False)
    reach = spacing[:, -1] + (torch.inf if around.shape[1] == fit.size else 0)
    fit.begin("finding drifted items")
    flags = torch.empty(fit.count, dtype=torch.bool, device=fit.device)
    stretch = max(_STRETCH_ELEMENTS // fitted.width, 64 * fit.size)
    for start in range(0, fit.count, stretch):
        parts = partition[start : start + stretch]
        sizes = torch.bincount(parts, minlength=fit.size).tolist()
        order = parts.argsort(stable=True) + start
        found = []
        for part, members in enumerate(order.to(fit.items.rows.device).split(sizes)):
            rivals = core_points.index_select(0, around[part])
            for block in fit.blocks(len(members)):
                distances = fitted.distances(fit.items.points(members[block]), rivals)
                nearer = (distances < distances[:, :1]).sum(1)
                found.append((nearer >= neighbors) | (distances[:, 0] >= reach[part]))
        flags[order] = torch.cat(found)
    return flags.nonzero().squeeze(1)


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
        mixed = (self._vectors[column] * spectral for column in parts.T)
        restored = torch.stack([((terms @ self._pairs) * terms).sum(1) for terms in mixed], 1)
        scores: Tensor = diagonal.unsqueeze(1) * self._alone[parts] - explained + restored
        return scores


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
        own = solved.gather(1, parts).square()
        residuals = (diagonal - solved.mul_(similarity) @ self._roots).clamp_min_(0)
        return own.addcmul_(self._diagonal[parts], residuals.unsqueeze(1))


def saddle_scale(eigenvalues: Tensor, k: int, fast: torch.dtype) -> tuple[Tensor, torch.dtype]:
    """The t at which Σ tλ / (1 + tλ) = k - 1, and the precision that its scores need."""
    scale = saddle_point(eigenvalues, k - 1)
    return scale, fast if scale * eigenvalues[-1] < _FLOAT32_CONDITION else torch.float64
