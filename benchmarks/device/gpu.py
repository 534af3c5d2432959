"""Check correctness and speed on a GPU, and print a report to paste into an issue."""

import argparse
import math
import os
import platform
import traceback
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch

import torch_coredpp
from examples.tables import print_table
from tests.integration.scenarios import SCENARIOS, WITHOUT_FLOAT64

from ..measuring.timing import describe, race, seconds, show, versus
from .jobs import make_jobs

# Random picks differ from one device to the next, and so do their scores, by this much at most.
_TOLERANCE = 0.1


def checks(
    scenarios: list[Callable], device: torch.device, failed: list[str]
) -> Iterator[list[str]]:
    for scenario in scenarios:
        torch.manual_seed(0)
        try:
            outcome = f"passed in {show(seconds(partial(scenario, device)))}"
        except Exception as error:
            failed.append(scenario.__name__)
            place = traceback.extract_tb(error.__traceback__)[-1]
            outcome = f"**FAILED** in {Path(place.filename).name}:{place.lineno}: {error!r:.200}"
        yield [scenario.__name__.replace("_", " "), outcome]


def comparisons(device: torch.device, quick: bool, failed: list[str]) -> Iterator[list[str]]:
    """Each job's time there and on the CPU, and whether its result is as good."""
    there, here = (make_jobs(where, quick) for where in (device, torch.device("cpu")))
    for name in there:
        pair = there[name], here[name]
        ours, cpus = (job.score(job.run()) for job in pair)
        agrees = math.isclose(ours, cpus, rel_tol=_TOLERANCE)
        failed += [] if agrees else [name]
        times = race(*(job.run for job in pair), rounds=1 if quick else 3)
        yield versus(name, *times, "agrees" if agrees else f"**{ours:.4g}, not {cpus:.4g}**")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    found = (
        "cuda"
        if torch.cuda.is_available()
        else "mps"
        if torch.backends.mps.is_available()
        else "cpu"
    )
    parser.add_argument("--device", type=torch.device, default=found)
    parser.add_argument("--quick", action="store_true", help="a tiny run")
    options = parser.parse_args(arguments)
    device, failed = options.device, []
    # Deterministic mode needs this on CUDA.
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    print(
        f"torch_coredpp {torch_coredpp.__version__}, Python {platform.python_version()},",
        platform.system(),
    )
    print(describe(device) + ("\nThis is not a GPU." if device.type == "cpu" else ""))
    scenarios = WITHOUT_FLOAT64 if options.quick or device.type == "mps" else SCENARIOS
    print_table("Correctness", ["Scenario", "Result"], checks(scenarios, device, failed))
    if not failed:
        header = ["Job", str(device), "This machine's CPU", "Ratio", "Result"]
        print_table("Speed", header, comparisons(device, options.quick, failed))
    if failed:
        raise SystemExit(f"Failed: {', '.join(failed)}. Please paste this report into an issue.")


if __name__ == "__main__":
    main()
