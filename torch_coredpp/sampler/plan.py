"""An adaptive epoch's plan: each item's probability from what was observed, and batches from those.

A weight is an item's error times its isolation in feature space. Errors can put an item only so
far ahead of shuffling, and once they suggest wrong labels, it gives that lead back. This is O(N).

Batches are made by systematic sampling, so each item comes as often as expected, to within one. The
items lie along a line, like ones side by side, each as wide as its probability of being in a step.
The line is cut into strata of length 1, one for each slot of a step. Every stratum gets evenly
spaced points, one for each step. For six items, two slots and four steps:

    widths   a 0.5 | b 0.25 | c 0.25 || d 0.25 | e 0.5 | f 0.25
    points   a   a |   b    |   c    ||   d    | e   e |   f

A step takes one point from each stratum: here (a, e), (a, f), (b, d) and (c, e), if the second
stratum is rotated by two points against the first.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..clusters.kmeans import kmeans_plus_plus, lloyd
from ..support.bandwidth import PROBE_SIZE, fixed_sample
from ..support.numerics import (
    apportion,
    kth_smallest,
    nearest,
    running_sum,
    sums_by_group,
    water_fill,
    where_true,
)
from ..support.precision import precise_device, upload
from ..support.randomness import seeded_generator, uniform
from .observations import UNSEEN, Seen

# The length of a stratum. Widths are integers, so that no rounding can put an item twice in a step.
STRATUM = 1 << 40
# No item falls below this share of its probability under shuffling, so its error stays up to date.
_LEAST_SHARE = 0.1

# These were chosen with `benchmarks.training.accuracy --validate`.
# Added to each error, as a share of the mean.
_ERROR_FLOOR = 0.15
# How many epochs' worth of draws its errors may put an item ahead. Once a model has fitted the
# rest, the same few items would fill the batches, wrong labels among them. They use this up
# instead, and the sampler drifts back to shuffling.
_ALLOWANCE = 4.0
# The first epochs get more, since so little cost a quarter of a short run's gain.
_EARLY_ALLOWANCE = 20.0
_EARLY_EPOCHS = 6
# Once the median loss is below the first of these, a loss beyond the second suggests a wrong label,
# to which the model gives under 5%.
_CONFIDENT_LOSS = 1.0
_SUSPECT_LOSS = 3.0
# Clean data has up to the first share of such items, and suspicion then falls. At the second it
# rises fastest, and is full after so many epochs. By then wrong labels have had their extra draws,
# so merely going back to shuffling ended a point below it.
_SUSPECT_SHARES = (0.02, 0.1)
_EPOCHS_TO_FULL_SUSPICION = 3
# A group of under 4% of the items finds some of its neighbours outside itself.
_REFERENCES = 512
_NEIGHBOURS = 20
_ISOLATION_RANGE = (0.4, 2.5)
# In logs. Ordinary items differ this much, and to weight them for it cost accuracy.
_ORDINARY_ISOLATION = 0.35
_ISOLATION_POWER = 6
# Hopeless outliers would fill the batches. So a weight stops at the first of these, or at the
# second times the mean error if that is more. Isolation alone lifts an item by the second at most.
_MOST_WEIGHT = 1.5
_MOST_LIFT = 4
# Beyond these multiples of the mean, a row's length tells more than its direction.
_ORDINARY_LENGTHS = (0.2, 1.2)
# Classes are even within this total variation of equal sizes. The nearer they come, the more a
# class's share follows its errors, as it would without labels.
_EVEN_CLASSES = 0.1
# The line is ordered by class, then by coarse cluster, then by fine.
_CLUSTERS = 256
_COARSE_CLUSTERS = 16
_ITEMS_PER_CLUSTER = 16


@dataclass(frozen=True)
class Plan:
    """All that an epoch is made from, on the CPU.

    Attributes:
        widths: (N,) int64 of at most `STRATUM`. They sum to `STRATUM` for each slot of a step.
        clusters: (N,) int64. Items are laid out in the order of these.
        lasting: (N,) int64, the widths that features and labels alone would give, without errors.
    """

    widths: Tensor
    clusters: Tensor
    lasting: Tensor

    def sample_steps(self, count: int, generator: torch.Generator) -> Tensor:
        """(count, slots) distinct items. A step holds each with probability width / `STRATUM`."""

        def noise(*shape: int) -> Tensor:
            return torch.randint(1 << 62, shape, generator=generator, device="cpu")

        order = torch.randperm(len(self.clusters), generator=generator, device="cpu")
        order = order[self.clusters[order].argsort(stable=True)]
        ends = self.widths[order].cumsum(0)
        steps = torch.arange(count, device="cpu")
        strata = int(ends[-1]) // STRATUM
        # (offset + step × STRATUM) / count, in two terms so that nothing overflows.
        offset = noise() % STRATUM
        points = steps * (STRATUM // count) + (offset + steps * (STRATUM % count)) // count
        points = points + STRATUM * torch.arange(strata, device="cpu").unsqueeze(1)
        items = order[torch.searchsorted(ends, points, right=True)]
        # An item that lies across two strata must not meet itself, which limits the rotation of the
        # second against the first by the number of its points.
        crossing = items[1:, :1]
        lies_across = items[1:, 0] == items[:-1, -1]
        its_points = (items[1:] == crossing).sum(1) + (items[:-1] == crossing).sum(1)
        against_last = noise(strata - 1) % (count + 1 - its_points * lies_across)
        rotations = torch.cat([steps[:1], against_last]).cumsum(0).unsqueeze(1)
        shuffled = torch.randperm(count, generator=generator, device="cpu")
        return items.gather(1, (shuffled - rotations) % count).T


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
        shapes = [(count,), (), (), (count,), ()]
        return cls._make(torch.zeros(shape, dtype=torch.float32, device="cpu") for shape in shapes)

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
    generator = seeded_generator(seed)
    classes = None if classes is None else upload(classes, rows.device)
    leads = upload(history.leads, rows.device).double()
    suspicion = upload(history.suspicion, rows.device).double()
    epochs = steps * slots / len(rows)

    errors, evidence = _errors(seen, rows.device)
    suspicion_rate = evidence / _EPOCHS_TO_FULL_SUSPICION
    distrust = (suspicion + epochs * suspicion_rate).clamp(0, 1)
    errors = errors ** (1 - distrust)
    isolation = _isolation(rows, classes, generator)
    weights = (errors * isolation).minimum((_MOST_LIFT * errors.mean()).clamp_min(_MOST_WEIGHT))
    weights *= (-distrust * leads).exp()

    # A rare group or class must stay ahead for good, so the allowance bounds only what errors add.
    lasting = widths_for(isolation.clamp_max(_MOST_LIFT), classes, slots)
    usual = widths_for(torch.ones_like(weights), classes, slots).double()
    is_early = float(history.epochs_planned) + epochs <= _EARLY_EPOCHS
    allowance = _EARLY_ALLOWANCE if is_early else _ALLOWANCE
    most = lasting + usual * (allowance - leads).clamp_min(0) / epochs
    widths = widths_for(weights, classes, slots, most.ceil().clamp_max(STRATUM))
    lead_rates = (widths - lasting) / usual

    clusters = _clusters(rows, weights, generator)
    if classes is not None:
        clusters += _CLUSTERS * _COARSE_CLUSTERS * (classes + 1)
    history = history._replace(
        lead_rates=lead_rates.float().cpu(), suspicion_rate=suspicion_rate.float().cpu()
    )
    return Plan(*torch.stack([widths, clusters, lasting]).cpu()), history


def shuffled_steps(num_items: int, count: int, slots: int, generator: torch.Generator) -> Tensor:
    """(count, slots) distinct items, from as many shuffles of all the items as that takes."""
    shuffles = [torch.randperm(num_items, generator=generator, device="cpu")]
    while len(shuffles) * num_items < count * slots:
        order = torch.randperm(num_items, generator=generator, device="cpu")
        # The step that spans two shuffles must not get one of its items again.
        held = len(shuffles) * num_items % slots
        is_free = ~torch.isin(order, shuffles[-1][num_items - held :])
        fills_step = is_free & (is_free.cumsum(0) <= slots - held)
        shuffles.append(torch.cat([order[fills_step], order[~fills_step]]))
    return torch.cat(shuffles)[: count * slots].view(count, slots)


def widths_for(
    weights: Tensor, classes: Tensor | None, slots: int, most: Tensor | None = None
) -> Tensor:
    """A plan's widths, which follow `weights` within each class, up to `most` or a whole stratum.

    Uneven classes get equal shares, as far as those limits allow. Items of class -1 keep together
    the share that they would have under shuffling.
    """
    total = slots * STRATUM
    usual = slots * STRATUM / len(weights)
    low = weights.new_full((), math.ceil(_LEAST_SHARE * usual))
    high = torch.full_like(weights, STRATUM) if most is None else most
    totals = weights.new_full((1,), total)
    if classes is not None:
        classes = classes + 1
        sums = sums_by_group(classes, int(classes.max()) + 1)
        sizes = sums(torch.ones_like(weights))
        floors = sizes * low
        ceilings = sums(high)
        floors[0] = ceilings[0] = sizes[0] * usual
        unevenness = (sizes[1:] / sizes[1:].sum() - 1 / max(len(sizes) - 1, 1)).abs().sum() / 2
        power = (1 - unevenness / _EVEN_CLASSES).clamp_min(0)
        means = (sums(weights) / sizes).nan_to_num(1).clamp_min(1e-12)
        totals = water_fill(means**power, totals, floors, ceilings)
    return apportion(water_fill(weights, totals, low, high, classes), total, high.long())


def normalised_features(seen: Seen) -> Tensor:
    """The features centred, at a typical length of 1. An unseen item takes a seen one's place.

    Ordinary lengths are evened out first. They grow with training and with confidence, so they
    would make easy items look isolated.
    """
    device = precise_device(seen.features.device)
    is_seen = seen.has_features.to(device)
    donors = where_true(is_seen)
    everyone = torch.arange(len(is_seen), device=device)
    rows = seen.features.to(device)[torch.where(is_seen, everyone, donors[everyone % len(donors)])]
    lengths = torch.linalg.vector_norm(rows, dim=1, keepdim=True, dtype=torch.float64)
    usual = lengths.mean().clamp_min_(1e-30)
    rows /= ((lengths / usual).clamp_(*_ORDINARY_LENGTHS) * usual).float()
    sample = rows[upload(fixed_sample(len(rows), PROBE_SIZE), device)].double()
    centre = sample.mean(0)
    length = torch.linalg.vector_norm(sample - centre, dim=1).mean().clamp_min(1e-30)
    return rows.sub_(centre.float()).div_(length.float())


def _errors(seen: Seen, device: torch.device) -> tuple[Tensor, Tensor]:
    """Losses as errors from 0 to 1, plus a floor. An unseen item counts as wrong, to be seen soon.

    For a cross entropy this is 1 - p of the label, whose bound keeps wrong labels in check. Other
    losses are first brought to its offset and scale. Then the evidence of wrong labels: at
    most 1, and negative for clean data.
    """
    states = seen.errors.to(device)
    losses = seen.losses.to(device).double()
    has_loss = states >= 0
    errors = losses
    mean = losses.new_ones(())
    evidence = losses.new_zeros(())
    if len(known := losses[has_loss]):
        least = kth_smallest(known, 1 + len(known) // 100)
        known = (known - least).clamp_min_(0)
        median = known.median()
        # A cross entropy has a median below 1/3 and a mean above 1/30, and so keeps a scale of 1.
        scale = (3 * median).clamp_min(1).minimum(30 * known.mean()).clamp_min(1e-100)
        errors = -((least - losses).clamp_max_(0) / scale).expm1()
        clean, noisy = _SUSPECT_SHARES
        is_confident = median < _CONFIDENT_LOSS
        share = (known > _SUSPECT_LOSS).double().mean() * is_confident
        evidence = ((share - clean) / (noisy - clean)).clamp_max(1)
        mean = errors[has_loss].mean()
        mean = mean.masked_fill(mean < 1e-12, 1)
    errors = torch.where(has_loss, errors, mean).masked_fill_(states == UNSEEN, 1)
    return errors + _ERROR_FLOOR * mean, evidence


def _isolation(rows: Tensor, classes: Tensor | None, generator: torch.Generator) -> Tensor:
    """A factor that is 1 for ordinary rows, and grows with the distance from their neighbours."""
    shares = rows.new_ones(len(rows), dtype=torch.float64)
    if classes is not None:
        # Otherwise a small class would count as isolated just for being small.
        shares /= sums_by_group(classes + 1, len(rows) + 1)(shares)[classes + 1]
    references = rows[_draw(shares, _REFERENCES, generator)]
    reach = nearest(rows, references, min(len(references), _NEIGHBOURS))[0].sqrt_().mean(1).double()
    logs = (reach / reach.median()).nan_to_num_(1).clamp_(*_ISOLATION_RANGE).log_()
    beyond_ordinary = logs - logs.clamp(-_ORDINARY_ISOLATION, _ORDINARY_ISOLATION)
    return (_ISOLATION_POWER * beyond_ordinary).exp_()


def _clusters(rows: Tensor, weights: Tensor, generator: torch.Generator) -> Tensor:
    """(N,) numbers by which like rows sort side by side."""
    sample = rows[_draw(weights, _ITEMS_PER_CLUSTER * _CLUSTERS, generator)]
    seeds, labels = kmeans_plus_plus(sample, min(_CLUSTERS, len(sample)), generator)
    centres = lloyd(sample, sample[seeds], labels, 2)[0]
    # The first seeds of k-means++ are spread over all the data, so they serve as coarse centres.
    coarse = nearest(centres, centres[:_COARSE_CLUSTERS])[1]
    fine = nearest(rows, centres)[1]
    return coarse[fine] * _CLUSTERS + fine


def _draw(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Up to `count` items in proportion to `weights`, with replacement."""
    ends = running_sum(weights)
    noise = uniform((min(count, len(ends)),), generator, ends.device)
    return torch.searchsorted(ends, noise * ends[-1])
