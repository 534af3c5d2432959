"""Drop near copies, within a set or of another.

Within a set this is a sweep in order of quality: an item is dropped if it matches an earlier one
that was kept. Exact copies are found first, by hashing, and `matching` finds the other pairs.
"""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..clusters.copies import originals
from ..clusters.neighbours import positions_in
from ..items.data_set import DataSet, home_of, working_ranks
from ..items.items import Items, Positions
from ..kernels import KernelLike, as_kernel
from ..saving import saved_by_key
from ..support.arguments import as_seed
from ..support.memory import require_memory
from ..support.numerics import where_true
from ..support.precision import full_precision, moved, precise_device, upload, warn
from ..support.randomness import Estimate
from ..support.types import ArrayLike, Embeddings, ProcessGroup
from .matching import Matcher
from .pairs import Pairs, keep_best, lookup, no_matches
from .recall import EFFORTS, measured, recall_from, sample_of

# Pairs are listed up to so many for each item, so that memory follows the items. The second number
# is all the pairs of 256 items, at which the halving of a dense group stops.
_PAIRS_PER_ITEM = 6
_FEWEST_PAIRS = 1 << 15
# With the probes of a large search. The screen takes more, but only if that is free.
_BYTES_PER_ITEM = 400


@saved_by_key("Duplicates")
class Duplicates(NamedTuple):
    """What `deduplicate` returns: which items to keep, and why each of the others was dropped.

    It is a named tuple, so it also unpacks into its four values. The tensors are on the device of
    the embeddings.

    Attributes:
        keep: The int64 indices of the items to keep, in ascending order.
        source: (N,) int64. For a dropped item, this is the index of the kept item that it copies,
            or with `against` the row of that other set. For a kept item it is -1.
        similarity: (N,) float64. For a dropped item, this is the kernel's value between the item
            and its source. For a kept item it is 0. A device without float64 gets float32.
        recall: The share of the copies that were found, with the fields `value` and
            `standard_error`. It is exactly 1 if every pair was compared. Otherwise it is estimated
            from a sample of the kept items.

    Example:
        >>> found = deduplicate([[1.0, 0.0], [0.0, 1.0], [2.0, 0.1]])
        >>> found.keep
        tensor([0, 1])
        >>> int(found.source[2]), round(float(found.similarity[2]), 3)
        (0, 0.999)
        >>> found.recall.value
        1.0
    """

    keep: Tensor
    source: Tensor
    similarity: Tensor
    recall: Estimate

    def groups(self) -> list[Tensor]:
        """List each kept item together with the items that were dropped as its copies.

        Items in two different groups can still be near copies of each other. To divide a data set
        so that no near copies end up on both sides, use `split`.

        Returns:
            One int64 tensor for each kept item that has copies, in the order of the kept items.
            It holds the index of the kept item, and then those of its copies in ascending order.

        Raises:
            ValueError: If the result came from `against=`, since its sources are rows of another
                set. Read `source` instead.

        Example:
            >>> rows = torch.eye(3)[[0, 1, 0, 2, 1, 0]]
            >>> deduplicate(rows).groups()
            [tensor([0, 2, 5]), tensor([1, 4])]
        """
        copies = where_true(self.source >= 0)
        if len(copies) == 0:
            return []
        sources = self.source[copies]
        leaders = sources.unique()
        owners, order = torch.cat([leaders, sources]).sort(stable=True)
        sizes = owners.unique_consecutive(return_counts=True)[1].tolist()
        members = torch.cat([leaders, copies])[order]
        return list(members.split(sizes))


@saved_by_key("Leaks")
class Leaks(Duplicates):
    """The `Duplicates` of `against=`, which differ only in having no groups."""

    __slots__ = ()

    def groups(self) -> list[Tensor]:
        """Raise `ValueError`, since the sources are rows of another set."""
        raise ValueError(
            "These copies were found with against=, so they form no groups within the set. Read "
            "source, which gives the row of against that each dropped item copies."
        )


