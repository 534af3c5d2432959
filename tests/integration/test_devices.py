"""Each scenario runs on `--device`, and on a simulated second device."""

import pytest
import torch
from torch.utils import backend_registration

from torch_coredpp import KDPP, CoreDPP, CoreDPPBatchSampler, diversity_loss, select
from torch_coredpp.evaluation import paper_bounds, report, total_variation
from torch_coredpp.evaluation.baselines import MCDPP, KMeansDPP, NystromDPP
from torch_coredpp.kernels import RBF

from ..oracles import distinct, fits, module_law, points, rbf, rng
from ..probes import synchronisations
from ..processes import python


def fitting(device):
    rows = points(200, 6, dtype=torch.float32)
    for options in [
        {},
        {"core_rule": "volume", "init": "random"},
        {"core_rule": "match", "kernel": "cosine"},
        {"init": torch.arange(200) % 8, "kernel": lambda a, b: (1 + a @ b.T) ** 2},
        {"kernel": "precomputed"},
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


SCENARIOS = [
    fitting,
    fitting_many_items_with_outliers,
    drawing,
    saving,
    differentiating,
    selecting,
    evaluating,
]


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_on_the_real_device(scenario, pytestconfig):
    default = "cuda" if torch.cuda.is_available() else "cpu"
    scenario(torch.device(pytestconfig.getoption("--device") or default))


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot register a backend from Python",
)
def test_no_operation_mixes_devices():
    passed = python("-m", "tests.scripts.simulated_device").split()
    assert passed == [scenario.__name__ for scenario in SCENARIOS]


def test_the_count_sees_every_kind_of_synchronisation():
    x = torch.ones(1)
    with torch.inference_mode():
        assert synchronisations(lambda: (x.item(), bool(x), x.tolist(), x[x > 0], x.nonzero())) == 5


@pytest.mark.parametrize(("refine", "most"), [(0, 3), (2, 7)])
@pytest.mark.parametrize("k", [2, 16, 128])
def test_a_draws_synchronisations_do_not_grow_with_k(k, refine, most):
    rows = points(1000, 20)
    dpp = CoreDPP(k, seed=0).fit(rows)
    assert 1 <= synchronisations(lambda: dpp.sample(20, refine=refine, embeddings=rows)) <= most
