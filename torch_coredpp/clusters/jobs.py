"""Work on rows, wherever they lie. All ranks pass the same indices, and get the same results."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from ..items.items import Items
from ..support.memory import block_slices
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


def scan(
    items: Items,
    index: Tensor,
    function: Callable[[Tensor], Tensor],
    dtype: torch.dtype,
    width: int = 0,
) -> Tensor:
    """A value for each item at `index`, with no row leaving its rank.

    The `function` takes a block of indices into this rank's shard, and works on `width` values for
    each, beside the row itself.
    """
    positions, local = items.ranks.localise(index)
    values = torch.empty(len(local), dtype=dtype, device=items.device)
    for block in block_slices(len(local), items.source.dim + width, items.device):
        values[block] = function(local[block])
    if not items.ranks.sharded:
        return values
    return items.ranks.reduce(values.new_zeros(len(index)).index_put_((positions,), values))


def distance_error(items: Items, index: Tensor) -> float:
    """A bound on the rounding in the squared distances among the items at `index`."""
    lengths = scan(
        items,
        index,
        lambda local: torch.linalg.vector_norm(items.points(local), dim=1),
        torch.float64,
    )
    return items.fitted.distance_error(float(lengths.max()) ** 2)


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
    room = max(LOAD_ELEMENTS, ranks.block_elements) // items.fitted.width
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
