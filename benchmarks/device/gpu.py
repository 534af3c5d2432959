"""Check correctness and speed on a GPU, and print a report to paste into an issue."""

import argparse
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
from torch_coredpp import CoreDPP, DiverseTopK, deduplicate, rerank, select

from ..measuring.timing import describe, race, seconds, show, versus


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


def jobs(device: torch.device, count: int, k: int) -> dict[str, Callable[[], object]]:
    rows = torch.randn(count, 256, generator=torch.Generator().manual_seed(0)).to(device)
    dpp = CoreDPP(k, seed=0).to(device).fit(rows)
    true, queries = dpp.corrected(rows), rows[: count // 100 * 100].view(-1, 100, 256)[:256]
    return {
        f"Fit {count:,} × 256, k={k}": partial(dpp.fit, rows),
        "One draw": dpp.sample,
        "1,000 draws": partial(dpp.sample, 1000),
        "100 draws with `refine=4`": partial(dpp.sample, 100, refine=4, embeddings=rows),
        "100 corrected draws": partial(true.sample, 100),
        f"{4 * k} greedy picks": partial(select, rows, 4 * k, method="greedy"),
        f"{4 * k} representative picks": partial(select, rows, 4 * k, method="representative"),
        "A representative tenth": partial(select, rows, 0.1, method="representative"),
        "`deduplicate`": partial(deduplicate, rows),
        f"`DiverseTopK`, {len(queries)} sets": partial(DiverseTopK(10), queries),
        f"Re-rank {len(queries)} queries": partial(rerank, queries, queries[..., 0], 10),
    }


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
    if failed:
        raise SystemExit(f"Failed: {', '.join(failed)}. Please paste this report into an issue.")
    size, rounds = ((200, 4), 1) if options.quick else ((60_000, 64), 3)
    there, here = jobs(device, *size), jobs(torch.device("cpu"), *size)
    print_table(
        "Speed",
        ["Work", str(device), "This machine's CPU", "Ratio"],
        (versus(name, *race(there[name], here[name], rounds=rounds)) for name in there),
    )


if __name__ == "__main__":
    main()
