"""Values that were measured by sampling."""

import math
from typing import NamedTuple

from torch import Tensor

__all__ = ["Estimate", "mean_of"]


class Estimate(NamedTuple):
    """A value and its standard error, which is 0 if nothing was sampled."""

    value: float
    standard_error: float

    def __str__(self) -> str:
        return f"{self.value:.3f}" + (f" ± {self.standard_error:.3f}" if self[1] else "")


def mean_of(values: Tensor) -> Estimate:
    """The mean of independent `values`."""
    values = values.double()
    return Estimate(float(values.mean()), float(values.std()) / math.sqrt(len(values)))
