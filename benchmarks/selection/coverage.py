"""`select` on real rows: time, memory and coverage, beside the exact greedy and other libraries."""

import argparse
import tempfile
from collections.abc import Callable, Iterator
from functools import partial, reduce
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from examples import datasets
from examples.tables import print_table
from torch_coredpp import select
from torch_coredpp.support.numerics import nearest
from torch_coredpp.support.switches import SWITCHES

from ..measuring import outside, peers
from ..measuring.isolation import isolated
from ..measuring.timing import describe, product, race, show, timed

Rows = Iterator[list[str]]
METHODS = ("representative", "greedy", "sample", "farthest")
choose = partial(select, method="representative")


def gaps(rows: Tensor, picked: Tensor) -> Tensor:
    return reduce(torch.minimum, (nearest(rows, some)[0] for some in picked.split(2048)))


def squared_distance(rows: Tensor, picks: Tensor) -> str:
    """The mean to the nearest pick, over the same 20,000 rows or so."""
    return f"{gaps(rows[:: len(rows) // 20_000 | 1], rows[picks]).mean():.3f}"


def prepare(path: Path, share: float, method: str, mapped: bool = False) -> Callable[[], object]:
    rows = np.load(path, mmap_mode="r" if mapped else None)
    select(rows[:50], 5, method=method)
    return lambda: torch.save(select(rows, share, method=method, seed=0), path.with_suffix(".pt"))


def shares(path: Path, rows: Tensor, quick: bool) -> Rows:
    cases = [*((0.1, method) for method in METHODS), (0.5, METHODS[0])]
    for share, method in cases[: 1 if quick else None]:
        cost, unit = isolated(prepare, path, share, method), product(rows)
        picks = torch.load(path.with_suffix(".pt"), weights_only=True)
        figures = show(cost.seconds), f"{cost.seconds / unit:.1f}", cost.memory
        yield [f"{share:.0%}", f'`"{method}"`', *figures, squared_distance(rows, picks)]


