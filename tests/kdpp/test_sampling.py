import numpy as np
import pytest
import torch
from scipy import stats

from torch_coredpp import KDPP
from torch_coredpp.kdpp import projection

from ..oracles import FALSE_ALARM, distinct, fits, kdpp_law, points, rbf, rng


@pytest.mark.parametrize(("count", "k"), [(6, 1), (8, 3), (9, 5), (16, 13), (22, 20), (5, 5)])
def test_draws_follow_the_determinants(count, k):
    kernel = rbf(points(count, 5), 2.0)
    draws = KDPP(kernel, k).sample(40_000, generator=rng())
    assert distinct(draws)
    assert count == k or fits(draws, kdpp_law(kernel, k))


def test_a_slightly_wrong_sampler_is_rejected():
    rows = points(8, 5)
    draws = KDPP(rbf(rows, 2.2), 3).sample(40_000, generator=rng())
    assert not fits(draws, kdpp_law(rbf(rows, 2.0), 3))


@pytest.mark.parametrize("sampler", [projection.chain_rule, projection.pooled_rejection])
@pytest.mark.parametrize(("count", "k"), [(8, 4), (13, 10)])
def test_both_projection_samplers_draw_the_same_law(sampler, count, k):
    basis = torch.linalg.qr(points(count, count))[0]
    draws, valid = sampler(basis.float(), torch.arange(k).expand(40_000, k), rng())
    assert valid.float().mean() > 0.9
    assert fits(draws[valid], kdpp_law(basis[:k].T @ basis[:k], k))


@pytest.mark.parametrize(("count", "k"), [(256, 64), (400, 200)])
def test_large_draws_have_the_right_marginals(count, k):
    kdpp = KDPP(rbf(points(count, 12), 3.0), k)
    counts = kdpp.sample(2000, generator=rng()).flatten().bincount(minlength=count).numpy()
    probs = kdpp.inclusion_probs().numpy()
    deviations = (counts - 2000 * probs) / np.sqrt(2000 * probs * (1 - probs))
    assert np.abs(deviations).max() < stats.norm.isf(FALSE_ALARM / (2 * count))


def test_log_determinants_match_dppy():
    finite_dpps = pytest.importorskip("dppy.finite_dpps")
    kernel, state = rbf(points(120, 4), 1.5), np.random.RandomState(0)
    peer = finite_dpps.FiniteDPP("likelihood", L=kernel)
    kdpp = KDPP(kernel, 30)
    theirs = np.array([peer.sample_exact_k_dpp(30, random_state=state) for _ in range(500)])
    ours = kdpp.sample(5000, generator=rng())
    assert stats.ks_2samp(kdpp.log_prob(ours), kdpp.log_prob(theirs)).pvalue > FALSE_ALARM


def test_residuals_that_vanish_in_float32():
    rows = points(20, 10, dtype=torch.float32)
    kdpp = KDPP(rows @ rows.T, 10)
    assert distinct(kdpp.sample(5000, generator=rng()))
    assert kdpp.inclusion_probs().sum().item() == pytest.approx(10, abs=1e-4)


@pytest.mark.parametrize(("count", "k", "decades"), [(300, 150, 6), (600, 512, 12)])
def test_wide_spectra(count, k, decades):
    vectors = torch.linalg.qr(points(count, count))[0]
    values = torch.logspace(-decades, 0, count, dtype=torch.float64)
    kdpp = KDPP((vectors * values) @ vectors.T, k)
    draws = kdpp.sample(4, generator=rng())
    assert distinct(draws)
    assert kdpp.log_prob(draws).isfinite().all()
    assert kdpp.inclusion_probs().sum().item() == pytest.approx(k)


@pytest.fixture(params=["by_items", "by_groups"])
def single(request, monkeypatch):
    if request.param == "by_groups":
        monkeypatch.setattr("torch_coredpp.kdpp.sampling._MOST_ITEMS_ON_HOST", 0)


@pytest.mark.parametrize(("count", "k"), [(7, 1), (8, 3), (11, 9), (6, 6)])
def test_single_draws_follow_the_determinants(single, count, k):
    lengths = torch.linspace(0.6, 1.5, count).numpy()
    kernel, generator = rbf(points(count, 5), 2.0) * np.outer(lengths, lengths), rng()
    kdpp = KDPP(kernel, k)
    draws = torch.stack([kdpp.sample(generator=generator) for _ in range(4000 if k < count else 9)])
    assert distinct(draws)
    if k < count:
        assert fits(draws, kdpp_law(kernel, k))
        assert not fits(draws, kdpp_law(kernel, k, lengths**0.4))


def test_large_single_draws_match_those_made_in_bulk(single):
    kdpp, generator = KDPP(rbf(points(256, 12), 3.0), 64), rng()
    alone = torch.stack([kdpp.sample(generator=generator) for _ in range(600)])
    bulk, probs = kdpp.sample(3000, generator=generator), kdpp.inclusion_probs()
    assert stats.ks_2samp(kdpp.log_prob(alone), kdpp.log_prob(bulk)).pvalue > FALSE_ALARM
    deviations = (alone.flatten().bincount() - 600 * probs) / (600 * probs * (1 - probs)).sqrt()
    assert deviations.abs().max() < stats.norm.isf(FALSE_ALARM / 512)
