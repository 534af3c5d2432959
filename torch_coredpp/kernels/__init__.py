"""Kernels: each maps rows `a` (..., n, d) and `b` (..., m, d) to similarities (..., n, m)."""

import copy
import math
import numbers
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..saving import Record, SavedByRecord
from ..support.arguments import as_choice
from ..support.numerics import centred, gaussian, squared_distances, unit_rows
from ..support.precision import (
    as_device,
    destination,
    full_precision,
    moved,
    precise_device,
    without_gradients,
)
from .bandwidth import bandwidth_of

__all__ = [
    "BUILT_IN",
    "RBF",
    "Cosine",
    "Kernel",
    "KernelLike",
    "Linear",
    "Precomputed",
    "as_kernel",
    "kind_of",
]

Kernel = Callable[[Tensor, Tensor], Tensor]
KernelLike = str | Kernel


class RBF(SavedByRecord, nn.Module):
    """The Gaussian kernel, under which two rows are alike if they are near each other.

    It is the default of `CoreDPP` and `select`, and can tell any number of distinct rows apart::

        L(x, y) = exp(-|x - y|² / (2 bandwidth²))

    Args:
        bandwidth: The distance within which rows count as alike. With None, each fit takes the
            median distance among distinct rows, divided by √2. The fit widens that if most rows are
            near copies, and narrows it if k items could not otherwise differ. If the kernel is
            called before any fit, it takes its bandwidth from `b`. `select` doubles the default for
            "representative". `CoreDPP.fit` stores its choice in this object, and other calls then
            treat that bandwidth as fixed, so pass them "rbf" for other data.
        learnable: Whether the bandwidth is trained, through the parameter `log_factor`. It is
            then chosen from the data only once.
        device: Where its tensors are made.

    Raises:
        ValueError: If `bandwidth` is not a positive, finite number.

    Example:
        >>> RBF(1.0)(torch.zeros(1, 2), torch.ones(1, 2))
        tensor([[0.3679]])
    """

    _saved_as = "RBF"
    _private_attributes = ("_exact", "_compiled_call_impl")

    base: Tensor
    automatic: Tensor
    log_factor: Tensor

    def __init__(
        self,
        bandwidth: float | None = None,
        learnable: bool = False,
        *,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__()
        if isinstance(bandwidth, Tensor) and bandwidth.numel() == 1:
            bandwidth = bandwidth.item()
        is_length = isinstance(bandwidth, numbers.Real) and 0 < bandwidth < math.inf
        if bandwidth is not None and not is_length:
            raise ValueError(
                f"bandwidth must be a positive, finite number, got {bandwidth!r}. "
                "Pass None to choose it from the data."
            )
        device = as_device(device)
        # The bandwidth is base * exp(log_factor), so a cast to half precision cannot round it.
        # These values outlast the meta device, and wrappers that cast buffers behind our back.
        self._exact = {"base": float(bandwidth or 0), "automatic": float(bandwidth is None)}
        for name, value in self._exact.items():
            self.register_buffer(name, _scalar(value, precise_device(device)))
        if learnable:
            # FSDP cannot shard a parameter of no dimensions.
            self.log_factor = nn.Parameter(torch.zeros(1, device=device))
        else:
            self.register_buffer("log_factor", torch.zeros((), device=precise_device(device)))

    @property
    def bandwidth(self) -> float | None:
        """The present bandwidth, or None until it has been chosen."""
        if self.base.is_meta:
            return self._exact["base"] or None
        return self.length().item() or None

    @property
    def learnable(self) -> bool:
        """Whether the bandwidth is trained."""
        return "log_factor" not in self._buffers

    def wants_bandwidth(self) -> bool:
        """Whether a fit should choose the bandwidth.

        :meta private:
        """
        if self.bandwidth is None:
            return True
        # The flag is a float, since an average of models may blend it.
        return bool(self.automatic > 0.5) and not self.learnable

    def set_bandwidth(self, bandwidth: float) -> None:
        """Make `bandwidth` the present value, leaving the parameter as it is.

        :meta private:
        """
        with without_gradients():
            self._exact["base"] = bandwidth / self._factor().item()
            self.base = _scalar(self._exact["base"], self.base.device)

    def reset_parameters(self) -> None:
        """Undo any learning, and fill the buffers with the bandwidth that was given or chosen."""
        nn.init.zeros_(self.log_factor)
        self.refill_buffers()

    def refill_buffers(self) -> None:
        """Write the buffers, which a loader leaves unwritten if its checkpoint lacks them.

        :meta private:
        """
        # Through `nn.init`, which transformers keeps away from the tensors that it has loaded.
        for name, buffer in self.named_buffers(recurse=False):
            nn.init.constant_(buffer, self._exact.get(name, 0))

    @full_precision
    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        """Compare every row of `a` with every row of `b`.

        Args:
            a: (..., n, d) rows.
            b: (..., m, d) rows.

        Returns:
            The (..., n, m) similarities, in float32 at least.
        """
        if not self._exact["base"]:
            self._exact["base"] = self.base.item()
        if not self._exact["base"]:
            self.set_bandwidth(bandwidth_of(b.detach().flatten(0, -2)) or 1.0)
        a, b = _as_floats(a, b)
        dtype = a.dtype
        # float32 would lose the small distances among rows that span many bandwidths.
        if precise_device(a.device) == a.device:
            a, b = _as_floats(a, b, torch.float64)
        distances = squared_distances(*centred(a, b)).to(dtype)
        return gaussian(distances, moved(self.length(), a.device, distances.dtype))

    def extra_repr(self) -> str:
        """The bandwidth, and whether it is learnable."""
        # Gathering a sharded parameter to print it on one rank would hang.
        if self.learnable and type(getattr(self, "log_factor", None)) is not nn.Parameter:
            return "learnable=True"
        bandwidth = self.bandwidth
        shown = "None" if bandwidth is None else f"{bandwidth:.4g}"
        if self.learnable:
            return f"bandwidth={shown}, learnable=True"
        return f"bandwidth={shown}"

    def _factor(self) -> Tensor:
        log_factor = self.log_factor
        if type(log_factor) not in (Tensor, nn.Parameter) and hasattr(log_factor, "full_tensor"):
            log_factor = log_factor.full_tensor()
        return moved(log_factor, self.base.device, torch.float64).reshape(()).exp()

    def length(self) -> Tensor:
        """The bandwidth as a float64 tensor, with its gradient.

        :meta private:
        """
        base, factor = self.base_and_factor()
        return base * factor

    def base_and_factor(self) -> tuple[Tensor, Tensor]:
        """The bandwidth that was given or chosen, or else 0, and what learning multiplies it by.

        :meta private:
        """
        self._undo_casts()
        return self.base, self._factor()

    def _undo_casts(self) -> None:
        if self.base.dtype != torch.float64:
            with without_gradients():
                exact = _scalar(self._exact["base"], self.base.device)
                self.base = torch.where(exact.to(self.base.dtype) == self.base, exact, self.base)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "RBF":
        """Buffers follow a move to another device, and never a cast."""
        buffer_names = {id(buffer): name for name, buffer in self.named_buffers()}

        def convert(tensor: Tensor) -> Tensor:
            name = buffer_names.get(id(tensor))
            if name is None and tensor.is_meta:
                # The parameter `log_factor` leaves the meta device with no value of its own.
                return fn(tensor).zero_()
            if name is None:
                return fn(tensor)
            device, is_shared = destination(fn, tensor.device)
            if tensor.is_meta:
                return _scalar(self._exact.get(name, 0), device).to(tensor.dtype)
            if is_shared:
                return tensor.share_memory_()
            return tensor.to(device)

        return super()._apply(convert, recurse)

    def _save_to_state_dict(self, *arguments: Any) -> None:
        self._undo_casts()
        super()._save_to_state_dict(*arguments)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        self._undo_casts()
        for name in ("base", "automatic", "log_factor"):
            saved = state.get(prefix + name)
            if isinstance(saved, Tensor) and saved.numel() == 1 and not saved.is_meta:
                if name in self._exact:
                    self._exact[name] = saved.item()
                    state[prefix + name] = saved.double()
                elif saved.shape != getattr(self, name, saved).shape:
                    state[prefix + name] = saved.reshape(self.log_factor.shape)
        super()._load_from_state_dict(state, prefix, *others)

    def _write_record(self) -> Record:
        return dict(self._exact)

    def _read_record(self, record: Record) -> None:
        self._exact = dict(record)


class Linear(nn.Module):
    """The dot product of two rows, under which a long row is picked more often than a short one.

    On rows of d values it can tell at most d items apart. Pass it as `kernel="linear"`.

    Example:
        >>> Linear()(torch.tensor([[1.0, 2.0]]), torch.tensor([[3.0, 4.0]]))
        tensor([[11.]])
    """

    @full_precision
    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        """Compare every row of `a` with every row of `b`.

        Args:
            a: (..., n, d) rows.
            b: (..., m, d) rows.

        Returns:
            The (..., n, m) similarities, in float32 at least.
        """
        a, b = _as_floats(a, b)
        return a @ b.mT


class Cosine(nn.Module):
    """The cosine of the angle between two rows, which takes no notice of their lengths.

    A row of zeros has a similarity of 0 with every row. On rows of d values the kernel can tell at
    most d items apart. Pass it as `kernel="cosine"`.

    Example:
        >>> Cosine()(torch.tensor([[2.0, 0.0]]), torch.tensor([[3.0, 4.0]]))
        tensor([[0.6000]])
    """

    @full_precision
    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        """Compare every row of `a` with every row of `b`.

        Args:
            a: (..., n, d) rows.
            b: (..., m, d) rows.

        Returns:
            The (..., n, m) similarities, in float32 at least.
        """
        a, b = _as_floats(a, b)
        units = unit_rows(a)
        if a is b:
            return units @ units.mT
        return units @ unit_rows(b).mT


class Precomputed(nn.Module):
    """Says that the N × N matrix of similarities is passed in place of the embeddings.

    The matrix must be symmetric and positive semidefinite, like `x @ x.T`. Pass this kernel as
    `kernel="precomputed"`.

    Example:
        >>> from torch_coredpp import select
        >>> matrix = torch.tensor([[2.0, 1.4, 0.0], [1.4, 1.0, 0.0], [0.0, 0.0, 1.0]])
        >>> select(matrix, 2, method="greedy", kernel=Precomputed())
        tensor([0, 2])
    """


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


def kind_of(kernel: KernelLike) -> KernelLike:
    """The name of a built-in kernel, or else the user's own callable."""
    for name, kind in BUILT_IN.items():
        if type(kernel) is kind:
            return name
    return kernel


def to_be_fitted(kernel: Kernel) -> Kernel:
    """The kernel that a fit begins with: one without a bandwidth, if the fit should choose that."""
    if type(kernel) is RBF and kernel.wants_bandwidth():
        return RBF()
    return kernel


def keep_bandwidth(kernel: Kernel, bandwidth: float | None) -> None:
    """Store in `kernel` the bandwidth that a fit has settled on, if there is one."""
    if isinstance(kernel, RBF) and bandwidth not in (None, kernel.bandwidth):
        assert bandwidth is not None
        kernel.set_bandwidth(bandwidth)


def snapshot(kernel: Kernel, device: torch.device) -> Kernel:
    """A copy of `kernel` that later fits and training cannot change."""
    if type(kernel) is RBF:
        return RBF(kernel.bandwidth, device=device)
    if isinstance(kernel, nn.Module):
        return copy.deepcopy(kernel)
    return kernel


def _as_floats(a: Tensor, b: Tensor, least: torch.dtype = torch.float32) -> tuple[Tensor, Tensor]:
    dtype = torch.promote_types(torch.promote_types(a.dtype, b.dtype), least)
    first = a.to(dtype)
    if a is b:
        return first, first
    return first, b.to(dtype)


def _scalar(value: float, device: torch.device) -> Tensor:
    return torch.full((), value, dtype=torch.float64, device=device)
