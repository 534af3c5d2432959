"""What the baselines share."""

import abc
import math
from typing import Any

import torch
from torch import Tensor

from ... import inputs
from ...bandwidth import fixed_sample, median_bandwidth
from ...ground import Ground, make_ground
from ...kernels import RBF, KernelLike, as_kernel
from ...numerics import full_precision, precise_device

__all__ = ["Baseline", "checked_ground"]


class Baseline(abc.ABC):
    """A sampler of k among `num_items` items."""

    def __init__(self, num_items: int, k: int, device: torch.device) -> None:
        self.num_items = inputs.as_count(num_items, "num_items")
        self.k, self.device = inputs.as_count(k, "k"), device
        inputs.check_k(self.k, self.num_items)

    @full_precision
    @torch.no_grad()
    def sample(
        self, sample_shape: int | tuple[int, ...] = (), *, generator: torch.Generator | None = None
    ) -> Tensor:
        """Draw subsets: int64 of shape (*sample_shape, k)."""
        shape = inputs.as_shape(sample_shape)
        inputs.check_generator(generator)
        return self._draw(math.prod(shape), generator).view(*shape, self.k)

    @abc.abstractmethod
    def _draw(self, count: int, generator: torch.Generator | None) -> Tensor: ...

    def _checked(self, subsets: Any) -> Tensor:
        return inputs.as_subsets(subsets, self.k, self.num_items, self.device)

    def _checked_size(self, size: int, name: str) -> int:
        return min(inputs.as_count(size, name, self.k), self.num_items)


def checked_ground(embeddings: Any, kernel: KernelLike) -> Ground:
    """The ground set. An RBF with no bandwidth takes it from the data, as in `CoreDPP`."""
    rows, function = inputs.as_rows(embeddings), as_kernel(kernel)
    ground = make_ground(rows, function, precise_device(rows.device))
    ground.check()
    if isinstance(function, RBF):
        bandwidth = function.bandwidth or median_bandwidth(ground.read(fixed_sample(len(rows))))
        return ground.with_kernel(RBF(bandwidth or 1.0).to(ground.device))
    return ground
