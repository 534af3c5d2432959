"""Run a method's greedy within many clusters, a padded batch at a time, and record every pick.

A cluster of n items costs O(n² d) for its kernel, and O(n) to O(n²) for each pick.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..clusters.jobs import padded_ranges, run_jobs
from ..clusters.tree import Clusters
from ..support.numerics import add_rows, kth_smallest
from ..support.randomness import seeded_generator
from .greedy import Objective, Picks, greedy
from .problem import ClusterBatch, Method, Problem

# A CPU's batch should stay in its last cache, which holds a few blocks.
_LEAST_BATCH_PAIRS = 1 << 22
# Among the clusters of so many batches of like size, those of like spread go together, since they
# need about as many steps.
_BATCHES_SORTED_TOGETHER = 8
# A pick whose promised gain was stale can gain less than the next, so a cluster stops on two.
_LAST_PICKS = 2
_NOT_PICKED = (1 << 31) - 1


class _Job(NamedTuple):
    """Clusters by number, their (B, n) members, flags for those that are no padding, and a goal."""

    numbers: list[int]
    positions: Tensor
    valid: Tensor
    steps: int
    threshold: float | None


class ClusterRuns:
    """The picks so far within `clusters`, whose positions run over the candidates, then any given.

    Attributes:
        gains: (n,) what each candidate gained, or -1 if it was not picked.
        turns: (n,) how many candidates of its cluster were picked before it, or 2³¹ - 1.
        parents: (n,) the most similar candidate picked in its cluster before it, or else itself.
        last_gains: For each cluster, the gain at which it stopped, or -1 if it has none left.
        sizes: Each cluster's number of candidates.
    """

    def __init__(
        self,
        problem: Problem,
        method: Method,
        clusters: Clusters,
        *,
        are_classes: bool = False,
        exact: bool = False,
    ) -> None:
        self.problem = problem
        self.clusters = clusters
        self._method = method
        self._are_classes = are_classes
        self._exact = exact
        self._members = members_of(problem, method)
        self.sizes = clusters.sizes
        if len(self._members) > len(problem):
            # The given items among the members do not count.
            is_candidate = clusters.members < len(problem)
            before = torch.nn.functional.pad(is_candidate.cumsum(0), (1, 0)).cpu()
            starts, sizes = torch.tensor([clusters.starts, clusters.sizes], device="cpu")
            self.sizes = (before[starts + sizes] - before[starts]).tolist()
        # The last entry of each table takes what is written for padding and for given items.
        everyone = torch.arange(len(problem) + 1, device=problem.items.device)
        gains = torch.full_like(everyone, -1, dtype=torch.float64)
        self._tables = gains, torch.full_like(everyone, _NOT_PICKED, dtype=torch.int32), everyone
        self.gains, self.turns, self.parents = (table[:-1] for table in self._tables)
        self.last_gains = [math.inf] * len(clusters.sizes)

    def run(self, quotas: dict[int, int], threshold: float | None, bar: Any) -> None:
        """Run clusters afresh, each for its quota of picks and until its gains fall to `threshold`.

        With None, each batch runs until it has made the best picks that its quotas add up to.
        """
        problem = self.problem
        jobs = ((self._rows_for(job), job) for job in self._jobs(quotas, threshold))
        for job, (*columns, last_gains) in run_jobs(problem.items, jobs, self._solve):
            slots = job.positions.masked_fill(~job.valid, len(problem)).clamp_max_(len(problem))
            for table, values in zip(self._tables, columns, strict=True):
                table[slots] = values.to(table.dtype)
            for number, gain in zip(job.numbers, last_gains.tolist(), strict=True):
                self.last_gains[number] = gain
            bar.update(min(sum(self.sizes[number] for number in job.numbers), bar.total - bar.n))

    def masses_led_by(self, leaders: Tensor) -> Tensor:
        """The weight that each of the `leaders` stands for. They include each cluster's first."""
        roots = self.parents.index_put((leaders,), leaders)
        # Pointer jumping: each step doubles how far up the tree every item has looked.
        for _ in range(max(self.clusters.sizes).bit_length()):
            roots = roots[roots]
        return add_rows(torch.zeros_like(self.gains), roots, self.problem.to_cover[1])[leaders]

    def _rows_for(self, job: _Job) -> Tensor:
        """(1, B, n) indices of the members, or (2, B, n) with those of their targets."""
        tables = [self._members, *([] if self.problem.targets is None else [self.problem.targets])]
        return torch.stack([table[job.positions] for table in tables])

    def _jobs(self, quotas: dict[int, int], threshold: float | None) -> Iterator[_Job]:
        clusters = self.clusters
        for numbers in self._batches(list(quotas), mixed=threshold is None):
            starts = [clusters.starts[n] for n in numbers]
            sizes = [clusters.sizes[n] for n in numbers]
            slots, valid = padded_ranges(starts, sizes, self.problem.items.device)
            # Given items take the first steps.
            steps = max(clusters.sizes[n] - self.sizes[n] + quotas[n] for n in numbers)
            yield _Job(numbers, clusters.members[slots], valid, min(steps, max(sizes)), threshold)

    def _batches(self, numbers: list[int], mixed: bool) -> Iterator[list[int]]:
        """Group clusters of like size. Unless they are to be `mixed`, of like spread too."""
        sizes = self.clusters.sizes
        items = self.problem.items
        waiting = sorted(numbers, key=sizes.__getitem__)
        while waiting:
            width = sizes[waiting[-1]]
            pairs_in_each = width * max(width, items.fitted.width)
            count = batch_pairs(items.ranks.block_elements) // pairs_in_each
            if items.ranks.sharded:
                count = min(count, math.ceil(len(sizes) / (4 * items.ranks.size)))
            count = max(1, count)
            alike = waiting[-count * (1 if mixed else _BATCHES_SORTED_TOGETHER) :]
            # Padding may add a third to a cluster, unless that would leave a batch short.
            similar = sum(4 * sizes[number] >= 3 * width for number in alike)
            alike = alike[-max(count, similar // count * count) :]
            del waiting[-len(alike) :]
            alike.sort(key=self.clusters.spreads.__getitem__)
            yield from (alike[start : start + count] for start in range(0, len(alike), count))

    def _solve(self, rows: Tensor, job: _Job) -> tuple[Tensor, ...]:
        """The three tables' (B, n) entries, and each cluster's last gain."""
        batch = self._batch(rows, job)
        objective = self._method.objective(batch)
        (picks, gains), last_gains = self._run_to_threshold(objective, batch, job)
        # Steps beyond a cluster's last member go to a spare column.
        width = job.valid.shape[1]
        steps = torch.arange(picks.shape[1], device=picks.device)
        columns = picks.masked_fill(steps >= job.valid.sum(1, keepdim=True), width)
        table_shape = (len(picks), width + 1)
        gains = gains.new_full(table_shape, -1).scatter_(1, columns, gains)[:, :-1]
        turns = steps.new_full(table_shape, _NOT_PICKED)
        turns = turns.scatter_(1, columns, steps.expand_as(picks))[:, :-1]
        is_given = batch.is_given.squeeze(1)
        parents = job.positions
        if self._method.adds_weights and not self._are_classes:
            is_parent = (columns < width) & ~is_given.gather(1, picks)
            parents = parents.gather(1, _nearest_earlier_pick(objective, picks, is_parent, turns))
        turns = torch.where(turns == _NOT_PICKED, turns, turns - is_given.sum(1, keepdim=True))
        return gains, turns, parents, last_gains

    def _batch(self, rows: Tensor, job: _Job) -> ClusterBatch:
        problem = self.problem
        fitted = self.problem.items.fitted
        is_given = (job.valid & (job.positions >= len(problem))).unsqueeze(1)
        is_candidate = job.valid.unsqueeze(1) & ~is_given
        positions = job.positions.clamp_max(len(problem) - 1).unsqueeze(1)
        return ClusterBatch(
            fitted=fitted,
            points=fitted.points(rows[0]),
            target_points=None if problem.targets is None else fitted.points(rows[1]),
            weights=problem.weights[positions] * is_candidate,
            masses=problem.to_cover[1][positions] * is_candidate,
            is_given=is_given,
            scores=None if problem.scores is None else problem.scores[positions],
            served=None if problem.served is None else problem.served[positions],
            are_classes=self._are_classes,
            exact=self._exact,
            mass_range=problem.mass_range if self._method.adds_weights else 1.0,
            generator=seeded_generator(problem.seed, len(problem), job.numbers[0]),
        )

    def _run_to_threshold(
        self, objective: Objective, batch: ClusterBatch, job: _Job
    ) -> tuple[Picks, Tensor]:
        """(B, steps) picks, and (B,) last gains. It waits once for each round of steps."""
        sizes = job.valid.sum(1, keepdim=True)
        width = job.valid.shape[1]
        picks = job.positions[:, :0]
        gains = batch.weights[:, 0, :0]
        steps = job.steps
        while steps:
            more, earned = greedy(objective, steps)
            earned = earned.double().exp() if self._method.uses_determinant else earned.double()
            picks = torch.cat([picks, more], 1)
            gains = torch.cat([gains, earned.clamp_min(0)], 1)
            done = picks.shape[1]
            threshold = job.threshold
            last_gains = gains[:, -_LAST_PICKS:].amax(1).masked_fill_(sizes[:, 0] <= done, -1)
            if threshold is None:
                wanted = math.ceil(
                    job.steps / width * sum(self.clusters.sizes[n] for n in job.numbers)
                )
                threshold = float(kth_smallest(gains.flatten(), max(1, gains.numel() - wanted)))
            goes_on = threshold < math.inf and bool((last_gains > threshold).any())
            steps = min(4 + done // 6, width - done) if goes_on else 0
        return Picks(picks, gains), last_gains


def members_of(problem: Problem, method: Method) -> Tensor:
    """The items that clusters are made of: the candidates, then any given that take steps."""
    if method.uses_determinant and len(problem.given):
        return torch.cat([problem.candidates, problem.given])
    return problem.candidates


def batch_pairs(block_elements: int) -> int:
    """How many pairs of members a batch may hold."""
    return max(_LEAST_BATCH_PAIRS, block_elements)


def _nearest_earlier_pick(
    objective: Objective, picks: Tensor, is_parent: Tensor, turns: Tensor
) -> Tensor:
    """(B, n) for each member, the most similar of the (B, m) `picks` before it, or else itself."""
    steps = torch.arange(picks.shape[1], device=picks.device)
    # (B, m, n): whether pick m came before member n, and may be a parent.
    is_earlier = (steps.unsqueeze(1) < turns.unsqueeze(1)) & is_parent.unsqueeze(2)
    similarities = torch.where(is_earlier, objective.rows_of(picks.unsqueeze(1)), -math.inf)
    best, step = similarities.max(1)
    itself = torch.arange(turns.shape[1], device=picks.device)
    return torch.where(best == -math.inf, itself, picks.gather(1, step))
