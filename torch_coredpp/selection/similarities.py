"""The similarity of a facility to a client, under the scales and scores of facility location."""

from collections.abc import Iterable

import torch
from torch import Tensor

from ..clusters.jobs import rows_per_load
from ..clusters.neighbours import Tile, positions_in, search_tiles
from ..items.items import Positions
from ..kernels.fitted import FittedKernel
from ..support.numerics import pooled_maxima
from ..support.switches import SWITCHES
from .problem import Problem


def similarities_of(
    fitted: FittedKernel, points: Tensor, targets: Tensor, scales: Tensor | None
) -> Tensor:
    """(..., n, T) those of candidates to the targets, under any (..., n, 1) `scales`.

    Without scales all values are less the kernel's offset, which changes no gain and keeps digits.
    """
    if scales is None:
        return fitted.similarities(points, targets)
    return fitted.submatrix(points, targets).mul_(scales.to(points.dtype))


def discounted(values: Tensor, offset: float, own: Tensor, theirs: Tensor) -> Tensor:
    """The `values`, which lack `offset`, cut in place by a candidate's `own` score over a target's.

    The scores are float64, of shapes (..., n, 1) and (..., 1, T).
    """
    logs = own.log().to(values.dtype) - theirs.log().to(values.dtype)
    shares = logs.clamp_max_(0).exp_()
    return values.mul_(shares).add_(shares.sub_(1), alpha=offset)


def offered(
    problem: Problem,
    facilities: Positions,
    points: Tensor,
    clients: Positions,
    client_points: Tensor,
) -> Tensor:
    """(n, T) the similarities of `facilities` to `clients`. Both are positions in the `problem`."""
    fitted = problem.items.fitted
    scales = None if problem.targets is None else problem.weights[facilities].unsqueeze(1)
    values = similarities_of(fitted, points, client_points, scales)
    if problem.scores is None:
        return values
    own = problem.scores[facilities].unsqueeze(1)
    theirs = problem.scores[clients].unsqueeze(0)
    return discounted(values, fitted.offset, own, theirs)


def all_similarities(problem: Problem, facilities: Tensor) -> Tensor:
    """(n, T) those of a few `facilities` to every target, whose rows are never all held at once."""
    fitted = problem.items.fitted
    targets = problem.to_cover[0]
    points = problem.points_at(problem.candidates[facilities])
    centred = fitted.centred(points, points)
    pieces = []
    for clients in positions_in(targets).split(rows_per_load(problem.items)):
        client_points = fitted.centred(problem.points_at(targets[clients]), points)
        pieces.append(offered(problem, facilities, centred, clients, client_points))
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces, 1)


def best_facilities(
    problem: Problem, facilities: Tensor, tiles: Iterable[Tile], count: int
) -> tuple[Tensor, Tensor]:
    """(T, count) each target's highest similarities to the `facilities`, and which those are.

    The `facilities` are positions in the `problem`. Only the pairs in the `tiles` are looked at.
    The best of those is certain, and the next may give way to a slightly less similar one.
    """
    fitted = problem.items.fitted

    def cheapest(points: Tensor, others: Tensor, tile: Tile, most: int) -> tuple[Tensor, Tensor]:
        if problem.targets is None and problem.scores is None:
            values, which = fitted.most_similar(others, points, most)
        else:
            values = offered(problem, facilities[tile.base], others, tile.queries, points)
            values, which = pooled_maxima(values, most)
        return values.neg_(), which

    base = problem.candidates[facilities]
    costs, places = search_tiles(problem.items, problem.to_cover[0], base, tiles, cheapest, count)
    return costs.neg_(), places


def strengths_of(problem: Problem, index: Tensor, weights: Tensor | float) -> Tensor:
    """The lengths of the items at `index` in the kernel's feature space, times their `weights`."""
    fitted = problem.items.fitted

    def diagonal(rows: Tensor, _: Positions) -> Tensor:
        return fitted.diagonal(fitted.points(rows))

    return weights * problem.items.map(index, diagonal, torch.float64).sqrt()


def strongest(problem: Problem, strengths: Tensor) -> Tensor:
    """The positions of the highest `strengths`, whose items may serve even a far client best."""
    count = min(len(strengths), SWITCHES.search_rows // 4)
    return problem.items.on_rank_zero(lambda: strengths.topk(count).indices)
