"""Qualities that span many decades."""

import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import grad
from torch.testing import assert_close

from torch_coredpp import DPP, KDPP, CoreDPP, LowRankWarning
from torch_coredpp.kdpp import spectrum
from torch_coredpp.kernels import RBF

from ..oracles import points, rbf, rng
from .kinds import KERNELS, SIZES, as_events, dense, draws_fit, expected_law, low_rank

# Two items tower over the others, one of which is far lower still.
STEEP = torch.tensor([-9.0, 9.0, -9.5, 7.0, -21.0, -8.5], dtype=torch.float64)
ROWS = points(6, 4)


def assert_right(law, features, log_quality, k):
    masks, log_probs, log_total = expected_law(features, log_quality, k)
    assert_close(law.log_prob(as_events(law, masks)), log_probs, atol=1e-3, rtol=0)
    assert_close(law.inclusion_probs(), log_probs.exp() @ masks.double(), atol=1e-5, rtol=0)
    assert_close(law.log_normalizer(), log_total, atol=1e-4, rtol=0)


@KERNELS
@given(st.lists(st.floats(-15, 15), min_size=6, max_size=6), st.integers(0, 99), st.data())
def test_probabilities_are_right_for_log_qualities_that_span_30(make, scores, seed, data):
    features = points(6, data.draw(st.integers(2, 7)), seed)
    k = data.draw(st.sampled_from([None, *range(1, min(features.shape) + 1)]))
    scores = torch.tensor(scores, dtype=torch.float64)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        law = make(features, k, scores.exp())
    if caught:
        assert "qualities span too many decades" in str(caught[0].message)
        assert scores.max() - scores.min() > 20 or k is None
    else:
        assert_right(law, features, scores, k)


@KERNELS
@SIZES
def test_steep_qualities_get_the_right_draws_and_gradients(make, k):
    scores = (STEEP + 9).requires_grad_()
    law = make(ROWS, k, scores.exp())
    masks, log_probs, _ = expected_law(ROWS, scores, k)
    assert_right(law, ROWS, scores, k)
    assert draws_fit(law.sample(4000, generator=rng()), masks, log_probs)
    weights = points(1, 6, seed=1)[0]
    found = law.log_prob(as_events(law, masks)).mean() + law.inclusion_probs() @ weights
    expected = log_probs.mean() + log_probs.exp() @ masks.double() @ weights
    assert_close(grad(found, scores), grad(expected, scores), atol=1e-5, rtol=0)


def test_they_would_be_wrong_without_the_cap(monkeypatch):
    monkeypatch.setattr(spectrum, "_with_cap", lambda uncapped, *_: uncapped)
    with pytest.raises(AssertionError, match="not close"):
        assert_right(dense(ROWS, 3, STEEP.exp()), ROWS, STEEP, 3)


@pytest.mark.parametrize(("make", "steepness"), [(dense, 2), (low_rank, 0.7)])
def test_the_features_get_the_right_gradient(make, steepness):
    features = ROWS.clone().requires_grad_()
    scores = steepness * STEEP
    found = make(features, 3, scores.exp()).log_normalizer()
    expected = expected_law(features, scores, 3)[2]
    assert_close(grad(found, features), grad(expected, features), atol=1e-4, rtol=0)


@KERNELS
def test_a_batch_may_mix_even_and_steep_qualities(make):
    scores = torch.stack([0 * STEEP, STEEP, STEEP / 4])
    expected = torch.stack([expected_law(ROWS, own, 3)[2] for own in scores])
    assert_close(make(ROWS, 3, scores.exp()).log_normalizer(), expected, atol=1e-5, rtol=0)


def test_a_float32_matrix_that_already_holds_its_qualities():
    rows = ROWS * STEEP.exp().unsqueeze(1)
    law = KDPP((rows @ rows.T).float(), 3)
    masks, log_probs, _ = expected_law(ROWS, STEEP, 3)
    assert_close(law.log_prob(as_events(law, masks)).double(), log_probs, atol=1e-3, rtol=0)


def test_a_diagonal_that_is_only_rounding_is_not_taken_for_a_quality():
    rows = ROWS.clone()
    rows[:3] = 0
    noise = 1e-16 * points(6, 6, seed=1)
    law = KDPP(rows @ rows.T + noise + noise.T + 3e-16 * torch.eye(6), 3)
    assert_close(law.inclusion_probs(), (torch.arange(6) > 2).double())


def test_a_dpp_tells_a_low_quality_from_a_short_rank():
    scores = torch.tensor([0, 0, 0, -30, 0, 0], dtype=torch.float64)
    logs = dense(ROWS[:5], None, scores[:5].exp()).log_prob([[1, 1, 1, 1, 0], [1, 1, 1, 1, 1]])
    assert logs[0].isfinite()
    assert logs[1] == -torch.inf
    assert DPP(torch.diag((2 * scores).exp())).log_prob(torch.ones(6)).isfinite()


@pytest.mark.parametrize("blocks", [1, 2])
def test_a_module_with_a_core_for_each_item_is_right(blocks):
    dpp = CoreDPP(3, 6, kernel=RBF(2.0), blocks=blocks, seed=0).fit(ROWS)
    block = dpp.partition % blocks
    features = torch.linalg.cholesky(torch.tensor(rbf(ROWS, 2.0)) * (block[:, None] == block))
    masks, log_probs, _ = expected_law(features, STEEP, 3)
    subsets = masks.nonzero()[:, 1].view(-1, 3)
    dpp.set_quality(STEEP.exp())
    assert_close(dpp.log_prob(subsets), log_probs, atol=1e-3, rtol=0)
    assert_close(dpp.inclusion_probs(), log_probs.exp() @ masks.double(), atol=1e-5, rtol=0)
    assert_close(dpp.corrected(ROWS).log_prob(subsets).exp().sum().item(), 1.0)
    assert draws_fit(dpp.sample(4000, generator=rng()), masks, log_probs)


def test_heavy_copies_are_right_from_features_and_warn_from_a_matrix():
    rows = ROWS.clone()
    rows[3] = rows[1]
    law = low_rank(rows, 3, STEEP.exp())
    assert law.inclusion_probs()[[1, 3]].sum().item() == pytest.approx(1)
    assert law.log_prob([0, 1, 3]) == -torch.inf
    with pytest.warns(LowRankWarning, match="qualities span too many decades"):
        dense(rows, 3, STEEP.exp())
    with pytest.warns(LowRankWarning, match="qualities span too many decades"):
        CoreDPP(3, 6, kernel="linear", seed=0).fit(ROWS).log_prob([0, 1, 2], rows, STEEP.exp())


def test_features_warn_beyond_their_range_and_still_serve_independent_items():
    with pytest.warns(LowRankWarning, match="qualities span too many decades"):
        law = low_rank(ROWS, 3, (4 * STEEP).exp())
    assert_right(law, ROWS, 4 * STEEP, 3)
    assert law.log_prob(law.sample(5, generator=rng())).min() > -20
    with pytest.warns(LowRankWarning, match="gradients may be wrong"):
        low_rank(ROWS.clone().requires_grad_(), 3, (1.3 * STEEP).exp())
