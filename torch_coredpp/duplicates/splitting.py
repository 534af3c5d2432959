"""Split a data set so that no near copy crosses from one piece to another.

The matches between items form a graph, and each of its connected components goes whole into one
piece. `deduplicate`'s groups would not do, since copies of different kept items may match too.
"""

import itertools
import math
import numbers
import random
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..items.data_set import DataSet, home_of, working_ranks
from ..kernels import KernelLike, as_kernel
from ..shards.formats import Array
from ..support.arguments import as_seed
from ..support.numerics import apportion, where_true
from ..support.precision import full_precision, warn
from ..support.randomness import Estimate, new_generator
from ..support.types import Embeddings
from .deduplication import (
    Layout,
    check_options,
    listed_pairs,
    require_room,
    separate_exact_copies,
    sweep,
)
from .matching import Matcher
from .recall import EFFORTS, measured, recall_from, sample_of

# The user is told if a piece misses its size by more than this share of it, and more than one item.
_NOTABLE_MISS = 0.05


@full_precision
@torch.no_grad()
def split(
    embeddings: Embeddings,
    shares: Sequence[float],
    threshold: float = 0.95,
    *,
    kernel: KernelLike = "cosine",
    recall: float = 0.99,
    seed: int | None = None,
    progress: bool = False,
    device: torch.device | str | int | None = None,
) -> list[Tensor]:
    """Split the items at random, so that no two items in different pieces are near copies.

    Use it for training, validation and test sets that do not leak into one another. Two items
    match if their similarity is at least `threshold`. Items that match, directly or through a chain
    of others, go into the same piece. The sizes of the pieces follow `shares` as nearly as those
    groups allow. No item is dropped.

    Args:
        embeddings: (N, d), with one row for each item. This may be a tensor, a NumPy array, a
            table, a path, or `Shards` for files that do not fit in memory.
        shares: A positive share for each piece. They must sum to 1, such as [0.8, 0.1, 0.1].
        threshold: The similarity from which two items match, above 0 and at most 1.
        kernel: The measure of similarity. It is "cosine", "rbf", "linear", a kernel from
            `torch_coredpp.kernels`, or a function from (n, d) and (m, d) rows to their (n, m)
            similarities. With "precomputed", `embeddings` is the (N, N) matrix of similarities.
        recall: The share of the matching items to find in a set of over about 23,000 items. In a
            smaller set, or with a recall of 1, every pair is compared.
        seed: Makes the split repeatable. With None, the split follows torch's global generator.
        progress: Whether to show a progress bar.
        device: Where to do the work. By default this is the device of the embeddings.

    Returns:
        One tensor of ascending int64 indices for each share, in the order of the shares. Every
        item is in exactly one of them.

    Raises:
        ValueError: If the shares are not positive or do not sum to 1, if `threshold` or `recall`
            is out of range, or if the rows hold NaN or infinity.
        MemoryError: If the tables for so many items could never fit on the device.

    Warns:
        UserWarning: If a large group of matching items keeps a piece more than 5% from its size.

    Example:
        >>> rows = torch.eye(5).repeat(2, 1)
        >>> train, test = split(rows, [0.8, 0.2], seed=0)
        >>> len(train), int(test[1] - test[0])
        (8, 5)
    """
    fractions = _as_shares(shares)
    check_options(threshold, recall, None, None)
    generator = new_generator(None if seed is None else as_seed(seed))
    home = home_of(embeddings)
    data = DataSet(working_ranks(None, device, home), embeddings, as_kernel(kernel))
    require_room(data)
    items, everyone, _ = data.prepare()
    with tqdm(desc="Splitting", unit="pair", unit_scale=True, disable=not progress) as bar:
        pair_count = math.comb(items.count, 2)
        matcher = Matcher(
            items, everyone, pair_count, float(threshold), float(recall), 0, bar.update
        )
        components = _components(matcher).cpu()

    _, components, sizes = components.unique(return_inverse=True, return_counts=True)
    count = len(components)
    most = torch.full_like(fractions, count, dtype=torch.long)
    wanted = apportion(fractions * count, count, most).numpy()
    pieces = _deal(sizes.numpy(), wanted, generator.initial_seed())
    _warn_of_missed_shares(sizes.numpy(), pieces, wanted, float(threshold))
    piece_of_item = torch.from_numpy(pieces)[components]
    return [where_true(piece_of_item == piece).to(home) for piece in range(len(wanted))]


