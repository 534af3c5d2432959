"""Choose a diverse subset in one call.

The input is prepared here, once, before any path is chosen: masks, classes, the bandwidth, the
precision and exact copies. `Method.solve` then hands the `Problem` to a solver.
"""

import math
import numbers
from collections.abc import Mapping, Set
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..clusters.copies import best_of_equals, originals
from ..clusters.neighbours import surely_nearest
from ..items.checks import check_enough_quality, warn_of_zero_rows
from ..items.data_set import DataSet, home_of, working_ranks
from ..items.indices import as_classes, as_given, as_indices
from ..items.ranks import Ranks
from ..kernels import RBF, KernelLike, as_kernel
from ..support.arguments import as_choice, as_count, as_seed, check_k
from ..support.memory import require_memory
from ..support.numerics import where_true
from ..support.precision import TINY, full_precision, upload
from ..support.switches import SWITCHES
from ..support.types import (
    ArrayLike,
    Embeddings,
    Indices,
    ProcessGroup,
    SelectMethod,
)
from .method import Method
from .objectives.facility_location import FacilityLocation, QuickFacilityLocation
from .objectives.k_center import KCenter
from .objectives.log_determinant import LogDeterminant
from .objectives.sample import Sample
from .objectives.target import cover_target
from .problem import Problem, Sizes
from .quotas import EVERY_CLASS, choose_without_repeats, interleave, quotas_for
from .solvers.in_clusters import batch_pairs

