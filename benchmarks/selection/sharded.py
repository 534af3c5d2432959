"""What the ranks of a sharded `select` or `deduplicate` send and hold. It needs Linux."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import torch
import torch.distributed as dist

from examples import datasets
from examples.tables import print_table
from tests.processes import leave_group
from torch_coredpp import deduplicate, select

from .coverage import squared_distance

CALLS = {"`select`": partial(select, k=0.1, method="representative"), "`deduplicate`": deduplicate}


def serve(rank: int, size: int, folder: Path) -> None:
    """Saves each call's result, and the bytes that this rank wrote to its sockets meanwhile."""
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/ranks-{size}", rank=rank, world_size=size)
    own, found = np.array_split(np.load(folder / "rows.npy", mmap_mode="r"), size)[rank], {}
    for name, call in CALLS.items():
        before = psutil.Process().io_counters().write_chars
        result = call(own, group=dist.group.WORLD)
        dist.barrier()
        sent = psutil.Process().io_counters().write_chars - before
        found[name] = sent, getattr(result, "keep", result)
    torch.save(found, folder / f"{rank}.pt")
    leave_group()


def main(arguments: list[str] | None = None) -> None:
    options = datasets.parser(__doc__).parse_args(arguments)
    images = datasets.fashion_mnist(options)[0][: 20 if options.quick else 6000]
    rows, lines = datasets.principal_components(datasets.crops(images), 128), []
    with tempfile.TemporaryDirectory() as name:
        np.save((folder := Path(name)) / "rows.npy", rows)
        for size in (2,) if options.quick else (1, 2, 3):
            torch.multiprocessing.spawn(serve, (size, folder), size)
            ranks = [torch.load(folder / f"{rank}.pt", weights_only=True) for rank in range(size)]
            sent = [sum(found[call][0] for found in ranks) / len(rows) for call in CALLS]
            picks, keep = (ranks[0][call][1] for call in CALLS)
            lines.append(
                [
                    size,
                    f"{sent[0]:,.0f}",
                    squared_distance(rows, picks),
                    f"{sent[1]:,.0f}",
                    f"{len(keep):,}",
                ]
            )
    header = ["Ranks", "`select`: bytes", "Squared distance", "`deduplicate`: bytes", "Kept"]
    print_table(
        f"Bytes sent by all ranks, for each of {len(rows):,} rows of 512 bytes", header, lines
    )


if __name__ == "__main__":
    main()
