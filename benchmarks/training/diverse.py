"""Does `CoreDPPBatchSampler` train a better model than shuffling or class balance, at what cost?"""

import argparse
import itertools
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from examples.networks import Classifier, balanced_accuracy
from examples.tables import mean_and_error, print_table
from torch_coredpp import CoreDPP, CoreDPPBatchSampler, embed

from . import trials
from .feeds import ClassBalanced, Feed
from .trials import Case

STEPS = 1500
SHUFFLING = "Shuffling"
CLASS_BALANCED = "Class-balanced"
WITH_LABELS = "`replacement=False` and `labels`"


class FittedOnce(Feed):
    """One fit on the inputs, which are pixels or sentence embeddings."""

    mode = "dpp"
    replacement = True
    balances = False

    def epoch(self, number: int) -> Iterable:
        if number == 0:
            labels = self.labels if self.balances else None
            self.dpp = CoreDPP(self.batch_size, seed=self.seed).fit(self.inputs, labels=labels)
            self.sampler = CoreDPPBatchSampler(
                self.dpp, mode=self.mode, replacement=self.replacement, seed=self.seed
            )
        self.sampler.set_epoch(number)
        return self.sampler


class WithoutReplacement(FittedOnce):
    replacement = False


class WithLabels(WithoutReplacement):
    balances = True


class Cover(FittedOnce):
    mode = "cover"


class Rebuilt(WithoutReplacement):
    """After the first epoch, rebuilt for each on the model's own features."""

    model: Classifier

    def epoch(self, number: int) -> Iterable:
        if number > 0:
            self.dpp.rebuild(embed(self.model.body, self.inputs, progress=False))
        return super().epoch(number)


FEEDS = {
    SHUFFLING: Feed,
    CLASS_BALANCED: ClassBalanced,
    "Independent draws": FittedOnce,
    "`replacement=False`": WithoutReplacement,
    WITH_LABELS: WithLabels,
    '`mode="cover"`': Cover,
    "`replacement=False`, rebuilt in each epoch": Rebuilt,
}


class Timed:
    """A feed, and the CPU time that making its batches has taken."""

    def __init__(self, feed: Feed) -> None:
        self.feed = feed
        self.seconds = 0.0

    def __getattr__(self, name: str) -> object:
        return getattr(self.feed, name)

    def __iter__(self) -> Iterator[Tensor]:
        start = time.process_time()
        for batch in self.feed:
            self.seconds += time.process_time() - start
            yield batch
            start = time.process_time()


def trial(case: Case, kind: type[Feed], steps: int, seed: int) -> list[float]:
    """The time that the batches add to the steps in per cent, and the accuracy on each test."""
    torch.manual_seed(seed)
    model = case.network()
    feed = kind(*case.data, case.batch_size, steps, seed)
    feed.model = model
    timed = Timed(feed)
    with trials.without_subnormals():
        start = time.process_time()
        trials.train(model, timed, case.shifts)
        in_steps = time.process_time() - start - timed.seconds
    accuracies = [balanced_accuracy(model, *test) for test in case.tests.values()]
    return [100 * timed.seconds / in_steps, *accuracies]


def run_all(options: argparse.Namespace, cases: dict[str, Case]) -> dict[tuple, np.ndarray]:
    """For each feed and case, (1 + tests, seeds) results. An early stop leaves whole seeds."""
    # A quick run still reaches a second epoch.
    steps = 40 if options.quick else STEPS
    first = trials.seeds(options, 70)[0]
    seeds = range(first, first + (1 if options.quick else options.seeds))
    found = {pair: [] for pair in itertools.product(FEEDS, cases)}
    for seed, title, feed in itertools.product(seeds, cases, FEEDS):
        run = partial(trial, cases[title], FEEDS[feed], steps, seed)
        found[feed, title].append(trials.recorded(options, ("Diverse", title, feed, seed), run))
    return {pair: np.array(results).T for pair, results in found.items()}


def main(arguments: list[str] | None = None) -> None:
    parser = trials.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=4, help="the number of runs in each cell")
    options = parser.parse_args(arguments)
    cases = trials.cases(options)
    cases = trials.long_tails_with_copies(cases["Long-tailed"]) | cases
    if options.quick:
        cases = {"Balanced": replace(cases["Balanced"], batch_size=8)}
    # Then CPU time is work, and not the waiting of idle threads.
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    found = run_all(options, cases)
    torch.set_num_threads(threads)

    accuracies = {feed: np.vstack([found[feed, title][1:] for title in cases]) for feed in FEEDS}

    def changes(feed: str, base: str) -> list[str]:
        return [mean_and_error(row, 1, "+") for row in accuracies[feed] - accuracies[base]]

    rows = [[SHUFFLING, *(mean_and_error(row, 1) for row in accuracies[SHUFFLING])]]
    rows += [[feed, *changes(feed, SHUFFLING)] for feed in FEEDS if feed != SHUFFLING]
    rows.append(["With `labels`, against class-balanced", *changes(WITH_LABELS, CLASS_BALANCED)])
    columns = [name for case in cases.values() for name in case.tests]
    print_table("Accuracy, then changes", ["Batches", *columns], rows)
    rows = [[feed, *(f"{found[feed, title][0].mean():.0f}%" for title in cases)] for feed in FEEDS]
    print_table("CPU time added to the training steps, on one thread", ["Batches", *cases], rows)


if __name__ == "__main__":
    main()
