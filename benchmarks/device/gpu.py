"""Check correctness and speed on a GPU, and save a report to paste into an issue.

It needs only torch, numpy and tqdm, downloads nothing, and stops within five minutes.
"""

import argparse
import os
import platform
import statistics
import time
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from unittest import SkipTest

import torch

import torch_coredpp
from tests.integration.scenarios import (
    ONLY_ON_CUDA,
    SCENARIOS,
    WITH_MORE_THAN_TENSORS,
    WITHOUT_FLOAT64,
    compiled_layers_keep_their_precision_under_tf32,
)

from ..measuring.timing import describe, race, seconds, show, versus
from .jobs import Job, items_of, make_jobs, random_like
from .worker import Lost, in_worker

Row = list[str]

CPU = torch.device("cpu")
# A device's lead over random picks must be the CPU's, to within this share of it.
_TOLERANCE = 0.3
# The CPU's own lead must be so many standard errors, or both are broken alike.
_LEAST_LEAD = 4
_RANDOM_TRIALS = 8
# Shares of the whole time. However the checks go, they leave the rest to the timings.
_SHARE_FOR_CHECKS = 0.6
_SHARE_FOR_ONE_STEP = 0.35
_FAILED = "**FAILED**"
# With a cold cache, torch's compiler alone can take longer than a step may.
_MAY_BE_SLOW = (compiled_layers_keep_their_precision_under_tf32.__name__,)


def checks(scenarios: Sequence[Callable], device: torch.device, failed: list[str]) -> Iterator[Row]:
    """Each scenario's outcome. The names of those that fail are added to `failed`."""
    for scenario in scenarios:
        torch.manual_seed(0)
        try:
            outcome = f"passed in {show(seconds(_to_the_end(partial(scenario, device), device)))}"
        except SkipTest as reason:
            outcome = f"skipped: {reason}"
        except Exception as error:
            failed.append(scenario.__name__)
            outcome = _failure(error)
        yield [scenario.__name__, outcome]


def comparisons(
    device: torch.device, quick: bool, failed: list[str], names: Sequence[str] | None = None
) -> Iterator[Row]:
    """Each job's time on `device` and on the CPU, and whether its result is as good."""
    there = make_jobs(device, quick)
    here = make_jobs(CPU, quick)
    for name in names or there:
        torch.manual_seed(0)
        try:
            verdict = judge(there[name], here[name])
            times = race(
                _to_the_end(there[name].run, device), here[name].run, rounds=1 if quick else 3
            )
            row = versus(name, *times, verdict)
        except Exception as error:
            row = [name, "", "", "", _failure(error)]
        if row[-1].startswith(_FAILED):
            failed.append(name)
        yield row


def _to_the_end(job: Callable[[], object], device: torch.device) -> Callable[[], None]:
    """`job`, and then a wait for `device`, which need not be CUDA's current one."""

    def run() -> None:
        job()
        _wait_for(device)

    return run


def _wait_for(device: torch.device) -> None:
    torch.ones(1, device=device).item()


def judge(job: Job, on_cpu: Job) -> str:
    """Whether `job` leads random picks by as much as the same job on the CPU does."""
    results = _results(job)
    expected = _results(on_cpu)
    if results[0].shape != expected[0].shape:
        return f"{_FAILED}: shape {tuple(results[0].shape)}, not {tuple(expected[0].shape)}"
    by_chance = [job.score(random_like(expected[0], job.num_items)) for _ in range(_RANDOM_TRIALS)]
    chance = statistics.fmean(by_chance)
    standard_error = statistics.stdev(by_chance) / job.trials**0.5
    lead = statistics.fmean(map(job.score, results)) - chance
    cpu_lead = statistics.fmean(map(job.score, expected)) - chance
    if not cpu_lead > _LEAST_LEAD * standard_error:
        return f"{_FAILED}: even the CPU's result is no better than random picks"
    share = lead / cpu_lead
    verdict = "agrees" if abs(share - 1) <= _TOLERANCE else _FAILED
    return f"{verdict}: {share:.0%} of the CPU's lead over random picks"


def _results(job: Job) -> list[torch.Tensor]:
    job.prepare()
    return [items_of(job.run()) for _ in range(job.trials)]


