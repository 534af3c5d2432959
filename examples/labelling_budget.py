"""Choose which images to label from their ResNet-18 embeddings, then train a linear classifier."""

import argparse
import warnings

import torch
from sklearn.cluster import KMeans
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import balanced_accuracy_score
from torch import Tensor

from torch_coredpp import select

from . import datasets
from .tables import mean_and_error, print_table

POOL_SHARE = 0.8


def nearest_to_centres(rows: Tensor, budget: int, seed: int) -> Tensor:
    clusters = KMeans(budget, n_init=1, random_state=seed).fit(rows.numpy())
    distances = torch.tensor(clusters.transform(rows.numpy()))
    return distances.masked_fill(
        torch.tensor(clusters.labels_)[:, None] != torch.arange(budget), torch.inf
    ).argmin(0)


def farthest_points(rows: Tensor, budget: int, seed: int) -> Tensor:
    picks, gaps = [seed % len(rows)], torch.full((len(rows),), torch.inf)
    while len(picks) < budget:
        gaps = torch.minimum(gaps, (rows - rows[picks[-1]]).norm(dim=1))
        picks.append(int(gaps.argmax()))
    return torch.tensor(picks)


# The pool arrives shuffled, so its first rows are a random choice.
CHOOSERS = {
    "random": lambda rows, budget, seed: torch.arange(budget),
    "k-means": nearest_to_centres,
    "farthest point": farthest_points,
    "select, sample": lambda rows, budget, seed: select(rows, budget, seed=seed),
    "select, greedy": lambda rows, budget, seed: select(rows, budget, method="greedy"),
}


def trial(
    name: str, pool: tuple[Tensor, Tensor], test: tuple[Tensor, Tensor], budget: int, seed: int
) -> tuple[float, int]:
    """Balanced accuracy and the number of classes found. Each seed sees its own 80% of the pool."""
    order = torch.randperm(len(pool[0]), generator=torch.Generator().manual_seed(seed))
    order = order[: int(POOL_SHARE * len(order))]
    chosen = order[CHOOSERS[name](pool[0][order], budget, seed)]
    rows, labels = pool[0][chosen].numpy(), pool[1][chosen].numpy()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The number of unique classes")
        guesses = LogisticRegression(max_iter=1000).fit(rows, labels).predict(test[0].numpy())
    return 100 * balanced_accuracy_score(test[1].numpy(), guesses), len(set(labels))


def load(options: argparse.Namespace, train: bool) -> tuple[Tensor, Tensor]:
    images, labels = (
        data[: 300 if options.quick else 10_000] for data in datasets.fashion_mnist(options, train)
    )
    name = "fashion-train" if train else "fashion-test"
    return datasets.resnet_embeddings(images, name, options.quick), labels


def main(arguments: list[str] | None = None) -> None:
    options = datasets.parser(__doc__).parse_args(arguments)
    (rows, labels), test = load(options, True), load(options, False)
    budgets, seeds = ([20], range(1)) if options.quick else ([20, 100, 300], range(10))
    for title, items in (("Balanced", slice(None)), ("Long-tailed", datasets.long_tailed(labels))):
        pool, table = (rows[items], labels[items]), []
        for name in CHOOSERS:
            table.append([name])
            for budget in budgets:
                accuracies, found = zip(
                    *(trial(name, pool, test, budget, seed) for seed in seeds), strict=True
                )
                table[-1].append(f"{mean_and_error(accuracies, 1)} ({sum(found) / len(found):.1f})")
        print_table(
            f"{title} pool of {len(pool[0]):,}: balanced accuracy (classes), {len(seeds)} seeds",
            ["Choice", *(f"{budget} labels" for budget in budgets)],
            table,
        )


if __name__ == "__main__":
    main()
