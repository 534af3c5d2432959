"""How much the approximate paths lose at real sizes, and what the calls that set them up cost."""

import argparse
import statistics
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from unittest import mock

import torch
from torch import Tensor

from examples import datasets, texts
from examples.tables import print_table
from torch_coredpp import KDPP, deduplicate, evaluation, nearest_picks, select, split
from torch_coredpp.kernels import RBF
from torch_coredpp.support.switches import SWITCHES

from ..measuring.timing import describe, seconds, show, timed
from .coverage import gaps

Rows = Iterator[list[str]]
Score = Callable[[Tensor], float]

# One row more than "representative" solves exactly.
PAST_THE_LIMIT = 16_385
RANDOM_DRAWS = 3
# A quick run has one row and one pick for so many of a full run's, and so takes only exact paths.
QUICK_SCALE = 400

representative = partial(select, method="representative")


class Data:
    """The data sets, each made when a section first needs it."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options

    def scaled(self, count: int) -> int:
        if self.options.quick:
            return max(2, count // QUICK_SCALE)
        return count

    @cached_property
    def pictures(self) -> Tensor:
        parts = [datasets.fashion_mnist(self.options, train)[0] for train in (True, False)]
        return torch.cat(parts)[: self.scaled(62_500)]

    @cached_property
    def images(self) -> Tensor:
        pictures = self.pictures[: self.scaled(60_000)]
        return datasets.principal_components(pictures.flatten(1), 128)

    @cached_property
    def crops(self) -> Tensor:
        """A million."""
        return datasets.principal_components(datasets.crops(self.pictures), 128)

    @cached_property
    def some_crops(self) -> Tensor:
        return without_copies(self.crops[: self.scaled(210_000)])[: self.scaled(200_000)]

    @cached_property
    def text(self) -> Tensor:
        if self.options.quick:
            return texts.passages(self.options)
        return without_copies(texts.reuters_passages(self.options))

    @cached_property
    def noise(self) -> Tensor:
        count = self.scaled(25_000)
        return torch.randn(count, 64) * (0.5 * torch.randn(count, 1)).exp()


def without_copies(rows: Tensor) -> Tensor:
    """The first of each set of equal rows. `select` counts those as one, and might be exact."""
    groups = rows.unique(dim=0, return_inverse=True)[1]
    firsts = groups.new_zeros(int(groups.max()) + 1)
    firsts.scatter_reduce_(0, groups, torch.arange(len(rows)), "amin", include_self=False)
    return rows[firsts.sort().values]


def kernel_for(rows: Tensor, widening: float = 1) -> RBF:
    """The default kernel, with its bandwidth fixed so that both paths and the judge share it."""
    kernel = RBF()
    kernel(rows[:1], rows)
    return RBF(widening * kernel.bandwidth)


def mean_coverage(rows: Tensor, kernel: RBF, picks: Tensor, targets: Tensor) -> float:
    distances = gaps(targets, rows[picks]).double()
    return float((distances / (-2 * kernel.bandwidth**2)).exp().mean())


def negative_radius(rows: Tensor, picks: Tensor) -> float:
    return -float(gaps(rows, rows[picks]).max().sqrt())


def log_determinant(rows: Tensor, kernel: RBF, picks: Tensor) -> float:
    chosen = rows[picks].double()
    return float((kernel(chosen, chosen) + 1e-9 * torch.eye(len(picks))).logdet())


def lead_lost(score: Score, found: Iterable[Tensor], exact: list[Tensor], count: int) -> str:
    """The share of the `exact` picks' lead over random ones that the picks `found` lose."""
    k = len(exact[0])
    at_random = [torch.randperm(count)[:k] for _ in range(RANDOM_DRAWS)]
    best = statistics.fmean(map(score, exact))
    lead = best - statistics.fmean(map(score, at_random))
    return f"{(best - statistics.fmean(map(score, found))) / lead:.1%}"


def representative_rows(data: Data) -> Rows:
    cases = [
        ("Images", data.images, PAST_THE_LIMIT, [100, 600, 1600, 5000]),
        ("Images", data.images, 25_000, [2500]),
        ("Text", data.text, PAST_THE_LIMIT, [100, 600, 1600, 5000]),
        ("Text", data.text, 25_000, [2500]),
        ("Heavy-tailed noise", data.noise, PAST_THE_LIMIT, [100, 600, 1600]),
        ("Heavy-tailed noise", data.noise, 25_000, [250, 2500]),
    ]
    for name, all_rows, count, sizes in cases:
        rows = all_rows[: data.scaled(count)]
        kernel = kernel_for(rows, widening=2)
        score = partial(mean_coverage, rows, kernel, targets=rows)
        # The exact picks are the same either way, and quicker with the whole kernel in memory.
        with mock.patch.object(SWITCHES, "facility_location_pairs", 1 << 31):
            exact = representative(rows, data.scaled(max(sizes)), kernel=kernel, exact=True)
        for k in map(data.scaled, sizes):
            time, picks = timed(partial(representative, rows, k, kernel=kernel))
            whole = lead_lost(score, [picks], [exact[:k]], len(rows))
            head = k // 10 + 1
            of_head = lead_lost(score, [picks[:head]], [exact[:head]], len(rows))
            yield [name, f"{k:,} of {len(rows):,}", whole, of_head, show(time)]


