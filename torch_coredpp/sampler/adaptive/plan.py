"""An adaptive epoch's plan: each item's probability of being in a step. It costs O(N).

An item's weight is its error times its isolation, both from `signals`. Two rules keep errors from
doing harm, since the items that stay wrong are often those with wrong labels:

- An item's *lead* is how many extra draws its errors have won it, in epochs' worth. Errors can
  lift an item only until its lead reaches an allowance.
- *Suspicion* grows while the losses suggest wrong labels. With it, errors count for less, and an
  item's lead counts against it, so that the item gives back its extra draws.

Isolation and classes lift an item for good. `steps` turns the plan into batches.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ...support.numerics import apportion, sums_by_group, water_fill
from ...support.precision import upload
from ...support.randomness import seeded_generator
from .observations import Seen
from .signals import clusters_of, errors_of, isolation_of, normalised_features

# Inclusion probabilities are in fixed point, so that no rounding can put an item twice in a step.
# This integer stands for a probability of 1.
FIXED_ONE = 1 << 40
# No item falls below this share of its probability under shuffling, so its error stays up to date.
_LEAST_SHARE = 0.1

# The values below were chosen with `benchmarks.training.accuracy --validate`.
# The greatest lead. Once a model has fitted the rest, the same few items would fill the batches.
# They use this up instead, and the sampler drifts back to shuffling.
_ALLOWANCE = 4.0
# The first epochs allow more. An allowance of 4 from the start lost a quarter of the gain in
# short runs.
_EARLY_ALLOWANCE = 20.0
_EARLY_EPOCHS = 6
# At its fastest, suspicion is full after so many epochs. By then wrong labels have had their extra
# draws, so merely going back to shuffling ended a point below it.
_EPOCHS_TO_FULL_SUSPICION = 3
# Hopeless outliers would fill the batches. So a weight stops at the first of these, or at the
# second times the mean error if that is more. Isolation alone lifts an item by the second at most.
_MOST_WEIGHT = 1.5
_MOST_LIFT = 4
# Classes are even within this total variation of equal sizes. The nearer they come, the more a
# class's share follows its errors, as it would without labels.
_EVEN_CLASSES = 0.1


@dataclass(frozen=True)
class Plan:
    """All that an epoch is made from, on the CPU.

    Attributes:
        probs: (N,) int64, each item's probability of being in a step, in fixed point.
        clusters: (N,) int64. Like items have the same or neighbouring numbers.
        probs_without_errors: (N,) int64, what features and labels alone would give.
    """

    probs: Tensor
    clusters: Tensor
    probs_without_errors: Tensor


class History(NamedTuple):
    """What one plan hands on to the next, in float32 on the CPU.

    The first three fields are as they stood when the present plan was made, and the last two say
    how they change as batches are drawn from that plan.

    Attributes:
        leads: (N,) how many epochs' worth of draws each item's errors have put it ahead.
        suspicion: () the evidence of wrong labels so far. From 0 to 1, errors count less and less,
            and leads more and more against an item. Beyond 1 it only takes longer to fade.
        epochs_planned: () how many times N draws have been made from plans.
        lead_rates: (N,) what N draws add to `leads`.
        suspicion_rate: () what N draws add to `suspicion`.
    """

    leads: Tensor
    suspicion: Tensor
    epochs_planned: Tensor
    lead_rates: Tensor
    suspicion_rate: Tensor

    @classmethod
    def empty(cls, count: int) -> "History":
        """The history of `count` items before any plan."""
        zero = torch.zeros((), dtype=torch.float32, device="cpu")
        return cls(
            leads=zero.repeat(count),
            suspicion=zero.clone(),
            epochs_planned=zero.clone(),
            lead_rates=zero.repeat(count),
            suspicion_rate=zero.clone(),
        )

    def charged(self, epochs: float) -> "History":
        """The history once the present plan has ended, after `epochs` times N draws."""
        return History.empty(len(self.leads))._replace(
            leads=(self.leads + epochs * self.lead_rates).clamp_min(0),
            suspicion=(self.suspicion + epochs * self.suspicion_rate).clamp_min(0),
            epochs_planned=self.epochs_planned + epochs,
        )

    def resized(self, count: int) -> "History":
        """The history of the first `count` items. New items have no lead."""
        change = (0, count - len(self.leads))
        return self._replace(
            leads=nn.functional.pad(self.leads, change),
            lead_rates=nn.functional.pad(self.lead_rates, change),
        )


def make_plan(
    seen: Seen, classes: Tensor | None, history: History, slots: int, steps: int, seed: int
) -> tuple[Plan, History]:
    """The plan for `steps` steps of `slots` items, and `history` with that plan's rates.

    Items of class -1 have no label.
    """
    rows = normalised_features(seen)
    device = rows.device
    generator = seeded_generator(seed)
    if classes is not None:
        classes = upload(classes, device)
    leads = upload(history.leads, device).double()
    # How many times N draws this plan is for. That is about 1, unless `num_batches` was given.
    epochs = steps * slots / len(rows)

    errors = errors_of(seen, device)
    isolation = isolation_of(rows, classes, generator)
    suspicion_rate = errors.evidence / _EPOCHS_TO_FULL_SUSPICION
    suspicion = upload(history.suspicion, device).double() + epochs * suspicion_rate
    weights = _weights(errors.values, isolation, leads, suspicion.clamp(0, 1))

    # A rare group or class must stay ahead for good, so the allowance bounds only what errors add.
    lasting = fixed_probs(isolation.clamp_max(_MOST_LIFT), classes, slots)
    # One epoch's worth of draws, in which leads are counted. Classes alone would give these.
    usual = fixed_probs(torch.ones_like(weights), classes, slots).double()
    is_early = float(history.epochs_planned) + epochs <= _EARLY_EPOCHS
    allowance = _EARLY_ALLOWANCE if is_early else _ALLOWANCE
    allowance_left = (allowance - leads).clamp_min(0)
    highest = (lasting + usual * allowance_left / epochs).ceil().clamp_max(FIXED_ONE)
    probs = fixed_probs(weights, classes, slots, highest)
    lead_rates = (probs - lasting) / usual

    clusters = clusters_of(rows, classes, weights, generator)
    # Stacked, so that they are one download.
    probs, clusters, lasting = torch.stack([probs, clusters, lasting]).cpu()
    history = history._replace(
        lead_rates=lead_rates.float().cpu(), suspicion_rate=suspicion_rate.float().cpu()
    )
    return Plan(probs, clusters, lasting), history


def _weights(errors: Tensor, isolation: Tensor, leads: Tensor, suspicion: Tensor) -> Tensor:
    """(N,) how much each item is wanted, under a `suspicion` from 0 to 1."""
    trusted_errors = errors ** (1 - suspicion)
    heaviest = (_MOST_LIFT * trusted_errors.mean()).clamp_min(_MOST_WEIGHT)
    weights = (trusted_errors * isolation).minimum(heaviest)
    return weights * (-suspicion * leads).exp()


def fixed_probs(
    weights: Tensor, classes: Tensor | None, slots: int, highest: Tensor | None = None
) -> Tensor:
    """Probabilities that sum to `slots` and follow `weights` in each class, up to `highest`."""
    total = slots * FIXED_ONE
    shuffled_prob = total / len(weights)
    lowest = weights.new_full((), math.ceil(_LEAST_SHARE * shuffled_prob))
    if highest is None:
        highest = torch.full_like(weights, FIXED_ONE)
    totals = weights.new_full((1,), total)
    groups = None
    if classes is not None:
        groups = classes + 1
        totals = _group_totals(weights, groups, totals, shuffled_prob, lowest, highest)
    probs = water_fill(weights, totals, lowest, highest, groups)
    return apportion(probs, total, highest.long())


def _group_totals(
    weights: Tensor,
    groups: Tensor,
    total: Tensor,
    shuffled_prob: float,
    lowest: Tensor,
    highest: Tensor,
) -> Tensor:
    """Each group's part of the `total`. Group 0 has no label, and the others are classes.

    Uneven classes get equal parts, as far as the limits on their items allow. Group 0 keeps the
    part that it would have under shuffling.
    """
    sums = sums_by_group(groups, int(groups.max()) + 1)
    sizes = sums(torch.ones_like(weights))
    floors = sizes * lowest
    ceilings = sums(highest)
    floors[0] = sizes[0] * shuffled_prob
    ceilings[0] = floors[0]

    class_sizes = sizes[1:]
    even_share = 1 / max(len(class_sizes), 1)
    unevenness = (class_sizes / class_sizes.sum() - even_share).abs().sum() / 2
    power = (1 - unevenness / _EVEN_CLASSES).clamp_min(0)
    mean_weights = (sums(weights) / sizes).nan_to_num(1).clamp_min(1e-12)
    return water_fill(mean_weights**power, total, floors, ceilings)
