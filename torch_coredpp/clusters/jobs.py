"""Jobs that each need a whole set of rows at once, such as a cluster or a tile of pairs.

This is the other half of `Items`, which works row by row where the rows lie. Here the rows of a job
are sent to the rank whose turn it is. All ranks pass the same jobs, and get the same results.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from ..items.items import Items
from ..support.precision import upload
from ..support.transforms import small_steps

# Rows are read this many values at a time, since an array on disk is slow to jump about in.
LOAD_ELEMENTS = 1 << 22
# Ranks hold a whole load's results until they meet.
_MOST_ROWS_IN_TURN = 1 << 14
# Small results that live on between large temporaries keep malloc from reusing that memory, which
# cost gigabytes on a million rows. So no more than this many wait to be joined.
MOST_LOOSE_RESULTS = 32

Job = TypeVar("Job")
Result = tuple[Tensor, ...]


def run_jobs(
    items: Items, jobs: Iterable[tuple[Tensor, Job]], work: Callable[[Tensor, Job], Result]
) -> Iterator[tuple[Job, Result]]:
    """For each index and its job, in order: the job, and `work(rows at that index, job)`.

    The ranks take turns at a load of jobs, whose rows are sent to them.
    """
    ranks = items.ranks
    device = items.device
    loads = _loads(jobs, rows_per_load(items))
    nothing = torch.empty(0, dtype=torch.long, device=device)

    def run(rows: Tensor, index: Tensor, job: Job) -> Result:
        with small_steps():
            return work(rows.view(*index.shape, -1), job)

    while True:
        # A turn has one load for each rank.
        turn = [next(loads, []) for _ in range(ranks.size)]
        if not any(turn):
            return
        wanted = [torch.cat([nothing, *(index.flatten() for index, _ in load)]) for load in turn]
        rows = ranks.exchange_rows(wanted, lambda local: items.rows.read(local, device))
        own_load = turn[ranks.rank]
        pieces = rows.split([index.numel() for index, _ in own_load])
        own_results = (
            run(piece, index, job) for piece, (index, job) in zip(pieces, own_load, strict=True)
        )
        for load, results in zip(turn, ranks.all_gather_results(own_results), strict=True):
            for (_, job), result in zip(load, results, strict=True):
                yield job, result


def joined(results: Iterable[Result]) -> Result:
    """Each field of one or more `results`, concatenated."""
    runs = []
    loose = []
    for result in results:
        loose.append(result)
        if len(loose) == MOST_LOOSE_RESULTS:
            runs.append(_concatenated(loose))
            loose = []
    if loose:
        runs.append(_concatenated(loose))
    if len(runs) == 1:
        return runs[0]
    return _concatenated(runs)


def _concatenated(results: list[Result]) -> Result:
    return tuple(torch.cat(field) for field in zip(*results, strict=True))


def rows_per_load(items: Items) -> int:
    """How many rows a rank takes at once. Among ranks, each should get several turns."""
    ranks = items.ranks
    room = max(LOAD_ELEMENTS, ranks.chunk_elements) // items.fitted.width
    if ranks.sharded:
        room = min(room, _MOST_ROWS_IN_TURN, ranks.total // (4 * ranks.size))
    return max(1, room)


def padded_ranges(
    starts: Sequence[int], sizes: Sequence[int], device: torch.device
) -> tuple[Tensor, Tensor]:
    """(B, n) ranges that are padded by repeating their last value, and flags for the valid ones."""
    firsts, lengths = upload(torch.tensor([starts, sizes], device="cpu"), device).unsqueeze(2)
    steps = torch.arange(max(sizes), device=device)
    return firsts + steps.minimum(lengths - 1), steps < lengths


def _loads(jobs: Iterable[tuple[Tensor, Job]], room: int) -> Iterator[list[tuple[Tensor, Job]]]:
    load: list[tuple[Tensor, Job]] = []
    size = 0
    for index, job in jobs:
        if load and size + index.numel() > room:
            yield load
            load = []
            size = 0
        load.append((index, job))
        size += index.numel()
    if load:
        yield load
