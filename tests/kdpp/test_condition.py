"""`condition` and `greedy`."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import gradcheck
from torch.testing import assert_close

from torch_coredpp import KDPP, LowRankWarning
from torch_coredpp.kdpp import kernel

from ..oracles import distinct, naive_greedy, points, rng
from .kinds import KERNELS, SIZES, as_events, dense, draws_fit, expected_law, low_rank

FEATURES = points(8, 5)
SCORES = points(2, 8, seed=1) / 2
# Item 7 is a copy of item 0.
WITH_A_COPY = torch.cat([FEATURES[:7], FEATURES[:1]])


def mask_of(*items):
    return torch.tensor([item in items for item in range(8)])


def as_given(k, *items):
    return mask_of(*items) if k is None else torch.tensor(items, dtype=torch.long)


@KERNELS
@given(st.permutations(range(8)), st.integers(0, 3), st.integers(0, 3), st.sampled_from([4, None]))
def test_probabilities_equal_enumeration(make, order, num_given, num_excluded, k):
    held = order[:num_given]
    excluded = order[8 - num_excluded :]
    law = make(FEATURES, k, SCORES[0].exp())
    rest = law.condition(as_given(k, *held), excluded=mask_of(*excluded))
    masks, log_probs, _ = expected_law(FEATURES, SCORES[0], k, held, excluded)
    assert_close(rest.log_prob(as_events(rest, masks)), log_probs)
    assert_close(rest.inclusion_probs(), log_probs.exp() @ masks.double())
    assert not rest.inclusion_probs()[held + excluded].any()


@KERNELS
@SIZES
def test_each_member_of_a_batch_draws_under_its_own_condition(make, k):
    held = [(1,), (6,) if k else (2, 6)]
    excluded = [(0, 1), (3,)]
    law = make(FEATURES, k, SCORES.exp().unsqueeze(1))
    rest = law.condition(
        given=torch.stack([as_given(k, *items) for items in held]),
        excluded=torch.stack([mask_of(*items) for items in excluded]),
    )
    draws = rest.sample(3000, generator=rng())
    assert (rest.batch_shape, law.batch_shape) == ((2, 2), (2, 1))
    for query, scores in enumerate(SCORES):
        for case in range(2):
            masks, log_probs, _ = expected_law(FEATURES, scores, k, held[case], excluded[case])
            assert draws_fit(draws[:, query, case], masks, log_probs)
            assert_close(rest.inclusion_probs()[query, case], log_probs.exp() @ masks.double())


@KERNELS
@SIZES
def test_twice_is_like_once_and_has_gradients(make, k):
    def twice(features, quality):
        rest = make(features, k, quality).condition(as_given(k, 4)).condition(excluded=mask_of(0))
        rest = rest.condition(as_given(k, 2))
        return rest.inclusion_probs(), rest.log_prob(as_given(k, 1)), rest.log_normalizer()

    once = make(FEATURES, k, SCORES.exp()).condition(as_given(k, 2, 4), excluded=mask_of(0))
    assert_close(twice(FEATURES, SCORES.exp())[0], once.inclusion_probs())
    inputs = FEATURES.clone().requires_grad_(), SCORES.exp().requires_grad_()
    assert gradcheck(twice, inputs, fast_mode=True)


@KERNELS
def test_the_last_item_has_the_probability_of_its_slate_and_given_items_have_none(make):
    law = make(FEATURES, 3).expand((2,))
    rest = law.condition([[5, 6], [6, 7]])
    slates = torch.tensor([[item, 5, 6] for item in range(8)]).unsqueeze(1)
    assert (rest.k, rest.event_shape, law.k) == (1, (1,), 3)
    assert_close(rest.inclusion_probs()[0], law.log_prob(slates)[:, 0].softmax(0))
    assert rest.log_prob([6]).tolist() == [-torch.inf, -torch.inf]


@KERNELS
def test_a_heavy_copy_of_a_given_item_is_never_drawn(make):
    scores = torch.tensor([-20.0, 0, 0, 0, 0, 0, 0, 20], dtype=torch.float64)
    rest = make(WITH_A_COPY, 3, scores.exp()).condition([0])
    masks, log_probs, _ = expected_law(WITH_A_COPY, scores, 3, [0], [7])
    assert_close(rest.inclusion_probs(), log_probs.exp() @ masks.double(), atol=1e-6, rtol=0)
    assert 7 not in rest.greedy()


@KERNELS
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda law: law.condition([1, 1]), r"\[1, 1\] have no probability"),
        (lambda law: law.condition([[1, 2], [0, 7]]), r"\[0, 7\] have no probability"),
        (lambda law: law.condition([6]), "no probability"),
        (lambda law: law.condition([1]).condition([1]), "no probability"),
        (lambda law: law.condition(excluded=mask_of(1)).condition([1]), "no probability"),
        (lambda law: law.condition([1, 2, 3]), "g below k=3"),
        (lambda law: law.condition(1), "g below k=3"),
        (lambda law: law.condition([8]), "in given is out of range"),
        (lambda law: law.condition(excluded=[0, 1]), r"shape \(\.\.\., 8\)"),
        (lambda law: law.condition([1], excluded=~mask_of(2, 6)), "Only 1 items can be drawn"),
        (lambda law: law.condition([0], excluded=~mask_of(2, 7)), "Only 1 items|have rank 1"),
        (lambda law: law.expand((3,)).condition([[1], [2]]), "does not broadcast"),
    ],
)
def test_an_impossible_condition_is_explained(make, call, message):
    law = make(WITH_A_COPY, 3, ~mask_of(6))
    with pytest.raises(ValueError, match=message):
        call(law)


@KERNELS
def test_a_dpp_refuses_more_given_items_than_its_rank(make):
    with pytest.raises(ValueError, match="no probability"):
        make(FEATURES, None).condition(mask_of(*range(6)))
    assert not make(FEATURES, None).condition(mask_of(*range(5))).sample(20).any()


def test_the_ridge_of_a_short_rank_revives_no_excluded_item():
    with pytest.warns(LowRankWarning, match="rank 2, below k=3"):
        rest = dense(WITH_A_COPY, 3).condition(excluded=~mask_of(0, 1, 7))
    assert_close(rest.inclusion_probs(), mask_of(0, 1, 7).double())
    assert sorted(rest.greedy().tolist()) == [0, 1, 7]


@KERNELS
@pytest.mark.parametrize("features", [points(30, 6), points(90, 6).view(3, 30, 6)])
def test_greedy_makes_the_picks_of_the_naive_loop(make, features, monkeypatch):
    monkeypatch.setattr(kernel, "_VALUES_AT_ONCE", 1300)
    quality = points(3, 30, seed=1).exp()
    law = make(features, 5, quality)
    rests = law.condition([[3], [4], [5]]).greedy()
    for query, rows in enumerate(features * quality.unsqueeze(2)):
        matrix = (rows @ rows.T).numpy()
        assert law.expand((2, 3)).greedy()[1, query].tolist() == naive_greedy(matrix, 5)
        assert rests[query].tolist() == naive_greedy(matrix, 4, [query + 3])


def test_greedy_takes_no_copy_however_high_its_quality():
    quality = torch.tensor([2e9, 1, 1, 1, 1, 1, 1, 1e9], dtype=torch.float64)
    picks = low_rank(WITH_A_COPY, 4, quality).greedy()
    assert distinct(picks)
    assert picks[0] == 0
    assert 7 not in picks


def test_a_subclass_keeps_its_attributes_and_expands_its_own():
    class Tagged(KDPP):
        def expand(self, batch_shape, _instance=None):
            new = self._get_checked_instance(Tagged, _instance)
            new.tag = self.tag.expand(batch_shape)
            return super().expand(batch_shape, _instance=new)

    law = Tagged.from_features(FEATURES, 3)
    law.tag = torch.zeros(())
    rest = law.condition([0]).expand((4,))
    assert (type(rest), rest.tag.shape, rest.sample().shape) == (Tagged, (4,), (4, 2))
