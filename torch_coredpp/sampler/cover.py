"""Cover batches: every item comes once, and every batch is a miniature of the data.

An item stands at its core's coordinates in the kernel's feature space, so only the partition and
the core kernel are needed.

1. The parts are put in an order in which similar ones are neighbours. The line of their items is
   cut into k equal strata, and every batch is dealt one item of each stratum.
2. The batches are paired at random, round after round. Each pair swaps the two items of the one
   stratum that brings their means closest together, and so closest to the data's mean.

A module in blocks has no kernel between blocks. Its parts are ordered within each block, and a pair
of batches makes one swap for each block.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..coreset.draws import Coreset
from ..kdpp.sampling import blockwise
from ..support.memory import chunk_slices
from ..support.numerics import add_rows, squared_distances, unit_rows
from ..support.precision import full_precision, upload
from ..support.randomness import random_order

# Twice the coordinates, or four times the rounds, lowered the variances of
# `benchmarks.training.batches` by under 0.01.
_COORDINATES = 32
_MOST_ROUNDS = 32
# Principal directions need only be rough, since they decide nothing but an order and some swaps.
_POWER_STEPS = 3


def batches_per_rank(count: int, k: int, world_size: int, drop_last: bool) -> tuple[int, int]:
    """How many batches of k each rank gets, and how many shorter ones after them."""
    full, left = divmod(count, k * world_size)
    if drop_last and full == 0:
        raise ValueError(
            f"{count} items cannot give each of {world_size} ranks a batch of {k}, so drop_last "
            "would leave nothing. Leave drop_last out, or use fewer ranks or a smaller k."
        )
    if drop_last or left == 0:
        return full, 0
    if left >= world_size:
        return full, 1
    if full == 0 or k == 1:
        raise ValueError(
            f"{count} items in batches of at most {k} cannot give {world_size} ranks equally many "
            "batches. Use fewer ranks or a larger k."
        )
    # Too few are left to give each rank one, so the last full step is shared out with them.
    return full - 1, 2


@full_precision
def cover_batches(
    coreset: Coreset,
    batch_size: int,
    generator: torch.Generator,
    *,
    rank: int = 0,
    world_size: int = 1,
    drop_last: bool = False,
) -> list[Tensor]:
    """One rank's batches on the CPU, any short ones last. All ranks pass one generator state."""
    device = coreset.partition.device
    items = random_order(len(coreset.partition), generator, device)
    if len(coreset.quality):
        items = items[coreset.quality[items] > 0]
    full, short = batches_per_rank(len(items), batch_size, world_size, drop_last)
    # A rank's share depends on the seed alone, so ranks whose fits differ still miss no item.
    items = items[rank::world_size]

    coordinates = _core_coordinates(coreset, generator)
    position_of_part = _positions_in_line(coordinates, generator)
    positions = position_of_part[coreset.partition[items]]
    line = items[positions.argsort(stable=True)]
    line, left_over = _take_evenly(line, len(line) - full * batch_size, generator)
    # Column j is stratum j, and each row is a batch.
    batches = line.view(batch_size, full).T.contiguous()
    _balance(batches, coreset.partition, coordinates, generator)

    batches = batches[random_order(full, generator, device)].cpu()
    left_over = left_over.cpu()
    short_batches = [left_over[first::short] for first in range(short)]
    return list(batches) + short_batches


@full_precision
def ordered_parts(coreset: Coreset, generator: torch.Generator) -> Tensor:
    """(N,) each item's part on the CPU, numbered so that similar parts are neighbours."""
    position_of_part = _positions_in_line(_core_coordinates(coreset, generator), generator)
    return position_of_part[coreset.partition].cpu()


def _noise(shape: tuple[int, ...], generator: torch.Generator, device: torch.device) -> Tensor:
    noise = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
    return upload(noise, device)


def _core_coordinates(coreset: Coreset, generator: torch.Generator) -> Tensor:
    """(B, m, D) float32 coordinates of each block's cores, along their principal directions."""
    gram = coreset.core_gram.detach()
    gram = gram.view(coreset.blocks, *gram.shape[-2:])
    blocks, side = gram.shape[:2]
    ones = gram.new_ones(len(coreset.cores), dtype=torch.float32)
    is_core = blockwise(ones, blocks).unsqueeze(2)
    coordinates = _noise((blocks, side, min(side, _COORDINATES)), generator, gram.device)
    for some in chunk_slices(blocks, side * side, gram.device):
        coordinates[some] = _kernel_pca(gram[some], is_core[some], coordinates[some])
    return coordinates


