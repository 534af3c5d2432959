"""Importance weights, looked up in every training step without a wait for the device."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from ..items.indices import as_indices, as_integers
from ..support.precision import moved


class WeightTable:
    """A weight for each item, with a copy on every device that has asked for some."""

    def __init__(self, weights: Tensor) -> None:
        self._count = len(weights)
        # The spare last entry answers for an index that is out of range.
        self._weights = nn.functional.pad(weights, (0, 1), value=math.nan)
        self._copies: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def at(self, indices: Any) -> Tensor:
        """The weights of `indices`, in their shape, on their device and in the default precision.

        An index out of range is refused on the CPU. Elsewhere that check would wait for the device,
        so the weight is NaN.
        """
        items = as_integers(indices, "indices")
        if items.is_cpu:
            as_indices(items, self._count, items.device)
        dtype = torch.get_default_dtype()
        if (items.device, dtype) not in self._copies:
            self._copies[items.device, dtype] = moved(self._weights, items.device, dtype)
        weights = self._copies[items.device, dtype]
        return weights[items.clamp(-1, self._count)]
