import copy
import pickle
import warnings

import numpy as np
import pytest
import torch

from torch_coredpp import CoreDPP, CoreDPPBatchSampler, LowRankWarning

from .oracles import points, rng


@pytest.mark.parametrize("init", ["kmeans++", "random"])
def test_the_advice_for_qualities_in_too_few_parts_works(rows, init):
    dpp = CoreDPP(4, 8, init=init, seed=0).fit(rows)
    quality = (dpp.partition < 3).double()
    with pytest.raises(ValueError, match=r"small constant.*rebuild\(embeddings, quality=quality"):
        dpp.set_quality(quality)
    assert dpp.set_quality(quality + 1e-3).sample().shape == (4,)
    assert quality[dpp.rebuild(rows, quality=quality).sample(20)].all()


def test_a_seed_repeats_a_fit_and_spares_the_global_generators(rows):
    before, numpy_before = torch.get_rng_state(), np.random.get_state()[2]
    first, second, other = (CoreDPP(4, 16, seed=seed).fit(rows) for seed in (1, 1, 2**32 + 1))
    first.rebuild(rows).sample(3, refine=1, embeddings=rows, generator=rng())
    assert torch.equal(torch.get_rng_state(), before)
    assert np.random.get_state()[2] == numpy_before
    assert torch.equal(first.partition, second.rebuild(rows).partition)
    assert not torch.equal(first.cores, other.rebuild(rows).cores)


def test_without_a_seed_it_follows_the_global_generator(rows):
    def draws(seed):
        torch.manual_seed(seed)
        return CoreDPP(4, 16).fit(rows).sample(3)

    assert torch.equal(draws(1), draws(1))
    assert not torch.equal(draws(1), draws(2))


@pytest.mark.parametrize(("shape", "expected"), [((), (4,)), (0, (0, 4)), ((2, 3), (2, 3, 4))])
@pytest.mark.parametrize("refine", [0, 1])
def test_sample_shapes(dpp, rows, shape, expected, refine):
    draws = dpp.sample(shape, refine=refine, embeddings=rows)
    assert (draws.shape, draws.dtype) == (expected, torch.int64)
    assert dpp.log_prob(draws).shape == expected[:-1]
    assert dpp.importance_weights(draws).shape == expected


def test_use_before_fit_is_explained():
    dpp = CoreDPP(2)
    for call in (
        dpp.sample,
        dpp.inclusion_probs,
        lambda: dpp.log_prob([0, 1]),
        lambda: dpp.importance_weights([0]),
        lambda: len(CoreDPPBatchSampler(dpp)),
    ):
        with pytest.raises(RuntimeError, match=r"Call fit\(embeddings\)"):
            call()


@pytest.mark.parametrize(
    ("k", "count", "expected"), [(1, 1, 1), (3, 20, 20), (3, 500, 64), (32, 500, 128)]
)
def test_the_default_number_of_cores(k, count, expected):
    assert CoreDPP(k).fit(points(count, 8)).num_cores == expected


def test_the_repr_tells_the_state(dpp):
    assert "k=3, num_cores=None, not fitted" in repr(CoreDPP(3))
    assert "k=4, num_cores=16, num_items=200" in repr(dpp)
    assert f"bandwidth={dpp.kernel.bandwidth:.4g}" in repr(dpp)


def test_a_progress_bar_shows_on_request_only(rows, capsys):
    CoreDPP(4).fit(rows)
    assert capsys.readouterr() == ("", "")
    CoreDPP(4).fit(rows, progress=True)
    assert "200/200" in capsys.readouterr().err


def test_the_module_keeps_no_embeddings():
    rows = points(300, 2000)
    assert len(pickle.dumps(CoreDPP(2, 8).fit(rows))) < rows.nbytes / 100


def test_copies_draw_alike(dpp):
    for twin in (copy.deepcopy(dpp), pickle.loads(pickle.dumps(dpp))):
        assert torch.equal(twin.sample(9, generator=rng()), dpp.sample(9, generator=rng()))


def test_reduced_matmul_precision_and_deterministic_mode_are_respected(rows):
    torch.set_float32_matmul_precision("medium")
    torch.use_deterministic_algorithms(True)
    try:
        dpp = CoreDPP(16, seed=0).fit(rows, quality=torch.rand(200) + 0.1)
        assert dpp.log_prob(dpp.sample(100)).isfinite().all()
    finally:
        torch.set_float32_matmul_precision("highest")
        torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("method", ["fit", "rebuild"])
@pytest.mark.parametrize("cause", ["low rank", "far rows"])
def test_a_warning_that_is_an_error_leaves_the_module_as_it_was(method, cause):
    dpp = CoreDPP(4, kernel="linear" if cause == "low rank" else "rbf", seed=0)
    before = copy.deepcopy(dpp.fit(points(100, 8)).state_dict())
    rows = points(300, 2 if cause == "low rank" else 8)
    rows[:10] *= 30
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for _ in range(2):
            with pytest.raises(UserWarning, match="rank" if cause == "low rank" else "far rows"):
                getattr(dpp, method)(rows)
    torch.testing.assert_close(dpp.state_dict(), before, rtol=0, atol=0)


def test_qualities_that_raise_a_warning_are_not_taken(rows):
    # Four parts hold nothing but copies of one row, and the qualities leave only those.
    partition = torch.arange(200) % 16
    rows[partition < 4] = rows[0].clone()
    dpp = CoreDPP(4, init=partition, passes=0).fit(rows)
    with pytest.raises(LowRankWarning):
        dpp.set_quality(partition < 4)
    assert len(dpp.quality) == 0


def test_dir_shows_every_table_that_can_be_read(dpp):
    readable = [name for name in vars(dpp.coreset) if hasattr(dpp, name)]
    assert "part_probs" in readable
    assert set(readable) <= set(dir(dpp))


def test_correcting_shows_its_progress_on_request(capsys):
    rows = points(1500, 3)
    dpp = CoreDPP(2, 16, seed=0).fit(rows)
    dpp.corrected(rows, tolerance=0.1)
    assert capsys.readouterr().err == ""
    dpp.corrected(rows, tolerance=0.1, progress=True)
    assert "Correcting" in capsys.readouterr().err
