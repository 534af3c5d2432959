"""Kernels: each maps rows `a` (..., n, d) and `b` (..., m, d) to similarities (..., n, m)."""

import math
import numbers
from collections.abc import Callable

import torch
from torch import Tensor, nn

from .support.arguments import as_choice
from .support.bandwidth import bandwidth_of
from .support.geometry import centred, squared_distances, unit_rows
from .support.precision import KeepsPrecision, full_precision

__all__ = [
    "BUILT_IN",
    "RBF",
    "Cosine",
    "Kernel",
    "KernelLike",
    "Linear",
    "Precomputed",
    "as_kernel",
]

Kernel = Callable[[Tensor, Tensor], Tensor]
KernelLike = str | Kernel


class RBF(KeepsPrecision):
    """The Gaussian kernel.

    L(x, y) = exp(-|x - y|² / (2 bandwidth²))

    Args:
        bandwidth: A positive length. With None, each fit takes the median distance among distinct
            rows over √2, widened if most rows are near copies and narrowed if k needs it. Called
            before any fit, it measures `b`.
        learnable: Whether the bandwidth is trained, through the parameter `log_factor`. It is
            then chosen from the data only once.

    Example:
        >>> RBF(1.0)(torch.zeros(1, 2), torch.ones(1, 2))
        tensor([[0.3679]])
    """

    base: Tensor
    automatic: Tensor
    log_factor: Tensor

    def __init__(self, bandwidth: float | None = None, learnable: bool = False) -> None:
        super().__init__()
        if isinstance(bandwidth, Tensor) and bandwidth.numel() == 1:
            bandwidth = bandwidth.item()
        if bandwidth is not None and not (
            isinstance(bandwidth, numbers.Real) and 0 < bandwidth < math.inf
        ):
            raise ValueError(
                f"bandwidth must be a positive, finite number, got {bandwidth!r}. "
                "Pass None to choose it from the data."
            )
        # The bandwidth is base * exp(log_factor), so a cast to half precision cannot round it.
        self.register_buffer("base", torch.tensor(bandwidth or 0.0, dtype=torch.float64))
        self.register_buffer("automatic", torch.tensor(bandwidth is None))
        if learnable:
            self.log_factor = nn.Parameter(torch.zeros(()))
        else:
            self.register_buffer("log_factor", torch.zeros(()))
        self._known_to_be_set = bandwidth is not None

    @property
    def bandwidth(self) -> float | None:
        """The present bandwidth, or None until it has been chosen."""
        return self._length().item() or None

    @property
    def learnable(self) -> bool:
        """Whether the bandwidth is trained."""
        return isinstance(self.log_factor, nn.Parameter)

    def wants_bandwidth(self) -> bool:
        """Whether a fit should choose the bandwidth."""
        return self.bandwidth is None or (bool(self.automatic) and not self.learnable)

    def set_bandwidth(self, bandwidth: float) -> None:
        """Make `bandwidth` the present value, leaving the parameter as it is."""
        with torch.inference_mode(False):
            self.base = bandwidth / self.log_factor.detach().to(self.base).exp()

    @full_precision
    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        """The (..., n, m) kernel values."""
        if not self._known_to_be_set:
            if self.bandwidth is None:
                self.set_bandwidth(bandwidth_of(b.detach().flatten(0, -2)) or 1.0)
            self._known_to_be_set = True
        distances = squared_distances(*centred(*_as_floats(a, b)))
        return (distances * (-0.5 / self._length().square()).to(distances)).exp()

    def extra_repr(self) -> str:
        """The bandwidth, and whether it is learnable."""
        bandwidth = self.bandwidth
        shown = "None" if bandwidth is None else f"{bandwidth:.4g}"
        return f"bandwidth={shown}" + (", learnable=True" if self.learnable else "")

    def _length(self) -> Tensor:
        return self.base * self.log_factor.to(self.base).exp()

    def _load_from_state_dict(self, *args: object, **kwargs: object) -> None:
        self._known_to_be_set = False
        super()._load_from_state_dict(*args, **kwargs)


class Linear(nn.Module):
    """The dot product, L(x, y) = x · y. Its rank is at most d, and it favours long rows."""

    @full_precision
    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        """The (..., n, m) kernel values."""
        a, b = _as_floats(a, b)
        return a @ b.mT


class Cosine(nn.Module):
    """The cosine, L(x, y) = x · y / (|x| |y|), or 0 for a row of zeros. Its rank is at most d."""

    @full_precision
    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        """The (..., n, m) kernel values."""
        a, b = _as_floats(a, b)
        units = unit_rows(a)
        return units @ (units if a is b else unit_rows(b)).mT


class Precomputed(nn.Module):
    """Stands for `kernel="precomputed"`: the N × N matrix is passed in place of embeddings."""


BUILT_IN: dict[str, type[nn.Module]] = {
    "rbf": RBF,
    "cosine": Cosine,
    "linear": Linear,
    "precomputed": Precomputed,
}


def as_kernel(kernel: KernelLike) -> Kernel:
    """A new built-in kernel from its name, or else the user's own callable."""
    if isinstance(kernel, type):
        raise TypeError(f"kernel is the class {kernel.__name__}. Pass {kernel.__name__}() instead.")
    if callable(kernel):
        return kernel
    return BUILT_IN[as_choice(kernel, "kernel", list(BUILT_IN))]()


def _as_floats(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    dtype = torch.promote_types(torch.promote_types(a.dtype, b.dtype), torch.float32)
    first = a.to(dtype)
    return first, first if a is b else b.to(dtype)
