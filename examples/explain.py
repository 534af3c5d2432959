"""Draw the pictures that explain a k-DPP, the paper's coreset, and when diversity pays."""

from collections.abc import Callable

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from sklearn.linear_model import LogisticRegression
from torch import Tensor

from torch_coredpp import KDPP, CoreDPP, select
from torch_coredpp.kernels import RBF

from . import datasets
from .methods import uneven_groups
from .tables import mean_and_error, print_table, standard_error

K = 12
PARTS = 32
# The entries of the colour map "tab20" but its two greys, since grey marks what is not drawn.
COLOURS = [*range(14), *range(16, 20)]
BANDWIDTH = 3.0
TEST_IMAGES = 600
# As many copies as the 1,197 digits that are left for training.
REPEATED_IMAGES = 10
COPIES_OF_EACH = 120
COPY_NOISE = 0.02


def three_panels(titles: list[str]) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(9, 2.9), layout="constrained")
    panels = list(figure.subplots(1, 3))
    for panel, title in zip(panels, titles, strict=True):
        panel.set(title=title, xticks=[], yticks=[], aspect="equal")
    return figure, panels


def scatter(panel: Axes, points: Tensor, size: float = 6, **style):
    return panel.scatter(*points.T.numpy(), s=size, **style)


def mark(panel: Axes, points: Tensor, colour: str = "tab:red", marker: str = "o") -> None:
    scatter(panel, points, 55, color=colour, edgecolor="white", marker=marker)


def draw_kdpp(points: Tensor) -> Figure:
    """A uniform draw beside a draw from the exact k-DPP, and how often the k-DPP takes a point."""
    kdpp = KDPP(RBF(BANDWIDTH)(points.double(), points.double()), K)
    titles = ["A uniform draw", "A draw from the k-DPP", "How often each is drawn"]
    figure, (uniform, diverse, chances) = three_panels(titles)
    for panel, subset in ((uniform, torch.randperm(len(points))[:K]), (diverse, kdpp.sample())):
        scatter(panel, points, color="0.75")
        mark(panel, points[subset])
    favour = kdpp.inclusion_probs() * len(points) / K
    dots = scatter(chances, points, c=favour.numpy(), norm=LogNorm(1 / 8, 8), cmap="coolwarm")
    bar = figure.colorbar(dots, shrink=0.7, label="Relative to uniform")
    bar.set_ticks([0.25, 1, 4], labels=["¼×", "1×", "4×"])
    bar.minorticks_off()
    return figure


def draw_coreset(points: Tensor) -> Figure:
    """The parts and cores of a fit, and the two stages of one draw."""
    dpp = CoreDPP(K, PARTS, kernel=RBF(BANDWIDTH), seed=0).fit(points)
    subset = dpp.sample()
    drawn_parts = dpp.partition[subset]
    is_in_drawn_part = torch.isin(dpp.partition, drawn_parts)
    colours = colormaps["tab20"](np.take(COLOURS, dpp.partition.numpy(), mode="wrap"))
    titles = [
        f"A fit: {PARTS} parts and cores",
        f"Stage 1: draw {K} cores",
        "Stage 2: an item of each",
    ]
    figure, (fit, first, second) = three_panels(titles)
    scatter(fit, points, color=colours)
    mark(fit, points[dpp.cores], "black", "X")
    for panel in (first, second):
        scatter(panel, points, color="0.88")
        scatter(panel, points[is_in_drawn_part], color=colours[is_in_drawn_part.numpy()])
    mark(first, points[dpp.cores[drawn_parts]], "black", "X")
    mark(second, points[subset])
    return figure


Pool = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def balanced(images: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    return images, labels


def long_tailed(images: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    kept = datasets.long_tailed(labels, ratio=20)
    return images[kept], labels[kept]


def with_near_copies(images: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Half of the pool repeats a few of its images."""
    repeated = torch.arange(REPEATED_IMAGES).repeat(COPIES_OF_EACH)
    copies = images[repeated] + COPY_NOISE * torch.randn_like(images[repeated])
    return torch.cat([images, copies]), torch.cat([labels, labels[repeated]])


POOLS: dict[str, Pool] = {
    "Balanced classes": balanced,
    "Uneven classes": long_tailed,
    "Half are near copies": with_near_copies,
}


def accuracies(pool: Pool, percents: list[int], seed: int) -> dict[str, list[float]]:
    """The test accuracy of a logistic regression on each share, for each way of choosing."""
    torch.manual_seed(seed)
    images, labels = datasets.digits()
    images = images.flatten(1)
    order = torch.randperm(len(images))
    test = order[:TEST_IMAGES]
    rows, classes = pool(images[order[TEST_IMAGES:]], labels[order[TEST_IMAGES:]])
    # The best picks come first, so one selection serves every share.
    rankings = {
        "Random": torch.randperm(len(rows)),
        "Representative": select(rows, max(percents) / 100, method="representative"),
    }
    found = {name: [] for name in rankings}
    for name, ranking in rankings.items():
        for percent in percents:
            kept = ranking[: len(rows) * percent // 100]
            model = LogisticRegression(C=10, max_iter=500).fit(rows[kept], classes[kept])
            found[name].append(100 * model.score(images[test], labels[test]))
    return found


def draw_gains(percents: list[int], seeds: range) -> tuple[Figure, list[list[str]]]:
    """Accuracy by the share that is kept, and the gains over random subsets as a table's rows."""
    figure = Figure(figsize=(9, 2.9), layout="constrained")
    rows = []
    for panel, (title, pool) in zip(figure.subplots(1, 3), POOLS.items(), strict=True):
        runs = [accuracies(pool, percents, seed) for seed in seeds]
        curves = {name: torch.tensor([run[name] for run in runs]) for name in runs[0]}
        for (name, curve), colour in zip(curves.items(), ("0.5", "tab:red"), strict=True):
            errors = [standard_error(values) for values in curve.T.tolist()]
            panel.errorbar(percents, curve.mean(0), errors, color=colour, marker=".", label=name)
        panel.set(title=title, xlabel="Share of the pool that is kept, %")
        gains = curves["Representative"] - curves["Random"]
        rows.append([title, *(mean_and_error(values, 1, "+") for values in gains.T.tolist())])
    figure.axes[0].set_ylabel("Test accuracy, %")
    figure.axes[0].legend(loc="lower right")
    return figure, rows


def main(arguments: list[str] | None = None) -> None:
    options = datasets.parser(__doc__).parse_args(arguments)
    options.out.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(0)
    points = uneven_groups()
    draw_kdpp(points).savefig(options.out / "kdpp.png", dpi=100)
    draw_coreset(points).savefig(options.out / "coreset.png", dpi=100)

    percents = [5] if options.quick else [5, 10, 20, 35, 50]
    figure, rows = draw_gains(percents, range(1 if options.quick else 10))
    figure.savefig(options.out / "gains.png", dpi=100)
    header = ["Pool", *(f"{percent}% kept" for percent in percents)]
    print_table("Points of accuracy that a representative subset gains", header, rows)
    print(f"\nThe pictures are in {options.out}")


if __name__ == "__main__":
    main()
