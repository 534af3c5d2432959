"""Deal whole components of items to the pieces of a split, so that each class gets its shares.

1. `quotas` rounds each piece's share of each class to whole items.
2. Class by class, rarest first, the components are dealt at random to meet those quotas. Between
   any two pieces, a class comes as near to them as its undealt components allow.
3. A component may hold several classes, and what the classes miss may add up in one piece. So
   components are then moved and swapped, for as long as that lowers the squared errors in shares.
"""

import itertools
import random

import numpy as np
import torch

from ..shards.formats import Array
from ..support.numerics import apportion

# Moves and swaps are sought among so many components of one class, and as many of any class.
_CANDIDATES = 128
# The search ends with a round that leaves over this share of the squared errors.
_STALLED = 0.99
# Less than this, relative to the numbers that it came from, is rounding.
_ROUNDING = 1e-9


def quotas(class_sizes: Array, shares: Array, seed: int) -> Array:
    """(C, P) each piece's share of each class, rounded up or down so that the pieces add up too.

    A piece can round up only so often. It does so first where it would otherwise lack a class.
    """
    count = int(class_sizes.sum())
    exact_totals = torch.from_numpy(shares * count)
    totals = apportion(exact_totals, count, torch.full_like(exact_totals, count).long()).numpy()
    exact = np.outer(class_sizes, shares)
    table = np.floor(exact + _ROUNDING).astype(np.int64)
    fractions = exact - table
    can_round_up = fractions > _ROUNDING
    ups_left = totals - table.sum(0)
    chances_left = can_round_up.sum(0)
    owed = np.zeros(len(shares))
    ties = np.random.default_rng(seed).permutation(len(table))
    # The classes that some piece would lack come first, and the largest of those first of all.
    for number in np.lexsort((ties, -class_sizes, table.all(1))):
        row = table[number]
        chances_left -= can_round_up[number]
        owed += fractions[number]
        # The last key counts most.
        claims = (owed, row == 0, ups_left > 0, ups_left > chances_left, can_round_up[number])
        rounded_up = np.lexsort(claims)[::-1][: class_sizes[number] - row.sum()]
        row[rounded_up] += 1
        ups_left[rounded_up] -= 1
        owed[rounded_up] -= 1
    return table


class _Contents:
    """How many items of each class each component holds, as the entries of a sparse table.

    Attributes:
        starts: Where each component's entries begin, and then where the last one's end.
        by_class: For each class, the positions of its entries.
    """

    def __init__(self, components: Array, classes: Array, class_count: int) -> None:
        keys, self.counts = np.unique(components * class_count + classes, return_counts=True)
        self.components, self.classes = np.divmod(keys, class_count)
        self.starts = np.flatnonzero(np.diff(self.components, prepend=-1, append=-1))
        ends = np.bincount(self.classes).cumsum()
        self.by_class = np.split(self.classes.argsort(kind="stable"), ends[:-1])

    def dense(self, components: Array) -> tuple[Array, Array]:
        """The classes that `components` hold, and the (components, those classes) counts."""
        starts = self.starts[components]
        lengths = self.starts[components + 1] - starts
        rows = np.repeat(np.arange(len(components)), lengths)
        entries = np.arange(len(rows)) + (starts + lengths - lengths.cumsum())[rows]
        classes, columns = np.unique(self.classes[entries], return_inverse=True)
        counts = np.zeros((len(components), len(classes)), np.int64)
        counts[rows, columns] = self.counts[entries]
        return classes, counts


def deal(components: Array, classes: Array, wanted: Array, seed: int) -> Array:
    """(N,) each item's piece, for `wanted` quotas. Components and classes count up from 0."""
    contents = _Contents(components, classes, len(wanted))
    pieces = np.full(len(contents.starts) - 1, -1)
    for turn, number in enumerate(wanted.sum(1).argsort(kind="stable").tolist()):
        entries = contents.by_class[number]
        holders = contents.components[entries]
        counts = contents.counts[entries]
        is_dealt = pieces[holders] >= 0
        if not is_dealt.all():
            dealt = np.bincount(pieces[holders[is_dealt]], counts[is_dealt], wanted.shape[1])
            rooms = wanted[number] - dealt.astype(np.int64)
            pieces[holders[~is_dealt]] = _deal_one_class(counts[~is_dealt], rooms, seed + turn)
    if len(wanted) > 1:
        excess = tally(classes, pieces[components], wanted.shape) - wanted
        _exchange(contents, pieces, excess, wanted.sum(1), np.random.default_rng(seed))
    return pieces[components]


def tally(classes: Array, pieces: Array, shape: tuple[int, ...]) -> Array:
    """(C, P) how many items of each class are in each piece."""
    cells = classes * shape[1] + pieces
    return np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)


def _deal_one_class(sizes: Array, wanted: Array, seed: int) -> Array:
    """A piece for each component, so that the sums of their `sizes` come near those `wanted`.

    The largest components go first. Each draws lots among the pieces that it fits into, in
    proportion to their room, so that a small piece gets its share of large components too.
    """
    lots = random.Random(seed)
    order = np.random.default_rng(seed).permutation(len(sizes))
    largest_first = (-sizes[order]).argsort(kind="stable")
    order = order[largest_first]
    large = order[sizes[order] > 1]
    pieces = np.empty_like(sizes)
    rooms = wanted.tolist()
    for component, size in zip(large.tolist(), sizes[large].tolist(), strict=True):
        weights = [room if room >= size else 0 for room in rooms]
        if any(weights):
            piece = lots.choices(range(len(rooms)), weights)[0]
        else:
            piece = rooms.index(max(rooms))
        pieces[component] = piece
        rooms[piece] -= size
    # Lone items fill the room that is left.
    slots = np.repeat(np.arange(len(rooms)), np.maximum(rooms, 0))
    pieces[order[len(large) :]] = slots[: len(sizes) - len(large)]
    has_improved = True
    while has_improved:
        has_improved = _mend_a_pair(sizes, pieces, wanted, order)
    return pieces


