"""Do the batches train a better model? Six kinds of data, and the sampler's cost."""

import argparse
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from examples import datasets, texts
from examples.networks import Classifier, balanced_accuracy, small_cnn, small_mlp
from examples.tables import mean_and_error, print_table

from .feeds import BATCH_SIZE, FEEDS, Adaptive, Feed
from .timing import race, show

Data = tuple[Tensor, Tensor]


@dataclass
class Case:
    """Training data, and the sets to score on by the name of their column."""

    data: Data
    tests: dict[str, Data]
    network: Callable[[], Classifier] = small_cnn


def cut(data: Data, index: slice | Tensor) -> Data:
    return data[0][index], data[1][index]


def join(*sets: Data) -> Data:
    return tuple(map(torch.cat, zip(*sets, strict=True)))


def cases(options: argparse.Namespace) -> list[Case]:
    """To validate, the sets to score on are cut from the training data."""
    generator, size = torch.Generator().manual_seed(0), 300 if options.quick else 20_000
    fashion, test, digits = (
        (images[:, None], labels)
        for images, labels in (
            datasets.fashion_mnist(options),
            datasets.fashion_mnist(options, False),
            datasets.mnist(),
        )
    )
    news, news_test = (texts.labelled(options, "Reuters R52", train) for train in (True, False))
    hidden_test = cut(digits, slice(2500, None))
    if options.validate:
        fashion, test = cut(fashion, slice(-10_000)), cut(fashion, slice(-10_000, None))
        news, news_test = cut(news, slice(-1500)), cut(news, slice(-1500, None))
        hidden_test = cut(digits, slice(500, 2500))
    images, labels = plain = cut(fashion, slice(size))
    tail = datasets.long_tailed(fashion[1])[: size if options.quick else None]
    wrong = torch.rand(size, generator=generator) < 0.2
    shifts = torch.randint(1, 10, (size,), generator=generator)
    # Four fifths are noisy copies of 20 images, like the frames of a camera that seldom moves.
    copied, copied_labels = cut(plain, torch.arange(size * 4 // 5) % 20)
    copies = copied + 0.02 * torch.randn(copied.shape, generator=generator), copied_labels
    topics = int(max(news[1].max(), news_test[1].max())) + 1
    return [
        Case(
            join(plain, cut(digits, slice(size // 50))),
            {"Hidden group": hidden_test, "The rest": test},
        ),
        Case(cut(fashion, tail), {"Long-tailed": test}),
        Case(plain, {"Balanced": test}),
        Case((images, (labels + wrong * shifts) % 10), {"Wrong labels": test}),
        Case(join(cut(plain, slice(size // 5)), copies), {"Near copies": test}),
        Case(news, {"Text": news_test}, partial(small_mlp, news[0].shape[1], topics)),
    ]


def train(model: Classifier, data: Data, feed: Feed, steps: int) -> Classifier:
    optimizer = torch.optim.Adam(model.parameters(), 2e-3, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for batch in map(torch.tensor, itertools.islice(feed, steps)):
        logits, features = model(data[0][batch])
        losses = cross_entropy(logits, data[1][batch], reduction="none")
        feed.observe(batch, features, losses)
        optimizer.zero_grad()
        losses.mean().backward()
        optimizer.step()
        schedule.step()
    return model


def trial(case: Case, kind: type[Feed], steps: int, seed: int) -> list[float]:
    torch.manual_seed(seed)
    model = train(case.network(), case.data, kind(*case.data, seed), steps)
    return [balanced_accuracy(model, *test) for test in case.tests.values()]


def gains(all_cases: list[Case], steps: int, seeds: range) -> Iterator[list[str]]:
    """Shuffling's accuracy, then each other feed's gain over it, seed by seed."""
    base = None
    for name, kind in FEEDS.items():
        scores = np.array(
            [
                [score for case in all_cases for score in trial(case, kind, steps, seed)]
                for seed in seeds
            ]
        ).T
        sign = "" if base is None else "+"
        yield [
            name,
            *(mean_and_error(row, 1, sign) for row in (scores if base is None else scores - base)),
        ]
        base = scores if base is None else base


def cost(count: int, steps: int) -> list[str]:
    """The sampler's time in an epoch, beside a ResNet-18's, which is scaled up from `steps`."""
    from torchvision.models import resnet18

    images, labels = torch.randn(BATCH_SIZE * steps, 3, 32, 32), torch.arange(count) % 10
    body = resnet18()
    body.fc = nn.Identity()
    model, few = Classifier(body, 512, 10), (images, labels[: len(images)])
    features, losses = torch.randn(count, 512).relu(), torch.rand(count)
    feed = Adaptive(features, labels, 0)
    feed.observe(torch.arange(count), features, losses)

    def sample() -> None:
        for batch in map(torch.tensor, feed.sampler):
            feed.observe(batch, features[batch], losses[batch])

    ours, theirs = race(
        sample, lambda: train(model, few, Feed(*few, 0), steps), rounds=3 if steps > 1 else 1
    )
    theirs *= len(feed.sampler) / steps
    return [f"{count:,}", show(ours), show(theirs), f"{ours / theirs:.1%}"]


def main(arguments: list[str] | None = None) -> None:
    parser = datasets.parser(__doc__)
    parser.add_argument("--steps", type=int, default=1500, help="training steps in each run")
    parser.add_argument("--validate", action="store_true", help="other seeds, and no test data")
    parser.add_argument("--only", choices=["gains", "cost"])
    options = parser.parse_args(arguments)
    steps = 8 if options.quick else options.steps
    seeds = range(1) if options.quick else range(100, 103) if options.validate else range(10, 15)
    if options.only != "cost":
        all_cases = cases(options)
        print_table(
            f"Balanced accuracy, then gains: {steps} steps of {BATCH_SIZE}, {len(seeds)} seeds",
            ["Batches", *(name for case in all_cases for name in case.tests)],
            gains(all_cases, steps, seeds),
        )
    if options.only != "gains":
        print_table(
            "An epoch of the adaptive sampler, and of a ResNet-18 on 32 × 32 images",
            ["Items", "Rebuild, draws and `observe`", "ResNet-18", "Share"],
            [cost(*((300, 1) if options.quick else (50_000, 30)))],
        )


if __name__ == "__main__":
    main()
