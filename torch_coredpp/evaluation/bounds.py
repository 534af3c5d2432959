"""The quantities in the paper's analysis, and the bounds that it builds from them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..coreset.draws import Coreset, assemble
from ..kdpp.distributions import KDPP
from ..kdpp.probabilities import log_block_minors, repeats
from ..module import CoreDPP
from ..saving import saved_by_key
from ..support.memory import chunk_slices
from ..support.precision import full_precision
from ..support.randomness import Estimate
from ..support.types import Embeddings
from .subsets import all_subsets
from .variation import exact_kdpp, expectation, weighted_subsets

# A determinant below this share of its scale is rounding.
_VANISHED = 1e-12


@saved_by_key("Bounds")
@dataclass(frozen=True)
class Bounds:
    """The error bounds of the CoreDpp paper for one fitted module, as `paper_bounds` returns them.

    The paper is by Li, Jegelka and Sra (2016). The module splits the items into M parts, and one
    core item stands for each part. L is the kernel, and a true draw is one from the exact k-DPP.
    S is any set of k - 1 items in distinct parts, none of them in the part concerned.

    Attributes:
        k: The size of a draw.
        exhaustive: Whether every subset was visited. If not, `distortion` is too low and
            `distances` are too high, so the bounds are optimistic and are not guarantees.
        nonsingularity: δ, the probability that a true draw has two items in one part.
        distortion: ε. 1 + ε is the largest det L[S ∪ {u}] / det L[S ∪ {v}] for u, v in one part.
        normalizer_ratio: The module's normalising constant over that of the exact k-DPP.
        diameters: (M,) ρ, the largest distance within each part, in the kernel's feature space.
        distances: (M,) d, the least distance from a member of each part to the span of an S.
        block_error: The total variation that is added by splitting the cores into blocks. The
            other attributes describe the module as if it had a single block.

    Example:
        >>> rows = torch.randn(12, 2)
        >>> bounds = paper_bounds(CoreDPP(k=2, num_cores=6).fit(rows), rows)
        >>> bounds.exhaustive, bounds.diameters.shape
        (True, torch.Size([6]))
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
        """The least and the greatest factor by which cores can misstate a subset's determinant.

        For a subset Y whose items lie in distinct parts::

            (1 + ε)^-k ≤ det L[cores of Y] / det L[Y] ≤ (1 + ε)^k
        """
        # A tensor overflows to infinity, where a float would raise.
        growth = float(torch.tensor(1 + self.distortion, dtype=torch.float64) ** self.k)
        return 1 / growth, growth

    @property
    def theorem3_as_printed(self) -> float:
        """The bound of Theorem 3 as the paper prints it, which holds only to first order in ε.

        It bounds twice the total variation. With r for `normalizer_ratio`, it is::

            |1 - r| + kε + (1 - kε)δ
        """
        return self._summed_error(self.k * self.distortion)

    @property
    def theorem3(self) -> float:
        """A rigorous bound on the total variation between the module's draws and true ones.

        With r for `normalizer_ratio` and g = (1 + ε)^k - 1, it is::

            (|1 - r| + g + (1 - g)δ) / 2 + block_error
        """
        return self._summed_error(self.lemma2[1] - 1) / 2 + self.block_error

    @property
    def lemma4(self) -> float:
        """The bound on ε that follows from the parts' diameters ρ and distances d.

        It is infinite unless d > ρ in every part. Otherwise it is the largest over the parts of::

            (2d - ρ)ρ / (d - ρ)²
        """
        if not (self.distances > self.diameters).all():
            return math.inf
        return float((1 - self.diameters / self.distances).pow(-2).max() - 1)

    def _summed_error(self, relative: float) -> float:
        delta = self.nonsingularity.value
        error = abs(1 - self.normalizer_ratio) + delta
        # The relative error may be infinite, and must then not be multiplied by 0.
        if delta < 1:
            error += relative * (1 - delta)
        return error


