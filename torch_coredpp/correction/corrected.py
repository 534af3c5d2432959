"""What `CoreDPP.corrected` returns."""

import math
import numbers
from functools import cached_property

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..coreset.draws import Coreset
from ..items.indices import as_subsets
from ..items.items import Items, fit_kernel
from ..kdpp.probabilities import log_minors, log_normalizer
from ..kdpp.spectrum import Spectrum, decompose, rescale, warn_low_rank
from ..saving import (
    Record,
    SavedByRecord,
    device_marker,
    device_with_values,
    saved_by_key,
)
from ..support.arguments import as_shape, check_generator
from ..support.memory import require_memory
from ..support.precision import full_precision, without_gradients
from ..support.randomness import Estimate
from ..support.types import ArrayLike
from .proposal import Bar, Proposal, begin
from .rejection import LEAST_TOLERANCE, Rejection, Threshold, calibrated_rejection

# Up to here a full decomposition is quicker than a pilot.
_EXACT_ITEMS = 1024
# Up to here a full decomposition takes seconds, so it serves where rejection does not.
AFFORDABLE_ITEMS = 4096
# Beyond so many proposals for a draw, the exact or the refined draw is the better one.
_PROPOSALS_WHERE_AFFORDABLE = 8
_MOST_PROPOSALS_PER_DRAW = 30


@saved_by_key("OutOfReachError")
class OutOfReachError(ValueError):
    """`CoreDPP.corrected` cannot come within its tolerance of the true k-DPP.

    That happens when k² is far above the number of items, or the cores explain too little of the
    kernel. Refined draws, from `CoreDPP.sample` with `refine`, still work then.

    Example:
        >>> issubclass(OutOfReachError, ValueError)
        True
    """


