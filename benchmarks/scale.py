"""Time and memory as N grows, on synthetic clusters."""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch

from examples.tables import print_table
from torch_coredpp import CoreDPP, select
from torch_coredpp.kernels import RBF

from .isolation import isolated
from .synthetic import write_clusters
from .timing import describe, race, show

_ELSEWHERE = """
import time, numpy, torch, torch_coredpp
rows, start = torch.from_numpy(numpy.load({path!r})), time.perf_counter()
picks = torch_coredpp.select(rows, {k}, seed=0)
print(time.perf_counter() - start, *picks.tolist())
"""


def prepare_fit(path: Path) -> Callable[[], object]:
    dpp, rows = CoreDPP(64, 256, seed=0), np.load(path, mmap_mode="r")
    return lambda: torch.save(dpp.fit(rows).state_dict(), path.with_suffix(".pt"))


def fitted(path: Path) -> CoreDPP:
    dpp = CoreDPP(64, seed=0)
    dpp.load_state_dict(torch.load(path.with_suffix(".pt"), weights_only=True))
    return dpp


def prepare_correction(path: Path) -> Callable[[], object]:
    return partial(fitted(path).corrected, np.load(path, mmap_mode="r"))


def prepare_selection(path: Path, k: int, method: str) -> Callable[[], object]:
    rows = torch.from_numpy(np.load(path))
    return lambda: torch.save(select(rows, k, method=method, seed=0), path.with_name(method))


def fits(folder: Path, counts: list[int]) -> Iterator[list[str]]:
    paths = [write_clusters(folder / f"{count}.npy", count, 64) for count in counts]
    costs = [isolated(prepare_fit, path) for path in paths]
    draws = race(*(partial(fitted(path).sample, 1000) for path in paths), rounds=9)
    for count, cost, draw in zip(counts, costs, draws, strict=True):
        yield [
            f"{count:,}",
            show(cost.seconds),
            show(cost.seconds / count),
            cost.memory,
            show(draw / 1000),
        ]


def corrections(folder: Path, counts: list[int]) -> Iterator[list[str]]:
    for count in counts:
        path = folder / f"{count}.npy"
        cost, true = isolated(prepare_correction, path), prepare_correction(path)()
        yield [
            f"{count:,}",
            show(cost.seconds),
            cost.memory,
            show(race(partial(true.sample, 1000), rounds=3)[0] / 1000),
        ]


def selections(
    folder: Path, count: int, k: int, against: Path | None, more: bool
) -> Iterator[list[str]]:
    path = write_clusters(folder / "pool.npy", count, 128)
    rows, kernel = torch.from_numpy(np.load(path)), RBF()

    def log_det(items: torch.Tensor) -> str:
        return f"{kernel(*[rows[items].double()] * 2).logdet():.0f}"

    yield ["uniform", "", "", log_det(torch.arange(k))]
    for method in ("sample", "greedy")[: 1 + more]:
        cost = isolated(prepare_selection, path, k, method)
        picks = torch.load(folder / method, weights_only=True)
        yield [method, show(cost.seconds), cost.memory, log_det(picks)]
    if against is not None:
        program = _ELSEWHERE.format(path=str(path), k=k)
        time, *picks = subprocess.check_output([sys.executable, "-c", program], cwd=against).split()
        yield [
            "sample, in the other checkout",
            show(float(time)),
            "",
            log_det(list(map(int, picks))),
        ]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=f"{__doc__} It needs up to 4 GB of disk, and 6 of memory."
    )
    parser.add_argument("--quick", action="store_true", help="a tiny run")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="time its select too")
    parser.add_argument(
        "--more", action="store_true", help="10,000,000 items, and greedy selection"
    )
    options = parser.parse_args(arguments)
    quick = options.quick
    counts, pool, k = ([1000], 500, 20) if quick else ([10**4, 10**5, 10**6], 10**6, 2000)
    counts += [10**7] * options.more
    print(describe(torch.device("cpu")))
    with tempfile.TemporaryDirectory() as folder:
        print_table(
            "Fitting a memory-mapped N × 64 array, k=64, M=256",
            ["N", "Fit", "Per item", "Peak private memory", "A draw"],
            fits(Path(folder), counts),
        )
        print_table(
            "Correcting those fits",
            ["N", "Set-up", "Peak private memory", "A draw"],
            corrections(Path(folder), counts[1:3] or counts),
        )
        print_table(
            f"Selecting {k:,} of {pool:,} × 128",
            ["Method", "Time", "Peak memory beyond the embeddings", "Log determinant"],
            selections(Path(folder), pool, k, options.against, options.more),
        )


if __name__ == "__main__":
    main()