METHODS: dict[str, type[Method]] = {
    "sample": Sample,
    "greedy": LogDeterminant,
    "representative": FacilityLocation,
    "farthest": KCenter,
}
# The tables for each item and for each row that is only searched, and a chunk's temporaries.
_BYTES_PER_ITEM = 160
_BYTES_PER_OTHER_ROW = 80
_BYTES_PER_ELEMENT = 6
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
    """Choose k items that are unlike one another, and return their indices.

    Any k up to N works. A small problem is solved exactly, which means that every pair of items is
    looked at. For "representative", small is up to 16,384 rows. A larger problem is solved within
    clusters of similar items, which is much quicker and nearly as good. Under every method but
    "sample" the best picks come first, so the first part of the result is a good smaller selection.

    Exact copies of a row count as one item. A copy of a pick is chosen only when nothing else is
    left.

    Args:
        embeddings: One row for each of N items, as a tensor, an array or a table of shape (N, d).
            Further dimensions are flattened. It may also be a path or `Shards`, or with
            `kernel="precomputed"` the (N, N) matrix of similarities.
        k: How many items to choose. Pass an int for a count, or a float strictly between 0 and 1
            for a share of N. With `labels` it may be a mapping from each label to its count.
        method: What makes a subset good. "representative" chooses typical items, so that every
            item has a similar pick (facility location). "farthest" adds, in turn, the item that is
            farthest from all picks (k-center). "greedy" adds the item that the picks explain
            least, which raises the determinant of their similarities most. "sample" draws a random
            subset with a probability in proportion to that determinant (a k-DPP).
        kernel: How the similarity of two rows is measured. "rbf" falls with their distance, on a
            scale that is chosen from the data. The others are "cosine", "linear", "precomputed",
            an object from `torch_coredpp.kernels`, or a function that maps (n, d) and (m, d) rows
            to their (n, m) similarities.
        quality: N non-negative weights. An item with twice the quality counts four times as much.
            Under "representative" it counts as an item to be covered, so a pick may itself be of
            low quality. Under the other methods, and with `target`, it counts as a pick. An item
            of zero quality is never chosen.
        given: The indices of items that you already have, or a mask of N booleans. The picks keep
            away from these items, which are not returned.
        seed: An int that makes "sample" repeatable. With None, "sample" follows torch's global
            generator. The other methods always repeat, and a seed only varies the clusters of a
            large selection.
        progress: Whether to show progress bars.
        labels: The class of each of the N items. Each class gets an equal share of k, as far as
            its size allows. An item labelled -100 is never chosen.
        target: Rows of another set, of shape (T, d). "representative" then chooses the items that
            cover these rows, in place of the embeddings.
        group: A process group of `torch.distributed`. Each rank then passes its own shard of the
            rows and of every argument that has a value for each item. Items are numbered in the
            order of the ranks, also in `given`, and every rank gets the same picks.
        exact: Whether to look at every pair of items, however long that takes.
        device: Where to work. By default that is where the embeddings are. Rows that lie elsewhere
            are moved once if they fit, and are otherwise sent in chunks.
        scores: N non-negative values that say how good each item is as a pick. Under
            "representative", the best-scored of similar items is picked. Under the other
            methods, and with `target`, the scores multiply `quality`. An item with a score of 0 is
            never chosen.
        against: Rows that you already have, of shape (A, d). The picks keep away from them as from
            given items. With `labels`, the picks of every class do.

    Returns:
        k distinct indices, as an int64 tensor on the embeddings' device.

    Raises:
        ValueError: If k is more than the number of items that can be chosen, if the input holds
            NaN or infinity, or if arguments do not fit together.
        TypeError: If k is a float that is not strictly between 0 and 1.
        MemoryError: If the device could never hold the work. It is raised before any work is done.

    Warns:
        LowRankWarning: If under "sample" or "greedy" the kernel cannot tell k items apart.

    Example:
        >>> select([[0.0], [0.1], [5.0], [9.0]], 2, method="greedy", given=[0])
        tensor([3, 2])
    """
    home = home_of(embeddings)
    ranks = working_ranks(group, device, home)
    with ranks.together():
        objective = METHODS[as_choice(method, "method", list(METHODS))]
        _check_options(k, method, labels, target)
        seed = ranks.first(objective.seed_for(None if seed is None else as_seed(seed)))
        options = {"k": k, "method": method, "labels": labels is not None, "exact": exact}
        others = {"target": target, "against": against}
        data = DataSet(
            ranks, embeddings, as_kernel(kernel), quality, options=options, others=others
        )
        scores = data.read_weights(scores, "scores")
        _require_tables(data)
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
        objective.warn_of_bandwidth(items)
        eligible = where_true(weights > 0)
        problem = Problem(
            items,
            candidates=places[eligible],
            weights=weights[eligible],
            given=torch.cat([places[given], other_sets["against"]]),
            seed=seed,
            exact=bool(exact),
            progress=progress and ranks.rank == 0,
        )
        if target is None and scores is not None:
            problem = objective.with_scores(problem, scores[eligible])
        del places, weights
        targets = other_sets["target"]
        if classes is None:
            positions = _choose(problem, objective, total, targets)
        else:
            classless = torch.full_like(other_sets["against"], EVERY_CLASS)
            classes = torch.cat([classes[eligible], classes[given], classless])
            equal = not isinstance(k, Mapping)
            positions = _choose_by_class(problem, objective, classes, quotas, equal, targets)
        if target is None and scores is None and data.quality is not None:
            objective.warn_of_poor_picks(problem, positions)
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
    """Find the pick that is nearest to each item.

    Use it to weigh each pick by the number of items that it stands for, or to pass the picks'
    labels on to all items. A pick is always its own nearest.

    The result is exact for up to 4,096 picks, and for more while N × picks × (d + 32) is at most
    2³⁷. Beyond that an item is compared with the picks in its 8 nearest clusters, so a few items
    get a pick that is not quite the nearest.

    Args:
        embeddings: One row for each of N items, as a tensor, an array or a table of shape (N, d).
            Further dimensions are flattened. It may also be a path or `Shards`, or with
            `kernel="precomputed"` the (N, N) matrix of similarities.
        picks: The indices of one or more items, such as the result of `select`.
        kernel: What near means. Under "rbf" and "linear" it is the distance between two rows, and
            under "cosine" their angle. "precomputed", an object from `torch_coredpp.kernels`, or a
            function from (n, d) and (m, d) rows to (n, m) similarities may be passed too. The
            squared distance is then `L(x, x) + L(y, y) - 2 L(x, y)`, for the similarity L.
        device: Where to work. By default that is where the embeddings are.

    Returns:
        An int64 tensor of shape (N,) on the embeddings' device. It holds positions in `picks`, so
        `picks[result]` gives the indices of the items.

    Raises:
        ValueError: If `picks` is empty, is not one-dimensional or holds an index out of range, or
            if the embeddings hold NaN or infinity.
        MemoryError: If the device could never hold the work. It is raised before any work is done.

    Example:
        >>> nearest_picks([[0.0], [0.1], [5.0], [9.0]], [3, 0]).bincount()
        tensor([2, 2])
    """
    home = home_of(embeddings)
    ranks = working_ranks(None, device, home)
    data = DataSet(ranks, embeddings, as_kernel(kernel))
    what = f"Finding the nearest picks of {ranks.total:,} items"
    remedy = "Pass a part of the rows at a time, with the picks' rows among them."
    require_memory(_BYTES_PER_OTHER_ROW * ranks.total, ranks.device, what, remedy)
    picks = as_indices(picks, ranks.total, ranks.device, "picks")
    if picks.ndim != 1 or len(picks) == 0:
        raise ValueError(
            f"picks have shape {tuple(picks.shape)}. Pass one or more indices, as from select."
        )
    items, everyone, _ = data.prepare()
    nearest = surely_nearest(items, everyone, picks)
    # Among copies, each pick must still be its own nearest.
    positions = torch.arange(len(picks), device=ranks.device)
    nearest.scatter_reduce_(0, picks, positions, "amin", include_self=False)
    return nearest.to(home)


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


