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
from ..clusters.jobs import scan
from ..items.data_set import DataSet, home_of, working_ranks
from ..items.fitted_kernel import FittedDot
from ..items.items import Items
from ..kernels import KernelLike, as_kernel
from ..support.arguments import as_seed
from ..support.memory import require_memory
from ..support.numerics import where_true
from ..support.precision import full_precision, moved, precise_device, upload, warn
from ..support.randomness import Estimate
from ..support.types import ArrayLike, Embeddings, ProcessGroup
from .matching import SAMPLE_SIZE, Matcher, Pairs, keep_best

# Pairs are listed up to so many for each item, so that memory follows the items. The second number
# is all the pairs of 256 items, at which the halving of a dense group stops.
_PAIRS_PER_ITEM = 6
_FEWEST_PAIRS = 1 << 15
# With the visits of a large search. The screen takes more, but only if that is free.
_BYTES_PER_ITEM = 400


class Duplicates(NamedTuple):
    """What `deduplicate` returns.

    Attributes:
        keep: The indices to keep, ascending.
        source: (N,) -1 if kept; else the kept item that it copies, or the row of `against`.
        similarity: (N,) float64 kernel value with that source, and 0 if kept.
        recall: The share of the items with a source that were found to have one.
    """

    keep: Tensor
    source: Tensor
    similarity: Tensor
    recall: Estimate

    def groups(self) -> list[Tensor]:
        """A tensor for each kept item that has copies: that item, and then its copies, ascending.

        Raises:
            ValueError: For a result of `against=`, whose sources are rows of another set.
        """
        copies = where_true(self.source >= 0)
        sources = self.source[copies]
        leaders = sources.unique()
        owners, order = torch.cat([leaders, sources]).sort(stable=True)
        sizes = owners.unique_consecutive(return_counts=True)[1].tolist()
        return list(torch.cat([leaders, copies])[order].split(sizes)) if sizes else []


