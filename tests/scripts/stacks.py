"""Run under torchrun: train with each stack, and save the batches that each rank saw."""

import itertools
import json
import os
import sys
from pathlib import Path

import lightning
import torch
import torch.distributed as dist
from accelerate import Accelerator
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader
from torchdata.stateful_dataloader import StatefulDataLoader

from tests.oracles import points
from torch_coredpp import CoreDPP, CoreDPPBatchSampler

from ..processes import leave_group

ROWS = points(103, 4, dtype=torch.float32)
EPOCHS = 3
RANK, WORLD_SIZE = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
FOLDER = Path(sys.argv[1])


def make_loader(mode, sharded=True, kind=DataLoader, **options):
    shard = {"rank": RANK, "world_size": WORLD_SIZE} if sharded else {}
    sampler = CoreDPPBatchSampler(CoreDPP(4, 16, seed=0).fit(ROWS), mode=mode, **shard)
    return kind(range(len(ROWS)), batch_sampler=sampler, **options)


def train(model, loader, backward):
    seen = [[] for _ in range(EPOCHS)]
    for batches in seen:
        for batch in loader:
            backward(model(ROWS[batch]).sum())
            batches.append(batch.tolist())
    return seen


def plain(mode, **options):
    model = DistributedDataParallel(nn.Linear(4, 1))
    return train(model, make_loader(mode, **options), torch.Tensor.backward)


def spawned_workers(mode):
    return plain(mode, num_workers=1, multiprocessing_context="spawn", persistent_workers=True)


def resumed_loader(mode):
    """The epochs of a loader that is stopped within the first, and of the one that takes over."""
    stopped, resumed = (make_loader(mode, kind=StatefulDataLoader, num_workers=1) for _ in range(2))
    taken = [batch.tolist() for batch in itertools.islice(stopped, 5)]
    resumed.load_state_dict(stopped.state_dict())
    rest, *later = train(DistributedDataParallel(nn.Linear(4, 1)), resumed, torch.Tensor.backward)
    return [taken + rest, *later]


def fabric(mode):
    fabric = lightning.Fabric(accelerator="cpu", devices=WORLD_SIZE, strategy="ddp")
    fabric.launch()
    loader = fabric.setup_dataloaders(make_loader(mode), use_distributed_sampler=False)
    return train(fabric.setup_module(nn.Linear(4, 1)), loader, fabric.backward)


def accelerate(mode):
    accelerator = Accelerator(cpu=True)
    # Accelerate would pad a cover's short batches, so there the sampler shards instead.
    loader = make_loader(mode) if mode == "cover" else accelerator.prepare(make_loader(mode, False))
    return train(accelerator.prepare(nn.Linear(4, 1)), loader, accelerator.backward)


class Selector(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.dpp = nn.Linear(4, 4), CoreDPP(4, 16, seed=0)

    def forward(self, rows):
        return self.dpp(self.layer(rows)).log_prob


def rebuilt_inside_ddp():
    """The module's partition after a first use, and after rebuilds that change N."""
    model, partitions = DistributedDataParallel(Selector()), []
    for count in (60, 103, 40):
        if partitions:
            model.module.dpp.rebuild(model.module.layer(ROWS[:count]))
        for _ in range(2):
            model(ROWS[:count]).backward()
        partitions.append(model.module.dpp.partition.tolist())
    return partitions


if __name__ == "__main__":
    dist.init_process_group("gloo")
    results = {"rebuilt": rebuilt_inside_ddp()}
    stacks = plain, spawned_workers, resumed_loader, fabric, accelerate
    for stack in stacks:
        results |= {f"{stack.__name__} {mode}": stack(mode) for mode in ("dpp", "cover")}
    (FOLDER / f"{RANK}.json").write_text(json.dumps(results))
    dist.barrier()
    leave_group()
