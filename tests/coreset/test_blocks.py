import copy
import itertools
import pickle

import numpy as np
import pytest
import torch
from safetensors.torch import load, save

from examples.datasets import mnist, principal_components
from torch_coredpp import KDPP, CoreDPP, LowRankWarning, diverse_loader
from torch_coredpp.evaluation import paper_bounds, report, total_variation
from torch_coredpp.kdpp.polynomials import log_polynomial_table
from torch_coredpp.kernels import RBF

from ..oracles import coreset_law, distance, distinct, fits, kdpp_law, marginals, points, rbf, rng
from ..probes import LargestAllocation

ROWS, QUALITY = points(12, 3), np.array([1, 2, 0.5, 0, 1, 1.5, 1, 0.7, 1, 1, 3, 1])


def law_of(dpp, quality=None):
    blocks = dpp.partition.numpy() % dpp.blocks
    kernel = rbf(ROWS, dpp.kernel.bandwidth) * (blocks == blocks[:, None])
    return coreset_law(kernel, dpp.partition.numpy(), dpp.cores.numpy(), dpp.k, quality)


@pytest.mark.parametrize("quality", [None, QUALITY])
@pytest.mark.parametrize(("k", "cores", "blocks"), [(3, 8, 2), (4, 7, 3), (2, 5, 5), (5, 12, 2)])
def test_the_distribution_is_the_enumerated_one(k, cores, blocks, quality):
    dpp = CoreDPP(k, cores, blocks=blocks, seed=0).fit(ROWS, quality=quality)
    law, subsets = law_of(dpp, quality), list(itertools.combinations(range(12), k))
    expected = [law.get(subset, 0) for subset in subsets]
    for given in ((), (ROWS,)):
        np.testing.assert_allclose(dpp.log_prob(subsets, *given).exp(), expected, atol=1e-12)
        np.testing.assert_allclose(dpp.inclusion_probs(*given), marginals(law, 12), atol=1e-12)
    assert fits(dpp.sample(40_000, generator=rng()), law)
    np.testing.assert_allclose(KDPP(dpp.core_kernel, k).inclusion_probs(), dpp.part_probs)
    assert (dpp.sample().shape, dpp.sample(0).shape) == ((k,), (0, k))


def test_gradients_match_finite_differences():
    dpp = CoreDPP(3, 7, blocks=2, seed=0).fit(ROWS)
    subsets, inputs = dpp.sample(2), (ROWS.clone(), torch.tensor(QUALITY + 0.1))
    assert torch.autograd.gradcheck(
        lambda *given: (dpp.log_prob(subsets, *given), dpp.inclusion_probs(*given)),
        [part.requires_grad_() for part in inputs],
    )
    assert torch.func.grad(lambda rows: dpp(rows).log_prob)(ROWS).any()


def test_refinement_the_correction_and_the_diagnostics_reach_the_true_kdpp():
    dpp = CoreDPP(3, 8, blocks=2, seed=0).fit(ROWS)
    truth = kdpp_law(rbf(ROWS, dpp.kernel.bandwidth), 3)
    assert fits(dpp.sample(20_000, refine=25, embeddings=ROWS, generator=rng()), truth)
    assert fits(dpp.corrected(ROWS).sample(20_000, generator=rng()), truth)
    # With fewer cores than items, the parts and the blocks each add an error.
    assert total_variation(dpp, ROWS).value == pytest.approx(distance(law_of(dpp), truth))
    core_gram = rbf(ROWS[dpp.cores], dpp.kernel.bandwidth)
    same_block = np.arange(8) % 2 == np.arange(8)[:, None] % 2
    roots = np.bincount(dpp.partition) ** 0.5
    between = distance(kdpp_law(core_gram, 3, roots), kdpp_law(core_gram * same_block, 3, roots))
    assert paper_bounds(dpp, ROWS).block_error == pytest.approx(between)
    # Every item is a core, so the blocks are the only error.
    dpp = CoreDPP(3, 12, blocks=2, seed=0).fit(ROWS)
    assert total_variation(dpp, ROWS).value == pytest.approx(paper_bounds(dpp, ROWS).theorem3)
    assert "2 blocks" in report(dpp, ROWS).advice["num_cores"]


