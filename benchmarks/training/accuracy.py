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
SHUFFLING = "Shuffling"
WEIGHTED = "Adaptive, `errors_only` weights"
UNWEIGHTED = "Adaptive, no weights"
BALANCED = (WEIGHTED, "Adaptive, full weights", UNWEIGHTED, "By error alone", "InfoBatch's rule")
UNEVEN = [name for name in FEEDS if name not in ("InfoBatch's rule", "Adaptive, full weights")]


def scores(
    options: argparse.Namespace, title: str, case: Case, feed: str, steps: int
) -> np.ndarray:
    """(2, tests, seeds) accuracies, and then log losses."""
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
        accuracies, log_losses = scores(options, "Curve", case, feed, steps)[:, 0]
        yield [feed, f"{steps:,}", mean_and_error(accuracies), mean_and_error(log_losses, 3)]


def print_gains(
    options: argparse.Namespace,
    title: str,
    cases: dict[str, Case],
    columns: Sequence[str],
    feeds: Sequence[str],
    steps: int,
) -> None:
    """The first feed's scores, then how each other feed's differ from those, seed by seed."""
    found = {
        feed: np.concatenate([scores(options, *pair, feed, steps) for pair in cases.items()], 1)
        for feed in feeds
    }
    for measure, (name, digits) in enumerate([("accuracy", 1), ("log loss", 3)]):
        base = found[feeds[0]][measure]
        rows = [[feeds[0], *(mean_and_error(row, digits) for row in base)]]
        for feed in feeds[1:]:
            changes = found[feed][measure] - base
            rows.append([feed, *(mean_and_error(row, digits, "+") for row in changes)])
        print_table(f"{title}: {name}, then changes", ["Batches", *columns], rows)


def main(arguments: list[str] | None = None) -> None:
    parser = trials.parser(__doc__)
    parser.add_argument("--only", choices=["steps", "long", "uneven"])
    options = parser.parse_args(arguments)
    cases = trials.cases(options)
    balanced = replace(cases.pop("Balanced"), shifts=True)
    if options.only in (None, "steps"):
        header = ["Batches", "Steps", "Accuracy", "Log loss"]
        print_table("Balanced data", header, steps_saved(options, balanced))
    if options.only in (None, "long"):
        long = trials.long_runs(options, balanced)
        feeds = (SHUFFLING, WEIGHTED, UNWEIGHTED)
        print_gains(options, "Long runs", long, list(long), feeds, BUDGETS[1])
    if options.only in (None, "uneven"):
        columns = [name for case in cases.values() for name in case.tests]
        print_gains(options, "Uneven data", cases, columns, UNEVEN, 1500)


if __name__ == "__main__":
    main()
