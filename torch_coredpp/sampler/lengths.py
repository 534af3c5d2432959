"""Regroup batches by the lengths of their items, so that less padding is needed.

The items of a run of consecutive batches are dealt out again, longest first. No item leaves its
run, so each keeps its count in the epoch.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..items.convert import as_tensor

# The most batches in a run. A longer run pads less, and leaves its batches less to chance.
RUN_BATCHES = 64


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
    """The size, at `most`, that cuts `count` into the fewest pieces and leaves no small one."""
    return math.ceil(count / math.ceil(count / most))


def group_by_length(
    batches: Sequence[Tensor], lengths: Tensor, generator: torch.Generator
) -> list[Tensor]:
    """Batches of the same sizes and items, each of distinct items with similar lengths.

    Items may repeat between `batches` only if those are all of one size.
    """
    size = even_size(len(batches), RUN_BATCHES)
    grouped = []
    for start in range(0, len(batches), size):
        grouped += _regroup(batches[start : start + size], lengths, generator)
    return grouped


def _regroup(run: Sequence[Tensor], lengths: Tensor, generator: torch.Generator) -> list[Tensor]:
    # Drawn first, so that ranks which share a seed get their long batches at the same steps.
    order = torch.randperm(len(run), generator=generator, device="cpu").tolist()
    seed = int(torch.randint(1 << 62, (), generator=generator, device="cpu"))
    random = np.random.default_rng(seed)

    items, draws_left = np.unique(torch.cat(list(run)).numpy(), return_counts=True)
    longest_first = np.lexsort((random.random(len(items)), -lengths.numpy()[items]))
    items = items[longest_first]
    draws_left = draws_left[longest_first]

    grouped = list(run)
    for done, number in enumerate(order):
        # An item comes at most once in a batch, so one that has a draw for every batch still to be
        # filled cannot wait.
        is_due = draws_left == len(run) - done
        due = np.flatnonzero(is_due)
        waiting = np.flatnonzero((draws_left > 0) & ~is_due)
        taken = np.concatenate([due, waiting[: len(run[number]) - len(due)]])
        draws_left[taken] -= 1
        grouped[number] = torch.from_numpy(random.permutation(items[taken]))
    return grouped