@pytest.mark.parametrize(
    "options",
    [
        {"init": "random", "passes": None},
        {"init": torch.arange(300) % 20},
        {"core_rule": "volume", "kernel": "cosine"},
        {"core_rule": "match", "kernel": lambda a, b: (1 + a @ b.T) ** 2},
        {"kernel": "precomputed"},
    ],
)
def test_every_setting_fits_saves_and_rebuilds(options):
    rows = points(300, 8)
    data = rbf(rows, 2.0) if options.get("kernel") == "precomputed" else rows
    dpp = CoreDPP(6, 20, blocks=3, seed=0, **options).fit(data, quality=torch.arange(300) % 3)
    assert torch.equal(dpp.partition[dpp.cores], torch.arange(20))
    again = CoreDPP(1, kernel=options.get("kernel", "rbf"))
    again.load_state_dict(load(save(dpp.state_dict())))
    assert torch.equal(again.sample(9, generator=rng()), dpp.sample(9, generator=rng()))
    assert (again.rebuild(data).blocks, again.num_cores) == (3, 20)


def test_low_rank_still_gives_k_distinct_items():
    with pytest.warns(LowRankWarning):
        dpp = CoreDPP(9, 19, blocks=2, kernel="linear").fit(points(100, 2))
    draws = dpp.sample(200)
    assert distinct(draws)
    assert dpp.log_prob(draws).isfinite().all()


def test_blocks_are_chosen_only_for_a_large_k_with_plain_settings():
    settings = [{}, {"blocks": 1}, {"num_cores": 1200}, {"init": "random"}, {"core_rule": "volume"}]
    assert [CoreDPP(300, **some).settings.blocks_for(5000) for some in settings] == [5, 1, 1, 1, 1]
    assert CoreDPP(256).settings.blocks_for(5000) == 1
    with pytest.raises(ValueError, match="more than the 64 cores"):
        CoreDPP(4, blocks=65)


def test_a_dense_state_loads_as_dense_and_a_blocked_one_survives_wrappers():
    blocked, dense = (CoreDPP(3, 8, blocks=blocks, seed=0).fit(ROWS) for blocks in (3, 1))
    averaged = torch.optim.swa_utils.AveragedModel(blocked, use_buffers=True)
    for _ in range(2):
        averaged.update_parameters(blocked)
    for twin in (
        averaged.module,
        copy.deepcopy(blocked).half(),
        pickle.loads(pickle.dumps(blocked)),
    ):
        assert torch.equal(twin.inclusion_probs(), blocked.inclusion_probs())
    blocked.load_state_dict(dense.state_dict())
    assert (blocked.blocks, int(blocked.state_dict()["format_version"])) == (1, 2)


def test_blocks_close_most_of_the_dense_modules_gap():
    rows = principal_components(mnist()[0].flatten(1), 48)
    blocked = CoreDPP(260, seed=0).fit(rows)
    dense = CoreDPP(260, blocks=1, kernel=RBF(blocked.kernel.bandwidth), passes=0, seed=0).fit(rows)
    ours, best, chance = (
        blocked.kernel(rows[draws].double(), rows[draws].double()).logdet().mean()
        for draws in (
            *(dpp.sample(19, generator=rng()) for dpp in (blocked, dense)),
            torch.arange(4940).view(19, 260),
        )
    )
    assert ours - chance > 0.8 * (best - chance)
    # At this k the polynomials are read from a few nodes. The table of logs needs none.
    values = torch.linalg.eigvalsh(blocked.core_kernel).clamp_min(0)
    assert blocked.log_normalizer.item() == pytest.approx(
        log_polynomial_table(values, 260)[-1, -1].item()
    )
    assert blocked.inclusion_probs().sum().item() == pytest.approx(260)


@pytest.mark.parametrize("mode", ["dpp", "cover"])
def test_a_huge_batch_makes_nothing_of_size_m_by_m(mode):
    with LargestAllocation() as largest:
        loader = diverse_loader(range(10_000), points(10_000, 16), 2048, mode=mode)
        assert len(next(iter(loader)).unique()) == 2048
        loader.batch_sampler.dpp.state_dict()
    assert largest.bytes < 8192**2
