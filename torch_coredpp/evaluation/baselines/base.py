"""What the baselines share."""

import abc
import math
from typing import Any

import torch
from torch import Tensor

from ...items.binding import bind
from ...items.containers import as_rows
from ...items.indices import as_subsets
from ...items.items import Items, as_items
from ...kernels import KernelLike, as_kernel
from ...support.arguments import as_count, as_shape, check_generator, check_k
from ...support.precision import full_precision, precise_device

__all__ = ["Baseline", "checked_items"]


class Baseline(abc.ABC):
    """A sampler of k among `num_items` items."""

    def __init__(self, num_items: int, k: int, device: torch.device) -> None:
        self.num_items = as_count(num_items, "num_items")
        self.k, self.device = as_count(k, "k"), device
        check_k(self.k, self.num_items)

    @full_precision
    @torch.no_grad()
    def sample(
        self, sample_shape: int | tuple[int, ...] = (), *, generator: torch.Generator | None = None
    ) -> Tensor:
        """Draw subsets: int64 of shape (*sample_shape, k)."""
        shape = as_shape(sample_shape)
        check_generator(generator)
        return self._draw(math.prod(shape), generator).view(*shape, self.k)

    @abc.abstractmethod
    def _draw(self, count: int, generator: torch.Generator | None) -> Tensor: ...

    def _checked(self, subsets: Any) -> Tensor:
        return as_subsets(subsets, self.k, self.num_items, self.device)

    def _checked_size(self, size: int, name: str) -> int:
        return min(as_count(size, name, self.k), self.num_items)


def checked_items(embeddings: Any, kernel: KernelLike) -> Items:
    """The items. An RBF with no bandwidth takes it from the data, as in `CoreDPP`."""
    rows = as_rows(embeddings)
    return bind(as_items(rows, as_kernel(kernel), precise_device(rows.device)), 1)
