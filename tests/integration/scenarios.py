"""What must work on any device. Each scenario takes one, and asserts.

`benchmarks.device.gpu` runs these from a bare checkout, so they may import only torch and NumPy.
"""

import contextlib
import os
import sys
import tempfile
from datetime import timedelta
from functools import partial
from pathlib import Path
from unittest import SkipTest, mock

import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import Subset

from torch_coredpp import (
    DPP,
    KDPP,
    AdaptiveBatchSampler,
    CoreDPP,
    CoreDPPBatchSampler,
    DiversePool,
    DiverseTopK,
    deduplicate,
    diverse_loader,
    diverse_stream,
    diversity_loss,
    nearest_picks,
    rerank,
    select,
    split,
)
from torch_coredpp.evaluation import coverage, paper_bounds, report, similarities, total_variation
from torch_coredpp.evaluation.baselines import MCDPP, KMeansDPP, NystromDPP
from torch_coredpp.kernels import RBF, Cosine
from torch_coredpp.support.precision import precise_device
from torch_coredpp.support.switches import SWITCHES

from ..oracles import coreset_law, distinct, fits, kdpp_law, module_law, points, rbf, rng
from ..processes import leave_group


def single_draws_follow_their_law(device):
    rows = points(7, 2)
    dpp = CoreDPP(4, 6, kernel=RBF(2.0), seed=0).fit(rows)
    law = module_law(dpp, rows)
    dpp.to(device)
    # An operation on the simulated device is a hundred times as slow.
    count = 150 if device.type == "simulated" else 1500
    assert fits(torch.stack([dpp.sample() for _ in range(count)]).cpu(), law)


def bulk_draws_follow_their_law(device):
    # Beyond k = 12 another sampler takes over.
    for k, num_cores, count in [(3, 7, 9), (13, 15, 16)]:
        rows = points(count, 4)
        dpp = CoreDPP(k, num_cores, kernel=RBF(1.5), seed=0).fit(rows)
        law = module_law(dpp, rows)
        assert fits(dpp.to(device).sample(10_000).cpu(), law), f"k={k}"
    kernel = rbf(points(7, 2), 1.0)
    assert fits(
        KDPP(torch.from_numpy(kernel).to(device), 3).sample(10_000).cpu(), kdpp_law(kernel, 3)
    )


def blocked_draws_follow_their_law(device):
    rows = points(11, 2)
    dpp = CoreDPP(4, 9, kernel=RBF(1.5), blocks=2, seed=0).fit(rows)
    block = (dpp.partition % 2).numpy()
    within_blocks = rbf(rows, 1.5) * (block[:, None] == block)
    law = coreset_law(within_blocks, dpp.partition, dpp.cores, 4)
    assert fits(dpp.to(device).sample(10_000).cpu(), law)


def refined_draws_reach_the_true_law(device):
    rows = points(8, 2)
    dpp = CoreDPP(3, 4, kernel=RBF(1.0), seed=0).fit(rows).to(device)
    law = kdpp_law(rbf(rows, 1.0), 3)
    assert not fits(dpp.sample(3000).cpu(), law), "plain draws would pass this check"
    assert fits(dpp.sample(3000, refine=25, embeddings=rows.to(device)).cpu(), law)


def a_seed_repeats_its_results(device):
    rows = points(240, 8, dtype=torch.float32).to(device)

    def generator(seed):
        return torch.Generator(device if device.type == "cuda" else "cpu").manual_seed(seed)

    def draws(seed):
        dpp = CoreDPP(16, seed=seed, device=device).fit(rows)
        bulk = dpp.sample(5, refine=1, embeddings=rows, generator=generator(seed))
        return dpp.partition.tolist(), bulk.tolist(), dpp.sample(generator=rng(seed)).tolist()

    def subset(seed):
        return select(rows, 10, seed=seed).tolist()

    def cover(seed):
        return list(
            diverse_loader(range(len(rows)), rows, 2, mode="cover", seed=seed).batch_sampler
        )

    def adaptive(seed):
        sampler = AdaptiveBatchSampler(len(rows), 16, seed=seed)
        sampler.observe(range(len(rows)), rows, rows[:, 0].abs())
        return list(sampler)

    def layer(seed):
        return DiverseTopK(4)(rows.view(8, 30, 8), generator=generator(seed)).indices.tolist()

    for call in (draws, subset, cover, adaptive, layer):
        first = call(1)
        assert call(1) == first, f"{call.__name__} does not repeat"
        assert call(2) != first, f"{call.__name__} ignores its seed"


