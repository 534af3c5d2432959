"""Time rivals in turn, so that a busy spell on the machine slows them alike."""

import os
import platform
import statistics
import time
from collections.abc import Callable

import torch


def seconds(job: Callable[[], object]) -> float:
    def now() -> float:
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        elif torch.backends.mps.is_available():
            torch.mps.synchronize()
        return time.perf_counter()

    start = now()
    job()
    return now() - start


def timed(job: Callable[[], object]) -> tuple[float, object]:
    """A job's time and its result."""
    results = []
    return seconds(lambda: results.append(job())), results[0]


def product(rows: torch.Tensor) -> float:
    """The time of N × d × 1,024. One block's output is used again, as fresh memory is slow."""
    others = rows.new_ones(rows.shape[1], 1024)
    out = rows.new_empty(4096, 1024)
    blocks = rows.split(len(out))
    return race(lambda: [torch.mm(b, others, out=out[: len(b)]) for b in blocks], rounds=3)[0]


def race(*jobs: Callable[[], object], rounds: int) -> list[float]:
    """Each job's median time."""
    times = [[seconds(job) for job in jobs] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def show(time: float) -> str:
    scale, unit = (1, "s") if time >= 0.9995 else (1e3, "ms") if time >= 9.995e-4 else (1e6, "µs")
    return f"{time * scale:.3g} {unit}"


def describe(device: torch.device) -> str:
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    return (
        f"torch {torch.__version__} on {device} ({name}), "
        f"{torch.get_num_threads()} threads, {os.cpu_count()} CPUs"
    )


def versus(work: str, ours: float, theirs: float, *more: str) -> list[str]:
    ratio = theirs / ours
    return [work, show(ours), show(theirs), f"{ratio:.{0 if ratio >= 10 else 1}f}×", *more]
