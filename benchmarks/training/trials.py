"""Data sets to train on, and one training run on each."""

import argparse
import contextlib
import json
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor, nn

from examples import datasets, texts
from examples.networks import Classifier, balanced_accuracy, log_loss, small_cnn, small_mlp

from .feeds import Feed

Data = tuple[Tensor, Tensor]
_SHIFT = 2


@dataclass
class Case:
    """Training data, and the sets to score on by the name of their column."""

    data: Data
    tests: dict[str, Data]
    network: Callable[[], Classifier] = small_cnn
    batch_size: int = 64
    shifts: bool = False


def parser(description: str | None) -> argparse.ArgumentParser:
    options = datasets.parser(description)
    options.add_argument("--validate", action="store_true", help="other seeds, and no test data")
    options.add_argument("--resume", action="store_true", help="keep the runs found under --out")
    return options


def seeds(options: argparse.Namespace, first: int = 50) -> range:
    """Test seeds begin at `first`, which moves on whenever a result has led to a new setting."""
    if options.quick:
        return range(1)
    return range(100, 102) if options.validate else range(first, first + 4)


def recorded(options: argparse.Namespace, key: object, run: Callable[[], list]) -> list:
    """What `run` returns. It is written down, so that `--resume` can go on after a break."""
    name = re.sub(r"\W+", "-", f"{key} {options.quick}").strip("-")
    path = options.out / "runs" / f"{name}.json"
    if not (options.resume and path.exists()):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(run()))
    return json.loads(path.read_text())


def cut(data: Data, index: slice | Tensor) -> Data:
    return data[0][index], data[1][index]


def join(*sets: Data) -> Data:
    return tuple(map(torch.cat, zip(*sets, strict=True)))


def cases(options: argparse.Namespace) -> dict[str, Case]:
    """To validate, the sets to score on are cut from the training data."""
    generator = torch.Generator().manual_seed(0)
    size = 300 if options.quick else 20_000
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
        test = cut(fashion, slice(-10_000, None))
        fashion = cut(fashion, slice(-10_000))
        news_test = cut(news, slice(-1500, None))
        news = cut(news, slice(-1500))
        hidden_test = cut(digits, slice(500, 2500))
    if options.quick:
        test = cut(test, slice(100))
        hidden_test = cut(hidden_test, slice(100))
    plain = cut(fashion, slice(size))
    tail = datasets.long_tailed(fashion[1])[: size if options.quick else None]
    # Four fifths are noisy copies of 20 images, like the frames of a camera that seldom moves.
    copied, copied_labels = cut(plain, torch.arange(size * 4 // 5) % 20)
    copies = copied + 0.02 * torch.randn(copied.shape, generator=generator), copied_labels
    topics = int(max(news[1].max(), news_test[1].max())) + 1
    found = [
        Case(
            join(plain, cut(digits, slice(size // 50))),
            {"Hidden group": hidden_test, "The rest": test},
        ),
        Case(cut(fashion, tail), {"Long-tailed": test}),
        Case(plain, {"Balanced": test}),
        Case(join(cut(plain, slice(size // 5)), copies), {"Near copies": test}),
        Case(news, {"Text": news_test}, partial(small_mlp, news[0].shape[1], topics)),
    ]
    return {next(iter(case.tests)): case for case in found}


def long_tails_with_copies(tail: Case) -> dict[str, Case]:
    """About 8,000 images on the same long tail. In each class, 57% are noisy copies of two."""
    images, labels = tail.data
    generator = torch.Generator().manual_seed(2)
    pieces = []
    for label in labels.unique():
        members = (labels == label).nonzero().squeeze(1)
        size = math.ceil(len(members) * min(1, 8000 / len(labels)))
        originals = members[: math.ceil(0.43 * size)]
        copied = originals[torch.arange(size - len(originals)) % min(2, len(originals))]
        noise = 0.02 * torch.randn(images[copied].shape, generator=generator)
        pieces += [cut(tail.data, originals), (images[copied] + noise, labels[copied])]
    data = join(*pieces)
    test = tail.tests["Long-tailed"]
    titles = {"Long tail with copies": False, "The same, with shifts": True}
    return {title: Case(data, {title: test}, shifts=shifts) for title, shifts in titles.items()}


def long_runs(options: argparse.Namespace, balanced: Case) -> dict[str, Case]:
    """A quarter of the balanced data, which a model can fit, with some labels changed."""
    images, labels = cut(balanced.data, slice(len(balanced.data[1]) // 4))
    generator = torch.Generator().manual_seed(1)
    noise = torch.rand(len(labels), generator=generator)
    shifts = torch.randint(1, 10, labels.shape, generator=generator)

    def spoilt(share: float, **changes: bool) -> Case:
        return replace(balanced, data=(images, (labels + (noise < share) * shifts) % 10), **changes)

    found = {f"{share:.0%} wrong": spoilt(share, shifts=False) for share in (0, 0.05, 0.2)}
    return found | {"5% wrong, with shifts": spoilt(0.05, shifts=True)}


def shifted(images: Tensor) -> Tensor:
    """Each (1, H, W) image moved at random by up to two pixels each way."""
    height, width = images.shape[2:]
    windows = nn.functional.pad(images[:, 0], [_SHIFT] * 4).unfold(1, height, 1).unfold(2, width, 1)
    down, across = torch.randint(2 * _SHIFT + 1, (2, len(images)))
    return windows[torch.arange(len(images)), down, across].unsqueeze(1)


def train(model: Classifier, feed: Feed, shifts: bool = False) -> Classifier:
    """Adam, under a cosine schedule that ends with the feed."""
    optimizer = torch.optim.Adam(model.parameters(), 2e-3, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, feed.steps)
    for batch in feed:
        inputs = feed.inputs.index_select(0, batch)
        logits, features = model(shifted(inputs) if shifts else inputs)
        losses = nn.functional.cross_entropy(logits, feed.labels[batch], reduction="none")
        optimizer.zero_grad()
        feed.loss(batch, features, losses).backward()
        optimizer.step()
        schedule.step()
    return model.eval()


@contextlib.contextmanager
def without_subnormals() -> Iterator[None]:
    """The moments of dead units decay to subnormal numbers, which are slow."""
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)


def trial(case: Case, kind: type[Feed], steps: int, seed: int) -> list[list[float]]:
    """The balanced accuracy and the log loss on each of the case's tests."""
    torch.manual_seed(seed)
    with without_subnormals():
        feed = kind(*case.data, case.batch_size, steps, seed)
        model = train(case.network(), feed, case.shifts)
    return [
        [balanced_accuracy(model, *test), log_loss(model, *test)] for test in case.tests.values()
    ]