def _choose(problem: Problem, objective: type[Method], k: int, targets: Tensor) -> Tensor:
    """The positions of k picks."""
    distinct = _without_copies(problem, objective, None, targets)
    wanted = min(k, len(distinct.originals))
    picks = distinct.copies[: k - wanted]
    if wanted:
        chosen = _pick_or_cover(distinct.problem, wanted, objective, targets)
        picks = torch.cat([distinct.originals[chosen], picks])
    objective.warn_of_low_rank(problem.items, problem.candidates[picks], problem.given, k - wanted)
    return picks


def _choose_by_class(
    problem: Problem,
    objective: type[Method],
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
    # The class with most picks is the likeliest to exceed the kernel's rank.
    largest = quotas.index(max(quotas))
    judged = picks[classes[picks] == largest]
    given = problem.given[(given_classes == largest) | (given_classes == EVERY_CLASS)]
    copies = int(torch.isin(judged, distinct.copies).sum())
    objective.warn_of_low_rank(problem.items, problem.candidates[judged], given, copies)
    return picks


def _pick_or_cover(problem: Problem, k: int, objective: type[Method], targets: Tensor) -> Tensor:
    if len(targets):
        return cover_target(problem, k, targets)
    return objective.choose(problem, k)


def _without_copies(
    problem: Problem, objective: type[Method], classes: Tensor | None, targets: Tensor
) -> _Distinct:
    """Keep one original of each row, or with `classes` one in each class.

    This is the one rule for exact copies: they count as one item, and a copy of a pick or of a
    given item is chosen only when nothing else is left.
    """
    count = len(problem)
    priority = objective.priorities(problem)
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
    # A copy adds no row to cover where the rows to cover are another set.
    distinct = problem.among(kept) if len(targets) else objective.merged(problem, kept, sources)
    return _Distinct(distinct, kept, copies, groups[kept])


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
    if data.quality is None:
        quality = torch.ones(data.ranks.total, dtype=torch.float64, device=data.ranks.device)
        quality.index_fill_(0, given, 0)
    else:
        quality = data.quality.index_fill(0, given, 0)
        check_enough_quality(quality, k)
    if scores is not None:
        quality = quality * scores
        check_enough_quality(quality, k, "scores")
    can_be_chosen = quality.square() > 0
    return (quality / quality.max()).square_().clamp_min_(TINY) * can_be_chosen


def _require_tables(data: DataSet) -> int:
    """The bytes of the tables for all rows. It refuses at once what the device could never hold."""
    ranks = data.ranks
    needed = _BYTES_PER_ITEM * ranks.total
    what = f"Selecting among {ranks.total:,} items"
    require_memory(needed, ranks.device, what, _IN_PARTS)
    for name, count in data.other_counts.items():
        needed += _BYTES_PER_OTHER_ROW * count
        remedy = f"Pass a sample of those rows as {name}."
        require_memory(needed, ranks.device, f"{what} with {count:,} rows of {name}", remedy)
    return needed


def _require_room(
    data: DataSet,
    objective: type[Method],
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
        pairs = min(batch_pairs(ranks.chunk_elements), count * SWITCHES.cluster_sizes[1])
        work = objective.bytes_per_pair * pairs
    chunk = min(ranks.chunk_elements, ranks.total * (width + min(k, 256)))
    needed = _require_tables(data) + work + _BYTES_PER_ELEMENT * chunk
    what = f"Selecting among {ranks.total:,} items"
    remedy = _IN_PARTS
    if exact:
        what = f"Selecting exactly among {ranks.total:,} items"
        remedy = "Leave out exact=True, or lower k or N."
    require_memory(needed, ranks.device, what, remedy)