class CorrectedDPP(SavedByRecord):
    """Draws from the true k-DPP of a module's items, to within a measured error.

    A k-DPP gives each subset of k items a probability in proportion to the determinant of the
    kernel among them, so similar items seldom come together. `CoreDPP` approximates that
    distribution, and `CoreDPP.corrected` returns this sampler, which removes nearly all the error.
    Make it with that method, and not with this constructor.

    It keeps the kernel and the qualities as they were, and reads k rows of the embeddings for each
    proposal, so they must not change. Nothing here carries a gradient.

    Attributes:
        total_variation: How far its draws are from the true k-DPP, with a standard error. It is an
            estimate from proposals that did not set the threshold, and not a proof.
        log_prob_error: The standard error of `log_prob` and `log_normalizer`. All subsets share it.
        acceptance: The share of proposals that become draws.

    Example:
        >>> from torch_coredpp import CoreDPP
        >>> rows = torch.randn(200, 8)
        >>> true = CoreDPP(k=4, seed=0).fit(rows).corrected(rows)
        >>> true.sample(10).shape, true.total_variation.value
        (torch.Size([10, 4]), 0.0)
    """

    _saved_as = "CorrectedDPP"
    _private_attributes = ("device", "_log_scale", "_law", "_unread_record")

    k: int
    num_items: int
    device: torch.device
    total_variation: Estimate
    log_prob_error: float
    acceptance: float

    def __init__(
        self,
        items: Items,
        coreset: Coreset,
        tolerance: float,
        generator: torch.Generator,
        *,
        progress: bool = False,
    ) -> None:
        if not isinstance(tolerance, numbers.Real) or not LEAST_TOLERANCE <= tolerance < 1:
            raise ValueError(
                f"tolerance must be at least {LEAST_TOLERANCE} and below 1, got {tolerance!r}. "
                "Less cannot be measured; for exact draws from a few thousand items, use KDPP."
            )
        self.k = coreset.k
        self.num_items = items.count
        self.device = items.device
        self.total_variation = Estimate(0.0, 0.0)
        self.log_prob_error = 0.0
        self.acceptance = 1.0
        size = len(coreset.cores)
        remedy = "Lower k or num_cores, or use sample(refine=4, embeddings=embeddings)."
        require_memory(5 * items.count * size + 48 * size**2, self.device, "The correction", remedy)
        quality = coreset.quality
        if len(quality) == 0:
            quality = torch.ones_like(coreset.partition)
        items = fit_kernel(items, self.k, quality)
        assert items.quality is not None
        assert items.weights is not None
        self._log_scale: Tensor = 2 * self.k * items.quality.max().log()
        eligible = items.weights.nonzero().squeeze(1)
        with tqdm(desc="Correcting", unit="", disable=not progress) as bar:
            rejection = _rejection_for(items, len(eligible), coreset, tolerance, generator, bar)
            if rejection is None:
                begin(bar, "decomposing the kernel", 1)
                self._law = _exact_law(items, eligible, self.k)
                bar.update()
                return
        assert rejection.threshold is not None
        self._law = rejection
        self.total_variation = rejection.threshold.total_variation
        self.acceptance = rejection.threshold.acceptance
        self.log_prob_error = rejection.threshold.log_mean.standard_error

    @full_precision
    @torch.no_grad()
    def sample(
        self, sample_shape: int | tuple[int, ...] = (), *, generator: torch.Generator | None = None
    ) -> Tensor:
        """Draw independent subsets of k distinct items.

        Args:
            sample_shape: The number or shape of the draws.
            generator: The source of randomness, on any device.

        Returns:
            The int64 indices of the items, of shape `(*sample_shape, k)`.

        Raises:
            RuntimeError: If the embeddings have changed so much that no proposal is accepted.

        Example:
            >>> from torch_coredpp import CoreDPP
            >>> rows = torch.randn(200, 8)
            >>> true = CoreDPP(k=4, seed=0).fit(rows).corrected(rows)
            >>> true.sample((2, 3)).shape
            torch.Size([2, 3, 4])
        """
        shape = as_shape(sample_shape)
        check_generator(generator)
        count = math.prod(shape)
        require_memory(
            16 * count * self.k, self.device, f"Making {count:,} draws", "Draw fewer at a time."
        )
        return self._law.draw(count, generator).view(*shape, self.k)

    @full_precision
    @torch.no_grad()
    def log_prob(self, subsets: ArrayLike) -> Tensor:
        """Give the log probability of each subset under the true k-DPP.

        Args:
            subsets: (..., k) indices of items, in any order within a subset.

        Returns:
            A float64 value for each subset. All share the error `log_prob_error`.

        Raises:
            ValueError: If a subset does not hold k indices below N.

        Example:
            >>> from torch_coredpp import CoreDPP
            >>> rows = torch.randn(200, 8)
            >>> true = CoreDPP(k=4, seed=0).fit(rows).corrected(rows)
            >>> true.log_prob([0, 1, 2, 2]).item()
            -inf
        """
        subsets = as_subsets(subsets, self.k, self.num_items, self.device)
        logs = self._law.log_determinants(subsets.reshape(-1, self.k)) - self._law.log_normalizer
        return logs.view(subsets.shape[:-1])

    def log_normalizer(self) -> Tensor:
        """Give the log of the sum of the determinants of all subsets of k items.

        Returns:
            A float64 scalar, for the kernel with its qualities. Its error is `log_prob_error`.

        Example:
            >>> from torch_coredpp import CoreDPP
            >>> rows = torch.randn(200, 8)
            >>> true = CoreDPP(k=4, seed=0).fit(rows).corrected(rows)
            >>> true.log_normalizer().shape
            torch.Size([])
        """
        return self._law.log_normalizer + self._log_scale

    @full_precision
    @torch.no_grad()
    def log_shortfall(self, subsets: ArrayLike) -> Tensor:
        """Tell how much too seldom each subset is drawn.

        Args:
            subsets: (..., k) indices of items, in any order within a subset.

        Returns:
            For each subset, the log of its probability here over its true one, up to a constant.
            It is 0 for most subsets, and negative for the few that are drawn too seldom.

        Raises:
            ValueError: If a subset does not hold k indices below N.

        Example:
            >>> from torch_coredpp import CoreDPP
            >>> rows = torch.randn(200, 8)
            >>> true = CoreDPP(k=4, seed=0).fit(rows).corrected(rows)
            >>> true.log_shortfall([0, 1, 2, 3]).item()
            0.0
        """
        subsets = as_subsets(subsets, self.k, self.num_items, self.device)
        return self._law.log_shortfall(subsets.reshape(-1, self.k)).view(subsets.shape[:-1])

    def __repr__(self) -> str:
        sizes = f"k={self.k}, num_items={self.num_items}"
        return f"CorrectedDPP({sizes}, total_variation={self.total_variation})"

    def _write_record(self) -> Record:
        law = self._law
        record: Record = {"log_scale": self._log_scale, "probe": device_marker(self.device)}
        if isinstance(law, ExactLaw):
            return record | {"eligible": law.eligible, "spectrum": law.spectrum.record()}
        assert law.threshold is not None
        return record | {
            "items": law.items,
            "weights": law.weights,
            "cores": law.cores,
            "ridge": law.ridge,
            "k": law.proposal.k,
            "dtype": law.proposal.dtype,
            "eigenvalues": law.proposal.values,
            "eigenvectors": law.proposal.vectors,
            "residuals": law.proposal.residuals,
            "log_cap": law.threshold.log_cap,
            "acceptance": law.threshold.acceptance,
            "total_variation": law.threshold.total_variation,
            "log_mean_ratio": law.threshold.log_mean,
        }

    def _read_record(self, record: Record) -> None:
        self.device = device_with_values(record["probe"])
        self._log_scale = record["log_scale"]
        self._unread_record = record

    @cached_property
    @full_precision
    @without_gradients()
    def _law(self) -> "Rejection | ExactLaw":
        """What draws come from. The constructor sets it, so this runs only after a load."""
        record = self._unread_record
        if "spectrum" in record:
            return ExactLaw(record["eligible"], Spectrum.from_record(record["spectrum"]))
        proposal = Proposal(
            vectors=record["eigenvectors"],
            values=record["eigenvalues"],
            residuals=record["residuals"],
            k=record["k"],
            dtype=record["dtype"],
        )
        law = Rejection(
            record["items"], record["weights"], record["cores"], record["ridge"], proposal
        )
        law.threshold = Threshold(
            log_cap=record["log_cap"],
            acceptance=record["acceptance"],
            total_variation=record["total_variation"],
            log_mean=record["log_mean_ratio"],
        )
        return law


