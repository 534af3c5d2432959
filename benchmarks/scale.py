"""Time and memory as N grows, on synthetic clusters."""

import argparse
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch

from examples.tables import print_table
from torch_coredpp import CoreDPP, select
from torch_coredpp.kernels import RBF
from torch_coredpp.selection import greedy

from .isolation import isolated
from .synthetic import write_clusters
from .timing import describe, race, show


def prepare_fit(path: Path) -> Callable[[], object]:
    return partial(CoreDPP(64, 256, seed=0).fit, np.load(path, mmap_mode="r"))


def prepare_selection(path: Path, k: int, method: str) -> Callable[[], object]:
    rows = torch.from_numpy(np.load(path))
    return lambda: torch.save(select(rows, k, method=method, seed=0), path.with_name(method))


def fits(folder: Path, counts: list[int]) -> Iterator[list[str]]:
    paths = [write_clusters(folder / f"{count}.npy", count, 64) for count in counts]
    modules = [prepare_fit(path)() for path in paths]
    draws = race(*(partial(dpp.sample, 1000) for dpp in modules), rounds=9)
    for count, path, draw in zip(counts, paths, draws, strict=True):
        cost = isolated(prepare_fit, path)
        yield [
            f"{count:,}",
            show(cost.seconds),
            show(cost.seconds / count),
            cost.memory,
            show(draw / 1000),
        ]


def selections(folder: Path, count: int, k: int) -> Iterator[list[str]]:
    path = write_clusters(folder / "pool.npy", count, 128)
    rows, kernel = torch.from_numpy(np.load(path)), RBF()

    def log_det(items: torch.Tensor) -> str:
        return f"{kernel(*[rows[items].double()] * 2).logdet():.0f}"

    yield ["uniform", "", "", log_det(torch.arange(k))]
    for name, prepare, method in [
        ("sample", prepare_selection, "sample"),
        ("greedy", prepare_selection, "greedy"),
        ("greedy, with no shortlist", prepare_unlimited_selection, "greedy"),
    ]:
        cost = isolated(prepare, path, k, method)
        picks = torch.load(folder / method, weights_only=True)
        yield [name, show(cost.seconds), cost.memory, log_det(picks)]


def prepare_unlimited_selection(path: Path, k: int, method: str) -> Callable[[], object]:
    # Lifting the limit gives the exact greedy that the shortlist stands in for.
    greedy._GREEDY_FACTOR_BYTES = 1 << 62
    return prepare_selection(path, k, method)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=f"{__doc__} It needs 4 GB of disk, and 12 of memory."
    )
    parser.add_argument("--quick", action="store_true", help="a tiny run")
    quick = parser.parse_args(arguments).quick
    counts, pool, k = ([1000], 500, 20) if quick else ([10**4, 10**5, 10**6, 10**7], 10**6, 2000)
    print(describe(torch.device("cpu")))
    with tempfile.TemporaryDirectory() as folder:
        print_table(
            "Fitting a memory-mapped N × 64 array, k=64, M=256",
            ["N", "Fit", "Per item", "Peak private memory", "A draw"],
            fits(Path(folder), counts),
        )
        print_table(
            f"Selecting {k:,} of {pool:,} × 128",
            ["Method", "Time", "Peak memory beyond the embeddings", "Log determinant"],
            selections(Path(folder), pool, k),
        )


if __name__ == "__main__":
    main()
