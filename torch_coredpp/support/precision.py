"""Keep the work in the precision that it needs, whatever the model around it does."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar, cast

import torch
from torch import Tensor, nn

__all__ = [
    "TINY",
    "KeepsPrecision",
    "fast_dtype",
    "full_precision",
    "precise_device",
    "without_gradients",
]

P = ParamSpec("P")
R = TypeVar("R")
TINY = torch.finfo(torch.float64).tiny


def full_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` with autocast off, and eagerly inside a compiled model."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        with contextlib.ExitStack() as stack:
            for device_type in ("cpu", "cuda"):
                if torch.is_autocast_enabled(device_type):
                    stack.enter_context(torch.autocast(device_type, enabled=False))
            return function(*args, **kwargs)

    return cast(Callable[P, R], torch.compiler.disable(wrapper))


@contextlib.contextmanager
def without_gradients() -> Iterator[None]:
    """Like `no_grad`, but what is made inside can enter a graph later, even in inference mode."""
    with torch.inference_mode(False), torch.no_grad():
        yield


def fast_dtype() -> torch.dtype:
    """float32, unless the user lets its products run in TF32 or bfloat16."""
    try:
        trusted = torch.get_float32_matmul_precision() == "highest"
    except RuntimeError:  # Raised once the precision has been set backend by backend.
        trusted = False
    return torch.float32 if trusted else torch.float64


def precise_device(device: torch.device) -> torch.device:
    """`device`, or the CPU where it has no float64."""
    return torch.device("cpu") if device.type == "mps" else device


class KeepsPrecision(nn.Module):
    """A module whose own buffers follow `.to(device)` but ignore casts."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "KeepsPrecision":
        own = {id(buffer) for buffer in self.buffers(recurse=False)}

        def convert(tensor: Tensor) -> Tensor:
            if id(tensor) not in own:
                return fn(tensor)
            probe = fn(torch.empty(0, dtype=torch.uint8, device=tensor.device))
            return tensor.to(precise_device(probe.device))

        super()._apply(convert, recurse)
        return self
