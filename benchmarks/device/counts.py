"""What the main jobs would ask of a GPU, counted on a simulated one. They are not times."""

import argparse
import subprocess
import sys
from pathlib import Path

from examples.tables import print_table

from .jobs import make_jobs


def report(quick: bool) -> None:
    from tests.scripts.simulated_device import DEVICE, counted, simulation

    def row(name: str) -> list[str]:
        jobs[name].prepare()
        counts = counted(jobs[name].run)
        return [name, f"{counts.launches:,}", f"{counts.waits:,}", f"{counts.peak / 1e6:,.0f} MB"]

    with simulation():
        jobs = make_jobs(DEVICE, quick)
        print_table("On a simulated device", ["Job", "Launches", "Waits", "Peak"], map(row, jobs))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny run")
    # Registering the device cannot be undone, so it gets a process of its own.
    code = (
        f"from benchmarks.device.counts import report; report({parser.parse_args(arguments).quick})"
    )
    options = {"cwd": Path(__file__).parents[2], "stdout": subprocess.PIPE, "text": True}
    print(subprocess.run([sys.executable, "-c", code], check=True, **options).stdout)


if __name__ == "__main__":
    main()
