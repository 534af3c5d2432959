"""Re-rank scored candidates for diversity, for any batch of queries at once."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..items.adapters import UserKernel
from ..items.candidates import Candidates, as_candidates
from ..items.matrices import as_kernel_matrix, check_symmetric
from ..kernels import RBF, Cosine, Kernel, KernelLike, Linear, Precomputed, as_kernel
from ..support.arguments import as_count
from ..support.precision import TINY, full_precision

__all__ = ["KernelRows", "rerank"]


# Residuals stop at this share of L(y, y), so beyond the kernel's rank the scores decide.
_FLOOR = 1e-5
# Keeps the weight of the scores finite, and lets them break ties even at diversity=1.
_WIDEST_ODDS = 1e9
_RULED_OUT = -1e30
# One product for the whole kernel beats k thin ones up to this many candidates for each pick.
_CANDIDATES_PER_PICK = 16

# Maps (Q, 1, 1) picks to their (Q, 1, n) rows of the kernel.
KernelRows = Callable[[Tensor], Tensor]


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

    which is the greedy determinant with qualities exp(z (1 - diversity) / (2 diversity)).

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
    found = as_candidates(embeddings, scores, mask, isinstance(function, Precomputed))
    k = min(k, found.scores.shape[1])
    if found.scores.numel() == 0:
        return found.rows.new_empty((*found.batch_shape, k), dtype=torch.long)
    if diversity == 0:
        ranked = found.scores.masked_fill(~found.real, -math.inf)
        picks = ranked.argsort(dim=1, descending=True, stable=True)[:, :k]
    else:
        weight = min(max((1 - diversity) / diversity, 1 / _WIDEST_ODDS), _WIDEST_ODDS)
        relevance = (_standardised(found) * weight).masked_fill_(~found.real, _RULED_OUT)
        diagonal, rows_of = _kernel_rows(found, function, k)
        picks = _greedy(relevance.to(diagonal.dtype).to(diagonal.device), diagonal, rows_of, k)
    return picks.to(found.rows.device).reshape(*found.batch_shape, k)


def _standardised(found: Candidates) -> Tensor:
    scores, real = found.scores, found.real
    # Scaling first keeps the squares finite, and equal scores exactly equal to their mean.
    scores = scores / scores.abs().amax(1, keepdim=True).clamp_min_(TINY)
    count = real.sum(1, keepdim=True).clamp_min_(1)
    scores = (scores - scores.sum(1, keepdim=True) / count) * real
    return scores / (scores.square().sum(1, keepdim=True) / count).sqrt_().clamp_min_(TINY)


def _greedy(relevance: Tensor, diagonal: Tensor, rows_of: KernelRows, k: int) -> Tensor:
    """Incremental Cholesky, with a row of every query's factor at each step."""
    relevance, diagonal = relevance.unsqueeze(1), diagonal.unsqueeze(1)
    floor = (_FLOOR * diagonal).clamp_min_(torch.finfo(diagonal.dtype).tiny ** 0.5)
    residuals = torch.maximum(diagonal, floor)
    factor = diagonal.new_empty(len(diagonal), k, diagonal.shape[2])
    picks = []
    for step in range(k):
        pick = residuals.log().add_(relevance).argmax(2, keepdim=True)
        picks.append(pick)
        if step == k - 1:
            break
        relevance.scatter_(2, pick, -math.inf)
        row, earlier = rows_of(pick), factor[:, :step]
        if step:
            row.baddbmm_(earlier.gather(2, pick.expand(-1, step, -1)).mT, earlier, alpha=-1)
        # A pick that the earlier ones span explains nothing more.
        row *= (residuals > floor).div(residuals.sqrt()).gather(2, pick)
        factor[:, step : step + 1] = row
        residuals = torch.maximum(residuals.addcmul_(row, row, value=-1), floor)
    return torch.cat(picks, 2).squeeze(1)


def _kernel_rows(found: Candidates, kernel: Kernel, k: int) -> tuple[Tensor, KernelRows]:
    """The (Q, n) diagonal of the kernel, and its rows on demand."""
    rows, lengths = found.rows, found.lengths
    if type(kernel) not in (RBF, Cosine, Linear):
        gram = rows
        if not isinstance(kernel, Precomputed):
            real = found.real.unsqueeze(1) & found.real.unsqueeze(2)
            precise = rows.to(real.device).double()
            gram = UserKernel(kernel)(precise, precise).masked_fill(~real, 0)
        gram = as_kernel_matrix(gram)
        check_symmetric(gram, gram.mT, 2e-2)
        return gram.diagonal(dim1=1, dim2=2), _gatherer(gram)
    if isinstance(kernel, RBF):
        real = found.real.to(rows.device).unsqueeze(2)
        count = real.sum(1, keepdim=True).clamp_min_(1)
        rows = (rows - rows.sum(1, keepdim=True) / count) * real
        lengths = torch.linalg.vector_norm(rows, dim=2)
    products = _products(rows, k)
    if isinstance(kernel, Linear):
        return lengths.square(), products
    if isinstance(kernel, Cosine):
        scales = lengths.reciprocal().nan_to_num_(posinf=0).unsqueeze(1)
        return lengths.sign(), lambda pick: products(pick).mul_(scales).mul_(scales.gather(2, pick))
    assert isinstance(kernel, RBF)
    squares, bandwidth = lengths.square().unsqueeze(1), kernel.bandwidth
    width = 2 * bandwidth**2 if bandwidth else 2 * squares.sum(2, keepdim=True) / count + 1e-36

    def radial(pick: Tensor) -> Tensor:
        return (
            ((2 * products(pick) - squares - squares.gather(2, pick)) / width).clamp_max_(0).exp_()
        )

    return torch.ones_like(lengths), radial


def _products(rows: Tensor, k: int) -> KernelRows:
    if rows.shape[1] <= _CANDIDATES_PER_PICK * k:
        return _gatherer(rows @ rows.mT)
    own = _gatherer(rows)
    return lambda pick: own(pick) @ rows.mT


def _gatherer(matrices: Tensor) -> KernelRows:
    return lambda pick: matrices.gather(1, pick.expand(-1, -1, matrices.shape[2]))