def sweep(rows: Tensor) -> list[list[str]]:
    sizes = [k for k in (100, 500, 750, 1000, 3000, 6000, 10_000, 30_000) if 2 * k < len(rows)]
    sizes.append(len(rows) // 2)
    return [["Method", *(f"k={k:,}" for k in sizes)]] + [
        [f'`"{method}"`', *(show(timed(partial(select, rows, k, method=method))[0]) for k in sizes)]
        for method in METHODS
    ]


def rivals(folder: Path, sets: list[tuple[Tensor, int]], quick: bool) -> Rows:
    for rows, k in sets:
        np.save(path := folder / "rivals.npy", rows)
        found = {"`select`": timed(partial(choose, rows, k)), "Exact": None}
        if 4 * len(rows) ** 2 <= 1 << 32:
            with mock.patch.object(SWITCHES, "facility_location_pairs", 1 << 30):
                found["Exact"] = timed(partial(choose, rows, k))
        for peer in ("superkmeans", "faiss"):
            # One Lloyd step of FAISS takes minutes beyond this.
            suits = peers.has(peer, quick) and (peer != "faiss" or len(rows) * k < 1e9)
            found[peer] = outside.run(peer, path, k)[0] if suits else None
        yield [
            f"{k:,} of {len(rows):,}",
            *(
                f"{squared_distance(rows, fill(pair[1], rows, k))} in {show(pair[0])}"
                if pair
                else ""
                for pair in found.values()
            ),
            squared_distance(rows, torch.randperm(len(rows))[:k]),
        ]


def fill(picks: object, rows: Tensor, k: int) -> Tensor:
    """Random items make up for a peer's empty clusters."""
    first = torch.rand(len(rows)).index_fill_(0, torch.as_tensor(picks).long(), 2)
    return first.topk(k).indices


def small(rows: Tensor, k: int, quick: bool) -> Rows:
    jobs = {"`select`": partial(choose, rows, k)}
    if peers.has("apricot", quick):
        jobs["apricot's facility location"] = partial(peers.apricot, rows.numpy(), k)
    for (name, job), time in zip(jobs.items(), race(*jobs.values(), rounds=3), strict=True):
        yield [name, show(time), squared_distance(rows, job())]


def plain_farthest(rows: Tensor, k: int) -> Tensor:
    """One pass over the rows for each pick."""
    squares, picks = rows.square().sum(1), []
    gaps, pick = torch.full_like(squares, torch.inf), squares.argmax()
    for _ in range(k):
        picks.append(pick)
        torch.minimum(gaps, (squares + squares[pick]).addmv_(rows, rows[pick], alpha=-2), out=gaps)
        pick = gaps.argmax()
    return torch.stack(picks)


def farthest(rows: Tensor) -> Rows:
    jobs = {"`select`": partial(select, method="farthest"), "The plain loop": plain_farthest}
    for name, job in jobs.items():
        time, picks = timed(partial(job, rows, len(rows) // 10))
        yield [name, show(time), f"{gaps(rows, rows[picks]).max().sqrt():.3f}"]


def mapped(path: Path, images: Tensor) -> Rows:
    """169 crops of each image, in place of 16."""
    large, sample = path.with_name("large.npy"), datasets.crops(images[:1000])
    directions = torch.linalg.eigh(sample.T.cov())[1][:, -128:]
    stored = np.lib.format.open_memmap(large, "w+", np.float32, (169 * len(images), 128))
    for start in range(0, len(images), 1000):
        crops = datasets.crops(images[start : start + 1000, 2:26, 2:26], stride=1)
        stored[169 * start :][: len(crops)] = (crops - sample.mean(0)) @ directions
    stored.flush()
    for source in (path, large):
        cost = isolated(prepare, source, 0.1, "representative", True)
        yield [f"{len(np.load(source, mmap_mode='r')):,}", show(cost.seconds), cost.memory]


def report(options: argparse.Namespace, folder: Path) -> None:
    quick, images = options.quick, datasets.fashion_mnist(options)[0]
    images = images[:20] if quick else images
    whole = datasets.principal_components(images.flatten(1), 128)
    rows = datasets.principal_components(datasets.crops(images), 128)
    np.save(path := folder / "crops.npy", rows)
    sets = [(whole[:30_000], 3000), (whole[:30_000], 15_000), (whole, 6000), (rows, 96_000)]
    tables = {
        "shares": lambda: (
            ["Share", "Method", "Time", "In products", "Memory", "Squared distance"],
            shares(path, rows, quick),
        ),
        "sweep": lambda: ((lines := sweep(rows[:200_000]))[0], lines[1:]),
        "rivals": lambda: (
            ["Picks", "`select`", "The exact greedy", "SuperKMeans", "FAISS", "Random"],
            rivals(folder, [(rows, 9)] if quick else sets, quick),
        ),
        "small": lambda: (
            ["Library", "Time", "Squared distance"],
            small(whole[:10_000], 5 if quick else 300, quick),
        ),
        "farthest": lambda: (["Way", "Time", "Covering radius"], farthest(rows[:200_000])),
        "mapped": lambda: (
            ["Rows", "Time", "Private memory"],
            mapped(path, images[: 2 if quick else None]),
        ),
    }
    for name in options.only or tables:
        print_table(name.capitalize(), *tables[name]())


def main(arguments: list[str] | None = None) -> None:
    parser = datasets.parser(f"{__doc__} It needs 6 GB of disk, and 8 of memory.")
    names = ["shares", "sweep", "rivals", "small", "farthest", "mapped"]
    parser.add_argument("--only", nargs="+", choices=names)
    torch.manual_seed(0)
    print(describe(torch.device("cpu")))
    with tempfile.TemporaryDirectory() as folder:
        report(parser.parse_args(arguments), Path(folder))


if __name__ == "__main__":
    main()
