"""Run the plain greedy within many clusters, a padded batch at a time, and record every pick.

A cluster of n items costs O(n² d) for its kernel, and O(n) to O(n²) for each pick.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...clusters.jobs import padded_ranges, rows_per_load, run_jobs
from ...clusters.tree import Clusters
from ...kdpp.greedy import Picks, next_steps
from ...support.numerics import kth_smallest
from ...support.randomness import seeded_generator
from ..objective import Objective
from ..problem import Batch, Problem

# A CPU's batch should stay in its last cache, which holds a few chunks.
_LEAST_BATCH_PAIRS = 1 << 22
# Among the clusters of so many batches of like size, those of like spread go together, since they
# need about as many steps.
_BATCHES_SORTED_TOGETHER = 8
# A pick whose promised gain was stale can gain less than the next, so a cluster stops on two.
_LAST_PICKS = 2
_NOT_PICKED = (1 << 31) - 1


class _Job(NamedTuple):
    """One batch of clusters.

    Attributes:
        numbers: Those of its B clusters.
        positions: (B, n) their members.
        valid: (B, n) false for padding.
        steps: The least number of picks to make in each.
        threshold: As in `ClusterRuns.run`.
    """

    numbers: list[int]
    positions: Tensor
    valid: Tensor
    steps: int
    threshold: float | None


class ClusterRuns:
    """The picks so far within `clusters`, whose positions run over the candidates, then any given.

    Args:
        are_pieces: As in `Batch`.
        exact: As in `Batch`.

    Attributes:
        gains: (n,) what each candidate gained, or -1 if it was not picked.
        turns: (n,) how many candidates of its cluster were picked before it, or 2³¹ - 1.
        parents: (n,) the positions of the objective's `parents`.
        own_gains: (n,) the objective's `own_gains` where each cluster stopped.
        last_gains: For each cluster, the gain at which it stopped, or -1 if it has none left.
        sizes: Each cluster's number of candidates.
    """

    def __init__(
        self,
        problem: Problem,
        objective: type[Objective],
        clusters: Clusters,
        *,
        are_pieces: bool,
        exact: bool,
    ) -> None:
        self.problem = problem
        self.objective = objective
        self.clusters = clusters
        self._are_pieces = are_pieces
        self._exact = exact
        self._members = members_of(problem, objective)
        self._shared = None if problem.shared is None else problem.items.subset(problem.shared)
        self.sizes = _count_candidates(clusters, len(problem))
        # The last entry of each table takes what is written for padding and for given items.
        parents = torch.arange(len(problem) + 1, device=problem.items.device)
        gains = torch.full_like(parents, -1, dtype=torch.float64)
        turns = torch.full_like(parents, _NOT_PICKED, dtype=torch.int32)
        own_gains = torch.zeros_like(gains)
        self._tables = [gains, turns, parents, own_gains]
        self.own_gains = own_gains[:-1]
        self.gains = gains[:-1]
        self.turns = turns[:-1]
        self.parents = parents[:-1]
        self.last_gains = [math.inf] * len(clusters.sizes)

    def run(self, quotas: dict[int, int], threshold: float | None, bar: Any) -> None:
        """Run clusters afresh, each for its quota of picks and until its gains fall to `threshold`.

        With None, each batch runs until it has made the best picks that its quotas add up to.
        """
        spare = len(self.problem)
        jobs = ((self._index_for(job), job) for job in self._jobs(quotas, threshold))
        numbers: list[int] = []
        last_gains = self.gains.new_empty(len(quotas))
        for job, results in run_jobs(self.problem.items, jobs, self._solve):
            slots = job.positions.masked_fill(~job.valid, spare).clamp_max_(spare)
            for table, values in zip(self._tables, results[:-1], strict=True):
                table[slots] = values.to(table.dtype)
            last_gains[len(numbers) : len(numbers) + len(job.numbers)] = results[-1]
            numbers += job.numbers
            if bar is not None:
                done = sum(self.sizes[number] for number in job.numbers)
                bar.update(min(done, bar.total - bar.n))
        for number, gain in zip(numbers, last_gains.tolist(), strict=True):
            self.last_gains[number] = gain

    def led_by(self, leaders: Tensor) -> Problem:
        """The problem among the `leaders`, each of which stands for its descendants."""
        roots = self.parents.index_put((leaders,), leaders)
        # Pointer jumping: each step doubles how far up the tree every item has looked.
        for _ in range(max(self.clusters.sizes).bit_length()):
            roots = roots[roots]
        return self.objective.merged(self.problem, leaders, roots)

    def _index_for(self, job: _Job) -> Tensor:
        """(1, B, n) indices of the members, or (2, B, n) with those of their targets."""
        members = self._members[job.positions]
        if self.problem.targets is None:
            return members.unsqueeze(0)
        return torch.stack([members, self.problem.targets[job.positions]])

    def _jobs(self, quotas: dict[int, int], threshold: float | None) -> Iterator[_Job]:
        clusters = self.clusters
        for numbers in self._batches(quotas, is_pilot=threshold is None):
            starts = [clusters.starts[number] for number in numbers]
            sizes = [clusters.sizes[number] for number in numbers]
            slots, valid = padded_ranges(starts, sizes, self.problem.items.device)
            # Given items take the first steps.
            steps = max(clusters.sizes[n] - self.sizes[n] + quotas[n] for n in numbers)
            yield _Job(numbers, clusters.members[slots], valid, min(steps, max(sizes)), threshold)

    def _batches(self, quotas: dict[int, int], is_pilot: bool) -> Iterator[list[int]]:
        """Group clusters of like size, and but for a pilot those that need about as many steps."""
        sizes = self.clusters.sizes
        items = self.problem.items
        # A piece runs until its gains fall to a threshold, and a class for its quota.
        steps_grow_with = self.clusters.spreads if self._are_pieces else quotas
        sorted_together = 1 if is_pilot else _BATCHES_SORTED_TOGETHER
        waiting = sorted(quotas, key=sizes.__getitem__)
        while waiting:
            width = sizes[waiting[-1]]
            count = batch_pairs(items.chunk_elements) // width**2
            count = max(1, min(count, rows_per_load(items) // width))
            largest = waiting[-count * sorted_together :]
            # Padding may add a third to a cluster, unless that would leave a batch short.
            similar = sum(4 * sizes[number] >= 3 * width for number in largest)
            taken = largest[-max(count, similar // count * count) :]
            del waiting[-len(taken) :]
            taken.sort(key=steps_grow_with.__getitem__)
            for start in range(0, len(taken), count):
                yield taken[start : start + count]

    def _solve(self, rows: Tensor, job: _Job) -> tuple[Tensor, ...]:
        """The four tables' (B, n) entries, and each cluster's last gain."""
        batch = self._batch(rows, job)
        objective = self.objective(batch)
        sizes = job.valid.sum(1)
        picks, last_gains = self._run_to_threshold(objective, sizes, job)
        count, width = job.valid.shape
        steps = torch.arange(picks.positions.shape[1], device=rows.device)
        # Steps beyond a cluster's last member go to a spare column.
        columns = picks.positions.masked_fill(steps >= sizes.unsqueeze(1), width)
        gains = picks.gains.new_full((count, width + 1), -1)
        gains = gains.scatter_(1, columns, picks.gains)[:, :-1]
        turns = steps.new_full((count, width + 1), _NOT_PICKED)
        turns = turns.scatter_(1, columns, steps.expand_as(columns))[:, :-1]
        is_given = batch.is_given.squeeze(1)
        parents = job.positions
        if self._are_pieces:
            may_be_parent = (columns < width) & ~is_given.gather(1, picks.positions)
            parents = parents.gather(1, objective.parents(picks.positions, may_be_parent, turns))
        if len(self._members) > len(self.problem):
            forced = is_given.sum(1, keepdim=True)
            turns = torch.where(turns == _NOT_PICKED, turns, turns - forced)
        return gains, turns, parents, objective.own_gains(batch).squeeze(1), last_gains

    def _batch(self, rows: Tensor, job: _Job) -> Batch:
        problem = self.problem
        fitted = problem.items.fitted
        is_given = (job.valid & (job.positions >= len(problem))).unsqueeze(1)
        is_candidate = job.valid.unsqueeze(1) & ~is_given
        positions = job.positions.clamp_max(len(problem) - 1).unsqueeze(1)
        weights = problem.weights[positions] * is_candidate
        batch = Batch(
            fitted=fitted,
            points=fitted.points(rows[0]),
            weights=weights,
            masses=weights,
            is_given=is_given,
            steps=job.valid.shape[1],
            scores=None if problem.scores is None else problem.scores[positions],
            served=None if problem.served is None else problem.served[positions],
            are_pieces=self._are_pieces,
            exact=self._exact,
            mass_range=problem.mass_range,
            generator=seeded_generator(problem.seed, len(problem), job.numbers[0]),
            shared=None if self._shared is None else (self._shared, rows[0]),
        )
        if problem.masses is None:
            return batch
        masses = problem.masses[positions] * is_candidate
        return replace(batch, target_points=fitted.points(rows[1]), masses=masses)

    def _run_to_threshold(
        self, objective: Objective, sizes: Tensor, job: _Job
    ) -> tuple[Picks, Tensor]:
        """(B, steps) picks, and (B,) last gains. It waits once for each round of steps."""
        width = job.valid.shape[1]
        picks = Picks.none(sizes.device)
        steps = job.steps
        while True:
            picks = picks.then(objective.pick(steps))
            done = picks.positions.shape[1]
            last_gains = picks.gains[:, -_LAST_PICKS:].amax(1).masked_fill_(sizes <= done, -1)
            threshold = job.threshold
            if threshold is None:
                threshold = self._own_threshold(picks.gains, job)
            if threshold == math.inf or not (last_gains > threshold).any():
                return picks, last_gains
            steps = min(next_steps(done), width - done)

    def _own_threshold(self, gains: Tensor, job: _Job) -> float:
        """The gain that as many of a batch's picks reach as its quotas add up to."""
        share = job.steps / job.valid.shape[1]
        wanted = math.ceil(share * sum(self.clusters.sizes[number] for number in job.numbers))
        return float(kth_smallest(gains.flatten(), max(1, gains.numel() - wanted)))


def members_of(problem: Problem, objective: type[Objective]) -> Tensor:
    """The items that clusters are made of: the candidates, then any given that take steps."""
    given = objective.given_members(problem)
    return torch.cat([problem.candidates, given]) if len(given) else problem.candidates


def batch_pairs(chunk_elements: int) -> int:
    """How many pairs of members a batch may hold."""
    return max(_LEAST_BATCH_PAIRS, chunk_elements)


def _count_candidates(clusters: Clusters, count: int) -> list[int]:
    """Each cluster's number of members below position `count`, from which given items follow."""
    if len(clusters.members) == count:
        return clusters.sizes
    is_candidate = clusters.members < count
    before = torch.nn.functional.pad(is_candidate.cumsum(0), (1, 0)).cpu()
    starts = torch.tensor(clusters.starts, device="cpu")
    ends = starts + torch.tensor(clusters.sizes, device="cpu")
    return (before[ends] - before[starts]).tolist()
