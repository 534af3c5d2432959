"""Split a data set so that no near copy crosses from one piece to another.

The matches between items form a graph, and each of its connected components goes whole into one
piece. `deduplicate`'s groups would not do, since copies of different kept items may match too.
The user's own groups join components further, and `dealing` then shares them out.
"""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..items.data_set import DataSet, home_of, working_ranks
from ..items.indices import as_classes
from ..kernels import KernelLike, as_kernel
from ..shards.formats import Array
from ..support.arguments import as_seed
from ..support.numerics import where_true
from ..support.precision import full_precision, warn
from ..support.randomness import Estimate, new_generator
from ..support.types import ArrayLike, Embeddings
from .dealing import deal, quotas, tally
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
    groups: ArrayLike | None = None,
    labels: ArrayLike | None = None,
    kernel: KernelLike = "cosine",
    recall: float = 0.99,
    seed: int | None = None,
    progress: bool = False,
    device: torch.device | str | int | None = None,
) -> list[Tensor]:
    """Split the items at random, so that no two items in different pieces are near copies.

    Use it for training, validation and test sets that do not leak into one another. Two items
    match if their similarity is at least `threshold`. Items that match, directly or through a chain
    of others, go into the same piece, and so do the items of one group. The sizes of the pieces
    follow `shares` as nearly as that allows. No item is dropped.

    Args:
        embeddings: (N, d), with one row for each item. This may be a tensor, a NumPy array, a
            table, a path, or `Shards` for files that do not fit in memory.
        shares: A positive share for each piece. They must sum to 1, such as [0.8, 0.1, 0.1].
        threshold: The similarity from which two items match, above 0 and at most 1. For a table of
            measurements, pass 1 and `kernel="rbf"`, so that only equal rows match.
        groups: (N,) integers or strings, such as each item's patient or video. Items with the same
            value stay together. An item with -100 is in no group.
        labels: (N,) classes, as integers or strings. Each class is then divided in the same shares,
            as nearly as the matches and the groups allow. The items with -100 are divided likewise.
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
            is out of range, if the rows hold NaN or infinity, or if `groups` or `labels` do not
            have one value for each item.
        MemoryError: If the tables for so many items could never fit on the device.

    Warns:
        UserWarning: If a piece is empty, lacks a class, or is more than 5% from its size.

    Example:
        >>> rows = torch.eye(5).repeat(2, 1)
        >>> train, test = split(rows, [0.8, 0.2], seed=0)
        >>> len(train), int(test[1] - test[0])
        (8, 5)
        >>> patients = ["a", "a", "b", "c", "c", "d"]
        >>> pieces = split(torch.eye(6), [0.5, 0.5], groups=patients, labels=[0, 0, 1, 0, 0, 1])
        >>> [len({patients[item] for item in piece}) for piece in pieces]
        [2, 2]
    """
    fractions = _as_shares(shares)
    check_options(threshold, recall, None, None)
    generator = new_generator(None if seed is None else as_seed(seed))
    home = home_of(embeddings)
    data = DataSet(working_ranks(None, device, home), embeddings, as_kernel(kernel))
    require_room(data)
    count = len(data.rows)
    group_numbers = None if groups is None else as_classes(groups, count, name="groups")[0]
    classes, names = _as_strata(labels, count)
    items, everyone, _ = data.prepare()
    with tqdm(desc="Splitting", unit="pair", unit_scale=True, disable=not progress) as bar:
        pair_count = math.comb(items.count, 2)
        matcher = Matcher(
            items, everyone, pair_count, float(threshold), float(recall), 0, bar.update
        )
        of_matches = _components(matcher).cpu()

    joined = _with_groups(of_matches, group_numbers)
    components = joined.unique(return_inverse=True)[1].numpy()
    wanted = quotas(np.bincount(classes), fractions, generator.initial_seed())
    pieces = deal(components, classes, wanted, generator.initial_seed())

    reached = tally(classes, pieces, wanted.shape)
    cause = _why_items_stay_together(of_matches, group_numbers, joined, float(threshold))
    _warn_of_missed_sizes(reached.sum(0), wanted.sum(0), fractions, cause)
    _warn_of_lacking_classes(reached, names, classes, components)
    piece_of_item = torch.from_numpy(pieces)
    return [where_true(piece_of_item == piece).to(home) for piece in range(len(fractions))]


