"""Time the main jobs in this checkout beside another one, such as the last release.

Each checkout runs in a process of its own, and the two take turns at every job, so that a busy
spell on the machine slows them alike. A ratio above 1 means that this checkout is the slower.
"""

import argparse
import statistics
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from examples.tables import print_table

from .measuring.timing import show

HERE = Path(__file__).resolve().parent
# The other checkout has a `benchmarks` of its own, so the jobs are run by path and import nothing
# but the package, from the folder that is put first.
_START = (
    "import runpy, sys; sys.path.insert(0, sys.argv[1]); "
    "runpy.run_path(sys.argv[2])['serve'](sys.argv[3] == 'quick')"
)


class Checkout:
    """A process that has imported the package from `root`, and times jobs on request."""

    def __init__(self, root: Path, process: subprocess.Popen) -> None:
        self._root = root
        self._process = process
        package = Path(self._answer())
        if package.resolve().parent != root.resolve():
            raise SystemExit(f"The package came from {package}, and not from {root}.")
        self.names = self._answer().split("\t")

    def seconds(self, name: str) -> float:
        print(name, file=self._process.stdin, flush=True)
        return float(self._answer())

    def _answer(self) -> str:
        line = self._process.stdout.readline()
        if not line:
            raise SystemExit(f"The process for {self._root} has stopped. Its error is above.")
        return line.rstrip("\n")


def start(root: Path, quick: bool) -> subprocess.Popen:
    size = "quick" if quick else "full"
    command = [sys.executable, "-X", "utf8", "-c", _START, root, HERE / "release_jobs.py", size]
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, encoding="utf-8"
    )


def compare(ours: Checkout, theirs: Checkout, names: list[str], rounds: int) -> Iterator[list[str]]:
    for name in names:
        times = {ours: [], theirs: []}
        turns = [ours, theirs]
        for _ in range(rounds):
            for checkout in turns:
                times[checkout].append(checkout.seconds(name))
            turns.reverse()
        ratios = [a / b for a, b in zip(times[ours], times[theirs], strict=True)]
        yield [
            name,
            show(statistics.median(times[ours])),
            show(statistics.median(times[theirs])),
            f"{statistics.median(ratios):.2f}",
            f"{min(ratios):.2f} to {max(ratios):.2f}",
        ]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "other",
        type=Path,
        nargs="?",
        default=HERE.parent,
        help="the other checkout's root; by default this one again, which shows the noise",
    )
    parser.add_argument("--only", default="", help="run the jobs whose names hold this text")
    parser.add_argument("--rounds", type=int, default=4, help="turns at each job")
    parser.add_argument("--quick", action="store_true", help="a tiny run")
    options = parser.parse_args(arguments)
    if not (options.other / "torch_coredpp" / "__init__.py").is_file():
        parser.error(f"{options.other} has no torch_coredpp. Pass the root of a checkout.")
    if options.rounds < 1:
        parser.error("--rounds must be at least 1.")

    with start(HERE.parent, options.quick) as here, start(options.other, options.quick) as there:
        ours = Checkout(HERE.parent, here)
        theirs = Checkout(options.other, there)
        names = [name for name in ours.names if options.only in name]
        if not names:
            parser.error(f"no job's name holds {options.only!r}. They are: {'; '.join(ours.names)}")
        rounds = 1 if options.quick else options.rounds
        header = ["Job", "This checkout", "The other", "Ratio", "Its range"]
        print_table(f"Medians of {rounds} turns", header, compare(ours, theirs, names, rounds))


if __name__ == "__main__":
    main()
