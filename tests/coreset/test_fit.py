import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_coredpp import CoreDPP, LowRankWarning, select
from torch_coredpp.coreset.search import Search
from torch_coredpp.kernels import RBF

from ..oracles import clusters, distinct, points, rbf
from ..probes import LargestAllocation


def assert_sound(dpp, count):
    assert len(dpp.partition) == count
    assert torch.equal(dpp.partition[dpp.cores], torch.arange(dpp.num_cores))
    draws = dpp.sample(20)
    assert distinct(draws)
    assert dpp.log_prob(draws).isfinite().all()
    assert dpp.inclusion_probs().sum().item() == pytest.approx(dpp.k, rel=1e-6)


@given(
    count=st.integers(1, 60),
    kinds=st.integers(1, 60),
    dim=st.integers(1, 5),
    kernel=st.sampled_from(["rbf", "cosine", "linear", lambda a, b: (1 + a @ b.T) ** 2]),
    init=st.sampled_from(["kmeans++", "random"]),
    rule=st.sampled_from(["medoid", "volume", "match"]),
    weighted=st.booleans(),
    data=st.data(),
)
def test_any_fit_and_rebuild_is_sound(count, kinds, dim, kernel, init, rule, weighted, data):
    k = data.draw(st.integers(1, min(count, 8)))
    size = data.draw(st.integers(k, 20))
    rows = points(kinds, dim)[torch.arange(count) % kinds]
    quality = points(1, count)[0].exp() if weighted else None
    dpp = CoreDPP(k, size, kernel=kernel, init=init, core_rule=rule, seed=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LowRankWarning)
        assert_sound(dpp.fit(rows, quality=quality), count)
        assert_sound(dpp.rebuild(rows + 0.1, quality=quality), count)
        other = data.draw(st.integers(k, 80))
        assert_sound(dpp.rebuild(points(other, dim)), other)


def test_the_core_kernel_is_rescaled_by_the_sizes(dpp, rows):
    sizes = dpp.partition.bincount().numpy()
    expected = rbf(rows[dpp.cores], dpp.kernel.bandwidth) * np.sqrt(np.outer(sizes, sizes))
    np.testing.assert_allclose(dpp.core_kernel, expected, atol=1e-10)


def test_a_given_partition_is_kept_without_passes(rows):
    labels = torch.arange(200) % 5
    assert torch.equal(CoreDPP(2, init=10 * labels + 3, passes=0).fit(rows).partition, labels)


@pytest.mark.parametrize("seed", range(5))
def test_a_rare_distant_group_gets_its_own_part(seed):
    rows = points(50_000, 8, seed, torch.float32)
    rows[[7, 20_000, 49_000]] += 40
    dpp = CoreDPP(4, 16, seed=seed).fit(rows)
    assert (dpp.partition == dpp.partition[7]).nonzero().flatten().tolist() == [7, 20_000, 49_000]


@pytest.mark.parametrize(("scale", "shift"), [(1, 1e4), (1e-20, 0), (1e20, 0), (1e-3, 1e2)])
def test_offsets_and_scales_do_not_blur_clusters(scale, shift):
    rows = (clusters(8, 30) * scale + shift).float()
    parts = CoreDPP(4, 8, neighbors=1, seed=0).fit(rows).partition.view(8, 30)
    assert (parts == parts[:, :1]).all()


def test_the_bandwidth_narrows_until_k_items_can_differ():
    rows = torch.linspace(0, 1, 2000).unsqueeze(1)
    dpp = CoreDPP(64, seed=0).fit(rows)
    assert dpp.kernel.bandwidth < 0.2 * CoreDPP(2, seed=0).fit(rows).kernel.bandwidth
    assert_sound(dpp, 2000)


@pytest.mark.parametrize(
    ("rows", "kernel", "rank"),
    [
        (torch.ones(10, 3), "rbf", 1),
        (torch.zeros(100, 3), "cosine", 0),
        (points(2, 3).repeat(50, 1), "rbf", 2),
        (points(100, 2), "linear", 2),
    ],
)
def test_low_rank_warns_once_and_still_draws(rows, kernel, rank):
    with pytest.warns(LowRankWarning, match=f"rank {rank}, below k=8.*Lower k") as caught:
        dpp = CoreDPP(8, kernel=kernel, seed=0).fit(rows).rebuild(rows)
    assert len(caught) == 1
    assert_sound(dpp, len(rows))
    assert distinct(dpp.sample(20, refine=2, embeddings=rows))