def _as_shares(shares: Sequence[float]) -> Array:
    values = shares.tolist() if hasattr(shares, "tolist") else shares
    are_numbers = isinstance(values, Sequence) and all(isinstance(x, numbers.Real) for x in values)
    are_positive = are_numbers and all(share > 0 for share in values)
    if not are_positive or not math.isclose(sum(values), 1, rel_tol=1e-6):
        raise ValueError(
            f"shares must be positive numbers that sum to 1, got {shares!r}. Try [0.9, 0.1]."
        )
    fractions = torch.tensor(values, dtype=torch.float64, device="cpu")
    return (fractions / fractions.sum()).numpy()


def _as_strata(labels: ArrayLike | None, count: int) -> tuple[Array, list[Any]]:
    """(N,) classes and their labels. The items without a label come last, as one more class."""
    if labels is None:
        return np.zeros(count, np.int64), []
    classes, names = as_classes(labels, count)
    return classes.masked_fill(classes < 0, len(names)).numpy(), names


def _with_groups(components: Tensor, groups: Tensor | None) -> Tensor:
    """The `components`, merged where they share one of the `groups`."""
    if groups is None:
        return components
    members = where_true(groups >= 0)
    members = members[groups[members].argsort()]
    is_same = groups[members].diff() == 0
    merged = components.clone()
    _join(merged, members[:-1][is_same], members[1:][is_same])
    return merged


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


def _warn_of_missed_sizes(reached: Array, wanted: Array, shares: Array, cause: str) -> None:
    """For the (P,) sizes of the pieces, and the `cause` of any miss but by rounding."""
    allowed_misses = np.maximum(1, _NOTABLE_MISS * wanted)
    is_missed = (np.abs(reached - wanted) > allowed_misses) | ((reached == 0) & (wanted > 0))
    if is_missed.any():
        warn(
            UserWarning(
                f"The pieces hold {reached.tolist()} items, where the shares ask for "
                f"{wanted.tolist()}, since {cause}"
            )
        )
    elif not reached.all():
        piece = int(reached.argmin())
        warn(
            UserWarning(
                f"The pieces hold {reached.tolist()} items, since a share of {shares[piece]:g} of "
                f"{reached.sum():,} items is less than one. Raise that share."
            )
        )


def _why_items_stay_together(
    of_matches: Tensor, groups: Tensor | None, components: Tensor, threshold: float
) -> str:
    """What made the largest component, and the remedy."""
    largest = int(components.bincount().max())
    remedy = "Drop the copies first with deduplicate."
    if threshold < 1:
        remedy = f"Raise threshold above {threshold:g}, or drop the copies first with deduplicate."
    if groups is None or int(of_matches.bincount().max()) == largest:
        return f"chains of matches join {largest:,} items into one group. {remedy}"
    if int(groups[groups >= 0].bincount().max()) == largest:
        return f"one of the groups has {largest:,} items. Pass smaller groups, or other shares."
    return f"matches between different groups join {largest:,} items into one. {remedy}"


def _warn_of_lacking_classes(
    reached: Array, names: list[Any], classes: Array, components: Array
) -> None:
    """For the (C, P) counts of the classes that have `names`. An empty piece is told of apart."""
    is_lacking = (reached[: len(names)] == 0) & reached.any(0)
    if not is_lacking.any():
        return
    lacking = np.flatnonzero(is_lacking.any(1))
    number = lacking[reached[lacking].sum(1).argmax()]
    piece = int(is_lacking[number].argmax())
    own_components = components[classes == number]
    size = len(own_components)
    count = len(np.unique(own_components))
    reason = f"that class has only {size:,} of the {len(classes):,} items"
    if np.isin(components, own_components).sum() > count:
        plural = "s" if count > 1 else ""
        reason = f"that class has its {size:,} items in {count:,} group{plural} that cannot be cut"
    warn(
        UserWarning(
            f"Some pieces lack the classes {[names[number] for number in lacking]!r:.200}. Piece "
            f"{piece} lacks {names[number]!r}, since {reason}. Raise that piece's share, or give "
            "the label -100 to a class that need not be in every piece."
        )
    )
