import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st

from torch_coredpp import CoreDPP, CoreDPPBatchSampler

from ..oracles import points


@given(st.integers(12, 150), st.integers(2, 6), st.integers(1, 4))
def test_ranks_share_every_item_once_in_equally_many_batches(count, k, world_size):
    dpp = CoreDPP(k, 8, seed=0).fit(points(count, 8))
    samplers = [
        CoreDPPBatchSampler(dpp, mode="cover", rank=rank, world_size=world_size)
        for rank in range(world_size)
    ]
    epochs = [list(sampler) for sampler in samplers]
    assert sorted(i for epoch in epochs for batch in epoch for i in batch) == list(range(count))
    for epoch in epochs:
        assert len(epoch) == len(samplers[0])
        assert all(len(batch) == k for batch in epoch[:-2])
        assert all(1 <= len(batch) <= k for batch in epoch[-2:])


@given(st.integers(40, 300), st.integers(2, 12))
def test_each_batch_takes_its_share_of_every_part(count, k):
    assume(count > 3 * k)
    dpp = CoreDPP(k, 12, seed=0).fit(points(count, 12).exp())
    batches = [batch for batch in CoreDPPBatchSampler(dpp, mode="cover") if len(batch) == k]
    counts = torch.stack([dpp.partition[batch].bincount(minlength=12) for batch in batches])
    assert (counts.amax(0) - counts.amin(0) <= 1).all()


def test_outliers_and_their_neighbours_are_all_seen():
    rows = torch.cat([0.01 * points(18, 2), torch.tensor([[9.0, 9.0], [-9.0, 9.0]])])
    sampler = CoreDPPBatchSampler(CoreDPP(4, 8, seed=0).fit(rows), mode="cover")
    first, second = list(sampler), list(sampler)
    assert sorted(item for batch in first for item in batch) == list(range(20))
    assert set(map(frozenset, first)) != set(map(frozenset, second))


def test_items_of_zero_quality_are_left_out(dpp):
    sampler = CoreDPPBatchSampler(dpp.set_quality(torch.arange(200) % 2), mode="cover")
    assert sorted(item for batch in sampler for item in batch) == list(range(1, 200, 2))


def test_more_ranks_than_items_is_explained():
    dpp = CoreDPP(2).fit(points(3, 2))
    with pytest.raises(ValueError, match="Use fewer ranks"):
        len(CoreDPPBatchSampler(dpp, mode="cover", world_size=4))


def test_ranks_whose_fits_differ_still_cover_every_item():
    rows = points(500, 6)
    samplers = [
        CoreDPPBatchSampler(CoreDPP(8, seed=rank).fit(rows), mode="cover", rank=rank, world_size=3)
        for rank in range(3)
    ]
    assert sorted(item for sampler in samplers for batch in sampler for item in batch) == [
        *range(500)
    ]