@full_precision
@torch.no_grad()
def paper_bounds(
    dpp: CoreDPP, embeddings: Embeddings, *, draws: int | None = None, seed: int | None = None
) -> Bounds:
    """Measure the quantities in the CoreDpp paper's error bounds for a fitted module.

    It takes O(N³) time or more, so it suits small studies. To learn how far a module's draws
    really are from exact ones, call `total_variation` or `report`.

    Args:
        dpp: A fitted `CoreDPP`.
        embeddings: The rows that the module was fitted on, in the same order.
        draws: The number of exact draws to estimate from. By default every subset is visited if
            there are about a million at most, and otherwise 10,000 are drawn.
        seed: Makes an estimate repeatable.

    Returns:
        A `Bounds`, which holds the quantities and the bounds that follow from them.

    Raises:
        RuntimeError: If the module has not been fitted.
        ValueError: If the embeddings do not match the fit.
        MemoryError: If the N × N kernel cannot be decomposed in memory.

    Example:
        >>> rows = torch.randn(10, 3)
        >>> round(paper_bounds(CoreDPP(k=2, num_cores=10).fit(rows), rows).theorem3, 6)
        0.0
    """
    truth = exact_kdpp(dpp, embeddings)
    kernel = dpp.ground(embeddings).gram(slice(None))
    subsets, probs = weighted_subsets(truth, draws, seed)
    exhaustive = probs is not None
    others = subsets[:, 1:]
    if exhaustive:
        others = all_subsets(len(kernel), dpp.k - 1, dpp.device)
    in_distinct_parts = ~repeats(dpp.partition[others])
    distortion, distances = _residual_extremes(kernel, dpp, others[in_distinct_parts])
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
    ratios = (logs - whole.log_prob(parts)).exp()
    shortfalls = (1 - ratios).nan_to_num(0).clamp_min(0)
    return expectation(shortfalls, probs).value


def _diameters(kernel: Tensor, dpp: CoreDPP) -> Tensor:
    squared = kernel.diagonal() + kernel.diagonal().unsqueeze(1) - 2 * kernel
    in_one_part = dpp.partition == dpp.partition.unsqueeze(1)
    farthest = (squared * in_one_part).amax(1)
    diameters = farthest.new_zeros(len(dpp.cores))
    return diameters.scatter_reduce_(0, dpp.partition, farthest, "amax").sqrt()


def _residual_extremes(kernel: Tensor, dpp: CoreDPP, others: Tensor) -> tuple[float, Tensor]:
    """ε and the (M,) distances, over the (B, k - 1) sets `others`."""
    diagonal = kernel.diagonal()
    size = len(dpp.cores)
    worst = kernel.new_ones(())
    least = kernel.new_full((size,), math.inf)
    for chunk in chunk_slices(len(others), dpp.k * len(kernel), kernel.device):
        sets = others[chunk]
        minors = kernel[sets.unsqueeze(2), sets.unsqueeze(1)]
        factors, failures = torch.linalg.cholesky_ex(minors)
        solved = torch.linalg.solve_triangular(factors, kernel[sets], upper=False)
        residuals = diagonal - solved.square().sum(1)
        residuals = residuals * (residuals > _VANISHED * diagonal)
        parts = dpp.partition.expand_as(residuals)
        blank = residuals.new_zeros(len(sets), size)
        low = blank.scatter_reduce(1, parts, residuals, "amin", include_self=False)
        high = blank.scatter_reduce(1, parts, residuals, "amax", include_self=False)
        # A set says nothing of its own parts, nor of any if its own determinant vanishes.
        is_own_part = blank.bool().scatter_(1, dpp.partition[sets], True)
        silent = is_own_part | (failures > 0).unsqueeze(1)
        ratios = (high / low).masked_fill(silent | (high == 0), 1)
        worst = torch.maximum(worst, ratios.max())
        least = torch.minimum(least, low.masked_fill(silent, math.inf).amin(0))
    return float(worst) - 1, least.sqrt()
