"""Cut work into blocks, and refuse at once what the machine could never hold."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

import torch

__all__ = ["block_slices", "require_memory"]


# A CPU wants blocks that stay in cache; an accelerator wants few, large launches.
_CPU_BLOCK_ELEMENTS = 1 << 20
_ACCELERATOR_BLOCK_ELEMENTS = 1 << 24
_ALWAYS_FITS = 1 << 28
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_WHERE_UNKNOWN = 1 << 38


def block_slices(count: int, width: int, device: torch.device) -> Iterator[slice]:
    """Cut `count` rows, each of `width` working elements, into blocks that suit `device`."""
    budget = _CPU_BLOCK_ELEMENTS if device.type == "cpu" else _ACCELERATOR_BLOCK_ELEMENTS
    step = max(1, budget // max(1, width))
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))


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