@full_precision
@torch.no_grad()
def deduplicate(
    embeddings: Embeddings,
    threshold: float = 0.95,
    *,
    kernel: KernelLike = "cosine",
    quality: ArrayLike | None = None,
    against: Embeddings | None = None,
    seed: int | None = None,
    progress: bool = False,
    group: ProcessGroup = None,
    recall: float = 0.99,
    device: torch.device | str | int | None = None,
) -> Duplicates:
    """Find the near copies in a data set, or the items that copy a row of another set.

    Two items match if their similarity is at least `threshold`. The items are taken in order of
    falling `quality`, and then of their rows. An item is dropped if it matches an earlier item that
    was kept, so a chain of small changes does not collapse into one item.

    Up to about 23,000 items every pair is compared. In a larger set the search looks only at nearby
    pairs, as widely as `recall` needs, and the result says which recall it reached. Exact copies
    are always found, and no item is dropped without a true match. Memory grows with the number of
    items, and not with the number of matching pairs.

    Args:
        embeddings: (N, d), with one row for each item. This may be a tensor, a NumPy array, a
            table, a path, or `Shards` for files that do not fit in memory.
        threshold: The similarity from which two items match, above 0 and at most 1. A value within
            the input's own rounding of it counts as a match. `evaluation.similarities` helps to
            choose one.
        kernel: The measure of similarity. It is "cosine", "rbf", "linear", a kernel from
            `torch_coredpp.kernels`, or a function from (n, d) and (m, d) rows to their (n, m)
            similarities. With "precomputed", `embeddings` is the (N, N) matrix of similarities.
            The kernel should give 1 for a row and itself.
        quality: (N,) scores of any sign. Of two copies, the one of higher quality is kept.
        against: The (M, d) rows of another set, such as test data. An item is then dropped only if
            it matches one of these rows, and copies within `embeddings` are left alone.
        seed: Varies the clusters and samples of a large search. None is the same as 0, so the
            result is repeatable either way.
        progress: Whether to show a progress bar.
        group: A `torch.distributed` process group. Each rank then passes its own shard of
            `embeddings`, `quality` and `against`. All ranks get the same result, in which the items
            are numbered in rank order.
        recall: The share of the copies that a large search should find, above 0 and at most 1.
            With 1, every pair is compared.
        device: Where to do the work. By default this is the device of the embeddings.

    Returns:
        A `Duplicates`, which holds the indices to `keep`, each dropped item's `source` and its
        `similarity` to that source, and the `recall` that was reached.

    Raises:
        ValueError: If `threshold` or `recall` is out of range, if the rows hold NaN or infinity,
            if the shapes do not agree, or if `quality` is passed together with `against`.
        MemoryError: If the tables for so many items could never fit on the device.

    Warns:
        UserWarning: If there are rows of zeros under the cosine or the linear kernel. They match
            nothing, so all of them are kept.

    Example:
        >>> train = torch.tensor([[1.0, 0.0], [0.0, 1.0], [2.0, 0.1]])
        >>> deduplicate(train, 0.95).keep
        tensor([0, 1])
        >>> test = torch.tensor([[0.0, 3.0]])
        >>> deduplicate(train, 0.95, against=test).keep
        tensor([0, 2])
    """
    home = home_of(embeddings)
    ranks = working_ranks(group, device, home)
    with ranks.together():
        check_options(threshold, recall, quality, against)
        seed = 0 if seed is None else as_seed(seed)
        data = DataSet(
            ranks,
            embeddings,
            as_kernel(kernel),
            options={"threshold": threshold, "recall": recall},
            others={"against": against},
        )
        quality = data.read_weights(quality, "quality", any_sign=True)
        seed = ranks.first(seed)
        require_room(data)
        items, own, other_sets = data.prepare()
        by_quality = positions_in(own)
        if quality is not None:
            by_quality = quality.argsort(descending=True, stable=True)
        # From here on an item is a place in `order`, where a source precedes its copies.
        order = torch.cat([other_sets["against"], own[by_quality]])
        layout = Layout(first_own=len(other_sets["against"]), is_leak_check=against is not None)
        is_hidden = not progress or ranks.rank > 0
        with tqdm(desc="Deduplicating", unit="pair", unit_scale=True, disable=is_hidden) as bar:
            pair_count = layout.pair_count(len(own))
            matcher = Matcher(
                items, order, pair_count, float(threshold), float(recall), seed, bar.update
            )
            sources, scores, reached = _find_sources(matcher, layout)

    if not layout.is_leak_check:
        sources = lookup(by_quality, sources)
    place_of_row = by_quality.argsort()
    sources = sources[place_of_row]
    is_kept = sources < 0
    similarity = matcher.scoring.values_of(scores[place_of_row]).masked_fill_(is_kept, 0)
    dtype = torch.float64 if precise_device(home) == home else torch.float32
    result_type = Leaks if layout.is_leak_check else Duplicates
    return result_type(
        keep=where_true(is_kept).to(home),
        source=sources.to(home),
        similarity=moved(similarity, home, dtype),
        recall=reached,
    )