class Leaks(Duplicates):
    """The `Duplicates` of `against=`, which differ only in having no groups."""

    __slots__ = ()

    def groups(self) -> list[Tensor]:
        """Refused, since the sources are rows of another set."""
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
    """Drop each item whose similarity to a kept one is at least `threshold`.

    Items are taken by falling quality, and then by row. Every pair is compared while that is cheap.
    Beyond that the search is as wide as `recall` needs, and the result's own `recall` says what it
    reached. Exact copies are always found, and no item is dropped without a true match.

    Args:
        embeddings: As for `select`.
        threshold: A kernel value above 0 and at most 1.
        kernel: As for `CoreDPP`. It should give 1 for a row and itself.
        quality: (N,) non-negative values. Of two copies, the one with more is kept.
        against: Rows of another set, such as test data. Only items that copy one are then dropped.
        seed: Varies the clusters, and the sample behind `recall`. None is 0.
        progress: Whether to show a progress bar.
        group: A `torch.distributed` process group. Each rank then passes its own shard, also of
            `against`, and all get the same result, numbered in rank order.
        recall: The share of the copies to find. With 1, every pair is compared.
        device: As for `select`.

    Example:
        >>> deduplicate([[1.0, 0.0], [0.0, 1.0], [2.0, 0.1]]).source
        tensor([-1, -1,  0])
    """
    home = home_of(embeddings)
    ranks = working_ranks(group, device, home)
    with ranks.together():
        check_options(threshold, recall, quality, against)
        seed = ranks.first(0 if seed is None else as_seed(seed))
        options = {"threshold": threshold, "recall": recall}
        data = DataSet(
            ranks,
            embeddings,
            as_kernel(kernel),
            quality,
            options=options,
            others={"against": against},
        )
        require_room(data)
        items, own, other_sets = data.prepare()
        others = other_sets["against"]
        # From here on an item is a position in `index`, where an original precedes its copies.
        order = torch.arange(len(own), device=own.device)
        if data.quality is not None:
            order = data.quality.argsort(descending=True, stable=True)
        index = torch.cat([others, own[order]])
        is_hidden = not progress or ranks.rank > 0
        with tqdm(desc="Deduplicating", unit="pair", unit_scale=True, disable=is_hidden) as bar:
            matcher = Matcher(items, index, float(threshold), float(recall), seed, bar.update)
            other_count = None if against is None else len(others)
            sources, scores, reached = _find_sources(items, index, other_count, matcher, recall)
    is_dropped = sources >= 0
    if against is None:
        sources = torch.where(is_dropped, order[sources], -1)
    similarity = matcher.values(scores).masked_fill_(~is_dropped, 0)
    back = order.argsort()
    dtype = torch.float64 if precise_device(home) == home else torch.float32
    keep = where_true(~is_dropped[back])
    kind = Duplicates if against is None else Leaks
    return kind(
        keep.to(home), sources[back].to(home), moved(similarity[back], home, dtype), reached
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
    count = data.ranks.total + sum(data.other_counts.values())
    ranks = data.ranks
    needed = _BYTES_PER_ITEM * count + 4 * min(count**2, 4 * ranks.block_elements)
    remedy = "Deduplicate each part of the rows in turn, and then what they keep."
    require_memory(needed, ranks.device, f"Deduplicating {count:,} items", remedy)


def _find_sources(
    items: Items, index: Tensor, other_count: int | None, matcher: Matcher, recall: float
) -> tuple[Tensor, Tensor, Estimate]:
    """Each item's source or -1, and its score. Then the recall.

    With an `other_count`, `index` begins with so many rows of another set, which are the only
    sources and are left out of the results.
    """
    within_set = other_count is None
    first_own = other_count or 0
    searched, copies, firsts, own_scores = separate_exact_copies(items, index, first_own, matcher)
    queries = searched[searched >= first_own]
    base = queries if within_set else searched[searched < first_own]
    while True:
        sources = torch.full_like(index, -1)
        scores = torch.zeros_like(index, dtype=torch.float64)
        if within_set:
            found, scores[queries] = sweep(matcher, queries)
        else:
            found, scores[queries] = matcher.best(queries, base)
        sources[queries] = _lookup(base, found)
        # An exact copy goes to whatever its original copies. If that is nothing, it goes to the
        # original, unless only the other set's rows may be sources.
        is_source = (sources[firsts] < 0) & ((firsts < first_own) | within_set)
        scores[copies] = torch.where(is_source, own_scores, scores[firsts])
        sources[copies] = torch.where(is_source, firsts, sources[firsts])

        dropped = int((sources[first_own:] >= 0).sum())
        kept = queries[found < 0]
        # An item that was missed takes its kept exact copies with it, so it counts once for each.
        at_risk = torch.cat([kept, firsts[sources[copies] < 0]]).sort().values
        reached = _estimate_recall(matcher, at_risk, kept if within_set else base, dropped)
        if reached.value >= recall:
            return sources[first_own:], scores[first_own:], reached
        matcher.widen()


class ExactCopies(NamedTuple):
    """Ascending positions to search among, and the exact copies that need no search.

    Attributes:
        originals: The first item that each of the `copies` equals.
        scores: The score of each copy with its original.
    """

    searched: Tensor
    copies: Tensor
    originals: Tensor
    scores: Tensor


def separate_exact_copies(
    items: Items, index: Tensor, first_own: int, matcher: Matcher
) -> ExactCopies:
    """Split the positions in `index`. The user's own embeddings begin at `first_own`."""
    firsts = originals(items, index, torch.zeros_like(index))
    copies = where_true(firsts != torch.arange(len(index), device=index.device))
    scores = matcher.own_scores(copies)
    # A row too short to match itself is searched like any other.
    matches_itself = scores > -math.inf
    copies = copies[matches_itself]
    searched = where_true(_can_match(items, index, first_own).index_fill_(0, copies, False))
    return ExactCopies(searched, copies, firsts[copies], scores[matches_itself])


def _can_match(items: Items, index: Tensor, others: int) -> Tensor:
    """False for rows of zeros under the cosine and linear kernels. Those get a warning."""
    if not isinstance(items.fitted, FittedDot):
        return torch.ones_like(index, dtype=torch.bool)

    def is_nonzero(local: Tensor) -> Tensor:
        return items.rows.read(local, items.device).abs().amax(1) > 0

    flags = scan(items, index, is_nonzero, torch.uint8).bool()
    if count := int((~flags[others:]).sum()):
        warn(
            UserWarning(
                f"{count:,} of the embeddings are rows of zeros, which often stand for empty or "
                "failed items. They match nothing under this kernel, so all are kept. To drop "
                "them, filter by embeddings.any(1) first."
            )
        )
    return flags


def listed_pairs(matcher: Matcher, positions: Tensor) -> Pairs | None:
    """Every match among `positions`, or None if a list of them would outgrow the items."""
    return matcher.all_pairs(positions, _FEWEST_PAIRS + _PAIRS_PER_ITEM * len(positions))


def sweep(matcher: Matcher, positions: Tensor) -> tuple[Tensor, Tensor]:
    """Like `matcher.best`, with the earlier kept ones among `positions` as each one's base."""
    sources = torch.full_like(positions, -1)
    scores = torch.full_like(positions, -math.inf, dtype=torch.float64)
    if len(positions) < 2:
        return sources, scores
    pairs = listed_pairs(matcher, positions)
    if pairs is not None:
        keep_best(sources, scores, pairs.where(_kept(pairs, len(positions))[pairs.base]))
        return sources, scores
    # Matches are too many to list, so what the first half keeps thins out the second.
    half = len(positions) // 2
    sources[:half], scores[:half] = sweep(matcher, positions[:half])
    kept = where_true(sources[:half] < 0)
    found, scores[half:] = matcher.best(positions[half:], positions[kept])
    sources[half:] = _lookup(kept, found)
    left = half + where_true(found < 0)
    found, scores[left] = sweep(matcher, positions[left])
    sources[left] = _lookup(left, found)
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
    earlier, order = chained.base.sort(stable=True)
    earlier, later = torch.stack([earlier, chained.queries[order]]).cpu().numpy()
    sources, starts = np.unique(earlier, return_index=True)
    dropped: set[int] = set()
    for source, copies in zip(sources.tolist(), np.split(later, starts[1:]), strict=False):
        if source not in dropped:
            dropped.update(copies.tolist())
    indices = torch.tensor(sorted(dropped), dtype=torch.long, device="cpu")
    return is_kept.index_fill_(0, upload(indices, is_kept.device), False)


def _lookup(table: Tensor, positions: Tensor) -> Tensor:
    """`table[positions]`, in which -1 stays -1."""
    return torch.cat([table, table.new_full((1,), -1)])[positions]


def _estimate_recall(matcher: Matcher, kept: Tensor, base: Tensor, dropped: int) -> Estimate:
    """From a fresh sample of the `kept` items, each compared with all of the `base` before it."""
    if matcher.was_exhaustive or len(kept) == 0:
        return Estimate(1.0, 0.0)
    sample = kept[matcher.sample(len(kept), SAMPLE_SIZE, "recall")]
    misses = int((matcher.best(sample, base, exhaustive=True, earlier=True)[0] >= 0).sum())
    return recall_from(misses, len(sample), len(kept), dropped)


def recall_from(misses: int, sampled: int, population: int, found: int) -> Estimate:
    """The recall, if `found` items were matched and a sample of the others held so many misses."""
    scale = population / sampled
    # One miss more in the error, so that a sample with none does not claim certainty.
    error = scale * math.sqrt((misses + 1) * (1 - misses / sampled) * (1 - 1 / scale))
    total = max(found + scale * misses, 1)
    return Estimate(1 - scale * misses / total, min(1.0, error * max(found, 1) / total**2))
