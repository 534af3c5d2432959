"""Run under torchrun: curate shards, and save what each rank ended with."""

import sys
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

from tests.integration.test_curating import CALLS, ROWS, SIZES, on_every_path, with_narrow_search
from torch_coredpp import deduplicate, select

from ..probes import LargestAllocation
from ..processes import leave_group


def failures(rank, shard, group):
    spoilt = shard(ROWS) * torch.nan if rank == 1 else shard(ROWS)
    for name, call in {
        "NaN": lambda: deduplicate(spoilt, group=group),
        "text": lambda: select(["rows"] if rank == 1 else shard(ROWS), 5, group=group),
        "device": lambda: select(
            shard(ROWS), 5, device="cuda:99" if rank == 1 else None, group=group
        ),
        "options": lambda: select(shard(ROWS), 5 + rank, group=group),
        "threshold": lambda: deduplicate(shard(ROWS), 1 + rank, group=group),
    }.items():
        try:
            call()
        except Exception as error:
            yield name, str(error)


def main(folder):
    dist.init_process_group("gloo", timeout=timedelta(seconds=300))
    rank, sizes, group = dist.get_rank(), SIZES[dist.get_world_size()], dist.group.WORLD
    torch.manual_seed(rank)

    def shard(values):
        ends = torch.tensor(sizes).cumsum(0)[:-1] * len(values) // sum(sizes)
        return values.tensor_split(ends)[rank]

    results = dict(failures(rank, shard, group))
    results |= {name: call(shard, group) for name, call in CALLS.items()}
    results["recall"] = with_narrow_search(shard, group)
    for number, (request, path) in enumerate(on_every_path()):
        picks = request.run(path, lambda values: shard(torch.as_tensor(values)), group)
        results[number] = torch.from_numpy(picks)
    rows = torch.randn(18_000 // len(sizes), 768)
    with LargestAllocation() as largest:
        select(rows, 0.1, method="representative", group=group)
    torch.save(results | {"held": largest.bytes / rows.nbytes}, folder / f"{rank}.pt")
    dist.barrier()
    leave_group()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
