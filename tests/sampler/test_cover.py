from functools import partial

import pytest
import sklearn.datasets
import torch
from hypothesis import assume, given
from hypothesis import strategies as st

from torch_coredpp import CoreDPP, CoreDPPBatchSampler
from torch_coredpp.sampler import cover

from ..oracles import points, rng
from ..probes import synchronisations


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


def variance_over_shufflings(rows, batches):
    """The variance of the batches' means, over the exact one of sampling without replacement."""
    centred, k = rows - rows.mean(0), len(batches[0])
    shuffled = centred.square().sum(1).mean() / k * (len(rows) - k) / (len(rows) - 1)
    return float(centred[torch.tensor(batches)].mean(1).square().sum(1).mean() / shuffled)


@pytest.mark.parametrize("data", ["load_digits", "load_breast_cancer"])
@pytest.mark.parametrize("options", [{}, {"blocks": 3}, {"kernel": "linear"}])
@pytest.mark.parametrize("world_size", [1, 2])
@pytest.mark.filterwarnings("ignore::torch_coredpp.LowRankWarning")
def test_a_batch_is_a_miniature_of_real_data(data, options, world_size):
    rows = torch.tensor(getattr(sklearn.datasets, data)().data)
    rows = rows if data == "load_digits" else rows / rows.std(0)
    dpp = CoreDPP(64, seed=0, **options).fit(rows)
    shares = []
    for rank in range(world_size):
        sampler = CoreDPPBatchSampler(
            dpp, mode="cover", drop_last=True, rank=rank, world_size=world_size
        )
        shares += [variance_over_shufflings(rows, list(sampler)) for _ in range(8)]
    # A rank's share is a random one, whose own mean errs by this much.
    floor = 64 * (world_size - 1) / (len(rows) - 64)
    assert sum(shares) / len(shares) < 0.35 + floor


def test_the_order_and_the_swaps_each_lower_the_variance(monkeypatch):
    rows = points(4000, 4)
    sampler = CoreDPPBatchSampler(CoreDPP(16, 128, seed=0).fit(rows), mode="cover")
    both = variance_over_shufflings(rows, list(sampler))
    monkeypatch.setattr(cover, "_MOST_ROUNDS", 0)
    ordered = variance_over_shufflings(rows, list(sampler))
    monkeypatch.setattr(cover, "_positions_in_line", lambda *_: torch.randperm(128))
    neither = variance_over_shufflings(rows, list(sampler))
    assert both < 0.6 * ordered
    assert ordered < 0.8 * neither


@given(st.integers(30, 200), st.integers(1, 9), st.integers(1, 5), st.integers(1, 3))
def test_blocks_keep_every_item_once_and_every_parts_share(count, k, blocks, world_size):
    assume(k > 1 or world_size == 1)
    dpp = CoreDPP(k, 13, blocks=blocks, seed=0).fit(points(count, 6).exp())
    epochs = [
        list(CoreDPPBatchSampler(dpp, mode="cover", rank=rank, world_size=world_size))
        for rank in range(world_size)
    ]
    assert sorted(i for epoch in epochs for batch in epoch for i in batch) == list(range(count))
    for batches in (epoch[:-2] for epoch in epochs if len(epoch) > 2):
        counts = torch.stack([dpp.partition[batch].bincount(minlength=13) for batch in batches])
        assert (counts.amax(0) - counts.amin(0) <= 1).all()


@pytest.mark.parametrize("rows", [torch.zeros(50, 3), 1e50 * points(50, 3), 1e-50 * points(50, 3)])
@pytest.mark.parametrize("kernel", ["rbf", "linear"])
@pytest.mark.filterwarnings("ignore::torch_coredpp.LowRankWarning")
def test_identical_and_extreme_rows_are_covered(rows, kernel):
    sampler = CoreDPPBatchSampler(CoreDPP(3, 8, kernel=kernel, seed=0).fit(rows), mode="cover")
    assert sorted(item for batch in sampler for item in batch) == list(range(50))


@pytest.mark.parametrize("world_size", [1, 3])
def test_drop_last_leaves_full_batches_and_drops_other_items_each_epoch(world_size):
    dpp = CoreDPP(8, seed=0).fit(points(101, 4))
    samplers = [
        CoreDPPBatchSampler(dpp, mode="cover", drop_last=True, rank=rank, world_size=world_size)
        for rank in range(world_size)
    ]
    assert not hasattr(CoreDPPBatchSampler(dpp, mode="cover", drop_last=True), "drop_last")
    seen = set()
    for _ in range(4):
        epoch = torch.tensor([list(sampler) for sampler in samplers])
        assert epoch.shape == (world_size, len(samplers[0]), 8)
        assert len(epoch.unique()) == epoch.numel() == 96
        seen |= set(epoch.flatten().tolist())
    assert len(seen) == 101


def test_drop_last_that_would_leave_nothing_is_explained():
    dpp = CoreDPP(8, seed=0).fit(points(12, 4))
    with pytest.raises(ValueError, match="Leave drop_last out"):
        len(CoreDPPBatchSampler(dpp, mode="cover", drop_last=True, world_size=2))


def test_the_waits_of_an_epoch_do_not_grow_with_the_rounds(dpp, monkeypatch):
    deal = partial(cover.cover_batches, dpp.coreset, 4, rng())
    with_swaps = synchronisations(deal)
    monkeypatch.setattr(cover, "_MOST_ROUNDS", 0)
    assert synchronisations(deal) == with_swaps
