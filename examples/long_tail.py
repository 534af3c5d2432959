"""Does it help? Train a small CNN on long-tailed and on balanced Fashion-MNIST."""

import itertools
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.utils.data import BatchSampler, RandomSampler, WeightedRandomSampler
from torchvision.ops import Conv2dNormActivation

from torch_coredpp import CoreDPP, CoreDPPBatchSampler, embed

from . import datasets
from .tables import mean_and_error, print_table

BATCH_SIZE = 64
STAGES = 6


@dataclass(frozen=True)
class Method:
    """`follows` is what the model's predictions become: "embeddings", "rarity" or nothing."""

    name: str
    mode: str
    weighted: bool = False
    follows: str | None = None

    @property
    def unbiased(self) -> bool:
        return self.weighted or self.mode in ("shuffle", "cover")


SHUFFLING = Method("shuffling", "shuffle")
METHODS = (
    SHUFFLING,
    Method("CoreDPP on pixels", "dpp"),
    Method("CoreDPP on pixels, weighted", "dpp", weighted=True),
    Method("cover mode on pixels", "cover"),
    Method("CoreDPP on predictions", "dpp", follows="embeddings"),
    Method("CoreDPP on predictions, weighted", "dpp", weighted=True, follows="embeddings"),
    Method("CoreDPP on pixels, with rarity as quality", "dpp", follows="rarity"),
    Method("rarity alone, with no DPP", "independent", follows="rarity"),
    Method("class-balanced (needs labels)", "balanced"),
)


class Feed:
    """One method's endless batches, and the time that they take, fits and embedding included."""

    def __init__(self, method: Method, images: Tensor, labels: Tensor, seed: int) -> None:
        self.method, self.images, self.labels = method, images[:, None], labels
        start, self.generator = time.perf_counter(), torch.Generator().manual_seed(seed)
        if method.mode == "balanced":
            self._draw_in_proportion(1 / labels.bincount()[labels])
        elif method.mode in ("shuffle", "independent"):
            items = RandomSampler(labels, generator=self.generator)
            self._repeat(BatchSampler(items, BATCH_SIZE, True))
        else:
            self.dpp = CoreDPP(BATCH_SIZE, seed=seed).fit(images)
            self._repeat(CoreDPPBatchSampler(self.dpp, seed=seed, mode=method.mode))
        self.seconds = time.perf_counter() - start

    def follow(self, model: nn.Module) -> None:
        """Adapt to the model's class probabilities. The sampler sees no labels."""
        if self.method.follows is None:
            return
        start = time.perf_counter()
        predictions = embed(model, self.images, progress=False).softmax(1)
        if self.method.follows == "embeddings":
            self.dpp.rebuild(predictions)
        elif self.method.mode == "dpp":
            self.dpp.set_quality(rarity(predictions).sqrt())
        else:
            self._draw_in_proportion(rarity(predictions))
        self.seconds += time.perf_counter() - start

    def _draw_in_proportion(self, chances: Tensor) -> None:
        items = WeightedRandomSampler(chances, len(chances), generator=self.generator)
        self._repeat(BatchSampler(items, BATCH_SIZE, True))

    def _repeat(self, sampler: Iterable[list[int]]) -> None:
        self._batches = itertools.chain.from_iterable(itertools.repeat(sampler))

    def losses(self, model: nn.Module, steps: int) -> Iterator[Tensor]:
        for _ in range(steps):
            start = time.perf_counter()
            batch = torch.tensor(next(self._batches))
            weights = self.dpp.importance_weights(batch) if self.method.weighted else 1
            self.seconds += time.perf_counter() - start
            logits = model(self.images[batch])
            losses = nn.functional.cross_entropy(logits, self.labels[batch], reduction="none")
            yield (weights * losses).mean()


@dataclass
class Result:
    accuracy: float
    sampler_share: float
    variance: float | None = None


def rarity(predictions: Tensor) -> Tensor:
    """Each item's expected inverse class frequency."""
    return predictions @ (1 / predictions.mean(0))


