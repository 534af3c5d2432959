import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import Subset

from torch_coredpp import AdaptiveBatchSampler, CoreDPP, CoreDPPBatchSampler, diverse_loader
from torch_coredpp.sampler.lengths import group_by_length

from ..oracles import clusters, distinct, kinds, points, rng

ROWS = points(3000, 6, dtype=torch.float32)
LENGTHS = (4 + points(1, 3000, seed=1)[0]).exp().long().clamp(1, 512)
KINDS = pytest.mark.parametrize("kind", ["dpp", "cover", "shuffling", "adaptive"])


def make(kind, **options):
    if kind in ("dpp", "cover"):
        return CoreDPPBatchSampler(CoreDPP(16, seed=0).fit(ROWS), mode=kind, **options)
    sampler = AdaptiveBatchSampler(3000, 16, **options)
    if kind == "adaptive":
        sampler.observe(range(3000), ROWS, ROWS[:, 0].abs().clamp_max(2))
    return sampler


def padding(batches):
    padded = sum(len(batch) * int(LENGTHS[batch].max()) for batch in batches)
    return padded / sum(int(LENGTHS[batch].sum()) for batch in batches)


@KINDS
def test_batches_need_little_padding_and_hold_the_same_items(kind):
    plain = list(make(kind))
    grouped = list(make(kind, lengths=LENGTHS.tolist()))
    assert padding(grouped) < 1.3 < 3 < padding(plain)
    assert [len(set(batch)) for batch in grouped] == [len(batch) for batch in plain]
    assert sorted(itertools.chain(*grouped)) == sorted(itertools.chain(*plain))


@KINDS
def test_an_epoch_is_not_sorted_by_length_and_resumes_exactly(kind):
    whole = list(make(kind, lengths=LENGTHS))
    longest = torch.tensor([LENGTHS[batch].max() for batch in whole])
    assert 0.35 < (longest.diff() > 0).float().mean() < 0.65
    resumed = make(kind, lengths=LENGTHS)
    resumed.set_epoch(0, 70)
    assert list(resumed) == whole[70:]


@KINDS
def test_ranks_get_their_long_batches_at_the_same_steps(kind):
    epochs = [list(make(kind, lengths=LENGTHS, rank=rank, world_size=2)) for rank in range(2)]
    means = torch.tensor([[LENGTHS[batch].float().mean() for batch in epoch] for epoch in epochs])
    assert means.corrcoef()[0, 1] > 0.9
    if kind != "dpp":
        assert all(not set(first) & set(second) for first, second in zip(*epochs, strict=True))


@pytest.mark.parametrize("options", [{}, {"replacement": False}, {"mode": "cover"}, "adaptive"])
def test_batches_keep_half_of_their_gain_over_shuffling(options):
    rows = clusters(30, 100, dim=8)
    dpp = CoreDPP(16, seed=0).fit(rows)

    def full_batches(lengths):
        if options == "adaptive":
            sampler = AdaptiveBatchSampler(3000, 16, lengths=lengths)
            sampler.observe(range(3000), rows)
        else:
            sampler = CoreDPPBatchSampler(dpp, drop_last=True, lengths=lengths, **options)
        return torch.tensor(list(sampler))

    plain = full_batches(None)
    shuffled = kinds(plain.take(torch.randperm(plain.numel())).view(-1, 16) // 100)
    gain = kinds(plain // 100) - shuffled
    grouped = full_batches(LENGTHS)
    assert kinds(grouped // 100) - shuffled > gain / 2 > 0.25
    assert padding(grouped) < 1.2


@pytest.mark.parametrize("kind", ["cover", "shuffling"])
def test_distinct_lengths_give_other_batches_in_each_epoch(kind):
    sampler = make(kind, lengths=torch.linspace(1, 20, 3000))
    first = set(map(frozenset, sampler))
    second = set(map(frozenset, sampler))
    assert len(first & second) < len(first) / 10


@KINDS
@pytest.mark.parametrize("ranks", [2, 8])
def test_ranks_that_take_consecutive_batches_wait_little_longer_than_if_all_were_sorted(
    kind, ranks
):
    batches = list(make(kind, lengths=LENGTHS))[:184]
    lengths = torch.stack([LENGTHS[batch].max() for batch in batches]).double()
    waits = lengths.view(-1, ranks).amax(1)
    least_waits = lengths.sort().values.view(-1, ranks).amax(1)
    assert waits.mean() < 1.15 * least_waits.mean()


@given(st.integers(0, 999), st.integers(1, 300), st.integers(1, 9), st.integers(0, 12))
def test_repeats_go_to_other_batches_however_many_there_are(seed, count, k, spare):
    generator = rng(seed)
    weights = (3 * torch.randn(k + spare, generator=generator)).exp()
    batches = torch.multinomial(weights.expand(count, -1), k, generator=generator)
    lengths = torch.randint(5, (k + spare,), generator=generator).double()
    parts = torch.randint(3, (k + spare,), generator=generator)
    grouped = torch.stack(group_by_length(batches.unbind(), lengths, generator, parts))
    assert distinct(grouped)
    assert torch.equal(grouped.flatten().sort().values, batches.flatten().sort().values)


def test_a_subset_takes_the_lengths_of_its_whole():
    subset = Subset(range(3000), range(2999, 0, -2))
    loader = diverse_loader(subset, ROWS, 16, mode="cover", lengths=LENGTHS, drop_last=True)
    batches = list(loader)
    assert torch.stack(batches).shape == (93, 16)
    assert padding(batches) < 1.3


@pytest.mark.parametrize("mode", ["dpp", "cover"])
def test_a_rebuild_on_other_items_needs_their_lengths(mode):
    sampler = make(mode, lengths=LENGTHS)
    sampler.dpp.rebuild(ROWS[:2000])
    with pytest.raises(ValueError, match=r"2000 items.*3000 lengths.*sampler\.lengths"):
        next(iter(sampler))
    sampler.lengths = LENGTHS[:2000]
    assert padding(list(sampler)) < 1.3


@pytest.mark.parametrize("kind", ["dpp", "shuffling"])
@pytest.mark.parametrize(
    ("lengths", "message"),
    [
        (LENGTHS[:5], "5 lengths for 3000"),
        (ROWS, "one number for each item"),
        (-LENGTHS, "not negative, but item 0"),
        (LENGTHS.double().index_fill(0, torch.tensor(7), torch.nan), "item 7 has nan"),
    ],
)
def test_bad_lengths_are_explained(kind, lengths, message):
    with pytest.raises(ValueError, match=message):
        make(kind, lengths=lengths)
