"""Learn a kernel from examples of good subsets, through the sampler's own likelihood.

A good subset holds one image of each class. The kernel sees such subsets, but never a label, and
is then tried on images that it has not seen.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torch_coredpp import KDPP, CoreDPP, select
from torch_coredpp.evaluation.baselines import Uniform
from torch_coredpp.kernels import RBF

from . import datasets
from .tables import mean_and_error, print_table

CLASSES = 10
POOL = 40
POOLS_IN_A_STEP = 16


def good_subsets(labels: Tensor, count: int) -> Tensor:
    """(count, 10) indices, one of each class."""
    members = [(labels == label).nonzero().squeeze(1) for label in range(CLASSES)]
    return torch.stack([items[torch.randint(len(items), (count,))] for items in members], 1)


def pools(subsets: Tensor, count: int) -> Tensor:
    """Each subset, followed by random other candidates among `count` items."""
    return torch.cat([subsets, torch.randint(count, (len(subsets), POOL - CLASSES))], 1)


def log_likelihood(features: Tensor, kernel: RBF) -> Tensor:
    """The mean log probability that a k-DPP on each pool draws its first ten items."""
    return KDPP(kernel(features, features), CLASSES).log_prob(torch.arange(CLASSES)).mean()


def learn(images: Tensor, examples: Tensor, steps: int) -> tuple[nn.Module, RBF]:
    encoder = nn.Sequential(nn.Linear(images.shape[1], 128), nn.ReLU(), nn.Linear(128, 16))
    kernel = RBF(learnable=True)
    optimizer = torch.optim.Adam([*encoder.parameters(), *kernel.parameters()], 2e-3)
    for _ in range(steps):
        subsets = examples[torch.randint(len(examples), (POOLS_IN_A_STEP,))]
        loss = -log_likelihood(encoder(images[pools(subsets, len(images))]), kernel)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return encoder, kernel


def classes_in(subsets: Tensor, labels: Tensor) -> float:
    return float(nn.functional.one_hot(labels[subsets]).amax(-2).sum(-1).float().mean())


@torch.no_grad()
def assess(
    encoder: Callable[[Tensor], Tensor], kernel: RBF, images: Tensor, labels: Tensor
) -> list[float]:
    features = encoder(images)
    dpp = CoreDPP(CLASSES, kernel=kernel).fit(features)
    held_out = pools(good_subsets(labels, 500), len(labels))
    return [
        float(log_likelihood(features[held_out], kernel)),
        classes_in(dpp.sample(2000), labels),
        classes_in(select(features, CLASSES, method="greedy", kernel=kernel), labels),
    ]


def main(arguments: list[str] | None = None) -> None:
    options = datasets.parser(__doc__).parse_args(arguments)
    images, labels = datasets.fashion_mnist(options)
    test_images, test_labels = datasets.fashion_mnist(options, train=False)
    images = images.flatten(1)
    test_images = test_images.flatten(1)
    steps = 10 if options.quick else 2000
    seeds = 1 if options.quick else 3
    results = {"uniform": [], "RBF on pixels": [], "learnt": []}
    for seed in range(seeds):
        torch.manual_seed(seed)
        chance = float(Uniform(POOL, CLASSES).log_prob(torch.arange(CLASSES)))
        kinds = classes_in(Uniform(len(test_labels), CLASSES).sample(2000), test_labels)
        results["uniform"].append([chance, kinds, kinds])
        results["RBF on pixels"].append(assess(nn.Identity(), RBF(), test_images, test_labels))
        encoder, kernel = learn(images, good_subsets(labels, 5000), steps)
        results["learnt"].append(assess(encoder, kernel, test_images, test_labels))
    print_table(
        f"On {len(test_labels):,} held-out images, {seeds} seeds",
        ["Kernel", "Log likelihood of a good subset", "Classes in a draw", "Classes, greedy"],
        ([name, *map(mean_and_error, zip(*runs, strict=True))] for name, runs in results.items()),
    )


if __name__ == "__main__":
    main()
