"""Curate Fashion-MNIST: drop near copies, then leaks from the test set, then keep a share."""

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_coredpp import deduplicate, nearest_picks, select

from . import datasets
from .tables import print_table

SHOWN = 8


def draw_pairs(figure: Figure, title: str, dropped: Tensor, sources: Tensor) -> None:
    figure.suptitle(title)
    places = torch.linspace(0, len(dropped) - 1, min(SHOWN, len(dropped))).long()
    for axes, images, name in zip(
        figure.subplots(2, SHOWN), (dropped, sources), ("Dropped", "It copies"), strict=True
    ):
        for ax, place in zip(axes, places, strict=False):
            ax.imshow(images[place], "gray_r")
        for ax in axes:
            ax.set(xticks=[], yticks=[])
        axes[0].set_ylabel(name)


def main(arguments: list[str] | None = None) -> None:
    options = datasets.parser(__doc__).parse_args(arguments)
    (images, labels), (tests, _) = (datasets.fashion_mnist(options, part) for part in (True, False))
    rows = datasets.principal_components(torch.cat([images, tests]).flatten(1), 128)
    rows, test_rows = rows.split([len(images), len(tests)])
    threshold = 0.9 if options.quick else 0.99

    copies = deduplicate(rows, threshold)
    leaks = deduplicate(rows[copies.keep], threshold, against=test_rows)
    clean = copies.keep[leaks.keep]
    picks = select(rows[clean], 0.1, method="representative", labels=labels[clean])
    weights = nearest_picks(rows[clean], picks).bincount()

    figure = Figure(figsize=(8, 4.8), layout="constrained")
    for panel, title, found, own, others in zip(
        figure.subfigures(2),
        ("Copies within the training set", "Leaks from the test set"),
        (copies, leaks),
        (images, images[copies.keep]),
        (images, tests),
        strict=True,
    ):
        draw_pairs(panel, title, own[found.source >= 0], others[found.source[found.source >= 0]])
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "curate.png", dpi=90)
    print_table(
        f"The picture is in {options.out / 'curate.png'}",
        ["Step", "Images left", "Note"],
        [
            ["All", f"{len(rows):,}", ""],
            ["Without copies", f"{len(copies.keep):,}", f"Recall {copies.recall.value:.1%}"],
            ["Without leaks", f"{len(clean):,}", f"Recall {leaks.recall.value:.1%}"],
            ["A tenth", f"{len(picks):,}", f"A pick stands for up to {weights.max()}"],
        ],
    )


if __name__ == "__main__":
    main()