def small_cnn() -> nn.Module:
    # No batch norm: it would tie an item's gradient to its batch, and bias the weighted mean.
    return nn.Sequential(
        Conv2dNormActivation(1, 16, 5, stride=2, norm_layer=None),
        Conv2dNormActivation(16, 32, 3, stride=2, norm_layer=None),
        nn.Flatten(),
        nn.Linear(32 * 7 * 7, 64),
        nn.ReLU(),
        nn.Linear(64, 10),
    )


def train(feed: Feed, steps: int, seed: int) -> nn.Module:
    torch.manual_seed(seed)
    model = small_cnn()
    optimizer = torch.optim.Adam(model.parameters(), 2e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for stage in range(STAGES):
        if stage:
            feed.follow(model)
        for loss in feed.losses(model, steps // STAGES):
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            schedule.step()
    return model


@torch.no_grad()
def balanced_accuracy(model: nn.Module, images: Tensor, labels: Tensor) -> float:
    guesses = torch.cat([model(block[:, None]).argmax(1) for block in images.split(500)])
    hits = labels[guesses == labels].bincount(minlength=10)
    return 100 * float((hits / labels.bincount()).mean())


def gradient_variance(model: nn.Module, losses: Iterable[Tensor]) -> float:
    """The variance of a batch's gradient, summed over the parameters."""
    gradients = (torch.autograd.grad(loss, list(model.parameters())) for loss in losses)
    return float(torch.stack([*map(nn.utils.parameters_to_vector, gradients)]).var(0).sum())


def compare(
    data: tuple[Tensor, Tensor], test: tuple[Tensor, Tensor], steps: int, seed: int
) -> dict[Method, Result]:
    """Every method once. Gradient variances are all taken at the weights that shuffling reached."""
    results, models = {}, {}
    for method in METHODS:
        start = time.perf_counter()
        feed = Feed(method, *data, seed)
        models[method] = train(feed, steps, seed)
        share = 100 * feed.seconds / (time.perf_counter() - start)
        results[method] = Result(balanced_accuracy(models[method], *test), share)
        if method.unbiased:
            model = models[SHUFFLING]
            feed.follow(model)
            results[method].variance = gradient_variance(model, feed.losses(model, steps // 5))
    return results


def summarise(method: Method, runs: list[dict[Method, Result]]) -> list[str]:
    pairs = [(run[method], run[SHUFFLING]) for run in runs]
    ratios = [own.variance / base.variance for own, base in pairs if method.unbiased]
    return [
        method.name,
        mean_and_error((own.accuracy for own, _ in pairs), 1),
        mean_and_error((own.accuracy - base.accuracy for own, base in pairs), 1),
        mean_and_error(ratios) if ratios else "biased",
        f"{sum(own.sampler_share for own, _ in pairs) / len(pairs):.1f}%",
    ]


def main(arguments: list[str] | None = None) -> None:
    parser = datasets.parser(__doc__)
    parser.add_argument(
        "--steps",
        type=int,
        default=1500,
        help=f"training steps in each run, rounded down to a multiple of {STAGES}",
    )
    options = parser.parse_args(arguments)
    images, labels = datasets.fashion_mnist(options)
    test = datasets.fashion_mnist(options, train=False)
    steps, seeds = (12, 1) if options.quick else (options.steps, 5)
    for name, items in (("Long-tailed", datasets.long_tailed(labels)), ("Balanced", slice(None))):
        data = images[items], labels[items]
        runs = [compare(data, test, steps, seed) for seed in range(seeds)]
        print_table(
            f"{name}: {len(data[1]):,} images, {steps} steps of {BATCH_SIZE}, {seeds} seeds",
            [
                "Batches",
                "Balanced accuracy",
                "Gain",
                "Gradient variance",
                "Sampler's share of time",
            ],
            (summarise(method, runs) for method in METHODS),
        )


if __name__ == "__main__":
    main()
