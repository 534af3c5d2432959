"""Both distributions on both kinds of kernel, behind one set of calls. k=None means any size."""

import pytest
import torch

from torch_coredpp import DPP, KDPP

from ..oracles import enumerated_law, fits


def dense(features, k, quality=None):
    matrix = features @ features.mT
    if k is None:
        return DPP(matrix, quality=quality)
    return KDPP(matrix, k, quality=quality)


def low_rank(features, k, quality=None):
    if k is None:
        return DPP.from_features(features, quality=quality)
    return KDPP.from_features(features, k, quality=quality)


KERNELS = pytest.mark.parametrize("make", [dense, low_rank])
SIZES = pytest.mark.parametrize("k", [3, None])


def expected_law(features, log_quality, k, given=(), excluded=()):
    """Every possible subset as a mask, their log probabilities, and the log of their total."""
    sizes = range(features.shape[1] - len(given) + 1) if k is None else [k - len(given)]
    masks, logs = enumerated_law(features, log_quality, sizes, given, excluded)
    return masks, logs.log_softmax(0), logs.logsumexp(0)


def as_events(law, masks):
    """The subsets in the form that `law` takes."""
    if isinstance(law, DPP):
        return masks
    return masks.nonzero()[:, 1].view(len(masks), -1)


def draws_fit(draws, masks, log_probs):
    """Each subset becomes one number, so that subsets of any size can be counted."""
    powers = 2 ** torch.arange(masks.shape[1])
    codes = (draws * powers if draws.dtype == torch.bool else 2**draws).sum(1, keepdim=True)
    keys = [(code,) for code in (masks * powers).sum(1).tolist()]
    return fits(codes, dict(zip(keys, log_probs.exp().tolist(), strict=True)))
