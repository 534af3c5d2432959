"""Re-rank scored candidates for diversity, for any batch of queries at once.

This is greedy MAP inference for a DPP (Chen, Zhang and Zhou, 2018), at O(n k (d + k)) a query.
"""

import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..items.checks import as_kernel_matrix, check_symmetric
from ..items.items import fitted_class
from ..items.sets import TIER_GAP, Candidates, as_candidates, tiers_of
from ..kdpp.greedy import Residuals, RowsOf, greedy, rows_in
from ..kdpp.spectrum import LowRankWarning
from ..kernels import KernelLike, as_kernel, kind_of
from ..kernels.custom import FittedCustom, UserKernel
from ..kernels.sets import SetKernel, set_kernel
from ..support.arguments import as_count
from ..support.numerics import FLOAT32_LENGTHS
from ..support.precision import TINY, full_precision, moved, warn
from ..support.transforms import host_array
from ..support.types import ArrayLike

# Residuals stop at this share of L(y, y), so beyond the kernel's rank the scores decide.
_FLOOR = 1e-5
# Keeps the weight of the scores finite, and lets them break ties even at diversity=1.
_WIDEST_ODDS = 1e9
_RULED_OUT = -1e30
# More than the logs of any two residuals differ by.
_LOG_RANGE = 1000
# Squares of scores within this range of sizes are ordinary numbers.
_SPANS = (1e-100, 1e100)


@full_precision
@torch.no_grad()
def rerank(
    embeddings: ArrayLike,
    scores: ArrayLike,
    k: int,
    *,
    diversity: float = 0.5,
    mask: ArrayLike | None = None,
    kernel: KernelLike = "cosine",
) -> Tensor:
    """Order search results so that the first k score well and do not repeat one another.

    Each query's scores are standardised to z. A candidate's *residual* is the part of its
    similarity to itself that the earlier picks do not explain. The next pick is the candidate with
    the highest::

        (1 - diversity) * z + diversity * log(residual)

    That is the greedy determinant with qualities `exp(z (1 - diversity) / (2 diversity))`. An exact
    copy of a pick comes after all other real candidates. Scores that lie far from all the rest,
    such as fillers for missing results, are standardised apart from the rest.

    Args:
        embeddings: (..., n, d) a row for each of a query's n candidates. With
            `kernel="precomputed"`, their (..., n, n) similarities.
        scores: (..., n) relevance, of any sign, offset or scale. Leading dimensions broadcast.
        k: How many candidates to return.
        diversity: From 0, which gives the plain top k, to 1, where the scores only break ties.
        mask: (..., n) true or 1 for real candidates. The others come last, and their embeddings
            and scores may hold anything.
        kernel: How alike two candidates are: "cosine", "rbf", "linear", "precomputed", or a
            function that maps (n, d) and (m, d) rows to their (n, m) similarities. "rbf" is 1/e at
            each query's mean squared distance, with any rows of huge length left out.

    Returns:
        An int64 tensor of shape (..., min(k, n)), with the positions of the picks, best first.

    Raises:
        ValueError: If a real candidate holds NaN or infinity, the shapes do not fit together, or
            `diversity` is not from 0 to 1.

    Warns:
        LowRankWarning: If k is above d under "cosine" or "linear", which can tell only d rows
            apart.

    Example:
        >>> rerank([[1.0, 0.0], [1.0, 0.01], [0.0, 1.0]], [0.9, 0.8, 0.7], 2)
        tensor([0, 2])
    """
    k = as_count(k, "k")
    kind = kind_of(as_kernel(kernel))
    if not isinstance(diversity, numbers.Real) or not 0 <= diversity <= 1:
        raise ValueError(f"diversity must be a number from 0 to 1, got {diversity!r}. Try 0.5.")
    odds = (1 - diversity) / diversity if diversity else math.inf
    weight = min(max(odds, 1 / _WIDEST_ODDS), _WIDEST_ODDS)
    if diversity and mask is None and kind == "cosine":
        quick = rerank_on_host(embeddings, scores, k, weight, _FLOOR)
        if quick is not None:
            return torch.from_numpy(np.array(quick, np.int64))
    found = as_candidates(embeddings, scores, mask, kind == "precomputed")
    k = min(k, found.scores.shape[1])
    if found.scores.numel() == 0:
        return found.rows.new_empty((*found.batch_shape, k), dtype=torch.long)
    if diversity == 0:
        ranked = found.scores.masked_fill(~found.valid, -math.inf)
        picks = ranked.argsort(dim=1, descending=True, stable=True)[:, :k]
    else:
        if fitted_class(kernel).rank_is_width:
            _warn_beyond_width(k, found.rows.shape[2])
        if found.usual:
            relevance = _standardised(found.scores, found.valid) * weight
        else:
            relevance = _standardised_by_tiers(found.scores, found.valid) * weight
        within = _kernel_within(found, kernel, mask is not None)
        whole = within.whole(k)
        rows_of = within.rows if whole is None else rows_in(whole)
        picks = _greedy(relevance, found.valid, within.diagonal, rows_of, k)
    return picks.to(found.rows.device).reshape(*found.batch_shape, k)


def _warn_beyond_width(k: int, width: int) -> None:
    if k > width:
        warn(
            LowRankWarning(
                f"This kernel can tell at most {width} rows of {width} values apart, so beyond the "
                f"first {width} of k={k} picks, near copies are no longer kept out. Pass "
                "kernel='rbf', or lower k."
            )
        )


