"""The first partition: k-means++ and Lloyd's steps on a subsample, then one pass to assign all.

That costs O((N + 20 M) M d). A subsample can miss a rare, distant group, so items far from every
centre then take over the centres that are missed least.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..clusters.kmeans import kmeans_plus_plus, lloyd
from ..support.numerics import nearest, squared_distances
from ..support.precision import upload
from ..support.randomness import uniform
from .context import FitContext

# The local search mends what so small a sample and so few steps leave.
_ITEMS_PER_CENTRE = 20
_LLOYD_STEPS = 2
# An item is far at twice the distance within which 99% of the sample lie of their centres.
_FAR_FACTOR = 4
# The farthest so many may take over one centre in eight, which leaves the bulk enough.
_MOST_FAR_CANDIDATES = 1024
_CENTRES_PER_RESEEDING = 8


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
    kept_positions = None if kept is None else torch.searchsorted(items, kept)
    seeds, labels = kmeans_plus_plus(points, fit.size, fit.generator, kept_positions)
    centres, distances, labels = lloyd(points, points[seeds], labels, _LLOYD_STEPS)
    positions = _anchor_positions(distances, labels, fit.size)
    centres = torch.where(
        (labels[positions] == _arange(positions)).unsqueeze(1), centres, points[positions]
    )
    rounding = 100 * torch.finfo(points.dtype).eps * centres.square().sum(1).median()
    far = _FAR_FACTOR * distances.sort().values[int(0.99 * len(items))] + rounding
    broadcast = fit.ranks.broadcast
    return Centres(broadcast(centres), broadcast(items[positions]), float(broadcast(far)))


def _anchor_positions(distances: Tensor, labels: Tensor, size: int) -> Tensor:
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


def assign(fit: FitContext, centres: Centres) -> tuple[Tensor, Tensor]:
    """The local partition, with no part empty, and the (M,) member nearest each centre."""
    device = fit.device
    fit.begin("assigning")
    distances = centres.coordinates.new_empty(fit.count)
    partition = torch.empty(fit.count, dtype=torch.long, device=device)
    for block in fit.blocks(fit.count):
        distances[block], partition[block] = nearest(fit.coordinates(block), centres.coordinates)
    far = distances > centres.far
    if fit.local_weights is not None:
        far &= fit.local_weights > 0
    if fit.ranks.reduce(far.sum()):
        replaced = _reseed_from_outliers(fit, centres, distances.masked_fill(~far, -1), partition)
        again = (far | replaced[partition]).nonzero().squeeze(1)
        for block in fit.blocks(len(again)):
            items = again[block]
            distances[items], partition[items] = nearest(
                fit.coordinates(items), centres.coordinates
            )
    partition = _split_duplicate_centres(partition, centres.coordinates)
    fit.pin(partition, centres.anchors)
    return partition, fit.least_in_parts(distances, partition)[1]


def _reseed_from_outliers(
    fit: FitContext, centres: Centres, remoteness: Tensor, partition: Tensor
) -> Tensor:
    """Move the centres that are missed least to far items. Returns (M,) flags of those moved."""
    distances, items = _farthest_items(fit, remoteness)
    points = fit.fetch_coordinates(items)
    distances = distances.to(points).masked_fill(torch.isin(items, centres.anchors), -1)
    tables = (
        distances,
        squared_distances(points, points),
        squared_distances(centres.coordinates, centres.coordinates),
        fit.masses(partition).to(points),
    )
    # A step on such small matrices costs less on the host than its launches.
    sources = _replacements(centres.far, *(table.cpu() for table in tables))
    sources = fit.ranks.broadcast(upload(sources, fit.device))
    replaced = sources >= 0
    centres.coordinates = torch.where(replaced.unsqueeze(1), points[sources], centres.coordinates)
    centres.anchors = torch.where(replaced, items[sources], centres.anchors)
    return replaced


def _replacements(
    far: float, distances: Tensor, among_far: Tensor, spacing: Tensor, masses: Tensor
) -> Tensor:
    """(M,) the far item that replaces each centre, or -1. The `distances` are from the centres."""
    merged_mass = 1 / (1 / masses + 1 / masses.unsqueeze(1))
    sources = torch.full_like(masses, -1, dtype=torch.long)
    spacing.fill_diagonal_(math.inf)
    for _ in range(math.ceil(len(masses) / _CENTRES_PER_RESEEDING)):
        distance, pick = distances.max(0, keepdim=True)
        # Ward's cost of merging, among centres that are closer together than this item is to any.
        costs = torch.where(spacing < distance, spacing * merged_mass, math.inf).amin(1)
        cost, part = costs.min(0, keepdim=True)
        sources[part] = torch.where((distance > far) & (cost < math.inf), pick, sources[part])
        spacing.index_fill_(0, part, math.inf).index_fill_(1, part, math.inf)
        distances = torch.minimum(distances, among_far[pick].squeeze(0))
    return sources


def _farthest_items(fit: FitContext, remoteness: Tensor) -> tuple[Tensor, Tensor]:
    distances, local = remoteness.topk(min(_MOST_FAR_CANDIDATES, fit.count))
    own = list(zip(distances.tolist(), (local + fit.ranks.own.start).tolist(), strict=True))
    pairs = [pair for found in fit.ranks.all_gather_object(own) for pair in found if pair[0] > 0]
    all_distances, items = zip(*sorted(pairs, reverse=True)[:_MOST_FAR_CANDIDATES], strict=True)
    return remoteness.new_tensor(all_distances), local.new_tensor(items)


def _split_duplicate_centres(partition: Tensor, centres: Tensor) -> Tensor:
    """Deal out evenly the items of centres that coincide, as they do among repeated rows."""
    rounding = 8 * torch.finfo(centres.dtype).eps * centres.square().sum(1)
    families = (squared_distances(centres, centres) <= rounding).byte().argmax(0)
    sizes = torch.bincount(families, minlength=len(centres))
    if sizes.max() == 1:
        return partition
    order = partition.argsort(stable=True)
    turns = torch.empty_like(order).scatter_(0, order, _arange(order))
    family = families[partition]
    return families.argsort(stable=True)[(sizes.cumsum(0) - sizes)[family] + turns % sizes[family]]
