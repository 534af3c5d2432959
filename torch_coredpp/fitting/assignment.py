"""Put every item with its nearest centre, and give rare, distant groups a centre of their own."""

import math

import torch
from torch import Tensor

from ..support.geometry import nearest, squared_distances
from .context import FitContext
from .seeding import Centres

__all__ = ["assign"]

_MOST_FAR_CANDIDATES = 1024
_CENTRES_PER_RESEEDING = 8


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
    gaps, items = _farthest_items(fit, remoteness)
    points = fit.fetch_coordinates(items)
    among_far = squared_distances(points, points)
    gaps = gaps.to(points).masked_fill(torch.isin(items, centres.anchors), -1)
    spacing = squared_distances(centres.coordinates, centres.coordinates).fill_diagonal_(math.inf)
    masses = fit.masses(partition).to(spacing)
    merged_mass = 1 / (1 / masses + 1 / masses.unsqueeze(1))
    sources = torch.full_like(centres.anchors, -1)
    for _ in range(math.ceil(fit.size / _CENTRES_PER_RESEEDING)):
        gap, pick = gaps.max(0, keepdim=True)
        # Ward's cost of merging, among centres that are closer together than this item is to any.
        costs = torch.where(spacing < gap, spacing * merged_mass, math.inf).amin(1)
        cost, part = costs.min(0, keepdim=True)
        wanted = (gap > centres.far) & (cost < math.inf)
        sources[part] = torch.where(wanted, pick, sources[part])
        spacing.index_fill_(0, part, math.inf).index_fill_(1, part, math.inf)
        gaps = torch.minimum(gaps, among_far[pick].squeeze(0))
    sources = fit.ranks.broadcast(sources)
    replaced = sources >= 0
    centres.coordinates = torch.where(replaced.unsqueeze(1), points[sources], centres.coordinates)
    centres.anchors = torch.where(replaced, items[sources], centres.anchors)
    return replaced


def _farthest_items(fit: FitContext, remoteness: Tensor) -> tuple[Tensor, Tensor]:
    gaps, local = remoteness.topk(min(_MOST_FAR_CANDIDATES, fit.count))
    own = list(zip(gaps.tolist(), (local + fit.ranks.own.start).tolist(), strict=True))
    pairs = [pair for found in fit.ranks.all_gather_object(own) for pair in found if pair[0] > 0]
    all_gaps, items = zip(*sorted(pairs, reverse=True)[:_MOST_FAR_CANDIDATES], strict=True)
    return remoteness.new_tensor(all_gaps), local.new_tensor(items)


def _split_duplicate_centres(partition: Tensor, centres: Tensor) -> Tensor:
    """Deal out evenly the items of centres that coincide, as they do among repeated rows."""
    rounding = 8 * torch.finfo(centres.dtype).eps * centres.square().sum(1)
    families = (squared_distances(centres, centres) <= rounding).byte().argmax(0)
    sizes = torch.bincount(families, minlength=len(centres))
    if sizes.max() == 1:
        return partition
    order = partition.argsort(stable=True)
    turns = torch.empty_like(order).scatter_(
        0, order, torch.arange(len(order), device=order.device)
    )
    family = families[partition]
    return families.argsort(stable=True)[(sizes.cumsum(0) - sizes)[family] + turns % sizes[family]]
