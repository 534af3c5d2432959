"""What must work on any device. Each scenario takes one, and asserts."""

from functools import partial

import torch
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

from ..oracles import distinct, fits, module_law, points, rbf, rng
from ..selection.paths import switched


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
    rows, quality = points(10, 3), torch.arange(10.0) % 4
    dpp = CoreDPP(3, 5, seed=0).fit(rows, quality=quality)
    law, weights = module_law(dpp, rows, quality), dpp.importance_weights([1, 2])
    dpp.to(device)
    assert fits(dpp.sample(20_000, generator=rng()).cpu(), law)
    torch.testing.assert_close(dpp.importance_weights([1, 2]).cpu(), weights)
    for mode in ("dpp", "cover"):
        assert len(next(iter(CoreDPPBatchSampler(dpp, mode=mode)))) == 3


def saving(device):
    saved = CoreDPP(3, 8, seed=0).fit(points(50, 3))
    there, back = CoreDPP(1).to(device), CoreDPP(1)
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


def selecting(device):
    rows, options = points(1500, 6), {"given": [3], "quality": torch.rand(1500) + 0.5}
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
    indices, losses = torch.tensor([1, 2]), torch.ones(2).to(device)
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
    rows, scores = points(300, 6), points(2, 300, seed=1)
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
    rows, labels = points(17_000, 4, dtype=torch.float32).to(device), torch.arange(17_000) % 40
    for method in ("sample", "greedy", "representative", "farthest"):
        assert distinct(select(rows[:900], 80, method=method, labels=labels[:900], given=[1]).cpu())
    assert distinct(select(rows[:6000], 1100, given=[1]).cpu())
    assert distinct(select(rows, 600, method="representative", given=[1]).cpu())
    few, target = rows[:500], rows[500:520]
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
    rows, scores = points(400, 6), 1 + torch.arange(400) % 3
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
    rows, quality = points(1500, 64, dtype=torch.float32), torch.rand(1500) + 0.5
    rows[1000:] = rows[:500] + 0.1 * rows[1000:]
    there = rows.to(device)
    small = {"cluster_sizes": (200, 200), "duplicate_pairs": 0, "search_work": 0, "search_rows": 64}
    with switched(facility_location_pairs=0, k_center_work=0, logdet_work=0, **small):
        for method in ("greedy", "representative", "farthest"):
            assert distinct(
                select(there, 60, method=method, given=range(99), quality=quality).cpu()
            )
        assert distinct(select(there, 60, method="representative", target=there[:300]).cpu())
        assert (nearest_picks(there, range(500))[1000:].cpu() == torch.arange(500)).sum() > 490
        assert 1000 <= len(deduplicate(there).keep) < 1010
        assert 500 <= len(deduplicate(there[500:], against=rows[:500]).keep) < 510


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
    resumed.load_state_dict(sampler.state_dict())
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
    rows, quality = points(10, 3), torch.arange(10.0) % 4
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


# These run on MPS too.
WITHOUT_FLOAT64 = [without_float64, adapting, picking_in_a_model]
SCENARIOS = [
    weighting_losses,
    covering_every_item,
    streaming,
    learning_among_candidates,
    covering_and_reranking,
    curating,
    curating_in_clusters,
    scoring_splitting_and_looking,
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
    selecting,
    evaluating,
]
