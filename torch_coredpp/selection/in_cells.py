"""Run a method's greedy in many cells, a padded batch at a time, and note each pick's gain."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..cells.jobs import run_jobs
from ..greedy.loop import greedy, rows_in
from ..support.geometry import add_rows
from ..support.randomness import seeded_generator
from .problem import CellBatch, Method, SelectionProblem

__all__ = ["CellRuns", "members_of"]

_CPU_BATCH_PAIRS = 1 << 21
_ACCELERATOR_BATCH_PAIRS = 1 << 27
_BATCHES_SORTED_TOGETHER = 8
_LAST_PICKS = 2

# Cells by their numbers, their (B, n) members with -1 as padding, the fewest steps, and the cut.
Job = tuple[list[int], Tensor, int, float]


def members_of(problem: SelectionProblem, method: Method) -> Tensor:
    """The items that cells are made of: the candidates, then any given that take places."""
    held = method.conditions and len(problem.given)
    return torch.cat([problem.candidates, problem.given]) if held else problem.candidates


class CellRuns:
    """The greedy's picks so far within `cells`, which hold places in `members_of`.

    Attributes:
        gains: (n,) what each candidate gained, or -1 if it was not picked.
        turns: (n,) how many candidates of its cell were picked before it, or 2³¹ - 1.
        parents: (n,) the nearest candidate that was picked in its cell before it, or else itself.
        levels: For each cell, its last gain, or -1 once it has no candidate left.
        sizes: Each cell's number of candidates.
    """

    def __init__(
        self,
        problem: SelectionProblem,
        method: Method,
        cells: Sequence[Tensor],
        depth: float,
        gaps: Tensor | None = None,
    ) -> None:
        """`depth` is the share of a cell that must be able to differ under the kernel.

        `gaps` take the place of the problem's own.
        """
        self._members, self._method, self.cells = members_of(problem, method), method, cells
        if method.conditions:
            typical = self._members[sorted(cells, key=len)[len(cells) * 3 // 4]]
            needed = min(math.ceil(depth * len(typical)) + 1, len(typical) // 2 + 1)
            items = problem.items.narrowed(problem.items.fetch(typical), needed)
            problem = replace(problem, items=items)
        if gaps is None and len(problem.given) and not method.conditions:
            gaps = problem.gaps()
        self.problem, self._gaps = problem, gaps
        self._largest_weight = problem.weights.max()
        self.gains = torch.full_like(problem.weights, -1)
        self.turns = torch.full_like(problem.candidates, (1 << 31) - 1, dtype=torch.int32)
        self.parents = torch.arange(len(problem), device=problem.items.device)
        self.levels, self.sizes = [math.inf] * len(cells), list(map(len, cells))
        if len(self._members) > len(problem):
            self.sizes = torch.stack([(cell < len(problem)).sum() for cell in cells]).tolist()

    def run(self, quotas: dict[int, int], cut: float, likeness: Sequence[float], bar: Any) -> None:
        """Run cells afresh, each for its quota of picks and until its gains fall to `cut`.

        Cells of like size and `likeness` need about as many steps, so they share a batch.
        """
        jobs = (
            (self._members[torch.where(job[1] < 0, job[1][:, :1], job[1])], job)
            for job in self._jobs(quotas, cut, likeness)
        )
        for (numbers, places, *_), found in run_jobs(self.problem.items, jobs, self._solve):
            real = (places >= 0) & (places < len(self.problem))
            for table, values in zip((self.gains, self.turns, self.parents), found, strict=False):
                table[places[real]] = values[real].to(table.dtype)
            for number, level in zip(numbers, found[-1].tolist(), strict=True):
                self.levels[number] = level
            bar.update(min(sum(self.sizes[number] for number in numbers), bar.total - bar.n))

    def masses(self, places: Tensor) -> tuple[Tensor, Tensor]:
        """The candidates that are `places` or have no ancestor among them, and all they lead."""
        roots = self.parents.index_put((places,), places)
        while not torch.equal(higher := roots[roots], roots):
            roots = higher
        masses = add_rows(torch.zeros_like(self.gains), roots, self.problem.weights)
        leaders = masses.nonzero().squeeze(1)
        return leaders, masses[leaders]

    def _jobs(self, quotas: dict[int, int], cut: float, likeness: Sequence[float]) -> Iterator[Job]:
        cells, is_cpu = self.cells, self._members.is_cpu
        waiting = sorted((n for n in quotas if self.sizes[n]), key=lambda n: len(cells[n]))
        pairs = _CPU_BATCH_PAIRS if is_cpu else _ACCELERATOR_BATCH_PAIRS
        while waiting:
            width = len(cells[waiting[-1]])
            count = max(1, pairs // (width * max(width, self.problem.items.bound.width)))
            if self.problem.items.ranks.sharded:
                count = min(count, math.ceil(len(cells) / (4 * self.problem.items.ranks.size)))
            alike = waiting[-count * _BATCHES_SORTED_TOGETHER :]
            alike = [n for n in alike if 4 * len(cells[n]) >= 3 * width or n in alike[-count:]]
            del waiting[-len(alike) :]
            alike.sort(key=likeness.__getitem__)
            for start in range(0, len(alike), count):
                numbers = alike[start : start + count]
                steps = max(len(cells[n]) - self.sizes[n] + quotas[n] for n in numbers)
                places = pad_sequence([cells[n] for n in numbers], True, -1)
                yield numbers, places, min(steps, places.shape[1]), cut

    def _solve(self, rows: Tensor, job: Job) -> tuple[Tensor, ...]:
        numbers, places, steps, cut = job
        problem, bound, width = self.problem, self.problem.items.bound, places.shape[1]
        held, inside = places >= len(problem), places.clamp(0, len(problem) - 1)
        weights = problem.weights[inside] / self._largest_weight * ((places >= 0) & ~held)
        points = bound.points(rows)
        centred = bound.centred(points, points)
        distances = bound.distances(centred, centred)
        gaps = (
            torch.full_like(distances[:, :1], math.inf)
            if self._gaps is None
            else self._gaps[inside].unsqueeze(1)
        )
        generator = seeded_generator(problem.seed, len(problem), numbers[0])
        batch = CellBatch(
            bound, points, distances, weights[:, None], held[:, None], gaps, generator
        )
        objective, sizes = self._method.objective(batch), (places >= 0).sum(1, keepdim=True)
        picks, gains = places[:, :0], weights[:, :0]
        while steps:
            more, earned = greedy(objective, steps)
            earned = earned.double().exp() if self._method.conditions else earned.double()
            picks, gains = torch.cat([picks, more], 1), torch.cat([gains, earned], 1)
            done = picks.shape[1]
            levels = gains[:, -_LAST_PICKS:].amax(1).masked_fill_(sizes[:, 0] <= done, -1)
            steps = min(4 + done // 6, width - done) if (levels > cut).any() else 0
        # Steps beyond a cell's last member go to a spare column.
        order = torch.arange(done, device=picks.device)
        slots = picks.masked_fill(order >= sizes, width)
        blank = weights.new_full((len(picks), width + 1), -1)
        gains = blank.scatter(1, slots, gains)[:, :-1]
        turns = blank.fill_(math.inf).scatter_(1, slots, order.double().expand_as(slots))[:, :-1]
        late = (order.unsqueeze(1) >= turns.unsqueeze(1)) | (
            held.gather(1, picks) | (slots == width)
        ).unsqueeze(2)
        gap, parent = rows_in(distances)(picks.unsqueeze(1)).masked_fill_(late, math.inf).min(1)
        parents = torch.where(gap.isinf(), places, places.gather(1, picks.gather(1, parent)))
        return gains, (turns - held.sum(1, keepdim=True)).clamp_(0, (1 << 31) - 1), parents, levels
