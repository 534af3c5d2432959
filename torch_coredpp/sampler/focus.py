"""From what was observed to a coreset: spread over the features, drawn to errors, even by class."""

import warnings

import torch
from torch import Tensor

from ..kdpp.spectrum import LowRankWarning
from ..kernels import RBF
from ..module import CoreDPP
from ..support.bandwidth import PROBE_SIZE, bandwidth_of, fixed_sample
from ..support.geometry import add_rows, nearest, running_sum, unit_rows
from ..support.precision import precise_device
from ..support.randomness import seeded_generator
from .observations import UNSEEN, WIDTH

__all__ = ["SHUFFLED_SHARE", "focus"]


SHUFFLED_SHARE = 0.1
_ERROR_FLOOR = 0.3
# Under the default bandwidth, repulsion overrules the errors more than is good for rare classes.
_NARROWING = 0.6
_REFERENCES = 1024
_NEIGHBOURS = 9
_ISOLATION_RANGE = (0.3, 3.0)
_ISOLATION_POWER = 1.5
_BALANCING_STEPS = 8
_WIDEST_CORRECTION = 1e3


def focus(features: Tensor, errors: Tensor, classes: Tensor | None, k: int, seed: int) -> CoreDPP:
    """Fit to the (N, WIDTH) `features` and (N,) `errors` of `Observations`."""
    device = precise_device(features.device)
    features, errors = features.to(device), errors.to(device).double()
    classes = None if classes is None else classes.to(device)
    rows = _spread(features, errors != UNSEEN)
    weights = _weights(errors) * _isolation(rows, classes, seed) ** _ISOLATION_POWER
    if classes is not None:
        rows = torch.cat([rows, _codes(int(classes.max()) + 1, seed).to(device)[classes]], 1)
        weights = weights / _by_class(weights, classes)[classes]
    with warnings.catch_warnings():
        # Features may well collapse early in training, and the ridge then does the right thing.
        warnings.simplefilter("ignore", LowRankWarning)
        kernel = RBF(_NARROWING * bandwidth_of(rows) or 1.0, device=device)
        dpp = CoreDPP(k, kernel=kernel, seed=seed, device=device).fit(rows, quality=weights.sqrt())
        if classes is not None:
            _balance(dpp, weights, classes)
    return dpp


def _spread(features: Tensor, seen: Tensor) -> Tensor:
    """The features centred, at a typical length of 1. An unseen item takes a seen one's place."""
    known = seen.nonzero().squeeze(1)
    places = torch.arange(len(seen), device=seen.device)
    rows = features[torch.where(seen, places, known[places % len(known)])]
    sample = rows[fixed_sample(len(rows), PROBE_SIZE).to(rows.device)].double()
    centre = sample.mean(0)
    length = torch.linalg.vector_norm(sample - centre, dim=1).mean().clamp_min(1e-30)
    return rows.sub_(centre.float()).div_(length.float())


def _weights(errors: Tensor) -> Tensor:
    """Squared qualities. An unseen item counts as wrong, so that it is seen soon."""
    scored = errors >= 0
    mean = (errors * scored).sum() / scored.sum().clamp_min(1)
    mean = mean.masked_fill(mean < 1e-12, 1)
    errors = torch.where(scored, errors, mean).masked_fill_(errors == UNSEEN, 1)
    return errors + _ERROR_FLOOR * mean


def _isolation(rows: Tensor, classes: Tensor | None, seed: int) -> Tensor:
    """How far each row is from its neighbours, with 1 for the median.

    Repulsion alone lifts a rare group too little once the model has moved it among the classes.
    """
    shares = rows.new_ones(len(rows), dtype=torch.float64)
    if classes is not None:
        # Otherwise a small class would count as isolated just for being small.
        shares /= _by_class(shares, classes)[classes]
    ends, count = running_sum(shares), min(len(rows), _REFERENCES)
    generator = seeded_generator(seed, "references")
    places = torch.rand(count, generator=generator, dtype=torch.float64, device="cpu")
    references = rows[torch.searchsorted(ends, places.to(rows.device) * ends[-1])]
    reach = nearest(rows, references, min(count, _NEIGHBOURS))[0][:, -1].sqrt().double()
    return (reach / reach.median()).nan_to_num_(1).clamp_(*_ISOLATION_RANGE)


def _codes(count: int, seed: int) -> Tensor:
    """A unit vector for each class: one-hot while that is narrow, and otherwise random."""
    if count <= WIDTH:
        return torch.eye(count, dtype=torch.float32, device="cpu")
    noise = torch.randn(
        count, WIDTH, generator=seeded_generator(seed), dtype=torch.float32, device="cpu"
    )
    return unit_rows(noise)


def _balance(dpp: CoreDPP, weights: Tensor, classes: Tensor) -> None:
    """Rescale each class until all are drawn equally often, the shuffled batches counted in."""
    shares = _by_class(torch.ones_like(weights), classes) / len(classes)
    wanted = (1 / len(shares) - SHUFFLED_SHARE * shares).clamp_min(0.25 / len(shares))
    wanted, factors = wanted * (dpp.k / wanted.sum()), torch.ones_like(shares)
    for _ in range(_BALANCING_STEPS):
        # Repulsion makes a class answer less than in proportion, so each step overshoots a little.
        factors *= (wanted / _by_class(dpp.inclusion_probs(), classes)) ** 1.3
        factors.clamp_(1 / _WIDEST_CORRECTION, _WIDEST_CORRECTION)
        dpp.set_quality((weights * factors[classes]).sqrt())


def _by_class(values: Tensor, classes: Tensor) -> Tensor:
    return add_rows(values.new_zeros(int(classes.max()) + 1), classes, values)
