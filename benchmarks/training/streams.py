"""`diverse_stream`: does a quarter of a stream train as well as all of it, and at what cost?"""

import argparse
import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from examples import datasets
from examples.networks import balanced_accuracy, small_mlp
from examples.tables import mean_and_error, print_table
from torch_coredpp import diverse_stream

from ..measuring.isolation import isolated
from ..measuring.timing import describe, race
from . import trials
from .trials import Data

BATCH_SIZE = 64
WINDOW = 4096
SHARE = 0.25
MEDIAN_SCENE = 3


def correlated(images: Data, generator: torch.Generator, deviation: float = 1.5) -> Data:
    """As many frames as there are images. A scene is one image under changing light and noise.

    The logarithm of a scene's number of frames is normal, with this standard `deviation`.
    """
    count = len(images[1])
    logs = math.log(MEDIAN_SCENE) + deviation * torch.randn(count, generator=generator)
    scenes = torch.randperm(count, generator=generator).repeat_interleave(logs.exp().ceil().long())
    frames, labels = trials.cut(images, scenes[:count])
    light = 1 + 0.05 * torch.randn(count, 1, generator=generator)
    return light * frames + 0.05 * torch.randn(frames.shape, generator=generator), labels


def independent(images: Data, generator: torch.Generator) -> Data:
    return trials.cut(images, torch.randperm(len(images[1]), generator=generator))


def long_tailed(images: Data, generator: torch.Generator) -> Data:
    return independent(trials.cut(images, datasets.long_tailed(images[1])), generator)


STREAMS = {
    "Correlated": correlated,
    "Correlated, longer scenes": partial(correlated, deviation=2.0),
    "Long-tailed": long_tailed,
    "Independent": independent,
}


def shuffled_in_windows(kept: Tensor) -> Tensor:
    """Rivals get a shuffle over the same windows, so that only the choice of items differs."""
    return kept[(kept // WINDOW + torch.rand(len(kept), dtype=torch.float64)).argsort()]


def all_in_order(rows: Tensor) -> Tensor:
    return torch.arange(len(rows))


def all_shuffled(rows: Tensor) -> Tensor:
    return shuffled_in_windows(torch.arange(len(rows)))


def random_share(rows: Tensor) -> Tensor:
    return shuffled_in_windows(torch.randperm(len(rows))[: round(SHARE * len(rows))])


def every_nth(rows: Tensor) -> Tensor:
    return shuffled_in_windows(torch.arange(0, len(rows), round(1 / SHARE)))


def far_from_the_last_kept(rows: Tensor) -> Tensor:
    """Its threshold is found with hindsight, by bisection, so that it keeps the same share."""
    points = rows.numpy()

    def kept_at(threshold: float) -> list[int]:
        kept = [0]
        for item, point in enumerate(points):
            gap = point - points[kept[-1]]
            if gap @ gap > threshold:
                kept.append(item)
        return kept

    low = 0.0
    high = 4 * float(rows.square().sum(1).max())
    for _ in range(16):
        middle = (low + high) / 2
        if len(kept_at(middle)) > SHARE * len(rows):
            low = middle
        else:
            high = middle
    return shuffled_in_windows(torch.tensor(kept_at(low)))


def ours(rows: Tensor, keep: float) -> Tensor:
    seed = int(torch.randint(1 << 31, ()))
    stream = diverse_stream(range(len(rows)), rows.__getitem__, BATCH_SIZE, keep=keep, seed=seed)
    return torch.tensor(list(stream))


WAYS: dict[str, Callable[[Tensor], Tensor]] = {
    "All, in the stream's order": all_in_order,
    "All, shuffled within windows": all_shuffled,
    "All, by `diverse_stream`": partial(ours, keep=1),
    "A random quarter": random_share,
    "Every fourth item": every_nth,
    "A quarter, far from the last one kept": far_from_the_last_kept,
    "A quarter, by `diverse_stream`": partial(ours, keep=SHARE),
}


def one_pass(stream: Data, order: Tensor, test: Data) -> float:
    """The accuracy of an MLP after one pass, under a cosine schedule that ends with it."""
    model = small_mlp(stream[0].shape[1], 10)
    # Of 0.003, 0.01 and 0.03, this rate was best for the rivals on validation data.
    optimizer = torch.optim.Adam(model.parameters(), 0.01, fused=True)
    steps = math.ceil(len(order) / BATCH_SIZE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for batch in order.split(BATCH_SIZE):
        inputs, labels = trials.cut(stream, batch)
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs)[0], labels).backward()
        optimizer.step()
        schedule.step()
    return balanced_accuracy(model, *test)


def accuracies(options: argparse.Namespace) -> Iterator[list[str]]:
    train, test = (
        (images.flatten(1), labels)
        for images, labels in (datasets.fashion_mnist(options, part) for part in (True, False))
    )
    mean = train[0].mean(0)
    train, test = ((images - mean, labels) for images, labels in (train, test))
    if options.validate:
        test = trials.cut(train, slice(-10_000, None))
        train = trials.cut(train, slice(-10_000))
    if options.quick:
        train = trials.cut(train, slice(500))
    seeds = trials.seeds(options)
    found = np.zeros((len(WAYS), len(STREAMS), len(seeds)))
    for (column, make), (run, seed) in itertools.product(
        enumerate(STREAMS.values()), enumerate(seeds)
    ):
        stream = make(train, torch.Generator().manual_seed(seed))
        rows = datasets.principal_components(stream[0], 64)
        for row, way in enumerate(WAYS.values()):
            torch.manual_seed(seed)
            found[row, column, run] = one_pass(stream, way(rows), test)
    for name, runs in zip(WAYS, found, strict=True):
        yield [name, *(mean_and_error(values, 1) for values in runs)]


def later_epochs(options: argparse.Namespace) -> Iterator[list[str]]:
    """For one window: the mean squared distance to a kept item, and the share that epochs show."""
    images, labels = datasets.fashion_mnist(options, train=False)
    for name, make in STREAMS.items():
        frames, _ = make((images.flatten(1), labels), torch.Generator().manual_seed(0))
        rows = datasets.principal_components(frames[: 200 if options.quick else WINDOW], 64)
        stream = diverse_stream(range(len(rows)), rows.__getitem__, BATCH_SIZE, keep=SHARE)
        epochs = []
        for epoch in range(4):
            stream.set_epoch(epoch)
            epochs.append(torch.tensor(list(stream)))
        at_random = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))
        kept = [*epochs, at_random[: len(epochs[0])]]
        gaps = torch.stack([torch.cdist(rows, rows[some]).amin(1).square().mean() for some in kept])
        gaps = gaps / gaps[0]
        seen = len(torch.cat(epochs).unique()) / len(rows)
        yield [name, f"{gaps[1:-1].mean():.2f}", f"{gaps[-1]:.2f}", f"{seen:.0%}"]


