"""Choose what to label from embeddings alone, then train a linear classifier on those labels."""

import argparse
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from torch import Tensor

from examples import datasets, texts
from examples.tables import mean_and_error, print_table
from torch_coredpp import select

from ..measuring import peers

POOL = 2500
# Rows and labels.
Data = tuple[np.ndarray, np.ndarray]
Chooser = Callable[[np.ndarray, int, int], Sequence[int]]


def ours(method: str) -> Chooser:
    return lambda rows, k, seed: select(rows, k, method=method, seed=seed).tolist()


def choosers(quick: bool) -> dict[str, tuple[Chooser, bool]]:
    """Each way to choose, and whether its first picks are its choice for a smaller budget."""
    found = {
        "`representative`": (ours("representative"), True),
        # The pool arrives shuffled.
        "Random": (lambda rows, k, seed: range(k), True),
        "k-means": (peers.nearest_to_centres, False),
    }
    if peers.has("skactiveml", quick):
        herding = partial(peers.activeml, "MaxHerding")
        found["TypiClust"] = (partial(peers.activeml, "TypiClust"), False)
        found["MaxHerding"] = (herding, True)
        found["MaxHerding, gamma=1"] = (partial(herding, metric_dict={"gamma": 1}), True)
    return found


def load(options: argparse.Namespace) -> dict[str, tuple[Data, Data]]:
    """Each set's pool and the rows to score on. To validate, those are cut from the pool."""

    def fashion(train: bool) -> tuple[Tensor, Tensor]:
        count, name = 300 if options.quick else 10_000, "train" if train else "test"
        images, labels = (data[:count] for data in datasets.fashion_mnist(options, train))
        return datasets.resnet_embeddings(images, f"fashion-{name}", options.quick), labels

    digits, values = datasets.mnist()
    sets = {
        "Fashion": (fashion(True), fashion(False)),
        "MNIST": [
            (digits[part].flatten(1), values[part]) for part in (slice(3500), slice(3500, None))
        ],
        **{
            name: [texts.labelled(options, name, train) for train in (True, False)]
            for name in texts.SETS
        },
    }
    if options.validate:
        sets = {
            name: [(x[part], y[part]) for part in (slice(1000, None), slice(1000))]
            for name, ((x, y), _) in sets.items()
        }
    (rows, labels), test = sets.pop("Fashion")
    tail = datasets.long_tailed(labels)
    sets = {
        "Fashion": ((rows, labels), test),
        "Long-tailed": ((rows[tail], labels[tail]), test),
    } | sets
    return {name: tuple((x.numpy(), y.numpy()) for x, y in pair) for name, pair in sets.items()}


def draw_pool(data: Data, seed: int, quick: bool) -> Data:
    size = min(100 if quick else POOL, int(0.8 * len(data[1])))
    chosen = np.random.default_rng(seed).permutation(len(data[1]))[:size]
    return data[0][chosen], data[1][chosen]


def probe(pool: Data, chosen: Sequence[int]) -> Callable[[np.ndarray], np.ndarray]:
    """Maps rows to class probabilities. A common spread lets one penalty suit all sets."""
    scale, chosen = 10 / np.sqrt(pool[0].var(0).sum()), list(chosen)
    model = LogisticRegression(max_iter=300).fit(scale * pool[0][chosen], pool[1][chosen])

    def probabilities(rows: np.ndarray) -> np.ndarray:
        found = np.zeros((len(rows), pool[1].max() + 1))
        found[:, model.classes_] = model.predict_proba(scale * rows)
        return found

    return probabilities


def accuracy(pool: Data, chosen: Sequence[int], test: Data) -> float:
    """The mean over classes, in per cent."""
    hits = probe(pool, chosen)(test[0]).argmax(1) == test[1]
    return 100 * np.mean([hits[test[1] == label].mean() for label in np.unique(test[1])])


def one_round(
    chooser: Chooser, nested: bool, pool: Data, test: Data, budgets: list[int], seed: int
) -> list[float]:
    whole = chooser(pool[0], budgets[-1], seed) if nested else None
    return [
        accuracy(pool, whole[:k] if nested else chooser(pool[0], k, seed), test) for k in budgets
    ]


