"""Look before a long run: how alike the rows are, and how much of them some picks cover."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..clusters.jobs import distance_error
from ..clusters.neighbours import Tile, all_tiles, compare
from ..items.data_set import DataSet, home_of, working_ranks
from ..items.fitted_kernel import FittedRBF
from ..items.indices import as_classes, as_indices
from ..items.items import Items
from ..kernels import KernelLike, as_kernel
from ..support.arguments import as_count
from ..support.memory import block_slices
from ..support.numerics import running_sum, smallest, where_true
from ..support.precision import full_precision, upload
from ..support.randomness import seeded_generator
from ..support.types import ArrayLike, Embeddings
from .plots import new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# This many rows tell a share to within a point, and cost two products of N × d × 1,024.
_SAMPLE_SIZE = 2048
# For few picks, coverage takes more rows, up to this many pairs of a row and a pick.
_COVERAGE_PAIRS = 1 << 26
# float32 serves if it errs by less than this in a kernel value.
_VALUE_TOLERANCE = 1e-3
# Our own rounding in float64, so that exact copies reach a threshold of 1.
_ROUNDING = 1e-12
_THRESHOLDS_SHOWN = (0.8, 0.9, 0.95, 0.98, 0.99, 0.999)
_CLASSES_SHOWN = 12


@dataclass(frozen=True, repr=False)
class Similarities:
    """The result of `similarities`. Print it for a summary.

    Attributes:
        rows: (S,) the sampled rows.
        matches: (S,) the best match of each: another row, or a row of `against`.
        values: (S,) their float64 kernel values.
        num_items: How many rows the sample was taken from.
    """

    rows: Tensor
    matches: Tensor
    values: Tensor
    num_items: int

    def share_above(self, threshold: float) -> float:
        """The share of the rows whose best match reaches `threshold`.

        Within one set, `deduplicate` drops fewer, since it keeps one row of each group.
        """
        return float((self.values >= threshold - _ROUNDING).double().mean())

    def pairs_near(self, threshold: float, n: int = 10) -> Tensor:
        """(n, 2) the sampled rows and their matches whose similarity is nearest `threshold`."""
        order = (self.values - threshold).abs().argsort(stable=True)[: as_count(n, "n")]
        return torch.stack([self.rows[order], self.matches[order]], 1)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw a histogram of the best matches. Copies show as a hump of their own near 1."""
        ax = ax or new_axes()
        low = min(float(self.values.min()), 0.9)
        ax.hist(self.values.numpy(), bins=60, range=(low, max(float(self.values.max()), 1)))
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


