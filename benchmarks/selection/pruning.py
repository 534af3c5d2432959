"""What a selection buys: train on a share of the data, or on items like those of a target."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from examples import datasets, texts
from examples.networks import small_mlp
from examples.tables import mean_and_error, print_table
from torch_coredpp import select
from torch_coredpp.clusters.kmeans import lloyd
from torch_coredpp.support.numerics import nearest

from ..training import trials
from ..training.feeds import Feed
from ..training.trials import Case, Data, cut

SHARES = (0.1, 0.3, 0.5)
FOLDS = 50
STEPS = 1000


def k_means(rows: Tensor, k: int) -> Tensor:
    """Our own: the member nearest each centre after four Lloyd steps, then random items."""
    _, distances, labels = lloyd(rows, rows[:k], nearest(rows, rows[:k])[1], 4)
    least = distances.new_zeros(k).scatter_reduce_(0, labels, distances, "amin", include_self=False)
    return (distances > least[labels]).byte().argsort(stable=True)[:k]


def on_folds(rows: Tensor, k: int) -> Tensor:
    """Our own facility location within random folds, which is how InstructLab scales it."""
    return select(rows, k, method="representative", labels=torch.arange(len(rows)) % FOLDS)


# Each pool arrives shuffled.
CHOOSERS = {
    "Random": lambda rows, k: torch.arange(k),
    '`"representative"`': partial(select, method="representative"),
    "Nearest to k-means centres": k_means,
    "Facility location on 50 folds": on_folds,
}


def accuracy(data: Data, test: Data, seed: int, quick: bool) -> float:
    classes, spread = 1 + int(max(data[1].max(), test[1].max())), test[0].std()
    data, test = ((rows / spread, labels) for rows, labels in (data, test))
    case = Case(
        data, {"": test}, partial(small_mlp, data[0].shape[1], classes), min(64, len(data[1]))
    )
    return trials.trial(case, Feed, 3 if quick else STEPS, seed)[0][0]


def pools(options: argparse.Namespace) -> dict[str, tuple[Callable[[], Data], Data]]:
    """Each set's way to draw a pool, and its test data."""
    (images, labels), test = (datasets.fashion_mnist(options, train) for train in (True, False))
    rows = datasets.principal_components(torch.cat([images, test[0]]).flatten(1), 128)
    fashion, test = (rows[: len(labels)], labels), (rows[len(labels) :], test[1])
    news, news_test = (texts.labelled(options, "20 Newsgroups", train) for train in (True, False))
    size, tail = 200 if options.quick else 24_000, cut(fashion, datasets.long_tailed(labels))

    def some(data: Data, count: int) -> Data:
        return cut(data, torch.randperm(len(data[1]))[:count])

    def redundant() -> Data:
        """A quarter are distinct, and the rest noisy copies of a twentieth of those."""
        plain = some(fashion, size // 4)
        copied, classes = cut(plain, torch.randint(size // 80, (size * 3 // 4,)))
        return some(trials.join(plain, (copied + 0.02 * torch.randn_like(copied), classes)), size)

    return {
        "Balanced": (partial(some, fashion, size), test),
        "Long-tailed": (partial(some, tail, min(size, len(tail[1]) * 4 // 5)), test),
        "75% near copies": (redundant, test),
        "20 Newsgroups": (partial(some, news, min(size, len(news[1]) * 4 // 5)), news_test),
    }


def shares(options: argparse.Namespace) -> Iterator[list[str]]:
    for name, (draw, test) in pools(options).items():
        for share in SHARES[: 1 if options.quick else None]:

            def run(seed: int, draw=draw, test=test, share=share) -> list[float]:
                torch.manual_seed(seed)
                pool = draw()
                picks = (choose(pool[0], int(share * len(pool[1]))) for choose in CHOOSERS.values())
                return [accuracy(cut(pool, some), test, seed, options.quick) for some in picks]

            base, *others = np.array(
                [
                    trials.recorded(options, ("Share", name, share, seed), partial(run, seed))
                    for seed in trials.seeds(options)
                ]
            ).T
            gains = (mean_and_error(scores - base, 1, "+") for scores in others)
            yield [name, f"{share:.0%}", mean_and_error(base, 1), *gains]


def towards_a_target(options: argparse.Namespace) -> Iterator[list[str]]:
    """The task is five newsgroups of the twenty. A few of its posts, unlabelled, are the target."""
    pool, test = (texts.labelled(options, "20 Newsgroups", train) for train in (True, False))
    task = cut(test, (test[1] >= 1) & (test[1] <= 5))
    for k in (20,) if options.quick else (100, 1000):
        scores = []
        for seed in trials.seeds(options):
            torch.manual_seed(seed)
            target, rest = torch.randperm(len(task[1])).tensor_split([len(task[1]) // 4])
            picks = (
                torch.randperm(len(pool[1]))[:k],
                select(pool[0], k, method="representative", target=task[0][target]),
                nearest(pool[0], task[0][target])[0].argsort()[:k],
            )
            scores.append(
                [accuracy(cut(pool, p), cut(task, rest), seed, options.quick) for p in picks]
            )
        yield [f"{k:,}", *(mean_and_error(column, 1) for column in zip(*scores, strict=True))]


def main(arguments: list[str] | None = None) -> None:
    parser = datasets.parser(__doc__)
    parser.add_argument("--resume", action="store_true", help="keep the runs found under --out")
    parser.set_defaults(validate=False)
    options = parser.parse_args(arguments)
    header = ["Picks", "Random", "`target=`", "Nearest the target"]
    print_table("Accuracy on a task within the pool", header, towards_a_target(options))
    print_table("Balanced accuracy, then gains", ["Data", "Share", *CHOOSERS], shares(options))


if __name__ == "__main__":
    main()
