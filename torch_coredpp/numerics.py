"""Precision, randomness and blocking helpers that every layer shares."""

import contextlib
import functools
import hashlib
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar, cast

import torch
from torch import Tensor, nn

__all__ = [
    "TINY",
    "KeepsPrecision",
    "add_rows",
    "block_slices",
    "centred",
    "fast_dtype",
    "full_precision",
    "new_generator",
    "precise_device",
    "seeded_generator",
    "squared_distances",
    "uniform",
    "unit_rows",
    "without_gradients",
]

P = ParamSpec("P")
R = TypeVar("R")

TINY = torch.finfo(torch.float64).tiny

# A CPU wants blocks that stay in cache; an accelerator wants few, large launches.
_CPU_BLOCK_ELEMENTS = 1 << 20
_ACCELERATOR_BLOCK_ELEMENTS = 1 << 24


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


def block_slices(count: int, width: int, device: torch.device) -> Iterator[slice]:
    """Cut `count` rows, each of `width` working elements, into blocks that suit `device`."""
    budget = _CPU_BLOCK_ELEMENTS if device.type == "cpu" else _ACCELERATOR_BLOCK_ELEMENTS
    step = max(1, budget // max(1, width))
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))


def seeded_generator(*keys: int | str) -> torch.Generator:
    """A CPU generator from a hash of `keys`, because its own seeding drops the high bits."""
    digest = hashlib.blake2b(repr(keys).encode(), digest_size=7).digest()
    return torch.Generator().manual_seed(int.from_bytes(digest, "little"))


def new_generator(seed: int | None) -> torch.Generator:
    """A private CPU generator. Without a seed it takes one from the global generator."""
    return seeded_generator(int(torch.randint(1 << 62, (), device="cpu")) if seed is None else seed)


def uniform(
    shape: tuple[int, ...],
    generator: torch.Generator | None,
    device: torch.device,
    dtype: torch.dtype = torch.float64,
) -> Tensor:
    """Uniform noise in (0, 1] on `device`, from a generator on any device."""
    source = device if generator is None else generator.device
    noise = torch.rand(shape, generator=generator, device=source, dtype=dtype)
    return noise.neg_().add_(1).to(device)


def add_rows(totals: Tensor, index: Tensor, values: Tensor) -> Tensor:
    """Add `values[i]` to `totals[index[i]]` in place, in a repeatable order."""
    if totals.device.type == "cpu":
        return totals.index_add_(0, index, values)
    return totals.index_put_((index,), values, accumulate=True)


def unit_rows(rows: Tensor) -> Tensor:
    """Rows of length 1. A row of zeros stays as it is."""
    lengths = torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
    return rows / lengths.masked_fill(lengths == 0, 1)


def centred(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Shift both by the row of `b` nearest its mean, which an outlier cannot drag away."""
    if b.shape[-2] == 0:
        return a, b
    rows = b.detach()
    spread = torch.linalg.vector_norm(rows - rows.mean(-2, keepdim=True), dim=-1, keepdim=True)
    centre = rows.gather(-2, spread.argmin(-2, keepdim=True).expand_as(rows[..., :1, :]))
    shifted = a - centre
    return shifted, shifted if a is b else b - centre


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """(..., n, m) squared distances between rows. The caller centres them, or they cancel."""
    products = a @ b.mT
    if a is b:
        a_norms = b_norms = products.diagonal(dim1=-2, dim2=-1).contiguous()
    else:
        a_norms, b_norms = (torch.linalg.vector_norm(rows, dim=-1).square() for rows in (a, b))
    distances = torch.add(b_norms.unsqueeze(-2), products, alpha=-2)
    return distances.add_(a_norms.unsqueeze(-1)).clamp_min_(0)