def _standardised(scores: Tensor, valid: Tensor) -> Tensor:
    scores = scores * valid
    # Scaling first keeps the squares finite, and equal scores exactly equal to their mean.
    scores = scores / scores.abs().amax(1, keepdim=True).clamp_min_(TINY)
    count = valid.sum(1, keepdim=True).clamp_min_(1)
    scores = (scores - scores.sum(1, keepdim=True) / count) * valid
    variance = scores.square().sum(1, keepdim=True) / count
    return scores / variance.sqrt_().clamp_min_(TINY)


def _standardised_by_tiers(scores: Tensor, valid: Tensor) -> Tensor:
    """Each tier by itself and the lower one beneath, so that one cannot flatten the other."""
    upper, gap = tiers_of(scores, valid)
    if not gap.any():
        return _standardised(scores, valid)
    upper = torch.where(gap > 0, upper, valid)
    high = _standardised_by_tiers(scores, upper)
    low = _standardised_by_tiers(scores, valid & ~upper)
    low += high.amin(1, keepdim=True) - low.amax(1, keepdim=True) - gap
    return torch.where(upper, high, low) * valid


def _greedy(relevance: Tensor, valid: Tensor, diagonal: Tensor, rows_of: RowsOf, k: int) -> Tensor:
    """The greedy determinant, in which a copy of a pick comes after all that are not."""
    penalty = (relevance.amax(1) - relevance.amin(1)).add_(_LOG_RANGE).view(-1, 1, 1)
    scores = relevance.masked_fill_(~valid, _RULED_OUT).unsqueeze(1)
    if scores.device != diagonal.device:
        scores = moved(scores, diagonal.device, diagonal.dtype)
        penalty = moved(penalty, diagonal.device, diagonal.dtype)
    # A copy's similarity to a pick is the mean of their own, up to rounding.
    halves = diagonal * (0.5 - _FLOOR / 4)

    def rows_noting_copies(picks: Tensor) -> Tensor:
        rows = rows_of(picks)
        is_copy = rows >= halves + halves.gather(2, picks)
        objective.scores.addcmul_(is_copy, penalty, value=-1)
        return rows

    floor = (_FLOOR * diagonal).clamp_min_(torch.finfo(diagonal.dtype).tiny ** 0.5)
    objective = Residuals(rows_noting_copies, diagonal, scores, floor, k)
    return greedy(objective, k)[0]


def _kernel_within(found: Candidates, kernel: KernelLike, masked: bool) -> SetKernel:
    rows = found.rows
    if not issubclass(fitted_class(kernel), FittedCustom):
        valid = found.valid.to(rows.device) if masked else None
        return set_kernel(rows, valid, kernel)
    # The user's own values are checked whole.
    if kind_of(kernel) != "precomputed":
        is_real_pair = found.valid.unsqueeze(1) & found.valid.unsqueeze(2)
        precise = rows.to(found.valid.device).double()
        values = UserKernel(as_kernel(kernel))(precise, precise)
        rows = values.masked_fill(~is_real_pair, 0)
    gram = as_kernel_matrix(rows)
    check_symmetric(gram, gram.mT, 2e-2)
    return set_kernel(gram, None, "precomputed")


def rerank_on_host(
    embeddings: Any, scores: Any, k: int, weight: float, floor: float
) -> list[int] | None:
    """The picks under the cosine kernel, or None for a query that needs checks or care.

    It repeats the batched code in NumPy, because torch's overhead is most of one small query. See
    `benchmarks.fast_paths`. A query needs care if it has unusual values, or its picks come
    near the `floor` of the residuals.
    """
    rows = _view(embeddings)
    values = _view(scores)
    if rows is None or values is None or rows.ndim != 2 or values.shape != rows.shape[:1]:
        return None
    if rows.size == 0 or min(k, len(rows)) > rows.shape[1]:
        return None
    squares = np.einsum("ij,ij->i", rows, rows)
    values = values.astype(np.float64)
    low = float(values.min())
    high = float(values.max())
    shortest, longest = FLOAT32_LENGTHS
    if not shortest**2 < squares.min() <= squares.max() < longest**2:
        return None
    if not _SPANS[0] < high - low < _SPANS[1]:
        return None
    tier_width = np.minimum(high - values, values - low).max()
    if 0 < TIER_GAP * tier_width < high - low:
        return None

    values -= values.sum() / len(values)
    values *= weight * (len(values) / values.dot(values)) ** 0.5
    # With lengths taken out of the scores, plain products serve as the cosine kernel.
    values -= np.log(squares)
    residuals = squares
    floors = floor * squares
    picks = []
    factor = np.empty((min(k, len(rows)), len(rows)), rows.dtype)
    for step in range(len(factor)):
        pick = int((values + np.log(residuals)).argmax())
        picks.append(pick)
        pivot = residuals.item(pick)
        if pivot < 10 * floors.item(pick):
            return None
        if step + 1 < len(factor):
            values[pick] = -np.inf
            row = rows.dot(rows[pick]) - factor[:step, pick].dot(factor[:step])
            row = np.multiply(row, pivot**-0.5, out=factor[step])
            residuals = np.maximum(residuals - row * row, floors)
    return picks


def _view(values: Any) -> np.ndarray[Any, Any] | None:
    """Plain floats on the CPU as an array, without a copy. Anything else gives None."""
    if type(values) is np.ndarray and values.dtype in (np.float32, np.float64):
        return values
    is_plain = type(values) is Tensor and values.is_cpu and values.layout == torch.strided
    if is_plain and values.dtype in (torch.float32, torch.float64):
        return host_array(values)
    return None