def fitting(device):
    rows = points(200, 6, dtype=torch.float32)
    for options in [
        {},
        {"core_rule": "volume", "init": "random"},
        {"core_rule": "match", "kernel": "cosine"},
        {"init": torch.arange(200) % 8, "kernel": lambda a, b: (1 + a @ b.T) ** 2},
        {"kernel": "precomputed"},
        {"blocks": 3},
    ]:
        data = torch.tensor(rbf(rows, 2)) if options.get("kernel") == "precomputed" else rows
        for held, quality in [(data.to(device), None), (data.numpy(), torch.rand(200) + 0.1)]:
            dpp = CoreDPP(3, 8, seed=0, **options).to(device)
            dpp.fit(held, quality=quality).rebuild(held, quality=quality)
            draws = dpp.sample(4, refine=1, embeddings=held)
            assert {tensor.device.type for tensor in (draws, *dpp.buffers())} == {device.type}
            assert distinct(draws.cpu())


def fitting_many_items_with_outliers(device):
    rows = points(20_000, 8, dtype=torch.float32)
    rows[:3] += 50
    dpp = CoreDPP(16, seed=0).to(device).fit(rows).rebuild(rows[:15_000].to(device))
    assert distinct(dpp.sample(50).cpu())
    assert (dpp.partition.cpu() == dpp.partition.cpu()[0]).sum() <= 3


def drawing(device):
    rows = points(10, 3)
    quality = torch.arange(10.0) % 4
    dpp = CoreDPP(3, 5, seed=0).fit(rows, quality=quality)
    law = module_law(dpp, rows, quality)
    weights = dpp.importance_weights([1, 2])
    dpp.to(device)
    assert fits(dpp.sample(20_000, generator=rng()).cpu(), law)
    torch.testing.assert_close(dpp.importance_weights([1, 2]).cpu(), weights)
    for mode in ("dpp", "cover"):
        assert len(next(iter(CoreDPPBatchSampler(dpp, mode=mode)))) == 3


def saving(device):
    saved = CoreDPP(3, 8, seed=0).fit(points(50, 3))
    there = CoreDPP(1).to(device)
    back = CoreDPP(1)
    there.load_state_dict(saved.state_dict())
    back.load_state_dict(there.state_dict())
    assert there.core_kernel.device.type == device.type
    torch.testing.assert_close(back.inclusion_probs(), saved.inclusion_probs())


def differentiating(device):
    def gradient(device):
        rows = points(40, 3).to(device).requires_grad_()
        dpp = CoreDPP(3, 8, kernel=RBF(2.0), seed=0).fit(points(40, 3)).to(device)
        pools = KDPP(dpp.kernel(rows.view(2, 20, 3), rows.view(2, 20, 3)), 4)
        loss = dpp(rows, rows[:, 0].exp()).mask[0] + dpp.log_prob(dpp.cores[:3], rows)
        loss = loss + pools.log_prob([0, 1, 2, 3]).sum() + diversity_loss(rows[:3])
        assert pools.sample(2).device.type == device.type
        return torch.autograd.grad(loss, rows)[0].cpu()

    torch.testing.assert_close(gradient(device), gradient(torch.device("cpu")))


