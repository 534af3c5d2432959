"""The exact k-DPP and DPP of a kernel matrix or of features, as distributions."""

import abc
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..items.checks import (
    as_features,
    as_kernel_matrix,
    as_quality_batch,
    check_spectrum,
    check_symmetric,
    rounding_tolerance,
)
from ..items.indices import as_indices, as_masks, as_subsets
from ..saving import Record, SavedByRecord, device_marker, device_with_values
from ..support.arguments import as_count, as_shape, check_generator, check_k
from ..support.memory import require_memory
from ..support.precision import full_precision, moved, precise_device, warn
from ..support.randomness import uniform
from ..support.types import ArrayLike
from .dense import DenseKernel
from .factor import Factor
from .kernel import Condition, ExactKernel, check_enough_items
from .low_rank import LowRankKernel
from .sampling import group_by_size
from .spectrum import LowRankWarning, Spectrum, decompose, warn_low_rank

Same = TypeVar("Same", bound="MatrixDistribution")


class MatrixDistribution(SavedByRecord, Distribution, abc.ABC):
    """A distribution over the subsets of N items, for each of a batch of kernels.

    After `expand`, several members of the batch share one kernel and its decomposition.
    """

    arg_constraints = {"kernel_matrix": constraints.positive_semidefinite}  # noqa: RUF012
    # Without the dimensions that `expand` has added.
    _kernel: ExactKernel

    @property
    def kernel_matrix(self) -> Tensor:
        """The `(*batch, N, N)` kernel that is drawn from, with the qualities and any ridge."""
        return self._export(self._kernel.matrix()).expand(*self.batch_shape, -1, -1)

    def expand(self: Same, batch_shape: Sequence[int], _instance: Any = None) -> Same:
        """Give the same distribution with a larger batch shape, without computing anything again.

        Args:
            batch_shape: A shape to which the present batch shape can be broadcast.

        Returns:
            A new distribution, which shares this one's tensors.

        Example:
            >>> KDPP(torch.eye(3), k=2).expand((5,)).sample().shape
            torch.Size([5, 2])
        """
        expanded = self._copy(_instance)
        expanded._batch_shape = self._kernel_numbers().expand(batch_shape).shape
        return expanded

    @full_precision
    def sample(
        self, sample_shape: int | Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> Tensor:
        """Draw independent subsets.

        Args:
            sample_shape: The number or shape of the draws.
            generator: The source of randomness, on any device.

        Returns:
            The draws, of shape `(*sample_shape, *batch_shape, *event_shape)`. A draw of a `KDPP`
            is k int64 indices, and a draw of a `DPP` is a boolean for each item.

        Raises:
            MemoryError: If so many draws could never be held in memory.

        Example:
            >>> KDPP(torch.eye(3), k=2).sample(5).shape, DPP(torch.eye(3)).sample(5).shape
            (torch.Size([5, 2]), torch.Size([5, 3]))
        """
        shape = as_shape(sample_shape)
        check_generator(generator)
        numbers = self._kernel_numbers().flatten()
        sharing = len(numbers) // self._kernel.shape.numel()
        draws = self._draw(sharing * math.prod(shape), generator)
        draws = draws.reshape(len(numbers), math.prod(shape), *self.event_shape)
        if sharing > 1:
            # The draws of the members that share a kernel lie side by side.
            draws = draws[numbers.argsort(stable=True).argsort()]
        return draws.transpose(0, 1).reshape(self._extended_shape(shape)).to(self.device)

    @abc.abstractmethod
    def _draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(kernels, count, *event_shape) draws."""

    def _copy(self: Same, instance: Any = None) -> Same:
        """A shallow copy, or a subclass's own `instance` with all that it lacks."""
        copy: Same = object.__new__(type(self)) if instance is None else instance
        vars(copy).update(vars(self) | vars(copy))
        return copy

    @property
    def _work_device(self) -> torch.device:
        return self._kernel.spectrum.values.device

    def _kernel_numbers(self) -> Tensor:
        """(*batch_shape,) each member's kernel, as an index into the flattened kernels."""
        kernels = self._kernel.shape
        numbers = torch.arange(kernels.numel(), device=self._work_device)
        return numbers.view(kernels).expand(self.batch_shape)

    def _use(self, kernel: ExactKernel, validate_args: bool | None) -> None:
        """Take a kernel and its shapes, and warn of what it could not do."""
        self._kernel = kernel
        spectrum = kernel.spectrum
        # The input has had our own checks, which forgive rounding where torch's would not.
        Distribution.__init__(self, kernel.shape, torch.Size([spectrum.k or self.num_items]), False)
        if validate_args is None:
            validate_args = Distribution._validate_args
        self._validate_args = validate_args
        if not spectrum.is_accurate:
            warn(
                LowRankWarning(
                    "The qualities span too many decades for these items: rounding in the best of "
                    "them outweighs the others, so probabilities or gradients may be wrong. Narrow "
                    "the range, as quality.sqrt() does, or drop near copies of the best items."
                )
            )
        elif spectrum.k is not None and spectrum.rank < spectrum.k:
            warn_low_rank(spectrum.rank, spectrum.k)

    def _read_quality(
        self, values: Tensor, quality: Any, k: int | None
    ) -> tuple[torch.Size, Tensor | None]:
        """Take the size and the type of (*batch, N, ...) `values`.

        Returns:
            The whole batch shape, and any qualities on the device that does the work.
        """
        self.num_items = values.shape[-2]
        self.device = values.device
        self.dtype = torch.promote_types(values.dtype, torch.float32)
        check_k(k or 0, self.num_items)
        if quality is None:
            return values.shape[:-2], None
        quality = as_quality_batch(quality, self.num_items).to(precise_device(self.device))
        shape = _broadcast_shapes(values.shape[:-2], quality=quality)
        check_enough_items(quality.detach(), k)
        return shape, quality

    def _read_matrix(self, kernel_matrix: Any, quality: Any, k: int | None) -> DenseKernel:
        self._require_room(getattr(kernel_matrix, "shape", ()), kernel_matrix)
        matrix = as_kernel_matrix(kernel_matrix)
        shape, weights = self._read_quality(matrix, quality, k)
        self._require_room((*shape, *matrix.shape[-2:]), matrix)
        tolerance = rounding_tolerance(matrix.dtype)
        matrix = moved(matrix, precise_device(self.device), torch.float64)
        check_symmetric(matrix.detach(), matrix.detach().mT, tolerance)
        matrix = (matrix + matrix.mT) / 2
        if weights is None:
            return DenseKernel(decompose(matrix, k, tolerance))
        # Qualities could hide a negative eigenvalue, or magnify one that is only rounding.
        check_spectrum(torch.linalg.eigvalsh(matrix.detach()), tolerance)
        weights = weights.double().expand(*shape, -1)
        matrix = matrix * (weights.unsqueeze(-1) * weights.unsqueeze(-2))
        return DenseKernel(decompose(matrix, k, math.inf, weights.square()))

    def _require_room(self, shape: Sequence[int], matrix: Any) -> None:
        name = type(self).__name__
        require_memory(
            40 * math.prod(shape),
            matrix.device if isinstance(matrix, Tensor) else torch.device("cpu"),
            f"An exact {name} on a kernel of shape {tuple(shape)}",
            f"Use CoreDPP or {name}.from_features, which never form the N × N matrix.",
        )

    def _read_features(self, features: Any, quality: Any, k: int | None) -> LowRankKernel:
        features = as_features(features)
        shape, weights = self._read_quality(features, quality, k)
        if features.shape[:-2].numel() > 1:
            features = features.expand(*shape, -1, -1)
        device = precise_device(self.device)
        rank = features.shape[-1]
        require_memory(
            shape.numel() * (16 * self.num_items + 64 * rank**2) + 8 * features.numel(),
            device,
            f"A batch of shape {tuple(shape)} over {self.num_items:,} × {rank:,} features",
            "Take fewer queries at a time.",
        )
        # Copies, so that an optimiser's step in place cannot change the distribution.
        features = features.to(device, copy=True).reshape(-1, self.num_items, rank)
        weights = features.new_ones(self.num_items) if weights is None else weights.clone()
        weights = weights.expand(*shape, -1).reshape(-1, self.num_items)
        return LowRankKernel.decomposed(shape, Factor(features, weights), k)

    def _conditioned(
        self: Same, given: Tensor, valid: Tensor, excluded: Any, k: int | None
    ) -> Same:
        """The distribution of the other k items, beside the `valid` ones among (..., g) `given`."""
        is_out = torch.zeros(self.num_items, dtype=torch.bool, device=given.device)
        if excluded is not None:
            is_out = as_masks(excluded, self.num_items, given.device)
        shape = _broadcast_shapes(self.batch_shape, given=given, excluded=is_out)
        if shape.numel() == 0:
            raise ValueError(f"The batch shape {tuple(shape)} is empty. Pass at least one query.")
        groups = self._kernel_numbers().expand(shape).flatten()
        given, valid, is_out = (
            part.expand(*shape, -1).reshape(len(groups), -1) for part in (given, valid, is_out)
        )
        with torch.no_grad():
            is_impossible = self._log_minors(given, groups, valid).isinf()
        if is_impossible.any():
            first = int(is_impossible.nonzero()[0])
            raise ValueError(
                f"The given items {given[first][valid[first]].tolist()} have no probability "
                "together: one is repeated, has a quality of 0, was given or excluded before, or "
                "is spanned by the others. Leave that item out of given."
            )
        is_out = is_out | torch.zeros_like(is_out).scatter_(1, given, valid)
        condition = Condition(shape, groups, given, valid, is_out)
        rest = self._copy()
        rest._use(self._kernel.conditioned(condition, k), self._validate_args)
        return rest

    def _log_minors(self, subsets: Tensor, groups: Tensor, valid: Tensor) -> Tensor:
        """The kernel's, but -inf for a subset that is larger than its rank."""
        logs = self._kernel.log_minors(subsets, groups, valid)
        sizes = valid.sum(-1)
        is_too_large = sizes > self._kernel.values.count_nonzero(1)[groups]
        if is_too_large.any():
            # An eigenvalue may be too small to show only because of a low quality.
            is_too_large &= sizes > self._kernel.ranks()[groups]
        return logs.masked_fill(is_too_large, -math.inf)

    def _broadcast(self, subsets: Tensor) -> tuple[Tensor, Tensor]:
        """(..., n) `subsets` against the batch, and each one's index into the flattened batch."""
        try:
            shape = torch.broadcast_shapes(subsets.shape[:-1], self.batch_shape)
        except RuntimeError as error:
            raise ValueError(
                f"subsets of shape {tuple(subsets.shape)} do not broadcast against a batch of "
                f"shape {tuple(self.batch_shape)}. Pass shape (..., *batch, {subsets.shape[-1]})."
            ) from error
        return subsets.expand(*shape, -1), self._kernel_numbers().expand(shape)

    def _describe(self, *sizes: str) -> str:
        words = [*sizes, f"num_items={self.num_items}"]
        if self.batch_shape:
            words.append(f"batch_shape={tuple(self.batch_shape)}")
        return f"{type(self).__name__}({', '.join(words)})"

    def _export(self, values: Tensor) -> Tensor:
        return moved(values, self.device, self.dtype)

    def _export_for_batch(self, values: Tensor, *sizes: int) -> Tensor:
        """(*kernels, *sizes) values, as (*batch_shape, *sizes)."""
        return self._export(values).expand((*self.batch_shape, *sizes))


class KDPP(MatrixDistribution):
    """The exact distribution over diverse subsets of k items, with gradients.

    The kernel matrix L says how similar each two items are. A k-DPP gives a subset Y of k items a
    probability in proportion to the determinant of their kernel, which is small if they are alike::

        P(Y) = det L[Y, Y] / Z, where Z sums that determinant over all subsets of k items.

    It is a `torch.distributions.Distribution`. A draw is k int64 indices in random order, so its
    `event_shape` is (k,). Probabilities have first derivatives, and a second derivative raises.

    Set-up takes O(N³), and a draw O(N k²). The work is in float64, and probabilities come back in
    the kernel's precision, float32 at least. If the rank is below k, a ridge is added with a
    `LowRankWarning`, and the probabilities include it. For many items, use `from_features`.

    Reference: Kulesza and Taskar, "k-DPPs: Fixed-Size Determinantal Point Processes", 2011.

    Args:
        kernel_matrix: L, of shape `(*batch, N, N)`, symmetric and positive semidefinite.
        k: The size of a subset, from 1 to N.
        validate_args: Taken as by any `Distribution`. Arguments are checked whatever its value.
        quality: Values of shape `(*batch, N)` that are not negative, and are broadcast against the
            kernels. Row i and column i of L are both multiplied by the quality of item i.

    Raises:
        ValueError: If the matrix is not finite, symmetric and positive semidefinite, or another
            argument is out of range.
        MemoryError: If its decomposition could never be held in memory.

    Example:
        >>> kdpp = KDPP(torch.tensor([[1.0, 0.9, 0.0], [0.9, 1.0, 0.0], [0.0, 0.0, 1.0]]), k=2)
        >>> kdpp.log_prob([[0, 1], [0, 2]]).exp()
        tensor([0.0868, 0.4566])
    """

    _saved_as = "KDPP"
    # The pickle of a subclass may still hold the last.
    _private_attributes = ("device", "_kernel", "_spectrum")

    @full_precision
    def __init__(
        self,
        kernel_matrix: ArrayLike,
        k: int,
        validate_args: bool | None = None,
        *,
        quality: ArrayLike | None = None,
    ) -> None:
        self.k = as_count(k, "k")
        self._use(self._read_matrix(kernel_matrix, quality, self.k), validate_args)

    @classmethod
    @full_precision
    def from_features(
        cls, features: ArrayLike, k: int, *, quality: ArrayLike | None = None
    ) -> "KDPP":
        """Make the k-DPP whose kernel is `features @ features.mT`, without forming that matrix.

        Set-up takes O(N r²) for each member of the batch. So many queries, each with its own
        qualities, can share one large catalogue. Both tensors get gradients.

        Args:
            features: A row for each item, of shape `(*batch, N, r)`. With rows of unit length the
                kernel is their cosine.
            k: The size of a subset, from 1 to the rank of the features.
            quality: Values of shape `(*batch, N)` that are not negative, and are broadcast against
                the features. Each multiplies its item's row.

        Returns:
            The distribution. The constructor of a subclass is not called.

        Raises:
            ValueError: If an input is not finite, or if the rows of positive quality have a rank
                below k.

        Example:
            >>> slates = KDPP.from_features(torch.randn(1000, 8), k=3, quality=torch.rand(5, 1000))
            >>> slates.sample().shape
            torch.Size([5, 3])
        """
        kdpp = object.__new__(cls)
        kdpp.k = as_count(k, "k")
        kdpp._use(kdpp._read_features(features, quality, kdpp.k), None)
        return kdpp

    @constraints.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> constraints.Constraint:
        """Indices of items. A subset that names one twice has a log probability of -inf."""
        return constraints.independent(constraints.integer_interval(0, self.num_items - 1), 1)

    @full_precision
    def log_prob(self, subsets: ArrayLike) -> Tensor:
        """Give the log probability of each subset.

        Args:
            subsets: (..., k) indices in any order, which are broadcast against the batch.

        Returns:
            A value for each subset. It is -inf for one that names an item twice.

        Raises:
            ValueError: If a subset does not hold k indices below N.

        Example:
            >>> KDPP(torch.eye(3), k=2).log_prob([0, 2]).exp()
            tensor(0.3333)
        """
        subsets = as_subsets(subsets, self.k, self.num_items, self._work_device)
        logs = self._kernel.log_minors(*self._broadcast(subsets))
        return self._export(logs - self._kernel.log_normalizer())

    @full_precision
    def inclusion_probs(self) -> Tensor:
        """Give the probability that a draw holds each item.

        Returns:
            Probabilities of shape `(*batch, N)`, which sum to k.

        Example:
            >>> KDPP(torch.eye(4), k=2).inclusion_probs()
            tensor([0.5000, 0.5000, 0.5000, 0.5000])
        """
        return self._export_for_batch(self._kernel.inclusion_probs(), self.num_items)

    @full_precision
    def log_normalizer(self) -> Tensor:
        """Give the log of the sum of the determinants of all subsets of k items.

        Returns:
            A value for each kernel of the batch.

        Example:
            >>> KDPP(torch.eye(4), k=2).log_normalizer().exp().round()
            tensor(6.)
        """
        return self._export_for_batch(self._kernel.log_normalizer())

    @full_precision
    def condition(
        self, given: ArrayLike | None = None, *, excluded: ArrayLike | None = None
    ) -> "KDPP":
        """Give the distribution of the other items of a draw that is partly known.

        It is over the same N items with the same indices, and has gradients. Given and excluded
        items have no probability in it. If one pick is left, its `inclusion_probs()` are the
        probabilities of that last item.

        Args:
            given: `(*batch, g)` indices of items that the draw holds, with g below k.
            excluded: `(*batch, N)` booleans that mark items that the other picks must avoid.

        Returns:
            A `KDPP` of k - g items. Its batch shape is broadcast against both arguments.

        Raises:
            ValueError: If the given items have no probability together, or too few items are left.

        Example:
            >>> rest = KDPP(torch.eye(4), k=2).condition([0], excluded=[False, True, False, False])
            >>> rest.inclusion_probs()
            tensor([0.0000, 0.0000, 0.5000, 0.5000])
        """
        given = [] if given is None else given
        indices = as_indices(given, self.num_items, self._work_device, "given")
        if indices.ndim == 0 or indices.shape[-1] >= self.k:
            raise ValueError(
                f"given has shape {tuple(indices.shape)}. Pass indices of shape (*batch, g), with "
                f"g below k={self.k} so that an item is left to draw."
            )
        k = self.k - indices.shape[-1]
        if k == self.k:
            indices = indices.new_zeros(*indices.shape[:-1], 1)
        valid = torch.full_like(indices, k < self.k, dtype=torch.bool)
        rest = self._conditioned(indices, valid, excluded, k)
        rest.k = k
        return rest

    @full_precision
    def greedy(self) -> Tensor:
        """Pick k items in turn, each time the one that raises the determinant most.

        This is the usual stand-in for the likeliest subset, which is hard to find. A tie goes to
        the first item.

        Returns:
            int64 indices of shape `(*batch, k)`, best first.

        Example:
            >>> KDPP(torch.eye(3), k=2, quality=[1.0, 3.0, 2.0]).greedy()
            tensor([1, 2])
        """
        return self._kernel.greedy(self.k)[self._kernel_numbers()].to(self.device)

    def __repr__(self) -> str:
        return self._describe(f"k={self.k}")

    def _draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self._kernel.draw(count, generator)

    def _write_record(self) -> Record:
        return self._kernel.record() | {"probe": device_marker(self.device)}

    def _read_record(self, record: Record) -> None:
        self.device = device_with_values(record["probe"])
        self._kernel = _kernel_from(record)


class DPP(MatrixDistribution):
    """The exact distribution over diverse subsets of any size, with gradients.

    The kernel matrix L says how similar each two items are. A DPP gives any subset Y, the empty one
    included, a probability in proportion to the determinant of their kernel, which is small if they
    are alike::

        P(Y) = det L[Y, Y] / det(L + I)

    It is a `torch.distributions.Distribution`. A draw is a boolean for each item, so its
    `event_shape` is (N,). Probabilities have first derivatives, and a second derivative raises.

    The mean size is Σ λ / (1 + λ) over the eigenvalues, so scaling L up gives larger subsets.
    Set-up takes O(N³), and a draw of n items O(N n²). The work is in float64, and probabilities
    come back in the kernel's precision, float32 at least. For many items, use `from_features`.

    Reference: Hough, Krishnapur, Peres and Virág, "Determinantal Processes and Independence", 2006.

    Args:
        kernel_matrix: L, of shape `(*batch, N, N)`, symmetric and positive semidefinite.
        validate_args: Taken as by any `Distribution`. Arguments are checked whatever its value.
        quality: Values of shape `(*batch, N)` that are not negative, and are broadcast against the
            kernels. Row i and column i of L are both multiplied by the quality of item i.

    Raises:
        ValueError: If the matrix is not finite, symmetric and positive semidefinite, or another
            argument is out of range.
        MemoryError: If its decomposition could never be held in memory.

    Example:
        >>> DPP(torch.tensor([[1.0, 0.0], [0.0, 3.0]])).inclusion_probs()
        tensor([0.5000, 0.7500])
    """

    _saved_as = "DPP"
    # The pickle of a subclass may still hold the last three.
    _private_attributes = ("device", "_kernel", "_values", "_vectors", "_drawable")

    support = constraints.independent(constraints.boolean, 1)

    @full_precision
    def __init__(
        self,
        kernel_matrix: ArrayLike,
        validate_args: bool | None = None,
        *,
        quality: ArrayLike | None = None,
    ) -> None:
        self._use(self._read_matrix(kernel_matrix, quality, None), validate_args)

    @classmethod
    @full_precision
    def from_features(cls, features: ArrayLike, *, quality: ArrayLike | None = None) -> "DPP":
        """Make the DPP whose kernel is `features @ features.mT`, without forming that matrix.

        Set-up takes O(N r²) for each member of the batch, and a draw holds r items at most. Both
        tensors get gradients.

        Args:
            features: A row for each item, of shape `(*batch, N, r)`.
            quality: Values of shape `(*batch, N)` that are not negative, and are broadcast against
                the features. Each multiplies its item's row.

        Returns:
            The distribution. The constructor of a subclass is not called.

        Raises:
            ValueError: If an input is not finite, or the shapes do not match.

        Example:
            >>> DPP.from_features(torch.eye(2), quality=[1.0, 2.0]).inclusion_probs()
            tensor([0.5000, 0.8000])
        """
        dpp = object.__new__(cls)
        dpp._use(dpp._read_features(features, quality, None), None)
        return dpp

    @property
    def mean(self) -> Tensor:
        """The mean of the masks, which is `inclusion_probs()`."""
        return self.inclusion_probs()

    @property
    def variance(self) -> Tensor:
        """The variance of each item's entry in a mask."""
        probs = self.inclusion_probs()
        return probs * (1 - probs)

    @full_precision
    def log_prob(self, mask: ArrayLike) -> Tensor:
        """Give the log probability of each subset.

        Args:
            mask: (..., N) booleans that tell its items, which are broadcast against the batch.

        Returns:
            A value for each subset.

        Raises:
            ValueError: If a mask does not hold a boolean for each of the N items.

        Example:
            >>> DPP(torch.eye(2)).log_prob([True, False]).exp()
            tensor(0.2500)
        """
        masks, groups = self._broadcast(as_masks(mask, self.num_items, self._work_device))
        subsets, valid = _as_padded_indices(masks)
        logs = self._log_minors(subsets, groups, valid)
        return self._export(logs - self._kernel.log_normalizer())

    @full_precision
    def inclusion_probs(self) -> Tensor:
        """Give the probability that a draw holds each item.

        Returns:
            Probabilities of shape `(*batch, N)`. They are the diagonal of L (L + I)⁻¹.

        Example:
            >>> DPP(3 * torch.eye(2)).inclusion_probs()
            tensor([0.7500, 0.7500])
        """
        return self._export_for_batch(self._kernel.inclusion_probs(), self.num_items)

    @full_precision
    def log_normalizer(self) -> Tensor:
        """Give log det(L + I), the log of the sum of the determinants of all subsets.

        Returns:
            A value for each kernel of the batch.

        Example:
            >>> DPP(torch.eye(2)).log_normalizer().exp().round()
            tensor(4.)
        """
        return self._export_for_batch(self._kernel.log_normalizer())

    @full_precision
    def condition(
        self, given: ArrayLike | None = None, *, excluded: ArrayLike | None = None
    ) -> "DPP":
        """Give the distribution of the other items of a draw that is partly known.

        It is over the same N items, and has gradients. Given and excluded items have no
        probability in it.

        Args:
            given: `(*batch, N)` booleans that mark items that the draw holds.
            excluded: `(*batch, N)` booleans that mark items that the rest of the draw must avoid.

        Returns:
            A `DPP`. Its batch shape is broadcast against both arguments.

        Raises:
            ValueError: If the given items have no probability together.

        Example:
            >>> DPP(torch.ones(2, 2) + torch.eye(2)).condition([True, False]).inclusion_probs()
            tensor([0.0000, 0.6000])
        """
        masks = torch.zeros(self.num_items, dtype=torch.bool, device=self._work_device)
        if given is not None:
            masks = as_masks(given, self.num_items, self._work_device)
        return self._conditioned(*_as_padded_indices(masks), excluded, None)

    def __repr__(self) -> str:
        return self._describe()

    def _draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        values = self._kernel.values
        device = values.device
        kernels, rank = values.shape
        what = f"Drawing {count:,} masks of shape {(*self._kernel.shape, self.num_items)}"
        needed = count * kernels * (36 * rank + 4 * self.num_items)
        require_memory(needed, device, what, "Draw fewer at a time.")
        # Each eigenvector is taken on its own. Draws that took equally many are then made together.
        taken = uniform((count, kernels, rank), generator, device) <= values / (1 + values)
        masks = taken.new_zeros(count, kernels, self.num_items)
        for run, project in self._kernel.projections(taken.any(0)):
            for size, positions in group_by_size(taken[:, run].sum(2).flatten()):
                draws = positions // (run.stop - run.start)
                groups = run.start + positions % (run.stop - run.start)
                chosen = rank * groups.unsqueeze(1) + taken[draws, groups].byte().topk(size).indices
                subsets = project(chosen, generator)
                masks[draws.unsqueeze(1), groups.unsqueeze(1), subsets] = True
        return masks.transpose(0, 1)

    def _write_record(self) -> Record:
        # This class's record holds the entries of the spectrum itself.
        record = self._kernel.record()
        return record.pop("spectrum") | record | {"probe": device_marker(self.device)}

    def _read_record(self, record: Record) -> None:
        self.device = record["probe"].device
        self._kernel = _kernel_from(record | {"spectrum": {"k": None, "rank": 0} | record})


def _kernel_from(record: Record) -> ExactKernel:
    if "features" in record:
        return LowRankKernel.from_record(record)
    return DenseKernel(Spectrum.from_record(record["spectrum"]))


def _as_padded_indices(masks: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct (..., n) indices of (..., N) `masks`, and flags for the first, which count."""
    sizes = masks.count_nonzero(-1)
    largest = int(sizes.max()) if sizes.numel() else 0
    valid, indices = masks.byte().topk(max(largest, 1))
    return indices, valid.bool()


def _broadcast_shapes(batch_shape: torch.Size, **arguments: Tensor) -> torch.Size:
    """`batch_shape`, broadcast against all but the last dimension of each of the `arguments`."""
    for name, values in arguments.items():
        try:
            batch_shape = torch.broadcast_shapes(batch_shape, values.shape[:-1])
        except RuntimeError as error:
            raise ValueError(
                f"{name} has the batch shape {tuple(values.shape[:-1])}, which does not broadcast "
                f"against {tuple(batch_shape)}. Pass one row for each member of the batch, or a "
                "single row for all."
            ) from error
    return batch_shape