def check_options(threshold: Any, recall: Any, quality: Any, against: Any) -> None:
    """Refuse a threshold or a recall out of range, and options that do not combine."""
    for name, value, usual in (("threshold", threshold, 0.95), ("recall", recall, 0.99)):
        if not isinstance(value, numbers.Real) or not 0 < float(value) <= 1:
            raise ValueError(f"{name} must be above 0 and at most 1, got {value!r}. Try {usual}.")
    if quality is not None and against is not None:
        raise ValueError(
            "quality does not combine with against, whose rows are never dropped. Leave it out."
        )


def require_room(data: DataSet) -> None:
    """The tables for each item, and one tile of float32 scores."""
    ranks = data.ranks
    count = ranks.total + sum(data.other_counts.values())
    tile_bytes = 4 * min(count**2, 4 * ranks.chunk_elements)
    needed = _BYTES_PER_ITEM * count + tile_bytes
    remedy = "Deduplicate each part of the rows in turn, and then what they keep."
    require_memory(needed, ranks.device, f"Deduplicating {count:,} items", remedy)


class Layout(NamedTuple):
    """How a matcher's order is divided.

    Attributes:
        first_own: The place of the first of the embeddings. The rows of `against` come before it.
        is_leak_check: Whether only rows of `against` may be sources, even if it has none.
    """

    first_own: int = 0
    is_leak_check: bool = False

    def pair_count(self, own_count: int) -> int:
        """How many pairs could match, with so many embeddings."""
        if self.is_leak_check:
            return own_count * self.first_own
        return math.comb(own_count, 2)


class ExactCopies(NamedTuple):
    """The places of the items that equal an earlier one, and so need no search.

    Attributes:
        originals: The first item that each of the `copies` equals.
        scores: The score of each copy with its original.
    """

    copies: Tensor
    originals: Tensor
    scores: Tensor


def _find_sources(matcher: Matcher, layout: Layout) -> tuple[Tensor, Tensor, Estimate]:
    """For each of the embeddings, the place of its source or -1, and its score. Then the recall."""
    searched, exact = separate_exact_copies(matcher, layout)
    queries = searched
    base = searched
    if layout.is_leak_check:
        is_own = searched >= layout.first_own
        queries = searched[is_own]
        base = searched[~is_own]

    for effort in EFFORTS:
        matcher.begin(effort)
        if layout.is_leak_check:
            found, found_scores = matcher.best(queries, base)
        else:
            found, found_scores = sweep(matcher, queries)
        sources, scores = no_matches(matcher.order)
        sources[queries] = lookup(base, found)
        scores[queries] = found_scores
        _follow_originals(exact, layout, sources, scores)

        if matcher.was_exhaustive:
            reached = Estimate(1.0, 0.0)
            break
        dropped_count = int((sources >= 0).count_nonzero())
        kept = queries[found < 0]
        # An item that was missed takes its kept exact copies with it, so it counts once for each.
        for_kept_copies = exact.originals[sources[exact.copies] < 0]
        at_risk = torch.cat([kept, for_kept_copies]).sort().values
        possible_sources = base if layout.is_leak_check else kept
        reached = _estimate_recall(matcher, at_risk, possible_sources, dropped_count)
        if reached.value >= matcher.recall:
            break
    return sources[layout.first_own :], scores[layout.first_own :], reached


def separate_exact_copies(matcher: Matcher, layout: Layout) -> tuple[Tensor, ExactCopies]:
    """The ascending places to search among, and the exact copies."""
    order = matcher.order
    firsts = originals(matcher.items, order, torch.zeros_like(order))
    copies = where_true(firsts != positions_in(order))
    scores = matcher.own_scores(copies)
    # A row too short to match itself is searched like any other.
    matching_themselves = where_true(scores > -math.inf)
    copies = copies[matching_themselves]
    is_searched = _can_match(matcher.items, order, layout).index_fill_(0, copies, False)
    return where_true(is_searched), ExactCopies(copies, firsts[copies], scores[matching_themselves])


def _can_match(items: Items, order: Tensor, layout: Layout) -> Tensor:
    """False for rows of zeros under the cosine and linear kernels. Those get a warning."""
    if not items.fitted.ignores_zero_rows:
        return torch.ones_like(order, dtype=torch.bool)

    def is_nonzero(rows: Tensor, _: Positions) -> Tensor:
        return (rows.amax(1) > 0) | (rows.amin(1) < 0)

    flags = items.map(None, is_nonzero, torch.uint8)[order].bool()
    zero_count = int((~flags[layout.first_own :]).count_nonzero())
    if zero_count:
        warn(
            UserWarning(
                f"{zero_count:,} of the embeddings are rows of zeros, which often stand for empty "
                "or failed items. They match nothing under this kernel, so all are kept. To drop "
                "them, filter by embeddings.any(1) first."
            )
        )
    return flags


