"""Distances, sums and shares, computed alike on every device and in deterministic mode."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from .memory import chunk_slices
from .precision import TINY
from .transforms import in_transform

# Beyond these lengths, float32 products overflow or underflow.
FLOAT32_LENGTHS = (1e-12, 1e12)
# Long enough for vector instructions.
_LONG_ROW = 32
# Pooling more values at once would save no more time.
_LARGEST_POOL = 16
# A row is huge, like an attention sink or a fill value, at this many times the length that nine in
# ten of its set stay within.
_HUGE = 8
# TF32 drops this many of float32's 24 bits.
_DROPPED_BITS = 13
# `water_fill` finds a factor within e^±50, to the last digits of float64.
_LOG_RANGE = 100.0
_BISECTIONS = 48
# torch 2.4 cannot view a float as its bits under vmap, and this is the oldest that was seen to.
_VMAP_VIEWS_BITS = torch.__version__ >= "2.14"


def add_rows(totals: Tensor, index: Tensor, values: Tensor) -> Tensor:
    """Add `values[i]` to `totals[index[i]]` in place, in a repeatable order."""
    if totals.device.type != "cpu":
        return totals.index_put_((index,), values, accumulate=True)
    if values.ndim == 1:
        return totals.scatter_add_(0, index, values)
    if values.ndim == 2 and values.shape[1] >= _LONG_ROW:
        # On rows this is over twice as quick as `index_add_`, and uses every thread.
        return totals.scatter_add_(0, index.unsqueeze(1).expand_as(values), values)
    return totals.index_add_(0, index, values)


def unit_rows(rows: Tensor) -> Tensor:
    """Rows of length 1. A row of zeros stays as it is."""
    lengths = torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
    return rows / lengths.masked_fill(lengths == 0, 1)


def centred(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Shift both by the row of `b` nearest its mean, which an outlier cannot drag away."""
    if b.shape[-2] == 0:
        return a, b
    rows = b.detach()
    spread = torch.linalg.vector_norm(rows - rows.mean(-2, keepdim=True), dim=-1, keepdim=True)
    centre = rows.gather(-2, spread.argmin(-2, keepdim=True).expand_as(rows[..., :1, :]))
    shifted = a - centre
    if a is b:
        # `squared_distances` takes a shortcut for one and the same tensor.
        return shifted, shifted
    return shifted, b - centre


def rows_at(rows: Tensor, index: Tensor) -> Tensor:
    """The (B, m, d) rows at (B, m) `index` of (B, n, d) `rows`."""
    return rows.gather(1, index.unsqueeze(2).expand(-1, -1, rows.shape[2]))


def huge_length(lengths: Tensor, valid: Tensor) -> Tensor:
    """(B, 1) the length beyond which a row of a set is huge. Padding has a length of 0."""
    tenth = (valid.sum(1, keepdim=True) + 8) // 10
    usual = lengths.sort(dim=1, descending=True).values.gather(1, tenth)
    return torch.where(usual > 0, _HUGE * usual, math.inf)


def precise_products(a: Tensor, b: Tensor) -> Tensor:
    """(B, n, m) a bᵀ to float32's precision, even under TF32, which compiled code cannot turn off.

    TF32 keeps 11 bits of each factor, so the first 11 and the rest are multiplied apart.
    """
    if a.device.type == "cpu" or a.dtype != torch.float32:
        return a @ b.mT
    if a.shape[1] == 1:
        # One row needs no matrix product, which cuBLAS would be free to make in TF32.
        return (a * b).sum(2).unsqueeze(1)
    high_a = _first_bits(a.detach())
    high_b = _first_bits(b.detach())
    products = high_a @ high_b.mT
    products = products.baddbmm(a - high_a, b.mT)
    return products.baddbmm(high_a, (b - high_b).mT)


