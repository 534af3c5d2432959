"""Work on rows, wherever they lie. All ranks pass the same indices, and get the same results."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import torch
from torch import Tensor

from ..items.binding import BoundItems
from ..support.memory import block_slices
from ..support.transforms import small_steps

__all__ = ["LOAD_ELEMENTS", "run_jobs", "scan"]

# Rows are read this many values at a time, since an array on disk is slow to jump about in.
LOAD_ELEMENTS = 1 << 23
_MOST_ROWS_IN_TURN = 1 << 14

J = TypeVar("J")
Result = tuple[Tensor, ...]


def scan(
    items: BoundItems, index: Tensor, function: Callable[[Tensor], Tensor], out: Tensor
) -> Tensor:
    """The zeros `out`, filled with a `function` of blocks of `index`. No row leaves its rank.

    The function takes places in this rank's shard.
    """
    places, local = items.ranks.localise(index)
    for block in block_slices(len(local), max(items.bound.width, items.source.dim), items.device):
        out[places[block]] = function(local[block]).to(out.dtype)
    return items.ranks.reduce(out)


def run_jobs(
    items: BoundItems, jobs: Iterable[tuple[Tensor, J]], work: Callable[[Tensor, J], Result]
) -> Iterator[tuple[J, Result]]:
    """For each index and its job, in order: the job, and `work(rows at that index, job)`.

    The ranks take turns at a load of jobs, whose rows are sent to them.
    """
    ranks, device = items.ranks, items.device
    room = LOAD_ELEMENTS // items.rows.dim
    # Ranks hold a whole load's results until they meet.
    most = min(_MOST_ROWS_IN_TURN, ranks.total // (4 * ranks.size))
    loads = _loads(jobs, min(room, most) if ranks.sharded else room)
    none = torch.empty(0, dtype=torch.long, device=device)

    def run(rows: Tensor, job: J) -> Result:
        with small_steps():
            return work(rows, job)

    while any(turn := [next(loads, []) for _ in range(ranks.size)]):
        wanted = [torch.cat([none, *(index.flatten() for index, _ in load)]) for load in turn]
        own = turn[ranks.rank]
        pieces = ranks.deal(wanted, lambda local: items.rows.read(local, device)).split(
            [index.numel() for index, _ in own]
        )
        results = (
            run(rows.view(*index.shape, -1), job)
            for rows, (index, job) in zip(pieces, own, strict=True)
        )
        for load, found in zip(turn, ranks.all_gather_results(results), strict=True):
            yield from zip((job for _, job in load), found, strict=True)


def _loads(jobs: Iterable[tuple[Tensor, J]], room: int) -> Iterator[list[tuple[Tensor, J]]]:
    load: list[tuple[Tensor, J]] = []
    size = 0
    for job in jobs:
        if load and size + job[0].numel() > room:
            yield load
            load, size = [], 0
        load.append(job)
        size += job[0].numel()
    if load:
        yield load
