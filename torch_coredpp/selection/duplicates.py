"""Drop near copies, within a set or of another."""

import math
import numbers
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..cells.copies import originals
from ..kernels import KernelLike, as_kernel
from ..support.arguments import as_seed
from ..support.estimates import Estimate
from ..support.precision import full_precision, precise_device
from ..support.randomness import seeded_generator
from ..support.ranks import Ranks
from .intake import Intake, home_of
from .matches import Matcher

__all__ = ["Duplicates", "deduplicate"]

_RECALL_SAMPLE = 2048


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


@full_precision
@torch.no_grad()
def deduplicate(
    embeddings: Any,
    threshold: float = 0.95,
    *,
    kernel: KernelLike = "cosine",
    quality: Any = None,
    against: Any = None,
    seed: int | None = None,
    progress: bool = False,
    group: Any = None,
) -> Duplicates:
    """Drop each item whose similarity to a kept one is at least `threshold`.

    Items are taken by falling quality, and then by row. Every pair is compared while that is cheap.
    Beyond that an item meets those of its 8 nearest cells, so a few copies may be kept, and
    `recall` says how few. No item is dropped without a true match.

    Args:
        embeddings: As for `select`.
        threshold: A kernel value above 0 and at most 1.
        kernel: As for `CoreDPP`. It should give 1 for a row and itself.
        quality: (N,) non-negative values. Of two copies, the one with more is kept.
        against: Rows of another set, such as test data. Only items that copy one are then dropped.
        seed: Varies the cells, and the sample behind `recall`. None is 0.
        progress: Whether to show a progress bar.
        group: A `torch.distributed` process group. Each rank then passes its own shard, also of
            `against`, and all get the same result, numbered in rank order.

    Example:
        >>> deduplicate([[1.0, 0.0], [0.0, 1.0], [2.0, 0.1]]).source
        tensor([-1, -1,  0])
    """
    home = home_of(embeddings)
    ranks = Ranks(group, precise_device(home))
    with ranks.together():
        if not isinstance(threshold, numbers.Real) or not 0 < float(threshold) <= 1:
            raise ValueError(
                f"threshold must be above 0 and at most 1, got {threshold!r}. Try 0.95."
            )
        if quality is not None and against is not None:
            raise ValueError(
                "quality does not combine with against, whose rows are never dropped. Leave it out."
            )
        seed = ranks.first(0 if seed is None else as_seed(seed))
        function = as_kernel(kernel)
        intake = Intake(
            ranks, embeddings, quality, against, "against", function, threshold=threshold
        )
        items, own, others = intake.bind()
        with tqdm(
            desc="Deduplicating",
            unit="pair",
            unit_scale=True,
            disable=not progress or ranks.rank > 0,
        ) as bar:
            matcher = Matcher(items, float(threshold), seed, bar.update)
            if against is None:
                order = (
                    own
                    if intake.quality is None
                    else intake.quality.argsort(descending=True, stable=True)
                )
                places, values = _within(matcher, order)
                source = torch.empty_like(own).index_put_(
                    (order,), torch.where(places < 0, -1, order[places])
                )
                similarity = torch.empty_like(values).index_put_((order,), values)
                kept = order[places < 0]
            else:
                source, similarity = matcher.best(own, others)
                kept = own[source < 0]
            recall = _recall(
                matcher, kept, None if against is None else others, len(own) - len(kept)
            )
    keep = (source < 0).nonzero().squeeze(1)
    similarity = similarity if home == ranks.device else similarity.float()
    return Duplicates(keep.to(home), source.to(home), similarity.to(home), recall)


def _within(matcher: Matcher, order: Tensor) -> tuple[Tensor, Tensor]:
    """For the items in `order`, the place of each one's source or -1, and their similarity."""
    everyone = torch.arange(len(order), device=order.device)
    firsts = originals(matcher.items, order, torch.zeros_like(order))
    copies = (firsts != everyone).nonzero().squeeze(1)
    own = matcher.with_itself(order[copies])
    # A row of zeros is no match even for itself.
    copies, own = copies[own > 0], own[own > 0]
    rest = (
        torch.ones_like(order, dtype=torch.bool).index_fill_(0, copies, False).nonzero().squeeze(1)
    )
    places, values = matcher.sweep(order[rest])
    source = torch.empty_like(order).index_put_((rest,), torch.where(places < 0, -1, rest[places]))
    similarity = values.new_zeros(len(order)).index_put_((rest,), values)
    # An exact copy goes with its original, or to whatever that copies.
    firsts = firsts[copies]
    similarity[copies] = torch.where(source[firsts] < 0, own, similarity[firsts])
    source[copies] = torch.where(source[firsts] < 0, firsts, source[firsts])
    return source, similarity


def _recall(matcher: Matcher, kept: Tensor, others: Tensor | None, found: int) -> Estimate:
    """From a sample of the `kept` items, each compared with all earlier ones or all `others`."""
    if matcher.was_exhaustive or len(kept) == 0:
        return Estimate(1.0, 0.0)
    generator = seeded_generator(matcher.seed, "recall")
    sample = torch.randperm(len(kept), generator=generator, device="cpu")[:_RECALL_SAMPLE].to(
        kept.device
    )
    misses = int(matcher.has_match(kept, sample, others).sum())
    size, scale = len(sample), len(kept) / len(sample)
    # One miss more in the error, so that a sample with none does not claim certainty.
    error = scale * math.sqrt((misses + 1) * (1 - misses / size) * (1 - 1 / scale))
    total = max(found + scale * misses, 1)
    return Estimate(1 - scale * misses / total, min(1.0, error * max(found, 1) / total**2))
