"""Run under torchrun: train with each stack, and save the batches that each rank saw."""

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

from tests.oracles import points
from torch_coredpp import CoreDPP, CoreDPPBatchSampler

ROWS = points(103, 4, dtype=torch.float32)
EPOCHS = 3
RANK, WORLD_SIZE = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
FOLDER = Path(sys.argv[1])


def make_loader(mode, sharded=True, **options):
    shard = {"rank": RANK, "world_size": WORLD_SIZE} if sharded else {}
    sampler = CoreDPPBatchSampler(CoreDPP(4, 16, seed=0).fit(ROWS), mode=mode, **shard)
    return DataLoader(range(len(ROWS)), batch_sampler=sampler, **options)


def train(model, loader, backward):
    seen = [[] for _ in range(EPOCHS)]
    for batches in seen:
        for batch in loader:
            backward(model(ROWS[batch]).sum())
            batches.append(batch.tolist())
    return seen


def plain(mode):
    return train(DistributedDataParallel(nn.Linear(4, 1)), make_loader(mode), torch.Tensor.backward)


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


class Learner(lightning.LightningModule):
    def __init__(self, mode):
        super().__init__()
        self.layer, self.mode, self.seen = nn.Linear(4, 1), mode, {}

    def train_dataloader(self):
        loader = make_loader(self.mode, num_workers=1)
        loader.batch_sampler.set_epoch(self.current_epoch)
        return loader

    def training_step(self, batch):
        self.seen.setdefault(self.current_epoch, []).append(batch.tolist())
        return self.layer(ROWS[batch]).sum()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.01)


def trainer(mode, epochs=EPOCHS, resume=None):
    model = Learner(mode)
    runner = lightning.Trainer(
        accelerator="cpu",
        devices=WORLD_SIZE,
        strategy="ddp",
        max_epochs=epochs,
        use_distributed_sampler=False,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    runner.fit(model, ckpt_path=resume)
    runner.save_checkpoint(FOLDER / f"{epochs}.ckpt")
    return list(model.seen.values())


def resumed_trainer(mode):
    return trainer(mode, 1) + trainer(mode, EPOCHS, FOLDER / "1.ckpt")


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
    for stack in (plain, fabric, trainer, resumed_trainer, accelerate):
        results |= {f"{stack.__name__} {mode}": stack(mode) for mode in ("dpp", "cover")}
    (FOLDER / f"{RANK}.json").write_text(json.dumps(results))
    dist.barrier()
    dist.destroy_process_group()
