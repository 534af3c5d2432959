"""Run steps in another process, so that a crash or a hang in one does not stop the rest."""

import multiprocessing
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

_SECONDS_TO_EXIT = 4


class Lost(NamedTuple):
    """Stands for the result of a step that gave none."""

    reason: str
    was_stopped: bool = False


def in_worker(
    work: Callable[[Sequence[Any]], Iterable[Any]],
    steps: Sequence[Any],
    seconds_for_each: float,
    deadline: float,
) -> Iterator[Any]:
    """One result for each of `steps`, from `work(steps)` in a fresh process.

    A step that crashes or runs out of time gives a `Lost`, and a new process takes the steps that
    are left. `work` may also stop after any result, to get a new process. The `deadline` is a
    value of `time.monotonic()`.
    """
    context = multiprocessing.get_context("spawn")
    left = list(steps)
    while left and time.monotonic() < deadline:
        receiver, sender = context.Pipe(duplex=False)
        process = context.Process(target=_serve, args=(sender, work, left))
        process.start()
        sender.close()
        try:
            while left:
                limit = max(0, min(seconds_for_each, deadline - time.monotonic()))
                result = _receive(receiver, limit)
                if result is None:
                    break
                left.pop(0)
                yield result
                if isinstance(result, Lost):
                    break
            if not isinstance(result, Lost):
                # A process that is killed leaves its semaphores behind, with a warning.
                process.join(_SECONDS_TO_EXIT)
        finally:
            process.kill()
            process.join()
    for _ in left:
        yield Lost("no time was left to run it")


def _serve(sender: Connection, work: Callable, steps: Sequence[Any]) -> None:
    for result in work(steps):
        sender.send(result)
    sender.send(None)


def _receive(receiver: Connection, limit: float) -> Any:
    if not receiver.poll(limit):
        return Lost(f"it was stopped after {limit:.0f} s", was_stopped=True)
    try:
        return receiver.recv()
    except EOFError:
        return Lost("its process died")
