"""Look before a long run: how alike the rows are, and how much of them some picks cover."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..clusters.neighbours import Tile, all_tiles, compare
from ..duplicates.scoring import least_match
from ..items.data_set import DataSet, home_of, working_ranks
from ..items.indices import as_classes, as_indices_or_mask
from ..items.items import Items
from ..kernels import KernelLike, as_kernel
from ..kernels.dot_product import FittedCosine
from ..saving import saved_by_key
from ..support.arguments import as_count
from ..support.memory import chunk_slices, require_memory
from ..support.numerics import running_sum, smallest, where_true
from ..support.precision import full_precision
from ..support.randomness import random_order, seeded_generator
from ..support.types import ArrayLike, Embeddings
from .plots import new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A sample of this many rows tells a share to within about one percentage point.
_SAMPLE_SIZE = 2048
# For few picks, coverage takes more rows, up to this many pairs of a row and a pick.
_COVERAGE_PAIRS = 1 << 26
# float32 serves if it errs by less than this in a kernel value.
_VALUE_TOLERANCE = 1e-3
# Three int64 tables over all the rows.
_BYTES_PER_ROW = 24
# A summary should fit on a screen.
_THRESHOLDS_SHOWN = (0.8, 0.9, 0.95, 0.98, 0.99, 0.999)
_CLASSES_SHOWN = 12


@saved_by_key("Similarities")
@dataclass(frozen=True, repr=False)
class Similarities:
    """The best match of each row in a sample, as `similarities` returns it.

    Print it for a table of the share of rows that have a match at some usual thresholds.

    Attributes:
        rows: (S,) the indices of the sampled rows.
        matches: (S,) the index of each row's best match, among the other rows or in `against`.
        values: (S,) the float64 similarity of each row with that match.
        num_items: The number of rows that the sample was taken from.
        epsilon: The relative rounding of the input, within which a value reaches a threshold.
        is_cosine: Whether the values are cosines, for which that rounding is one of the angle.

    Example:
        >>> found = similarities([[1.0, 0.0], [0.0, 1.0], [2.0, 0.1]])
        >>> found.matches
        tensor([2, 2, 0])
    """

    rows: Tensor
    matches: Tensor
    values: Tensor
    num_items: int
    epsilon: float = 0.0
    is_cosine: bool = False

    def share_above(self, threshold: float) -> float:
        """Estimate the share of all rows whose best match reaches a threshold.

        A match is what it is to `deduplicate`, which allows for the rounding of the input. Within
        one set `deduplicate` drops fewer rows than this, since it keeps one of each group.

        Args:
            threshold: A similarity, such as the one that you plan to pass to `deduplicate`.

        Returns:
            A float from 0 to 1.

        Example:
            >>> similarities([[1.0, 0.0], [0.0, 1.0], [2.0, 0.1], [-1.0, 0.0]]).share_above(0.95)
            0.5
        """
        if 0 < threshold <= 1:
            threshold = least_match(threshold, self.epsilon, self.is_cosine)
        has_match = self.values >= threshold
        return float(has_match.double().mean())

    def pairs_near(self, threshold: float, n: int = 10) -> Tensor:
        """List the sampled pairs whose similarity is nearest a threshold.

        Look at the items behind these pairs to judge whether the threshold suits your data.

        Args:
            threshold: The similarity to look around.
            n: The most pairs to return.

        Returns:
            (n, 2) int64 indices, each of a row and its best match. The nearest pair comes first.
            Two rows that are each other's best match are listed once.

        Raises:
            ValueError: If `n` is below 1.

        Example:
            >>> similarities([[1.0, 0.0], [0.0, 1.0], [2.0, 0.1]]).pairs_near(0.1, 1)
            tensor([[1, 2]])
        """
        count = as_count(n, "n")
        gaps = (self.values - threshold).abs()
        # A pair comes at most twice, so this many hold enough different ones.
        order = gaps.argsort(stable=True)[: 2 * count]
        pairs = torch.stack([self.rows[order], self.matches[order]], 1)
        values = self.values[order]
        # With `against`, the mirrored indices are another pair, which has another value.
        is_mirror = (pairs.unsqueeze(1) == pairs.flip(1)).all(2)
        is_mirror &= torch.isclose(values.unsqueeze(1), values)
        is_repeat = is_mirror.tril(-1).any(1)
        return pairs[~is_repeat][:count]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw a histogram of the best matches, in which copies form a hump of their own near 1.

        Args:
            ax: The matplotlib axes to draw on. By default it makes a new figure.

        Returns:
            The axes that it drew on.

        Raises:
            ImportError: If matplotlib is not installed.

        Example:
            >>> from matplotlib.figure import Figure
            >>> similarities(torch.randn(50, 4)).plot(Figure().subplots()).get_xlabel()
            'Similarity to the best match'
        """
        ax = ax or new_axes()
        low = min(float(self.values.min()), 0.9)
        high = max(float(self.values.max()), 1)
        ax.hist(self.values.numpy(), bins=60, range=(low, high))
        ax.set(xlabel="Similarity to the best match", ylabel="Sampled rows")
        return ax

    def __repr__(self) -> str:
        lines = [
            f"The best matches of {len(self.rows):,} of {self.num_items:,} rows have a median "
            f"similarity of {self.values.median():.3f}.",
            "Threshold  Rows with a match",
        ]
        lines += [f"{value:9}  {self.share_above(value):17.1%}" for value in _THRESHOLDS_SHOWN]
        return "\n".join(lines)


