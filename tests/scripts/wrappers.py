"""Run under torchrun with two ranks: a CoreDPP inside DDP and FSDP. Each check prints its name."""

import copy

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed import fsdp
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_model_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.nn.parallel import DistributedDataParallel

from tests.oracles import points, rng
from torch_coredpp import AdaptiveBatchSampler, CoreDPP, DiversePool, diverse_loader
from torch_coredpp.kernels import RBF

from ..processes import leave_group

ROWS = points(200, 6, dtype=torch.float32)


class Model(nn.Module):
    def __init__(self, seed=0):
        super().__init__()
        torch.manual_seed(0)
        self.layer = nn.Linear(6, 6)
        self.dpp = CoreDPP(4, 16, kernel=RBF(learnable=True), seed=seed)

    def forward(self, rows):
        return self.dpp(self.layer(rows), generator=rng()).log_prob


def train(model):
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    for _ in range(3):
        optimizer.zero_grad()
        model(ROWS).backward()
        optimizer.step()


def ddp_makes_ranks_that_fitted_apart_agree():
    rank = dist.get_rank()
    model = Model(seed=rank)
    wrapped = DistributedDataParallel(model)
    for _ in range(2):
        model.dpp.rebuild(ROWS + rank, quality=ROWS[:, rank].exp())
        train(wrapped)
        draws = [None, None]
        dist.all_gather_object(draws, model.dpp.sample(50, generator=rng()).tolist())
        assert draws[0] == draws[1]


def fsdp1_mixed_precision_leaves_the_coreset():
    for original in (False, True):
        model = Model()
        expected = copy.deepcopy(model.dpp.fit(ROWS))
        policy = fsdp.MixedPrecision(torch.bfloat16, torch.bfloat16, torch.bfloat16)
        wrapped = fsdp.FullyShardedDataParallel(
            model, device_id=torch.device("cpu"), mixed_precision=policy, use_orig_params=original
        )
        train(wrapped)
        assert torch.equal(model.dpp.core_kernel, expected.core_kernel)
        assert model.dpp.kernel.base == expected.kernel.base
        assert torch.equal(*(dpp.sample(50, generator=rng()) for dpp in (model.dpp, expected)))


def fsdp2_learns_the_same_bandwidth():
    plain, sharded, restored = Model(), Model(), Model()
    fsdp.fully_shard(sharded, mesh=init_device_mesh("cpu", (2,)))
    for model in (plain, sharded):
        train(model)
        model.dpp.rebuild(ROWS)
    assert "learnable" in repr(sharded)
    whole = StateDictOptions(full_state_dict=True)
    restored.load_state_dict(get_model_state_dict(sharded, options=whole))
    assert plain.dpp.kernel.log_factor != 0
    torch.testing.assert_close(
        restored.dpp.inclusion_probs(ROWS), plain.dpp.inclusion_probs(ROWS), rtol=1e-4, atol=1e-6
    )


def ddp_trains_a_pool_alike_on_every_rank():
    torch.manual_seed(0)
    pool = DistributedDataParallel(DiversePool(4, kernel=RBF(learnable=True), reduce="core"))
    for _ in range(2):
        pool(ROWS.view(2, 100, 6)[dist.get_rank()]).embeddings.square().sum().backward()
    gradients = [None, None]
    dist.all_gather_object(gradients, pool.module.kernel.log_factor.grad.item())
    assert gradients[0] == gradients[1] != 0


def the_first_ranks_fit_and_plan_serve_all():
    rank, found = dist.get_rank(), [None, None]
    # Other rows on the second rank stand for another GPU's rounding.
    loader = diverse_loader(range(200), ROWS + rank * ROWS.flip(0), 4, rank=rank, world_size=2)
    sampler = AdaptiveBatchSampler(200, 4, rank=rank, world_size=2)
    sampler.observe(range(200), ROWS, ROWS[:, 0].abs())
    sampler._learnt.seen.read().losses.mul_(1 + rank)
    next(iter(sampler))
    own = loader.batch_sampler.dpp.partition.tolist(), sampler.inclusion_probs().tolist()
    dist.all_gather_object(found, own)
    assert found[0] == found[1]


if __name__ == "__main__":
    dist.init_process_group("gloo")
    for check in (
        ddp_makes_ranks_that_fitted_apart_agree,
        fsdp1_mixed_precision_leaves_the_coreset,
        fsdp2_learns_the_same_bandwidth,
        ddp_trains_a_pool_alike_on_every_rank,
        the_first_ranks_fit_and_plan_serve_all,
    ):
        check()
        print(check.__name__)
    dist.barrier()
    leave_group()
