"""The first partition: k-means on a sample, and then one pass that assigns every item.

That costs O((N + 20 M) M d). A sample can miss a rare, distant group, so items far from every
centre then take over the centres that are missed least.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..clusters.kmeans import KMeans, k_means
from ..items.items import Positions
from ..support.numerics import nearest, squared_distances, where_true
from ..support.precision import upload
from ..support.randomness import uniform
from .parts import FitContext, Parts, medoids

# The local search mends what so small a sample and so few steps leave.
ITEMS_PER_CENTRE = 20
_LLOYD_STEPS = 2
# An item is far at twice the distance within which 99% of the sample lie of their centres. The
# distances are squared.
_FAR_FACTOR = 2**2
# The farthest so many may take over one centre in eight, which leaves the bulk enough.
_MOST_FAR_CANDIDATES = 1024
_CENTRES_PER_RESEEDING = 8


class Centres(NamedTuple):
    """Where the parts lie.

    Attributes:
        coordinates: (M, d).
        anchors: (M,) distinct items, one pinned to each part so that none is empty.
        far: The squared distance beyond which an item belongs to no centre.
        of_all: The clusters behind these centres, if they hold every item and none is empty.
    """

    coordinates: Tensor
    anchors: Tensor
    far: float = math.inf
    of_all: KMeans | None = None


def first_parts(fit: FitContext) -> Parts:
    """The parts that a search begins with."""
    init = fit.settings.init
    if isinstance(init, Tensor):
        return _given_parts(fit, init)
    if fit.num_parts == fit.items.count:
        everyone = torch.arange(fit.items.count, device=fit.items.device)
        return Parts(everyone.clone(), everyone)
    if init == "random":
        return _random_parts(fit)
    return _k_means_parts(fit)


def _given_parts(fit: FitContext, init: Tensor) -> Parts:
    """The user's own partition, and its medoids."""
    if len(init) != fit.items.count:
        raise ValueError(
            f"init labels {len(init)} items, but there are {fit.items.count}. "
            "Pass one label for each item."
        )
    partition = init.to(fit.items.device, copy=True)
    return Parts(partition, medoids(fit, partition))


def _random_parts(fit: FitContext) -> Parts:
    """The paper's CoreDpp-r: the items are dealt out in a random order, and the first are cores."""
    count = fit.items.count
    order = _random_order(fit, count)
    in_turn = torch.arange(count, device=order.device) % fit.num_parts
    partition = torch.empty_like(order).scatter_(0, order, in_turn)
    return Parts(partition, order[: fit.num_parts].clone())


def _k_means_parts(fit: FitContext) -> Parts:
    """Parts around k-means centres, none of them empty."""
    centres = _seed_centres(fit)
    if centres.of_all is None:
        fit.begin("assigning")
        distances, partition = _nearest_centres(fit, centres, None)
    else:
        distances = centres.of_all.distances
        partition = centres.of_all.labels

    is_far = distances > centres.far
    if fit.items.weights is not None:
        is_far &= fit.items.weights > 0
    if is_far.any():
        remoteness = distances.masked_fill(~is_far, -1)
        centres, has_moved = _move_centres_to_far_items(fit, centres, remoteness, partition)
        again = where_true(is_far | has_moved[partition])
        distances[again], partition[again] = _nearest_centres(fit, centres, again)

    partition = _share_among_equal_centres(fit, partition, centres.coordinates)
    partition[centres.anchors] = _positions(centres.anchors)
    _, cores = fit.least_in_parts(distances, partition)
    return Parts(partition, cores)


def _random_order(fit: FitContext, count: int) -> Tensor:
    """`count` items drawn without replacement by weight. Those of zero weight come last."""
    items = fit.items

    def draw() -> Tensor:
        keys = uniform((items.count,), fit.generator, items.device)
        if items.weights is not None:
            gumbel = keys.log_().neg_().clamp_min_(1e-30).log_()
            # Finite, unlike log 0, so that items of zero weight are shuffled too.
            keys = items.weights.log().clamp_min(-1e4) - gumbel
        return keys.topk(count).indices

    return items.on_rank_zero(draw)


def _seed_centres(fit: FitContext) -> Centres:
    drawable = fit.items.count
    if fit.items.weights is not None:
        drawable = int(fit.items.weights.count_nonzero())
    if drawable <= fit.num_parts:
        anchors = _random_order(fit, fit.num_parts)
        return Centres(fit.coordinates_of(anchors), anchors)

    sample = _random_order(fit, min(ITEMS_PER_CENTRE * fit.num_parts, drawable))
    kept_positions = None
    if fit.reserved is None:
        sample = sample.unique()
    else:
        sample = torch.cat([sample, fit.reserved]).unique()
        kept_positions = torch.searchsorted(sample, fit.reserved)
    coordinates = fit.coordinates_of(sample)

    def cluster() -> Centres:
        clusters = k_means(coordinates, fit.num_parts, _LLOYD_STEPS, fit.generator, kept_positions)
        return _anchored(clusters, sample, coordinates, fit.items.count)

    return fit.items.on_rank_zero(cluster)


def _anchored(clusters: KMeans, sample: Tensor, coordinates: Tensor, count: int) -> Centres:
    """The centres of a `sample` from `count` items. One with no member moves onto its anchor."""
    anchors, num_empty = _anchor_positions(clusters)
    has_members = clusters.labels[anchors] == _positions(anchors)
    centres = torch.where(has_members.unsqueeze(1), clusters.centres, coordinates[anchors])
    usual_distance = clusters.distances.sort().values[int(0.99 * len(sample))]
    rounding = 100 * torch.finfo(centres.dtype).eps * centres.square().sum(1).median()
    far = float(_FAR_FACTOR * usual_distance + rounding)
    if len(sample) == count and num_empty == 0:
        return Centres(centres, sample[anchors], far, of_all=clusters)
    return Centres(centres, sample[anchors], far)


