"""What `KDPP` and `DPP` ask of their kernel, which is a `DenseKernel` or a `LowRankKernel`."""

import abc
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..saving import Record
from . import probabilities
from .greedy import Residuals, RowsOf, greedy
from .spectrum import Spectrum

# Maps (D, j) eigenvectors of one kernel each, numbered through all the kernels, to (D, j) items.
Project = Callable[[Tensor, torch.Generator | None], Tensor]

# Work that holds N values for each pick or eigenvector takes as many kernels at once as fit in so
# many values.
_VALUES_AT_ONCE = 1 << 24
# A greedy pick's residual is rounding below this share of its diagonal.
_SPANNED = 1e-12
# More than the log of any ratio of float64 numbers.
_LAST_RESORT = 1e4


class Condition(NamedTuple):
    """What is known of the draws of G kernels.

    Attributes:
        shape: The batch shape that G flattens.
        groups: (G,) the kernel that each is conditioned from.
        given: (G, g) items that the draws hold.
        valid: (G, g) which of those count. They come first.
        is_out: (G, N) the given and the excluded items.
    """

    shape: torch.Size
    groups: Tensor
    given: Tensor
    valid: Tensor
    is_out: Tensor


class ExactKernel(abc.ABC):
    """G kernels with their qualities, decomposed for draws of k items or of any size.

    Attributes:
        shape: The batch shape that G flattens.
        spectrum: The eigenvalues of each kernel that can be above 0.
    """

    shape: torch.Size
    spectrum: Spectrum

    @property
    def values(self) -> Tensor:
        """(G, R) the ascending eigenvalues."""
        return self.spectrum.values.reshape(self.shape.numel(), -1)

    def log_normalizer(self) -> Tensor:
        """(*shape,) the log of the sum of the minors of all subsets that can be drawn."""
        return probabilities.log_normalizer(self.spectrum).view(self.shape)

    @abc.abstractmethod
    def matrix(self) -> Tensor:
        """(*shape, N, N) the float64 kernels."""

    @abc.abstractmethod
    def ranks(self) -> Tensor:
        """(G,) the numerical ranks, which positive qualities do not change."""

    @abc.abstractmethod
    def log_minors(self, subsets: Tensor, groups: Tensor, valid: Tensor | None = None) -> Tensor:
        """As `probabilities.log_minors`. The `valid` indices of a subset come first."""

    @abc.abstractmethod
    def inclusion_probs(self) -> Tensor:
        """(*shape, N) the probability that a draw holds each item."""

    @abc.abstractmethod
    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(G, count, k) independent draws."""

    @abc.abstractmethod
    def projections(self, is_used: Tensor) -> Iterator[tuple[slice, Project]]:
        """Runs of the kernels, each with a sampler for the eigenvectors marked (G, R) `is_used`."""

    @abc.abstractmethod
    def greedy(self, k: int) -> Tensor:
        """(G, k) items, each of which raises the minor most."""

    @abc.abstractmethod
    def conditioned(self, condition: Condition, k: int | None) -> "ExactKernel":
        """The kernels from which the other k items are drawn. The given ones must be possible."""

    @abc.abstractmethod
    def record(self) -> Record:
        """For a pickle."""


def runs_of_kernels(count: int, values_each: int) -> Iterator[slice]:
    """Cut `count` kernels into runs that are large enough to share their launches."""
    step = max(1, _VALUES_AT_ONCE // max(1, values_each))
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))


def greedy_picks(
    rows_of: RowsOf, residuals: Tensor, diagonal: Tensor, scores: Tensor, k: int
) -> Tensor:
    """(B, k) picks, as by `Residuals`. Rounding is a share of the (B, 1, N) `diagonal`."""
    floor = (_SPANNED * diagonal).clamp_min(torch.finfo(diagonal.dtype).tiny)
    return greedy(_UnspannedFirst(rows_of, residuals, scores, floor, k), k).positions


class _UnspannedFirst(Residuals):
    """However high its quality, an item that the picks span has no probability beside them."""

    def gains(self) -> Tensor:
        return super().gains().add_(self._residuals <= self._floor, alpha=-_LAST_RESORT)


def check_enough_items(is_open: Tensor, k: int | None) -> None:
    """Refuse (..., N) masks of the items that can be drawn, if one leaves fewer than k."""
    if k is None:
        return
    fewest = int(is_open.count_nonzero(-1).min())
    if fewest < k:
        raise ValueError(
            f"Only {fewest} items can be drawn, fewer than the {k} that a draw needs. An item "
            "cannot if its quality is 0, if it is given or excluded, or if the given items span "
            "it. Lower k, exclude fewer items, or give more of them a positive quality."
        )
