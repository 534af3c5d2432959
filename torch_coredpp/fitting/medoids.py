"""The member nearest each part's centre."""

import torch
from torch import Tensor

from ..support.geometry import add_rows
from ..support.precision import TINY
from .job import Job

__all__ = ["PartSums", "distances_to_centres", "medoids"]


class PartSums:
    """Weighted sums of coordinates by part, which any pass over the items can gather on its way."""

    def __init__(self, job: Job, like: Tensor) -> None:
        self._job = job
        self._sums = like.new_zeros(job.size, like.shape[1])

    def add(self, index: Tensor | slice, coordinates: Tensor, parts: Tensor) -> None:
        """Count in the local items at `index`."""
        weights = self._job.local_weights
        if weights is not None:
            coordinates = coordinates * weights[index].to(coordinates).unsqueeze(1)
        add_rows(self._sums, parts, coordinates)

    def centres(self, partition: Tensor) -> Tensor:
        """The (M, d) weighted means."""
        masses = self._job.masses(partition).clamp_min(TINY).unsqueeze(1)
        return (self._job.ranks.reduce(self._sums) / masses).to(self._sums)


def medoids(job: Job, partition: Tensor, sums: PartSums | None = None) -> Tensor:
    """The (M,) medoids of the local `partition`. With `sums`, they take one pass and not two."""
    return job.least_in_parts(distances_to_centres(job, partition, sums), partition)[1]


def distances_to_centres(job: Job, partition: Tensor, sums: PartSums | None = None) -> Tensor:
    """From each local item to the weighted mean of its part."""
    if sums is None:
        job.begin("finding centres")
        sums = PartSums(job, job.fetch_coordinates(partition.new_zeros(1)))
        for block in job.blocks(job.count):
            sums.add(block, job.coordinates(block), partition[block])
    centres = sums.centres(partition)
    job.begin("choosing cores")
    distances = centres.new_empty(job.count)
    for block in job.blocks(job.count):
        offsets = centres.index_select(0, partition[block]).sub_(job.coordinates(block))
        distances[block] = torch.linalg.vector_norm(offsets, dim=1)
    return distances
