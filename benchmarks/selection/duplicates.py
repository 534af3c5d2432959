"""`deduplicate` on real embeddings, beside brute force, semhash and a FAISS range search.

With the embeddings cached, `--only large` takes under two minutes on two cores, and `--only peers`
about four. Most of that is the time of the peers.
"""

import argparse
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from examples import datasets, texts
from examples.tables import print_table
from torch_coredpp import deduplicate

from ..measuring import outside, peers
from ..measuring.isolation import isolated
from ..measuring.timing import describe, product, show, timed

THRESHOLD = 0.9
_TILE = 2048


def all_matches(rows: Tensor, threshold: float = THRESHOLD) -> tuple[Tensor, Tensor]:
    """The later and the earlier item of every match, but those that float32 cannot judge."""
    rows = torch.nn.functional.normalize(rows)
    laters = []
    earliers = []
    for top in range(0, len(rows), _TILE):
        for left in range(0, top + 1, _TILE):
            block = rows[top : top + _TILE] @ rows[left : left + _TILE].T
            if left == top:
                block.tril_(-1)
            # Most rows match nothing, and to skip them makes brute force twice as fast.
            matched = (block.amax(1) >= threshold).nonzero().squeeze(1)
            down, across = (block[matched] >= threshold + 1e-6).nonzero().unbind(1)
            laters.append((matched[down] + top).int())
            earliers.append((across + left).int())
    return torch.cat(laters), torch.cat(earliers)


def recall(keep: object, count: int, later: Tensor, earlier: Tensor) -> str:
    """Dropped items, over those and the kept ones that match an earlier kept one."""
    kept = torch.zeros(count, dtype=torch.bool).index_fill_(0, torch.as_tensor(keep), True)
    dropped = count - len(keep)
    missed = len(later[kept[later] & kept[earlier]].unique())
    return f"{dropped / max(dropped + missed, 1):.2%}"


def comparisons(sets: dict[str, Tensor], path: Path, quick: bool) -> Iterator[list[str]]:
    for name, rows in sets.items():
        np.save(path, rows)
        time, found = timed(partial(deduplicate, rows, THRESHOLD))
        brute_force, pairs = timed(partial(all_matches, rows))
        line = [
            f"{name}, {len(rows):,} × {rows.shape[1]}",
            f"{len(rows) - len(found.keep):,}",
            recall(found.keep, len(rows), *pairs),
            stated(*found.recall),
            show(time),
            f"{brute_force / time:.1f}×",
        ]
        for library, peer in (("semhash", "semhash"), ("faiss", "faiss_range")):
            if not peers.has(library, quick):
                line.append("")
                continue
            stages = outside.run(peer, path, THRESHOLD)
            ratio = sum(seconds for seconds, _ in stages) / time
            _, keep = stages[-1]
            line.append(f"{ratio:.1f}× at {recall(keep, len(rows), *pairs)}")
        yield line


def stated(value: float, standard_error: float) -> str:
    return f"{value:.2%} ± {standard_error:.2%}"


def blends(passages: Tensor, count: int) -> Tensor:
    """Blends of three passages each. A fifth are copies of others, at cosines from 0.9 to 1."""
    generator = torch.Generator().manual_seed(0)
    distinct_count = count * 4 // 5
    copy_count = count - distinct_count

    def some(count: int) -> Tensor:
        return passages[torch.randint(len(passages), (count,), generator=generator)]

    rows = some(distinct_count)
    rows.add_(some(distinct_count), alpha=0.8)
    rows.add_(some(distinct_count), alpha=0.6)
    rows = torch.nn.functional.normalize(rows)
    shifts = 0.48 * torch.rand(copy_count, 1, generator=generator) * some(copy_count)
    rows = torch.cat([rows, rows[:copy_count] + shifts])
    return rows[torch.randperm(count, generator=generator)]


def prepare(path: Path, threshold: float) -> Callable[[], object]:
    rows = torch.from_numpy(np.load(path))

    def run() -> None:
        found = deduplicate(rows, threshold)
        torch.save((len(found.keep), *found.recall), path.with_suffix(".pt"))

    return run


def large_sets(options: argparse.Namespace) -> Iterator[tuple[str, Tensor, float]]:
    """A name, the rows and the threshold of one set after another."""
    passages = texts.passages(options)
    if options.quick:
        yield "Blends", blends(passages, 500), 0.9
        return
    for count in (100_000, 1_000_000):
        yield "Blends of text", blends(passages, count), 0.9
    images = datasets.fashion_mnist(options)[0][:40_000]
    yield "Crops of images", datasets.principal_components(datasets.crops(images, 20, 2), 384), 0.95


def large(options: argparse.Namespace, path: Path) -> Iterator[list[object]]:
    for name, rows, threshold in large_sets(options):
        np.save(path, rows)
        count = len(rows)
        timed_rows = rows[:100_000].clone()
        del rows
        # A product is timed before and after, so that a busy spell slows both alike.
        before = product(timed_rows)
        cost = isolated(prepare, path, threshold)
        after = product(timed_rows)
        unit = (before + after) / 2 * count / len(timed_rows)
        kept, value, standard_error = torch.load(path.with_suffix(".pt"), weights_only=True)
        yield [
            f"{name}, {count:,}",
            threshold,
            f"{count - kept:,}",
            stated(value, standard_error),
            show(cost.seconds),
            f"{cost.seconds / unit:.1f}",
            cost.memory,
        ]


def main(arguments: list[str] | None = None) -> None:
    parser = datasets.parser(__doc__)
    parser.add_argument("--only", choices=["peers", "large"])
    options = parser.parse_args(arguments)
    print(describe(torch.device("cpu")))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.npy"
        if options.only != "large":
            sets = {
                "Text": texts.passages(options),
                "Images": datasets.many_image_embeddings(options),
            }
            header = [
                "Data",
                "Dropped",
                "Recall",
                "As stated",
                "Time",
                "Brute force",
                "semhash",
                "FAISS",
            ]
            print_table(
                f"At a cosine of {THRESHOLD}", header, comparisons(sets, path, options.quick)
            )
        if options.only != "peers":
            header = ["Rows", "Cosine", "Dropped", "Stated recall", "Time", "In products", "Memory"]
            print_table("At scale", header, large(options, path))


if __name__ == "__main__":
    main()
