"""The paper's Algorithm 2: move items between parts, and choose better cores."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..items.matrices import check_spectrum
from ..kdpp.polynomials import log_polynomial_table
from ..kdpp.rescaling import rescale
from ..kdpp.spectrum import noise_level
from .context import FitContext
from .drift import find_drifted
from .medoids import PartSums, medoids
from .scores import ExactScores, SaddleScores, saddle_scale

__all__ = ["Search", "shuffled_rounds"]

# Items that move together all rush to the same small part, so sizes are refreshed this often.
_ROUNDS = 16
_MOST_RUNS = 1 << 16
_EXACT_SCORES_WORK = 5e7
_MOST_DRIFTED = 0.6
_TIE = 1e-9
_LEAST_GAIN = 1e-6


def shuffled_rounds(count: int, rounds: int, generator: torch.Generator) -> Iterator[Tensor]:
    """Deal 0..count-1 into `rounds` sorted groups. Huge sets go in runs, which read faster."""
    run = max(1, count // _MOST_RUNS)
    starts = torch.randperm(math.ceil(count / run), generator=generator, device="cpu") * run
    for dealt in starts.tensor_split(rounds):
        items = (dealt.sort().values.unsqueeze(1) + torch.arange(run, device="cpu")).view(-1)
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
        self._fit, self._bound, self._rule, self._rounds = fit, fit.bound, rule, rounds
        self._neighbors, self._log_target = min(neighbors, fit.size), log_target
        self._exact = (
            fit.k == 1 or rule == "match" or fit.ranks.total * fit.size**2 <= _EXACT_SCORES_WORK
        )
        self.items, self.partition = fit.items, partition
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
            self._scale, self._dtype = saddle_scale(values, fit.k, self._bound.dtype)
        return True

    def run_pass(self, generator: torch.Generator) -> bool:
        """Visit every item, then every core. Returns whether anything changed."""
        fit, cores = self._fit, self.cores
        fit.begin("moving items")
        before = self.partition.clone()
        sums = None
        if self._rule == "medoid":
            sums = PartSums(fit, self._bound.coordinates(self._points[:1]))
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
        for places in shuffled_rounds(len(drifted), rounds, generator) if rounds else ():
            self._move(drifted[places.to(drifted.device)], None)
        if self._rule == "medoid":
            self._set_cores(medoids(fit, self.partition))
        else:
            self._sweep_cores()
        return True

    def _set_cores(self, cores: Tensor) -> None:
        rows = self._fit.items.fetch(cores)
        self.cores = cores
        self.gram = self._fit.items.checked_gram(rows.double())
        self._points = self._bound.points(rows)
        self._diagonal = self.gram.diagonal().to(self._bound.dtype)

    def _scorer(self, masses: Tensor) -> ExactScores | SaddleScores:
        if self._exact:
            return ExactScores(self.gram, masses, self._fit.k)
        return SaddleScores(self.gram, masses, self._scale, self._dtype)

    def _move(self, items: Tensor, sums: PartSums | None) -> None:
        """Send each of the local `items`, bar cores, to the best of its nearest parts."""
        fit, bound = self._fit, self._bound
        scorer = self._scorer(fit.masses(self.partition))
        homes, local = items.to(fit.items.rows.device), items.to(fit.device)
        # A tie goes to the nearer core.
        handicap = 1 - _TIE * torch.arange(self._neighbors, dtype=torch.float64, device=fit.device)
        for block in fit.blocks(len(items)):
            index, points = local[block], fit.items.points(homes[block])
            similarity, remoteness = bound.compare(points, self._points, self._diagonal)
            options = remoteness.topk(self._neighbors, largest=False).indices
            scores = scorer(similarity, bound.diagonal(points), options) * handicap
            best = options.gather(1, scores.argmax(1, keepdim=True)).squeeze(1)
            present = self.partition[index]
            parts = torch.where(self.cores[present] == index + fit.ranks.own.start, present, best)
            self.partition[index] = parts
            if sums is not None:
                sums.add(index, bound.coordinates(points), parts)

    def _sweep_cores(self) -> None:
        self._fit.begin("choosing cores")
        groups = self._fit.size if self._rule == "match" else min(self._rounds, self._fit.size)
        turns = self.partition % groups
        sizes = torch.bincount(turns, minlength=groups).tolist()
        for members in turns.argsort(stable=True).split(sizes):
            self._swap(members)

    def _swap(self, candidates: Tensor) -> None:
        """Make the best of the local `candidates` in each part its core, if that improves Z_C."""
        fit, bound = self._fit, self._bound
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
            similarity = bound.block(points, self._points)
            scores[block] = scorer(similarity, bound.diagonal(points), parts[block, None])[:, 0]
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
