"""What every public call sets up: full precision, and warnings that point at the caller's line.

Autocast and TF32 keep 8 to 11 bits, too few to tell near copies apart or to factor a kernel.
"""

import collections
import contextlib
import functools
import threading
import warnings
from collections.abc import Callable, Iterator, MutableSequence
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar, cast

import torch
from torch import Tensor

P = ParamSpec("P")
R = TypeVar("R")

TINY = torch.finfo(torch.float64).tiny
WITHOUT_FLOAT64 = {"mps"}
AUTOCAST_DEVICES = tuple(
    filter(
        torch.amp.autocast_mode.is_autocast_available,
        ("cpu", "cuda", "mps", "xpu", "hpu", "xla", "privateuseone"),
    )
)
# The outermost public call holds them, and issues them as it returns.
_DEFERRED: ContextVar[MutableSequence[Warning] | None] = ContextVar(
    "deferred warnings", default=None
)
# It holds nothing, so whatever is deferred to it is dropped.
_DROPPED: MutableSequence[Warning] = collections.deque(maxlen=0)


def full_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` without autocast, TF32 or bfloat16 products, and eagerly if compiled.

    Its warnings are issued when it returns, and so point at its caller.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        deferred: list[Warning] = []
        token = None
        is_outermost = _DEFERRED.get() is None
        if is_outermost:
            token = _DEFERRED.set(deferred)
        try:
            with _TRUE_PRODUCTS, _without_autocast():
                result = function(*args, **kwargs)
        finally:
            if token is not None:
                _DEFERRED.reset(token)
        for warning in deferred:
            # One frame more is that of `torch.compiler.disable`.
            warnings.warn(warning, stacklevel=3)
        return result

    return cast(Callable[P, R], torch.compiler.disable(wrapper))


def _without_autocast() -> Any:
    active = list(filter(torch.is_autocast_enabled, AUTOCAST_DEVICES))
    return _autocast_off(active) if active else contextlib.nullcontext()


@contextlib.contextmanager
def _autocast_off(device_types: list[str]) -> Iterator[None]:
    # Unlike `torch.autocast`, the flag needs no device of that type to be present.
    for device_type in device_types:
        torch.set_autocast_enabled(device_type, False)
    try:
        yield
    finally:
        for device_type in device_types:
            torch.set_autocast_enabled(device_type, True)


def as_device(device: torch.device | str | int | None) -> torch.device:
    """Where a torch layer would be built, given this argument and any enclosing context."""
    return torch.empty(0, device=device).device


def available_device(device: Any) -> torch.device:
    """`device`, if a tensor can be made there."""
    try:
        found = as_device(device)
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        reason = str(error).partition("\n")[0]
    else:
        if found.type != "meta":
            return found
        reason = "it holds no values"
    raise ValueError(
        f"device={device!r} is not available: {reason:.200}. Pass one that this machine has, or "
        "leave device out to work where the embeddings are."
    )


def upload(values: Tensor, device: torch.device) -> Tensor:
    """`values` on `device`. From the host this does not wait, but on MPS, where that is unsafe."""
    may_not_wait = values.is_cpu and device.type not in WITHOUT_FLOAT64
    return values.to(device, non_blocking=may_not_wait)


@contextlib.contextmanager
def without_gradients() -> Iterator[None]:
    """Like `no_grad`, but what is made inside can enter a graph later, even in inference mode."""
    with torch.inference_mode(False), torch.no_grad():
        yield


def precise_device(device: torch.device) -> torch.device:
    """`device`, or the CPU where it has no float64."""
    return torch.device("cpu") if device.type in WITHOUT_FLOAT64 else device


def moved(values: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """`values` on `device` as `dtype`, in two steps, so that float64 never meets MPS."""
    if dtype == torch.float64:
        return values.to(device).to(dtype)
    return values.to(dtype).to(device)


def destination(
    convert: Callable[[Tensor], Tensor], device: torch.device
) -> tuple[torch.device, bool]:
    """Where a module's `_apply` would send a buffer on `device`, and whether into shared memory."""
    probe = convert(torch.empty(1, dtype=torch.uint8, device=device))
    return precise_device(probe.device), probe.device.type == "cpu" and probe.is_shared()


class _TrueProducts:
    """Holds float32 products at full precision, and then puts the user's settings back.

    The settings are global, so the first thread in changes them and the last one out restores them.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._depth = 0
        self._saved: tuple[str, list[str]] | None = None
        # From torch 2.9 each backend has a setting of its own, beside the overall one.
        backends = (torch.backends.cuda, torch.backends.mkldnn)
        matmuls = [getattr(backend, "matmul", None) for backend in backends]
        self._backends: list[Any] = matmuls if None not in matmuls else []

    def __enter__(self) -> None:
        with self._lock:
            if self._depth == 0:
                self._tighten()
            self._depth += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._depth -= 1
            if self._depth == 0 and self._saved is not None:
                self._restore(*self._saved)

    def _tighten(self) -> None:
        own = [backend.fp32_precision for backend in self._backends]
        if own:
            is_full = set(own) <= {"none", "ieee"}
        else:
            is_full = torch.get_float32_matmul_precision() == "highest"
        self._saved = None
        if is_full:
            return
        # The overall setting cannot be read while a backend's contradicts it.
        for backend in self._backends:
            backend.fp32_precision = "ieee"
        self._saved = torch.get_float32_matmul_precision(), own
        torch.set_float32_matmul_precision("highest")

    def _restore(self, overall: str, own: list[str]) -> None:
        torch.set_float32_matmul_precision(overall)
        for backend, value in zip(self._backends, own, strict=True):
            # A value that was only inherited must stay so.
            backend.fp32_precision = "none"
            if backend.fp32_precision != value:
                backend.fp32_precision = value


_TRUE_PRODUCTS = _TrueProducts()


def warn(warning: Warning) -> None:
    """Issue `warning`, or leave it to the public call that is running.

    One that the user has turned into an error is raised at once, before the call changes anything.
    """
    deferred = _DEFERRED.get()
    if deferred is None:
        warnings.warn(warning, stacklevel=2)
    elif deferred is not _DROPPED and _is_an_error(warning):
        raise warning
    else:
        deferred.append(warning)


def _is_an_error(warning: Warning) -> bool:
    """Whether the filters raise `warning`, wherever it is issued."""
    for action, message, category, module, line in warnings.filters:
        if isinstance(warning, category) and (message is None or message.match(str(warning))):
            return action == "error" and module is None and line == 0
    return False


@contextlib.contextmanager
def warnings_suppressed() -> Iterator[None]:
    """Drop the warnings of work that the user did not ask for."""
    token = _DEFERRED.set(_DROPPED)
    try:
        yield
    finally:
        _DEFERRED.reset(token)
