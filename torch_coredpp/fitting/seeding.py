"""Centres for the first partition, found on a subsample."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..cells.kmeans import kmeans_plus_plus, lloyd
from ..support.randomness import uniform
from .context import FitContext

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


def random_order(fit: FitContext, count: int) -> Tensor:
    """`count` items drawn without replacement by weight. Those of zero weight come last."""
    device = fit.device
    keys = uniform((fit.ranks.total,), fit.generator, device)
    if fit.weights is not None:
        # Finite, unlike log 0, so that items of zero weight are shuffled too.
        keys = fit.weights.log().clamp_min(-1e4) - keys.log_().neg_().clamp_min_(1e-30).log_()
    return keys.topk(count).indices


def seed_centres(fit: FitContext, kept: Tensor | None) -> Centres:
    """Run k-means on a subsample, starting from the `kept` items if there are any."""
    drawable = fit.ranks.total if fit.weights is None else int(fit.weights.count_nonzero())
    if drawable <= fit.size:
        anchors = random_order(fit, fit.size)
        return Centres(fit.fetch_coordinates(anchors), anchors)
    items = random_order(fit, min(_ITEMS_PER_CENTRE * fit.size, drawable))
    items = (items if kept is None else torch.cat([items, kept])).unique()
    points = fit.fetch_coordinates(items)
    kept_places = None if kept is None else torch.searchsorted(items, kept)
    seeds, labels = kmeans_plus_plus(points, fit.size, fit.generator, kept_places)
    centres, distances, labels = lloyd(points, points[seeds], labels, _LLOYD_STEPS)
    places = _anchor_places(distances, labels, fit.size)
    centres = torch.where((labels[places] == _arange(places)).unsqueeze(1), centres, points[places])
    rounding = 100 * torch.finfo(points.dtype).eps * centres.square().sum(1).median()
    far = _FAR_FACTOR * distances.sort().values[int(0.99 * len(items))] + rounding
    broadcast = fit.ranks.broadcast
    return Centres(broadcast(centres), broadcast(items[places]), float(broadcast(far)))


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
