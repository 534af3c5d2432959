"""Run under torchrun with three ranks: fit on shards, and save what each rank ended with."""

import sys
from datetime import timedelta
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist

from tests.integration.test_sharded import CASES, LABELS, QUALITY, ROWS, SHARES
from torch_coredpp import AdaptiveBatchSampler, CoreDPP, DiverseTopK
from torch_coredpp.kernels import RBF

from ..oracles import redundant
from ..processes import leave_group


def fits(rank):
    for name, (sizes, options, weighted) in CASES.items():
        rows, quality = ROWS.split(sizes)[rank], QUALITY.split(sizes)[rank] if weighted else None
        dpp = CoreDPP(4, 32, **options).fit(rows, quality=quality, group=dist.group.WORLD)
        yield name, dpp.state_dict()
        yield (
            f"{name}, rebuilt",
            dpp.rebuild(rows, quality=quality, group=dist.group.WORLD).state_dict(),
        )


def with_shares(rank, blocks):
    """One shard is empty, and no shard has every class."""
    own = torch.arange(1200).split([700, 0, 500])[rank]
    options = {"quality": QUALITY[own], "labels": LABELS[own], "shares": SHARES}
    dpp = CoreDPP(4, 32, blocks=blocks).fit(ROWS[own], group=dist.group.WORLD, **options)
    return dpp.inclusion_probs()


def bandwidth_among_copies(rank):
    rows, labels = redundant(0.97, outliers=3)
    # Sorted, so that two of the shards hold nothing but copies.
    shard = rows[labels.argsort(descending=True)].chunk(3)[rank]
    return CoreDPP(8).fit(shard, group=dist.group.WORLD).kernel.bandwidth


def failures(rank):
    rows, calls = ROWS.chunk(3)[rank], iter(range(10**6))

    def fragile(a, b):
        if rank == 1 and next(calls) == 30:
            raise ValueError("the kernel broke")
        return a @ b.T

    cases = {
        "NaN": (CoreDPP(4), rows * torch.nan if rank == 1 else rows),
        "text": (CoreDPP(4), ["rows"] if rank == 1 else rows),
        "dimension": (CoreDPP(4), rows[:, rank:]),
        "settings": (CoreDPP(4 + rank), rows),
        "all empty": (CoreDPP(4), rows[:0]),
        "midway": (CoreDPP(4, kernel=fragile), rows),
    }
    for name, (dpp, shard) in cases.items():
        try:
            dpp.fit(shard, group=dist.group.WORLD)
        except Exception as error:
            yield name, (str(error), dpp.is_fitted)
    dpp = CoreDPP(4)
    labels = torch.arange(400) % 2
    mistakes = {
        "labels": {"labels": labels if rank else None},
        "shares": {"labels": labels, "shares": {0: 1, 1: 1 + rank}},
    }
    for name, options in mistakes.items():
        try:
            dpp.fit(rows, group=dist.group.WORLD, **options)
        except ValueError as error:
            yield name, (str(error), dpp.is_fitted)


def uneven_observations(rank):
    """One rank has more than a batch, and one has nothing."""
    sampler = AdaptiveBatchSampler(1200, 8, rank=rank, world_size=3)
    indices = torch.arange(17).split([9, 0, 8])[rank]
    sampler.observe(indices, ROWS[indices])
    return sampler.state_dict()["features"][:18, :8]


def layer_under_ddp(rank):
    """The gradient of a learnt bandwidth, and the mean of what each rank would have by itself."""
    layer, sets = DiverseTopK(4, kernel=RBF(learnable=True)).eval(), ROWS.view(3, 8, 50, 8)
    alone = torch.autograd.grad(layer(sets).log_prob.sum() / 3, layer.kernel.log_factor)[0]
    wrapped = torch.nn.parallel.DistributedDataParallel(layer)
    wrapped(sets[rank]).log_prob.sum().backward()
    return layer.kernel.log_factor.grad, alone


def traffic(rank):
    """The bytes that a fit sends, as a share of this rank's shard."""
    rows = torch.randn(20_000, 128)
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as all_reduce:
        CoreDPP(2, 8, seed=rank).fit(rows, group=dist.group.WORLD)
    return sum(call.args[0].nbytes for call in all_reduce.call_args_list) / rows.nbytes


if __name__ == "__main__":
    dist.init_process_group("gloo", timeout=timedelta(seconds=120))
    rank = dist.get_rank()
    torch.manual_seed(rank)
    results = dict(failures(rank)) | dict(fits(rank)) | {"traffic": traffic(rank)}
    results["bandwidth"] = bandwidth_among_copies(rank)
    results["shared out"] = [with_shares(rank, blocks) for blocks in (1, 2)]
    results["observed"] = uneven_observations(rank)
    results["layer"] = layer_under_ddp(rank)
    torch.save(results, Path(sys.argv[1]) / f"{rank}.pt")
    dist.barrier()
    leave_group()
