"""Refuse a request at once when the machine could never hold it."""

import contextlib
import math
import os
from pathlib import Path

import torch

__all__ = ["require_memory"]

_ALWAYS_FITS = 1 << 28
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_WHERE_UNKNOWN = 1 << 38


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