class ExactLaw:
    """The k-DPP of the `eligible` items, which ascend, from the `spectrum` of their kernel."""

    def __init__(self, eligible: Tensor, spectrum: Spectrum) -> None:
        self.eligible = eligible
        self.spectrum = spectrum
        self.log_normalizer = log_normalizer(spectrum)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(count, k) independent draws."""
        return self.eligible[self.spectrum.sampler.draw(count, generator)[0]]

    def log_determinants(self, subsets: Tensor) -> Tensor:
        """(B,) log det L[Y, Y] of (B, k) `subsets`."""
        positions = torch.searchsorted(self.eligible, subsets.contiguous())
        positions = positions.clamp_max(len(self.eligible) - 1)
        is_impossible = (self.eligible[positions] != subsets).any(1)
        return log_minors(self.spectrum.kernel, positions).masked_fill(is_impossible, -math.inf)

    def log_shortfall(self, subsets: Tensor) -> Tensor:
        """(B,) zeros, since every subset is drawn as often as it should be."""
        return torch.zeros(len(subsets), dtype=torch.float64, device=subsets.device)


def _exact_law(items: Items, eligible: Tensor, k: int) -> ExactLaw:
    assert items.weights is not None
    gram = items.full_gram("Fit with fewer cores.", eligible)
    spectrum = decompose(rescale(gram, items.weights[eligible]), k, items.tolerance)
    if spectrum.rank < k:
        warn_low_rank(spectrum.rank, k)
    return ExactLaw(eligible, spectrum)


def _rejection_for(
    items: Items,
    num_eligible: int,
    coreset: Coreset,
    tolerance: float,
    generator: torch.Generator,
    bar: Bar,
) -> Rejection | None:
    """A calibrated sampler, or None where the exact law is the better choice."""
    if num_eligible <= max(_EXACT_ITEMS, len(coreset.cores)):
        return None
    may_be_exact = num_eligible <= AFFORDABLE_ITEMS
    patience = _PROPOSALS_WHERE_AFFORDABLE if may_be_exact else _MOST_PROPOSALS_PER_DRAW
    rejection, num_landmarks = calibrated_rejection(
        items, coreset, tolerance, patience, generator, bar
    )
    if rejection.threshold is not None:
        return rejection
    if may_be_exact:
        return None
    raise OutOfReachError(
        f"Cannot come within {tolerance} of the true k-DPP at k={coreset.k} and "
        f"N={num_eligible:,}: on {num_landmarks:,} landmarks, under 1 in {patience} proposals "
        "would be accepted. That happens when k² is far above N, or the cores explain too little. "
        "Lower k, raise num_cores or tolerance, or use sample(refine=4, embeddings=embeddings)."
    )
