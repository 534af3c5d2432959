"""Choose a diverse subset in one call."""

import numbers
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..cells.neighbours import nearest_items
from ..items.containers import as_tensor
from ..items.indices import as_given, as_indices
from ..items.labels import as_classes
from ..items.values import check_enough_quality, warn_of_zero_rows
from ..kernels import KernelLike, as_kernel
from ..support.arguments import as_choice, as_count, as_seed, check_k
from ..support.memory import require_memory
from ..support.precision import TINY, full_precision, precise_device
from ..support.randomness import new_generator
from ..support.ranks import Ranks
from .farthest import FarthestFirst
from .greedy import Greedy
from .intake import Intake, home_of
from .levels import choose
from .problem import Method, SelectionProblem
from .quotas import choose_by_class, quotas_for
from .representative import Representative
from .sample import Sample
from .target import cover_target

__all__ = ["nearest_picks", "select"]

_METHODS: dict[str, Method] = {
    "sample": Sample(),
    "greedy": Greedy(),
    "representative": Representative(),
    "farthest": FarthestFirst(),
}
_BYTES_PER_ITEM = 120


@full_precision
@torch.no_grad()
def select(
    embeddings: Any,
    k: int | float | Mapping[Any, int],
    *,
    method: str = "sample",
    kernel: KernelLike = "rbf",
    quality: Any = None,
    given: Any = None,
    seed: int | None = None,
    progress: bool = False,
    labels: Any = None,
    target: Any = None,
    group: Any = None,
) -> Tensor:
    """The indices of k diverse items: int64 of shape (k,), on the embeddings' device.

    Any k up to N works. Small problems are solved exactly, and large ones within cells of similar
    items. Under every method but "sample", the best picks come first.

    Args:
        embeddings: (N, ...), flattened to (N, d), or the (N, N) matrix with `kernel="precomputed"`.
        k: A count, a share of N strictly between 0 and 1, or with `labels` a count for each label.
        method: "sample" draws at random from the k-DPP. The others add one item at a time: "greedy"
            the one that raises the determinant most, "representative" the one that raises the
            coverage Σ_i q_i² max_j L(i, j) most (facility location), and "farthest" the one
            farthest from all picks (k-center).
        kernel: As for `CoreDPP`.
        quality: (N,) non-negative weights. An item of zero quality is never chosen.
        given: Indices or a mask of items already held. They repel, and are not returned.
        seed: Makes "sample" repeatable; with None it follows the global generator. For the other
            methods it varies the cells of a large selection, and None is 0.
        progress: Whether to show progress bars.
        labels: (N,) classes. Each gets an equal share of k, as far as its size allows. Items
            labelled -100 are never chosen.
        target: Rows of another set, for "representative" to cover in place of the embeddings.
        group: A `torch.distributed` process group. Each rank then passes its own shard of all but
            the indices in `given`, and all get the same picks, numbered in rank order.

    Example:
        >>> select([[0.0], [0.1], [5.0], [9.0]], 2, method="greedy", given=[0])
        tensor([3, 2])
    """
    home = home_of(embeddings)
    ranks = Ranks(group, precise_device(home))
    with ranks.together():
        solver = _METHODS[as_choice(method, "method", list(_METHODS))]
        _check_options(k, method, labels, target)
        seed = None if seed is None else as_seed(seed)
        seed = ranks.first((seed or 0) if solver.ordered else new_generator(seed).initial_seed())
        options = {"k": k, "method": method, "labels": labels is not None}
        intake = Intake(ranks, embeddings, quality, target, "target", as_kernel(kernel), **options)
        total, held = ranks.total, _given(given, ranks)
        if _is_share(k):
            k = max(1, round(float(k) * total))  # type: ignore[arg-type]
        count = 1 if isinstance(k, Mapping) else as_count(k, "k")
        check_k(count, total - len(held), "items that are not given" if len(held) else "items")
        remedy = "Select from each part of the rows in turn, and then from all their picks."
        require_memory(
            _BYTES_PER_ITEM * total, ranks.device, f"Selecting among {total:,} items", remedy
        )
        candidates, weights = _candidates(intake.quality, held, count, ranks)
        if labels is not None:
            classes, names = as_classes(labels, ranks.own.stop - ranks.own.start, ranks)
            classes = classes.to(ranks.device)
            known = classes[candidates]
            quotas = quotas_for(k if isinstance(k, Mapping) else count, known[known >= 0], names)
        items, own, targets = intake.bind(solver.widening)
        index = candidates if target is None else own[candidates]
        problem = SelectionProblem(
            items, index, weights, own[held], seed, progress and ranks.rank == 0
        )

        def solve(some: SelectionProblem, k: int) -> Tensor:
            return choose(some, solver, k) if target is None else cover_target(some, k, targets)

        if labels is None:
            del own
            picks = candidates[solve(problem, count)]
        else:
            classes = own.new_full((items.ranks.total,), -1).index_put_((own,), classes)
            batched, equal = solver if target is None else None, not isinstance(k, Mapping)
            picks = candidates[choose_by_class(problem, batched, solve, classes, quotas, equal)]
        warn_of_zero_rows(items.source, ranks.localise(picks)[1], ranks.own.start)
    return picks.to(home)


