"""Ways to choose training batches: ours, and the rivals that could embarrass them."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_coredpp import AdaptiveBatchSampler


@dataclass
class Feed:
    """`steps` batches from `epoch`, and a place to report each step. By itself, it shuffles."""

    inputs: Tensor
    labels: Tensor
    batch_size: int
    steps: int
    seed: int

    def __iter__(self) -> Iterator[Tensor]:
        self.generator = torch.Generator().manual_seed(self.seed)
        batches = (batch for number in itertools.count() for batch in self.epoch(number))
        for step, batch in enumerate(itertools.islice(batches, self.steps)):
            self.step = step
            yield torch.as_tensor(batch)

    def epoch(self, number: int) -> Iterable:
        return self.shuffled(torch.arange(len(self.labels)))

    def loss(self, indices: Tensor, features: Tensor, losses: Tensor) -> Tensor:
        return losses.mean()

    def shuffled(self, items: Tensor) -> Tensor:
        order = torch.randperm(len(items), generator=self.generator)
        return items[order[: len(items) - len(items) % self.batch_size]].view(-1, self.batch_size)

    def in_proportion(self, chances: Tensor) -> Tensor:
        count = len(chances) - len(chances) % self.batch_size
        drawn = torch.multinomial(chances, count, True, generator=self.generator)
        return drawn.view(-1, self.batch_size)


class ClassBalanced(Feed):
    def epoch(self, number: int) -> Iterable:
        return self.in_proportion(1 / self.labels.bincount()[self.labels])


class ByError(Feed):
    """After a shuffled epoch, in proportion to the last error plus 0.3 of the mean."""

    def epoch(self, number: int) -> Iterable:
        if number == 0:
            self.losses = torch.full((len(self.labels),), 20.0)
            return super().epoch(number)
        return self.by_losses()

    def by_losses(self) -> Iterable:
        errors = 1 - (-self.losses).exp()
        return self.in_proportion(self.balanced(errors + 0.3 * errors.mean()))

    def balanced(self, weights: Tensor) -> Tensor:
        return weights

    def loss(self, indices: Tensor, features: Tensor, losses: Tensor) -> Tensor:
        self.losses[indices] = losses.detach()
        return losses.mean()


class ByErrorAndClass(ByError):
    def balanced(self, weights: Tensor) -> Tensor:
        return weights / self.labels.bincount(weights)[self.labels]


class InfoBatchRule(ByError):
    """Our own version of the rule of Qin et al., 2024.

    It drops a random half of the items whose last loss is below the mean, doubles the weight of
    the other half, and uses all items in epochs that begin in the last eighth of training.
    """

    scales: Tensor | None = None

    def by_losses(self) -> Iterable:
        easy = (self.losses < self.losses.mean()) & (self.step < 7 * self.steps / 8)
        self.scales = 1.0 + easy
        dropped = easy & (torch.rand(len(easy), generator=self.generator) < 0.5)
        return self.shuffled((~dropped).nonzero().squeeze(1))

    def loss(self, indices: Tensor, features: Tensor, losses: Tensor) -> Tensor:
        plain = super().loss(indices, features, losses)
        return plain if self.scales is None else (losses * self.scales[indices]).mean()


class Adaptive(Feed):
    balances = False

    def epoch(self, number: int) -> Iterable:
        if number == 0:
            classes = self.labels if self.balances else None
            self.sampler = AdaptiveBatchSampler(
                len(self.labels), self.batch_size, labels=classes, seed=self.seed
            )
        return self.sampler

    def loss(self, indices: Tensor, features: Tensor, losses: Tensor) -> Tensor:
        self.sampler.observe(indices, features, losses)
        return losses.mean()


class WithLabels(Adaptive):
    balances = True


class Weighted(Adaptive):
    errors_only = True

    def loss(self, indices: Tensor, features: Tensor, losses: Tensor) -> Tensor:
        self.sampler.observe(indices, features, losses)
        return (losses * self.sampler.importance_weights(indices, self.errors_only)).mean()


class FullyWeighted(Weighted):
    errors_only = False


class WeightedWithLabels(Weighted):
    balances = True


FEEDS = {
    "Shuffling": Feed,
    "Adaptive, `errors_only` weights": Weighted,
    "Adaptive, full weights": FullyWeighted,
    "Adaptive, no weights": Adaptive,
    "Adaptive with `labels`, `errors_only` weights": WeightedWithLabels,
    "Adaptive with `labels`, no weights": WithLabels,
    "By error alone": ByError,
    "InfoBatch's rule": InfoBatchRule,
    "Class-balanced": ClassBalanced,
    "Error times class balance": ByErrorAndClass,
}
