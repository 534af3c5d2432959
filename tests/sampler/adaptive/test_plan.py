import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_coredpp.sampler.adaptive.plan import FIXED_ONE, Plan, fixed_probs
from torch_coredpp.sampler.adaptive.steps import planned_steps

from ...oracles import distinct, points, rng


@given(st.integers(0, 999), st.integers(1, 30), st.integers(1, 40), st.booleans())
def test_any_weights_deal_distinct_items_within_one_of_their_due(seed, slots, count, labelled):
    weights = (4 * points(1, 30, seed)[0]).exp()
    clusters = torch.randint(4, (30,), generator=rng(seed))
    probs = fixed_probs(weights, clusters - 1 if labelled else None, slots)
    batches = planned_steps(Plan(probs, clusters, probs), count, rng(seed))
    assert batches.shape == (count, slots)
    assert distinct(batches)
    assert probs.min() / FIXED_ONE >= 0.1 * slots / 30
    assert (
        batches.flatten().bincount(minlength=30) - probs.double() * count / FIXED_ONE
    ).abs().max() < 1
