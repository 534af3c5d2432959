"""Split items into cells of similar ones, by a tree of k-means."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..items.binding import BoundItems
from ..support.geometry import nearest
from ..support.randomness import seeded_generator
from .jobs import LOAD_ELEMENTS, run_jobs, scan
from .kmeans import lloyd

__all__ = ["Cells", "split_into_cells"]

_MOST_WAYS = 64
_POINTS_PER_CENTRE = 48
_LLOYD_STEPS = 4
# A split aims at this share of the largest cell, so that few of its children need another.
_FILL = 0.65
_GIANT_SHARE = 0.9

# Fills zeros with a function of the coordinates at some places.
Scan = Callable[[Tensor, Callable[[Tensor], Tensor], Tensor], Tensor]


class Cells(NamedTuple):
    """C groups of items.

    Attributes:
        members: Each cell's places in the index that was split, ascending.
        centres: (C, d) their mean coordinates.
        spreads: (C,) their mean squared distances from those.
    """

    members: list[Tensor]
    centres: Tensor
    spreads: Tensor


def split_into_cells(items: BoundItems, index: Tensor, largest: int, seed: int) -> Cells:
    """Cells of at most `largest` of the items at `index`, whatever their structure."""
    bound = items.bound

    def coordinates(rows: Tensor) -> Tensor:
        return bound.coordinates(bound.points(rows))

    def fetch(places: Tensor) -> Tensor:
        return coordinates(items.fetch(index[places]))

    def scan_shards(places: Tensor, function: Callable[[Tensor], Tensor], out: Tensor) -> Tensor:
        def of_rows(local: Tensor) -> Tensor:
            return function(coordinates(items.rows.read(local, items.device)))

        return scan(items, index[places], of_rows, out)

    def finish(rows: Tensor, region: Tensor) -> tuple[Tensor, ...]:
        held = coordinates(rows)

        def take(places: Tensor) -> Tensor:
            return held.index_select(0, places)

        def scan_held(places: Tensor, function: Callable[[Tensor], Tensor], _: Tensor) -> Tensor:
            return function(held if len(places) == len(held) else take(places))

        cells = list(_divide(_places(region), largest, largest, seed, take, scan_held))
        moments = [_moments(take(cell)) for cell in cells]
        sizes = torch.tensor(list(map(len, cells)), device="cpu")
        return region[torch.cat(cells)], sizes, *map(torch.stack, zip(*moments, strict=True))

    # A region is small enough for one rank to hold, and to split by itself.
    limit = max(largest, min(LOAD_ELEMENTS // bound.width, items.ranks.total // items.ranks.size))
    regions = _divide(_places(index), limit, largest, seed, fetch, scan_shards)
    found = [result for _, result in run_jobs(items, [(index[r], r) for r in regions], finish)]
    members, sizes, centres, spreads = map(torch.cat, zip(*found, strict=True))
    return Cells(list(members.split(sizes.tolist())), centres, spreads)


def _divide(
    root: Tensor, limit: int, largest: int, seed: int, fetch: Callable[[Tensor], Tensor], scan: Scan
) -> Iterator[Tensor]:
    """Nodes of at most `limit` places, on the way down to cells of at most `largest`."""
    pending = [root]
    while pending:
        node = pending.pop()
        if len(node) <= limit:
            yield node
        else:
            ways = min(_MOST_WAYS, math.ceil(len(node) / (_FILL * largest)))
            pending += _children(node, ways, seeded_generator(seed, len(node)), fetch, scan)


def _children(
    node: Tensor,
    ways: int,
    generator: torch.Generator,
    fetch: Callable[[Tensor], Tensor],
    scan: Scan,
) -> list[Tensor]:
    drawn = torch.randint(
        len(node), (_POINTS_PER_CENTRE * ways,), generator=generator, device="cpu"
    )
    sample = fetch(node[drawn.to(node.device)])
    # Measured from a member, even the tightest cluster keeps its digits.
    origin, sample = sample[0], sample - sample[0]
    centres = lloyd(sample, sample[:ways], nearest(sample, sample[:ways])[1], _LLOYD_STEPS)[0]
    labels = torch.zeros_like(node, dtype=torch.uint8)
    labels = scan(node, lambda points: nearest(points - origin, centres)[1].byte(), labels)
    sizes = labels.bincount().tolist()
    children = [child for child in node[labels.argsort(stable=True)].split(sizes) if len(child)]
    if max(sizes) > _GIANT_SHARE * len(node):
        # k-means cannot part copies, but any items can be halved along a line.
        children.sort(key=len)
        giant, direction = children.pop(), sample[1:].median(0).values + sample[1]
        along = scan(
            giant, lambda points: (points - origin) @ direction, origin.new_zeros(len(giant))
        )
        children += [half.sort().values for half in giant[along.argsort(stable=True)].chunk(2)]
    return children


def _moments(points: Tensor) -> tuple[Tensor, Tensor]:
    centre = points.mean(0)
    return centre, torch.linalg.vector_norm(points - centre).square() / len(points)


def _places(like: Tensor) -> Tensor:
    return torch.arange(len(like), device=like.device)
