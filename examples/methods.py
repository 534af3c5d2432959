"""What each way of selecting picks from the same points, and why a determinant is diversity."""

import math

import torch
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from torch_coredpp import rerank, select

from . import datasets
from .tables import print_table

K = 12
# Centre, spread and size of each group.
GROUPS = [((0, 0), 0.9, 600), ((5, 1), 0.6, 250), ((2.5, 4.5), 0.45, 100), ((-3, 4), 0.25, 25)]
QUERY = torch.tensor([4.0, 0.5])


def uneven_groups() -> torch.Tensor:
    """(975, 2) points in four groups, from a crowded one to a rare one."""
    groups = []
    for centre, spread, size in GROUPS:
        groups.append(torch.tensor(centre) + spread * torch.randn(size, 2))
    return torch.cat(groups)


def spanned_areas() -> Figure:
    """The determinant of two unit vectors' similarities is the square of the area they span."""
    figure = Figure(figsize=(6.4, 1.7), layout="constrained")
    for ax, name, degrees in zip(
        figure.subplots(1, 3), ("Near copies", "Alike", "Unlike"), (10, 40, 90), strict=True
    ):
        x = math.cos(math.radians(degrees))
        y = math.sin(math.radians(degrees))
        ax.fill([0, 1, 1 + x, x], [0, 0, y, y], color="tab:red", alpha=0.25, linewidth=0)
        ax.quiver([0, 0], [0, 0], [1, x], [0, y], scale=1, scale_units="xy", width=0.012)
        ax.set_title(f"{name}: det = {1 - x * x:.2f}", size=11, loc="left")
        ax.set(xlim=(-0.1, 2), ylim=(-0.1, 1.05), aspect="equal")
        ax.axis("off")
    return figure


def main(arguments: list[str] | None = None) -> None:
    options = datasets.parser(__doc__).parse_args(arguments)
    torch.manual_seed(0)
    outliers = torch.tensor([[8.0, 5.5], [-4.0, -2.5], [7.0, -2.5]])
    points = torch.cat([uneven_groups(), outliers])
    scores = -(points - QUERY).norm(dim=1)
    picks = {
        "Random": torch.randperm(len(points))[:K],
        **{
            f'method="{name}"': select(points, K, method=name)
            for name in ("representative", "farthest", "greedy", "sample")
        },
        "rerank, for a query at ★": rerank(points, scores, K, kernel="rbf", diversity=0.3),
    }
    figure = Figure(figsize=(9, 5.6), layout="constrained")
    rows = []
    for place, (ax, (name, chosen)) in enumerate(
        zip(figure.subplots(2, 3).flat, picks.items(), strict=True)
    ):
        distances, nearest = torch.cdist(points, points[chosen]).min(1)
        rows.append([name, f"{distances.mean():.2f}", f"{distances.max():.1f}"])
        ax.scatter(*points.T.numpy(), s=5, color="0.65")
        if place < 5:
            lines = torch.stack([points, points[chosen[nearest]]], 1).numpy()
            ax.add_collection(LineCollection(lines, colors="tab:blue", alpha=0.3, linewidths=0.6))
            ax.set_xlabel(f"Mean distance {distances.mean():.2f}, greatest {distances.max():.1f}")
        ax.scatter(*points[chosen].T.numpy(), s=36, color="tab:red", edgecolor="white", zorder=3)
        if place == 5:
            ax.scatter(*QUERY.tolist(), s=90, marker="*", color="black")
        ax.set(title=name, xticks=[], yticks=[], aspect="equal")
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "methods.png", dpi=100)
    spanned_areas().savefig(options.out / "determinant.png", dpi=90)
    print_table(
        f"{K} of {len(points)} points. The picture is in {options.out / 'methods.png'}",
        ["Choice", "Mean distance to the nearest pick", "Greatest distance"],
        rows,
    )


if __name__ == "__main__":
    main()