@saved_by_key("Coverage")
@dataclass(frozen=True, repr=False)
class Coverage:
    """How well some picks cover a data set, as `coverage` returns it.

    Print it for a table of the coverage at a few sizes, and of each class's share.

    Attributes:
        curve: (k,) float64. `curve[n - 1]` is the mean similarity between an item and the most
            similar of the first n picks.
        random: (k,) the same curve for k random picks.
        sizes: (k,) the number of items that have each pick as their most similar one. Where a
            sample was used, these are estimates.
        class_shares: Maps each label to its share of the labelled items and its share of the
            labelled picks. It is empty if no labels were passed.

    Example:
        >>> coverage([[0.0], [0.1], [0.2], [9.0]], [1, 3]).sizes
        tensor([3., 1.], dtype=torch.float64)
    """

    curve: Tensor
    random: Tensor
    sizes: Tensor
    class_shares: dict[Any, tuple[float, float]]

    @property
    def vanished(self) -> list[Any]:
        """The labels of the classes that have no pick.

        Example:
            >>> coverage(torch.eye(3), [0, 1], labels=["oak", "oak", "ash"]).vanished
            ['ash']
        """
        return [label for label, (_, after) in self.class_shares.items() if after == 0]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the coverage against the number of picks, for these picks and for random ones.

        Equal steps along its axis double the picks. The level gap between the two curves shows how
        many random picks it takes to cover the items as well.

        Args:
            ax: The matplotlib axes to draw on. By default it makes a new figure.

        Returns:
            The axes that it drew on.

        Raises:
            ImportError: If matplotlib is not installed.

        Example:
            >>> from matplotlib.figure import Figure
            >>> coverage(torch.randn(50, 4), range(10)).plot(Figure().subplots()).get_xlabel()
            'Picks'
        """
        ax = ax or new_axes()
        counts = torch.logspace(0, math.log10(len(self.curve)), 200, device="cpu").round().long()
        counts = counts.clamp_max(len(self.curve)).unique()
        ax.plot(counts, self.curve[counts - 1], label="These picks")
        ax.plot(counts, self.random[counts - 1], label="Random picks")
        ax.set(xscale="log", xlabel="Picks", ylabel="Mean similarity to the best pick")
        ax.legend()
        return ax

    def __repr__(self) -> str:
        count = len(self.curve)
        lines = ["    Picks  Coverage  At random"]
        for size in sorted({max(1, count // part) for part in (100, 10, 2, 1)}):
            lines.append(f"{size:9,}  {self.curve[size - 1]:8.3f}  {self.random[size - 1]:9.3f}")
        if self.class_shares:
            lines.append("   Before     After  Class")
        largest_first = sorted(self.class_shares.items(), key=lambda entry: -entry[1][0])
        for label, (before, after) in largest_first[:_CLASSES_SHOWN]:
            lines.append(f"{before:9.1%}  {after:8.1%}  {label}")
        if len(largest_first) > _CLASSES_SHOWN:
            lines.append(f"See class_shares for all {len(largest_first):,} classes.")
        if self.vanished:
            lines.append(f"{len(self.vanished):,} classes have no pick: {self.vanished!r:.400}")
        return "\n".join(lines)


@full_precision
@torch.no_grad()
def similarities(
    embeddings: Embeddings, *, against: Embeddings | None = None, kernel: KernelLike = "cosine"
) -> Similarities:
    """Find how alike the rows are, to choose a threshold before a long run.

    It compares a fixed sample of 2,048 rows with all rows, and records each one's best match.

    Args:
        embeddings: A row for each item: an (N, d) tensor, array or table, a path, or `Shards`.
        against: Rows of another set, such as test data. The matches are then sought among those.
        kernel: The measure of similarity that you will pass to `deduplicate` or `split`:
            "cosine", "rbf", "linear", "precomputed", or a function of two matrices of rows.

    Returns:
        A `Similarities`. Print it for a summary, or call its `share_above`, `pairs_near` or `plot`.

    Raises:
        ValueError: If there is no other row to compare with, a value is not finite, or the two
            sets differ in width.
        MemoryError: If the tables for so many rows could never fit on the device.

    Example:
        >>> similarities([[1.0, 0.0], [0.0, 1.0], [2.0, 0.1], [-1.0, 0.0]]).share_above(0.95)
        0.5
    """
    ranks = working_ranks(None, None, home_of(embeddings))
    data = DataSet(ranks, embeddings, as_kernel(kernel), others={"against": against})
    other_rows = data.other_counts["against"]
    if against is None:
        other_rows = len(data.rows) - 1
    if other_rows == 0:
        raise ValueError("There is no other row to compare a row with. Pass more rows.")
    _require_room(data)
    items, everyone, others = data.prepare()
    items = _precise_enough(items)
    base = everyone if against is None else others["against"]
    generator = seeded_generator("sample")
    sample = random_order(len(everyone), generator, items.device, _SAMPLE_SIZE).sort().values
    queries = everyone[sample]
    matches = _best_other(items, queries, base)
    values = _paired_values(items, queries, base[matches])
    # Among matches that float32 cannot tell from a copy, it may have missed the best.
    rounding = items.fitted.width * torch.finfo(items.fitted.dtype).eps + items.value_error(queries)
    is_copy = values >= least_match(1, 0, is_cosine=False)
    unsure = where_true((values > 1 - rounding) & ~is_copy)
    if len(unsure):
        matches[unsure] = _best_other(items.in_float64(), queries[unsure], base)
        values[unsure] = _paired_values(items, queries[unsure], base[matches[unsure]])
    return Similarities(
        sample.cpu(),
        matches.cpu(),
        values.cpu(),
        len(everyone),
        items.input_epsilon(),
        isinstance(items.fitted, FittedCosine),
    )


@full_precision
@torch.no_grad()
def coverage(
    embeddings: Embeddings,
    picks: ArrayLike,
    *,
    kernel: KernelLike = "rbf",
    labels: ArrayLike | None = None,
) -> Coverage:
    """Measure how well the first n of some picks cover the items, for every n.

    The coverage is the mean similarity between an item and its most similar pick. Select
    generously once, and read from the curve how many picks reach a coverage. Where N × k is above
    2²⁶, the mean is taken over a fixed sample of at least 2,048 items.

    Args:
        embeddings: A row for each item: an (N, d) tensor, array or table, a path, or `Shards`.
        picks: (k,) indices of rows, best first, as `select` returns them. An (N,) mask stands for
            its rows in their own order.
        kernel: The measure of similarity: "rbf", "cosine", "linear", "precomputed", or a function
            of two matrices of rows.
        labels: (N,) classes. Each class's share of the items and of the picks is then reported.

    Returns:
        A `Coverage`. Print it for a summary, or read its `curve`, `random`, `sizes` and
        `class_shares`, or call its `plot`.

    Raises:
        ValueError: If there is no pick, a pick is out of range, a value is not finite, or there is
            not one label for each item.
        MemoryError: If the tables for so many rows could never fit on the device.

    Example:
        >>> coverage(torch.eye(4), [2, 0], kernel="cosine").curve
        tensor([0.2500, 0.5000], dtype=torch.float64)
    """
    ranks = working_ranks(None, None, home_of(embeddings))
    data = DataSet(ranks, embeddings, as_kernel(kernel))
    _require_room(data)
    count = len(data.rows)
    picks = as_indices_or_mask(picks, count, ranks.device, "picks")
    if picks.ndim != 1 or not 0 < len(picks) <= count:
        raise ValueError(f"picks have shape {tuple(picks.shape)}. Pass 1 to {count} indices.")
    class_shares = {}
    if labels is not None:
        class_shares = _class_shares(labels, count, picks.cpu())
    items = _precise_enough(data.prepare().items)
    size = max(_SAMPLE_SIZE, _COVERAGE_PAIRS // len(picks))
    sample = random_order(count, seeded_generator("sample"), items.device, size).sort().values
    curve, best = _running_coverage(items, sample, picks)
    random_picks = random_order(count, seeded_generator("random picks"), items.device, len(picks))
    random = _running_coverage(items, sample, random_picks)[0]
    sizes = best.bincount(minlength=len(picks)).double() * (count / len(sample))
    return Coverage(curve.cpu(), random.cpu(), sizes.cpu(), class_shares)


def _require_room(data: DataSet) -> None:
    count = len(data.rows) + sum(data.other_counts.values())
    what = f"A summary of {count:,} rows"
    require_memory(_BYTES_PER_ROW * count, data.ranks.device, what, "Pass a part of the rows.")


def _precise_enough(items: Items) -> Items:
    """The items in float64 if the bandwidth is too narrow for float32."""
    everyone = torch.arange(items.count, device=items.device)
    error = items.value_error(everyone)
    if error < _VALUE_TOLERANCE:
        return items
    return items.in_float64()


def _best_other(items: Items, queries: Tensor, base: Tensor) -> Tensor:
    """Each query's most similar item other than itself, as a position in the ascending `base`."""
    fitted = items.fitted

    def best_in_tile(rows: Tensor, others: Tensor, tile: Tile) -> tuple[Tensor, ...]:
        points = fitted.points(rows)
        costs = fitted.costs(points, fitted.points(others), points.new_ones(len(others)))
        query_items = queries[tile.queries].unsqueeze(1)
        base_items = base[tile.base]
        # The one column in which each query could meet itself.
        columns = torch.searchsorted(base_items, query_items).clamp_max_(len(base_items) - 1)
        is_itself = base_items[columns] == query_items
        costs.scatter_(1, columns, costs.gather(1, columns).masked_fill_(is_itself, math.inf))
        least, which = smallest(costs, 1)
        return least.squeeze(1), tile.base[which.squeeze(1)]

    query_positions = torch.arange(len(queries), device=items.device)
    base_positions = torch.arange(len(base), device=items.device)
    tiles = all_tiles(items, query_positions, base_positions)
    least = torch.full_like(queries, math.inf, dtype=fitted.dtype)
    best = torch.zeros_like(queries)
    for tile, (costs, which) in compare(items, queries, base, tiles, best_in_tile):
        is_better = costs < least[tile.queries]
        best[tile.queries] = torch.where(is_better, which, best[tile.queries])
        least[tile.queries] = costs.minimum(least[tile.queries])
    return best


