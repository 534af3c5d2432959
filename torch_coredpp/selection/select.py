"""Choose a diverse subset in one call.

The input is prepared here, once, before any path is chosen: masks, classes, the bandwidth, the
precision and exact copies. `solvers.pick` then solves the `Problem` whole or in clusters.
"""

import math
import numbers
from collections.abc import Mapping, Set
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..clusters.copies import best_of_equals, originals
from ..clusters.neighbours import surely_nearest
from ..items.checks import check_enough_quality, warn_of_zero_rows
from ..items.data_set import DataSet, home_of, working_ranks
from ..items.indices import as_classes, as_given, as_indices
from ..kernels import RBF, KernelLike, as_kernel
from ..support.arguments import as_choice, as_count, as_seed, check_k
from ..support.memory import require_memory
from ..support.numerics import add_rows, where_true
from ..support.precision import TINY, full_precision, upload, warn
from ..support.randomness import new_generator, seeded_generator, uniform
from ..support.ranks import Ranks
from ..support.switches import SWITCHES
from ..support.types import (
    ArrayLike,
    Embeddings,
    Indices,
    ProcessGroup,
    SelectMethod,
)
from .facility_location import FacilityLocation, QuickFacilityLocation
from .in_clusters import batch_pairs
from .k_center import KCenter
from .logdet import LogDeterminant, warn_of_low_rank
from .objective import Objective
from .problem import Problem, Sizes
from .quotas import EVERY_CLASS, choose_without_repeats, interleave, quotas_for
from .sample import Sample
from .solvers import pick
from .target import cover_target

METHODS: dict[str, type[Objective]] = {
    "sample": Sample,
    "greedy": LogDeterminant,
    "representative": FacilityLocation,
    "farthest": KCenter,
}
# The tables for each item, and what a block's temporaries take for each of its elements.
_BYTES_PER_ITEM = 160
_BYTES_PER_ELEMENT = 6
# Beside that of the best item that was not picked.
_NEGLIGIBLE_QUALITY = 1e-3
_IN_PARTS = "Select from each part of the rows in turn, and then from all their picks."


