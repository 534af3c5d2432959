"""What is in a batch: how typical cover batches are, and what `lengths` saves and costs."""

import argparse
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from examples import datasets, texts
from examples.tables import print_table
from torch_coredpp import AdaptiveBatchSampler, CoreDPP, CoreDPPBatchSampler

from ..measuring.timing import describe, race, show

Rows = Iterator[list[str]]
SEEDS = range(3)
CLUSTERS = 64


def breast_cancer_table() -> Tensor:
    """The 569 × 30 Wisconsin table that ships with scikit-learn, standardised."""
    from sklearn.datasets import load_breast_cancer

    table = torch.tensor(load_breast_cancer().data)
    return (table - table.mean(0)) / table.std(0)


def variance_share(rows: Tensor, k: int) -> float:
    """The variance of a cover batch's mean, over the exact variance of a shuffled batch's."""
    centred = rows.double() - rows.double().mean(0)
    shuffled = centred.square().sum(1).mean() / k * (len(rows) - k) / (len(rows) - 1)
    errors = []
    for seed in SEEDS:
        dpp = CoreDPP(k, seed=seed).fit(rows)
        batches = list(CoreDPPBatchSampler(dpp, mode="cover", seed=seed, drop_last=True))
        errors.append(centred[torch.tensor(batches)].mean(1).square().sum(1))
    return float(torch.cat(errors).mean() / shuffled)


def variances(data: dict[str, Tensor], sizes: tuple[int, ...]) -> Rows:
    for name, rows in data.items():
        shares = [f"{variance_share(rows, k):.2f}" if 2 * k <= len(rows) else "" for k in sizes]
        yield [f"{name}, {len(rows):,} × {rows.shape[1]}", *shares]


def dealing_times(rows: Tensor, sizes: tuple[int, ...]) -> list[str]:
    samplers = [CoreDPPBatchSampler(CoreDPP(k, seed=0).fit(rows), mode="cover") for k in sizes]
    return [show(time) for time in race(*(partial(list, s) for s in samplers), rounds=3)]


def replacement_costs(data: dict[str, Tensor], sizes: tuple[int, ...]) -> Rows:
    for name, rows in data.items():
        for k in sizes:
            dpp = CoreDPP(k, seed=0).fit(rows)
            samplers = [CoreDPPBatchSampler(dpp, replacement=flag) for flag in (True, False)]
            seen = [len(torch.tensor(list(sampler)).unique()) / len(rows) for sampler in samplers]
            # An item that is expected less than once cannot be seen more often than that.
            most = float((len(samplers[0]) * dpp.inclusion_probs()).clamp_max(1).mean())
            independent, without = race(*(partial(list, sampler) for sampler in samplers), rounds=5)
            shares = [f"{share:.0%}" for share in (*seen, most)]
            yield [name, str(k), *shares, f"{without / independent:.2f}"]


def variety(batches: list[list[int]], clusters: Tensor) -> str:
    """The mean number of clusters in a batch."""
    return f"{sum(len(clusters[batch].unique()) for batch in batches) / len(batches):.1f}"


def shuffled_batches(count: int, k: int, lengths: Tensor | None) -> list[list[int]]:
    """An adaptive sampler shuffles until it has observed something."""
    samplers = [AdaptiveBatchSampler(count, k, seed=seed, lengths=lengths) for seed in SEEDS]
    return [batch for sampler in samplers for batch in sampler]


def padding(batches: Iterable[list[int]], lengths: Tensor) -> str:
    """Padded tokens over real ones."""
    padded = 0
    real = 0
    for batch in batches:
        padded += len(batch) * int(lengths[batch].max())
        real += int(lengths[batch].sum())
    return f"{padded / real:.2f}"


