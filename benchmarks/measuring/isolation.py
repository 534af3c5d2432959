"""Run a job in a fresh process, to measure its memory or to stop it at a time limit."""

import multiprocessing
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.connection import Connection

import psutil
import torch
from tqdm import tqdm

from .timing import seconds

_POLL_SECONDS = 0.004


@dataclass
class Cost:
    """A job's time, or None at the limit, and its peak bytes beyond what its set-up held."""

    seconds: float | None
    peak: int

    @property
    def memory(self) -> str:
        return f"{self.peak / 1e6:,.0f} MB"


def isolated(
    prepare: Callable[..., Callable[[], object]], *arguments: object, limit: float = 3600
) -> Cost:
    """Measure the job that `prepare(*arguments)` returns.

    Memory is the process's private resident memory, read every 4 ms, so pages of a memory-mapped
    file do not count. On CUDA the allocator's peak is added.
    """
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs, prepare, arguments))
    process.start()
    theirs.close()
    try:
        ours.recv()
        watched = psutil.Process(process.pid)
        start = peak = _private_bytes(watched)
        ours.send("go")
        deadline = time.monotonic() + limit
        while not ours.poll(_POLL_SECONDS):
            peak = max(peak, _private_bytes(watched))
            if time.monotonic() > deadline:
                return Cost(None, peak - start)
        elapsed, on_device = ours.recv()
        return Cost(elapsed, peak - start + on_device)
    finally:
        process.kill()
        process.join()


def _private_bytes(process: psutil.Process) -> int:
    usage = process.memory_info()
    return usage.rss - getattr(usage, "shared", 0)


def _serve(
    pipe: Connection, prepare: Callable[..., Callable[[], object]], arguments: tuple
) -> None:
    # The default lock of DPPy's progress bars is a semaphore, which a killed process would leak.
    tqdm.set_lock(threading.RLock())
    job = prepare(*arguments)
    held = 0
    if torch.cuda.is_initialized():
        torch.cuda.reset_peak_memory_stats()
        held = torch.cuda.memory_allocated()
    pipe.send("ready")
    pipe.recv()
    elapsed = seconds(job)
    pipe.send(
        (elapsed, torch.cuda.max_memory_allocated() - held if torch.cuda.is_initialized() else 0)
    )
    pipe.recv()
