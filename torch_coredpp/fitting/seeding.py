"""Centres for the first partition, found on a subsample."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..support.randomness import uniform
from .job import Job
from .kmeans import kmeans_plus_plus, lloyd

__all__ = ["Centres", "random_order", "seed_centres"]

_ITEMS_PER_CENTRE = 20
_LLOYD_STEPS = 2
_FAR_FACTOR = 4


@dataclass
class Centres:
    """Where the parts lie.

    Attributes:
        coordinates: (M, d).
        anchors: (M,) distinct items, one pinned to each part so that none is empty.
        far: The squared distance beyond which an item belongs to no centre.
    """

    coordinates: Tensor
    anchors: Tensor
    far: float = torch.inf


def random_order(job: Job, count: int) -> Tensor:
    """`count` items drawn without replacement by weight. Those of zero weight come last."""
    device = job.device
    keys = uniform((job.ranks.total,), job.generator, device)
    if job.weights is not None:
        # Finite, unlike log 0, so that items of zero weight are shuffled too.
        keys = job.weights.log().clamp_min(-1e4) - keys.log_().neg_().clamp_min_(1e-30).log_()
    return keys.topk(count).indices


def seed_centres(job: Job, kept: Tensor | None) -> Centres:
    """Run k-means on a subsample, starting from the `kept` items if there are any."""
    drawable = job.ranks.total if job.weights is None else int(job.weights.count_nonzero())
    if drawable <= job.size:
        anchors = random_order(job, job.size)
        return Centres(job.fetch_coordinates(anchors), anchors)
    items = random_order(job, min(_ITEMS_PER_CENTRE * job.size, drawable))
    items = (items if kept is None else torch.cat([items, kept])).unique()
    points = job.fetch_coordinates(items)
    kept_places = None if kept is None else torch.searchsorted(items, kept)
    seeds, labels = kmeans_plus_plus(points, job.size, job.generator, kept_places)
    centres, distances, labels = lloyd(points, points[seeds], labels, _LLOYD_STEPS)
    places = _anchor_places(distances, labels, job.size)
    centres = torch.where((labels[places] == _arange(places)).unsqueeze(1), centres, points[places])
    rounding = 100 * torch.finfo(points.dtype).eps * centres.square().sum(1).median()
    far = _FAR_FACTOR * distances.sort().values[int(0.99 * len(items))] + rounding
    agree = job.ranks.agree
    return Centres(agree(centres), agree(items[places]), float(agree(far)))


def _anchor_places(distances: Tensor, labels: Tensor, size: int) -> Tensor:
    """For each centre its nearest point, or if it has none, a point far from every centre."""
    order = distances.argsort(stable=True)
    firsts = labels.new_full((size,), len(order))
    firsts.scatter_reduce_(0, labels[order], _arange(order), "amin")
    empty = firsts == len(order)
    spare = torch.ones(len(order) + 1, dtype=torch.bool, device=order.device)
    spare = spare.index_fill_(0, firsts, False)[:-1].nonzero().squeeze(1).flip(0)
    firsts[empty] = spare[: int(empty.sum())]
    return order[firsts]


def _arange(like: Tensor) -> Tensor:
    return torch.arange(len(like), device=like.device)
