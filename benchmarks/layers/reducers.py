"""Ways to shorten a sequence. Each maps tokens, their sizes and k to the new tokens and sizes.

The rivals are our own versions, written from their papers.
"""

import math

import numpy as np
import torch
from scipy.cluster import hierarchy
from torch import Tensor, nn

from torch_coredpp import DiversePool, DiverseTopK

from .pickers import FarthestPoints

Tokens = tuple[Tensor, Tensor]


def means_by_part(tokens: Tensor, sizes: Tensor, partition: Tensor, k: int) -> Tokens:
    members = nn.functional.one_hot(partition, k).mT * sizes.unsqueeze(1)
    totals = members.sum(2)
    return members @ tokens / totals.clamp_min(1e-9).unsqueeze(2), totals


def pooled(tokens: Tensor, sizes: Tensor, k: int, reduce: str = "mean") -> Tokens:
    return DiversePool(k, reduce=reduce).eval()(tokens, sizes=sizes)[:2]


def without_sizes(tokens: Tensor, sizes: Tensor, k: int) -> Tokens:
    return pooled(tokens, sizes, k)[0], torch.ones_like(sizes[:, :k])


def dropped(tokens: Tensor, sizes: Tensor, k: int) -> Tokens:
    return DiverseTopK(k).eval()(tokens).embeddings, torch.ones_like(sizes[:, :k])


def farthest_points(tokens: Tensor, sizes: Tensor, k: int, reduce: str = "mean") -> Tokens:
    cores = FarthestPoints(k)(tokens, None)[1]
    means, totals = means_by_part(tokens, sizes, torch.cdist(tokens, cores).argmin(2), k)
    return means if reduce == "mean" else cores, totals


def average_pooling(tokens: Tensor, sizes: Tensor, k: int, is_grid: bool) -> Tokens:
    """Over squares of an image, which k must divide evenly, or over runs of a text."""
    count = tokens.shape[1]
    partition = torch.arange(count) * k // count
    if is_grid:
        line = torch.arange(math.isqrt(count)) * math.isqrt(k) // math.isqrt(count)
        partition = (line[:, None] * math.isqrt(k) + line).flatten()
    return means_by_part(tokens, sizes, partition.expand(len(tokens), -1), k)


def ward(tokens: Tensor, sizes: Tensor, k: int) -> Tokens:
    """Ward's clustering, by SciPy, which weighs all tokens alike in its merges."""
    trees = (hierarchy.linkage(torch.pdist(own).numpy(), "ward") for own in tokens)
    labels = np.stack([hierarchy.fcluster(tree, k, "maxclust") - 1 for tree in trees])
    return means_by_part(tokens, sizes, torch.from_numpy(labels).long(), k)


def bipartite_merging(tokens: Tensor, sizes: Tensor, k: int, keys: Tensor) -> Tokens:
    """ToMe (Bolya et al., 2023): the even tokens most like an odd one, by their keys, join it."""
    count, keys = tokens.shape[1], nn.functional.normalize(keys, dim=2)
    likeness, partner = (keys[:, ::2] @ keys[:, 1::2].mT).max(2)
    merged = likeness.topk(count - k).indices
    homes = torch.arange(count).repeat(len(tokens), 1)
    homes.scatter_(1, 2 * merged, 2 * partner.gather(1, merged) + 1)
    numbers = (homes == torch.arange(count)).cumsum(1) - 1
    return means_by_part(tokens, sizes, numbers.gather(1, homes), k)