def _anchor_positions(clusters: KMeans) -> tuple[Tensor, int]:
    """For each centre its nearest point, or else a point far from all. Also how many have none."""
    nearest_first = clusters.distances.argsort(stable=True)
    none = len(nearest_first)
    # These count along `nearest_first`.
    firsts = nearest_first.new_full((len(clusters.centres),), none)
    firsts.scatter_reduce_(0, clusters.labels[nearest_first], _positions(nearest_first), "amin")
    is_empty = firsts == none
    is_spare = torch.ones(none + 1, dtype=torch.bool, device=firsts.device)
    is_spare.index_fill_(0, firsts, False)
    farthest_spares = where_true(is_spare[:-1]).flip(0)
    num_empty = int(is_empty.sum())
    firsts[is_empty] = farthest_spares[:num_empty]
    return nearest_first[firsts], num_empty


def _nearest_centres(fit: FitContext, centres: Centres, index: Tensor | None) -> list[Tensor]:
    """For the items at `index`, or all: the squared distance to the nearest centre, and which."""

    def find(points: Tensor, _: Positions) -> tuple[Tensor, Tensor]:
        return nearest(fit.items.fitted.coordinates(points), centres.coordinates)

    return fit.map(index, find, centres.coordinates.dtype, torch.long)


def _move_centres_to_far_items(
    fit: FitContext, centres: Centres, remoteness: Tensor, partition: Tensor
) -> tuple[Centres, Tensor]:
    """The centres, with those that are missed least moved to far items, and (M,) flags of those."""
    distances, far_items = fit.items.on_rank_zero(lambda: _farthest_items(remoteness))
    coordinates = fit.coordinates_of(far_items)

    def choose() -> Tensor:
        # A step on such small matrices costs less on the host than its launches.
        sources = _replacements(
            num_reserved=0 if fit.reserved is None else len(fit.reserved),
            far=centres.far,
            distances=distances.masked_fill(torch.isin(far_items, centres.anchors), -1).cpu(),
            among_far=squared_distances(coordinates, coordinates).cpu(),
            among_centres=squared_distances(centres.coordinates, centres.coordinates).cpu(),
            masses=fit.masses(partition).to(coordinates).cpu(),
        )
        return upload(sources, fit.items.device)

    sources = fit.items.on_rank_zero(choose)
    has_moved = sources >= 0
    moved = Centres(
        torch.where(has_moved.unsqueeze(1), coordinates[sources], centres.coordinates),
        torch.where(has_moved, far_items[sources], centres.anchors),
        centres.far,
    )
    return moved, has_moved


def _farthest_items(remoteness: Tensor) -> tuple[Tensor, Tensor]:
    """The largest positive values of `remoteness`, and their items. The later item wins a tie."""
    distances, items = remoteness.topk(min(_MOST_FAR_CANDIDATES, len(remoteness)))
    pairs = sorted(zip(distances.tolist(), items.tolist(), strict=True), reverse=True)
    far_items = items.new_tensor([item for distance, item in pairs if distance > 0])
    return remoteness[far_items], far_items


def _replacements(
    num_reserved: int,
    far: float,
    distances: Tensor,
    among_far: Tensor,
    among_centres: Tensor,
    masses: Tensor,
) -> Tensor:
    """(M,) the far item that replaces each centre, or -1. The `distances` are from the centres."""
    merged_mass = 1 / (1 / masses + 1 / masses.unsqueeze(1))
    sources = torch.full_like(masses, -1, dtype=torch.long)
    among_centres.fill_diagonal_(math.inf)
    # The first centres grew from any reserved seeds, and stay.
    among_centres[:num_reserved] = math.inf
    for _ in range(math.ceil(len(masses) / _CENTRES_PER_RESEEDING)):
        distance, farthest = distances.max(0, keepdim=True)
        # Ward's cost of merging, among centres that are closer together than this item is to any.
        costs = torch.where(among_centres < distance, among_centres * merged_mass, math.inf)
        cost, part = costs.amin(1).min(0, keepdim=True)
        is_worthwhile = (distance > far) & (cost < math.inf)
        sources[part] = torch.where(is_worthwhile, farthest, sources[part])
        among_centres.index_fill_(0, part, math.inf).index_fill_(1, part, math.inf)
        distances = torch.minimum(distances, among_far[farthest].squeeze(0))
    return sources


def _share_among_equal_centres(fit: FitContext, partition: Tensor, centres: Tensor) -> Tensor:
    """Deal out evenly the items of centres that coincide, as they do among repeated rows."""

    def first_equal_centres() -> Tensor:
        rounding = 8 * torch.finfo(centres.dtype).eps * centres.square().sum(1)
        return (squared_distances(centres, centres) <= rounding).byte().argmax(0)

    families = fit.items.on_rank_zero(first_equal_centres)
    sizes = torch.bincount(families, minlength=len(centres))
    if sizes.max() == 1:
        return partition
    by_part = partition.argsort(stable=True)
    turns = torch.empty_like(by_part).scatter_(0, by_part, _positions(by_part))
    centres_by_family = families.argsort(stable=True)
    starts = sizes.cumsum(0) - sizes
    family = families[partition]
    return centres_by_family[starts[family] + turns % sizes[family]]


def _positions(values: Tensor) -> Tensor:
    return torch.arange(len(values), device=values.device)