def _kernel_pca(gram: Tensor, is_core: Tensor, basis: Tensor) -> Tensor:
    """Subspace iteration from a random `basis`, at O(m² D) where `eigh` would cost O(m³)."""
    # Scaled first, since a kernel's values may lie beyond the range of float32.
    largest = gram.diagonal(dim1=1, dim2=2).amax(1).view(-1, 1, 1)
    scaled = torch.empty_like(gram, dtype=torch.float32)
    torch.div(gram, largest.masked_fill(largest <= 0, 1), out=scaled)

    def times_centred_gram(columns: Tensor) -> Tensor:
        return _centred(scaled @ _centred(columns, is_core), is_core)

    for _ in range(_POWER_STEPS):
        basis = torch.linalg.qr(times_centred_gram(basis)).Q
    values, vectors = torch.linalg.eigh(basis.mT @ times_centred_gram(basis))
    return basis @ vectors * values.clamp_min(0).sqrt().unsqueeze(1)


def _centred(groups: Tensor, is_core: Tensor) -> Tensor:
    """(G, n, D) rows less the mean of their group, and zeros where they are padding."""
    means = (groups * is_core).sum(1, keepdim=True) / is_core.sum(1, keepdim=True).clamp_min(1)
    return (groups - means).mul_(is_core)


def _positions_in_line(coordinates: Tensor, generator: torch.Generator) -> Tensor:
    """Each part's position in an order that keeps similar parts together, block after block.

    The cores are halved again and again along their first principal direction, all groups at once.
    """
    blocks, side, width = coordinates.shape
    device = coordinates.device
    levels = (side - 1).bit_length()
    padding = (1 << levels) - side
    points = nn.functional.pad(coordinates, (0, 0, 0, padding)).flatten(0, 1)
    # Part c lies at position c // B of block c % B, and the padding gets numbers beyond the parts.
    parts = blockwise(torch.arange(len(points), device=device), blocks).flatten()
    for level in range(levels):
        groups = points.view(blocks << level, -1, width)
        is_core = (parts < blocks * side).view(len(groups), -1, 1)
        centred = _centred(groups, is_core)
        # Power iteration, which ends with each core's coordinate along that direction.
        along = _noise((len(groups), 1, groups.shape[1]), generator, device)
        for _ in range(_POWER_STEPS):
            along = unit_rows(along @ centred) @ centred.mT
        firsts = torch.arange(0, len(points), groups.shape[1], device=device)
        order = (along.squeeze(1).argsort(stable=True) + firsts.unsqueeze(1)).flatten()
        points = points[order]
        parts = parts[order]
    return parts.argsort()