@full_precision
@torch.no_grad()
def select(
    embeddings: Embeddings,
    k: int | float | Mapping[Any, int],
    *,
    method: SelectMethod = "sample",
    kernel: KernelLike = "rbf",
    quality: ArrayLike | None = None,
    given: Indices | Set[int] | None = None,
    seed: int | None = None,
    progress: bool = False,
    labels: ArrayLike | None = None,
    target: Embeddings | None = None,
    group: ProcessGroup = None,
    exact: bool = False,
    device: torch.device | str | int | None = None,
    scores: ArrayLike | None = None,
    against: Embeddings | None = None,
) -> Tensor:
    """The indices of k diverse items: int64 of shape (k,), on the embeddings' device.

    Any k up to N works. Small problems are solved exactly, and large ones within clusters of
    similar items. Under every method but "sample", the best picks come first.

    Args:
        embeddings: (N, ...), flattened to (N, d), or a path or `Shards`. Or the (N, N) matrix with
            `kernel="precomputed"`.
        k: A count, a share of N strictly between 0 and 1, or with `labels` a count for each label.
        method: "sample" draws at random from the k-DPP. The others add one item at a time: "greedy"
            the one that raises the determinant most, "representative" the one that raises the
            coverage Σ_i q_i² max_j L(i, j) most (facility location), and "farthest" the one
            farthest from all picks (k-center).
        kernel: As for `CoreDPP`.
        quality: (N,) non-negative weights. Under "representative" they say how much each item
            counts among those to cover, so a pick may itself be of low quality. Under the other
            methods, and with `target`, an item of twice the quality gains four times as much as a
            pick. An item of zero quality is never chosen.
        given: Indices or a mask of items already held. They repel, and are not returned.
        seed: Makes "sample" repeatable; with None it follows the global generator. For the other
            methods it varies the clusters of a large selection, and None is 0.
        progress: Whether to show progress bars.
        labels: (N,) classes. Each gets an equal share of k, as far as its size allows. Items
            labelled -100 are never chosen.
        target: Rows of another set, for "representative" to cover in place of the embeddings.
        group: A `torch.distributed` process group. Each rank then passes its own shard of all but
            the indices in `given`, and all get the same picks, numbered in rank order.
        exact: Whether to take the exact path however long it needs. If memory cannot hold that,
            it raises `MemoryError` at once.
        device: Where to work. By default, where the embeddings are. Rows elsewhere are moved
            once if they fit, and else sent in blocks.
        scores: (N,) how good each item is as a pick, from 0 up. Under "representative", item j
            offers item i the value s_i min(s_i, s_j) L(i, j), so a poor item cannot stand in for a
            good one. Otherwise, and with `target`, they multiply `quality`. An item of score 0 is
            never chosen.
        against: Rows that you already have. They repel as given items do, and with `labels` they
            repel every class.

    Example:
        >>> select([[0.0], [0.1], [5.0], [9.0]], 2, method="greedy", given=[0])
        tensor([3, 2])
    """
    home = home_of(embeddings)
    ranks = working_ranks(group, device, home)
    with ranks.together():
        objective = METHODS[as_choice(method, "method", list(METHODS))]
        _check_options(k, method, labels, target)
        seed = ranks.first(_seed_for(objective, seed))
        options = {"k": k, "method": method, "labels": labels is not None, "exact": exact}
        others = {"target": target, "against": against}
        data = DataSet(
            ranks, embeddings, as_kernel(kernel), quality, options=options, others=others
        )
        scores = data.read_weights(scores, "scores")
        tables = _BYTES_PER_ITEM * ranks.total
        require_memory(tables, ranks.device, f"Selecting among {ranks.total:,} items", _IN_PARTS)
        given = as_given(given, ranks, data.rows.dim)
        total = _total_picks(k, ranks.total, len(given))
        weights = _weights(data, scores, given, total)
        classes = None
        quotas = [total]
        if labels is not None:
            classes, names = as_classes(labels, len(data.rows), ranks)
            classes = upload(classes, ranks.device)
            weights = weights * (classes >= 0)
            given = given[classes[given] >= 0]
            quotas = quotas_for(k if isinstance(k, Mapping) else total, classes[weights > 0], names)
        _require_room(data, objective, classes, len(given), max(quotas), exact)

        # With other sets, `places` says where each embedding lies among the rows of all.
        items, places, other_sets = data.prepare(objective.widening)
        if objective.uses_determinant:
            items.warn_of_far_rows()
        eligible = where_true(weights > 0)
        covers_itself = objective.compares_scores and target is None
        problem = Problem(
            items,
            candidates=places[eligible],
            weights=weights[eligible],
            given=torch.cat([places[given], other_sets["against"]]),
            seed=seed,
            exact=bool(exact),
            progress=progress and ranks.rank == 0,
        )
        if covers_itself and scores is not None:
            problem = replace(problem, scores=scores[eligible])
        del places, weights
        targets = other_sets["target"]
        if classes is None:
            positions = _choose(problem, objective, total, targets)
        else:
            classless = torch.full_like(other_sets["against"], EVERY_CLASS)
            classes = torch.cat([classes[eligible], classes[given], classless])
            equal = not isinstance(k, Mapping)
            positions = _choose_by_class(problem, objective, classes, quotas, equal, targets)
        if covers_itself and scores is None and data.quality is not None:
            _warn_of_negligible_picks(problem.weights, positions)
        picks = eligible[positions]
        warn_of_zero_rows(items.source, ranks.localise(picks)[1], ranks.own.start)
    return picks.to(home)


@full_precision
@torch.no_grad()
def nearest_picks(
    embeddings: Embeddings,
    picks: ArrayLike,
    *,
    kernel: KernelLike = "rbf",
    device: torch.device | str | int | None = None,
) -> Tensor:
    """(N,) each item's nearest pick, as a position in `picks`. A pick is its own nearest.

    It is exact for up to 4,096 picks, and for more while N × picks × (d + 32) is within 2³⁷. Beyond
    that an item meets the picks of its 8 nearest clusters, so a few get one that is not quite
    nearest.

    Args:
        embeddings: As for `select`.
        picks: (k,) indices.
        kernel: As for `CoreDPP`. Nearness is distance in its feature space.
        device: As for `select`.

    Example:
        >>> nearest_picks([[0.0], [0.1], [5.0], [9.0]], [3, 0]).bincount()
        tensor([2, 2])
    """
    home = home_of(embeddings)
    ranks = working_ranks(None, device, home)
    data = DataSet(ranks, embeddings, as_kernel(kernel))
    picks = as_indices(picks, ranks.total, ranks.device, "picks")
    if picks.ndim != 1 or len(picks) == 0:
        raise ValueError(
            f"picks have shape {tuple(picks.shape)}. Pass one or more indices, as from select."
        )
    items, everyone, _ = data.prepare()
    nearest = surely_nearest(items, everyone, picks)
    own = torch.arange(len(picks), device=ranks.device)
    return nearest.scatter_reduce_(0, picks, own, "amin", include_self=False).to(home)