def slates_for_a_batch_of_queries(device):
    features = points(7, 4)
    # The second query's best item towers over the others, so its spectrum gets a cap.
    scores = points(2, 7, seed=1) / 2
    scores[1, 3] = 12

    def results(device, from_features):
        inputs = [values.to(device).requires_grad_() for values in (features.clone(), scores.exp())]
        rows, quality = inputs
        if from_features:
            law = KDPP.from_features(rows, 3, quality=quality)
            free = DPP.from_features(rows, quality=quality)
        else:
            law = KDPP(rows @ rows.T, 3, quality=quality)
            free = DPP(rows @ rows.T, quality=quality)
        rest = law.condition([[0], [1]], excluded=torch.arange(7) == 6)
        masks = free.condition(torch.arange(7) == 0)
        loss = rest.log_prob([2, 3]).sum() + masks.inclusion_probs()[:, 1].sum()
        assert masks.log_prob(masks.sample(3)).isfinite().all()
        for draws, own in zip(law.sample(3000).cpu().unbind(1), scores.exp(), strict=True):
            assert fits(draws, kdpp_law(features @ features.T, 3, own.numpy()))
        found = loss, rest.greedy(), *torch.autograd.grad(loss, inputs)
        assert {values.device.type for values in found} == {device.type}
        return [values.cpu() for values in found]

    expected = results(torch.device("cpu"), False)
    for from_features in (False, True):
        torch.testing.assert_close(results(device, from_features), expected, atol=1e-5, rtol=1e-5)


def selecting(device):
    rows = points(1500, 6)
    options = {"given": [3], "quality": torch.rand(1500) + 0.5}
    assert distinct(select(rows.to(device), 5, **options).cpu())
    found, expected = (select(r, 9, method="greedy", **options) for r in (rows.to(device), rows))
    assert torch.equal(found.cpu(), expected)


def evaluating(device):
    rows = points(20, 3).to(device)
    dpp = CoreDPP(2, 6, seed=0).to(device).fit(rows)
    assert 0 < total_variation(dpp, rows).value < paper_bounds(dpp, rows).theorem3
    assert report(dpp, rows, draws=10).part_sizes[0] >= 1
    for rival in (KMeansDPP(rows, 2, 6), NystromDPP(rows, 2, 6), MCDPP(rows, 2)):
        assert distinct(rival.sample(5).cpu())


def weighting_losses(device):
    indices = torch.tensor([1, 2])
    losses = torch.ones(2).to(device)
    for home in ("cpu", device):
        dpp = CoreDPP(3, 8, seed=0).to(home).fit(points(50, 3))
        assert (dpp.importance_weights(indices.to(device)) * losses).device.type == device.type
        assert dpp.importance_weights(indices).device.type == "cpu"
        weights = CoreDPPBatchSampler(dpp).importance_weights(indices.to(device))
        assert weights.device.type == device.type
        torch.testing.assert_close(weights.cpu(), dpp.importance_weights(indices))


def streaming(device):
    rows = points(300, 6, dtype=torch.float32)
    for held, options in [(rows.to(device), {}), (rows, {"device": device})]:
        stream = diverse_stream(held, torch.stack, 8, keep=0.5, window=120, **options)
        assert len(torch.stack(list(stream)).cpu().unique(dim=0)) == 150


def learning_among_candidates(device):
    def gradient(device):
        dpp = CoreDPP(3, 8, seed=0).fit(points(40, 3), quality=torch.arange(40) % 3).to(device)
        pool = dpp.candidates(rng())
        rows = points(40, 3).to(device)[pool].requires_grad_()
        draw = dpp(rows, rows[:, 0].exp(), among=pool, sample_shape=4)
        assert {field.device.type for field in draw} == {device.type}
        return torch.autograd.grad(draw.mask[:, 0].sum(), rows)[0].cpu()

    torch.testing.assert_close(gradient(device), gradient(torch.device("cpu")))
    rows = points(6, 6).to(device)
    for law in (KDPP(rows @ rows.T, 2), DPP(rows @ rows.T)):
        assert law.log_prob(law.expand((3,)).sample((2,))).shape == (2, 3)


