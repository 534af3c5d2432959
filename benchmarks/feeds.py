"""Ways to choose training batches: ours, and the rivals that could embarrass them."""

import itertools
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor
from torch.utils.data import BatchSampler, RandomSampler

from torch_coredpp import AdaptiveBatchSampler, diverse_loader

BATCH_SIZE = 64


class Feed:
    """Endless batches from `epoch`, and a place to report each step."""

    def __init__(self, inputs: Tensor, labels: Tensor, seed: int) -> None:
        self.inputs, self.labels, self.seed = inputs, labels, seed
        self.generator = torch.Generator().manual_seed(seed)

    def __iter__(self) -> Iterator[list[int]]:
        for number in itertools.count():
            yield from self.epoch(number)

    def epoch(self, number: int) -> Iterable[list[int]]:
        return BatchSampler(RandomSampler(self.labels, generator=self.generator), BATCH_SIZE, True)

    def observe(self, indices: Tensor, features: Tensor, losses: Tensor) -> None:
        pass

    def in_proportion(self, chances: Tensor) -> list[list[int]]:
        count = len(chances) // BATCH_SIZE * BATCH_SIZE
        return (
            torch.multinomial(chances, count, True, generator=self.generator)
            .view(-1, BATCH_SIZE)
            .tolist()
        )


class ClassBalanced(Feed):
    def epoch(self, number: int) -> Iterable[list[int]]:
        return self.in_proportion(1 / self.labels.bincount()[self.labels])


class ByError(Feed):
    """After a shuffled epoch, in proportion to the last error plus 0.3 of the mean."""

    def epoch(self, number: int) -> Iterable[list[int]]:
        if number == 0:
            self.errors = torch.ones(len(self.labels))
            return super().epoch(number)
        return self.in_proportion(self.errors + 0.3 * self.errors.mean())

    def observe(self, indices: Tensor, features: Tensor, losses: Tensor) -> None:
        self.errors[indices] = 1 - (-losses.detach()).exp()


class Adaptive(Feed):
    balances = True

    def __init__(self, inputs: Tensor, labels: Tensor, seed: int) -> None:
        super().__init__(inputs, labels, seed)
        classes = labels if self.balances else None
        self.sampler = AdaptiveBatchSampler(len(labels), BATCH_SIZE, labels=classes, seed=seed)
        self.observe = self.sampler.observe

    def epoch(self, number: int) -> Iterable[list[int]]:
        return self.sampler


class WithoutLabels(Adaptive):
    balances = False


class IndependentDraws(Adaptive):
    """The adaptive sampler's inclusion probabilities, with no repulsion within a batch."""

    def epoch(self, number: int) -> Iterable[list[int]]:
        if number == 0:
            return self.sampler
        next(iter(self.sampler))
        return self.in_proportion(self.sampler.inclusion_probs())


class OnInputs(Feed):
    def __init__(self, inputs: Tensor, labels: Tensor, seed: int) -> None:
        self.loader = diverse_loader(labels, inputs, BATCH_SIZE, seed=seed)

    def epoch(self, number: int) -> Iterable[list[int]]:
        return self.loader.batch_sampler


FEEDS = {
    "Shuffling": Feed,
    "`AdaptiveBatchSampler`": Adaptive,
    "Independent draws at its chances": IndependentDraws,
    "`AdaptiveBatchSampler` without `labels`": WithoutLabels,
    "By error alone": ByError,
    "Class-balanced": ClassBalanced,
    "`diverse_loader` on the inputs": OnInputs,
}