def _paired_values(items: Items, first: Tensor, second: Tensor) -> Tensor:
    """The float64 kernel value of each item in `first` with its own item in `second`."""
    pairs = torch.stack([first, second], 1)
    values = torch.empty_like(first, dtype=torch.float64)
    for chunk in chunk_slices(len(pairs), 4 * items.fitted.width, items.device):
        rows = items.gather(pairs[chunk]).double()
        values[chunk] = items.kernel(rows, rows)[:, 0, 1]
    return values


def _running_coverage(items: Items, sample: Tensor, picks: Tensor) -> tuple[Tensor, Tensor]:
    """(k,) the sample's mean best value after each pick, and each item's best of all the picks."""
    fitted = items.fitted
    gains = torch.zeros_like(picks, dtype=torch.float64)
    best = torch.zeros_like(sample)
    first_pick = fitted.points(items.gather(picks[:1]))
    # A sample of the least size is one chunk, so each of many picks is read only once.
    for some in chunk_slices(len(sample), _SAMPLE_SIZE // 4, items.device):
        points = fitted.points(items.gather(sample[some]))
        covered = fitted.similarities(points, first_pick).squeeze(1)
        gains[0] += covered.double().sum()
        for chunk in chunk_slices(len(picks), len(points), items.device):
            values = fitted.similarities(points, fitted.points(items.gather(picks[chunk])))
            # Late picks improve on few items, and only those need the slow running maximum.
            improved = where_true(values.amax(1) > covered)
            before = covered[improved].unsqueeze(1)
            running, which = values[improved].cummax(1)
            totals = running.maximum(before).double().sum(0)
            gains[chunk] += totals.diff(prepend=before.double().sum(0))
            covered[improved] = running[:, -1]
            best[some][improved] = chunk.start + which[:, -1]
    return fitted.offset + running_sum(gains) / len(sample), best


def _class_shares(labels: ArrayLike, count: int, picks: Tensor) -> dict[Any, tuple[float, float]]:
    classes, names = as_classes(labels, count)

    def shares_of(members: Tensor) -> list[float]:
        sizes = members[members >= 0].bincount(minlength=len(names)).double()
        return (sizes / sizes.sum().clamp_min(1)).tolist()

    pairs = zip(shares_of(classes), shares_of(classes[picks]), strict=True)
    return dict(zip(names, pairs, strict=True))
