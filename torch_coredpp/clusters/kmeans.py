"""k-means++ (Arthur and Vassilvitskii, 2007) and Lloyd's steps, on points that fit in memory.

Seeding C centres among n points costs O(n C d), and so does each step.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..support.numerics import add_rows, nearest, squared_distances
from ..support.precision import TINY, upload
from ..support.randomness import uniform
from ..support.transforms import host_array

# More rounds follow the exact distribution more closely, and each costs a product with all points.
_ROUNDS = 8
# A pool has four points for each pick, and no fewer than this, which costs next to nothing.
_SMALLEST_POOL = 128


class KMeans(NamedTuple):
    """C centres among n points. Each field has any leading dimension that the points have.

    Attributes:
        centres: (C, d).
        distances: (n,) each point's squared distance from its nearest centre.
        labels: (n,) which centre that is.
    """

    centres: Tensor
    distances: Tensor
    labels: Tensor


def k_means(
    points: Tensor,
    count: int,
    steps: int,
    generator: torch.Generator | None = None,
    kept: Tensor | None = None,
) -> KMeans:
    """Fit `count` centres to a sample. Every clustering in the package begins here.

    Args:
        points: (n, d), or without a `generator` also (B, n, d) for B samples side by side. The
            caller measures them from a point in their midst, or their distances lose digits.
        count: At most n.
        steps: How many of Lloyd's steps to take, at least one.
        generator: Seeds by k-means++, which spreads the centres over the data. Without it the
            first points are the seeds, so a sample in random order gets clusters of like size.
        kept: With a `generator`, the positions of points that must be seeds.
    """
    if generator is None:
        seeds = points[..., :count, :]
        labels = nearest(points, seeds)[1]
    else:
        chosen, labels = kmeans_plus_plus(points, count, generator, kept)
        seeds = points[chosen]
    return KMeans(*lloyd(points, seeds, labels, steps))


def kmeans_plus_plus(
    points: Tensor, count: int, generator: torch.Generator, kept: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Choose `count` distinct points, each in proportion to its squared distance from the rest.

    This is Gumbel sampling: each point uses up an exponential variable at the rate of that squared
    distance, and the first to finish is chosen. Only a pool of the leaders can finish soon, so a
    round follows the pool alone and then updates all in one product.

    Args:
        points: (n, d).
        count: How many to choose, at most n.
        generator: The source of randomness.
        kept: Indices to start from. By default, one at random.

    Returns:
        The (count,) indices, and for each point the position among them of the nearest.
    """
    if kept is None or len(kept) == 0:
        kept = torch.randint(len(points), (1,), generator=generator, device="cpu")
    chosen = upload(kept, points.device)
    distances, labels = nearest(points, points[chosen])
    while len(chosen) < count:
        picks = min(math.ceil(count / _ROUNDS), count - len(chosen))
        rates = distances.double().clamp_min(TINY**0.5)
        exponentials = uniform((len(points),), generator, points.device).log_().neg_()
        exponentials.index_fill_(0, chosen, math.inf)
        pool_size = min(max(4 * picks, _SMALLEST_POOL), len(points) - len(chosen))
        pool = (exponentials / rates).topk(pool_size, largest=False).indices
        winners = pool[_sample_in_pool(points[pool], rates[pool], exponentials[pool], picks)]
        new_distances, new_labels = nearest(points, points[winners])
        labels = torch.where(new_distances < distances, new_labels + len(chosen), labels)
        distances = torch.minimum(distances, new_distances)
        chosen = torch.cat([chosen, winners])
    return chosen, labels


def _sample_in_pool(points: Tensor, rates: Tensor, exponentials: Tensor, count: int) -> Tensor:
    distances = squared_distances(points, points).double().clamp_min_(TINY**0.5)
    # One download, since a step on so small a matrix costs less in NumPy than its launches.
    table = host_array(torch.cat([torch.stack([rates, exponentials]), distances]))
    present_rates = table[0]
    remaining = table[1]
    rates_after = table[2:]
    winners = []
    with np.errstate(over="ignore"):
        for _ in range(count):
            times = remaining / present_rates
            winner = times.argmin()
            winners.append(winner)
            remaining -= present_rates * times[winner]
            remaining[winner] = math.inf
            np.minimum(present_rates, rates_after[winner], out=present_rates)
    return upload(torch.from_numpy(np.array(winners, np.int64)), points.device)


def lloyd(points: Tensor, centres: Tensor, labels: Tensor, steps: int) -> tuple[Tensor, ...]:
    """Run at least one of Lloyd's steps. A centre that has no points stays where it is.

    Points are (n, d), or (B, n, d) for B problems side by side.

    Returns:
        The centres, each point's squared distance from the nearest, and its label.
    """
    count, dim = centres.shape[-2:]
    flat = points.flatten(0, -2)
    ones = flat.new_ones(len(flat))
    total = centres.numel() // dim
    # The centres of all problems lie in one table, in which each problem's begin here.
    firsts = torch.arange(0, total, count, device=points.device).view(*labels.shape[:-1], 1)
    for _ in range(steps):
        slots = (labels + firsts).flatten()
        sizes = add_rows(flat.new_zeros(total), slots, ones).view(*centres.shape[:-1], 1)
        sums = add_rows(flat.new_zeros(total, dim), slots, flat).view(centres.shape)
        centres = torch.where(sizes > 0, sums / sizes, centres)
        distances, labels = nearest(points, centres)
    return centres, distances, labels
