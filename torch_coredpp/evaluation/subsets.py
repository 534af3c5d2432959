"""Subsets to measure on, all of them or uniform ones, and their log determinants."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from ..items.items import Items
from ..kdpp.probabilities import log_determinants_of, repeats
from ..support.memory import chunk_slices
from ..support.randomness import uniform

# So many indices are listed in about a second.
_MOST_ENTRIES = 4_000_000


def is_enumerable(count: int, k: int) -> bool:
    """Whether listing every k of `count` items takes seconds at most."""
    return math.comb(count, k) * k <= _MOST_ENTRIES


def all_subsets(count: int, k: int, device: torch.device) -> Tensor:
    """(C(count, k), k) every subset."""
    entries = itertools.chain.from_iterable(itertools.combinations(range(count), k))
    listed = torch.from_numpy(np.fromiter(entries, np.int64))
    return listed.view(math.comb(count, k), k).to(device)


def uniform_subsets(
    draws: int, count: int, k: int, generator: torch.Generator | None, device: torch.device
) -> Tensor:
    """(draws, k) uniform subsets of `count` items, by Floyd's method, which is free of `count`."""
    tops = torch.arange(count - k, count, device=device)
    noise = uniform((draws, k), generator, device)
    subsets = (noise * (tops + 1)).ceil_().long() - 1
    for position in range(1, k):
        taken = (subsets[:, :position] == subsets[:, position, None]).any(1)
        subsets[:, position] = torch.where(taken, tops[position], subsets[:, position])
    return subsets


def log_subset_determinants(items: Items, subsets: Tensor, ridge: float = 0) -> Tensor:
    """(...,) log det (L[Y, Y] + ridge I), with the kernel computed on the (..., k) subsets only."""
    k = subsets.shape[-1]
    flat = subsets.reshape(-1, k)
    logs = torch.empty(len(flat), dtype=torch.float64, device=items.device)
    for chunk in chunk_slices(len(flat), k * (k + items.rows.dim), items.device):
        rows = items.gather(flat[chunk]).double()
        minors = items.kernel(rows, rows)
        minors.diagonal(dim1=1, dim2=2).add_(ridge)
        logs[chunk] = log_determinants_of(minors, repeats(flat[chunk]))
    return logs.view(subsets.shape[:-1])
