"""Learn an encoder and a scorer through CoreDPP, on all of Fashion-MNIST, from a reward alone.

A draw of 10 images earns a point for each class that it holds. A step encodes only a pool of 64
candidates, one from each part, so its cost does not depend on the number of images.
"""

import argparse
import statistics
from collections.abc import Callable
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from torch_coredpp import KDPP, CoreDPP
from torch_coredpp.kernels import RBF

from . import datasets
from .tables import mean_and_error, print_table

K = 10
MEAN_PIXEL = 0.29
DRAWS_IN_A_STEP = 16
STEPS_BETWEEN_REBUILDS = 50
# Fixed cores need every image encoded in every step, so they train on fewer.
ITEMS_FOR_FIXED_CORES = 10_000


class Picker(nn.Module):
    def __init__(self, pixels: int) -> None:
        super().__init__()
        # Features of a fixed length cannot outgrow the bandwidth, which would end all repulsion.
        self.encoder = nn.Sequential(
            nn.Linear(pixels, 128),
            nn.ReLU(),
            nn.Linear(128, 16),
            nn.LayerNorm(16, elementwise_affine=False),
        )
        self.scorer = nn.Sequential(nn.Linear(pixels, 32), nn.ReLU(), nn.Linear(32, 1))
        self.dpp = CoreDPP(K, kernel=RBF(bandwidth=3.0))

    def quality(self, images: Tensor) -> Tensor:
        return self.scorer(images).squeeze(1).sigmoid()


# Each way to draw gives (DRAWS_IN_A_STEP, K) items, and the log probability of each draw.
Way = Callable[[Picker, Tensor], tuple[Tensor, Tensor]]


def through_candidates(picker: Picker, images: Tensor) -> tuple[Tensor, Tensor]:
    pool = picker.dpp.candidates()
    rows = picker.encoder(images[pool])
    draw = picker.dpp(rows, picker.quality(images[pool]), among=pool, sample_shape=DRAWS_IN_A_STEP)
    return draw.indices, draw.log_prob


def through_fixed_cores(picker: Picker, images: Tensor) -> tuple[Tensor, Tensor]:
    draw = picker.dpp(picker.encoder(images), picker.quality(images), sample_shape=DRAWS_IN_A_STEP)
    return draw.indices, draw.log_prob


def through_a_uniform_pool(picker: Picker, images: Tensor) -> tuple[Tensor, Tensor]:
    pool = torch.randperm(len(images))[: picker.dpp.num_cores]
    rows = picker.encoder(images[pool]).double()
    quality = picker.quality(images[pool]).double()
    kdpp = KDPP(picker.dpp.kernel(rows, rows) * quality.outer(quality), K)
    positions = kdpp.sample(DRAWS_IN_A_STEP)
    return pool[positions], kdpp.log_prob(positions)


WAYS: dict[str, Way] = {
    "One candidate from each part": through_candidates,
    "A uniform pool": through_a_uniform_pool,
    "Fixed cores": through_fixed_cores,
}


def classes_in(subsets: Tensor, labels: Tensor) -> Tensor:
    return nn.functional.one_hot(labels[subsets]).amax(-2).sum(-1).float()


def train(picker: Picker, way: Way, images: Tensor, labels: Tensor, steps: int) -> None:
    """REINFORCE."""
    optimizer = torch.optim.Adam(picker.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in range(steps):
        if step % STEPS_BETWEEN_REBUILDS == 0:
            with torch.no_grad():
                picker.dpp.rebuild(picker.encoder(images))
        subsets, log_probs = way(picker, images)
        rewards = classes_in(subsets, labels)
        # Each draw is judged against the mean of the others, which lowers the noise without bias.
        baselines = (rewards.sum() - rewards) / (len(rewards) - 1)
        optimizer.zero_grad()
        (-(rewards - baselines) * log_probs).mean().backward()
        optimizer.step()
        schedule.step()


@torch.no_grad()
def assess(picker: Picker, way: Way, images: Tensor, labels: Tensor, rounds: int) -> float:
    """The mean number of classes in a draw from images that were not trained on."""
    picker.dpp.fit(picker.encoder(images))
    subsets = torch.cat([way(picker, images)[0] for _ in range(rounds)])
    return float(classes_in(subsets, labels).mean())


def load(options: argparse.Namespace, train: bool, uneven: bool) -> tuple[Tensor, Tensor]:
    images, labels = datasets.fashion_mnist(options, train)
    chosen = datasets.long_tailed(labels) if uneven else torch.arange(len(labels))
    chosen = chosen[torch.randperm(len(chosen), generator=torch.Generator().manual_seed(0))]
    return images.flatten(1)[chosen] - MEAN_PIXEL, labels[chosen]


def plot(results: dict[str, dict[str, list[float]]], path: Path) -> None:
    """One bar for each way, on the test images, with a dot for each seed."""
    figure = Figure(figsize=(9, 2.6), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (title, by_way) in zip(panels, results.items(), strict=True):
        for name, runs in reversed(by_way.items()):
            colour = "tab:blue" if WAYS.get(name) is through_candidates else "0.75"
            axes.barh(name, statistics.fmean(runs), color=colour)
            axes.plot(runs, [name] * len(runs), "k.")
        axes.set(title=title, xlabel="Classes in a draw of 10 test images", xlim=(0, K))
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main(arguments: list[str] | None = None) -> None:
    options = datasets.parser(__doc__).parse_args(arguments)
    steps = 20 if options.quick else 800
    seeds = range(1) if options.quick else range(10, 13)
    rounds = 2 if options.quick else 100
    results: dict[str, dict[str, list[float]]] = {"Balanced": {}, "Long-tailed": {}}
    rows = []
    for title, by_way in results.items():
        images, labels = load(options, True, uneven=title == "Long-tailed")
        test = load(options, False, uneven=title == "Long-tailed")
        for name, way in WAYS.items():
            count = ITEMS_FOR_FIXED_CORES if way is through_fixed_cores else len(images)
            before = []
            after = []
            for seed in seeds:
                torch.manual_seed(seed)
                before.append(assess(Picker(images.shape[1]), way, *test, rounds))
                picker = Picker(images.shape[1])
                train(picker, way, images[:count], labels[:count], steps)
                after.append(assess(picker, way, *test, rounds))
            by_way.setdefault("Untrained", before)
            by_way[name] = after
            rows.append([title, name, mean_and_error(before), mean_and_error(after)])
    header = ["Data", "Draws through", "Untrained", f"After {steps} steps"]
    print_table("Classes in a draw of 10 from the test images", header, rows)
    plot(results, options.out / "learn_to_draw.png")


if __name__ == "__main__":
    main()
