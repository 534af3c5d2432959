import math

import numpy as np
import pytest
import torch

from torch_coredpp import KDPP, CoreDPP
from torch_coredpp.evaluation import exact_kdpp, log_determinants, total_variation

from ..oracles import distance, kdpp_law, minor, module_law, points, rbf, rng


@pytest.mark.parametrize("quality", [None, np.arange(12) % 4])
def test_the_exact_value_equals_enumeration(quality):
    rows = points(12, 3)
    dpp = CoreDPP(3, 6, seed=0).fit(rows, quality=quality)
    truth = kdpp_law(rbf(rows, dpp.kernel.bandwidth), 3, quality)
    expected = distance(module_law(dpp, rows, quality), truth)
    assert tuple(total_variation(dpp, rows)) == pytest.approx((expected, 0))


def test_estimates_are_unbiased_and_their_error_is_honest():
    rows = points(20, 3)
    dpp = CoreDPP(3, 8, seed=0).fit(rows)
    values, errors = np.array([total_variation(dpp, rows, draws=400, seed=s) for s in range(100)]).T
    assert values.mean() == pytest.approx(total_variation(dpp, rows).value, abs=0.4 * errors.mean())
    assert values.std() == pytest.approx(errors.mean(), rel=0.25)


def test_larger_sets_are_estimated_at_any_size(dpp, rows):
    assert 0 < total_variation(dpp, rows, seed=0).standard_error < 0.01
    rows = points(300_000, 2)
    dpp, before = CoreDPP(2, 4).fit(rows), torch.get_rng_state()
    found = total_variation(dpp, rows, seed=0)
    assert found == total_variation(dpp, rows, seed=0)
    assert torch.equal(torch.get_rng_state(), before)
    # With k=2, uniform pairs measure it independently.
    pairs = torch.randint(300_000, (400_000, 2), generator=rng())
    exact = log_determinants(dpp, rows, pairs).exp()
    plain = dpp.log_prob(pairs).exp() * math.comb(300_000, 2)
    expected = (exact / exact.mean() - plain).abs().mean().item() / 2
    assert found.value == pytest.approx(expected, abs=4 * found.standard_error)
    assert found.standard_error < 0.02
    with pytest.raises(MemoryError, match=r"report\(\)"):
        exact_kdpp(dpp, rows)


def test_a_truth_of_another_size_is_refused(dpp):
    with pytest.raises(ValueError, match="same items"):
        total_variation(dpp, KDPP(torch.eye(10), 4))


def test_log_determinants_equal_dense_ones(dpp, rows):
    subsets, kernel = dpp.sample(5), rbf(rows, dpp.kernel.bandwidth)
    expected = [np.log(minor(kernel, subset)) for subset in subsets.tolist()]
    np.testing.assert_allclose(log_determinants(dpp, rows, subsets), expected)


@pytest.mark.parametrize("other_items", [12, 6])
def test_corrected_draws_are_measured_against_the_truth_that_is_passed(other_items):
    rows = points(12, 3)
    dpp = CoreDPP(3, 6, seed=0).fit(rows)
    other = rbf(rows, 0.5) * np.outer(*[np.arange(12) < other_items] * 2)
    expected = distance(kdpp_law(rbf(rows, dpp.kernel.bandwidth), 3), kdpp_law(other, 3))
    found = total_variation(dpp.corrected(rows), KDPP(other, 3))
    assert found.value == pytest.approx(expected)
    assert expected > 0.1


def test_so_are_draws_by_rejection():
    rows = points(1200, 4)
    dpp = CoreDPP(4, seed=0).fit(rows)
    corrected = dpp.corrected(rows, tolerance=0.05)
    own = exact_kdpp(dpp, rows)
    other = KDPP(rbf(rows, dpp.kernel.bandwidth) * np.outer(*[rows[:, 0].sigmoid()] * 2), 4)
    assert corrected.acceptance < 1
    assert total_variation(corrected, own, seed=0).value < 0.05
    expected = total_variation(own, other, seed=0).value
    assert total_variation(corrected, other, seed=0).value == pytest.approx(expected, abs=0.05)
    assert expected > 0.3