def _first_bits(values: Tensor) -> Tensor:
    """`values` rounded to what TF32 keeps. A compiler would undo this if it were arithmetic."""
    unit = 1 << _DROPPED_BITS
    if in_transform() and not _VMAP_VIEWS_BITS:
        # Veltkamp's splitting, which holds as long as it is not compiled.
        scaled = values * (unit + 1)
        return scaled - (scaled - values)
    bits = values.view(torch.int32) + unit // 2
    return (bits & -unit).view(torch.float32)


def squared_lengths(rows: Tensor) -> Tensor:
    """|x|² for each row, without a temporary as large as the rows."""
    return torch.linalg.vector_norm(rows, dim=-1).square()


def squared_distances(a: Tensor, b: Tensor, b_squares: Tensor | None = None) -> Tensor:
    """(..., n, m) squared distances between rows. The caller centres them, or they cancel.

    A caller that has the `squared_lengths` of `b` already may pass them.
    """
    products = a @ b.mT
    if a is b:
        a_squares = products.diagonal(dim1=-2, dim2=-1).clone()
        b_squares = a_squares
    else:
        a_squares = squared_lengths(a)
    if b_squares is None:
        b_squares = squared_lengths(b)
    must_copy = products.requires_grad or in_transform()
    out = None if must_copy else products
    distances = torch.add(b_squares.unsqueeze(-2), products, alpha=-2, out=out)
    return distances.add_(a_squares.unsqueeze(-1)).clamp_min_(0)


def gaussian(distances: Tensor, bandwidth: float | Tensor, lowest: float | None = None) -> Tensor:
    """The RBF kernel at squared `distances`. Its exponent stops at `lowest`."""
    exponents = distances * (-0.5 / bandwidth**2)
    if lowest is not None:
        exponents.clamp_min_(lowest)
    return exponents.exp_()


def nearest(
    points: Tensor,
    centres: Tensor,
    count: int | None = None,
    measure: Callable[[Tensor], Tensor] | None = None,
    least: Callable[[Tensor, int], tuple[Tensor, Tensor]] | None = None,
) -> tuple[Tensor, Tensor]:
    """The squared distance from each of (..., n, d) `points` to its nearest centre, and which.

    With a `count`, both have a last dimension for that many centres, the nearest first. `measure`
    maps some of the points to their distances from all centres, where these are not Euclidean.
    `least` takes the place of `smallest`, and may overwrite the values that it is given.
    """
    wanted = count or 1
    find_least = least or smallest
    distances = points.new_empty(*points.shape[:-1], wanted)
    labels = torch.empty_like(distances, dtype=torch.long)
    centre_squares = squared_lengths(centres).unsqueeze(-2)
    add_product = torch.addmm if points.ndim == 2 else torch.baddbmm
    for chunk in chunk_slices(points.shape[-2], centre_squares.numel(), points.device):
        some = points[..., chunk, :]
        if measure is None:
            # A point's own length changes no order, so it is added only to the least.
            values = add_product(centre_squares, some, centres.mT, alpha=-2)
        else:
            values = measure(some)
        distances[..., chunk, :], labels[..., chunk, :] = find_least(values, wanted)
    if measure is None:
        distances += squared_lengths(points).unsqueeze(-1)
    distances.clamp_min_(0)
    if count is None:
        return distances.squeeze(-1), labels.squeeze(-1)
    return distances, labels


def smallest(values: Tensor, count: int, in_order: bool = True) -> tuple[Tensor, Tensor]:
    """The `count` least values along the last dimension, and their positions."""
    if count == 1:
        least, positions = values.min(-1, keepdim=True)
    else:
        least, positions = values.topk(count, largest=False, sorted=in_order)
    return least, positions


