"""One exact draw from a large kernel, whose cost is nearly all in its eigenvectors.

Those take a third of the time in float32, where they belong to a slightly different kernel P. So a
subset S is drawn from P, and kept with a probability in proportion to det L[S, S] / det P[S, S].
That is rejection sampling, and what it keeps follows the k-DPP of L itself.
"""

import math

import torch
from torch import Tensor

from .polynomials import saddle_point
from .sampling import Eigenbasis

# The two log determinants of a subset may differ by this much, and about this share of the draws
# is rejected. float32 is tried only if their difference is expected to be many times smaller.
_MARGIN = 0.2
_SAFETY = 25


def draw_through_float32(kernel: Tensor, k: int, generator: torch.Generator) -> Tensor | None:
    """(k,) items from the k-DPP of the float64 `kernel`, or None if float32 is too coarse."""
    kernel = kernel / kernel.diagonal().max()
    if not kernel.sum().isfinite():
        return None
    values, vectors = torch.linalg.eigh(kernel.float())
    values = values.double()
    # A negative eigenvalue shows how large the errors are, or that this is no kernel at all.
    error = torch.maximum(torch.finfo(torch.float32).eps * values[-1], -values[0])
    values = values.clamp_min(0)
    # An error counts against 1 / scale, the eigenvalue that a draw takes half of the time.
    scale = saddle_point(values, k - 0.5)
    if not _SAFETY * math.sqrt(k) * error * scale < _MARGIN:
        return None
    basis = Eigenbasis(vectors.T.contiguous(), values, k, scale)
    while True:
        subset = basis.draw(1, generator).view(k)
        features = vectors[subset].double() * values.sqrt()
        log_ratio = _log_determinant(kernel[subset][:, subset])
        log_ratio -= _log_determinant(features @ features.T)
        if not abs(log_ratio) <= _MARGIN:
            return None
        noise = float(torch.rand((), generator=generator, dtype=torch.float64, device="cpu"))
        if noise < math.exp(log_ratio - _MARGIN):
            return subset


def _log_determinant(matrix: Tensor) -> float:
    """NaN for a matrix that is singular."""
    factor, has_failed = torch.linalg.cholesky_ex(matrix)
    return float(2 * factor.diagonal().log().sum().masked_fill(has_failed != 0, math.nan))
