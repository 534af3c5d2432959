"""The exact k-DPP and DPP of a kernel matrix, as distributions."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..items.checks import as_kernel_matrix, check_symmetric, rounding_tolerance
from ..items.indices import as_masks, as_subsets
from ..saving import Record, SavedByRecord, device_marker, device_with_values
from ..support.arguments import as_count, as_shape, check_generator, check_k
from ..support.memory import require_memory
from ..support.precision import full_precision, moved, precise_device
from ..support.randomness import uniform
from ..support.transforms import with_gradient
from ..support.types import ArrayLike
from . import probabilities
from .probabilities import log_minors
from .sampling import draw_projections, group_by_size
from .spectrum import Spectrum, checked_eigenpairs, decompose, warn_low_rank

Expandable = TypeVar("Expandable", bound="MatrixDistribution")


class MatrixDistribution(SavedByRecord, Distribution, abc.ABC):
    """A distribution over the subsets of each of a batch of N × N kernel matrices.

    After `expand`, several members of the batch share one kernel and its decomposition.
    """

    arg_constraints = {"kernel_matrix": constraints.positive_semidefinite}  # noqa: RUF012
    # (*kernels, N, N) in float64, without the dimensions that `expand` has added.
    _kernel: Tensor

    @property
    def kernel_matrix(self) -> Tensor:
        """The kernel that is drawn from, with any ridge, of shape `(*batch, N, N)`."""
        return self._export(self._kernel).expand(*self.batch_shape, -1, -1)

    def expand(self: Expandable, batch_shape: Sequence[int], _instance: Any = None) -> Expandable:
        """Give the same distribution with a larger batch shape, without computing anything again.

        Args:
            batch_shape: A shape to which the present batch shape can be broadcast.

        Returns:
            A new distribution, which shares this one's tensors.

        Example:
            >>> KDPP(torch.eye(3), k=2).expand((5,)).sample().shape
            torch.Size([5, 2])
        """
        expanded = object.__new__(type(self))
        vars(expanded).update(vars(self))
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
        sharing = len(numbers) // self._kernel.shape[:-2].numel()
        draws = self._draw(sharing * math.prod(shape), generator)
        draws = draws.reshape(len(numbers), math.prod(shape), *self.event_shape)
        if sharing > 1:
            # The draws of the members that share a kernel lie side by side.
            draws = draws[numbers.argsort(stable=True).argsort()]
        return draws.transpose(0, 1).reshape(self._extended_shape(shape)).to(self.device)

    @abc.abstractmethod
    def _draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(kernels, count, *event_shape) draws."""

    @abc.abstractmethod
    def _event_size(self) -> int: ...

    def _set_shapes(self, batch_shape: torch.Size, validate_args: bool | None) -> None:
        # The matrix has had our own checks, which forgive rounding where torch's would not.
        Distribution.__init__(self, batch_shape, torch.Size([self._event_size()]), False)
        if validate_args is None:
            validate_args = Distribution._validate_args
        self._validate_args = validate_args

    def _kernel_numbers(self) -> Tensor:
        """(*batch_shape,) each member's kernel, as an index into the flattened kernels."""
        kernels = self._kernel.shape[:-2]
        numbers = torch.arange(kernels.numel(), device=self._kernel.device)
        return numbers.view(kernels).expand(self.batch_shape)

    def _read_matrix(self, kernel_matrix: Any, validate_args: bool | None) -> tuple[Tensor, float]:
        """Take its shape. Returns it symmetric in float64, and the relative error to forgive."""
        shape = tuple(getattr(kernel_matrix, "shape", ()))
        home = torch.device("cpu")
        if isinstance(kernel_matrix, Tensor):
            home = kernel_matrix.device
        require_memory(
            40 * math.prod(shape),
            home,
            f"An exact {type(self).__name__} on a kernel of shape {shape}",
            "Use CoreDPP, which never forms the N × N matrix.",
        )
        matrix = as_kernel_matrix(kernel_matrix)
        self.num_items = matrix.shape[-1]
        self._set_shapes(matrix.shape[:-2], validate_args)
        self.device = matrix.device
        self.dtype = torch.promote_types(matrix.dtype, torch.float32)
        tolerance = rounding_tolerance(matrix.dtype)
        matrix = moved(matrix, precise_device(self.device), torch.float64)
        check_symmetric(matrix.detach(), matrix.detach().mT, tolerance)
        return (matrix + matrix.mT) / 2, tolerance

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
    """The exact distribution over diverse subsets of k items, differentiable in its kernel matrix.

    The kernel matrix L says how similar each two items are. A k-DPP gives a subset Y of k items a
    probability in proportion to the determinant of their kernel, which is small if they are alike::

        P(Y) = det L[Y, Y] / Z, where Z sums that determinant over all subsets of k items.

    It is a `torch.distributions.Distribution`. A draw is k int64 indices in random order, so its
    `event_shape` is (k,). Probabilities have first derivatives, and a second derivative raises.

    Set-up takes O(N³), and a draw O(N k²). The work is in float64, and probabilities come back in
    the kernel's precision, float32 at least. If the rank is below k, a ridge is added with a
    `LowRankWarning`, and the probabilities include it.

    Reference: Kulesza and Taskar, "k-DPPs: Fixed-Size Determinantal Point Processes", 2011.

    Args:
        kernel_matrix: L, of shape `(*batch, N, N)`, symmetric and positive semidefinite.
        k: The size of a subset, from 1 to N.
        validate_args: Taken as by any `Distribution`. Arguments are checked whatever its value.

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
    _private_attributes = ("device", "_spectrum")

    @full_precision
    def __init__(self, kernel_matrix: ArrayLike, k: int, validate_args: bool | None = None) -> None:
        self.k = as_count(k, "k")
        matrix, tolerance = self._read_matrix(kernel_matrix, validate_args)
        check_k(self.k, self.num_items)
        self._spectrum = decompose(matrix, self.k, tolerance)
        if self._spectrum.rank < self.k:
            warn_low_rank(self._spectrum.rank, self.k)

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
        subsets = as_subsets(subsets, self.k, self.num_items, self._kernel.device)
        logs = log_minors(self._kernel, *self._broadcast(subsets))
        return self._export(logs - probabilities.log_normalizer(self._spectrum))

    @full_precision
    def inclusion_probs(self) -> Tensor:
        """Give the probability that a draw holds each item.

        Returns:
            Probabilities of shape `(*batch, N)`, which sum to k.

        Example:
            >>> KDPP(torch.eye(4), k=2).inclusion_probs()
            tensor([0.5000, 0.5000, 0.5000, 0.5000])
        """
        return self._export_for_batch(probabilities.inclusion_probs(self._spectrum), self.num_items)

    @full_precision
    def log_normalizer(self) -> Tensor:
        """Give the log of the sum of the determinants of all subsets of k items.

        Returns:
            A value for each kernel of the batch.

        Example:
            >>> KDPP(torch.eye(4), k=2).log_normalizer().exp().round()
            tensor(6.)
        """
        return self._export_for_batch(probabilities.log_normalizer(self._spectrum))

    def __repr__(self) -> str:
        return self._describe(f"k={self.k}")

    @property
    def _kernel(self) -> Tensor:  # type: ignore[override]
        return self._spectrum.kernel

    def _draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self._spectrum.sampler.draw(count, generator)

    def _event_size(self) -> int:
        return self.k

    def _write_record(self) -> Record:
        return {"spectrum": self._spectrum.record(), "probe": device_marker(self.device)}

    def _read_record(self, record: Record) -> None:
        self.device = device_with_values(record["probe"])
        self._spectrum = Spectrum.from_record(record["spectrum"])


class DPP(MatrixDistribution):
    """The exact distribution over diverse subsets of any size, differentiable in its kernel matrix.

    The kernel matrix L says how similar each two items are. A DPP gives any subset Y, the empty one
    included, a probability in proportion to the determinant of their kernel, which is small if they
    are alike::

        P(Y) = det L[Y, Y] / det(L + I)

    It is a `torch.distributions.Distribution`. A draw is a boolean for each item, so its
    `event_shape` is (N,). Probabilities have first derivatives, and a second derivative raises.

    The mean size is Σ λ / (1 + λ) over the eigenvalues, so scaling L up gives larger subsets.
    Set-up takes O(N³), and a draw of n items O(N n²). The work is in float64, and probabilities
    come back in the kernel's precision, float32 at least.

    Reference: Hough, Krishnapur, Peres and Virág, "Determinantal Processes and Independence", 2006.

    Args:
        kernel_matrix: L, of shape `(*batch, N, N)`, symmetric and positive semidefinite.
        validate_args: Taken as by any `Distribution`. Arguments are checked whatever its value.

    Raises:
        ValueError: If the matrix is not finite, symmetric and positive semidefinite, or another
            argument is out of range.
        MemoryError: If its decomposition could never be held in memory.

    Example:
        >>> DPP(torch.tensor([[1.0, 0.0], [0.0, 3.0]])).inclusion_probs()
        tensor([0.5000, 0.7500])
    """

    _saved_as = "DPP"
    _private_attributes = ("device", "_kernel", "_values", "_vectors", "_drawable")

    support = constraints.independent(constraints.boolean, 1)

    @full_precision
    def __init__(self, kernel_matrix: ArrayLike, validate_args: bool | None = None) -> None:
        self._kernel, tolerance = self._read_matrix(kernel_matrix, validate_args)
        plain = self._kernel.detach()
        values, vectors, noise = checked_eigenpairs(plain, tolerance)
        self._values = values * (values > noise)
        self._drawable = plain.diagonal(dim1=-2, dim2=-1) > 0
        self._vectors = vectors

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
        masks, groups = self._broadcast(as_masks(mask, self.num_items, self._values.device))
        sizes = masks.sum(-1)
        largest = 1
        if sizes.numel():
            largest = max(int(sizes.max()), 1)
        valid, subsets = masks.byte().topk(largest)
        logs = log_minors(self._kernel, subsets, groups, valid.bool()) - self._log_normalizer()
        return self._export(logs.masked_fill(sizes > (self._values > 0).sum(-1), -math.inf))

    @full_precision
    def inclusion_probs(self) -> Tensor:
        """Give the probability that a draw holds each item.

        Returns:
            Probabilities of shape `(*batch, N)`. They are the diagonal of L (L + I)⁻¹.

        Example:
            >>> DPP(3 * torch.eye(2)).inclusion_probs()
            tensor([0.7500, 0.7500])
        """
        probs = self._values / (1 + self._values)
        probs = (self._vectors.square() @ probs.unsqueeze(-1)).squeeze(-1) * self._drawable
        probs = self._with_gradient(probs.clamp_max(1), _inclusion_gradient)
        return self._export_for_batch(probs, self.num_items)

    @full_precision
    def log_normalizer(self) -> Tensor:
        """Give log det(L + I), the log of the sum of the determinants of all subsets.

        Returns:
            A value for each kernel of the batch.

        Example:
            >>> DPP(torch.eye(2)).log_normalizer().exp().round()
            tensor(4.)
        """
        return self._export_for_batch(self._log_normalizer())

    def __repr__(self) -> str:
        return self._describe()

    def _draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        device = self._values.device
        shape = (count, self._kernel.shape[:-2].numel(), self.num_items)
        what = f"Drawing {count:,} masks of shape {tuple(self._values.shape)}"
        require_memory(40 * math.prod(shape), device, what, "Draw fewer at a time.")
        rows = self._vectors.mT * self._drawable.unsqueeze(-2)
        rows = rows.float().reshape(-1, self.num_items).contiguous()
        # Each eigenvector is taken on its own. Draws that took equally many are then made together.
        chances = (self._values / (1 + self._values)).reshape(shape[1:])
        taken = (uniform(shape, generator, device) <= chances).view(-1, self.num_items)
        masks = torch.zeros_like(taken)
        for size, draws in group_by_size(taken.sum(1)):
            # The eigenvectors of a draw's own kernel begin at this row.
            first_rows = (draws * self.num_items % len(rows)).unsqueeze(1)
            chosen = first_rows + taken[draws].byte().topk(size).indices
            subsets = draw_projections(rows, chosen, generator)
            masks[draws] = torch.zeros_like(taken[draws]).scatter_(1, subsets, True)
        return masks.view(shape).transpose(0, 1)

    def _event_size(self) -> int:
        return self.num_items

    def _log_normalizer(self) -> Tensor:
        return self._with_gradient(self._values.log1p().sum(-1), _normalizer_gradient)

    def _with_gradient(self, value: Tensor, rule: Callable[..., Tensor]) -> Tensor:
        if not self._kernel.requires_grad:
            return value
        resolvent = (self._vectors / (1 + self._values).unsqueeze(-2)) @ self._vectors.mT
        return with_gradient(value, self._kernel, rule, resolvent)

    def _write_record(self) -> Record:
        return {
            "kernel": self._kernel,
            "eigenvalues": self._values,
            "eigenvectors": self._vectors,
            "drawable": self._drawable,
            "probe": device_marker(self.device),
        }

    def _read_record(self, record: Record) -> None:
        self.device = record["probe"].device
        self._kernel = record["kernel"]
        self._values = record["eigenvalues"]
        self._vectors = record["eigenvectors"]
        self._drawable = record["drawable"]


def _normalizer_gradient(upstream: Tensor, resolvent: Tensor) -> Tensor:
    return upstream[..., None, None] * resolvent


def _inclusion_gradient(upstream: Tensor, resolvent: Tensor) -> Tensor:
    return (resolvent * upstream.unsqueeze(-2)) @ resolvent
