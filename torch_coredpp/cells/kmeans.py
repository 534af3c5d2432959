"""k-means++ and Lloyd's steps on points that fit in memory."""

import math

import torch
from torch import Tensor

from ..support.geometry import add_rows, nearest, squared_distances
from ..support.precision import TINY
from ..support.randomness import uniform

__all__ = [
    "kmeans_plus_plus",
    "lloyd",
]

_ROUNDS = 8
_SMALLEST_POOL = 128


def kmeans_plus_plus(
    points: Tensor, count: int, generator: torch.Generator, kept: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Choose `count` distinct points, each in proportion to its squared distance from the rest.

    Points race on exponential clocks that run at that squared distance. Only a pool of the
    leaders can win soon, so a round follows the pool alone and then updates all in one product.

    Args:
        points: (n, d).
        count: How many to choose, at most n.
        generator: The source of randomness.
        kept: Indices to start from. By default, one at random.

    Returns:
        The (count,) indices, and for each point the place among them of the nearest.
    """
    if kept is None or len(kept) == 0:
        kept = torch.randint(len(points), (1,), generator=generator, device="cpu")
    chosen = kept.to(points.device)
    gaps, labels = nearest(points, points[chosen])
    while len(chosen) < count:
        picks = min(math.ceil(count / _ROUNDS), count - len(chosen))
        rates = gaps.double().clamp_min(TINY**0.5)
        clocks = uniform((len(points),), generator, points.device).log_().neg_()
        clocks.index_fill_(0, chosen, math.inf)
        pool_size = min(max(4 * picks, _SMALLEST_POOL), len(points) - len(chosen))
        pool = (clocks / rates).topk(pool_size, largest=False).indices
        winners = pool[_race(points[pool], rates[pool], clocks[pool], picks)]
        new_gaps, new_labels = nearest(points, points[winners])
        labels = torch.where(new_gaps < gaps, new_labels + len(chosen), labels)
        gaps = torch.minimum(gaps, new_gaps)
        chosen = torch.cat([chosen, winners])
    return chosen, labels


def _race(points: Tensor, rates: Tensor, clocks: Tensor, count: int) -> Tensor:
    distances = squared_distances(points, points).double().clamp_min_(TINY**0.5)
    winners = []
    for _ in range(count):
        elapsed, winner = (clocks / rates).min(0, keepdim=True)
        winners.append(winner)
        clocks = torch.addcmul(clocks, rates, elapsed, value=-1).index_fill_(0, winner, math.inf)
        rates = torch.minimum(rates, distances.index_select(0, winner).squeeze(0))
    return torch.cat(winners)


def lloyd(points: Tensor, centres: Tensor, labels: Tensor, steps: int) -> tuple[Tensor, ...]:
    """Run at least one of Lloyd's steps. A centre that has no points stays where it is.

    Returns:
        The centres, each point's squared distance from the nearest, and its label.
    """
    ones = points.new_ones(len(points))
    for _ in range(steps):
        counts = add_rows(points.new_zeros(len(centres)), labels, ones).unsqueeze(1)
        sums = add_rows(torch.zeros_like(centres), labels, points)
        centres = torch.where(counts > 0, sums / counts, centres)
        distances, labels = nearest(points, centres)
    return centres, distances, labels