def _follow_originals(exact: ExactCopies, layout: Layout, sources: Tensor, scores: Tensor) -> None:
    """Give each exact copy its original's source, or else the original if that may be a source."""
    inherited = sources[exact.originals]
    takes_original = inherited < 0
    if layout.is_leak_check:
        takes_original &= exact.originals < layout.first_own
    sources[exact.copies] = torch.where(takes_original, exact.originals, inherited)
    scores[exact.copies] = torch.where(takes_original, exact.scores, scores[exact.originals])


def listed_pairs(matcher: Matcher, places: Tensor) -> Pairs | None:
    """Every match among `places`, or None if a list of them would outgrow the items."""
    return matcher.all_pairs(places, _FEWEST_PAIRS + _PAIRS_PER_ITEM * len(places))


def sweep(matcher: Matcher, places: Tensor) -> tuple[Tensor, Tensor]:
    """Like `matcher.best`, with the earlier kept ones among `places` as each one's base."""
    sources, scores = no_matches(places)
    if len(places) < 2:
        return sources, scores
    is_in_full = matcher.takes_many_tiles_in_full(places)
    if is_in_full:
        # Halves then take no more pairs than the whole, and fewer if many items are dropped.
        pairs = matcher.all_pairs(places, len(places) // 2)
    else:
        pairs = listed_pairs(matcher, places)
    if pairs is not None:
        is_kept = _kept(pairs, len(places))
        with_kept = pairs.where(is_kept[pairs.base])
        keep_best(sources, scores, matcher.scored(places, with_kept))
        return sources, scores

    # Matches are many, so what the first half keeps thins out the second.
    half = len(places) // 2
    sources[:half], scores[:half] = sweep(matcher, places[:half])
    kept = where_true(sources[:half] < 0)
    among_kept, scores[half:] = matcher.best(places[half:], places[kept])
    sources[half:] = lookup(kept, among_kept)
    unmatched = half + where_true(among_kept < 0)
    among_unmatched, scores[unmatched] = sweep(matcher, places[unmatched])
    sources[unmatched] = lookup(unmatched, among_unmatched)
    if is_in_full:
        # What the second half keeps may be a better source than any in the first.
        matched = half + where_true(among_kept >= 0)
        kept_later = unmatched[among_unmatched < 0]
        rivals, rival_scores = matcher.best_earlier(places[matched], places[kept_later])
        is_better = rival_scores > scores[matched]
        sources[matched] = torch.where(is_better, lookup(kept_later, rivals), sources[matched])
        scores[matched] = scores[matched].maximum(rival_scores)
    return sources, scores


def _kept(pairs: Pairs, count: int) -> Tensor:
    """Which items are kept, if each is dropped for an earlier match that is itself kept.

    An item with no earlier match is kept, and its matches are dropped. Each of the other answers
    waits for the one before, so the few pairs left go to the host once, and are swept there.
    """
    has_earlier = pairs.base.new_zeros(count, dtype=torch.bool).index_fill_(0, pairs.queries, True)
    surely_dropped = pairs.queries[~has_earlier[pairs.base]]
    is_kept = torch.ones_like(has_earlier).index_fill_(0, surely_dropped, False)
    chained = pairs.where(is_kept[pairs.base] & is_kept[pairs.queries])
    chained = chained.at(chained.base.argsort(stable=True))
    earlier, later = torch.stack([chained.base, chained.queries]).cpu().numpy()
    sources, starts = np.unique(earlier, return_index=True)
    dropped: set[int] = set()
    for source, copies in zip(sources.tolist(), np.split(later, starts[1:]), strict=False):
        if source not in dropped:
            dropped.update(copies.tolist())
    indices = torch.tensor(sorted(dropped), dtype=torch.long, device="cpu")
    return is_kept.index_fill_(0, upload(indices, is_kept.device), False)


def _estimate_recall(matcher: Matcher, kept: Tensor, base: Tensor, dropped_count: int) -> Estimate:
    """From a fresh sample of the `kept` items, each compared with all of the `base` before it."""
    if len(kept) == 0:
        return Estimate(1.0, 0.0)

    def estimate(size: int, purpose: str) -> Estimate:
        sample = sample_of(kept, size, matcher.seed, purpose)
        sources = matcher.best_earlier(sample, base)[0]
        misses = int((sources >= 0).count_nonzero())
        return recall_from(misses, len(sample), len(kept), dropped_count)

    return measured(estimate, matcher.recall)