def _failure(error: Exception) -> str:
    """Where `error` left this project's code, and what it says."""
    root = Path(__file__).resolve().parents[2]
    folders = [root / name for name in ("benchmarks", "tests", "torch_coredpp")]
    frames = traceback.extract_tb(error.__traceback__)
    own = [f for f in frames if any(map(Path(f.filename).resolve().is_relative_to, folders))]
    message = " ".join(str(error).split()) or own[-1].line or ""
    place = f"{Path(own[-1].filename).name}:{own[-1].lineno}"
    return f"{_FAILED} in {place}: {type(error).__name__}: {message.replace('|', '/'):.200}"


def _while_it_answers(device: torch.device, rows: Iterable[Row]) -> Iterator[Row]:
    """`rows`, until the device stops working, as CUDA does for good after a bad index."""
    for row in rows:
        yield row
        try:
            _wait_for(device)
        except RuntimeError:
            return


def _run_checks(device: torch.device, scenarios: Sequence[Callable]) -> Iterator[Row]:
    return _while_it_answers(device, checks(scenarios, device, []))


def _run_jobs(device: torch.device, quick: bool, names: Sequence[str]) -> Iterator[Row]:
    return _while_it_answers(device, comparisons(device, quick, [], names))


class Report:
    """Markdown that is printed and saved line by line, so an interrupted run keeps what it has."""

    def __init__(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("")
        self.path = path
        self.failed: list[str] = []

    def write(self, text: str) -> None:
        print(text, flush=True)
        with self.path.open("a", encoding="utf-8") as file:
            print(text, file=file)

    def table(self, title: str, header: Row, names: list[str], rows: Iterable[Row | Lost]) -> None:
        self.write(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
        for name, row in zip(names, rows, strict=True):
            if isinstance(row, Lost) and row.was_stopped and name in _MAY_BE_SLOW:
                row = [name, f"skipped: {row.reason}, as compiling is slow. Raise --seconds."]
            elif isinstance(row, Lost):
                blanks = [""] * (len(header) - 2)
                row = [name, *blanks, f"{_FAILED}: {row.reason}"]
            if row[-1].startswith(_FAILED):
                self.failed.append(name)
            self.write(f"| {' | '.join(row)} |")


def _best_device() -> str:
    if torch.cuda.is_available():
        return "cuda"
    return "mps" if torch.backends.mps.is_available() else "cpu"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default=_best_device())
    parser.add_argument("--output", type=Path, default=Path("results/gpu_report.md"))
    parser.add_argument("--seconds", type=float, default=280, help="the limit on the whole run")
    parser.add_argument("--quick", action="store_true", help="a tiny run")
    options = parser.parse_args(arguments)
    if not __debug__:
        parser.error("the checks are assertions, which Python's -O turns off. Run without it.")
    device = options.device
    try:
        _wait_for(device)
    except Exception as error:
        parser.error(f"--device {device} does not work here ({error}). Leave it out to find one.")
    start = time.monotonic()
    step_limit = _SHARE_FOR_ONE_STEP * options.seconds
    # Deterministic mode needs this on CUDA.
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")

    report = Report(options.output)
    python = f"Python {platform.python_version()} on {platform.system()}"
    report.write(f"torch_coredpp {torch_coredpp.__version__}, {python}\n{describe(device)}")
    if device.type == "cpu":
        report.write("This is not a GPU.")

    scenarios = SCENARIOS + ONLY_ON_CUDA + WITH_MORE_THAN_TENSORS
    if options.quick or device.type == "mps":
        scenarios = WITHOUT_FLOAT64
    deadline = start + _SHARE_FOR_CHECKS * options.seconds
    rows = in_worker(partial(_run_checks, device), scenarios, step_limit, deadline)
    names = [scenario.__name__ for scenario in scenarios]
    report.table("Correctness", ["Scenario", "Result"], names, rows)

    names = list(make_jobs(CPU, quick=True))
    deadline = start + options.seconds
    rows = in_worker(partial(_run_jobs, device, options.quick), names, step_limit, deadline)
    header = ["Job", str(device), "This machine's CPU", "Ratio", "Result"]
    report.table("Speed", header, names, rows)

    outcome = f"Failed: {', '.join(report.failed)}" if report.failed else "Nothing failed"
    report.write(f"\n{outcome}. The run took {time.monotonic() - start:.0f} s.")
    print(f"The report is in {report.path}.")
    if report.failed:
        raise SystemExit("Please paste that report into an issue.")


if __name__ == "__main__":
    main()
