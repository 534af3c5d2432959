"""From what was observed to a plan: drawn to errors and to isolated items, and even by class."""

import torch
from torch import Tensor

from ..cells.kmeans import kmeans_plus_plus, lloyd
from ..support.bandwidth import PROBE_SIZE, fixed_sample
from ..support.geometry import add_rows, nearest, running_sum, squared_distances
from ..support.precision import precise_device
from ..support.randomness import seeded_generator, uniform
from .dealing import Plan, chances_for
from .observations import UNSEEN, Seen

__all__ = ["focus", "spread"]

_ERROR_FLOOR = 0.15
# A group of under 4% of the items finds some of its neighbours outside itself.
_REFERENCES = 512
_NEIGHBOURS = 20
_ISOLATION_RANGE = (0.4, 2.5)
# In logs. Ordinary items differ this much, and to weight them for it cost accuracy.
_ORDINARY_ISOLATION = 0.35
_ISOLATION_POWER = 6
# Hopeless outliers would fill the batches. So a weight stops at the first of these, or at the
# second times the mean error if that is more, as it is when no losses were given.
_MOST_WEIGHT = 1.5
_MOST_MEANS = 4
# Beyond these multiples of the mean, a row's length tells more than its direction.
_ORDINARY_LENGTHS = (0.2, 1.2)
_CELLS = 256
_ITEMS_PER_CELL = 16


def focus(seen: Seen, classes: Tensor | None, places: int, seed: int) -> Plan:
    """The plan for batches of `places` items. Items of class -1 have no label."""
    rows, generator = spread(seen), seeded_generator(seed)
    classes = None if classes is None else classes.to(rows.device)
    errors = _errors(seen, rows.device)
    weights = errors * _isolation(rows, classes, generator) ** _ISOLATION_POWER
    weights = weights.minimum((_MOST_MEANS * errors.mean()).clamp_min(_MOST_WEIGHT))
    sample = rows[_draw(weights, _ITEMS_PER_CELL * _CELLS, generator)]
    seeds, labels = kmeans_plus_plus(sample, min(_CELLS, len(sample)), generator)
    cells = nearest(rows, _in_a_row(lloyd(sample, sample[seeds], labels, 2)[0]))[1]
    cells = cells if classes is None else cells + _CELLS * (classes + 1)
    return Plan(chances_for(weights, classes, places).cpu(), cells.cpu())


def spread(seen: Seen) -> Tensor:
    """The features centred, at a typical length of 1. An unseen item takes a seen one's place.

    Ordinary lengths are evened out first. They grow with training and with confidence, so they
    would make easy items look isolated.
    """
    device = precise_device(seen.features.device)
    known = seen.errors.to(device) != UNSEEN
    donors, places = known.nonzero().squeeze(1), torch.arange(len(known), device=device)
    rows = seen.features.to(device)[torch.where(known, places, donors[places % len(donors)])]
    lengths = torch.linalg.vector_norm(rows, dim=1, keepdim=True, dtype=torch.float64)
    usual = lengths.mean().clamp_min_(1e-30)
    rows /= ((lengths / usual).clamp_(*_ORDINARY_LENGTHS) * usual).float()
    sample = rows[fixed_sample(len(rows), PROBE_SIZE).to(device)].double()
    centre = sample.mean(0)
    length = torch.linalg.vector_norm(sample - centre, dim=1).mean().clamp_min(1e-30)
    return rows.sub_(centre.float()).div_(length.float())


def _errors(seen: Seen, device: torch.device) -> Tensor:
    """Losses as errors from 0 to 1, plus a floor. An unseen item counts as wrong, to be seen soon.

    For a cross entropy this is 1 - p of the label, whose bound keeps wrong labels in check. Other
    losses are first brought to its offset and scale.
    """
    states, losses = seen.errors.to(device), seen.losses.to(device).double()
    scored, mean = states >= 0, losses.new_ones(())
    if len(values := losses[scored]):
        least = values.kthvalue(1 + len(values) // 100).values
        values = (values - least).clamp_min_(0)
        scale = (3 * values.median()).clamp_min(1).minimum(30 * values.mean()).clamp_min(1e-100)
        losses = -((least - losses).clamp_max_(0) / scale).expm1()
        mean = losses[scored].mean()
        mean = mean.masked_fill(mean < 1e-12, 1)
    return torch.where(scored, losses, mean).masked_fill_(states == UNSEEN, 1) + _ERROR_FLOOR * mean


def _isolation(rows: Tensor, classes: Tensor | None, generator: torch.Generator) -> Tensor:
    """How far each row is from its neighbours, with 1 for the median. It lifts a rare group."""
    shares = rows.new_ones(len(rows), dtype=torch.float64)
    if classes is not None:
        # Otherwise a small class would count as isolated just for being small.
        shares /= add_rows(shares.new_zeros(len(rows) + 1), classes + 1, shares)[classes + 1]
    references = rows[_draw(shares, _REFERENCES, generator)]
    reach = nearest(rows, references, min(len(references), _NEIGHBOURS))[0].sqrt_().mean(1).double()
    logs = (reach / reach.median()).nan_to_num_(1).clamp_(*_ISOLATION_RANGE).log_()
    return (logs - logs.clamp(-_ORDINARY_ISOLATION, _ORDINARY_ISOLATION)).exp_()


def _in_a_row(centres: Tensor) -> Tensor:
    """The centres along a path that goes on to the nearest, so that like cells lie side by side."""
    distances = squared_distances(centres, centres)
    path = [torch.zeros(1, dtype=torch.long, device=centres.device)]
    for _ in range(len(centres) - 1):
        path.append(distances.index_fill_(1, path[-1], torch.inf)[path[-1]].argmin(1))
    return centres[torch.cat(path)]


def _draw(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Up to `count` items in proportion to `weights`, with replacement."""
    ends = running_sum(weights)
    noise = uniform((min(count, len(ends)),), generator, ends.device)
    return torch.searchsorted(ends, noise * ends[-1])