def covering_every_item(device):
    rows = points(300, 6, dtype=torch.float32)
    for blocks in (1, 3):
        dpp = CoreDPP(8, blocks=blocks, seed=0).to(device).fit(rows, quality=torch.arange(300) > 0)
        sampler = CoreDPPBatchSampler(dpp, mode="cover", lengths=rows[:, 0].abs().to(device))
        assert sorted(item for batch in sampler for item in batch) == list(range(1, 300))


def covering_and_reranking(device):
    rows = points(300, 6)
    scores = points(2, 300, seed=1)
    for call in (
        partial(select, k=5, method="representative", given=[3]),
        partial(rerank, scores=scores, k=5, mask=scores > -1),
        partial(rerank, scores=scores, k=30, kernel="rbf"),
    ):
        assert torch.equal(call(rows.to(device)).cpu(), call(rows))
    many = points(17_000, 4, dtype=torch.float32)
    many[:500] += 50
    assert select(many.to(device), 9, method="representative", given=[700]).cpu().min() < 500


def curating(device):
    rows = points(17_000, 4, dtype=torch.float32).to(device)
    labels = torch.arange(17_000) % 40
    for method in ("sample", "greedy", "representative", "farthest"):
        assert distinct(select(rows[:900], 80, method=method, labels=labels[:900], given=[1]).cpu())
    assert distinct(select(rows[:6000], 1100, given=[1]).cpu())
    assert distinct(select(rows, 600, method="representative", given=[1]).cpu())
    few = rows[:500]
    target = rows[500:520]
    for call in (
        lambda few, target: select(few, 30, method="representative", target=target),
        lambda few, target: select(few, 30, method="farthest"),
        lambda few, target: deduplicate(few, quality=few[:, 0].abs()).keep,
        lambda few, target: deduplicate(few, against=target).source,
        lambda few, target: nearest_picks(few, [4, 2, 9]),
    ):
        found = call(few, target)
        assert found.device.type == device.type
        assert torch.equal(found.cpu(), call(few.cpu(), target.cpu()))


def scoring_splitting_and_looking(device):
    rows = points(400, 6)
    scores = 1 + torch.arange(400) % 3
    rows[300:] = 2 * rows[:100]
    options = {"method": "representative", "scores": scores, "labels": scores}
    for call in (
        lambda rows: select(rows, 12, against=rows[:9] + 0.1, **options),
        lambda rows: split(rows, [0.7, 0.3], 0.99, seed=0)[1],
        lambda rows: deduplicate(rows).groups()[0],
        lambda rows: similarities(rows).values,
        lambda rows: coverage(rows, range(20)).curve,
    ):
        torch.testing.assert_close(call(rows.to(device)).cpu(), call(rows))


def curating_in_clusters(device):
    rows = points(1500, 64, dtype=torch.float32)
    quality = torch.rand(1500) + 0.5
    rows[1000:] = rows[:500] + 0.1 * rows[1000:]
    there = rows.to(device)
    small = {"cluster_sizes": (200, 200), "duplicate_pairs": 0, "search_work": 0, "search_rows": 64}
    small["device_tile_pairs"] = 1
    with mock.patch.multiple(
        SWITCHES, facility_location_pairs=0, k_center_work=0, logdet_work=0, **small
    ):
        for method in ("greedy", "representative", "farthest"):
            assert distinct(
                select(there, 60, method=method, given=range(99), quality=quality).cpu()
            )
        assert distinct(select(there, 60, method="representative", target=there[:300]).cpu())
        assert (nearest_picks(there, range(500))[1000:].cpu() == torch.arange(500)).sum() > 490
        assert 1000 <= len(deduplicate(there).keep) < 1010
        assert 500 <= len(deduplicate(there[500:], against=rows[:500]).keep) < 510