def _as_shares(shares: Sequence[float]) -> Tensor:
    values = shares.tolist() if hasattr(shares, "tolist") else shares
    are_numbers = isinstance(values, Sequence) and all(isinstance(x, numbers.Real) for x in values)
    are_positive = are_numbers and all(share > 0 for share in values)
    if not are_positive or not math.isclose(sum(values), 1, rel_tol=1e-6):
        raise ValueError(
            f"shares must be positive numbers that sum to 1, got {shares!r}. Try [0.9, 0.1]."
        )
    fractions = torch.tensor(values, dtype=torch.float64, device="cpu")
    return fractions / fractions.sum()


def _components(matcher: Matcher) -> Tensor:
    """(N,) the first item of each item's connected component."""
    searched, exact = separate_exact_copies(matcher, Layout())
    components = matcher.order.clone()
    _join(components, exact.copies, exact.originals)
    if len(searched) < 2:
        return components
    for effort in EFFORTS:
        matcher.begin(effort)
        _join_matches(matcher, searched, components)
        if matcher.was_exhaustive:
            break
        if _estimated_recall(matcher, searched, components) >= matcher.recall:
            break
    return components


def _join_matches(matcher: Matcher, searched: Tensor, components: Tensor) -> None:
    """Merge in place the components of the matches among the items `searched`."""
    pairs = listed_pairs(matcher, searched)
    if pairs is not None:
        _join(components, searched[pairs.queries], searched[pairs.base])
        return
    # A sweep joins most of a dense group while listing few pairs. Only the pairs between its
    # results then need listing, and those thin out as the components grow.
    sources = sweep(matcher, searched)[0]
    dropped = where_true(sources >= 0)
    _join(components, searched[dropped], searched[sources[dropped]])
    for firsts, seconds in matcher.links(searched, searched, components):
        _join(components, firsts, seconds)


def _join(components: Tensor, firsts: Tensor, seconds: Tensor) -> None:
    """Merge in place the components of each pair. A round hooks roots onto lower ones."""
    while True:
        roots = torch.stack([components[firsts], components[seconds]]).sort(0).values
        firsts, seconds = roots[:, roots[0] != roots[1]]
        if len(firsts) == 0:
            return
        components.scatter_reduce_(0, seconds, firsts, "amin")
        _point_at_roots(components)


def _point_at_roots(parents: Tensor) -> None:
    """Replace in place each item's parent by the root of its tree."""
    grandparents = parents[parents]
    while not torch.equal(grandparents, parents):
        parents.copy_(grandparents)
        grandparents = parents[parents]


def _estimated_recall(matcher: Matcher, searched: Tensor, components: Tensor) -> float:
    """From a sample of the items, each compared with all items of other components."""
    roots = components[searched]
    joined_count = int((roots.bincount()[roots] > 1).count_nonzero())

    def estimate(size: int, purpose: str) -> Estimate:
        sample = sample_of(searched, size, matcher.seed, purpose)
        is_missed = torch.zeros_like(components, dtype=torch.bool)
        for missed, _ in matcher.links(sample, searched, components, exhaustive=True):
            is_missed.index_fill_(0, missed, True)
        misses = int(is_missed.count_nonzero())
        return recall_from(misses, len(sample), len(searched), joined_count)

    return measured(estimate, matcher.recall).value