def pooled_maxima(values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """(n, `count` or more) high values of each column of (m, n) `values`, and their rows.

    A CPU gives the highest of every few rows, among which the top `count` nearly all are (Chern et
    al., 2022). That is several times as quick as `topk`: see `benchmarks.fast_paths`.
    """
    size = min(len(values) // max(count, _LONG_ROW), _LARGEST_POOL)
    if size < 2 or not values.is_cpu:
        highest, rows = values.topk(count, 0, sorted=False)
        return highest.T, rows.T
    # With the columns as the channels of an image, pooling is vectorised, which `max` is not.
    image = values[None, :, None, :].permute(0, 3, 1, 2)
    maxima, rows = nn.functional.max_pool2d(image, (size, 1), ceil_mode=True, return_indices=True)
    return maxima[0, :, :, 0], rows[0, :, :, 0]


def kth_smallest(values: Tensor, k: int) -> Tensor:
    """`kthvalue`, which CUDA refused in deterministic mode before October 2025."""
    if 2 * k <= len(values):
        return values.topk(k, largest=False, sorted=False).values.max()
    return values.topk(len(values) + 1 - k, sorted=False).values.min()


def where_true(flags: Tensor) -> Tensor:
    """The positions of the true ones among (n,) `flags`. It waits for the device."""
    return flags.nonzero().squeeze(1)


def running_sum(values: Tensor, dim: int = -1) -> Tensor:
    """`cumsum`, which torch 2.4 and 2.5 refuse for floats on CUDA in deterministic mode."""
    if values.is_cpu or not torch.are_deterministic_algorithms_enabled():
        return values.cumsum(dim)
    values = values.movedim(dim, -1)
    for power in range(max(values.shape[-1] - 1, 0).bit_length()):
        step = 1 << power
        values = torch.cat([values[..., :step], values[..., step:] + values[..., :-step]], -1)
    return values.movedim(-1, dim)


def cumulative_probs(probs: Tensor) -> Tensor:
    """A running sum that stays level across zeros, which a parallel sum may round otherwise."""
    return (running_sum(probs) * (probs > 0)).cummax(-1).values


def water_fill(
    weights: Tensor, totals: Tensor, low: Tensor, high: Tensor, groups: Tensor | None = None
) -> Tensor:
    """Positive float64 `weights` times a factor for each group, and clamped to `low` and `high`.

    Each group sums to just under its entry in `totals`, or as near as the limits allow. The
    factors are found by bisection.
    """
    sums = sums_by_group(groups, len(totals))

    def filled(logs: Tensor) -> Tensor:
        factors = logs.exp()
        if groups is not None:
            factors = factors.index_select(0, groups)
        return (factors * weights).clamp_(low, high)

    logs = (totals / sums(weights).clamp_min(TINY**0.5)).log() - _LOG_RANGE / 2
    for power in range(1, _BISECTIONS + 1):
        higher = logs + _LOG_RANGE / 2**power
        logs = torch.where(sums(filled(higher)) <= totals, higher, logs)
    return filled(logs)


def sums_by_group(groups: Tensor | None, count: int) -> Callable[[Tensor], Tensor]:
    """A function that sums values by group. A GPU sorts, since it adds to one index in series."""
    if groups is None:
        return lambda values: values.sum(0, keepdim=True)
    if groups.is_cpu:
        return lambda values: add_rows(values.new_zeros(count), groups, values)
    ordered, order = groups.sort(stable=True)
    edges = torch.searchsorted(ordered, torch.arange(count + 1, device=groups.device))

    def sums(values: Tensor) -> Tensor:
        before = nn.functional.pad(running_sum(values[order]), (1, 0))
        return before[edges].diff()

    return sums


def apportion(shares: Tensor, total: int, high: Tensor) -> Tensor:
    """Integers of at most `high` that sum to `total`, from `shares` that nearly do."""
    counts = shares.long()
    short = total - counts.sum()
    # One each for the largest remainders, and whatever is then left for the first with room.
    order = (shares - counts).argsort(descending=True, stable=True)
    for most in (torch.ones_like(short), short):
        room = (high - counts)[order].clamp_max(most)
        room_before = room.cumsum(0) - room
        left_over = total - counts.sum() - room_before
        counts[order] += left_over.clamp_min(0).minimum(room)
    return counts
