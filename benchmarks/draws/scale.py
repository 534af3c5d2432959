"""Time and memory as N grows, on synthetic clusters."""

import argparse
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch

from examples.tables import print_table
from torch_coredpp import CoreDPP

from ..measuring.isolation import isolated
from ..measuring.timing import describe, race, show
from .synthetic import write_clusters


def prepare_fit(path: Path) -> Callable[[], object]:
    dpp, rows = CoreDPP(64, 256, seed=0), np.load(path, mmap_mode="r")
    return lambda: torch.save(dpp.fit(rows).state_dict(), path.with_suffix(".pt"))


def fitted(path: Path) -> CoreDPP:
    dpp = CoreDPP(64, seed=0)
    dpp.load_state_dict(torch.load(path.with_suffix(".pt"), weights_only=True))
    return dpp


def prepare_correction(path: Path) -> Callable[[], object]:
    return partial(fitted(path).corrected, np.load(path, mmap_mode="r"))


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
            f"{draw / draws[0]:.2f}",
        ]


def corrections(folder: Path, counts: list[int]) -> Iterator[list[str]]:
    for count in counts:
        cost = isolated(prepare_correction, folder / f"{count}.npy")
        yield [f"{count:,}", show(cost.seconds), cost.memory]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=f"{__doc__} It needs up to 3 GB of disk.")
    parser.add_argument("--quick", action="store_true", help="a tiny run")
    parser.add_argument("--more", action="store_true", help="10,000,000 items too")
    options = parser.parse_args(arguments)
    counts = [1000] if options.quick else [10**4, 10**5, 10**6]
    counts += [10**7] * options.more
    print(describe(torch.device("cpu")))
    with tempfile.TemporaryDirectory() as folder:
        print_table(
            "Fitting a memory-mapped N × 64 array, k=64, M=256",
            ["N", "Fit", "Per item", "Peak private memory", "A draw, relative to the first"],
            fits(Path(folder), counts),
        )
        print_table(
            "Correcting those fits",
            ["N", "Set-up", "Peak private memory"],
            corrections(Path(folder), counts[1:3] or counts),
        )


if __name__ == "__main__":
    main()
