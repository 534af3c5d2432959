"""Cut work into chunks, and refuse at once what the machine could never hold."""

import contextlib
import ctypes
import importlib
import math
import os
import time
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import torch

# A CPU wants chunks that stay in cache. An accelerator wants few, large launches, but a chunk's
# temporaries can take 64 bytes an element.
_CPU_CHUNK_ELEMENTS = 1 << 20
_MOST_CHUNK_ELEMENTS = 1 << 24
_BYTES_PER_CHUNK_ELEMENT = 64
# For an accelerator that cannot be asked, such as MPS.
_ASSUMED_FREE = 1 << 32
# A small call must not pay for reading the system's limits.
_ALWAYS_FITS = 1 << 28
# For a system that cannot be asked. It still refuses what no machine is likely to hold.
_ASSUMED_WHERE_UNKNOWN = 1 << 38
# A driver can take milliseconds to tell its free memory, so its answer is kept for this long.
_SECONDS_BETWEEN_QUERIES = 1.0

# For each device: when its driver was last asked, and the bytes that were then open to torch.
_capacities: dict[torch.device, tuple[float, int]] = {}


def chunk_elements(device: torch.device) -> int:
    """How many elements to work on at once. It is the same on any GPU with 1 GiB free."""
    if device.type == "cpu":
        return _CPU_CHUNK_ELEMENTS
    affordable = max(free_memory(device) // _BYTES_PER_CHUNK_ELEMENT, _CPU_CHUNK_ELEMENTS)
    power_of_two = 1 << (affordable.bit_length() - 1)
    return min(power_of_two, _MOST_CHUNK_ELEMENTS)


def chunk_slices(count: int, width: int, device: torch.device) -> Iterator[slice]:
    """Cut `count` rows, each of `width` working elements, into chunks that suit `device`."""
    width = max(1, width)
    step = max(1, at_once(count * width, device) // width)
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))


def at_once(elements: int, device: torch.device) -> int:
    """How many of so many `elements` are worked on at once."""
    if elements <= _CPU_CHUNK_ELEMENTS:
        return elements
    return min(elements, chunk_elements(device))


def free_memory(device: torch.device) -> int:
    """The bytes that an accelerator can still give, with those in torch's cache."""
    backend: Any = getattr(torch, device.type, None)
    if device.type not in ("cuda", "xpu") or not hasattr(backend, "mem_get_info"):
        return _ASSUMED_FREE
    if device.index is None:
        device = torch.device(device.type, backend.current_device())
    asked_at, capacity = _capacities.get(device, (-math.inf, 0))
    now = time.monotonic()
    if now - asked_at > _SECONDS_BETWEEN_QUERIES:
        # Only other programs change this sum. What torch holds is known without the driver.
        capacity = backend.mem_get_info(device)[0] + backend.memory_reserved(device)
        _capacities[device] = (now, capacity)
    # `memory_allocated` would flatten and sort all the statistics, at the cost of many launches.
    statistics = backend.memory_stats_as_nested_dict(device)
    return max(0, capacity - statistics["allocated_bytes"]["all"]["current"])


def fits_in_memory(needed: int, device: torch.device) -> bool:
    """Whether a table that only saves time would leave half of the memory for the rest."""
    if device.type == "cpu":
        return 2 * needed <= _total_memory(device)
    return 2 * needed <= free_memory(device)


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
    total = _physical_memory()
    for path in _limit_files():
        # A file may be missing, or say "max".
        with contextlib.suppress(OSError, ValueError):
            total = min(total, int(path.read_text()))
    return total


def _physical_memory() -> int:
    with contextlib.suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    windows = getattr(ctypes, "windll", None)
    if windows is not None:
        # A MEMORYSTATUSEX is 64 bytes. It begins with its own size, and the total comes next.
        status = (ctypes.c_uint64 * 8)(64)
        if windows.kernel32.GlobalMemoryStatusEx(status):
            return status[1]
    with contextlib.suppress(ImportError):
        return importlib.import_module("psutil").virtual_memory().total
    return _ASSUMED_WHERE_UNKNOWN


def _limit_files() -> Iterator[Path]:
    """Where Linux may state a limit on this process's memory, under either version of cgroups.

    A container's limit is at the root. Slurm and systemd set theirs on an ancestor of the
    process's own cgroup.
    """
    # Each line is "number:controllers:path", and version 2 names no controllers.
    own_groups = {}
    with contextlib.suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            for controller in controllers.split(","):
                own_groups[controller] = path
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = PurePosixPath(own_groups.get(controller, "").lstrip("/"))
        for group in (own, *own.parents):
            yield Path("/sys/fs/cgroup", controller, group, name)