def _deal(sizes: Array, wanted: Array, seed: int) -> Array:
    """A piece for each component, so that the pieces come near their `wanted` sizes.

    The largest components go first. Each draws lots among the pieces that it fits into, in
    proportion to their room, so that a small piece gets its share of large components too.
    """
    lots = random.Random(seed)
    order = np.random.default_rng(seed).permutation(len(sizes))
    largest_first = (-sizes[order]).argsort(kind="stable")
    order = order[largest_first]
    groups = order[sizes[order] > 1]
    pieces = np.empty_like(sizes)
    rooms = wanted.tolist()
    for component, size in zip(groups.tolist(), sizes[groups].tolist(), strict=True):
        weights = [room if room >= size else 0 for room in rooms]
        if any(weights):
            piece = lots.choices(range(len(rooms)), weights)[0]
        else:
            piece = rooms.index(max(rooms))
        pieces[component] = piece
        rooms[piece] -= size
    # Lone items fill the room that is left.
    places = np.repeat(np.arange(len(rooms)), np.maximum(rooms, 0))
    pieces[order[len(groups) :]] = places[: len(sizes) - len(groups)]
    has_improved = True
    while has_improved:
        has_improved = _mend_a_pair(sizes, pieces, wanted, order)
    return pieces


def _mend_a_pair(sizes: Array, pieces: Array, wanted: Array, order: Array) -> bool:
    """Share out anew the components of two pieces, if that brings their sizes nearer."""
    excess = np.bincount(pieces, sizes, len(wanted)).astype(np.int64) - wanted
    for large, small in itertools.permutations(range(len(wanted)), 2):
        if excess[large] - excess[small] < 2:
            continue
        members = order[np.isin(pieces[order], (large, small))]
        fair_excess = (excess[large] + excess[small]) / 2
        is_taken = _subset_nearest(sizes[members], wanted[large] + fair_excess)
        new_excess = sizes[members[is_taken]].sum() - wanted[large]
        if abs(new_excess - fair_excess) < abs(excess[large] - fair_excess):
            pieces[members] = np.where(is_taken, large, small)
            return True
    return False


def _subset_nearest(sizes: Array, goal: float) -> Array:
    """Flags for some of the descending `sizes`, whose sum is as near `goal` as any can be.

    Equal sizes are bundled in ones, twos, fours and so on, so that there are few bundles. Bit s of
    an integer says whether the bundles so far can sum to s.
    """
    bundles = []
    start = 0
    for size, run in itertools.groupby(sizes.tolist()):
        end = start + len(list(run))
        length = 1
        while start < end:
            stop = min(start + length, end)
            bundles.append((slice(start, stop), size * (stop - start)))
            start = stop
            length *= 2
    reachable = [1]
    for _, total in bundles:
        reachable.append(reachable[-1] | (reachable[-1] << total))
    bits = reversed(f"{reachable[-1]:b}")
    sums = [total for total, bit in enumerate(bits) if bit == "1"]
    left = min(sums, key=lambda total: abs(total - goal))
    is_taken = np.zeros(len(sizes), bool)
    for (members, total), before in zip(reversed(bundles), reversed(reachable[:-1]), strict=True):
        is_reachable_without = (before >> left) & 1
        if not is_reachable_without:
            is_taken[members] = True
            left -= total
    return is_taken


def _warn_of_missed_shares(sizes: Array, pieces: Array, wanted: Array, threshold: float) -> None:
    reached = np.bincount(pieces, sizes, len(wanted)).astype(np.int64)
    allowed_misses = np.maximum(1, _NOTABLE_MISS * wanted)
    if (np.abs(reached - wanted) > allowed_misses).any():
        warn(
            UserWarning(
                f"The pieces hold {reached.tolist()} items, where the shares ask for "
                f"{wanted.tolist()}, since chains of matches join {sizes.max():,} items into one "
                f"group. Raise threshold above {threshold:g}, or drop the copies first with "
                "deduplicate."
            )
        )
