"""Compare the core rules and the numbers of cores: the evidence for the defaults."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from torch import Tensor

from examples import datasets
from examples.tables import mean_and_error, print_table
from torch_coredpp.evaluation.baselines import KMeansDPP

from . import genes
from .accuracy import Truth, generator


def load(options: argparse.Namespace) -> dict[str, Tensor]:
    images = datasets.fashion_mnist(options)[0][: 200 if options.quick else 10_000]
    data = {
        "MNIST pixels": datasets.mnist()[0],
        "Fashion pixels": images,
        "Fashion ResNet": datasets.resnet_embeddings(images, "fashion-train", options.quick),
    }
    if options.genes:
        # Some genes have the same features, and a batch with two of them has no log determinant.
        rows = genes.genes(options.genes)
        data["GENES"] = rows[np.sort(np.unique(rows.numpy(), axis=0, return_index=True)[1])]
    return data


def distances(name: str, truth: Truth, sizes: list[int], seeds: range) -> Iterator[list[object]]:
    for size in sizes:
        makers = [
            lambda seed: truth.uniform,
            lambda seed, m=size: KMeansDPP(
                truth.embeddings, truth.k, m, kernel=truth.kernel, seed=seed
            ),
            *(
                lambda seed, m=size, rule=rule: truth.fit(m, seed, core_rule=rule)
                for rule in ("medoid", "volume", "match")
            ),
        ]
        scores = ([truth.distance(make(seed), seed) for seed in seeds] for make in makers)
        yield [name, size, *(mean_and_error(values, 3) for values in scores)]


def gaps(name: str, truth: Truth, sizes: list[int], seeds: range) -> Iterator[list[object]]:
    for rule in ("medoid", "volume"):
        row: list[object] = [name, rule]
        for size in sizes:
            fits = (truth.fit(size, seed, core_rule=rule) for seed in seeds)
            draws = (
                dpp.sample(truth.draws, generator=generator(seed)) for seed, dpp in enumerate(fits)
            )
            row.append(mean_and_error(map(truth.gap_closed, draws)))
        yield row


def main(arguments: list[str] | None = None) -> None:
    parser = datasets.parser(__doc__)
    parser.add_argument("--genes", type=Path, help=genes.HELP)
    options = parser.parse_args(arguments)
    data, seeds = load(options), range(1 if options.quick else 5)
    count, sizes, draws = (100, [24], 100) if options.quick else (2000, [24, 64, 100], 10_000)
    print_table(
        f"Total variation, N={count}, k=6",
        ["Data", "M", "uniform", "K++", "medoid", "volume", "match"],
        (
            row
            for name, rows in data.items()
            for row in distances(name, Truth(rows[:count], 6, draws), sizes, seeds)
        ),
    )
    cases = [(6, [24, 64, 128], 10_000), (16, [32, 64, 128], 3000), (64, [128, 256, 512], 500)]
    count = 100 if options.quick else 3000
    for k, sizes, draws in [(6, [24], 100)] if options.quick else cases:
        print_table(
            f"Share of the log-det gap closed, N={count}, k={k}",
            ["Data", "Rule", *(f"M={size}" for size in sizes)],
            (
                row
                for name, rows in data.items()
                for row in gaps(name, Truth(rows[:count], k, draws), sizes, seeds)
            ),
        )


if __name__ == "__main__":
    main()
