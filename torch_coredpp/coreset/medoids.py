"""A part's medoid is the member nearest the part's weighted mean. It is the default core."""

import torch
from torch import Tensor

from ..items.items import Positions
from ..support.numerics import add_rows
from ..support.precision import TINY
from .context import FitContext


class PartSums:
    """Weighted sums of coordinates by part, which any pass over the items can gather on its way.

    Args:
        like: Some coordinates, for their width, precision and device.
    """

    def __init__(self, fit: FitContext, like: Tensor) -> None:
        self._fit = fit
        self._sums = like.new_zeros(fit.num_parts, like.shape[1])

    def add(self, index: Positions, points: Tensor, parts: Tensor) -> None:
        """Count in the items at `index`, which have these `points` and are in these `parts`."""
        items = self._fit.items
        coordinates = items.fitted.coordinates(points)
        if items.weights is not None:
            coordinates = coordinates * items.weights[index].to(coordinates).unsqueeze(1)
        add_rows(self._sums, parts, coordinates)

    def means(self, partition: Tensor) -> Tensor:
        """The (M, d) weighted means, once every item has been added."""
        sums = self._fit.items.total(self._sums)
        masses = self._fit.masses(partition).clamp_min(TINY)
        return (sums / masses.unsqueeze(1)).to(sums)


def medoids(fit: FitContext, partition: Tensor, sums: PartSums | None = None) -> Tensor:
    """The (M,) medoids of `partition`. With its `sums` at hand, they take one pass and not two."""
    if sums is None:
        sums = _part_sums(fit, partition)
    means = sums.means(partition)

    def distances_from_means(points: Tensor, index: Positions) -> list[Tensor]:
        offsets = means.index_select(0, partition[index])
        offsets -= fit.items.fitted.coordinates(points)
        return [torch.linalg.vector_norm(offsets, dim=1)]

    fit.begin("choosing cores")
    [distances] = fit.map(None, distances_from_means, means.dtype)
    return fit.least_in_parts(distances, partition)[1]


def _part_sums(fit: FitContext, partition: Tensor) -> PartSums:
    sums = PartSums(fit, fit.coordinates_of(partition.new_zeros(1)))

    def add(points: Tensor, index: Positions) -> list[Tensor]:
        sums.add(index, points, partition[index])
        return []

    fit.begin("finding centres")
    fit.map(None, add)
    return sums
