"""Curate a folder of embeddings: drop near copies and leaks, keep a share, and write which rows.

With no folder it makes one from Fashion-MNIST, and also draws some of the pairs that it found.
"""

import argparse
import csv

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_coredpp import Duplicates, Shards, deduplicate, select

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


def curate(rows: Shards, tests: Shards | None, options: argparse.Namespace) -> list[Duplicates]:
    """Write kept.csv. Returns the copies, and then any leaks."""
    shared = {"progress": True, "device": options.device}
    found = [deduplicate(rows, options.threshold, **shared)]
    if tests is not None:
        found.append(deduplicate(rows, options.threshold, against=tests, **shared))
    is_clean, lines = torch.ones(len(rows), dtype=torch.bool), [["All", f"{len(rows):,}", ""]]
    for step, duplicates in zip(("Without copies", "Without leaks"), found, strict=False):
        is_clean &= duplicates.source < 0
        lines.append([step, f"{is_clean.sum():,}", str(duplicates.recall)])
    # A quality of zero rules a row out, so no subset need be copied.
    count = max(1, round(options.share * int(is_clean.sum())))
    picks = select(rows, count, method="representative", quality=is_clean, **shared)
    with open(options.out / "kept.csv", "w", newline="", encoding="utf-8") as file:
        table = csv.writer(file)
        table.writerow(["file", "row"])
        for path, own in rows.locate(picks).items():
            table.writerows((path, row) for row in own.tolist())
    lines.append(["Kept", f"{len(picks):,}", ""])
    print_table(
        f"The kept rows are in {options.out / 'kept.csv'}", ["Step", "Rows", "Recall"], lines
    )
    return found


def curate_fashion_mnist(options: argparse.Namespace) -> None:
    images, tests = (datasets.fashion_mnist(options, part)[0] for part in (True, False))
    rows = datasets.principal_components(torch.cat([images, tests]).flatten(1), 128)
    folders = options.out / "fashion-train", options.out / "fashion-test"
    for folder, own in zip(folders, rows.split([len(images), len(tests)]), strict=True):
        folder.mkdir(exist_ok=True)
        for number, shard in enumerate(own.tensor_split(12)):
            np.save(folder / f"part-{number}.npy", shard)
    figure = Figure(figsize=(8, 4.8), layout="constrained")
    for panel, title, found, others in zip(
        figure.subfigures(2),
        ("Copies within the training set", "Leaks from the test set"),
        curate(*map(Shards, folders), options),
        (images, tests),
        strict=True,
    ):
        draw_pairs(panel, title, images[found.source >= 0], others[found.source[found.source >= 0]])
    figure.savefig(options.out / "curate.png", dpi=90)


def main(arguments: list[str] | None = None) -> None:
    parser = datasets.parser(__doc__)
    parser.add_argument(
        "folder", nargs="?", help="of .npy or Parquet files; or a file or a pattern"
    )
    parser.add_argument("--against", help="test rows, whose copies are dropped too")
    parser.add_argument("--column", help="the Parquet column of vectors")
    parser.add_argument("--threshold", type=float, default=0.99, help="the cosine of a copy")
    parser.add_argument("--share", type=float, default=0.1, help="of the clean rows, to keep")
    parser.add_argument("--device", help="where to work, such as cuda")
    options = parser.parse_args(arguments)
    if not 0 < options.share <= 1:
        parser.error("--share must be above 0 and at most 1.")
    options.out.mkdir(parents=True, exist_ok=True)
    if options.folder is None:
        curate_fashion_mnist(options)
        return
    try:
        sources = options.folder, options.against
        curate(*(source and Shards(source, column=options.column) for source in sources), options)
    except (OSError, ValueError) as error:
        raise SystemExit(error) from None


if __name__ == "__main__":
    main()