def _take_evenly(line: Tensor, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """`line` less `count` evenly spaced items, and those, which hold each part in proportion."""
    offset = int(torch.randint(len(line), (), generator=generator, device="cpu"))
    positions = (torch.arange(count, device=line.device) * len(line) + offset) // max(count, 1)
    stays = torch.ones_like(line, dtype=torch.bool).index_fill_(0, positions, False)
    return line[stays], line[positions]


class _PartTables(NamedTuple):
    """What a swap needs to know of each of the M parts.

    Attributes:
        points: (M, D) coordinates.
        spacings: (M, m) squared distances to the parts of the same block.
        end_sums: (M,) the sum of the first and the last stratum that the part lies in.
    """

    points: Tensor
    spacings: Tensor
    end_sums: Tensor


def _balance(
    batches: Tensor, partition: Tensor, coordinates: Tensor, generator: torch.Generator
) -> None:
    """Swap items within the columns of (n, k) `batches`, in place, to even out the rows' means."""
    count, k = batches.shape
    if count < 2 or k < 2:
        return
    device = batches.device
    blocks, _, width = coordinates.shape
    # Part c lies at position c // B of block c % B, so these have a row for each part.
    points = coordinates.transpose(0, 1).flatten(0, 1)
    spacings = squared_distances(coordinates, coordinates).transpose(0, 1).flatten(0, 1)
    parts = partition[batches]
    strata = torch.arange(k, device=device).expand_as(parts).flatten()
    zeros = strata.new_zeros(len(points))
    first_stratum = zeros.scatter_reduce(0, parts.flatten(), strata, "amin", include_self=False)
    last_stratum = zeros.scatter_reduce(0, parts.flatten(), strata, "amax", include_self=False)
    tables = _PartTables(points, spacings, first_stratum + last_stratum)

    sums = points.new_zeros(count, blocks, width)
    for some in chunk_slices(count, k * width, device):
        rows = torch.arange(len(parts[some]), device=device).unsqueeze(1)
        targets = (rows * blocks + parts[some] % blocks).flatten()
        add_rows(sums[some].view(-1, width), targets, points[parts[some].flatten()])

    # Each round moves one item of a block, so two rounds for each item let all of them move.
    rounds = min(_MOST_ROUNDS, 2 * math.ceil(k / blocks))
    for _ in range(rounds):
        pairs = random_order(count, generator, device)[: count - count % 2].view(-1, 2)
        for some in chunk_slices(len(pairs), len(points) + blocks * width, device):
            _swap_best(pairs[some], batches, parts, sums, tables)


def _swap_best(
    pairs: Tensor, batches: Tensor, parts: Tensor, sums: Tensor, tables: _PartTables
) -> None:
    """Make the best swap in each block for each of the (P, 2) `pairs` of batches, if it helps.

    Args:
        pairs: Rows of `batches`.
        batches: (n, k) items. It is changed in place, as are the next two.
        parts: (n, k) the parts of those items.
        sums: (n, B, D) the sum of each batch's coordinates in each block.
    """
    points, spacings, end_sums = tables
    left, right = pairs.unbind(1)
    k = batches.shape[1]
    _, blocks, width = sums.shape
    strata = torch.arange(k, device=batches.device)
    left_parts = parts.index_select(0, left)
    right_parts = parts.index_select(0, right)
    block = left_parts % blocks
    right_positions = right_parts // blocks

    # A swap adds a move, from the left part to the right one, to the left sum and takes it from
    # the right sum. The squared gap between the sums then changes by 4 (|move|² + move · gap).
    gaps = sums.index_select(0, left) - sums.index_select(0, right)
    along_gap = torch.einsum("pbd,mbd->pmb", gaps, points.view(-1, blocks, width)).flatten(1)
    changes = along_gap.gather(1, right_parts) - along_gap.gather(1, left_parts)
    changes += spacings.take(right_positions.add(left_parts, alpha=spacings.shape[1]))

    is_allowed = block.add(right_positions, alpha=blocks) == right_parts
    is_allowed &= _keeps_shares(left_parts, right_parts, end_sums)
    is_allowed &= _keeps_shares(right_parts, left_parts, end_sums)
    changes *= is_allowed
    best = changes.new_zeros(len(pairs), blocks).scatter_reduce_(1, block, changes, "amin")
    # Ties go to the first stratum.
    contenders = strata.masked_fill(changes != best.gather(1, block), k - 1)
    chosen = torch.full_like(best, k - 1, dtype=torch.long)
    chosen.scatter_reduce_(1, block, contenders, "amin")
    is_swapped = best < 0

    moves = points[right_parts.gather(1, chosen)] - points[left_parts.gather(1, chosen)]
    moves *= is_swapped.unsqueeze(2)
    sums[left] += moves
    sums[right] -= moves
    left_cells = (k * left.unsqueeze(1) + chosen).flatten()
    right_cells = (k * right.unsqueeze(1) + chosen).flatten()
    for cells in (batches.view(-1), parts.view(-1)):
        # A block with no swap may name another block's cell, to which it then adds nothing.
        differences = (cells[right_cells] - cells[left_cells]) * is_swapped.flatten()
        cells.index_add_(0, left_cells, differences)
        cells.index_add_(0, right_cells, -differences)


def _keeps_shares(giver: Tensor, taker: Tensor, end_sums: Tensor) -> Tensor:
    """Whether each item may move, so that batches still hold equally many of its part, within one.

    A part that lies across strata fills those in its middle, and shares the two at its ends. An
    item at one end may not join a batch that alone of the two has that part at the other end.
    """
    # For an item at one end of its part, the sum of both ends less its own stratum is the other.
    other_end = end_sums.take(giver) - torch.arange(giver.shape[1], device=giver.device)
    giver_has_both = giver.gather(1, other_end) == giver
    taker_lacks_other = taker.gather(1, other_end) != giver
    return giver_has_both | taker_lacks_other
