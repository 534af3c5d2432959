import itertools

import pytest
import torch
from torch.utils.data import BatchSampler, DistributedSampler

from torch_coredpp import CoreDPP, CoreDPPBatchSampler

from ..oracles import fits, kdpp_law, module_law, points, rbf
from ..probes import synchronisations

MODES = pytest.mark.parametrize("mode", ["dpp", "cover"])


def epoch(dpp, number, **options):
    sampler = CoreDPPBatchSampler(dpp, **options)
    sampler.set_epoch(number)
    return list(sampler)


@MODES
def test_an_epoch_is_n_over_k_lists_of_ints(dpp, mode):
    sampler = CoreDPPBatchSampler(dpp, mode=mode)
    batches = list(sampler)
    assert len(batches) == len(sampler) == 50
    assert {type(batch) for batch in batches} == {list}
    assert {type(item) for batch in batches for item in batch} == {int}
    assert {len(set(batch)) for batch in batches} == {sampler.batch_size}


@pytest.mark.parametrize("refine", [0, 12])
def test_batches_follow_the_law(refine):
    rows = points(8, 3)
    dpp = CoreDPP(2, 4, seed=0).fit(rows)
    law = kdpp_law(rbf(rows, dpp.kernel.bandwidth), 2) if refine else module_law(dpp, rows)
    sampler = CoreDPPBatchSampler(dpp, 5000, refine=refine, embeddings=rows)
    assert fits(torch.tensor(list(sampler)), law)


@MODES
def test_plain_loops_advance_and_set_epoch_is_exact(dpp, mode):
    before = torch.get_rng_state()
    sampler = CoreDPPBatchSampler(dpp, mode=mode)
    iter(sampler)
    passes = [list(sampler) for _ in range(3)]
    assert passes[0] != passes[1] != passes[2]
    assert passes == [epoch(dpp, number, mode=mode) for number in range(3)]
    sampler.set_epoch(1)
    sampler.sampler.set_epoch(1)
    assert next(iter(sampler)) == passes[1][0]
    assert [list(sampler), list(sampler)] == passes[1:]
    assert torch.equal(torch.get_rng_state(), before)


def test_a_loop_that_breaks_early_gets_new_batches(dpp):
    sampler = CoreDPPBatchSampler(dpp)
    assert list(itertools.islice(sampler, 5)) != list(itertools.islice(sampler, 5))


def test_set_epoch_after_iter_still_counts(dpp):
    sampler = CoreDPPBatchSampler(dpp)
    batches = iter(sampler)
    sampler.set_epoch(4)
    assert list(batches) == epoch(dpp, 4)


def test_seeds_epochs_and_ranks_do_not_collide(dpp):
    firsts = {
        str(epoch(dpp, number, seed=seed, rank=rank, world_size=2)[:3])
        for number, seed, rank in itertools.product((0, 1), (0, 1, 2**32), (0, 1))
    }
    assert len(firsts) == 12


def test_it_sees_a_rebuild_and_new_qualities(dpp):
    sampler = CoreDPPBatchSampler(dpp)
    dpp.rebuild(points(400, 6))
    assert len(sampler) == 100
    batches = iter(sampler)
    next(batches)
    dpp.set_quality(torch.arange(400) >= 200)
    assert min(map(min, batches)) >= 200


def test_new_qualities_in_every_step_waste_few_draws_and_resume_exactly(dpp, monkeypatch):
    counts = []
    sample = dpp.sample

    def counting_sample(count, **options):
        counts.append(count)
        return sample(count, **options)

    monkeypatch.setattr(dpp, "sample", counting_sample)
    batches = iter(CoreDPPBatchSampler(dpp, 10_000))
    for step in range(20):
        dpp.set_quality(1 + points(1, 200, step)[0].abs())
        resumed = CoreDPPBatchSampler(dpp, 10_000)
        resumed.set_epoch(0, step)
        assert next(batches) == next(iter(resumed))
    assert max(counts) <= 16


def test_it_gives_lightning_no_reason_to_rebuild_it(dpp):
    sampler = CoreDPPBatchSampler(dpp)
    assert not hasattr(sampler, "drop_last")
    assert not isinstance(sampler, BatchSampler)
    with pytest.raises(TypeError, match="use_distributed_sampler=False"):
        CoreDPPBatchSampler(DistributedSampler(range(4), 2, 0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mode": "all"}, "Use one of"),
        ({"rank": 2, "world_size": 2}, "below world_size"),
        ({"num_batches": 0}, "at least 1"),
        ({"refine": 1}, "Pass embeddings"),
        ({"refine": 1, "embeddings": torch.ones(9, 6)}, "fitted on"),
        ({"mode": "cover", "num_batches": 3}, "Leave them out"),
    ],
)
def test_bad_arguments_are_explained(dpp, options, message):
    with pytest.raises(ValueError, match=message):
        CoreDPPBatchSampler(dpp, **options)


def test_a_batch_that_is_already_drawn_costs_no_wait(dpp):
    batches = iter(CoreDPPBatchSampler(dpp))
    next(batches)
    assert synchronisations(lambda: list(batches)) == 0
