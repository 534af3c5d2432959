"""The plain loops that `select` and `deduplicate` are held against, each in about ten lines.

Each is written as a careful user would write it, with the rows' lengths taken once and a matrix
product for the distances. A loop yields after each step, so that a slow one can be stopped early.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

TILE = 2048


def bandwidth(rows: Tensor) -> float:
    """The RBF kernel is 1/e at the median distance among a few rows."""
    some = rows[:: max(1, len(rows) // 256)]
    return float(torch.cdist(some, some).median()) / math.sqrt(2)


def kernel(some: Tensor, rows: Tensor, squares: Tensor, width: float) -> Tensor:
    distances = torch.addmm(squares, some, rows.T, alpha=-2).add_(some.square().sum(1, True))
    # Smaller values would be subnormal, which is slow.
    return distances.mul_(-0.5 / width**2).clamp_(-35, 0).exp_()


def squared_lengths(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=1).square()


def farthest(rows: Tensor, k: int) -> Iterator[Tensor]:
    squares = squared_lengths(rows)
    nearest = torch.full_like(squares, math.inf)
    pick = squares.argmax()
    for _ in range(k):
        distances = torch.addmv(squares, rows, rows[pick], alpha=-2).add_(squares[pick])
        torch.minimum(nearest, distances, out=nearest)
        nearest[pick] = -1
        yield pick
        pick = nearest.argmax()


def greedy(rows: Tensor, k: int) -> Iterator[Tensor]:
    """Pivoted Cholesky, which needs float64."""
    rows = rows.double()
    width = bandwidth(rows)
    squares = squared_lengths(rows)
    residuals = torch.ones_like(squares)
    factor = rows.new_empty(k, len(rows))
    for step in range(k):
        pick = residuals.argmax()
        row = kernel(rows[pick, None], rows, squares, width)[0]
        row -= factor[:step, pick] @ factor[:step]
        # Once the picks span the kernel, a row is mere rounding.
        factor[step] = row * (residuals[pick] > 1e-10) / residuals[pick].clamp_min(1e-10).sqrt()
        residuals -= factor[step].square()
        residuals[pick] = -1
        yield pick


def representative(rows: Tensor, k: int) -> Iterator[Tensor]:
    squares = squared_lengths(rows)
    offers = kernel(rows, rows, squares, 2 * bandwidth(rows))
    covered = torch.zeros_like(squares)
    rises = torch.empty_like(offers)
    for _ in range(k):
        pick = torch.sub(offers, covered, out=rises).clamp_min_(0).sum(1).argmax()
        covered = covered.maximum(offers[pick])
        yield pick


def sample(rows: Tensor, k: int) -> Iterator[Tensor]:
    """Only the eigenvectors of the whole kernel, with which any exact draw begins."""
    rows = rows.double()
    yield torch.linalg.eigh(kernel(rows, rows, squared_lengths(rows), bandwidth(rows)))[1]


def duplicates(rows: Tensor, threshold: float) -> Iterator[Tensor]:
    """Tile by tile, keep each row that no earlier kept row matches."""
    units = torch.nn.functional.normalize(rows)
    kept = []
    for tile in units.split(TILE):
        is_new = torch.ones(len(tile), dtype=torch.bool)
        for earlier in kept:
            if len(earlier):
                is_new &= (tile @ earlier.T).amax(1) < threshold
        tile = tile[is_new]
        matches = (tile @ tile.T >= threshold).triu_(1).numpy()
        is_kept = torch.ones(len(tile), dtype=torch.bool).numpy()
        for row in matches.any(1).nonzero()[0]:
            if is_kept[row]:
                is_kept &= ~matches[row]
        kept.append(tile[is_kept])
        yield kept[-1]
