"""Give each class its share of a draw, by one factor on the qualities of its items.

A draw holds at most one item of a part, so a fit first reserves some parts for each class. The
factors are then found by iterative scaling. Only the qualities are kept, so probabilities and
importance weights stay exact.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor

from ..items.indices import as_classes
from ..items.items import weights_of
from ..items.ranks import Ranks
from ..support.numerics import add_rows, running_sum, where_true
from ..support.precision import TINY, warn
from .draws import Coreset, assemble

# A positive number for each label.
ClassShares: TypeAlias = Mapping[Any, float]

# The relative error that the manual promises. The scaling aims at a tenth of it.
_PROMISE = 0.02
_MOST_STEPS = 40
# A kernel may span six decades itself, and with six more it would lose its rank in float64.
_LARGEST_LOG_FACTOR = math.log(1e6)


@dataclass(frozen=True)
class Shares:
    """C classes, and how much of a draw each should be. Unlabelled items make a last class.

    Attributes:
        classes: (N,) the class of each item.
        names: The label of each class, but for that last one.
        wanted: (C,) shares, which sum to 1.
        within: (N,) each item's fraction of the squared qualities of its class.
    """

    classes: Tensor
    names: list[Any]
    wanted: Tensor
    within: Tensor

    def quality(self, factors: Tensor | float = 1) -> Tensor:
        """(N,) qualities under which each class weighs its share, times its factor."""
        masses = self.wanted * factors
        masses = masses * (len(self.classes) / masses.sum())
        return (self.within * masses[self.classes]).sqrt()

    def seeds(self, count: int) -> Tensor:
        """At most `count` items, among which each class has its share as far as it has items."""
        drawable = where_true(self.within > 0)
        by_class = drawable[self.classes[drawable].argsort(stable=True)]
        classes = self.classes[by_class]
        sizes = torch.bincount(classes, minlength=len(self.wanted))
        edges = running_sum((self.wanted / sizes)[classes])
        marks = (torch.arange(count, dtype=edges.dtype, device=edges.device) + 0.5) / count
        return by_class[torch.searchsorted(edges, marks * edges[-1]).unique()]

    def give(self, coreset: Coreset, tolerance: float, ranks: Ranks, remedy: str = "") -> Coreset:
        """A `coreset` that was made under `quality()`, with the classes at their shares."""
        factors = ranks.on_rank_zero(lambda: self._factors(coreset, tolerance))
        quality = self.quality(factors)
        given = assemble(
            coreset.partition,
            coreset.cores,
            coreset.core_gram,
            quality,
            coreset.k,
            tolerance,
            coreset,
        )
        self._warn_if_missed(given, remedy)
        return given

    def _factors(self, coreset: Coreset, tolerance: float) -> Tensor:
        """(C,) the factors, by steps that each cost O(N + M³).

        A class that cannot hold its share runs into the largest factor. The others then share out
        the rest in proportion.
        """
        logs = torch.zeros_like(self.wanted)
        powers = torch.ones_like(logs)
        last_errors = torch.zeros_like(logs)
        every_part = torch.arange(len(coreset.cores), device=logs.device)
        weights = coreset.quality.square()
        drawn = coreset
        for _ in range(_MOST_STEPS):
            found = self._found(weights, coreset.partition, drawn)
            errors, is_full = self._errors(found, logs >= _LARGEST_LOG_FACTOR)
            if errors.abs().max() < _PROMISE / 10:
                break
            # The secant rule: the less a class gave way to its last step, the longer the next.
            # A step grows fourfold at most.
            progress = (1 - errors / last_errors).clamp_min(1 / 4)
            powers = torch.where(last_errors == 0, 1, powers / progress).clamp_min(1)
            last_errors = errors
            logs = logs + (powers * errors).clamp(-_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR)
            logs = (logs - logs.min()).masked_fill(is_full, math.inf).clamp_max(_LARGEST_LOG_FACTOR)
            weights = self.within * (self.wanted * logs.exp())[self.classes]
            masses = add_rows(torch.zeros_like(coreset.masses), coreset.partition, weights)
            # Only the parts' probabilities are needed, so each part stands as one item.
            drawn = assemble(
                every_part, every_part, coreset.core_gram, masses.sqrt(), coreset.k, tolerance
            )
        return logs.exp()

    def _warn_if_missed(self, coreset: Coreset, remedy: str) -> None:
        """Name the classes that do not get their shares."""
        found = self._found(coreset.quality.square(), coreset.partition, coreset)
        ratios = found / self.wanted
        if (ratios - 1).abs().max() <= _PROMISE:
            return
        names = [*self.names, -100]
        short = where_true(ratios < ratios.max() * (1 - _PROMISE))
        shortest = short[ratios[short].argsort()[:3]].tolist()
        examples = ", ".join(
            f"label {names[number]!r} gets {found[number]:.3g} in place of "
            f"{self.wanted[number]:.3g}"
            for number in shortest
        )
        warn(
            UserWarning(
                f"{len(short)} of {len(found)} classes cannot fill their share of a draw of "
                f"{coreset.k}: {examples}. The others share out the rest. A draw holds no item "
                "twice, at most one item of a part, and hardly ever two near copies. Give those "
                f"classes less in shares=, or draw fewer items at a time.{remedy}"
            )
        )

    def _found(self, weights: Tensor, partition: Tensor, drawn: Coreset) -> Tensor:
        """(C,) each class's expected share of a draw, whose parts come as those of `drawn` do."""
        probs_per_mass = drawn.part_probs / drawn.masses.clamp_min(TINY)
        probs = weights * probs_per_mass[partition]
        return add_rows(torch.zeros_like(self.wanted), self.classes, probs) / drawn.k

    def _errors(self, found: Tensor, is_at_limit: Tensor) -> tuple[Tensor, Tensor]:
        """(C,) logs of how much more each class should get, and flags of those that cannot."""
        found = found.clamp_min(TINY)
        rest = (found * ~is_at_limit).sum() / (self.wanted * ~is_at_limit).sum()
        errors = (rest * self.wanted / found).log()
        is_full = is_at_limit & (errors > 0)
        return errors.masked_fill(is_full, 0), is_full