def _mend_a_pair(sizes: Array, pieces: Array, wanted: Array, order: Array) -> bool:
    """Share out anew the components of two pieces, if that brings their sizes nearer."""
    excess = np.bincount(pieces, sizes, len(wanted)).astype(np.int64) - wanted
    for large, small in itertools.permutations(range(len(wanted)), 2):
        if excess[large] - excess[small] < 2:
            continue
        members = order[np.isin(pieces[order], (large, small))]
        fair_excess = (excess[large] + excess[small]) / 2
        is_taken = _subset_nearest(sizes[members], wanted[large] + fair_excess)
        new_excess = sizes[members[is_taken]].sum() - wanted[large]
        if abs(new_excess - fair_excess) < abs(excess[large] - fair_excess):
            pieces[members] = np.where(is_taken, large, small)
            return True
    return False


def _subset_nearest(sizes: Array, goal: float) -> Array:
    """Flags for some of the descending `sizes`, whose sum is as near `goal` as any can be.

    Equal sizes are bundled in ones, twos, fours and so on, so that there are few bundles. Bit s of
    an integer says whether the bundles so far can sum to s.
    """
    bundles = []
    start = 0
    for size, run in itertools.groupby(sizes.tolist()):
        end = start + len(list(run))
        length = 1
        while start < end:
            stop = min(start + length, end)
            bundles.append((slice(start, stop), size * (stop - start)))
            start = stop
            length *= 2
    reachable = [1]
    for _, total in bundles:
        reachable.append(reachable[-1] | (reachable[-1] << total))
    bits = reversed(f"{reachable[-1]:b}")
    sums = [total for total, bit in enumerate(bits) if bit == "1"]
    left = min(sums, key=lambda total: abs(total - goal))
    is_taken = np.zeros(len(sizes), bool)
    for (members, total), before in zip(reversed(bundles), reversed(reachable[:-1]), strict=True):
        is_reachable_without = (before >> left) & 1
        if not is_reachable_without:
            is_taken[members] = True
            left -= total
    return is_taken


def _exchange(
    contents: _Contents, pieces: Array, excess: Array, class_sizes: Array, lots: np.random.Generator
) -> None:
    """Lower in place the (C, P) `excess` over the quotas, by moves and swaps of components."""
    # The sizes of the pieces count as one more class, of the mean size.
    excess = np.vstack([excess, excess.sum(0)])
    weights = np.append(class_sizes, class_sizes.mean()) ** -2.0
    everyone = np.arange(len(pieces))

    def sample_of(components: Array) -> Array:
        return lots.choice(components, min(len(components), _CANDIDATES), replace=False)

    def cost() -> float:
        return float(weights @ np.square(excess).sum(1))

    def improve(holders: Array) -> bool:
        candidates = np.union1d(sample_of(holders), sample_of(everyone))
        classes, counts = contents.dense(candidates)
        classes = np.append(classes, -1)
        counts = np.column_stack([counts, counts.sum(1)])
        cost_before = cost()
        before = pieces[candidates]
        after = _descend(counts, weights[classes], excess[classes], before)
        in_piece = np.eye(excess.shape[1], dtype=np.int64)
        excess[classes] += counts.T @ (in_piece[after] - in_piece[before])
        pieces[candidates] = after
        return cost() < _STALLED * cost_before

    is_mixed = np.diff(contents.starts) > 1
    for number, entries in enumerate(contents.by_class):
        holders = contents.components[entries]
        has_improved = bool(is_mixed[holders].any())
        while has_improved and excess[number].any():
            has_improved = improve(holders)
    has_improved = True
    while has_improved and excess.any():
        has_improved = improve(everyone)


def _descend(counts: Array, weights: Array, excess: Array, pieces: Array) -> Array:
    """The pieces of some components, after the best moves and swaps for Σ weights × excess²."""
    pieces = pieces.copy()
    everyone = np.arange(len(pieces))
    overlaps = (counts * weights) @ counts.T
    loads = (counts * weights) @ excess
    least_gain = _ROUNDING * overlaps.max()
    while True:
        # Half of what each move to a piece, and each swap of two components, would add.
        moves = (overlaps.diagonal() - loads[everyone, pieces])[:, None] + loads
        swaps = moves[:, pieces] + moves[:, pieces].T - 2 * overlaps
        if min(moves.min(), swaps.min()) > -least_gain:
            return pieces
        if moves.min() <= swaps.min():
            changes = [divmod(moves.argmin(), moves.shape[1])]
        else:
            first, second = divmod(swaps.argmin(), len(pieces))
            changes = [(first, pieces[second]), (second, pieces[first])]
        for component, piece in changes:
            loads[:, pieces[component]] -= overlaps[component]
            loads[:, piece] += overlaps[component]
            pieces[component] = piece
