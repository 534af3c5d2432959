"""Cut work into blocks, and refuse at once what the machine could never hold."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

import torch

# A CPU wants blocks that stay in cache. An accelerator wants few, large launches, but a block's
# temporaries can take 64 bytes an element.
_CPU_BLOCK_ELEMENTS = 1 << 20
_MOST_BLOCK_ELEMENTS = 1 << 24
_BYTES_PER_BLOCK_ELEMENT = 64
_ASSUMED_FREE = 1 << 32
_ALWAYS_FITS = 1 << 28
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_WHERE_UNKNOWN = 1 << 38


def block_elements(device: torch.device) -> int:
    """How many elements to work on at once. It is the same on any GPU with 1 GiB free."""
    if device.type == "cpu":
        return _CPU_BLOCK_ELEMENTS
    affordable = max(free_memory(device) // _BYTES_PER_BLOCK_ELEMENT, _CPU_BLOCK_ELEMENTS)
    return min(1 << affordable.bit_length() - 1, _MOST_BLOCK_ELEMENTS)


def block_slices(count: int, width: int, device: torch.device) -> Iterator[slice]:
    """Cut `count` rows, each of `width` working elements, into blocks that suit `device`."""
    step = max(1, at_once(count * max(1, width), device) // max(1, width))
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))


def at_once(elements: int, device: torch.device) -> int:
    """How many of so many `elements` are worked on at once."""
    return elements if elements <= _CPU_BLOCK_ELEMENTS else min(elements, block_elements(device))


def free_memory(device: torch.device) -> int:
    """The bytes that an accelerator can still give, with those in torch's cache."""
    backend = getattr(torch, device.type, None)
    if device.type not in ("cuda", "xpu") or not hasattr(backend, "mem_get_info"):
        return _ASSUMED_FREE
    assert backend is not None
    cached = backend.memory_reserved(device) - backend.memory_allocated(device)
    return int(backend.mem_get_info(device)[0] + cached)


def fits_in_memory(needed: int, device: torch.device) -> bool:
    """Whether a table that only saves time would leave half of the memory for the rest."""
    return 2 * needed <= (_total_memory(device) if device.type == "cpu" else free_memory(device))


def require_memory(needed: float, device: torch.device, what: str, remedy: str) -> None:
    """Raise `MemoryError` if `what` takes more than the total memory of `device`, in bytes."""
    if needed <= _ALWAYS_FITS:
        return
    total = _total_memory(device)
    if needed > total:
        raise MemoryError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {device} has "
            f"{total / 1e9:,.1f} GB. {remedy}"
        )


def _total_memory(device: torch.device) -> float:
    if device.type == "cuda":
        return float(torch.cuda.get_device_properties(device).total_memory)
    total = math.inf
    with contextlib.suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            total = min(total, int(Path(path).read_text()))
    return _ASSUMED_WHERE_UNKNOWN if total == math.inf else total
