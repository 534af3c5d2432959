"""Epochs without replacement."""

import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_coredpp import CoreDPP, CoreDPPBatchSampler, diverse_loader
from torch_coredpp.sampler import systematic

from ..oracles import coreset_law, distinct, fits, points, rbf, rng

FEW = points(12, 3)
QUALITY = torch.tensor([1, 2, 0, 1, 0.5, 1, 3, 1, 1, 0.7, 1, 2], dtype=torch.float64)


def epoch_of_all_ranks(dpp, world_size, **options):
    samplers = [
        CoreDPPBatchSampler(dpp, rank=rank, world_size=world_size, **options)
        for rank in range(world_size)
    ]
    return torch.cat([torch.tensor(list(sampler)) for sampler in samplers])


def law_of(dpp, quality):
    block = dpp.partition % dpp.blocks
    kernel = rbf(FEW, dpp.kernel.bandwidth) * (block.unsqueeze(1) == block).numpy()
    return coreset_law(kernel, dpp.partition, dpp.cores, dpp.k, quality)


def one_batch_of_each_epoch(dpp):
    """The batches of one epoch depend on each other, so a chi-square test may take only one."""
    sampler = CoreDPPBatchSampler(dpp, 2, rank=1, world_size=2, replacement=False)
    return torch.tensor([next(iter(sampler)) for _ in range(700)])


@pytest.mark.parametrize(("quality", "blocks"), [(None, 1), (QUALITY, 1), (QUALITY, 2)])
def test_a_batch_follows_the_modules_law(quality, blocks):
    dpp = CoreDPP(2, 4, seed=0, blocks=blocks).fit(FEW, quality=quality)
    assert fits(one_batch_of_each_epoch(dpp), law_of(dpp, quality))


def test_turns_that_are_not_random_would_be_noticed(monkeypatch):
    monkeypatch.setattr(
        systematic, "argsort_with_random_ties", lambda parts, _: parts.argsort(stable=True)
    )
    dpp = CoreDPP(2, 4, seed=0).fit(FEW)
    assert not fits(one_batch_of_each_epoch(dpp), law_of(dpp, None))


@given(st.integers(0, 999), st.integers(1, 60), st.integers(1, 3), st.booleans(), st.booleans())
def test_an_item_comes_its_share_of_its_parts_draws_rounded(seed, count, ranks, weighs, groups):
    dpp = CoreDPP(3, 8, seed=0).fit(points(80, 3))
    weights = torch.ones(80, dtype=torch.float64)
    if weighs:
        weights = (3 * points(1, 80, seed)[0]).exp() * (torch.arange(80) % 5 > 0)
        dpp.set_quality(weights.sqrt())
    lengths = torch.rand(80, generator=rng(seed)) if groups else None
    options = {"num_batches": count, "seed": seed, "lengths": lengths, "replacement": False}
    batches = epoch_of_all_ranks(dpp, ranks, **options)
    assert batches.shape == (count * ranks, 3)
    assert distinct(batches)

    part = dpp.partition
    draws_of_part = part[batches.flatten()].bincount(minlength=8)
    due = (draws_of_part[part] * weights / part.bincount(weights)[part]).nan_to_num()
    assert (batches.flatten().bincount(minlength=80) - due).abs().max() < 1


@pytest.mark.parametrize("world_size", [1, 4])
def test_an_epoch_sees_four_items_in_five(world_size):
    dpp = CoreDPP(32, seed=0).fit(points(6400, 16))
    without = epoch_of_all_ranks(dpp, world_size, replacement=False)
    independent = epoch_of_all_ranks(dpp, world_size)
    assert len(without.unique()) > 0.8 * 6400
    assert len(independent.unique()) < 0.65 * 6400


@pytest.mark.parametrize("lengths", [None, range(200)])
def test_it_resumes_within_an_epoch_and_after_pickling(rows, lengths):
    loader = diverse_loader(range(200), rows, 4, replacement=False, lengths=lengths)
    resumed = pickle.loads(pickle.dumps(loader.batch_sampler))
    first = list(loader.batch_sampler)
    second = list(loader.batch_sampler)
    resumed.set_epoch(1, start=20)
    assert not resumed.replacement
    assert list(resumed) == second[20:] != first[20:]


@pytest.mark.parametrize("options", [{"mode": "cover"}, {"replacement": False}])
def test_an_epoch_and_its_weights_keep_their_fit_and_the_next_takes_the_new_one(dpp, options):
    sampler = CoreDPPBatchSampler(dpp, **options)
    expected = list(CoreDPPBatchSampler(dpp, **options))
    weights = CoreDPPBatchSampler(dpp, **options).importance_weights(range(200))
    for position, batch in enumerate(sampler):
        dpp.set_quality(torch.arange(200) >= 100)
        assert batch == expected[position]
        assert torch.equal(sampler.importance_weights(batch), weights[batch])
    assert sampler.importance_weights([0]).isinf()
    assert min(map(min, sampler)) >= 100


@pytest.mark.filterwarnings("ignore:This DataLoader will create")
def test_under_persistent_workers_each_batch_gets_the_weights_of_its_own_fit(rows):
    workers = {"num_workers": 1, "persistent_workers": True}
    loader = diverse_loader(range(200), rows, 40, replacement=False, **workers)
    sampler = loader.batch_sampler
    for epoch in range(2):
        expected = sampler.dpp.importance_weights(range(200))
        for batch in loader:
            sampler.dpp.set_quality(rows[:, epoch].exp())
            torch.testing.assert_close(sampler.importance_weights(batch), expected[batch])


def test_refine_is_refused_and_either_option_alone_works(dpp, rows):
    with pytest.raises(ValueError, match="Leave one of the two out"):
        CoreDPPBatchSampler(dpp, refine=1, embeddings=rows, replacement=False)
    assert len(list(CoreDPPBatchSampler(dpp, 3, refine=1, embeddings=rows))) == 3
    assert len(list(CoreDPPBatchSampler(dpp, 3, embeddings=rows, replacement=False))) == 3


def test_an_endless_epoch_is_refused_and_a_shorter_one_works(dpp):
    with pytest.raises(MemoryError, match="smaller num_batches"):
        next(iter(CoreDPPBatchSampler(dpp, 10**13, replacement=False)))
    assert len(list(CoreDPPBatchSampler(dpp, 1000, replacement=False))) == 1000
