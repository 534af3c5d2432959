"""Compare core rules, numbers of cores and bandwidths: the evidence for the defaults."""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from torch import Tensor

from examples import datasets
from examples.tables import mean_and_error, print_table
from torch_coredpp.evaluation.baselines import KMeansDPP

from . import genes
from .accuracy import Truth, generator

SAMPLERS = ["uniform", "K++", "medoid", "volume", "match"]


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


def distances(truth: Truth, size: int, seeds: range) -> list[str]:
    makers = [
        lambda seed: truth.uniform,
        lambda seed: KMeansDPP(truth.embeddings, truth.k, size, kernel=truth.kernel, seed=seed),
        *(partial(truth.fit, size, core_rule=rule) for rule in ("medoid", "volume", "match")),
    ]
    scores = ([truth.distance(make(seed), seed) for seed in seeds] for make in makers)
    return [mean_and_error(values, 3) for values in scores]


def gap(truth: Truth, size: int | None, seeds: range, rule: str = "medoid") -> str:
    fits = {seed: truth.fit(size, seed, core_rule=rule) for seed in seeds}
    draws = (dpp.sample(truth.draws, generator=generator(seed)) for seed, dpp in fits.items())
    return mean_and_error(map(truth.gap_closed, draws))


def truths(data: dict[str, Tensor], count: int, *more: float) -> Iterator[tuple[str, Truth]]:
    return ((name, Truth(rows[:count], *more)) for name, rows in data.items())


def main(arguments: list[str] | None = None) -> None:
    parser = datasets.parser(__doc__)
    parser.add_argument("--genes", type=Path, help=genes.HELP)
    options = parser.parse_args(arguments)
    data, quick = load(options), options.quick
    seeds, few, many = (range(1), 100, 100) if quick else (range(5), 2000, 3000)
    sizes, draws = ([24], 100) if quick else ([24, 64, 100], 10_000)
    print_table(
        f"Total variation, N={few}, k=6",
        ["Data", "M", *SAMPLERS],
        (
            [name, size, *distances(truth, size, seeds)]
            for name, truth in truths(data, few, 6, draws)
            for size in sizes
        ),
    )
    cases = [(6, [24, 64, 128], 10_000), (16, [32, 64, 128], 3000), (64, [128, 256, 512], 500)]
    for k, choices, batches in [(6, [24], 100)] if quick else cases:
        print_table(
            f"Share of the log-det gap closed, N={many}, k={k}",
            ["Data", "Rule", *(f"M={size}" for size in choices)],
            (
                [name, rule, *(gap(truth, size, seeds, rule) for size in choices)]
                for name, truth in truths(data, many, k, batches)
                for rule in ("medoid", "volume")
            ),
        )
    mnist = data["MNIST pixels"]
    print_table(
        f"MNIST by bandwidth: total variation at M={sizes[-1]}, and the last gap at the default M",
        ["Bandwidth, against the default", *SAMPLERS, "Gap closed"],
        (
            [
                width,
                *distances(Truth(mnist[:few], 6, draws, width), sizes[-1], seeds),
                gap(Truth(mnist[:many], k, batches, width), None, seeds),
            ]
            for width in ([2] if quick else [0.5, 0.71, 1.41, 2])
        ),
    )


if __name__ == "__main__":
    main()
