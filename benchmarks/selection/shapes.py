"""`select` and `deduplicate` beside their plain loops, on many shapes of data.

The first table gives the cells with the worst ratio to the plain loop, once 0.1 s has been allowed
for checking the input. The second gives the cliffs: a call that takes longer than one with a larger
N or k, whose time counts as at least 0.1 s. A plain loop that would be slow is stopped early and
extrapolated, which "≈" marks. That leaves out costs that come late, such as memory running out,
and so favours the plain loop.
"""

import argparse
import itertools
import math
import time
import warnings
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from examples.tables import print_table
from torch_coredpp import deduplicate, select
from torch_coredpp.selection.objectives.sample import draws_exactly
from torch_coredpp.selection.problem import Sizes
from torch_coredpp.selection.select import METHODS

from ..measuring.timing import describe, show
from . import loops

CALLS = ("farthest", "greedy", "representative", "sample", "deduplicate")
KINDS = ("smooth", "clustered", "copies")
# For each number of columns, the numbers of rows.
SHAPES = {
    1: (500, 12_000, 200_000),
    3: (500, 4000, 50_000),
    32: (500, 4000, 20_000, 200_000),
    384: (500, 4000, 50_000),
    4096: (500, 8000),
}
# Each ladder is a number of columns, and rungs of N and k that stand on both sides of the limits.
LADDERS = (
    (32, [(5000, k) for k in (64, 128, 256, 384, 512, 513, 1024)]),
    (32, [(20_000, k) for k in (128, 256, 512, 513, 625, 626, 2000, 3000)]),
    (32, [(count, 100) for count in (1024, 1025, 4096, 8192, 16_384, 16_385, 40_000)]),
)
THRESHOLD = 0.99
PREPARATION = 0.1
MOST_RATIO = 2
MOST_CLIFF = 2.5
# A plain loop is stopped after this many seconds, and one that holds all pairs gets so many rows.
PATIENCE = 0.15
MOST_ROWS = {"representative": 2000, "sample": 700}


class Cell(NamedTuple):
    call: str
    kind: str
    count: int
    width: int
    k: int

    def __str__(self) -> str:
        picks = f"{self.k:,} of " if self.k else ""
        return f"{self.call}, {picks}{self.count:,} × {self.width:,}, {self.kind}"

    @property
    def is_exact(self) -> bool:
        """Whether the manual promises the exact result, which rules out clusters."""
        if self.call == "sample":
            return draws_exactly(self.count, self.k)
        sizes = Sizes(self.count, self.count, 0, self.width, sharded=False)
        return self.call in METHODS and METHODS[self.call].is_affordable(sizes, self.k)


class Timing(NamedTuple):
    ours: float
    plain: float
    is_extrapolated: bool

    @property
    def ratio(self) -> float:
        return max(self.ours - PREPARATION, 0) / self.plain


def now() -> float:
    """On one thread, processor time, which other programs disturb less."""
    return time.process_time() if torch.get_num_threads() == 1 else time.perf_counter()


