"""How much the approximate paths lose at real sizes, and what the calls that set them up cost."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from unittest import mock

import torch
from torch import Tensor

from examples import datasets, texts
from examples.tables import print_table
from torch_coredpp import deduplicate, evaluation, nearest_picks, select, split
from torch_coredpp.kernels import RBF
from torch_coredpp.support.switches import SWITCHES

from ..measuring.timing import describe, show, timed
from .coverage import gaps

Rows = Iterator[list[str]]
# One row more than "representative" solves exactly.
PAST_THE_LIMIT = 16_385


def bandwidth_for(rows: Tensor, widening: float) -> float:
    """What `select` takes by default, fixed so that both paths and the judge share it."""
    kernel = RBF()
    kernel(rows[:1], rows)
    return widening * kernel.bandwidth


def mean_coverage(rows: Tensor, bandwidth: float, picks: Tensor) -> float:
    return float((gaps(rows, rows[picks]) / (-2 * bandwidth**2)).exp().mean())


def negative_radius(rows: Tensor, bandwidth: float, picks: Tensor) -> float:
    return -float(gaps(rows, rows[picks]).max().sqrt())


def log_determinant(rows: Tensor, bandwidth: float, picks: Tensor) -> float:
    chosen = rows[picks].double()
    return float((RBF(bandwidth)(chosen, chosen) + 1e-9 * torch.eye(len(picks))).logdet())


OBJECTIVES: dict[str, Callable[[Tensor, float, Tensor], float]] = {
    "representative": mean_coverage,
    "farthest": negative_radius,
    "greedy": log_determinant,
}


def lead_lost(rows: Tensor, k: int, method: str) -> str:
    """The share of the exact picks' lead over random ones that the default path loses."""
    bandwidth = bandwidth_for(rows, 2 if method == "representative" else 1)
    choose = partial(select, rows, k, method=method, kernel=RBF(bandwidth))
    score = partial(OBJECTIVES[method], rows, bandwidth)
    # The exact picks are the same either way, and quicker with the whole kernel in memory.
    with mock.patch.object(SWITCHES, "facility_location_pairs", 1 << 31):
        exact = score(choose(exact=True))
    random = sum(score(torch.randperm(len(rows))[:k]) for _ in range(3)) / 3
    return f"{(exact - score(choose())) / (exact - random):.1%}"


def representative(data: dict[str, Tensor], sizes: list[tuple[int, int]]) -> Rows:
    for name, rows in data.items():
        yield [name, *(lead_lost(rows[:count], k, "representative") for count, k in sizes)]


def right_answers(rows: Tensor, k: int) -> str:
    picks = torch.randperm(len(rows))[:k]
    some = torch.randperm(len(rows))[:5000]
    found = (rows[some] - rows[picks[nearest_picks(rows, picks)[some]]]).square().sum(1)
    return f"{(found <= gaps(rows[some], rows[picks]) + 1e-3).float().mean():.1%}"


def picks_replaced(rows: Tensor, k: int) -> str:
    """How many picks are others once one row in a thousand is left out."""
    stays = torch.arange(len(rows))[torch.arange(len(rows)) % 1000 > 0]
    first = select(rows, k, method="representative")
    second = stays[select(rows[stays], k, method="representative")]
    return f"{1 - torch.isin(first, second).float().mean():.0%}"


def others(images: Tensor, crops: Tensor, quick: bool) -> Rows:
    scale = 1000 if quick else 1
    for method, rows, k in [("farthest", crops[:200_000], 10_000), ("greedy", images, 2000)]:
        k = k // scale
        yield [f'Lead lost by `"{method}"`, {k:,} of {len(rows):,}', lead_lost(rows, k, method)]
    k = 96_000 // scale
    yield [f"Right answers of `nearest_picks`, {k:,} of {len(crops):,}", right_answers(crops, k)]
    k = 6000 // scale
    yield [f"Picks replaced by a small change, {k:,} of {len(images):,}", picks_replaced(images, k)]


def set_up_times(rows: Tensor) -> Rows:
    yield ["`deduplicate` at 0.99", show(timed(partial(deduplicate, rows, 0.99))[0])]
    yield ["`split` at 0.99", show(timed(partial(split, rows, [0.9, 0.1], 0.99))[0])]
    yield ["`similarities`", show(timed(partial(evaluation.similarities, rows))[0])]
    for k in (100, len(rows) // 10, len(rows) // 2):
        time, picks = timed(partial(select, rows, k, method="representative"))
        yield [f"`select`, {k:,} picks", show(time)]
        yield ["`coverage` of those", show(timed(partial(evaluation.coverage, rows, picks))[0])]


def load(options: argparse.Namespace, images: Tensor) -> dict[str, Tensor]:
    count = 300 if options.quick else 30_000
    data = {"Fashion-MNIST components": images}
    if not options.quick:
        data["Passages of text under MiniLM"] = texts.reuters_passages(options)
    data["Heavy-tailed noise"] = torch.randn(count, 64) * (0.5 * torch.randn(count, 1)).exp()
    return data


def main(arguments: list[str] | None = None) -> None:
    parser = datasets.parser(__doc__)
    parser.add_argument("--only", choices=["representative", "others", "times"])
    options = parser.parse_args(arguments)
    torch.manual_seed(1)
    print(describe(torch.device("cpu")))
    pictures = datasets.fashion_mnist(options)[0][: 300 if options.quick else None]
    images = datasets.principal_components(pictures.flatten(1), 128)
    crops = datasets.crops(pictures[: 30 if options.quick else None])
    crops = datasets.principal_components(crops, 128)
    if options.only in (None, "representative"):
        sizes = [(PAST_THE_LIMIT, 100), (PAST_THE_LIMIT, 1600), (25_000, 300), (25_000, 7500)]
        sizes = [(300, 10)] if options.quick else sizes
        header = ["Data", *(f"{k:,} of {count:,}" for count, k in sizes)]
        rows = representative(load(options, images), sizes)
        print_table('The lead that "representative" loses', header, rows)
    if options.only in (None, "others"):
        print_table("Other paths", ["Measure", "Share"], others(images, crops, options.quick))
    if options.only in (None, "times"):
        print_table(f"Times on {len(crops):,} crops", ["Call", "Time"], set_up_times(crops))


if __name__ == "__main__":
    main()
