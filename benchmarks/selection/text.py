"""Representative picks and near copies among passages of 8 words under MiniLM."""

import argparse
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from examples import datasets, texts
from examples.tables import print_table
from torch_coredpp import deduplicate

from ..measuring import outside, peers
from ..measuring.timing import describe, product, show, timed
from .coverage import choose, fill, gaps
from .duplicates import all_matches, blends, recall

# The numbers of rows and of picks.
CASES = ((25_000, 2500), (50_000, 5000), (100_000, 10_000), (100_000, 50_000))
# Beyond this many rows × picks, k-means takes minutes.
MOST_PAIRS = {"superkmeans": 1e9, "faiss": 5e8}
# Nor are more pairs compared to judge picks. The rows are then a random part of all.
MOST_PAIRS_TO_JUDGE = 5e8


def squared_distance(rows: Tensor, picks: Tensor) -> str:
    """The mean to the nearest pick. A pick counts as 0, and so needs no judging."""
    order = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))
    others = order[~torch.isin(order, picks)]
    judged = others[: int(MOST_PAIRS_TO_JUDGE / len(picks))]
    return f"{gaps(rows[judged], rows[picks]).mean() * len(others) / len(rows):.4f}"


def comparison(rows: Tensor, k: int, rivals: list[str], path: Path) -> list[str]:
    time, picks = timed(partial(choose, rows, k))
    line = [f"{k:,} of {len(rows):,}", f"{squared_distance(rows, picks)} in {show(time)}"]
    line.append(f"{time / product(rows):.1f}")
    for peer in rivals:
        if len(rows) * k > MOST_PAIRS[peer]:
            line.append("not run")
            continue
        np.save(path, rows)
        time, picks = outside.run(peer, path, k)[0]
        line.append(f"{squared_distance(rows, fill(picks, rows, k))} in {show(time)}")
    return [*line, squared_distance(rows, torch.randperm(len(rows))[:k])]


def copies(rows: Tensor, threshold: float) -> list[str]:
    time, found = timed(partial(deduplicate, rows, threshold))
    true_recall = recall(found.keep, len(rows), *all_matches(rows, threshold))
    dropped = f"{len(rows) - len(found.keep):,}"
    return [str(threshold), dropped, true_recall, show(time), f"{time / product(rows):.1f}"]


def sets(options: argparse.Namespace) -> Iterator[tuple[Tensor, int]]:
    passages = texts.short_passages(options)
    if options.quick:
        yield passages, 9
    elif options.million:
        yield blends(passages, 1_000_000), 100_000
    else:
        yield from ((passages[:count], k) for count, k in CASES)


def main(arguments: list[str] | None = None) -> None:
    parser = datasets.parser(__doc__)
    parser.add_argument("--million", action="store_true", help="a million blends of passages")
    parser.add_argument("--peers", nargs="*", default=list(MOST_PAIRS))
    options = parser.parse_args(arguments)
    rivals = [peer for peer in options.peers if peers.has(peer, options.quick)]
    torch.manual_seed(0)
    print(describe(torch.device("cpu")))
    # The first call loads code and starts threads.
    choose(torch.randn(300, 8), 5)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.npy"
        print_table(
            "The mean squared distance to the nearest pick",
            ["Picks", "`select`", "In products", *rivals, "Random"],
            (comparison(rows, k, rivals, path) for rows, k in sets(options)),
        )
    if not options.million:
        rows = texts.short_passages(options)[:100_000]
        header = ["Cosine", "Dropped", "True recall", "Time", "In products"]
        lines = (copies(rows, threshold) for threshold in (0.9, 0.95))
        print_table(f"`deduplicate` on {len(rows):,} passages", header, lines)


if __name__ == "__main__":
    main()
