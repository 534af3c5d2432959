"""Uniform subsets, the reference that every other sampler should beat."""

import math
from typing import Any

import torch
from torch import Tensor

from ...kdpp.probabilities import repeats
from ..subsets import uniform_subsets
from .base import Baseline

__all__ = ["Uniform"]


class Uniform(Baseline):
    """Every k of `num_items` items, with equal probability."""

    def __init__(self, num_items: int, k: int, device: torch.device | str = "cpu") -> None:
        super().__init__(num_items, k, torch.device(device))

    def log_prob(self, subsets: Any) -> Tensor:
        """The log probability of each (..., k) subset."""
        repeated = repeats(self._checked(subsets))
        level = -math.log(math.comb(self.num_items, self.k))
        return torch.full_like(repeated, level, dtype=torch.float64).masked_fill(
            repeated, -math.inf
        )

    def _draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        return uniform_subsets(count, self.num_items, self.k, generator, self.device)
