"""Regroup batches by the lengths of their items, so that less padding is needed.

The items of a *run* of consecutive batches are dealt out again. No item leaves its run, so each
keeps its count in the epoch.

1. The run is sorted by length, and cut into batches. That pads least, but leaves no diversity.
2. Neighbouring batches of nearly one length are pooled into a *bucket*. Its items are lined up with
   similar ones side by side, and dealt to its batches in turn, which parts them again.
3. The batches are shuffled a few at a time, so that those of one step stay alike in length.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..items.convert import as_tensor

# The most batches in a run. A longer run pads less, and has larger buckets to deal from.
RUN_BATCHES = 256
# The longest item of a bucket is at most so many times its shortest, unless it is one batch.
_BUCKET_RATIO = 1.25
# So many batches of like length come in a row. Accelerate hands consecutive batches to the ranks,
# and a step takes as long as its longest batch.
_BATCHES_IN_A_ROW = 8

Array = np.ndarray[Any, Any]


def as_lengths(lengths: Any, count: int | None) -> Tensor | None:
    """(N,) float64 lengths on the CPU, or None. With a `count`, N must be that."""
    if lengths is None:
        return None
    values = as_tensor(lengths, "lengths").detach().cpu().to(torch.float64, copy=True)
    if values.ndim != 1:
        raise ValueError(
            f"lengths have shape {tuple(values.shape)}. Pass one number for each item, such as "
            "its count of tokens."
        )
    if count is not None and len(values) != count:
        raise ValueError(
            f"There are {len(values)} lengths for {count} items. Pass one for each item, in the "
            "dataset's order."
        )
    is_bad = ~(values.isfinite() & (values >= 0))
    if is_bad.any():
        item = int(is_bad.nonzero()[0])
        raise ValueError(
            f"lengths must be finite and not negative, but item {item} has {float(values[item])}. "
            "Pass each item's own length, such as its count of tokens."
        )
    return values


def even_size(count: int, most: int) -> int:
    """A size of about `most` that cuts `count` batches evenly, and between rows of like length."""
    size = count / math.ceil(count / most)
    return _BATCHES_IN_A_ROW * math.ceil(size / _BATCHES_IN_A_ROW)


def group_by_length(
    batches: Sequence[Tensor],
    lengths: Tensor,
    generator: torch.Generator,
    clusters: Tensor | None = None,
) -> list[Tensor]:
    """Batches of the same sizes and items, each of distinct items with similar lengths.

    Args:
        batches: Items on the CPU. They may repeat between batches only if those are of one size.
        lengths: (N,).
        generator: Ranks that pass the same state get their long batches at the same steps.
        clusters: (N,) on the CPU. Items with the same or neighbouring numbers are kept apart.
    """
    size = even_size(len(batches), RUN_BATCHES)
    grouped = list(batches)
    for start in range(0, len(batches), size):
        run = batches[start : start + size]
        seed = int(torch.randint(1 << 62, (), generator=generator, device="cpu"))
        random = np.random.default_rng(seed)
        positions = _positions_longest_first(len(run), random)
        by_length = _sorted_batches([run[position] for position in positions], lengths, random)
        dealt = []
        for bucket in _buckets(by_length, lengths.numpy()):
            dealt += _deal(bucket, clusters, random)
        for position, batch in zip(positions, dealt, strict=True):
            grouped[start + position] = batch
    return grouped


def _positions_longest_first(count: int, random: np.random.Generator) -> list[int]:
    """Where in a run its longest batch goes, its second longest, and so on."""
    rows = np.split(np.arange(count), range(_BATCHES_IN_A_ROW, count, _BATCHES_IN_A_ROW))
    shuffled = [random.permutation(rows[row]) for row in random.permutation(len(rows))]
    return np.concatenate(shuffled).tolist()


def _sorted_batches(run: list[Tensor], lengths: Tensor, random: np.random.Generator) -> list[Array]:
    """Batches of the run's sizes, which take its items longest first."""
    items, draws_left = np.unique(torch.cat(run).numpy(), return_counts=True)
    longest_first = np.lexsort((random.random(len(items)), -lengths.numpy()[items]))
    items = items[longest_first]
    draws_left = draws_left[longest_first]

    batches = []
    for done, batch in enumerate(run):
        # An item comes at most once in a batch, so one that has a draw for every batch still to be
        # filled cannot wait.
        is_due = draws_left == len(run) - done
        due = np.flatnonzero(is_due)
        waiting = np.flatnonzero((draws_left > 0) & ~is_due)
        taken = np.concatenate([due, waiting[: len(batch) - len(due)]])
        draws_left[taken] -= 1
        batches.append(items[taken])
    return batches


def _buckets(batches: list[Array], lengths: Array) -> Iterator[list[Array]]:
    """Consecutive `batches` of one size and nearly one length. The longest come first."""
    bucket = batches[:1]
    for batch in batches[1:]:
        is_alike = lengths[bucket[0]].max() <= _BUCKET_RATIO * lengths[batch].min()
        if not is_alike or len(batch) != len(bucket[0]):
            yield bucket
            bucket = []
        bucket.append(batch)
    yield bucket


def _deal(
    bucket: list[Array], clusters: Tensor | None, random: np.random.Generator
) -> list[Tensor]:
    """The bucket's items, dealt in turn. An item's repeats lie side by side, and so never meet."""
    items, counts = np.unique(np.concatenate(bucket), return_counts=True)
    order = random.permutation(len(items))
    if clusters is not None:
        order = order[clusters.numpy()[items[order]].argsort(kind="stable")]
    line = torch.from_numpy(items[order].repeat(counts[order]))
    return list(line.view(-1, len(bucket)).T)
