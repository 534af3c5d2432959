"""What large batches cost: `CoreDPP` in blocks, `diverse_loader` and the adaptive sampler."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from examples import datasets
from examples.tables import print_table
from torch_coredpp import AdaptiveBatchSampler, CoreDPP, diverse_loader

from ..measuring.isolation import isolated
from ..measuring.timing import describe, product, race, show, timed

Rows = Iterator[list[str]]
SIZES = (64, 512, 4096, 8192)
SAMPLERS = {
    "dpp": "`diverse_loader`",
    "cover": '`diverse_loader(mode="cover")`',
    "adaptive": "`AdaptiveBatchSampler`",
}


def load(options: argparse.Namespace) -> tuple[Tensor, Tensor]:
    images, labels = datasets.fashion_mnist(options)
    return datasets.principal_components(images.flatten(1), 128), labels


def blocks_and_dense(rows: Tensor, k: int, blocks: int | None) -> Rows:
    count = len(rows) // 5
    copies = rows[torch.arange(4 * count) % 20] + 0.02 * torch.randn(4 * count, rows.shape[1])
    for name, data in {
        "Fashion-MNIST": rows,
        "80% near copies": torch.cat([rows[:count], copies]),
    }.items():
        dense_time, dense = timed(partial(CoreDPP(k, blocks=1, seed=0).fit, data))
        blocked = CoreDPP(k, blocks=blocks, seed=0)
        (time,) = race(partial(blocked.fit, data), rounds=3)
        draws = torch.rand(20, len(data)).topk(k).indices, dense.sample(20), blocked.sample(20)
        uniform, full, ours = (
            torch.stack(
                [dense.kernel(*[data[some].double()] * 2).logdet() for some in subsets]
            ).mean()
            for subsets in draws
        )
        gap = f"{(ours - uniform) / (full - uniform):.2f}"
        yield [name, gap, show(time), show(dense_time), f"{dense_time / time:.1f}×"]


def loader_epoch(rows: Tensor, size: int, mode: str) -> list:
    return list(diverse_loader(rows, rows, size, mode=mode).batch_sampler)


def adaptive_epoch(rows: Tensor, labels: Tensor, size: int) -> Callable[[], None]:
    """The sampler's own work in an epoch: dealing it, and observing every batch."""
    sampler = AdaptiveBatchSampler(len(rows), size, labels=labels)
    losses = torch.rand(len(rows))
    for some in torch.arange(len(rows)).split(1 << 14):
        sampler.observe(some, rows[some], losses[some])

    def epoch() -> None:
        for batch in sampler:
            some = torch.tensor(batch)
            sampler.observe(some, rows.index_select(0, some), losses[some])

    return epoch


def prepare_epoch(options: argparse.Namespace, mode: str) -> Callable[[], object]:
    rows, labels = load(options)
    if mode == "adaptive":
        return adaptive_epoch(rows, labels, SIZES[-1])
    return partial(loader_epoch, rows, SIZES[-1], mode)


def epochs(options: argparse.Namespace, rows: Tensor, labels: Tensor, sizes: tuple) -> Rows:
    for mode, name in SAMPLERS.items():
        if mode == "adaptive":
            jobs = [adaptive_epoch(rows, labels, size) for size in sizes]
        else:
            jobs = [partial(loader_epoch, rows, size, mode) for size in sizes]
        if options.quick:
            yield [name, *map(show, race(*jobs, rounds=1)), "", ""]
            continue
        times = race(*jobs, rounds=3)
        ratio = times[sizes.index(4096)] / times[sizes.index(64)]
        memory = isolated(prepare_epoch, options, mode).memory
        yield [name, *map(show, times), f"{ratio:.1f}×", memory]


def prepare_imagenet(count: int) -> Callable[[], object]:
    labels = torch.arange(count) % 1000
    rows = torch.randn(count, 32).add_(torch.randn(1000, 32)[labels])
    return adaptive_epoch(rows, labels, 1024)


def fits_with_labels(count: int, classes: int, sizes: tuple[int, ...]) -> Rows:
    """On Gaussian classes whose sizes fall a hundredfold."""
    labels = torch.multinomial(0.01 ** torch.linspace(0, 1, classes), count, replacement=True)
    rows = torch.randn(count, 32).add_(torch.randn(classes, 32)[labels])
    for k in sizes:
        dpp = CoreDPP(k, seed=0)
        plain, labelled = race(
            partial(dpp.fit, rows), partial(dpp.fit, rows, labels=labels), rounds=2
        )
        probs = dpp.inclusion_probs()
        error = (labels.bincount(probs) * classes / k - 1).abs().max()
        yield [f"{k:,}", show(plain), show(labelled), f"{labelled / plain:.2f}×", f"{error:.2%}"]


def main(arguments: list[str] | None = None) -> None:
    parser = datasets.parser(__doc__)
    parser.add_argument("--only-shares", action="store_true", help="stop after the first table")
    options = parser.parse_args(arguments)
    torch.manual_seed(0)
    quick = options.quick
    print(describe(torch.device("cpu")))
    print_table(
        "A fit with equal shares for many classes",
        ["k", "Plain fit", "With `labels`", "Ratio", "Largest error of a share"],
        fits_with_labels(1000, 4, (4,)) if quick else fits_with_labels(10**6, 1000, (64, 1024)),
    )
    if options.only_shares:
        return
    rows, labels = load(options)
    print_table(
        "Blocks against one dense core kernel",
        ["Data", "Share of its gap", "Fit", "Its fit", "Ratio"],
        blocks_and_dense(rows[:400], 8, 2) if quick else blocks_and_dense(rows[:40_000], 512, None),
    )
    sizes = SIZES[: 1 if quick else None]
    header = [
        "Sampler",
        *(f"{size:,}" for size in sizes),
        "4,096 against 64",
        "Memory at the largest",
    ]
    print_table(
        "An epoch, with any fit, by batch size", header, epochs(options, rows, labels, sizes)
    )
    if not quick:
        count = 1_281_167
        cost = isolated(prepare_imagenet, count)
        unit = product(torch.randn(count, 32))
        row = [f"{count:,}", show(cost.seconds), f"{cost.seconds / unit:.1f}", cost.memory]
        header = ["Items", "Time", "In products", "Memory"]
        print_table("An adaptive epoch, in 1,000 classes and batches of 1,024", header, [row])


if __name__ == "__main__":
    main()