def active(method: str, pool: Data, test: Data, step: int, rounds: int) -> list[float]:
    """The accuracy after each round. All methods start from the same representative picks."""
    held, scores = select(pool[0], step, method="representative").tolist(), []
    for _ in range(rounds):
        top = np.sort(probe(pool, held)(pool[0]))[:, -2:]
        uncertainty = 1 - (top[:, 1] - top[:, 0])
        if method in ("Random", "Uncertainty alone"):
            order = range(len(top)) if method == "Random" else np.argsort(-uncertainty)
            held += [item for item in order if item not in held][:step]
        else:
            quality = uncertainty if "uncertainty" in method else None
            held += select(
                pool[0], step, method="representative", given=held, quality=quality
            ).tolist()
        scores.append(accuracy(pool, held, test))
    return scores


def summary(name: str, scores: np.ndarray, stages: Sequence[int]) -> list[str]:
    """A table's row from (sets, seeds, stages) scores."""
    means = [*scores.mean((1, 2)), *scores.mean((0, 1))[list(stages)]]
    return [name, *(f"{mean:.1f}" for mean in means), mean_and_error(scores.mean((0, 2)), 1)]


def large_pools(options: argparse.Namespace, seeds: range) -> Iterator[list[str]]:
    """Pools too large for the exact greedy: 50,000 images, or 18,000 with a long tail."""
    (images, labels), test = (datasets.fashion_mnist(options, train) for train in (True, False))
    rows = datasets.principal_components(torch.cat([images, test[0]]).flatten(1), 128).numpy()
    data, test = (rows[: len(labels)], labels.numpy()), (rows[len(labels) :], test[1].numpy())
    ways = [
        (ours("representative"), True),
        (partial(peers.nearest_to_centres, minibatch=True), False),
    ]
    ways.append((lambda rows, k, seed: range(k), True))
    budgets = [20] if options.quick else [20, 100, 300]
    tail = datasets.long_tailed(labels, 30).numpy()
    for name, index, size in (
        ("Balanced", np.arange(len(labels)), 50_000),
        ("Long-tailed", tail, 18_000),
    ):
        scores = []
        for seed in seeds:
            shuffled = np.random.default_rng(seed).permutation(index)
            chosen = shuffled[: 100 if options.quick else size]
            pool = data[0][chosen], data[1][chosen]
            scores.append([np.mean(one_round(*way, pool, test, budgets, seed)) for way in ways])
        yield [
            f"{name}, {len(chosen):,}",
            *(mean_and_error(some, 1) for some in zip(*scores, strict=True)),
        ]


def main(arguments: list[str] | None = None) -> None:
    parser = datasets.parser(__doc__)
    parser.add_argument("--validate", action="store_true", help="other seeds, and no test data")
    parser.add_argument("--large", action="store_true", help="only the large pools")
    options = parser.parse_args(arguments)
    warnings.simplefilter("ignore")
    quick = options.quick
    seeds = range(1) if quick else range(100, 102) if options.validate else range(5)
    if not options.validate:
        header = ["Pool", "`representative`", "k-means", "Random"]
        print_table(
            "Balanced accuracy, as a mean over budgets", header, large_pools(options, seeds)
        )
    if options.large:
        return
    sets = load(options)
    budgets, step, rounds = ([20], 10, 1) if quick else ([20, 100, 300], 50, 5)

    def scores(trial: Callable[[Data, Data, int], list[float]]) -> np.ndarray:
        return np.array(
            [
                [trial(draw_pool(data, seed, quick), test, seed) for seed in seeds]
                for data, test in sets.values()
            ]
        )

    print_table(
        f"Balanced accuracy by set and by budget, {len(seeds)} seeds",
        ["Choice", *sets, *(f"{budget} labels" for budget in budgets), "Mean"],
        (
            summary(
                name,
                scores(
                    lambda pool, test, seed, way=way: one_round(*way, pool, test, budgets, seed)
                ),
                range(len(budgets)),
            )
            for name, way in choosers(quick).items()
        ),
    )
    print_table(
        f"Active learning: {step} labels, then {rounds} rounds of {step}",
        ["Each round", *sets, f"{2 * step} labels", f"{(rounds + 1) * step} labels", "Mean"],
        (
            summary(
                name,
                scores(lambda pool, test, _, name=name: active(name, pool, test, step, rounds)),
                (0, -1),
            )
            for name in ("`given` and uncertainty", "`given` alone", "Uncertainty alone", "Random")
        ),
    )


if __name__ == "__main__":
    main()