def make_rows(kind: str, count: int, width: int) -> Tensor:
    """A Gaussian cloud, 50 tight clusters, or groups of five near copies."""
    generator = torch.Generator().manual_seed(0)
    rows = torch.randn(count, width, generator=generator)
    if kind == "smooth":
        return rows
    groups, spread = {"clustered": (50, 0.02), "copies": (count // 5, 1e-3)}[kind]
    centres = torch.randn(groups, width, generator=generator)
    return rows.mul_(spread).add_(centres[torch.randint(groups, (count,), generator=generator)])


def time_ours(cell: Cell, rows: Tensor) -> float:
    call = partial(select, rows, cell.k, method=cell.call, seed=0)
    if cell.call == "deduplicate":
        call = partial(deduplicate, rows, THRESHOLD, seed=0)
    start = now()
    call()
    return now() - start


def first_steps(loop: Iterator[Tensor]) -> tuple[np.ndarray, list[Tensor]]:
    """The times at which a loop's steps ended, and their results, until patience runs out."""
    start = now()
    ends = []
    results = []
    for result in loop:
        ends.append(now() - start)
        results.append(result)
        if len(ends) >= 4 and ends[-1] - ends[0] > PATIENCE:
            break
    return np.array(ends), results


def time_plain(cell: Cell, rows: Tensor) -> tuple[float, bool]:
    """The plain loop's time, and whether that is extrapolated."""
    if cell.call == "deduplicate":
        return time_brute_force(rows)
    rows = rows[: MOST_ROWS.get(cell.call)]
    steps = 1 if cell.call == "sample" else cell.k
    # The factor of "greedy" is not written beyond the steps that are taken.
    held_steps = min(steps, (1 << 27) // len(rows)) if cell.call == "greedy" else steps
    ends, _ = first_steps(getattr(loops, cell.call)(rows, held_steps))
    done = len(ends)
    total = ends[-1]
    if done < steps:
        total += (steps - done) * np.median(np.diff(ends))
        if cell.call == "greedy":
            # Step t reads t rows of the factor, where the steps so far read half of `done`.
            total += (steps - done) * steps / 2 * time_to_read_row(len(rows), steps)
    power = 3 if cell.call == "sample" else 2
    growth = cell.count / len(rows)
    if cell.call == "sample":
        # The kernel itself grows only as the square.
        start = now()
        loops.kernel(rows.double(), rows.double(), rows[:, 0].double(), 1.0)
        for_kernel = min(now() - start, total)
        return for_kernel * growth**2 + (total - for_kernel) * growth**power, growth > 1
    return total * growth**power, done < steps or growth > 1


def time_to_read_row(count: int, steps: int) -> float:
    """What each earlier pick adds to a step of pivoted Cholesky."""
    factor = torch.ones(min(steps // 2, (1 << 23) // count), count, dtype=torch.float64)
    times = []
    for _ in range(3):
        start = now()
        factor[:, 0] @ factor
        times.append(now() - start)
    return min(times) / len(factor)


def time_brute_force(rows: Tensor) -> tuple[float, bool]:
    """Each later tile costs what the last did, and more for each tile's worth of rows kept."""
    ends, kept = first_steps(loops.duplicates(rows, THRESHOLD))
    left = math.ceil(len(rows) / loops.TILE) - len(ends)
    if left == 0:
        return ends[-1], False
    last = ends[-1] - ends[-2]
    growth = last * len(kept[-1]) / max(sum(map(len, kept)), loops.TILE)
    return ends[-1] + left * last + left**2 / 2 * growth, True


def cells_of(options: argparse.Namespace) -> Iterator[Cell]:
    """A small k and a large one on every shape. On many rows, the kinds of data take turns."""
    shapes = [(width, count) for width, counts in SHAPES.items() for count in counts]
    for number, (width, count) in enumerate(shapes):
        if width not in options.columns or count > options.most_rows:
            continue
        kinds = options.kinds
        if count >= 50_000 and not options.all:
            kinds = [kinds[number % len(kinds)]]
        for kind, call in itertools.product(kinds, options.calls):
            sizes = [0] if call == "deduplicate" else [20, min(count // 10, 5000)]
            yield from (Cell(call, kind, count, width, k) for k in sizes)


def sweep(options: argparse.Namespace) -> dict[Cell, Timing]:
    timings = {}
    by_data = itertools.groupby(cells_of(options), lambda cell: cell[1:4])
    for data, cells in by_data:
        rows = make_rows(*data)
        for cell in cells:
            timings[cell] = Timing(time_ours(cell, rows), *time_plain(cell, rows))
            if options.verbose:
                print(*line_for(cell, timings[cell]), sep=" | ", flush=True)
    return timings


def climb(options: argparse.Namespace) -> dict[Cell, float]:
    times = {}
    for width, rungs in LADDERS:
        for (count, k), call in itertools.product(rungs, options.calls):
            if call in METHODS and width in options.columns and count <= options.most_rows:
                cell = Cell(call, "smooth", count, width, k)
                times[cell] = time_ours(cell, make_rows("smooth", count, width))
                if options.verbose:
                    print(cell, show(times[cell]), sep=" | ", flush=True)
    return times


def line_for(cell: Cell, timing: Timing) -> list[str]:
    plain = "≈ " * timing.is_extrapolated + show(timing.plain)
    return [str(cell), show(timing.ours), plain, f"{timing.ratio:.2f}"]


def cliffs(times: dict[Cell, float]) -> list[tuple[float, Cell, Cell]]:
    """For each cell, its time over that of the quickest larger one. The steepest come first."""
    found = []
    for cell, seconds in times.items():
        larger = [other for other in times if is_larger(other, cell)]
        if larger:
            quickest = min(larger, key=times.__getitem__)
            found.append((seconds / max(times[quickest], PREPARATION), cell, quickest))
    return sorted(found, reverse=True)


def is_larger(other: Cell, cell: Cell) -> bool:
    is_alike = (other.call, other.kind, other.width) == (cell.call, cell.kind, cell.width)
    return is_alike and other != cell and other.count >= cell.count and other.k >= cell.k


def report_ratios(timings: dict[Cell, Timing], calls: list[str]) -> None:
    worst_first = sorted(timings, key=lambda cell: timings[cell].ratio, reverse=True)
    lines = []
    for call in calls:
        own = [cell for cell in worst_first if cell.call == call]
        losing = sum(timings[cell].ratio > MOST_RATIO for cell in own)
        lines += [line_for(cell, timings[cell]) for cell in own[: max(losing, 2)]]
    header = ["Cell", "Ours", "Plain loop", f"Ratio, beyond {PREPARATION} s"]
    print_table("The worst cells of each call", header, lines)
    losing = sum(timing.ratio > MOST_RATIO for timing in timings.values())
    print(f"\n{losing} of {len(timings)} cells take over {MOST_RATIO} times the plain loop.")


def report_cliffs(times: dict[Cell, float]) -> None:
    found = cliffs(times)
    titles = {False: "The steepest cliffs", True: "Those where the smaller call must be exact"}
    for is_exact, title in titles.items():
        own = [cliff for cliff in found if cliff[1].is_exact == is_exact]
        steep = sum(ratio > MOST_CLIFF for ratio, _, _ in own)
        lines = [
            [str(cell), show(times[cell]), str(larger), show(times[larger]), f"{ratio:.1f}"]
            for ratio, cell, larger in own[: max(steep, 3)]
        ]
        header = ["Cell", "Time", "A larger one", "Its time", "Ratio"]
        print_table(title, header, lines)
        print(f"\n{steep} of {len(own)} such cells take over {MOST_CLIFF} times a larger one.")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny run")
    parser.add_argument("--calls", nargs="+", choices=CALLS, default=CALLS)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--columns", nargs="+", type=int, choices=list(SHAPES), default=SHAPES)
    parser.add_argument("--most-rows", type=int, default=200_000)
    parser.add_argument("--all", action="store_true", help="every kind of data on every shape")
    parser.add_argument("--only", choices=("sweep", "ladders"), help="one half of the run")
    parser.add_argument("--verbose", action="store_true", help="print every cell")
    options = parser.parse_args(arguments)
    if options.quick:
        options.most_rows = 500
        options.columns = [3]
        options.kinds = ["copies"]
    print(describe(torch.device("cpu")))
    times = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for call in options.calls:
            # The first call of each kind loads code.
            time_ours(Cell(call, "smooth", 100, 3, 5), make_rows("smooth", 100, 3))
        if options.only != "ladders":
            timings = sweep(options)
            report_ratios(timings, options.calls)
            times = {cell: timing.ours for cell, timing in timings.items()}
        if options.only != "sweep":
            times |= climb(options)
    report_cliffs(times)


if __name__ == "__main__":
    main()