def large_rows(data: Data) -> Rows:
    """The exact greedy is out of reach here, so the best picks known stand in for its own."""
    rows = data.some_crops
    kernel = kernel_for(rows, widening=2)
    choose = partial(representative, rows, 0.1, kernel=kernel)
    time, picks = timed(choose)
    with mock.patch.object(SWITCHES, "border_items", len(rows)):
        crossing_time, best = timed(choose)
    score = partial(mean_coverage, rows, kernel, targets=rows[::7])
    lost = lead_lost(score, [picks], [best], len(rows))
    yield [f"{len(picks):,} of {len(rows):,} crops", lost, show(time), show(crossing_time)]


def other_method_rows(data: Data) -> Rows:
    rows = data.some_crops
    k = data.scaled(7000)
    choose = partial(select, rows, k, method="farthest")
    lost = lead_lost(partial(negative_radius, rows), [choose()], [choose(exact=True)], len(rows))
    yield ['`"farthest"`', "Crops", f"{k:,} of {len(rows):,}", lost]

    for name, rows, size in [("Images", data.images, 1600), ("Text", data.text, 2100)]:
        k = data.scaled(size)
        kernel = kernel_for(rows)
        choose = partial(select, rows, k, method="greedy", kernel=kernel)
        score = partial(log_determinant, rows, kernel)
        lost = lead_lost(score, [choose()], [choose(exact=True)], len(rows))
        yield ['`"greedy"`', name, f"{k:,} of {len(rows):,}", lost]

    # Up to 512 picks a draw from a coreset is refined, and beyond that it is made pick by pick.
    for name, all_rows in [("Images", data.images), ("Text", data.text)]:
        rows = all_rows[: data.scaled(2500)]
        kernel = kernel_for(rows)
        gram = kernel(rows.double(), rows.double())
        score = partial(log_determinant, rows, kernel)
        for k in map(data.scaled, (200, 600)):
            found = [select(rows, k, kernel=kernel, seed=seed) for seed in range(4)]
            lost = lead_lost(score, found, list(KDPP(gram, k).sample(4)), len(rows))
            yield ['`"sample"`', name, f"{k:,} of {len(rows):,}", lost]


def nearest_rows(data: Data) -> Rows:
    rows = data.crops
    picks = torch.randperm(len(rows))[: len(rows) // 10]
    sample = torch.randperm(len(rows))[:3000]
    answers = picks[nearest_picks(rows, picks)[sample]]
    found = (rows[sample] - rows[answers]).square().sum(1)
    # The allowance is for the rounding of the brute-force distances.
    is_right = found <= gaps(rows[sample], rows[picks]) + 1e-3
    yield [f"{len(picks):,} of {len(rows):,} crops", f"{is_right.float().mean():.1%}"]


def replaced_rows(data: Data) -> Rows:
    cases = [
        ("representative", "Images", data.images, 6000),
        ("representative", "Crops", data.some_crops, 20_000),
        ("farthest", "Crops", data.some_crops, 7000),
        ("greedy", "Images", data.images, 1600),
    ]
    for method, name, rows, size in cases:
        k = data.scaled(size)
        stays = (torch.arange(len(rows)) % 1000).nonzero().squeeze(1)
        before = select(rows, k, method=method)
        after = stays[select(rows[stays], k, method=method)]
        replaced = 1 - torch.isin(before, after).float().mean()
        yield [f'`"{method}"`', name, f"{k:,} of {len(rows):,}", f"{replaced:.0%}"]


def time_rows(data: Data) -> Rows:
    def row(helper: str, helper_time: float, call: str, call_time: float) -> list[str]:
        return [helper, show(helper_time), call, show(call_time), f"{helper_time / call_time:.2f}"]

    rows = data.crops
    looking = seconds(partial(evaluation.similarities, rows))
    yield row("`similarities`", looking, "`deduplicate`", seconds(partial(deduplicate, rows, 0.99)))
    splitting = seconds(partial(split, rows, [0.9, 0.1], 0.99))
    yield row("`similarities`", looking, "`split`", splitting)
    for k in (100, len(rows) // 10, len(rows) // 2):
        selecting, picks = timed(partial(representative, rows, k))
        covering = seconds(partial(evaluation.coverage, rows, picks))
        yield row("`coverage`", covering, f"`select`, {k:,} picks", selecting)


SECTIONS: dict[str, tuple[str, list[str], Callable[[Data], Rows]]] = {
    "representative": (
        'The share of the exact lead over random picks that "representative" loses',
        ["Data", "Picks", "Lead lost", "By the first tenth of the picks", "Time"],
        representative_rows,
    ),
    "large": (
        "The same beyond 65,536 rows, against picks that were made to cross the borders",
        ["Picks", "Lead lost", "Time", "Time across the borders"],
        large_rows,
    ),
    "methods": (
        "The share of the exact lead over random picks that the other methods lose",
        ["Method", "Data", "Picks", "Lead lost"],
        other_method_rows,
    ),
    "nearest": ("`nearest_picks`", ["Picks", "Right answers"], nearest_rows),
    "replaced": (
        "Picks that change when one row in a thousand is left out",
        ["Method", "Data", "Picks", "Replaced"],
        replaced_rows,
    ),
    "times": (
        "On a million crops, each summary beside the call that it helps to set up",
        ["Summary", "Its time", "Call", "Its time", "Ratio"],
        time_rows,
    ),
}


def main(arguments: list[str] | None = None) -> None:
    parser = datasets.parser(f"{__doc__} It needs 4 GB of memory.")
    parser.add_argument("--only", nargs="+", choices=list(SECTIONS))
    options = parser.parse_args(arguments)
    print(describe(torch.device("cpu")))
    data = Data(options)
    for name in options.only or SECTIONS:
        # A section gives the same figures whichever others run.
        torch.manual_seed(1)
        title, header, make_rows = SECTIONS[name]
        print_table(title, header, make_rows(data))


if __name__ == "__main__":
    main()