def prepare_pass(options: argparse.Namespace, count: int, keep: float) -> Callable[[], object]:
    """A pass over `count` items, which are rows of 384 columns from a correlated stream."""
    images, labels = datasets.fashion_mnist(options)
    frames, _ = correlated((images.flatten(1), labels), torch.Generator().manual_seed(0))
    rows = datasets.principal_components(frames, 384)

    def run() -> None:
        items = (rows[number % len(rows)].clone() for number in range(count))
        deque(diverse_stream(items, torch.stack, BATCH_SIZE, keep=keep), maxlen=0)

    return run


def costs(options: argparse.Namespace) -> Iterator[list[str]]:
    if options.quick:
        yield ["0.25", "600", f"{600 / race(prepare_pass(options, 600, SHARE), rounds=1)[0]:,.0f}"]
        return
    for keep, count in itertools.product((1, SHARE), (10 * WINDOW, 100 * WINDOW)):
        cost = isolated(prepare_pass, options, count, keep)
        yield [str(keep), f"{count:,}", f"{count / cost.seconds:,.0f}", cost.memory]


def main(arguments: list[str] | None = None) -> None:
    parser = trials.parser(__doc__)
    parser.add_argument("--only", choices=["accuracy", "epochs", "cost"])
    options = parser.parse_args(arguments)
    print(describe(torch.device("cpu")))
    if options.only in (None, "accuracy"):
        print_table("Accuracy after one pass", ["Items", *STREAMS], accuracies(options))
    if options.only in (None, "epochs"):
        header = ["Stream", "Later epochs", "A random quarter", "Seen in four epochs"]
        print_table(
            "Squared distance to a kept item, over epoch 0's", header, later_epochs(options)
        )
    if options.only in (None, "cost"):
        header = ["`keep`", "Items read", "Items a second", "Memory"]
        print_table("The cost, without that of embedding", header, costs(options))


if __name__ == "__main__":
    main()
