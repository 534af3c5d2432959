"""Compare items with others: with all while that is cheap, and else with the cells nearest them."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ..items.binding import BoundItems
from ..support.geometry import nearest
from .jobs import run_jobs, scan
from .tree import split_into_cells

__all__ = ["compare", "is_exhaustive", "nearest_items"]

_PROBES = 8
_LARGEST_CELL = 512
# Multiplications, counting 32 for the handling of each pair. They take seconds on a CPU.
_EXHAUSTIVE_WORK = 1 << 37
_TILE = 2048
_QUERIES_AT_ONCE = 1 << 20


def is_exhaustive(items: BoundItems, queries: int, base: int) -> bool:
    """Whether it is cheap to compare so many queries with every item of a base."""
    work = queries * base * (items.bound.width + 32)
    return min(queries, base) <= _PROBES * _LARGEST_CELL or work <= _EXHAUSTIVE_WORK


def compare(
    items: BoundItems,
    queries: Tensor,
    base: Tensor,
    work: Callable[[Tensor, Tensor], tuple[Tensor, ...]],
    seed: int = 0,
    exhaustive: bool = False,
) -> Iterator[tuple[Tensor, Tensor, tuple[Tensor, ...]]]:
    """Places in `queries`, places in `base`, and `work` on their rows, for each block compared.

    Where `queries` is `base`, a pair may be met in one order only.
    """
    exhaustive |= is_exhaustive(items, len(queries), len(base))
    pairs = _all_pairs(queries, base) if exhaustive else _near_pairs(items, queries, base, seed)
    jobs = ((torch.cat([queries[some], base[others]]), (some, others)) for some, others in pairs)
    for places, found in run_jobs(
        items, jobs, lambda rows, job: work(*rows.split([*map(len, job)]))
    ):
        yield *places, found


def nearest_items(
    items: BoundItems, queries: Tensor, base: Tensor, count: int = 1
) -> tuple[Tensor, Tensor]:
    """(n, count) squared distances from `queries` to the nearest of `base`, and their places in it.

    Where fewer than `count` were compared, the last distances are infinite.
    """
    bound = items.bound

    def work(rows: Tensor, others: Tensor) -> tuple[Tensor, ...]:
        points, centres = bound.points(rows), bound.points(others)
        points, centres = (bound.centred(some, centres) for some in (points, centres))
        found = bound.nearest(points, centres, None if count == 1 else min(count, len(centres)))
        return tuple(values.view(len(rows), -1) for values in found)

    distances = torch.full((len(queries), count), math.inf, dtype=bound.dtype, device=items.device)
    places = torch.zeros_like(distances, dtype=torch.long)
    for some, others, (gaps, which) in compare(items, queries, base, work):
        distances[some], best = torch.cat([distances[some], gaps], 1).topk(count, largest=False)
        places[some] = torch.cat([places[some], others[which]], 1).gather(1, best)
    return distances, places


def _all_pairs(queries: Tensor, base: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    rows, columns = (torch.arange(len(index), device=index.device) for index in (queries, base))
    for left in range(0, len(columns), _TILE):
        for top in range(left if queries is base else 0, len(rows), _TILE):
            yield rows[top : top + _TILE], columns[left : left + _TILE]


def _near_pairs(
    items: BoundItems, queries: Tensor, base: Tensor, seed: int
) -> Iterator[tuple[Tensor, Tensor]]:
    # Cells grow with the base, or finding the nearest ones would cost more than searching them.
    cells = split_into_cells(items, base, max(_LARGEST_CELL, math.isqrt(len(base))), seed)
    origin, probes = cells.centres.median(0).values, min(_PROBES, len(cells.members))
    centres = cells.centres - origin

    def nearest_cells(local: Tensor) -> Tensor:
        return nearest(items.bound.coordinates(items.points(local)) - origin, centres, probes)[1]

    for start in range(0, len(queries), _QUERIES_AT_ONCE):
        chunk = queries[start : start + _QUERIES_AT_ONCE]
        visits = scan(items, chunk, nearest_cells, chunk.new_zeros(len(chunk), probes).int()).view(
            -1
        )
        visitors = visits.argsort(stable=True).div_(probes, rounding_mode="floor").add_(start)
        counts = visits.bincount(minlength=len(centres)).tolist()
        for members, some in zip(cells.members, visitors.split(counts), strict=True):
            yield from ((piece, members) for piece in some.split(4 * _TILE) if len(piece))