def adaptive_batches(
    rows: Tensor, topics: Tensor, k: int, **options: Tensor | None
) -> list[list[int]]:
    """The batches of three planned epochs, while a linear probe learns the topics."""
    torch.manual_seed(0)
    sampler = AdaptiveBatchSampler(len(rows), k, **options)
    probe = torch.nn.Linear(rows.shape[1], int(topics.max()) + 1)
    optimizer = torch.optim.Adam(probe.parameters(), 0.03)
    batches = []
    for _ in range(4):
        for batch in sampler:
            logits = probe(rows[batch])
            losses = torch.nn.functional.cross_entropy(logits, topics[batch], reduction="none")
            sampler.observe(batch, rows[batch], losses)
            optimizer.zero_grad()
            losses.mean().backward()
            optimizer.step()
            batches.append(batch)
    return batches[len(sampler) :]


def module_batches(dpp: CoreDPP, **options: Any) -> list[list[int]]:
    sampler = CoreDPPBatchSampler(dpp, **options)
    return [batch for _ in range(3) for batch in sampler]


def paddings(rows: Tensor, topics: Tensor, lengths: Tensor, sizes: tuple[int, ...]) -> Rows:
    """Padding and variety with no lengths, the true ones, and those dealt to items at random."""
    from sklearn.cluster import KMeans

    clusters = torch.tensor(KMeans(CLUSTERS, n_init=1, random_state=0).fit_predict(rows))
    unrelated = lengths[torch.randperm(len(lengths))]
    for k in sizes:
        dpp = CoreDPP(k, seed=0).fit(rows)
        samplers = {
            "Shuffling": partial(shuffled_batches, len(rows), k),
            '`mode="dpp"`': partial(module_batches, dpp),
            "`replacement=False`": partial(module_batches, dpp, replacement=False),
            '`mode="cover"`': partial(module_batches, dpp, mode="cover", drop_last=True),
            "`AdaptiveBatchSampler`": partial(adaptive_batches, rows, topics, k),
            "`AdaptiveBatchSampler(labels=...)`": partial(
                adaptive_batches, rows, topics, k, labels=topics
            ),
        }
        for name, batches in samplers.items():
            epochs = [batches(lengths=given) for given in (None, lengths, unrelated)]
            ratios = [padding(epoch, lengths) for epoch in epochs[:2]]
            yield [name, str(k), *ratios, *(variety(epoch, clusters) for epoch in epochs)]


def main(arguments: list[str] | None = None) -> None:
    options: argparse.Namespace = datasets.parser(__doc__).parse_args(arguments)
    torch.manual_seed(0)
    print(describe(torch.device("cpu")))
    images = datasets.principal_components(datasets.fashion_mnist(options)[0].flatten(1), 64)
    news, topics = texts.labelled(options, "Reuters R52")
    data = {
        "Fashion-MNIST components": images[:1000] if options.quick else images,
        "Breast cancer table": breast_cancer_table(),
        "Reuters R52 under MiniLM": news,
        "Gaussian noise": torch.randn(500 if options.quick else 20_000, 16),
    }
    sizes = (8,) if options.quick else (8, 64, 512)
    header = ["Data", *(f"k={k}" for k in sizes)]
    print_table("Variance of a batch's mean, over shuffling's", header, variances(data, sizes))

    sizes = (8,) if options.quick else (2, 8, 64, 256, 512, 4096, 8192)
    header = [f"k={k:,}" for k in sizes]
    print_table("Time to deal a cover epoch", header, [dealing_times(images, sizes)])

    real = {"Fashion-MNIST components": images, "Reuters R52 under MiniLM": news}
    rows = replacement_costs(real, (8,) if options.quick else (32, 64, 128, 512))
    header = ["Data", "Batch size", "Independent", "Without", "Most possible", "Time ratio"]
    print_table("Items seen in an epoch, with and without replacement", header, rows)

    lengths = texts.token_counts(options, "Reuters R52")
    rows = paddings(news, topics, lengths, (16,) if options.quick else (32, 64))
    header = ["Sampler", "Batch size", "Padding", "With `lengths`"]
    header += ["Clusters", "With `lengths`", "With unrelated lengths"]
    print_table("Padded tokens over real ones, and clusters in a batch", header, rows)


if __name__ == "__main__":
    main()