def sending_half_precision_from_the_host(device):
    rows = nn.functional.normalize(points(100, 8))
    for dtype in (torch.float16, torch.bfloat16):
        found = deduplicate(torch.cat([rows, 3 * rows]).to(dtype), 1.0, device=device)
        assert found.source[100:].tolist() == list(range(100))
    # Rounding leaves this kernel of rank 8 with negative eigenvalues.
    kernel = (rows @ rows.T).bfloat16()
    assert distinct(select(kernel, 5, kernel="precomputed", seed=0, device=device))


def picking_in_a_model(device):
    def run(device):
        rows = points(60, 6, dtype=torch.float32).view(3, 20, 6).to(device).requires_grad_()
        layer = DiverseTopK(4, kernel=RBF(learnable=True)).to(device)
        draw = layer(rows, rows[..., 0], rows[..., 1] > -1, generator=rng())
        out = DiversePool(3)(rows, rows[..., 0], sizes=rows[..., 2].exp(), generator=rng())
        (draw.embeddings.sum() + draw.log_prob.sum() + out.unpool(out.embeddings).sum()).backward()
        assert layer.eval()(rows.half()).embeddings.device.type == device.type
        return draw.indices.cpu(), rows.grad.cpu(), layer.kernel.log_factor.grad.cpu()

    torch.testing.assert_close(run(device), run(torch.device("cpu")), rtol=1e-3, atol=1e-3)


def adapting(device):
    sampler = AdaptiveBatchSampler(64, 4, labels=torch.arange(64) % 2)
    rows = points(64, 40, dtype=torch.float16).to(device)
    for indices in (torch.arange(32), torch.arange(32, 64).to(device)):
        sampler.observe(indices, rows[indices], rows[indices, 0].abs())
    assert distinct(torch.tensor(list(sampler)))
    resumed = AdaptiveBatchSampler(64, 4, labels=torch.arange(64) % 2)
    resumed.load_state_dict(sampler.state_dict(position=len(sampler)))
    assert list(resumed) == list(sampler)
    assert sampler.importance_weights(indices, errors_only=True).device.type == device.type
    assert resumed.dpp.device.type == sampler.dpp.device.type == precise_device(device).type
    sampler.resize(80, labels=torch.arange(80).to(device) % 2)
    assert len(list(sampler)) == 20
    assert len(list(diverse_loader(Subset(range(64), range(40)), rows, 4))) == 10


def correcting(device):
    rows = points(1500, 6, dtype=torch.float32).to(device)
    true = CoreDPP(12, seed=0).to(device).fit(rows).corrected(rows, tolerance=0.05)
    draws = true.sample(5)
    assert draws.device.type == device.type
    assert true.log_prob(draws).isfinite().all()
    free = DPP(RBF(1.0).to(device)(rows[:20], rows[:20]))
    assert free.log_prob(free.sample(5)).isfinite().all()


def in_deterministic_mode(device):
    rows = points(10, 3)
    quality = torch.arange(10.0) % 4
    law = module_law(CoreDPP(3, 5, seed=0).fit(rows, quality=quality), rows, quality)
    torch.use_deterministic_algorithms(True)
    try:
        dpp = CoreDPP(3, 5, seed=0).fit(rows, quality=quality).to(device)
        assert fits(dpp.sample(5000, generator=rng()).cpu(), law)
        assert distinct(dpp.sample(refine=1, embeddings=rows).cpu())
        assert distinct(select(rows.to(device), 3, method="greedy").cpu())
    finally:
        torch.use_deterministic_algorithms(False)


def as_the_default_device(device):
    rows = points(300, 6, dtype=torch.float32).to(device)
    if device.type != "cpu":
        assert CoreDPP(3, device=0).device.type == device.type
    with torch.device(device):
        dpp = CoreDPP(3, 8, kernel=RBF(learnable=True)).fit(rows)
        assert dpp(rows).indices.device.type == device.type
        assert len(list(CoreDPPBatchSampler(dpp, mode="cover"))) == 100
        assert all(
            len(select(rows, 3, method=name)) == 3
            for name in ("sample", "greedy", "representative")
        )
        sampler = AdaptiveBatchSampler(300, 4)
        sampler.observe(torch.arange(300), rows)
        assert len(list(sampler)) == 75


