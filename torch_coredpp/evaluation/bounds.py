"""The quantities in the paper's analysis, and the bounds that it builds from them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..coreset.draws import Coreset, assemble
from ..kdpp.distributions import KDPP
from ..kdpp.probabilities import log_block_minors, repeats
from ..module import CoreDPP
from ..support.memory import block_slices
from ..support.precision import full_precision
from ..support.randomness import Estimate
from ..support.types import Embeddings
from .subsets import all_subsets
from .variation import exact_kdpp, expectation, weighted_subsets

# A determinant below this share of its scale is rounding.
_VANISHED = 1e-12


@dataclass(frozen=True)
class Bounds:
    """What the paper's analysis says of one coreset.

    S below is any set of k - 1 items in distinct parts, none of them in the part concerned.

    Attributes:
        k: The size of a draw.
        exhaustive: Whether every subset was visited. If not, `distortion` is too low and
            `distances` are too high, so the bounds are optimistic and not guarantees.
        nonsingularity: δ, the probability that a true draw has two items in one part.
        distortion: ε. 1 + ε is the largest det L[S ∪ {u}] / det L[S ∪ {v}] for u, v in one part.
        normalizer_ratio: Z_C / Z.
        diameters: (M,) ρ, the largest distance within each part, in the kernel's feature space.
        distances: (M,) d, the least distance from a member of each part to the span of an S.
        block_error: The total variation that blocks add. The rest describes one core kernel.
    """

    k: int
    exhaustive: bool
    nonsingularity: Estimate
    distortion: float
    normalizer_ratio: float
    diameters: Tensor
    distances: Tensor
    block_error: float = 0.0

    @property
    def lemma2(self) -> tuple[float, float]:
        """The range (1 + ε)^∓k of det L[cores of Y] / det L[Y], for Y in distinct parts."""
        growth = float(torch.tensor(1 + self.distortion, dtype=torch.float64) ** self.k)
        return 1 / growth, growth

    @property
    def theorem3_as_printed(self) -> float:
        """|1 - Z_C/Z| + kε + (1 - kε)δ. It is first order in ε, and bounds Σ |P - Q|, not half."""
        return self._summed_error(self.k * self.distortion)

    @property
    def theorem3(self) -> float:
        """A rigorous bound: half the above with (1 + ε)^k - 1 for kε, plus `block_error`."""
        return self._summed_error(self.lemma2[1] - 1) / 2 + self.block_error

    @property
    def lemma4(self) -> float:
        """The bound max (2d - ρ)ρ / (d - ρ)² on ε, or infinity unless d > ρ in every part."""
        if not (self.distances > self.diameters).all():
            return math.inf
        return float((1 - self.diameters / self.distances).pow(-2).max() - 1)

    def _summed_error(self, relative: float) -> float:
        delta = self.nonsingularity.value
        return abs(1 - self.normalizer_ratio) + (relative * (1 - delta) if delta < 1 else 0) + delta


@full_precision
@torch.no_grad()
def paper_bounds(
    dpp: CoreDPP, embeddings: Embeddings, *, draws: int | None = None, seed: int | None = None
) -> Bounds:
    """Measure the paper's quantities for a fitted module, in O(N³) or more.

    Args:
        dpp: The fitted module.
        embeddings: The rows that it was fitted on.
        draws: As for `total_variation`.
        seed: Makes an estimate repeatable.
    """
    truth = exact_kdpp(dpp, embeddings)
    kernel = dpp.ground(embeddings).gram(slice(None))
    subsets, probs = weighted_subsets(truth, draws, seed)
    exhaustive = probs is not None
    others = all_subsets(len(kernel), dpp.k - 1, dpp.device) if exhaustive else subsets[:, 1:]
    distortion, distances = _residual_extremes(kernel, dpp, others[~repeats(dpp.partition[others])])
    dense = dpp.coreset
    block_error = 0.0
    if dense.blocks > 1:
        quality = dense.quality if len(dense.quality) else None
        gram = kernel[dpp.cores][:, dpp.cores]
        dense = assemble(dpp.partition, dpp.cores, gram, quality, dpp.k, 1)
        block_error = _block_error(dpp.coreset, dense, draws, seed)
    return Bounds(
        k=dpp.k,
        exhaustive=exhaustive,
        nonsingularity=expectation(repeats(dpp.partition[subsets]), probs),
        distortion=distortion,
        normalizer_ratio=float((dense.log_normalizer - truth.log_normalizer()).exp()),
        diameters=_diameters(kernel, dpp),
        distances=distances,
        block_error=block_error,
    )


def _block_error(in_blocks: Coreset, dense: Coreset, draws: int | None, seed: int | None) -> float:
    """The total variation between the parts drawn with blocks and those drawn without."""
    whole = KDPP(dense.core_kernel, dense.k)
    parts, probs = weighted_subsets(whole, draws, seed)
    logs = log_block_minors(in_blocks.core_kernel, parts) - in_blocks.log_normalizer
    shortfalls = (1 - (logs - whole.log_prob(parts)).exp()).nan_to_num(0).clamp_min(0)
    return expectation(shortfalls, probs).value


def _diameters(kernel: Tensor, dpp: CoreDPP) -> Tensor:
    squared = kernel.diagonal() + kernel.diagonal().unsqueeze(1) - 2 * kernel
    farthest = (squared * (dpp.partition == dpp.partition.unsqueeze(1))).amax(1)
    diameters = farthest.new_zeros(len(dpp.cores))
    return diameters.scatter_reduce_(0, dpp.partition, farthest, "amax").sqrt()


def _residual_extremes(kernel: Tensor, dpp: CoreDPP, others: Tensor) -> tuple[float, Tensor]:
    """ε and the (M,) distances, over the (B, k - 1) sets `others`."""
    diagonal = kernel.diagonal()
    size = len(dpp.cores)
    worst = kernel.new_ones(())
    least = kernel.new_full((size,), math.inf)
    for block in block_slices(len(others), dpp.k * len(kernel), kernel.device):
        sets = others[block]
        factors, failures = torch.linalg.cholesky_ex(kernel[sets.unsqueeze(2), sets.unsqueeze(1)])
        solved = torch.linalg.solve_triangular(factors, kernel[sets], upper=False)
        residuals = diagonal - solved.square().sum(1)
        residuals = residuals * (residuals > _VANISHED * diagonal)
        parts = dpp.partition.expand_as(residuals)
        blank = residuals.new_zeros(len(sets), size)
        low = blank.scatter_reduce(1, parts, residuals, "amin", include_self=False)
        high = blank.scatter_reduce(1, parts, residuals, "amax", include_self=False)
        # A set says nothing of its own parts, nor of any if its own determinant vanishes.
        silent = blank.bool().scatter_(1, dpp.partition[sets], True) | (failures > 0).unsqueeze(1)
        worst = torch.maximum(worst, (high / low).masked_fill(silent | (high == 0), 1).max())
        least = torch.minimum(least, low.masked_fill(silent, math.inf).amin(0))
    return float(worst) - 1, least.sqrt()
