"""Subsets to measure on: all of them, or uniform ones."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from ..support.randomness import uniform

__all__ = ["all_subsets", "is_enumerable", "uniform_subsets"]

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
    subsets = (uniform((draws, k), generator, device) * (tops + 1)).ceil_().long() - 1
    for place in range(1, k):
        taken = (subsets[:, :place] == subsets[:, place, None]).any(1)
        subsets[:, place] = torch.where(taken, tops[place], subsets[:, place])
    return subsets