@dataclass(frozen=True, repr=False)
class Coverage:
    """The result of `coverage`. Print it for a summary.

    Attributes:
        curve: (k,) at n - 1, the mean kernel value of an item with its best of the first n picks.
        random: (k,) the same for random picks.
        sizes: (k,) how many items have each pick as their best. From a sample, it is an estimate.
        class_shares: For each label, its share of all labelled items and of the labelled picks.
    """

    curve: Tensor
    random: Tensor
    sizes: Tensor
    class_shares: dict[Any, tuple[float, float]]

    @property
    def vanished(self) -> list[Any]:
        """The labels of the classes that have no pick."""
        return [label for label, (_, after) in self.class_shares.items() if after == 0]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw both curves. Where that of the picks flattens, more picks add little."""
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
    """Compare a sample of 2,048 rows with all rows, to choose a threshold before a long run.

    Args:
        embeddings: A row for each item: a tensor, an array, a table, a path or `Shards`.
        against: Rows of another set, such as test data. The matches are then sought among those.
        kernel: The kernel that you will pass to `deduplicate` or `split`.

    Returns:
        A summary to print, with `share_above(threshold)`, `pairs_near(threshold, n)` and `plot()`.

    Example:
        >>> similarities([[1.0, 0.0], [0.0, 1.0], [2.0, 0.1], [-1.0, 0.0]]).share_above(0.95)
        0.5
    """
    ranks = working_ranks(None, None, home_of(embeddings))
    data = DataSet(ranks, embeddings, as_kernel(kernel), others={"against": against})
    if (ranks.total - 1 if against is None else data.other_counts["against"]) == 0:
        raise ValueError("There is no other row to compare a row with. Pass more rows.")
    items, own, others = data.prepare()
    base = own if against is None else others["against"]
    items = _precise_enough(items, torch.cat([own, others["against"]]))
    sample = _random_items(len(own), _SAMPLE_SIZE, items.device).sort().values
    matches = _best_other(items, own[sample], base)
    values = []
    for some in block_slices(len(sample), 2 * _SAMPLE_SIZE + items.rows.dim, items.device):
        pairs = torch.stack([own[sample[some]], base[matches[some]]], 1)
        values.append(items.gram(pairs)[:, 0, 1])
    return Similarities(sample.cpu(), matches.cpu(), torch.cat(values).cpu(), len(own))


@full_precision
@torch.no_grad()
def coverage(
    embeddings: Embeddings,
    picks: ArrayLike,
    *,
    kernel: KernelLike = "rbf",
    labels: ArrayLike | None = None,
) -> Coverage:
    """How well the first n of some picks cover the items, for every n, beside random picks.

    Select generously once, and read from the curve how many picks you need. Where N × k is above
    2²⁶, it uses a sample of at least 2,048 items.

    Args:
        embeddings: A row for each item: a tensor, an array, a table, a path or `Shards`.
        picks: (k,) indices, best first, as `select` gives them.
        kernel: "rbf", "cosine", "linear", "precomputed", or your own, as `CoreDPP` takes it.
        labels: (N,) classes, whose shares before and after are then reported.

    Returns:
        A summary to print, with `curve`, `random`, `sizes`, `class_shares` and `plot()`.

    Example:
        >>> coverage(torch.eye(4), [2, 0], kernel="cosine").curve
        tensor([0.2500, 0.5000], dtype=torch.float64)
    """
    ranks = working_ranks(None, None, home_of(embeddings))
    data = DataSet(ranks, embeddings, as_kernel(kernel))
    picks = as_indices(picks, ranks.total, ranks.device, "picks")
    if picks.ndim != 1 or not 0 < len(picks) <= ranks.total:
        raise ValueError(f"picks have shape {tuple(picks.shape)}. Pass 1 to {ranks.total} indices.")
    class_shares = {} if labels is None else _class_shares(labels, ranks.total, picks.cpu())
    items, everyone, _ = data.prepare()
    items = _precise_enough(items, everyone)
    size = max(_SAMPLE_SIZE, _COVERAGE_PAIRS // len(picks))
    sample = _random_items(len(everyone), size, items.device).sort().values
    curve, best = _running_coverage(items, sample, picks)
    random_picks = _random_items(len(everyone), len(picks), items.device, "random picks")
    random = _running_coverage(items, sample, random_picks)[0]
    sizes = best.bincount(minlength=len(picks)).double() * (len(everyone) / len(sample))
    return Coverage(curve.cpu(), random.cpu(), sizes.cpu(), class_shares)


def _random_items(count: int, size: int, device: torch.device, purpose: str = "sample") -> Tensor:
    """Up to `size` distinct items, the same in every run."""
    order = torch.randperm(count, generator=seeded_generator(purpose), device="cpu")
    return upload(order[:size], device)


def _precise_enough(items: Items, index: Tensor) -> Items:
    """The items in float64 if the bandwidth is too narrow for float32."""
    fitted = items.fitted
    if not isinstance(fitted, FittedRBF):
        return items
    error = distance_error(items, index) / (2 * fitted.bandwidth**2)
    return items if error < _VALUE_TOLERANCE else items.in_float64()


def _best_other(items: Items, queries: Tensor, base: Tensor) -> Tensor:
    """Each query's most similar item other than itself, as a position in the ascending `base`."""
    fitted = items.fitted

    def work(rows: Tensor, others: Tensor, tile: Tile) -> tuple[Tensor, ...]:
        points = fitted.points(rows)
        costs = fitted.costs(points, fitted.points(others), points.new_ones(len(others)))
        own = queries[tile.queries].unsqueeze(1)
        theirs = base[tile.base]
        itself = torch.searchsorted(theirs, own).clamp_max_(len(theirs) - 1)
        own_costs = costs.gather(1, itself).masked_fill_(theirs[itself] == own, math.inf)
        least, which = smallest(costs.scatter_(1, itself, own_costs), 1)
        return least.squeeze(1), tile.base[which.squeeze(1)]

    least = torch.full_like(queries, math.inf, dtype=fitted.dtype)
    best = torch.zeros_like(queries)
    positions = (torch.arange(len(some), device=items.device) for some in (queries, base))
    for tile, (costs, which) in compare(items, queries, base, all_tiles(items, *positions), work):
        best[tile.queries] = torch.where(costs < least[tile.queries], which, best[tile.queries])
        least[tile.queries] = costs.minimum(least[tile.queries])
    return best


def _running_coverage(items: Items, sample: Tensor, picks: Tensor) -> tuple[Tensor, Tensor]:
    """(k,) the sample's mean best value after each pick, and each item's best of all the picks."""
    fitted = items.fitted
    gains = torch.zeros_like(picks, dtype=torch.float64)
    best = torch.zeros_like(sample)
    for some in block_slices(len(sample), _SAMPLE_SIZE // 4, items.device):
        points = items.points(sample[some])
        covered = fitted.similarities(points, items.points(picks[:1])).squeeze(1)
        gains[0] += covered.double().sum()
        for block in block_slices(len(picks), len(points), items.device):
            offers = fitted.similarities(points, items.points(picks[block]))
            # Late picks improve on few items, and only those need the slow running maximum.
            improved = where_true(offers.amax(1) > covered)
            before = covered[improved].unsqueeze(1)
            running, which = offers[improved].cummax(1)
            gains[block] += running.maximum(before).double().diff(prepend=before.double()).sum(0)
            covered[improved] = running[:, -1]
            best[some][improved] = block.start + which[:, -1]
    return fitted.offset + running_sum(gains) / len(sample), best


def _class_shares(labels: ArrayLike, count: int, picks: Tensor) -> dict[Any, tuple[float, float]]:
    classes, names = as_classes(labels, count)

    def shares_of(members: Tensor) -> list[float]:
        sizes = members[members >= 0].bincount(minlength=len(names)).double()
        return (sizes / sizes.sum().clamp_min(1)).tolist()

    pairs = zip(shares_of(classes), shares_of(classes[picks]), strict=True)
    return dict(zip(names, pairs, strict=True))
