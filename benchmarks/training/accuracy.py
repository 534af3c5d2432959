"""Do the batches train a better model? Steps saved on balanced data, and gains on uneven data."""

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from examples.tables import mean_and_error, print_table

from . import trials
from .feeds import FEEDS
from .trials import Case

# The first budget is 70% of the second, and each has a whole learning-rate schedule of its own.
BUDGETS = (2100, 3000)
SHUFFLING, OURS = "Shuffling", "`AdaptiveBatchSampler`"
BALANCED = (OURS, "It, with `labels`", "By error alone", "InfoBatch's rule")
UNEVEN = [name for name in FEEDS if name != "InfoBatch's rule"]


def scores(
    options: argparse.Namespace, title: str, case: Case, feed: str, steps: int
) -> np.ndarray:
    """(tests, seeds) accuracies."""
    run = partial(trials.trial, case, FEEDS[feed], steps // 300 if options.quick else steps)
    return np.array(
        [
            trials.recorded(options, (title, feed, steps, seed), partial(run, seed))
            for seed in trials.seeds(options, 60)
        ]
    ).T


def steps_saved(options: argparse.Namespace, case: Case) -> Iterator[list[str]]:
    runs = [(SHUFFLING, steps) for steps in BUDGETS] + [(feed, BUDGETS[0]) for feed in BALANCED]
    for feed, steps in runs:
        yield [feed, f"{steps:,}", mean_and_error(scores(options, "Curve", case, feed, steps)[0])]


def gains(
    options: argparse.Namespace, cases: dict[str, Case], feeds: Sequence[str], steps: int
) -> Iterator[list[str]]:
    """The first feed's accuracy, then each other feed's gain over it, seed by seed."""
    base = None
    for feed in feeds:
        found = np.concatenate([scores(options, *pair, feed, steps) for pair in cases.items()])
        rows, sign = (found, "") if base is None else (found - base, "+")
        yield [feed, *(mean_and_error(row, 1, sign) for row in rows)]
        base = found if base is None else base


def main(arguments: list[str] | None = None) -> None:
    parser = trials.parser(__doc__)
    parser.add_argument("--only", choices=["steps", "long", "uneven"])
    options = parser.parse_args(arguments)
    cases = trials.cases(options)
    balanced = replace(cases.pop("Balanced"), shifts=True)
    if options.only in (None, "steps"):
        print_table(
            "Balanced data", ["Batches", "Steps", "Accuracy"], steps_saved(options, balanced)
        )
    if options.only in (None, "long"):
        long = trials.long_runs(options, balanced)
        rows = gains(options, long, (SHUFFLING, OURS), BUDGETS[1])
        print_table("Long runs: accuracy, then gains", ["Batches", *long], rows)
    if options.only in (None, "uneven"):
        header = ["Batches", *(name for case in cases.values() for name in case.tests)]
        print_table(
            "Uneven data: accuracy, then gains", header, gains(options, cases, UNEVEN, 1500)
        )


if __name__ == "__main__":
    main()