@full_precision
@torch.no_grad()
def nearest_picks(embeddings: Any, picks: Any, *, kernel: KernelLike = "rbf") -> Tensor:
    """(N,) each item's nearest pick, as a place in `picks`. A pick is its own nearest.

    It is exact for up to 4,096 picks, and for more while N × picks × (d + 32) is within 2³⁷. Beyond
    that an item meets the picks of its 8 nearest cells, so a few get one that is not quite nearest.

    Args:
        embeddings: As for `select`.
        picks: (k,) indices.
        kernel: As for `CoreDPP`. Nearness is distance in its feature space.

    Example:
        >>> nearest_picks([[0.0], [0.1], [5.0], [9.0]], [3, 0]).bincount()
        tensor([2, 2])
    """
    home = home_of(embeddings)
    ranks = Ranks(None, precise_device(home))
    intake = Intake(ranks, embeddings, None, None, "picks", as_kernel(kernel))
    picks = as_indices(picks, ranks.total, ranks.device, "picks")
    if picks.ndim != 1 or len(picks) == 0:
        raise ValueError(
            f"picks have shape {tuple(picks.shape)}. Pass one or more indices, as from select."
        )
    items, everyone, _ = intake.bind()
    places = nearest_items(items, everyone, picks)[1].squeeze(1)
    return places.scatter_reduce_(
        0, picks, everyone.new_ones(len(picks)).cumsum(0) - 1, "amin", include_self=False
    ).to(home)


def _is_share(k: Any) -> bool:
    return isinstance(k, numbers.Real) and 0 < k < 1  # type: ignore[operator]


def _check_options(k: Any, method: str, labels: Any, target: Any) -> None:
    if isinstance(k, Mapping) and labels is None:
        raise ValueError("k is a count for each label, but there are no labels. Pass labels=.")
    if isinstance(k, numbers.Real) and not isinstance(k, numbers.Integral) and not _is_share(k):
        raise TypeError(
            f"k must be an integer, or a share strictly between 0 and 1, got {k!r}. "
            "Pass an int for a count."
        )
    if target is not None and method != "representative":
        raise ValueError(
            f"target does not combine with method={method!r}, which covers nothing. "
            "Pass method='representative'."
        )


def _given(given: Any, ranks: Ranks) -> Tensor:
    """Those of all ranks. A boolean mask of a shard's length is that shard's."""
    if not ranks.sharded:
        return as_given(given, ranks.total, ranks.device)
    flags = as_tensor(given, "given") if hasattr(given, "__getitem__") else None
    if flags is not None and flags.dtype == torch.bool and len(flags) < ranks.total:
        held = as_given(flags, ranks.counts[ranks.rank], ranks.device) + ranks.own.start
    else:
        held = as_given(given, ranks.total, ranks.device)
    return torch.cat(ranks.all_gather_object(held.cpu())).unique().to(ranks.device)


def _candidates(
    quality: Tensor | None, held: Tensor, k: int, ranks: Ranks
) -> tuple[Tensor, Tensor]:
    """The items that can be chosen, and their squared qualities, the largest being 1."""
    ones = torch.ones(ranks.total, dtype=torch.float64, device=ranks.device)
    quality = (ones if quality is None else quality).index_fill(0, held, 0)
    check_enough_quality(quality, k)
    candidates = quality.square().nonzero().squeeze(1)
    return candidates, (quality[candidates] / quality.max()).square_().clamp_min_(TINY)
