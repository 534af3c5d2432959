"""What an adaptive plan reads from the observations: errors, isolation and clusters.

Each costs O(N). The tuned values were chosen with `benchmarks.training.accuracy --validate`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...clusters.kmeans import k_means
from ...kernels.bandwidth import PROBE_SIZE
from ...support.numerics import kth_smallest, nearest, running_sum, sums_by_group, where_true
from ...support.precision import precise_device, upload
from ...support.randomness import fixed_sample, uniform
from .observations import UNSEEN, Seen

# Beyond these multiples of the mean, a row's length tells more than its direction.
_ORDINARY_LENGTHS = (0.2, 1.2)
# Added to each error, as a share of the mean, so that what the model knows is not forgotten.
_ERROR_FLOOR = 0.15
# Once the median loss is below the first of these, a loss beyond the second suggests a wrong label,
# to which the model gives under 5%.
_CONFIDENT_LOSS = 1.0
_SUSPECT_LOSS = 3.0
# Clean data has up to the first share of such items. The second is full evidence of wrong labels.
_SUSPECT_SHARES = (0.02, 0.1)
# A group of under 4% of the items finds some of its neighbours outside itself.
_REFERENCES = 512
_NEIGHBOURS = 20
# The distance to the neighbours counts within these multiples of its median, to this power.
_ISOLATION_RANGE = (0.4, 2.5)
_ISOLATION_POWER = 6
# In logs. Ordinary items differ this much, and to weight them for it cost accuracy.
_ORDINARY_ISOLATION = 0.35
# Items are ordered by coarse cluster, then by fine. The order need only be rough.
_FINE_CLUSTERS = 256
_COARSE_CLUSTERS = 16
_SAMPLED_PER_CLUSTER = 16
_LLOYD_STEPS = 2


class Errors(NamedTuple):
    """What the losses say.

    Attributes:
        values: (N,) how wrong the model is about each item, from 0 to 1, plus a floor.
        evidence: () of wrong labels in the data. It is at most 1, and negative for clean data.
    """

    values: Tensor
    evidence: Tensor


def normalised_features(seen: Seen) -> Tensor:
    """The features centred, at a typical length of 1. An unseen item takes a seen one's place.

    Ordinary lengths are evened out first. They grow with training and with confidence, so they
    would make easy items look isolated.
    """
    device = precise_device(seen.features.device)
    is_seen = seen.has_features.to(device)
    everyone = torch.arange(len(is_seen), device=device)
    seen_items = where_true(is_seen)
    stand_ins = seen_items[everyone % len(seen_items)]
    rows = seen.features.to(device)[torch.where(is_seen, everyone, stand_ins)]

    lengths = torch.linalg.vector_norm(rows, dim=1, keepdim=True, dtype=torch.float64)
    mean_length = lengths.mean().clamp_min_(1e-30)
    relative_lengths = (lengths / mean_length).clamp_(*_ORDINARY_LENGTHS)
    rows /= (relative_lengths * mean_length).float()

    sample = rows[upload(fixed_sample(len(rows), PROBE_SIZE), device)].double()
    centre = sample.mean(0)
    radius = torch.linalg.vector_norm(sample - centre, dim=1).mean().clamp_min(1e-30)
    return rows.sub_(centre.float()).div_(radius.float())


def errors_of(seen: Seen, device: torch.device) -> Errors:
    """Losses as errors. An unseen item counts as wrong, so that it is seen soon.

    For the cross entropy of a model that fits most items, the error is 1 - p of the label, whose
    bound keeps wrong labels in check. Other losses, such as those of early training, are first
    brought to that offset and scale.
    """
    states = seen.errors.to(device)
    losses = seen.losses.to(device).double()
    has_loss = states >= 0
    known = losses[has_loss]
    if len(known) == 0:
        return Errors(torch.ones_like(losses) + _ERROR_FLOOR, losses.new_zeros(()))

    # The first percentile counts as no loss at all.
    offset = kth_smallest(known, 1 + len(known) // 100)
    known = (known - offset).clamp_min_(0)
    median = known.median()
    # Such a cross entropy has a median below 1/3 and a mean above 1/30, so its scale is 1.
    scale = (3 * median).clamp_min(1).minimum(30 * known.mean()).clamp_min(1e-100)
    exponents = (offset - losses).clamp_max_(0) / scale
    errors = -exponents.expm1()
    mean = errors[has_loss].mean()
    # If all losses are equal, the floor must still be positive.
    mean = mean.masked_fill(mean < 1e-12, 1)
    errors = torch.where(has_loss, errors, mean).masked_fill_(states == UNSEEN, 1)

    is_confident = median < _CONFIDENT_LOSS
    suspect_share = (known > _SUSPECT_LOSS).double().mean() * is_confident
    clean_share, noisy_share = _SUSPECT_SHARES
    evidence = (suspect_share - clean_share) / (noisy_share - clean_share)
    return Errors(errors + _ERROR_FLOOR * mean, evidence.clamp_max(1))


def isolation_of(rows: Tensor, classes: Tensor | None, generator: torch.Generator) -> Tensor:
    """(N,) a factor that is 1 for ordinary rows, and grows with the distance to neighbours."""
    shares = rows.new_ones(len(rows), dtype=torch.float64)
    if classes is not None:
        # Otherwise a small class would count as isolated just for being small.
        groups = classes + 1
        sizes = sums_by_group(groups, len(rows) + 1)(shares)
        shares /= sizes[groups]
    references = rows[_draw(shares, _REFERENCES, generator)]
    squared_distances, _ = nearest(rows, references, min(len(references), _NEIGHBOURS))
    distances = squared_distances.sqrt_().mean(1).double()
    ratios = (distances / distances.median()).nan_to_num_(1)
    logs = ratios.clamp_(*_ISOLATION_RANGE).log_()
    beyond_ordinary = logs - logs.clamp(-_ORDINARY_ISOLATION, _ORDINARY_ISOLATION)
    return (_ISOLATION_POWER * beyond_ordinary).exp_()


def clusters_of(
    rows: Tensor, classes: Tensor | None, weights: Tensor, generator: torch.Generator
) -> Tensor:
    """(N,) numbers by which items sort by class, and like rows of a class side by side."""
    sample = rows[_draw(weights, _SAMPLED_PER_CLUSTER * _FINE_CLUSTERS, generator)]
    count = min(_FINE_CLUSTERS, len(sample))
    centres = k_means(sample, count, _LLOYD_STEPS, generator).centres
    # The first seeds of k-means++ are spread over all the data, so they serve as coarse centres.
    _, coarse_of_fine = nearest(centres, centres[:_COARSE_CLUSTERS])
    _, fine = nearest(rows, centres)
    clusters = coarse_of_fine[fine] * _FINE_CLUSTERS + fine
    if classes is not None:
        clusters += _FINE_CLUSTERS * _COARSE_CLUSTERS * (classes + 1)
    return clusters


def _draw(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Up to `count` items in proportion to `weights`, with replacement."""
    ends = running_sum(weights)
    noise = uniform((min(count, len(ends)),), generator, ends.device)
    return torch.searchsorted(ends, noise * ends[-1])
