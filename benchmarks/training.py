"""Do the batches train a better model? Steps saved on balanced data, and gains on uneven data."""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from examples.networks import small_resnet
from examples.tables import mean_and_error, print_table

from . import trials
from .feeds import FEEDS
from .trials import Case

# Each budget is 70% of the next, and has a whole learning-rate schedule of its own.
BUDGETS = (1470, 2100, 3000)
CURVES = ("Shuffling", "`AdaptiveBatchSampler`", "By error alone", "InfoBatch's rule")
CONTROLS = ("Its epochs, reshuffled", "Independent draws at its chances", "It, with `labels`")
UNEVEN = [name for name in FEEDS if name not in ("InfoBatch's rule", *CONTROLS[:2])]


def scores(
    options: argparse.Namespace, title: str, case: Case, feed: str, steps: int
) -> np.ndarray:
    """(tests, seeds) accuracies."""
    run = partial(trials.trial, case, FEEDS[feed], steps // 300 if options.quick else steps)
    return np.array(
        [
            trials.recorded(options, (title, feed, steps, seed), partial(run, seed))
            for seed in trials.seeds(options)
        ]
    ).T


def curves(options: argparse.Namespace, case: Case) -> Iterator[list[str]]:
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    ax = figure.subplots()
    for feed in CURVES:
        found = np.array([scores(options, "Curve", case, feed, steps)[0] for steps in BUDGETS])
        errors = found.std(1) / max(found.shape[1] - 1, 1) ** 0.5
        ax.errorbar(BUDGETS, found.mean(1), errors, marker="o", label=feed.strip("`"), capsize=3)
        yield [feed, *(mean_and_error(row) for row in found)]
    for feed in CONTROLS:
        yield [feed, "", mean_and_error(scores(options, "Curve", case, feed, BUDGETS[1])[0]), ""]
    ax.set(xlabel="Training steps", ylabel="Test accuracy, %", xticks=BUDGETS)
    ax.legend(frameon=False)
    figure.savefig(options.out / "steps.png", dpi=110)


def other_settings(options: argparse.Namespace, case: Case) -> Iterator[list[str]]:
    few = trials.cut(case.data, slice(len(case.data[1]) // 4))
    for title, setting, steps in [
        ("Batches of 512", replace(case, batch_size=128 if options.quick else 512), 600),
        ("5,000 images, no shifts", replace(case, data=few, shifts=False), 3000),
        ("ResNet-8", replace(case, network=small_resnet), 1500),
    ]:
        # The training data is scored too, to show which runs fit it.
        setting = replace(setting, tests=case.tests | {"Train": few})
        runs = [(CURVES[0], steps), (CURVES[0], steps * 7 // 10), (CURVES[1], steps * 7 // 10)]
        found = [scores(options, title, setting, *run) for run in runs]
        tests = [mean_and_error(run[0]) for run in found]
        yield [title, f"{steps:,}", *tests, f"{found[0][1].mean():.1f}"]


def gains(options: argparse.Namespace, cases: dict[str, Case]) -> Iterator[list[str]]:
    """Shuffling's accuracy, then each other feed's gain over it, seed by seed."""
    base = None
    for feed in UNEVEN:
        found = np.concatenate([scores(options, *pair, feed, 1500) for pair in cases.items()])
        rows, sign = (found, "") if base is None else (found - base, "+")
        yield [feed, *(mean_and_error(row, 1, sign) for row in rows)]
        base = found if base is None else base


def main(arguments: list[str] | None = None) -> None:
    parser = trials.parser(__doc__)
    parser.add_argument("--only", choices=["steps", "settings", "uneven"])
    options = parser.parse_args(arguments)
    cases = trials.cases(options)
    balanced = replace(cases.pop("Balanced"), shifts=True)
    if options.only in (None, "steps"):
        header = ["Batches", *(f"{steps:,} steps" for steps in BUDGETS)]
        print_table("Accuracy on balanced data", header, curves(options, balanced))
    if options.only in (None, "settings"):
        header = ["Setting", "Steps", "Shuffling", "It, in 70%", "Ours, in 70%", "On training data"]
        print_table("Other settings", header, other_settings(options, balanced))
    if options.only in (None, "uneven"):
        header = ["Batches", *(name for case in cases.values() for name in case.tests)]
        print_table("Balanced accuracy, then gains: 1,500 steps", header, gains(options, cases))


if __name__ == "__main__":
    main()