@full_precision
@torch.no_grad()
def select_quickly(rows: Tensor, k: int, method: str, seed: int) -> Tensor:
    """`select` for a window of a stream, where "representative" is exact only for few rows."""
    objective = QuickFacilityLocation if method == "representative" else METHODS[method]
    data = DataSet(Ranks(None, rows.device), rows, RBF())
    items, everyone, _ = data.prepare(objective.widening)
    weights = torch.ones_like(everyone, dtype=torch.float64)
    problem = Problem(items, everyone, weights, everyone[:0], seed)
    return _choose(problem, objective, k, everyone[:0])


class _Distinct(NamedTuple):
    """A problem without its exact copies.

    Attributes:
        problem: Among the originals, which may stand for their copies' weights too.
        originals: Their positions in the whole problem.
        copies: The positions of the others, best first.
        groups: A number for each original's row, which those of different classes may share.
    """

    problem: Problem
    originals: Tensor
    copies: Tensor
    groups: Tensor


def _choose(problem: Problem, objective: type[Objective], k: int, targets: Tensor) -> Tensor:
    """The positions of k picks."""
    distinct = _without_copies(problem, objective, None, targets)
    wanted = min(k, len(distinct.originals))
    picks = distinct.copies[: k - wanted]
    if wanted:
        chosen = _pick_or_cover(distinct.problem, wanted, objective, targets)
        picks = torch.cat([distinct.originals[chosen], picks])
    if objective.uses_determinant:
        warn_of_low_rank(problem.items, problem.candidates[picks], problem.given, k - wanted)
    return picks


def _choose_by_class(
    problem: Problem,
    objective: type[Objective],
    classes: Tensor,
    quotas: list[int],
    equal: bool,
    targets: Tensor,
) -> Tensor:
    """The picks' positions. `classes` are those of the candidates, and then of the given items."""
    distinct = _without_copies(problem, objective, classes, targets)
    given_classes = classes[len(problem) :]
    chosen = choose_without_repeats(
        distinct.problem,
        None if len(targets) else objective,
        partial(_pick_or_cover, objective=objective, targets=targets),
        torch.cat([classes[distinct.originals], given_classes]),
        quotas,
        distinct.groups,
    )
    picks = torch.cat([distinct.originals[chosen], distinct.copies])
    picks = picks[interleave(classes[picks], quotas, equal)]
    if objective.uses_determinant:
        # The class with most picks is the likeliest to exceed the kernel's rank.
        largest = quotas.index(max(quotas))
        judged = picks[classes[picks] == largest]
        given = problem.given[(given_classes == largest) | (given_classes == EVERY_CLASS)]
        copies = int(torch.isin(judged, distinct.copies).sum())
        warn_of_low_rank(problem.items, problem.candidates[judged], given, copies)
    return picks


def _pick_or_cover(problem: Problem, k: int, objective: type[Objective], targets: Tensor) -> Tensor:
    if len(targets):
        return cover_target(problem, k, targets)
    return pick(problem, objective, k)


