"""What each way of selecting picks from the same points in a plane."""

import torch
from matplotlib.figure import Figure

from torch_coredpp import rerank, select

from . import datasets
from .tables import print_table

K = 12
# Centre, spread and size of each group.
GROUPS = [((0, 0), 0.9, 600), ((5, 1), 0.6, 250), ((2.5, 4.5), 0.45, 100), ((-3, 4), 0.25, 25)]
QUERY = torch.tensor([4.0, 0.5])


def main(arguments: list[str] | None = None) -> None:
    options = datasets.parser(__doc__).parse_args(arguments)
    torch.manual_seed(0)
    groups = [
        torch.tensor(centre) + spread * torch.randn(size, 2) for centre, spread, size in GROUPS
    ]
    points = torch.cat([*groups, torch.tensor([[8.0, 5.5], [-4.0, -2.5], [7.0, -2.5]])])
    scores = -(points - QUERY).norm(dim=1)
    picks = {
        "Random": torch.randperm(len(points))[:K],
        **{
            f'method="{name}"': select(points, K, method=name)
            for name in ("representative", "greedy", "sample")
        },
        "The top scores, near ★": rerank(points, scores, K, diversity=0),
        "rerank": rerank(points, scores, K, kernel="rbf", diversity=0.3),
    }
    figure = Figure(figsize=(9, 4.8), layout="constrained")
    for place, (ax, (name, chosen)) in enumerate(
        zip(figure.subplots(2, 3).flat, picks.items(), strict=True)
    ):
        ax.scatter(*points.T.numpy(), s=5, color="0.75")
        ax.scatter(*points[chosen].T.numpy(), s=36, color="tab:red", edgecolor="white")
        if place >= 4:
            ax.scatter(*QUERY.tolist(), s=90, marker="*", color="black")
        ax.set(title=name, xticks=[], yticks=[], aspect="equal")
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "methods.png", dpi=100)
    print_table(
        f"{K} of {len(points)} points. The picture is in {options.out / 'methods.png'}",
        ["Choice", "Mean distance to the nearest pick"],
        (
            [name, f"{torch.cdist(points, points[chosen]).amin(1).mean():.2f}"]
            for name, chosen in picks.items()
        ),
    )


if __name__ == "__main__":
    main()
