"""Re-rank scored candidates for diversity, for any batch of queries at once."""

import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..greedy.determinant import Determinant
from ..greedy.loop import RowsOf, greedy
from ..greedy.sets import SetKernel
from ..items.adapters import UserKernel
from ..items.candidates import Candidates, as_candidates, tiers_of
from ..items.matrices import as_kernel_matrix, check_symmetric
from ..kernels import RBF, Kernel, KernelLike, Precomputed, as_kernel, kind_of
from ..support.arguments import as_count
from ..support.precision import TINY, full_precision, moved
from .one_query import rerank_on_host

__all__ = ["rerank"]


# Residuals stop at this share of L(y, y), so beyond the kernel's rank the scores decide.
_FLOOR = 1e-5
# Keeps the weight of the scores finite, and lets them break ties even at diversity=1.
_WIDEST_ODDS = 1e9
_RULED_OUT = -1e30
# More than the logs of any two residuals differ by.
_LOG_RANGE = 1000


@full_precision
@torch.no_grad()
def rerank(
    embeddings: Any,
    scores: Any,
    k: int,
    *,
    diversity: float = 0.5,
    mask: Any = None,
    kernel: KernelLike = "cosine",
) -> Tensor:
    """The best k candidates that do not repeat one another: int64 (..., min(k, n)), best first.

    Each query's scores are standardised to z. A pick is the candidate with the highest

    (1 - diversity) z + diversity log(what the earlier picks leave unexplained of its L(y, y)),

    which is the greedy determinant with qualities exp(z (1 - diversity) / (2 diversity)). An
    exact copy of a pick comes after all other real candidates. Scores that lie far from all the
    rest, such as fillers, are standardised apart from them.

    Args:
        embeddings: (..., n, d), or (..., n, n) with `kernel="precomputed"`.
        scores: (..., n) relevance, of any sign, offset or scale. Leading dimensions broadcast.
        k: How many to return.
        diversity: From 0, the plain top k, to 1, where the scores only break ties.
        mask: (..., n), true or 1 for real candidates. The others come last, and their embeddings
            and scores may hold anything.
        kernel: As for `CoreDPP`. "rbf" is 1/e at each query's mean squared distance.

    Example:
        >>> rerank([[1.0, 0.0], [1.0, 0.01], [0.0, 1.0]], [0.9, 0.8, 0.7], 2)
        tensor([0, 2])
    """
    k, function = as_count(k, "k"), as_kernel(kernel)
    if not isinstance(diversity, numbers.Real) or not 0 <= diversity <= 1:
        raise ValueError(f"diversity must be a number from 0 to 1, got {diversity!r}. Try 0.5.")
    weight = (
        min(max((1 - diversity) / diversity, 1 / _WIDEST_ODDS), _WIDEST_ODDS) if diversity else 0
    )
    if weight and mask is None and kind_of(function) == "cosine":
        quick = rerank_on_host(embeddings, scores, k, weight, _FLOOR)
        if quick is not None:
            return torch.from_numpy(np.array(quick, np.int64))
    found = as_candidates(embeddings, scores, mask, isinstance(function, Precomputed))
    k = min(k, found.scores.shape[1])
    if found.scores.numel() == 0:
        return found.rows.new_empty((*found.batch_shape, k), dtype=torch.long)
    if diversity == 0:
        ranked = found.scores.masked_fill(~found.real, -math.inf)
        picks = ranked.argsort(dim=1, descending=True, stable=True)[:, :k]
    else:
        standardise = _standardised if found.usual else _standardised_by_tiers
        relevance = standardise(found.scores, found.real) * weight
        within = _kernel_within(found, function, mask is not None)
        picks = _greedy(relevance, found.real, within.diagonal, within.rows_for(k), k)
    return picks.to(found.rows.device).reshape(*found.batch_shape, k)


def _standardised(scores: Tensor, real: Tensor) -> Tensor:
    scores = scores * real
    # Scaling first keeps the squares finite, and equal scores exactly equal to their mean.
    scores = scores / scores.abs().amax(1, keepdim=True).clamp_min_(TINY)
    count = real.sum(1, keepdim=True).clamp_min_(1)
    scores = (scores - scores.sum(1, keepdim=True) / count) * real
    return scores / (scores.square().sum(1, keepdim=True) / count).sqrt_().clamp_min_(TINY)


def _standardised_by_tiers(scores: Tensor, real: Tensor) -> Tensor:
    """Each tier by itself and the lower one beneath, so that one cannot flatten the other."""
    upper, gap = tiers_of(scores, real)
    if not gap.any():
        return _standardised(scores, real)
    upper = torch.where(gap > 0, upper, real)
    high, low = (_standardised_by_tiers(scores, tier) for tier in (upper, real & ~upper))
    low += high.amin(1, keepdim=True) - low.amax(1, keepdim=True) - gap
    return torch.where(upper, high, low) * real


def _greedy(relevance: Tensor, real: Tensor, diagonal: Tensor, rows_of: RowsOf, k: int) -> Tensor:
    """The greedy determinant, in which a copy of a pick comes after all that are not."""
    penalty = (relevance.amax(1) - relevance.amin(1)).add_(_LOG_RANGE).view(-1, 1, 1)
    scores = relevance.masked_fill_(~real, _RULED_OUT).unsqueeze(1)
    if scores.device != diagonal.device:
        scores, penalty = (
            moved(part, diagonal.device, diagonal.dtype) for part in (scores, penalty)
        )
    halves = diagonal * (0.5 - _FLOOR / 4)

    def rows_noting_copies(picks: Tensor) -> Tensor:
        rows = rows_of(picks)
        objective.scores.addcmul_(rows >= halves + halves.gather(2, picks), penalty, value=-1)
        return rows

    floor = (_FLOOR * diagonal).clamp_min_(torch.finfo(diagonal.dtype).tiny ** 0.5)
    objective = Determinant(rows_noting_copies, diagonal, scores, floor, k)
    return greedy(objective, k)[0]


def _kernel_within(found: Candidates, kernel: Kernel, masked: bool) -> SetKernel:
    rows, kind = found.rows, kind_of(kernel)
    if kind in ("rbf", "cosine", "linear"):
        bandwidth = kernel.bandwidth if isinstance(kernel, RBF) else None
        return SetKernel(rows, found.real.to(rows.device) if masked else None, kind, bandwidth or 0)
    # The user's own values are checked whole.
    if kind != "precomputed":
        real, precise = (
            found.real.unsqueeze(1) & found.real.unsqueeze(2),
            rows.to(found.real.device).double(),
        )
        rows = UserKernel(kernel)(precise, precise).masked_fill(~real, 0)
    gram = as_kernel_matrix(rows)
    check_symmetric(gram, gram.mT, 2e-2)
    return SetKernel(gram, None, "precomputed")
