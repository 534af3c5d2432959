"""The speed of representative selection, beside apricot, MaxHerding and MiniBatchKMeans."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from examples import datasets
from examples.tables import print_table
from torch_coredpp import select
from torch_coredpp.support.bandwidth import bandwidth_of
from torch_coredpp.support.geometry import nearest

from . import peers
from .isolation import isolated
from .synthetic import write_clusters
from .timing import describe, race, seconds, show


def choose(rows: Tensor, k: int) -> Tensor:
    return select(rows, k, method="representative")


def coverage(rows: Tensor, picks: Sequence[int]) -> str:
    """The mean kernel value to the nearest pick: under the method's kernel, and a narrower one."""
    exponents = nearest(rows, rows[picks])[0].double() / (2 * bandwidth_of(rows) ** 2)
    return " / ".join(f"{(-power * exponents).exp().mean():.4f}" for power in (1 / 4, 2))


def against_exact_peers(rows: Tensor, k: int, quick: bool) -> Iterator[list[str]]:
    array, jobs = rows.numpy(), {"`select`": lambda: choose(rows, k)}
    if peers.has("apricot", quick):
        jobs["apricot's facility location"] = lambda: peers.apricot(array, k)
    times = dict(zip(jobs, race(*jobs.values(), rounds=1 if quick else 3), strict=True))
    if peers.has("skactiveml", quick):
        times["MaxHerding"] = seconds(lambda: peers.activeml("MaxHerding", array, k, 0))
    for name, time in times.items():
        yield [name, show(time), f"{time / times['`select`']:.1f}×"]


def prepare(path: Path, k: int) -> Callable[[], object]:
    return partial(choose, torch.from_numpy(np.load(path)), k)


def against_k_means(path: Path, k: int, rounds: int) -> list[str]:
    rows, picks = torch.from_numpy(np.load(path)), {}
    # One block's output is used again, so that the product is not slowed by fresh memory.
    others, out = rows[:k].T.contiguous(), rows.new_empty(min(len(rows), 10_000), k)
    product, ours, theirs = race(
        lambda: [torch.mm(block, others, out=out[: len(block)]) for block in rows.split(len(out))],
        lambda: picks.update(ours=choose(rows, k)),
        lambda: picks.update(theirs=peers.nearest_to_centres(rows.numpy(), k, 0, minibatch=True)),
        rounds=rounds,
    )
    return [
        f"{k:,} of {len(rows):,} × {rows.shape[1]}",
        show(ours),
        f"{ours / product:.1f}",
        isolated(prepare, path, k).memory,
        coverage(rows, picks["ours"]),
        show(theirs),
        coverage(rows, picks["theirs"]),
    ]


def main(arguments: list[str] | None = None) -> None:
    parser = datasets.parser(__doc__)
    parser.add_argument("--only", choices=["exact", "large"], help="MaxHerding takes minutes")
    options = parser.parse_args(arguments)
    images, quick = datasets.fashion_mnist(options)[0], options.quick
    features = datasets.resnet_embeddings(
        images[: 100 if quick else 10_000], "fashion-train", quick
    )
    k = 10 if quick else 300
    print(describe(torch.device("cpu")))
    if options.only != "large":
        print_table(
            f"{k} of {len(features):,} × {features.shape[1]}",
            ["Library", "Time", "Against ours"],
            against_exact_peers(features, k, quick),
        )
    if options.only == "exact":
        return
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.save(folder / "images.npy", images.flatten(1)[: 500 if quick else None])
        cases = [(folder / "images.npy", k if quick else 256, 1 if quick else 5)]
        for count, rounds in () if quick else ((10**5, 1), (10**6, 1)):
            cases.append((write_clusters(folder / f"{count}.npy", count, 128), 1000, rounds))
        print_table(
            "From a coreset, beside the items nearest MiniBatchKMeans's centres",
            ["Work", "Time", "In products", "Memory", "Coverage", "Its time", "Its coverage"],
            (against_k_means(*case) for case in cases),
        )


if __name__ == "__main__":
    main()
