import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_coredpp.sampler.adaptive.plan import FULL_WIDTH, Plan, widths_for
from torch_coredpp.sampler.adaptive.steps import planned_steps

from ...oracles import distinct, points, rng


@given(st.integers(0, 999), st.integers(1, 30), st.integers(1, 40), st.booleans())
def test_any_weights_deal_distinct_items_within_one_of_their_due(seed, places, count, labelled):
    weights = (4 * points(1, 30, seed)[0]).exp()
    cells = torch.randint(4, (30,), generator=rng(seed))
    chances = widths_for(weights, cells - 1 if labelled else None, places)
    batches = planned_steps(Plan(chances, cells, chances), count, rng(seed))
    assert batches.shape == (count, places)
    assert distinct(batches)
    assert chances.min() / FULL_WIDTH >= 0.1 * places / 30
    assert (
        batches.flatten().bincount(minlength=30) - chances.double() * count / FULL_WIDTH
    ).abs().max() < 1