def _without_copies(
    problem: Problem, objective: type[Objective], classes: Tensor | None, targets: Tensor
) -> _Distinct:
    """Keep one original of each row, or with `classes` one in each class.

    This is the one rule for exact copies: they count as one item, and a copy of a pick or of a
    given item is chosen only when nothing else is left.
    """
    count = len(problem)
    priority = problem.weights if problem.scores is None else problem.scores
    if objective.is_random:
        # A k-DPP takes at most one of the copies, each in proportion to its weight.
        noise = uniform((count,), seeded_generator(problem.seed, "copies"), priority.device)
        priority = priority / noise.log_().neg_().clamp_min_(TINY**0.5)
    priority = torch.cat([priority, priority.new_full(problem.given.shape, math.inf)])
    index = torch.cat([problem.candidates, problem.given])
    groups = originals(problem.items, index, priority)[:count]
    sources = groups
    if classes is not None:
        in_class = best_of_equals(groups + len(index) * classes[:count], priority[:count])
        sources = torch.where(groups < count, in_class, groups)
    is_original = sources == torch.arange(count, device=index.device)
    kept = where_true(is_original)
    if len(kept) == count:
        return _Distinct(problem, kept, kept[:0], groups)
    copies = where_true(~is_original)
    copies = copies[priority[copies].argsort(descending=True, stable=True)]
    masses = None
    if objective.adds_weights and len(targets) == 0:
        masses = add_rows(torch.zeros_like(priority), sources, problem.weights)[kept]
    return _Distinct(problem.among(kept, masses), kept, copies, groups[kept])


def _seed_for(objective: type[Objective], seed: int | None) -> int:
    """Without a seed, a draw follows the global generator, and the other methods repeat."""
    if seed is not None:
        seed = as_seed(seed)
    if objective.is_random:
        return new_generator(seed).initial_seed()
    return seed or 0


def _warn_of_negligible_picks(weights: Tensor, picks: Tensor) -> None:
    best_left = weights.index_fill(0, picks, 0).max()
    count = int((weights[picks] < _NEGLIGIBLE_QUALITY**2 * best_left).sum())
    if count:
        warn(
            UserWarning(
                f"{count:,} of the {len(picks):,} picks have a negligible quality. Under "
                "method='representative', quality says only how much an item counts among those "
                "to cover. To keep poor items from being picked, pass those values as scores=."
            )
        )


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


def _total_picks(k: Any, count: int, given: int) -> int:
    """k as a count. A mapping is checked class by class, and here stands for 1."""
    if _is_share(k):
        k = max(1, round(float(k) * count))
    total = 1 if isinstance(k, Mapping) else as_count(k, "k")
    check_k(total, count - given, "items that are not given" if given else "items")
    return total


def _weights(data: DataSet, scores: Tensor | None, given: Tensor, k: int) -> Tensor:
    """(N,) squares of quality × score, the largest being 1, and 0 for what cannot be chosen."""
    quality = data.quality
    if quality is None:
        quality = torch.ones(data.ranks.total, dtype=torch.float64, device=data.ranks.device)
    quality = quality.index_fill(0, given, 0)
    check_enough_quality(quality, k)
    if scores is not None:
        quality = quality * scores
        check_enough_quality(quality, k, "scores")
    can_be_chosen = quality.square() > 0
    return (quality / quality.max()).square_().clamp_min_(TINY) * can_be_chosen


def _require_room(
    data: DataSet,
    objective: type[Objective],
    classes: Tensor | None,
    given: int,
    k: int,
    exact: bool,
) -> None:
    """Refuse, before any value is read, a selection whose peak the device could never hold."""
    ranks = data.ranks
    width = data.rows.dim
    count = ranks.total
    if classes is not None:
        count = int(classes[classes >= 0].bincount().max())
    sizes = Sizes(
        candidates=max(count - given, 1),
        targets=data.other_counts["target"] or count,
        given=min(given, count) + data.other_counts["against"],
        width=width,
        sharded=ranks.sharded,
    )
    if exact or objective.is_affordable(sizes, k):
        work = objective.bytes_to_solve(sizes, k, exact)
    else:
        pairs = min(batch_pairs(ranks.block_elements), count * SWITCHES.cluster_sizes[1])
        work = objective.bytes_per_pair * pairs
    block = min(ranks.block_elements, ranks.total * (width + min(k, 256)))
    needed = _BYTES_PER_ITEM * ranks.total + work + _BYTES_PER_ELEMENT * block
    what = f"Selecting among {ranks.total:,} items"
    remedy = _IN_PARTS
    if exact:
        what = f"Selecting exactly among {ranks.total:,} items"
        remedy = "Leave out exact=True, or lower k or N."
    require_memory(needed, ranks.device, what, remedy)
