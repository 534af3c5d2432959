"""A coreset in blocks: clusters that deserve equally many cores, and a small fit within each.

The items are halved again and again by mass, as in a k-d tree. `clusters/tree` would not do, since
it bounds sizes and cannot make them equal. For blocks of m cores a fit costs O(N m (d + m)).
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..clusters.jobs import scan
from ..clusters.kmeans import lloyd
from ..items.items import Items
from ..support.bandwidth import fixed_sample
from ..support.numerics import nearest, running_sum, water_fill
from ..support.randomness import new_generator, seeded_generator, uniform
from .build import Partition, build, given_partition
from .context import FitContext
from .draws import assemble, core_gram
from .settings import Settings

# A k-DPP of this size is quick to fit, and already tells dense data from sparse.
_PILOT_K = 64
# A split needs only a rough direction, and the bandwidth only a typical cluster.
_SAMPLE_SIZE = 256
_LLOYD_STEPS = 3
_CLUSTERS_FOR_BANDWIDTH = 3


def build_in_blocks(items: Items, settings: Settings, blocks: int, progress: bool) -> Partition:
    """Split checked `items`. Part c lies in block c % `blocks`."""
    ranks = items.ranks
    size = settings.cores_for(items.ranks.total)
    seed = ranks.first(new_generator(settings.seed).initial_seed())
    generator = seeded_generator(seed)
    numbers = torch.arange(size, device=items.device)
    parts = [numbers[block::blocks] for block in range(blocks)]
    sizes = list(map(len, parts))
    depth = math.ceil(settings.k / blocks)
    if isinstance(settings.init, Tensor):
        partition, cores = given_partition(
            FitContext(items, settings.k, size, generator), settings.init
        )
        groups = _balanced_clusters(items, cores, torch.ones_like(cores).double(), sizes, generator)
        order = torch.cat(groups)[torch.cat(parts).argsort()]
        partition = order.argsort()[ranks.join(partition)]
        cores = cores[order]
        items = _narrowed(items, [cores[own] for own in parts], depth)
        return Partition(partition, cores, ranks.broadcast(core_gram(items, cores, blocks)), items)
    everyone = torch.arange(ranks.total, device=items.device)
    clusters = _balanced_clusters(
        items, everyone, _core_allocation(items, settings.k, size, seed), sizes, generator
    )
    items = _narrowed(items, clusters, depth)
    partition = torch.empty_like(everyone)
    cores = torch.empty_like(numbers)
    # One pass of search for medoids gains nothing that can be measured here.
    passes = 0 if (settings.passes, settings.core_rule) == (1, "medoid") else settings.passes
    quiet = not progress or ranks.rank > 0
    for block in tqdm(range(blocks), "CoreDPP", unit="block", disable=quiet):
        cluster = clusters[block]
        own = parts[block]
        small = replace(
            settings, k=min(depth, len(own)), num_cores=len(own), passes=passes, seed=seed + block
        )
        found = build(items.within(cluster), small)
        partition[cluster] = own[found.partition]
        cores[own] = cluster[found.cores]
    return Partition(partition, cores, ranks.broadcast(core_gram(items, cores, blocks)), items)


def _core_allocation(items: Items, k: int, size: int, seed: int) -> Tensor:
    """Each item's share of the `size` cores: by its probability in a small k-DPP, and 1 at most."""
    pilot = Settings(min(k, _PILOT_K), passes=0, seed=seed)
    partition, cores, gram, _ = build(items, pilot)
    coreset = assemble(partition, cores, gram, items.quality, pilot.k, items.tolerance)
    probs = coreset.inclusion_probs(torch.arange(len(partition), device=items.device))
    limits = probs.new_tensor([size]), probs.new_zeros(()), probs.new_ones(())
    return items.ranks.broadcast(water_fill(probs.clamp_min(1e-15), *limits))


def _balanced_clusters(
    items: Items, index: Tensor, masses: Tensor, sizes: list[int], generator: torch.Generator
) -> list[Tensor]:
    """Sorted positions in `index` for each of `sizes`, with that much mass and as many items."""
    if len(sizes) == 1:
        return [torch.arange(len(index), device=index.device)]
    fitted = items.fitted
    half = len(sizes) // 2
    ends = running_sum(masses)
    drawn = torch.searchsorted(ends, uniform((_SAMPLE_SIZE,), generator, ends.device) * ends[-1])
    sample = fitted.coordinates(fitted.points(items.fetch(index[drawn])))
    sample = sample - sample[0]
    centres = lloyd(sample, sample[:2], nearest(sample, sample[:2])[1], _LLOYD_STEPS)[0]

    def along(local: Tensor) -> Tensor:
        return fitted.coordinates(items.points(local)) @ (centres[1] - centres[0])

    order = scan(items, index, along, sample.dtype, fitted.width).argsort(stable=True)
    first = sum(sizes[:half])
    rest = sum(sizes[half:])
    cut = torch.searchsorted(running_sum(masses[order]), ends[-1] * first / (first + rest))
    cut = items.ranks.first(min(max(int(cut), first), len(index) - rest))
    found = []
    for side, own_sizes in ((order[:cut], sizes[:half]), (order[cut:], sizes[half:])):
        side = side.sort().values
        within = _balanced_clusters(items, index[side], masses[side], own_sizes, generator)
        found += [side[cluster] for cluster in within]
    return found


def _narrowed(items: Items, clusters: list[Tensor], depth: int) -> Items:
    """The items under one bandwidth, at which a typical cluster can give `depth` of the picks."""
    options = []
    for position in fixed_sample(len(clusters), _CLUSTERS_FOR_BANDWIDTH).tolist():
        some = fixed_sample(len(clusters[position]), 4 * depth).to(items.device)
        options.append(items.narrowed(items.fetch(clusters[position][some]), depth))
    options.sort(key=lambda option: getattr(option.fitted, "bandwidth", 0))
    return options[(len(options) - 1) // 2]
