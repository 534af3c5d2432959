"""Kernels of which nothing is known but their values: a user's function, or a whole matrix."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..items.checks import check_kernel_values, check_precomputed, check_spectrum, checked_gram
from ..items.convert import as_tensor
from ..items.rows import Rows
from ..support.numerics import nearest, where_true
from ..support.precision import TINY, moved, precise_device
from . import Kernel
from .fitted import FittedKernel, Survey

# A function gives its diagonal only as part of a submatrix, which is kept this small.
_DIAGONAL_CHUNK = 128
# The Nyström features that stand for a custom kernel in k-means.
_MOST_COORDINATES = 256
# torch 2.4 cannot compile vmap, and this is the oldest that was seen to.
COMPILES_VMAP = torch.__version__ >= "2.13"


class UserKernel:
    """A user's function, given plain matrices on its own device and in a precision it accepts."""

    def __init__(self, function: Kernel, dtype: torch.dtype = torch.float64) -> None:
        self._function = function
        self._device = None
        self.dtype = dtype
        if not isinstance(function, nn.Module):
            return
        tensors = [*function.parameters(), *function.buffers()]
        weights = [weight for weight in function.parameters() if weight.is_floating_point()]
        if tensors:
            self._device = tensors[0].device
        if weights:
            self.dtype = weights[0].dtype
        elif self._device is not None and precise_device(self._device) != self._device:
            self.dtype = torch.float32

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        """The (..., n, m) kernel values."""
        if a.ndim > 2 and COMPILES_VMAP and torch.compiler.is_compiling():
            # A loop would be compiled anew for each batch size. But not every kernel suits vmap.
            return torch.vmap(self)(a, b)
        if a.ndim > 2:
            return torch.stack([self(first, second) for first, second in zip(a, b, strict=True)])
        values = self._evaluate_in_any_precision(a, b)
        if not isinstance(values, Tensor):
            values = as_tensor(values, "the kernel's values")
        if values.shape != (a.shape[0], b.shape[0]):
            raise ValueError(
                f"The kernel returned shape {tuple(values.shape)} for {len(a)} and {len(b)} rows. "
                f"It must return the matrix of all pairs, of shape ({len(a)}, {len(b)})."
            )
        return moved(values, a.device, a.dtype)

    def _evaluate_in_any_precision(self, a: Tensor, b: Tensor) -> Any:
        try:
            return self._evaluate(a, b, self.dtype)
        except RuntimeError as error:
            is_exhausted = isinstance(error, torch.cuda.OutOfMemoryError) or "memory" in str(error)
            if is_exhausted or self.dtype != torch.float64:
                raise
            # A plain function may close over float32 tensors.
            values = self._evaluate(a, b, torch.float32)
            self.dtype = torch.float32
            return values

    def _evaluate(self, a: Tensor, b: Tensor, dtype: torch.dtype) -> Any:
        device = self._device or a.device
        return self._function(moved(a, device, dtype), moved(b, device, dtype))


class MatrixLookup:
    """A precomputed matrix as a function on indices."""

    def __init__(self, matrix: Rows) -> None:
        self._matrix = matrix

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        """The (..., n, m) kernel values."""
        data = self._matrix.data
        down = a.long().to(self._matrix.device)
        across = b.long().to(self._matrix.device).mT
        if isinstance(data, Tensor):
            return moved(data[down, across], a.device, a.dtype)
        return as_tensor(data[down.numpy(), across.numpy()], "the kernel matrix").to(a)

    def check(self) -> None:
        """Refuse a matrix that cannot be a kernel."""
        check_precomputed(self._matrix)


