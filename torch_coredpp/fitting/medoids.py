"""The member nearest each part's centre."""

import torch
from torch import Tensor

from ..support.geometry import add_rows
from ..support.precision import TINY
from .context import FitContext

__all__ = ["PartSums", "distances_to_centres", "medoids"]


class PartSums:
    """Weighted sums of coordinates by part, which any pass over the items can gather on its way."""

    def __init__(self, fit: FitContext, like: Tensor) -> None:
        self._fit = fit
        self._sums = like.new_zeros(fit.size, like.shape[1])

    def add(self, index: Tensor | slice, coordinates: Tensor, parts: Tensor) -> None:
        """Count in the local items at `index`."""
        weights = self._fit.local_weights
        if weights is not None:
            coordinates = coordinates * weights[index].to(coordinates).unsqueeze(1)
        add_rows(self._sums, parts, coordinates)

    def centres(self, partition: Tensor) -> Tensor:
        """The (M, d) weighted means."""
        masses = self._fit.masses(partition).clamp_min(TINY).unsqueeze(1)
        return (self._fit.ranks.reduce(self._sums) / masses).to(self._sums)


def medoids(fit: FitContext, partition: Tensor, sums: PartSums | None = None) -> Tensor:
    """The (M,) medoids of the local `partition`. With `sums`, they take one pass and not two."""
    return fit.least_in_parts(distances_to_centres(fit, partition, sums), partition)[1]


def distances_to_centres(
    fit: FitContext, partition: Tensor, sums: PartSums | None = None
) -> Tensor:
    """From each local item to the weighted mean of its part."""
    if sums is None:
        fit.begin("finding centres")
        sums = PartSums(fit, fit.fetch_coordinates(partition.new_zeros(1)))
        for block in fit.blocks(fit.count):
            sums.add(block, fit.coordinates(block), partition[block])
    centres = sums.centres(partition)
    fit.begin("choosing cores")
    distances = centres.new_empty(fit.count)
    for block in fit.blocks(fit.count):
        offsets = centres.index_select(0, partition[block]).sub_(fit.coordinates(block))
        distances[block] = torch.linalg.vector_norm(offsets, dim=1)
    return distances
