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
from ..support.numerics import running_sum, water_fill, where_true
from ..support.randomness import fixed_sample, uniform
from .draws import assemble, core_gram
from .parts import Built, FitContext, Parts
from .search import Search, local_search
from .seeding import first_parts
from .settings import Settings

# A k-DPP of this size is quick to fit, and already tells dense data from sparse.
_PILOT_K = 64
# A split needs only a rough direction, and the bandwidth only a typical cluster.
_SAMPLE_SIZE = 256
_LLOYD_STEPS = 3
_CLUSTERS_FOR_BANDWIDTH = 3


def build_in_blocks(fit: FitContext, progress: bool) -> Built:
    """Split the items into parts that lie in blocks."""
    items = fit.items
    settings = fit.settings
    blocks = settings.blocks_for(items.count)
    every_part = torch.arange(fit.num_parts, device=items.device)
    block_parts = [every_part[block::blocks] for block in range(blocks)]
    sizes = [len(parts) for parts in block_parts]
    picks_per_block = math.ceil(settings.k / blocks)

    if isinstance(settings.init, Tensor):
        parts = _given_parts_in_blocks(fit, block_parts)
        block_cores = [parts.cores[numbers] for numbers in block_parts]
        items = _narrowed(items, block_cores, picks_per_block)
    else:
        everyone = torch.arange(items.count, device=items.device)
        shares = _shares_of_cores(fit)
        clusters = _balanced_clusters(items, everyone, shares, sizes, fit.generator)
        items = _narrowed(items, clusters, picks_per_block)
        parts = Parts(torch.empty_like(everyone), torch.empty_like(every_part))
        for block in tqdm(range(blocks), "CoreDPP", unit="block", disable=not progress):
            cluster = clusters[block]
            numbers = block_parts[block]
            k = min(picks_per_block, len(numbers))
            small = replace(settings, k=k, num_cores=len(numbers), seed=fit.seed + block)
            reserved = None
            if fit.reserved is not None:
                reserved = where_true(torch.isin(cluster, fit.reserved))[: len(numbers)]
            found = _split_cluster(FitContext.of(items.within(cluster), small, None, reserved))
            parts.partition[cluster] = numbers[found.partition]
            parts.cores[numbers] = cluster[found.cores]

    gram = core_gram(items, parts.cores, blocks)
    return Built(parts.partition, parts.cores, items.on_rank_zero(lambda: gram), items)


def _split_cluster(fit: FitContext) -> Parts:
    parts = first_parts(fit)
    # One pass of search for medoids gains nothing that can be measured here.
    is_default = fit.settings.passes == 1 and fit.settings.core_rule == "medoid"
    if is_default or not fit.may_search:
        return parts
    built = local_search(Search(fit, parts))
    return Parts(built.partition, built.cores)


def _given_parts_in_blocks(fit: FitContext, block_parts: list[Tensor]) -> Parts:
    """The user's own parts, numbered anew so that nearby ones share a block."""
    partition, cores = first_parts(fit)
    sizes = [len(parts) for parts in block_parts]
    masses = torch.ones_like(cores, dtype=torch.float64)
    groups = _balanced_clusters(fit.items, cores, masses, sizes, fit.generator)
    old_numbers = torch.cat(groups)[torch.cat(block_parts).argsort()]
    new_numbers = old_numbers.argsort()
    return Parts(new_numbers[partition], cores[old_numbers])


def _shares_of_cores(fit: FitContext) -> Tensor:
    """How much of a core each item deserves: by its probability in a small k-DPP, and 1 at most."""
    items = fit.items
    settings = Settings(min(fit.k, _PILOT_K), passes=0, seed=fit.seed)
    small = FitContext.of(items, settings)
    pilot = Search(small, first_parts(small)).result()

    def share_out() -> Tensor:
        coreset = assemble(
            pilot.partition, pilot.cores, pilot.gram, items.quality, settings.k, items.tolerance
        )
        probs = coreset.inclusion_probs(torch.arange(items.count, device=items.device))
        total = probs.new_tensor([fit.num_parts])
        least = probs.new_zeros(())
        if fit.reserved is not None:
            least = torch.zeros_like(probs).index_fill_(0, fit.reserved, 1)
        return water_fill(probs.clamp_min(1e-15), total, least, probs.new_ones(()))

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
