"""A coreset in blocks: clusters that deserve equally many cores, and a small fit within each.

The items are halved again and again by mass, as in a k-d tree. `clusters/tree` would not do, since
it bounds sizes and cannot make them equal. For blocks of m cores a fit costs O(N m (d + m)).
Part c lies in block c % B.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..clusters.kmeans import k_means
from ..items.items import Items, Positions
from ..support.numerics import running_sum, water_fill
from ..support.randomness import fixed_sample, seeded_generator, uniform
from .build import Built, build, first_parts, make_context, shared_seed
from .draws import assemble, core_gram
from .parts import Parts
from .settings import Settings

# A k-DPP of this size is quick to fit, and already tells dense data from sparse.
_PILOT_K = 64
# A split needs only a rough direction, and the bandwidth only a typical cluster.
_SAMPLE_SIZE = 256
_LLOYD_STEPS = 3
_CLUSTERS_FOR_BANDWIDTH = 3


def build_in_blocks(items: Items, settings: Settings, blocks: int, progress: bool) -> Built:
    """Split fitted `items` into parts that lie in so many `blocks`."""
    seed = shared_seed(items, settings)
    every_part = torch.arange(settings.cores_for(items.count), device=items.device)
    block_parts = [every_part[block::blocks] for block in range(blocks)]
    sizes = [len(parts) for parts in block_parts]
    picks_per_block = math.ceil(settings.k / blocks)

    if isinstance(settings.init, Tensor):
        parts = _given_parts_in_blocks(items, settings, block_parts, seed)
        block_cores = [parts.cores[numbers] for numbers in block_parts]
        items = _narrowed(items, block_cores, picks_per_block)
    else:
        everyone = torch.arange(items.count, device=items.device)
        shares = _shares_of_cores(items, settings.k, len(every_part), seed)
        clusters = _balanced_clusters(items, everyone, shares, sizes, seeded_generator(seed))
        items = _narrowed(items, clusters, picks_per_block)
        parts = Parts(torch.empty_like(everyone), torch.empty_like(every_part))
        for block in tqdm(range(blocks), "CoreDPP", unit="block", disable=not progress):
            cluster = clusters[block]
            numbers = block_parts[block]
            k = min(picks_per_block, len(numbers))
            small = replace(settings, k=k, num_cores=len(numbers), seed=seed + block)
            found = _split_cluster(items.within(cluster), small)
            parts.partition[cluster] = numbers[found.partition]
            parts.cores[numbers] = cluster[found.cores]

    gram = core_gram(items, parts.cores, blocks)
    return Built(parts.partition, parts.cores, items.on_rank_zero(lambda: gram), items)


def _split_cluster(items: Items, settings: Settings) -> Parts:
    # One pass of search for medoids gains nothing that can be measured here.
    is_default = settings.passes == 1 and settings.core_rule == "medoid"
    if is_default or settings.passes == 0:
        return first_parts(make_context(items, settings, shared_seed(items, settings)), settings)
    built = build(items, settings)
    return Parts(built.partition, built.cores)


def _given_parts_in_blocks(
    items: Items, settings: Settings, block_parts: list[Tensor], seed: int
) -> Parts:
    """The user's own parts, numbered anew so that nearby ones share a block."""
    partition, cores = first_parts(make_context(items, settings, seed), settings)
    sizes = [len(parts) for parts in block_parts]
    masses = torch.ones_like(cores, dtype=torch.float64)
    groups = _balanced_clusters(items, cores, masses, sizes, seeded_generator(seed))
    old_numbers = torch.cat(groups)[torch.cat(block_parts).argsort()]
    new_numbers = old_numbers.argsort()
    return Parts(new_numbers[partition], cores[old_numbers])


def _shares_of_cores(items: Items, k: int, num_cores: int, seed: int) -> Tensor:
    """How much of a core each item deserves: by its probability in a small k-DPP, and 1 at most."""
    settings = Settings(min(k, _PILOT_K), passes=0, seed=seed)
    pilot = build(items, settings)

    def share_out() -> Tensor:
        coreset = assemble(
            pilot.partition, pilot.cores, pilot.gram, items.quality, settings.k, items.tolerance
        )
        probs = coreset.inclusion_probs(torch.arange(items.count, device=items.device))
        total = probs.new_tensor([num_cores])
        return water_fill(probs.clamp_min(1e-15), total, probs.new_zeros(()), probs.new_ones(()))

    return items.on_rank_zero(share_out)


def _balanced_clusters(
    items: Items, index: Tensor, masses: Tensor, sizes: list[int], generator: torch.Generator
) -> list[Tensor]:
    """Sorted positions in `index` for each of `sizes`, with that much mass and as many items."""
    if len(sizes) == 1:
        return [torch.arange(len(index), device=index.device)]
    first_sizes = sizes[: len(sizes) // 2]
    second_sizes = sizes[len(sizes) // 2 :]
    first, second = _halves(items, index, masses, sum(first_sizes), sum(second_sizes), generator)
    clusters = []
    for half, its_sizes in ((first, first_sizes), (second, second_sizes)):
        for cluster in _balanced_clusters(items, index[half], masses[half], its_sizes, generator):
            clusters.append(half[cluster])
    return clusters


def _halves(
    items: Items,
    index: Tensor,
    masses: Tensor,
    first_size: int,
    second_size: int,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor]:
    """Cut the items across the line between two k-means centres, with mass as in the two sizes."""
    edges = running_sum(masses)
    total_mass = edges[-1]
    noise = uniform((_SAMPLE_SIZE,), generator, items.device)
    drawn = items.on_rank_zero(lambda: torch.searchsorted(edges, noise * total_mass))
    sample = items.coordinates(items.gather(index[drawn]))
    centres = items.on_rank_zero(lambda: k_means(sample - sample[0], 2, _LLOYD_STEPS).centres)
    direction = centres[1] - centres[0]

    def along_the_line(rows: Tensor, _: Positions) -> Tensor:
        return items.coordinates(rows) @ direction

    width = items.source.dim + items.fitted.width
    order = items.map(index, along_the_line, sample.dtype, width).argsort(stable=True)
    first_mass = total_mass * first_size / (first_size + second_size)
    cut = items.on_rank_zero(
        lambda: int(torch.searchsorted(running_sum(masses[order]), first_mass))
    )
    # Each half needs an item for each of its cores.
    cut = min(max(cut, first_size), len(index) - second_size)
    return order[:cut].sort().values, order[cut:].sort().values


def _narrowed(items: Items, clusters: list[Tensor], picks: int) -> Items:
    """The items under one bandwidth, at which a typical cluster can give so many `picks`."""
    options = []
    for number in fixed_sample(len(clusters), _CLUSTERS_FOR_BANDWIDTH).tolist():
        cluster = clusters[number]
        some = fixed_sample(len(cluster), 4 * picks).to(items.device)
        options.append(items.narrowed(items.gather(cluster[some]), picks))
    options.sort(key=lambda option: option.bandwidth or 0)
    return options[(len(options) - 1) // 2]
