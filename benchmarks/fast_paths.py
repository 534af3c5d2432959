"""Whether each special fast path pays twofold, in time or in the operations that a GPU launches."""

import argparse
import importlib
from collections.abc import Callable, Iterator
from functools import partial
from unittest import mock

import torch

from examples.tables import print_table
from torch_coredpp import CoreDPP, rerank, select
from torch_coredpp.kdpp import sampling
from torch_coredpp.support import numerics
from torch_coredpp.support.switches import SWITCHES

from .measuring.operations import count
from .measuring.timing import describe, race, versus


def without(job: Callable[[], object], owner: object, name: str, value: object) -> None:
    with mock.patch.object(owner, name, value):
        job()


def repeated(job: Callable[[], object], times: int) -> Callable[[], object]:
    return lambda: [job() for _ in range(times)]


def comparisons(quick: bool) -> Iterator[list[str]]:
    rows, calls = torch.randn(2000 if quick else 20_000, 128), 1 if quick else 50
    small, medium, large = (
        CoreDPP(k, size, seed=0).fit(rows) for k, size in ((5, 40), (16, 64), (16, 600))
    )
    reranking = importlib.import_module("torch_coredpp.selection.rerank")
    classes = partial(
        select, rows, 0.1, method="representative", labels=torch.arange(len(rows)) // 50
    )
    paths = {
        "`rerank` of one query in NumPy": (
            repeated(partial(rerank, rows[:100], rows[:100, 0], 10), calls),
            (reranking, "rerank_on_host", lambda *_: None),
        ),
        "One draw in NumPy, M=64": (
            repeated(medium.sample, calls),
            (sampling, "_MOST_ITEMS_ON_HOST", 0),
        ),
        "One draw by blocks, M=600": (
            repeated(large.sample, calls),
            (sampling, "_MOST_SINGLE_DRAWS", 0),
        ),
        "The chain rule, k=5 in bulk": (
            partial(small.sample, 400 * calls),
            (sampling, "_CHAIN_RULE_ITEMS", 0),
        ),
        "Classes of 50 side by side": (classes, (SWITCHES, "few_classes", len(rows))),
    }
    for width in (1024, 2496):
        minima = partial(numerics.smallest, torch.randn((1 << 20) // width, width), 1)
        change = numerics, "_MINIMUM_GROUP", 1 << 20
        paths[f"Minima of rows of {width:,}, in groups"] = repeated(minima, calls), change
    for name, (job, change) in paths.items():
        general = partial(without, job, *change)
        operations = [f"{count(way).calls.total():,}" for way in (job, general)]
        yield versus(name, *race(job, general, rounds=1 if quick else 3), *operations)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny run")
    torch.manual_seed(0)
    print(describe(torch.device("cpu")))
    print_table(
        "Fast paths",
        ["Path", "With it", "Without", "Ratio", "Torch operations with it", "Without"],
        comparisons(parser.parse_args(arguments).quick),
    )


if __name__ == "__main__":
    main()
