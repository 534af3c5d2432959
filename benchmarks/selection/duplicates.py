"""`deduplicate` on real embeddings, beside brute force and semhash."""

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
from ..measuring.timing import describe, show, timed

THRESHOLDS = (0.9, 0.95)
_TILE = 2048


def all_matches(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The later item, the earlier one and their cosine, for every pair that may count."""
    rows, found = torch.nn.functional.normalize(rows), []
    for top in range(0, len(rows), _TILE):
        for left in range(0, top + 1, _TILE):
            block = rows[top : top + _TILE] @ rows[left : left + _TILE].T
            block = block.tril_(-1) if left == top else block
            down, across = (block >= min(THRESHOLDS)).nonzero().unbind(1)
            found.append(((down + top).int(), (across + left).int(), block[down, across]))
    return tuple(map(torch.cat, zip(*found, strict=True)))


def recall(keep: object, count: int, later: Tensor, earlier: Tensor) -> str:
    """Dropped items, over those and the kept ones that match an earlier kept one."""
    kept = torch.zeros(count, dtype=torch.bool).index_fill_(0, torch.as_tensor(keep), True)
    dropped, missed = count - len(keep), len(later[kept[later] & kept[earlier]].unique())
    return f"{dropped / max(dropped + missed, 1):.2%}"


def comparisons(sets: dict[str, Tensor], path: Path, quick: bool) -> Iterator[list[str]]:
    for name, rows in sets.items():
        np.save(path, rows)
        brute_force, (later, earlier, cosines) = timed(partial(all_matches, rows))
        stages = outside.run("semhash", path, *THRESHOLDS) if peers.has("semhash", quick) else []
        for stage, threshold in enumerate(THRESHOLDS, 1):
            time, found = timed(partial(deduplicate, rows, threshold))
            # Float32 cannot judge a pair at the threshold itself.
            pairs = [items[cosines > threshold + 1e-6] for items in (later, earlier)]
            theirs = ["", "", ""]
            if stages:
                total, keep = stages[0][0] + stages[stage][0], stages[stage][1]
                theirs = [recall(keep, len(rows), *pairs), show(total), f"{total / time:.1f}×"]
            yield [
                f"{name}, {len(rows):,} × {rows.shape[1]}",
                threshold,
                f"{len(rows) - len(found.keep):,}",
                recall(found.keep, len(rows), *pairs),
                "{:.2%} ± {:.2%}".format(*found.recall),
                show(time),
                *theirs,
                show(brute_force),
            ]


def prepare(path: Path) -> Callable[[], object]:
    rows = np.load(path)
    return lambda: torch.save(tuple(deduplicate(rows).recall), path.with_suffix(".pt"))


def large(images: Tensor, path: Path) -> list[str]:
    rows = datasets.principal_components(datasets.crops(images, 20, 2), 384)
    np.save(path, rows)
    cost = isolated(prepare, path)
    stated = "{:.2%} ± {:.2%}".format(*torch.load(path.with_suffix(".pt"), weights_only=True))
    return [f"{len(rows):,} × 384", show(cost.seconds), cost.memory, stated]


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
            ours, theirs = (
                ["Dropped", "Recall", "As stated", "Time"],
                ["Its recall", "Its time", "Ratio"],
            )
            header = ["Data", "Cosine", *ours, *theirs, "Brute force"]
            print_table("Beside semhash", header, comparisons(sets, path, options.quick))
        if options.only != "peers":
            images = datasets.fashion_mnist(options)[0][: 20 if options.quick else 40_000]
            header = ["Rows", "Time", "Memory", "Stated recall"]
            print_table("Crops of images, at 0.95", header, [large(images, path)])


if __name__ == "__main__":
    main()