def test_a_rebuild_keeps_settled_items_and_moves_strays():
    rows = clusters(40, 25, dim=16)
    dpp = CoreDPP(8, init=torch.arange(1000) // 25, seed=0).fit(rows)
    before = dpp.partition.clone()
    jumpers = torch.tensor([item for item in range(0, 400, 10) if item not in dpp.cores])
    moved = rows + 0.01 * points(1000, 16, seed=5)
    moved[jumpers] = rows[jumpers + 500]
    dpp.rebuild(moved)
    assert (dpp.partition[jumpers] == before[jumpers + 500]).float().mean() > 0.9
    assert (dpp.partition != before).sum() < len(jumpers) + 50


def test_a_rebuild_on_unrelated_embeddings_is_as_tight_as_a_fit():
    rows, other = points(3000, 4), points(3000, 4, seed=1)

    def looseness(dpp):
        return (other - other[dpp.cores[dpp.partition]]).square().mean()

    warm, cold = CoreDPP(8, seed=0).fit(rows).rebuild(other), CoreDPP(8, seed=0).fit(other)
    assert looseness(warm) < 1.1 * looseness(cold)


@pytest.mark.parametrize("init", ["kmeans++", "random"])
@pytest.mark.parametrize("kept", [2000, 1500])
def test_a_rebuild_on_other_items_serves_a_new_kind_as_a_fit_does(init, kept):
    old = points(2000, 16)
    rows = torch.cat([old[:kept], points(200, 16, seed=1) + 3])
    rebuilt = CoreDPP(32, init=init, seed=0).fit(old).rebuild(rows)
    fresh = CoreDPP(32, init=init, seed=0).fit(rows)
    torch.testing.assert_close(rebuilt.inclusion_probs(), fresh.inclusion_probs())


@pytest.mark.parametrize("blocks", [1, 2])
def test_a_rebuild_on_more_items_drops_a_given_partition(rows, blocks):
    dpp = CoreDPP(2, init=torch.arange(100) % 8, blocks=blocks, seed=0).fit(rows[:100])
    assert_sound(dpp.rebuild(rows), 200)


@pytest.mark.parametrize("failure", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize("method", ["fit", "rebuild"])
def test_an_interrupted_fit_leaves_the_old_coreset(dpp, rows, monkeypatch, failure, method):
    before = {name: tensor.clone() for name, tensor in dpp.state_dict().items()}
    move = Search.move_to_best_parts

    def interrupted(*arguments):
        move(*arguments)
        raise failure

    monkeypatch.setattr(Search, "move_to_best_parts", interrupted)
    with pytest.raises(failure):
        getattr(dpp, method)(3 * rows + points(200, 6, seed=1))
    torch.testing.assert_close(dict(dpp.state_dict()), before, rtol=0, atol=0)


def test_a_fit_never_copies_the_embeddings():
    rows = points(100_000, 128, dtype=torch.float32)
    with LargestAllocation() as largest:
        CoreDPP(4, 16, seed=0).fit(rows).rebuild(rows)
    assert 0 < largest.bytes < rows.nbytes / 4


def test_a_million_items_need_no_square_matrix():
    rows = points(1_000_000, 2, dtype=torch.float32)
    with LargestAllocation() as largest:
        dpp = CoreDPP(4, 16, seed=0).fit(rows)
        select(rows, 4, method="greedy")
    assert largest.bytes <= 32 * len(rows)
    with LargestAllocation() as largest:
        dpp.importance_weights(dpp.sample(refine=1, embeddings=rows))
    assert 0 < largest.bytes < 10_000


def test_indices_stay_right_above_2_to_the_24(tmp_path):
    count = 2**24 + 1000
    rows = np.lib.format.open_memmap(tmp_path / "rows.npy", "w+", np.float32, (count, 1))
    rows[:] = np.random.default_rng(0).random((count, 1), np.float32)
    rows[-5:] += 100
    dpp = CoreDPP(2, 4, kernel=RBF(1e3), seed=0).fit(rows)
    assert (dpp.partition == dpp.partition[-1]).sum() == 5
    quality = torch.zeros(count)
    quality[[3, *range(count - 5, count)]] = 1
    assert set(dpp.set_quality(quality).sample(200).flatten().tolist()) == {
        3,
        *range(count - 5, count),
    }
    # One part now holds over 2²⁴ items, and float32 offsets into it would skip the odd ones.
    labels = torch.zeros(count, dtype=torch.long)
    dpp = CoreDPP(1, init=labels, passes=0).fit(rows)
    beyond = [item for item in dpp.sample(2_000_000).flatten().tolist() if item > 2**24]
    assert 0.3 < np.mean(np.array(beyond) % 2) < 0.7
