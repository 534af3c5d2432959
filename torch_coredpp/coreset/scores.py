"""How well an item suits a part.

The paper's score of item y for part g is

s(y, g) = Σ over (k-1)-sets S of cores without g of (Π_{c in S} n_c) det L[S ∪ {y}],

where n_c is the mass of part c. One decomposition of the core kernel scores any number of items. A
scorer takes the (B, M) kernel between items and cores, the items' (B,) own kernel values, and
(B, ν) parts.
"""

import torch
from torch import Tensor

from ..kdpp.polynomials import LeaveOut, saddle_point
from ..kdpp.spectrum import rescale
from ..support.precision import TINY

# The saddle-point score is a difference of terms up to about tλ₁ times its size.
_FLOAT32_CONDITION = 2e4


class ExactScores:
    """s(y, g) / Z_C, in float64."""

    def __init__(self, gram: Tensor, masses: Tensor, k: int) -> None:
        values, self._vectors = torch.linalg.eigh(rescale(gram, masses))
        self.eigenvalues = values.clamp_min(1e-16 * values[-1] + TINY)
        leave_out = LeaveOut.of(self.eigenvalues, k)
        self._pairs = leave_out.two(2)
        self._to_spectral = masses.sqrt().unsqueeze(1) * self._vectors
        self._alone = self._vectors.square() @ leave_out.one
        self._spread = self._vectors.square() @ self._pairs

    def __call__(self, similarity: Tensor, diagonal: Tensor, parts: Tensor) -> Tensor:
        """The (B, ν) scores."""
        spectral = similarity.double() @ self._to_spectral
        explained = (spectral.square() @ self._spread.T).gather(1, parts)
        # The core of the part that an item would join is left out, so its share is given back.
        restored = []
        for option in parts.T:
            terms = self._vectors[option] * spectral
            restored.append(((terms @ self._pairs) * terms).sum(1))
        return diagonal.unsqueeze(1) * self._alone[parts] - explained + torch.stack(restored, 1)


class SaddleScores:
    """s(y, g) up to a common factor, by the saddle-point approximation: one matrix product.

    With R = (I + tL̃)⁻¹ and b_c = √(t n_c) L(c, y), the score is R_gg (L_yy - bᵀRb) + (Rb)_g².
    """

    def __init__(self, gram: Tensor, masses: Tensor, scale: Tensor, dtype: torch.dtype) -> None:
        shifted = rescale(gram, scale * masses)
        shifted.diagonal().add_(1)
        resolvent = torch.cholesky_inverse(torch.linalg.cholesky_ex(shifted)[0])
        roots = (scale * masses).sqrt()
        self._roots = roots.to(dtype)
        self._resolvent = (roots.unsqueeze(1) * resolvent).to(dtype)
        self._diagonal = resolvent.diagonal().to(dtype)

    def __call__(self, similarity: Tensor, diagonal: Tensor, parts: Tensor) -> Tensor:
        """The (B, ν) scores."""
        similarity = similarity.to(self._roots.dtype)
        solved = similarity @ self._resolvent
        restored = solved.gather(1, parts).square()
        residuals = (diagonal - solved.mul_(similarity) @ self._roots).clamp_min_(0)
        return restored.addcmul_(self._diagonal[parts], residuals.unsqueeze(1))


def saddle_scale(eigenvalues: Tensor, k: int, fast: torch.dtype) -> tuple[Tensor, torch.dtype]:
    """The t at which Σ tλ / (1 + tλ) = k - 1, and the precision that its scores need."""
    scale = saddle_point(eigenvalues, k - 1)
    if scale * eigenvalues[-1] < _FLOAT32_CONDITION:
        return scale, fast
    return scale, torch.float64