class Learnt(nn.Linear):
    def forward(self, a, b):
        return super().forward(a) @ super().forward(b).T


def without_float64(device):
    """What MPS needs. The coreset stays on the CPU there, beside a kernel that has moved."""
    rows = points(50, 6, dtype=torch.float32).to(device).requires_grad_()
    for kernel in (RBF(learnable=True), Learnt(6, 6)):
        dpp = CoreDPP(3, 8, kernel=kernel, seed=0).to(device)
        draw = dpp(rows, rows[:, 0].exp())
        (
            draw.mask @ rows[:, 1] + draw.log_prob.float().to(device) + kernel(rows, rows).sum()
        ).backward()
        assert all(parameter.grad.any() for parameter in dpp.parameters())
        assert dpp.importance_weights(draw.indices.to(device)).device.type == device.type
    with torch.device(device):
        assert CoreDPP(3, kernel=RBF(1.0)).fit(rows).is_fitted
    assert len(select(rows, 3, method="representative")) == len(rerank(rows, rows[:, 0], 3)) == 3
    assert len(deduplicate(rows).keep) > 40
    assert len(select((9 * rows).long(), 3)) == 3
    assert KDPP(Cosine()(rows, rows), 2).inclusion_probs().device.type == device.type
    rest = KDPP.from_features(rows, 2, quality=rows[:, 0].exp()).condition([0])
    assert rest.log_prob(rest.greedy()).device.type == device.type


@contextlib.contextmanager
def tf32():
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("high")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(before)


def compiled_layers_keep_their_precision_under_tf32(device):
    # With more picks than columns, the last residuals are smaller than the rounding of TF32.
    sets = torch.rand(8, 64, 16, generator=rng())
    sets[..., 3:] = 0
    layers = [kind(5, kernel="cosine").eval() for kind in (DiverseTopK, DiversePool)]

    def log_probs(sets):
        return torch.stack([layer(sets).log_prob for layer in layers])

    # The CPU has no TF32, and its compiler takes a minute.
    backend = "aot_eager" if device.type == "cpu" else "inductor"
    try:
        torch.compile(lambda values: values + 1, backend=backend)(sets.to(device))
    except Exception as error:
        raise SkipTest(f"torch.compile does not work here ({type(error).__name__})") from None
    expected = log_probs(sets)
    with tf32(), torch.no_grad():
        found = torch.compile(log_probs, fullgraph=True, backend=backend)(sets.to(device))
    torch.testing.assert_close(found.cpu(), expected, rtol=0.02, atol=0)


def a_training_step_never_waits(device):
    if device.type not in ("cuda", "simulated"):
        raise SkipTest("only CUDA reports its waits")
    rows = points(640, 40, dtype=torch.float32).to(device)
    indices = torch.arange(64).to(device)
    adaptive = AdaptiveBatchSampler(640, 64)
    diverse = diverse_loader(rows, rows, 8).batch_sampler
    layers = [DiverseTopK(4), DiversePool(4)]

    def step():
        # Enough steps to fill the sampler's queue, with indices from the host and from the device.
        for _ in range(40):
            adaptive.observe(range(64), rows[:64], rows[:64, 0])
            adaptive.observe(indices, rows[:64], rows[:64, 0])
        adaptive.importance_weights(indices)
        diverse.importance_weights(indices)
        for layer in layers:
            layer(rows.view(32, 20, 40))

    # The first step uploads tables.
    step()
    torch.cuda.set_sync_debug_mode("error")
    try:
        step()
        with contextlib.suppress(RuntimeError):
            rows.sum().item()
            raise AssertionError("a wait went unnoticed, so this check proves nothing")
    finally:
        torch.cuda.set_sync_debug_mode("default")