def read_shares(labels: Any, shares: Any, quality: Tensor | None, ranks: Ranks) -> Shares | None:
    """Check this rank's `labels` and the `shares`. The `quality` is that of all ranks' items."""
    ranks.check_agreement(labels is not None, "choices of whether to pass labels")
    if labels is None:
        if shares is not None:
            raise ValueError("shares are given for each label, but there are none. Pass labels=.")
        return None
    classes, names = as_classes(labels, ranks.counts[ranks.rank], ranks)
    fractions = _fractions_of_a_draw(shares, names)
    ranks.check_agreement(fractions, "shares")

    classes = classes.to(ranks.device)
    weights = torch.ones_like(classes, dtype=torch.float64)
    if quality is not None:
        weights = weights_of(quality)
    is_unlabelled = classes < 0
    unlabelled = int((is_unlabelled & (weights > 0)).sum()) / int(weights.count_nonzero())
    if unlabelled == 1:
        raise ValueError(
            "Every item that can be drawn has the label -100, so there are no classes to share a "
            "draw. Leave labels out."
        )
    fractions = [fraction * (1 - unlabelled) for fraction in fractions]
    if unlabelled > 0:
        fractions.append(unlabelled)
    # With no such last class, unlabelled items have no weight, and may lie in any other.
    classes = classes.masked_fill(is_unlabelled, len(fractions) - 1)
    wanted = weights.new_tensor(fractions)
    totals = add_rows(torch.zeros_like(wanted), classes, weights)
    return Shares(classes, names, wanted, weights / totals.clamp_min(TINY)[classes])


def _fractions_of_a_draw(shares: Any, names: list[Any]) -> list[float]:
    """The `shares` in the order of the labels `names`, scaled to a sum of 1."""
    if shares is None:
        return [1 / len(names) for _ in names]
    if not hasattr(shares, "items"):
        raise TypeError(
            f"shares must map labels to numbers, got {type(shares).__name__}. For labels 0, 1, 2 "
            "and so on, pass dict(enumerate(shares))."
        )
    known = set(names)
    numbers = {}
    for label, share in shares.items():
        name = label.item() if hasattr(label, "item") else label
        if name not in known:
            raise ValueError(
                f"shares names the label {name!r}, which is no item's class. Use labels such as "
                f"{names[:5]}."
            )
        if not hasattr(share, "__float__") or not 0 < float(share) < math.inf:
            raise ValueError(
                f"The share of label {name!r} must be a positive number, got {share!r}. To leave "
                "a class out, give its items the label -100 and a quality of 0."
            )
        numbers[name] = float(share)
    missing = [name for name in names if name not in numbers]
    if missing:
        raise ValueError(
            f"shares has no entry for {len(missing)} of the labels, such as {missing[:5]}. Give "
            "each label a share, or leave shares out for equal ones."
        )
    total = math.fsum(numbers.values())
    return [numbers[name] / total for name in names]