@dataclass(frozen=True)
class FittedCustom(FittedKernel):
    """Any `function`. Its points are the rows, and its coordinates are Nyström features.

    Attributes:
        landmarks: The rows that the features compare a point with.
        projection: Maps those comparisons to the features.
    """

    function: Kernel
    landmarks: Tensor
    projection: Tensor

    @classmethod
    def fit(cls, kernel: Kernel, survey: Survey) -> FittedKernel:
        cls._check(kernel, survey)
        sample = survey.sample
        gram = checked_gram(kernel, sample, survey.rows.tolerance)
        values, vectors = torch.linalg.eigh(gram)
        check_spectrum(values, survey.rows.tolerance)
        noise = torch.maximum(1e-9 * values[-1], -4 * values[0]).clamp_min(TINY)
        scales = values.clamp_min(noise).rsqrt() * (values > noise)
        projection = survey.rows.on_rank_zero(lambda: (vectors * scales)[:, -_MOST_COORDINATES:])
        from_centre = gram.diagonal() - 2 * gram.mean(1)
        medoid = sample[from_centre.argmin().view(1)]
        return cls(torch.float64, sum(sample.shape), medoid, kernel, sample, projection)

    @classmethod
    def _check(cls, kernel: Kernel, survey: Survey) -> None:
        """Name the first row for which the kernel is undefined, as Tanimoto's is for zeros."""

        def is_undefined(rows: Tensor, _: Tensor | slice) -> Tensor:
            return ~kernel_diagonal(kernel, rows.double()).isfinite()

        undefined = where_true(survey.rows.map(None, is_undefined, torch.uint8))
        if len(undefined):
            raise ValueError(
                f"The kernel gave NaN or infinity for {survey.rows.describe(int(undefined[0]))} "
                "with itself. Drop such rows, or mend the kernel or its parameters."
            )

    def coordinates(self, points: Tensor) -> Tensor:
        rows = points.flatten(0, -2)
        features = self.submatrix(rows, self.landmarks) @ self.projection
        # What the landmarks leave unexplained keeps an item unlike all of them far away.
        rest = (self.diagonal(rows) - features.square().sum(1)).clamp_min(0).sqrt()
        return torch.cat([features, rest.unsqueeze(1)], 1).unflatten(0, points.shape[:-1])

    def submatrix(self, a: Tensor, b: Tensor) -> Tensor:
        values = self.function(a, b)
        check_kernel_values(values, a, b)
        return values

    def diagonal(self, points: Tensor) -> Tensor:
        return kernel_diagonal(self.function, points.flatten(0, -2)).view(points.shape[:-1])

    def distances(self, a: Tensor, b: Tensor) -> Tensor:
        if a is not b:
            return self.distances_to(b)(a)
        submatrix = self.submatrix(a, a)
        diagonal = submatrix.diagonal(dim1=-2, dim2=-1)
        return _feature_distances(submatrix, diagonal, diagonal)

    def distances_to(self, points: Tensor) -> Callable[[Tensor], Tensor]:
        diagonal = self.diagonal(points)

        def distances(some: Tensor) -> Tensor:
            return _feature_distances(self.submatrix(some, points), self.diagonal(some), diagonal)

        return distances

    def nearest(self, a: Tensor, b: Tensor, count: int | None = None) -> tuple[Tensor, Tensor]:
        return nearest(a, b, count, self.distances_to(b))


@dataclass(frozen=True)
class FittedMatrix(FittedCustom):
    """A precomputed matrix. A point is an item's index."""

    @classmethod
    def _check(cls, kernel: Kernel, survey: Survey) -> None:
        assert isinstance(kernel, MatrixLookup)
        kernel.check()


def _feature_distances(submatrix: Tensor, a_diagonal: Tensor, b_diagonal: Tensor) -> Tensor:
    distances = torch.add(b_diagonal.unsqueeze(-2), submatrix, alpha=-2)
    return distances.add_(a_diagonal.unsqueeze(-1)).clamp_min_(0)


def kernel_diagonal(kernel: Kernel, rows: Tensor) -> Tensor:
    """L(y, y) for each of the (..., n, d) `rows`."""
    chunks = rows.split(_DIAGONAL_CHUNK, -2)
    # Each is copied, so that its whole submatrix can be freed.
    diagonals = [kernel(chunk, chunk).diagonal(0, -2, -1).clone() for chunk in chunks]
    return torch.cat(diagonals, -1)
