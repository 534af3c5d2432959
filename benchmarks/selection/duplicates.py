"""`deduplicate` on real embeddings, beside brute force, semhash and a FAISS range search."""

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


def all_matches(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The later and the earlier item of every match, but those that float32 cannot judge."""
    rows, found = torch.nn.functional.normalize(rows), []
    for top in range(0, len(rows), _TILE):
        for left in range(0, top + 1, _TILE):
            block = rows[top : top + _TILE] @ rows[left : left + _TILE].T
            block = block.tril_(-1) if left == top else block
            # Most rows match nothing, and to skip them makes brute force twice as fast.
            matched = (block.amax(1) >= THRESHOLD).nonzero().squeeze(1)
            down, across = (block[matched] >= THRESHOLD + 1e-6).nonzero().unbind(1)
            found.append(((matched[down] + top).int(), (across + left).int()))
    return tuple(map(torch.cat, zip(*found, strict=True)))


def recall(keep: object, count: int, later: Tensor, earlier: Tensor) -> str:
    """Dropped items, over those and the kept ones that match an earlier kept one."""
    kept = torch.zeros(count, dtype=torch.bool).index_fill_(0, torch.as_tensor(keep), True)
    dropped, missed = count - len(keep), len(later[kept[later] & kept[earlier]].unique())
    return f"{dropped / max(dropped + missed, 1):.2%}"


def comparisons(sets: dict[str, Tensor], path: Path, quick: bool) -> Iterator[list[str]]:
    for name, rows in sets.items():
        np.save(path, rows)
        time, found = timed(partial(deduplicate, rows, THRESHOLD))
        brute_force, pairs = timed(partial(all_matches, rows))
        line = [f"{name}, {len(rows):,} × {rows.shape[1]}", f"{len(rows) - len(found.keep):,}"]
        line += [recall(found.keep, len(rows), *pairs), "{:.2%} ± {:.2%}".format(*found.recall)]
        line += [show(time), f"{brute_force / time:.1f}×"]
        for library, peer in (("semhash", "semhash"), ("faiss", "faiss_range")):
            stages = outside.run(peer, path, THRESHOLD) if peers.has(library, quick) else []
            ratio = sum(seconds for seconds, _ in stages) / time
            line.append(
                f"{ratio:.1f}× at {recall(stages[-1][1], len(rows), *pairs)}" if stages else ""
            )
        yield line


def blends(passages: Tensor, count: int) -> Tensor:
    """Blends of three passages each. A fifth are copies of others, at cosines from 0.9 to 1."""
    generator, distinct = torch.Generator().manual_seed(0), count * 4 // 5

    def some(count: int) -> Tensor:
        return passages[torch.randint(len(passages), (count,), generator=generator)]

    rows = torch.nn.functional.normalize(
        some(distinct).add_(some(distinct), alpha=0.8).add_(some(distinct), alpha=0.6)
    )
    shifts = 0.48 * torch.rand(count - distinct, 1, generator=generator) * some(count - distinct)
    rows = torch.cat([rows, rows[: len(shifts)] + shifts])
    return rows[torch.randperm(count, generator=generator)]


def prepare(path: Path, threshold: float) -> Callable[[], object]:
    rows = torch.from_numpy(np.load(path))

    def run() -> None:
        found = deduplicate(rows, threshold)
        torch.save((len(found.keep), *found.recall), path.with_suffix(".pt"))

    return run


def large(options: argparse.Namespace, path: Path) -> Iterator[list[str]]:
    passages, images = texts.passages(options), datasets.fashion_mnist(options)[0]
    crops = partial(datasets.crops, images[: 20 if options.quick else 40_000], 20, 2)
    sets = [
        ("Blends of text", partial(blends, passages, 100_000), 0.9),
        ("Blends of text", partial(blends, passages, 1_000_000), 0.9),
        ("Crops of images", lambda: datasets.principal_components(crops(), 384), 0.95),
    ]
    for name, make, threshold in (
        [("Blends", partial(blends, passages, 500), 0.9)] if options.quick else sets
    ):
        np.save(path, rows := make())
        before, cost = product(rows[:100_000]), isolated(prepare, path, threshold)
        unit = (before + product(rows[:100_000])) / 2 * max(1, len(rows) / 100_000)
        kept, *stated = torch.load(path.with_suffix(".pt"), weights_only=True)
        figures = show(cost.seconds), f"{cost.seconds / unit:.1f}", cost.memory
        yield [
            f"{name}, {len(rows):,}",
            threshold,
            f"{len(rows) - kept:,}",
            "{:.2%} ± {:.2%}".format(*stated),
            *figures,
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