def layers_run_as_cuda_graphs(device):
    if device.type != "cuda":
        raise SkipTest("only CUDA has graphs")

    def inputs(seed):
        rows = points(160, 6, seed=seed, dtype=torch.float32).view(8, 20, 6).to(device)
        return rows.requires_grad_(), rows[..., 0].detach().clone().requires_grad_()

    def results(layer):
        given = inputs(1)
        out = layer(*given)
        gradients = torch.autograd.grad(out.embeddings.square().sum() + out.log_prob.sum(), given)
        return [values.cpu() for values in (out.indices, *gradients)]

    with torch.cuda.device(device):
        for kind in (DiverseTopK, DiversePool):
            greedy = torch.cuda.make_graphed_callables(kind(4).eval(), inputs(0))
            torch.testing.assert_close(results(greedy), results(kind(4).eval()))
            random = torch.cuda.make_graphed_callables(kind(4), inputs(0))
            assert not torch.equal(results(random)[0], results(random)[0]), "the noise is replayed"


@contextlib.contextmanager
def group_of_one(device):
    """A group of this process alone, on loopback. For a GPU it has NCCL and nothing else."""
    backend = "nccl" if device.type == "cuda" else "gloo"
    if not (dist.is_available() and dist.is_backend_available(backend)):
        raise SkipTest(f"this torch has no {backend}")
    if device.type == "cuda":
        torch.cuda.set_device(device.index or 0)
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    interfaces = {"GLOO_SOCKET_IFNAME": loopback, "NCCL_SOCKET_IFNAME": loopback}
    if sys.platform == "win32":
        interfaces = {}
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, interfaces):
        store = dist.FileStore(str(Path(folder, "store")), 1)
        timeout = timedelta(seconds=30)
        dist.init_process_group(backend, store=store, rank=0, world_size=1, timeout=timeout)
        try:
            yield dist.group.WORLD
        finally:
            leave_group()


def one_rank_agrees_with_no_group(device):
    rows = points(600, 6).to(device)

    def results(group):
        dpp = CoreDPP(4, seed=0, device=device).fit(rows, group=group)
        sampler = AdaptiveBatchSampler(len(rows), 8, group=group)
        for indices in torch.arange(len(rows)).split(200):
            sampler.observe(indices, rows[indices], rows[indices, 0].abs())
        return {
            "fit": dpp.partition.cpu(),
            "farthest": select(rows, 9, method="farthest", group=group).cpu(),
            "representative": select(rows, 9, method="representative", group=group).cpu(),
            "deduplicate": deduplicate(rows, group=group).keep.cpu(),
            "adaptive": torch.tensor(list(sampler)),
        }

    with group_of_one(device) as group:
        found = results(group)
    torch.testing.assert_close(found, results(None))


# Each of these needs something beside the device, and raises `SkipTest` without it.
WITH_MORE_THAN_TENSORS = [
    a_training_step_never_waits,
    one_rank_agrees_with_no_group,
    compiled_layers_keep_their_precision_under_tf32,
]
# The simulated device cannot stand in for these.
ONLY_ON_CUDA = [layers_run_as_cuda_graphs]
# These run on MPS too.
WITHOUT_FLOAT64 = [without_float64, adapting, picking_in_a_model]
SCENARIOS = [
    single_draws_follow_their_law,
    bulk_draws_follow_their_law,
    blocked_draws_follow_their_law,
    refined_draws_reach_the_true_law,
    a_seed_repeats_its_results,
    weighting_losses,
    covering_every_item,
    streaming,
    learning_among_candidates,
    covering_and_reranking,
    curating,
    curating_in_clusters,
    scoring_splitting_and_looking,
    sending_half_precision_from_the_host,
    picking_in_a_model,
    adapting,
    correcting,
    in_deterministic_mode,
    as_the_default_device,
    without_float64,
    fitting,
    fitting_many_items_with_outliers,
    drawing,
    saving,
    differentiating,
    slates_for_a_batch_of_queries,
    selecting,
    evaluating,
]
