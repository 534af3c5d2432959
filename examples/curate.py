"""Curate a folder of embeddings: drop copies and leaks, split, keep a share, and write the result.

With no folder it writes one: the Reuters R52 news stories under MiniLM, as Parquet files with ids.
"""

import argparse
import csv
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_coredpp import Shards, deduplicate, evaluation, select, split

from . import datasets, texts
from .tables import print_table

ROWS_IN_A_FILE = 2000


def curate(rows: Shards, tests: Shards | None, options: argparse.Namespace) -> dict[str, Tensor]:
    """The kept rows of each piece. It also prints two summaries, and draws two plots."""
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    shared = {"progress": True, "device": options.device}

    alike = evaluation.similarities(rows)
    print(alike)
    alike.plot(left).axvline(options.threshold, color="tab:red")

    is_clean = deduplicate(rows, options.threshold, **shared).source < 0
    if tests is not None:
        is_clean &= deduplicate(rows, options.threshold, against=tests, **shared).source < 0

    # Rows that are alike, though no copies, must not lie on both sides of the split either.
    shares = [1 - options.held_out, options.held_out]
    pieces = split(rows, shares, options.split_threshold, seed=0, **shared)

    kept = {}
    scores = read_column(rows, options.score)
    for name, piece in zip(("train", "held out"), pieces, strict=True):
        # A quality of zero rules a row out, so no subset need be copied.
        is_candidate = is_clean & torch.zeros_like(is_clean).index_fill(0, piece, True)
        count = round(options.share * int(is_candidate.sum()))
        choice = {"method": "representative", "quality": is_candidate, "scores": scores}
        kept[name] = piece[:0]
        if count:
            kept[name] = select(rows, count, **choice, **shared)

    labels = read_column(rows, options.label)
    covered = evaluation.coverage(rows, torch.cat(list(kept.values())), labels=labels)
    print(covered)
    covered.plot(right)
    figure.savefig(options.out / "curate.png", dpi=100)

    steps = {"All": len(rows), "Without copies or leaks": int(is_clean.sum())}
    steps |= {f"Kept, {name}": len(picks) for name, picks in kept.items()}
    print_table("Rows", ["Step", "Rows"], ([step, f"{n:,}"] for step, n in steps.items()))
    return kept


def read_column(rows: Shards, name: str | None) -> np.ndarray | None:
    if name is None:
        return None
    return rows.take(range(len(rows)), name)[name].to_numpy()


def write(rows: Shards, kept: dict[str, Tensor], folder: Path) -> None:
    """Each piece's whole rows as Parquet, and a list of where all the kept rows came from."""
    with open(folder / "kept.csv", "w", newline="", encoding="utf-8") as file:
        table = csv.writer(file)
        table.writerow(["file", "row", "piece"])
        for name, picks in kept.items():
            pq.write_table(rows.take(picks), folder / f"kept-{name.replace(' ', '-')}.parquet")
            for path, file_rows in rows.locate(picks).items():
                table.writerows((path, row, name) for row in file_rows.tolist())
    print(f"\nThe kept rows are in {folder}.")


def write_reuters(options: argparse.Namespace, train: bool) -> Path:
    """A story's score is the log of its number of words, since many are only a few words long."""
    embeddings, topics = texts.labelled(options, "Reuters R52", train)
    stories = ["a digit"] * len(topics)
    if not options.quick:
        stories = texts.posts(options, "Reuters R52", train)[0]
    part = "train" if train else "test"
    table = pa.table(
        {
            "id": [f"{part}-{number}" for number in range(len(topics))],
            "text": stories,
            "topic": topics.numpy(),
            "score": np.log1p([len(story.split()) for story in stories]),
            "embedding": list(embeddings.numpy()),
        }
    )
    folder = options.out / f"{'digits' if options.quick else 'reuters'}-{part}"
    folder.mkdir(exist_ok=True)
    for number, start in enumerate(range(0, len(table), ROWS_IN_A_FILE)):
        pq.write_table(table.slice(start, ROWS_IN_A_FILE), folder / f"part-{number}.parquet")
    return folder


def main(arguments: list[str] | None = None) -> None:
    parser = datasets.parser(__doc__)
    parser.add_argument(
        "folder", nargs="?", help="of .npy or Parquet files; or a file or a pattern"
    )
    parser.add_argument("--against", help="test rows, whose copies are dropped too")
    parser.add_argument("--column", help="the Parquet column of vectors")
    parser.add_argument("--score", help="a column that says how good each row is, from 0 up")
    parser.add_argument("--label", help="a column of classes, whose shares are reported")
    parser.add_argument("--threshold", type=float, default=0.99, help="the cosine of a copy")
    parser.add_argument(
        "--split-threshold", type=float, default=0.97, help="the cosine of rows that stay together"
    )
    parser.add_argument("--held-out", type=float, default=0.1, help="the share to split off")
    parser.add_argument("--share", type=float, default=0.1, help="of the clean rows, to keep")
    parser.add_argument("--device", help="where to work, such as cuda")
    options = parser.parse_args(arguments)
    if not 0 < options.share <= 1:
        parser.error("--share must be above 0 and at most 1.")
    options.out.mkdir(parents=True, exist_ok=True)
    if options.folder is None:
        options.folder = write_reuters(options, train=True)
        options.against = write_reuters(options, train=False)
        options.score = "score"
        options.label = "topic"
    try:
        rows = Shards(options.folder, column=options.column)
        tests = options.against and Shards(options.against, column=options.column)
        write(rows, curate(rows, tests, options), options.out)
    except (OSError, ValueError) as error:
        raise SystemExit(error) from None


if __name__ == "__main__":
    main()
