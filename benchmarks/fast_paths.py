"""Whether each special fast path pays twofold, in time or in the operations that a GPU launches."""

import argparse
import importlib
from collections.abc import Callable, Iterator
from functools import partial
from unittest import mock

import torch
from torch import Tensor

from examples.tables import print_table
from torch_coredpp import CoreDPP, rerank, select
from torch_coredpp.kdpp import conditional_poisson, exchange, sampling
from torch_coredpp.selection.solvers import exact
from torch_coredpp.support import numerics
from torch_coredpp.support.switches import SWITCHES

from .measuring.operations import count
from .measuring.timing import describe, race, versus

# A job, and the attribute whose new value takes its fast path away.
Path = tuple[Callable[[], object], tuple[object, str, object]]


def without(job: Callable[[], object], owner: object, name: str, value: object) -> None:
    with mock.patch.object(owner, name, value):
        job()


def repeated(job: Callable[[], object], times: int) -> Callable[[], object]:
    return lambda: [job() for _ in range(times)]


def solver_paths(rows: Tensor) -> dict[str, Path]:
    """Each loop beside the other, where it is the one chosen. A lazy loop then never hands over."""
    many = len(rows) // 20
    always_plain = (exact, "lazy_credit", lambda *_: -1)
    always_lazy = (SWITCHES, "plain_bytes", 0)
    line = torch.linspace(0, 1, len(rows) // 2).unsqueeze(1)
    few = rows[: len(rows) // 10]
    return {
        "The lazy loop, farthest": (partial(select, rows, 0.2, method="farthest"), always_plain),
        "The lazy loop, greedy": (partial(select, rows, many // 2, method="greedy"), always_plain),
        "The lazy loop, representative": (
            partial(select, few, len(few) // 5, method="representative"),
            always_plain,
        ),
        "The plain loop, greedy on a line": (
            partial(select, line, many // 5, method="greedy"),
            always_lazy,
        ),
    }


def comparisons(quick: bool) -> Iterator[list[str]]:
    rows = torch.randn(2000 if quick else 20_000, 128)
    calls = 1 if quick else 50
    small = CoreDPP(5, 40, seed=0).fit(rows)
    medium = CoreDPP(16, 64, seed=0).fit(rows)
    large = CoreDPP(16, 600, seed=0).fit(rows)
    refined = CoreDPP(64, seed=0).fit(rows)
    reranking = importlib.import_module("torch_coredpp.selection.rerank")
    labels = torch.arange(len(rows)) // 50
    probs = torch.linspace(0, 0.5, 512 if quick else 16_384, dtype=torch.float64)
    tile = torch.randn(2048, 512)
    paths = {
        "`rerank` of one query in NumPy": (
            repeated(partial(rerank, rows[:100], rows[:100, 0], 10), calls),
            (reranking, "rerank_on_host", lambda *_: None),
        ),
        "One draw in NumPy, M=64": (
            repeated(medium.sample, calls),
            (sampling, "_MOST_ITEMS_ON_HOST", 0),
        ),
        "One draw by groups, M=600": (
            repeated(large.sample, calls),
            (sampling, "_MOST_SINGLE_DRAWS", 0),
        ),
        "The chain rule, k=5 in bulk": (
            partial(small.sample, 400 * calls),
            (sampling, "_CHAIN_RULE_ITEMS", 0),
        ),
        "The table of conditional Poisson sampling, 16 draws of k=4,096": (
            lambda: conditional_poisson.ConditionalPoisson(probs, len(probs) // 4).draw(16, None),
            (conditional_poisson, "_TABULATED_UNITS", 1),
        ),
        "One exchange chain in NumPy": (
            repeated(partial(refined.sample, refine=4, embeddings=rows), calls),
            (exchange, "_MOST_CHAINS_ONE_BY_ONE", 0),
        ),
        "The 24 highest of 2,048 values, through pooled maxima": (
            repeated(lambda: numerics.pooled_maxima(tile, 24)[0].topk(24), calls),
            (numerics, "_LARGEST_POOL", 1),
        ),
        "Classes of 50 side by side": (
            partial(select, rows, 0.1, method="representative", labels=labels),
            (SWITCHES, "few_classes", len(rows)),
        ),
    }
    for name, (job, change) in (paths | solver_paths(rows)).items():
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
