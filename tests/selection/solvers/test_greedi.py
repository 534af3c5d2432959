"""Large selections, against the exact methods on the same rows."""

import h5py
import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import sparse

from examples.datasets import mnist, principal_components
from torch_coredpp import KDPP, select
from torch_coredpp.kernels import RBF

from ...oracles import clusters, gaps, points, rbf, rng
from ...probes import LargestAllocation, synchronisations

NAMES = ["sample", "greedy", "representative", "farthest"]
METHODS = pytest.mark.parametrize("method", NAMES)


@pytest.fixture(scope="module")
def images():
    return principal_components(mnist()[0].flatten(1), 32)


@pytest.mark.parametrize("k", [20, 150, 500, 2500])
def test_every_prefix_covers_nearly_as_well_as_the_exact_greedy(images, small_clusters, k):
    exact = select(images, k, method="representative")
    small_clusters()
    ours = select(images, k, method="representative")
    for length in (k // 10, k // 3, k):
        found, best, chance = (
            gaps(images, images[picks[:length]]).mean() for picks in (ours, exact, torch.arange(k))
        )
        assert found < 1.07 * best < chance


def test_greedy_and_sample_close_most_of_their_log_det_gaps(images, small_clusters):
    rows, kernel = images[:2000], RBF(5.0)
    gram = torch.tensor(rbf(rows, 5.0))
    exact = select(rows, 300, method="greedy", kernel=kernel)
    truths = {"greedy": exact, "sample": KDPP(gram, 300).sample(generator=rng())}
    small_clusters()
    for method, truth in truths.items():
        ours = select(rows, 300, method=method, kernel=kernel, seed=0)
        found, best, chance = (gram[s][:, s].logdet() for s in (ours, truth, torch.arange(300)))
        assert 0.7 < (found - chance) / (best - chance) < 1.2


@pytest.mark.parametrize("dim", [2, 8, 32])
@pytest.mark.parametrize("k", [100, 800])
def test_farthest_comes_within_a_tenth_of_the_exact_radius(small_clusters, dim, k):
    rows = points(8000, dim, dtype=torch.float32)
    exact = gaps(rows, rows[select(rows, k, method="farthest")]).max()
    small_clusters()
    assert gaps(rows, rows[select(rows, k, method="farthest")]).max() < 1.1**2 * exact


@pytest.mark.filterwarnings("ignore::torch_coredpp.LowRankWarning")
@settings(max_examples=30, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(NAMES),
    st.sampled_from(["rbf", "cosine", "linear"]),
    st.floats(0, 1),
    st.sampled_from([0, 5, 1500]),
    st.integers(0, 99),
)
def test_any_request_gives_k_distinct_eligible_items(
    small_clusters, method, kernel, share, held, seed
):
    small_clusters()
    rows, quality = points(3000, 12, seed), (3 * points(1, 3000, seed + 1)[0]).exp()
    quality[::7], rows[2000:2500], rows[2500:2600] = 0, rows[1999], 0
    eligible = set(quality.nonzero().flatten().tolist()) - set(range(held))
    k = max(1, round(share * len(eligible)))
    found = select(
        rows, k, method=method, kernel=kernel, quality=quality, given=range(held), seed=0
    )
    assert len(found) == len(set(found.tolist()) & eligible) == k


@METHODS
@pytest.mark.parametrize("noise", [0, 1e-4])
@pytest.mark.parametrize("k", [40, 600])
def test_a_mass_of_copies_earns_few_picks(small_clusters, method, noise, k):
    small_clusters()
    rows = points(8000, 16, dtype=torch.float32)
    rows[2000:] = 2 + noise * rows[2000:]
    assert (select(rows, k, method=method, seed=0) >= 2000).sum() <= 1


@METHODS
@pytest.mark.parametrize("k", [10, 300])
def test_many_given_items_turn_the_picks_away(small_clusters, method, k):
    small_clusters()
    # Four fifths of the first group are given, so half of a uniform choice would lie in each.
    rows = clusters(2, 3000, dim=3, spread=0.5)[:3600]
    found = select(rows, k, method=method, given=range(2400), seed=0)
    assert (found >= 3000).float().mean() > 0.7


@METHODS
def test_quality_draws_the_picks(small_clusters, method):
    small_clusters()
    quality = torch.ones(4000).index_fill_(0, torch.arange(2000), 0.1)
    assert (
        select(points(4000, 24), 300, method=method, quality=quality, seed=0) >= 2000
    ).sum() > 240


@METHODS
def test_every_kind_of_kernel_and_container_serves(small_clusters, method, tmp_path):
    small_clusters()
    rows, options = points(1500, 6, dtype=torch.float32), {"k": 200, "method": method, "seed": 0}
    expected = select(rows, kernel=RBF(1.5), **options)
    np.save(tmp_path / "rows.npy", rows)
    with h5py.File(tmp_path / "rows.h5", "w") as file:
        on_disk = np.load(tmp_path / "rows.npy", "r"), file.create_dataset("rows", data=rows)
        for held in (*on_disk, sparse.csr_matrix(rows)):
            assert torch.equal(select(held, kernel=RBF(1.5), **options), expected)
    for data, kernel in [(rbf(rows, 1.5), "precomputed"), (rows, lambda a, b: RBF(1.5)(a, b))]:
        found, own = (
            gaps(rows, rows[p]).mean() for p in (select(data, kernel=kernel, **options), expected)
        )
        assert found < 1.15 * own


@METHODS
def test_half_of_many_items_takes_little_memory_and_few_waits(method, small_clusters, capsys):
    small_clusters()
    rows, found = points(20_000, 4, dtype=torch.float32), []
    with LargestAllocation() as largest:
        waits = synchronisations(
            lambda: found.append(select(rows, 0.5, method=method, progress=True))
        )
    assert len(found[0].unique()) == 10_000
    assert largest.bytes < 5e7
    assert waits < 2500
    assert "Selecting: 100%" in capsys.readouterr().err
