from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist, squareform
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.metrics import pairwise, pairwise_distances_argmin

from torch_coredpp import select
from torch_coredpp.kernels import RBF

from ...oracles import clusters, naive_coverage, points, rbf
from ...probes import LargestAllocation

choose = partial(select, method="representative")
KERNELS = {
    "rbf": (RBF(2.0), lambda rows: rbf(rows, 2.0)),
    "cosine": ("cosine", pairwise.cosine_similarity),
    "linear": ("linear", pairwise.linear_kernel),
    "callable": (
        lambda a, b: (-torch.cdist(a, b, p=1) / 5).exp(),
        partial(pairwise.laplacian_kernel, gamma=0.2),
    ),
    "precomputed": ("precomputed", lambda rows: rbf(rows, 2.0)),
}


@pytest.fixture
def little_memory(switch):
    switch(facility_location_pairs=1 << 18, cluster_sizes=(200, 200))


def mean_coverage(kernel, picks):
    return kernel[:, picks].max(1).mean()


@given(
    st.integers(0, 999),
    st.integers(1, 15),
    st.sets(st.integers(0, 199), max_size=4),
    st.sampled_from(list(KERNELS)),
)
def test_it_equals_a_plain_greedy(seed, k, held, name):
    rows, quality = points(200, 5, seed), (points(1, 200, seed + 1)[0] / 3).exp().numpy()
    quality[::7] = 0
    kernel, matrix = KERNELS[name][0], KERNELS[name][1](rows)
    found = choose(
        matrix if name == "precomputed" else rows, k, kernel=kernel, quality=quality, given=held
    )
    assert found.tolist() == naive_coverage(matrix, k, quality**2, held)


def test_rounds_tiles_and_float32_lose_no_coverage():
    rows = points(2500, 20, dtype=torch.float32)
    kernel = rbf(rows, 3.0)
    assert choose(rows, 60, kernel=RBF(3.0)).tolist() == naive_coverage(kernel, 60)


def test_offers_that_need_float64_are_held_in_float32_and_change_no_pick(switch):
    rows = clusters(6, 50, spread=1e-4).double()
    switch(facility_location_pairs=300**2, plain_bytes=0)
    found = choose(rows, 12, kernel=RBF(3.0))
    # Less 1 and in float64, so that the oracle keeps the digits that part the members of a cluster.
    offers = np.expm1(-squareform(pdist(rows, "sqeuclidean")) / 18)
    covered = np.full(300, -1.0)
    for pick in found.tolist():
        gains = (offers - covered).clip(0).sum(1)
        assert gains[pick] > (1 - 1e-5) * gains.max()
        covered = np.maximum(covered, offers[pick])


def test_the_default_kernel_is_twice_as_wide_as_the_samplers():
    rows = points(303, 4)
    assert choose(rows, 9).tolist() == naive_coverage(rbf(rows, 2**0.5 * np.median(pdist(rows))), 9)


@pytest.mark.parametrize("name", KERNELS)
def test_from_clusters_it_covers_nearly_as_well(little_memory, name):
    rows = torch.tensor(load_digits().data) / 16
    kernel, matrix = KERNELS[name][0], KERNELS[name][1](rows)
    found = choose(matrix if name == "precomputed" else rows, 30, kernel=kernel, given=[0, 1])
    exact, chance = naive_coverage(matrix, 30, given=[0, 1]), list(range(2, 32))
    ours, best, worst = (
        mean_coverage(matrix, [0, 1, *picks]) for picks in (found.tolist(), exact, chance)
    )
    assert len(set(found.tolist()) - {0, 1}) == 30
    assert ours > best - 0.15 * (best - worst)
    assert mean_coverage(matrix, found[:5]) > mean_coverage(matrix, found[-5:])


def test_from_clusters_it_covers_as_well_as_k_means(little_memory):
    rows = load_digits().data
    theirs = pairwise_distances_argmin(KMeans(50, random_state=0).fit(rows).cluster_centers_, rows)
    kernel = rbf(rows, 25.0)
    assert mean_coverage(kernel, choose(rows, 50, kernel=RBF(25.0))) > mean_coverage(kernel, theirs)


def test_from_clusters_it_follows_qualities_given_items_and_seeds(little_memory):
    rows, before = clusters(6, 500, spread=0.05), torch.get_rng_state()
    quality = torch.tensor([1, 1, 0, 0.01, 1, 1]).repeat_interleave(500)
    options = {"quality": quality, "given": [3]}
    assert sorted((choose(rows, 3, **options) // 500).tolist()) == [1, 4, 5]
    assert quality[choose(rows, 300, **options)].all()
    first, again, other = (choose(rows, 50, seed=seed) for seed in (None, None, 1))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("count", [300, 17_000, 200_000])
def test_a_distant_group_is_picked_when_its_coverage_earns_that_in_bounded_memory(count):
    rows, size = points(count, 8, dtype=torch.float32), count // 50
    rows[100 : 100 + size] = 30 + 0.3 * rows[100 : 100 + size]
    with LargestAllocation() as largest:
        found = choose(rows, 40)
    assert ((found >= 100) & (found < 100 + size)).sum() == 1
    if count > 300:
        for picks in (found, choose(rows, 10), choose(rows[:20_000], 0.1)):
            assert ((picks[:10] >= 100) & (picks[:10] < 100 + size)).any()
    # The same bound at every N. The whole kernel of 17,000 items would take 1.2 GB.
    assert largest.bytes < 2e8


@pytest.mark.parametrize("count", [12, 3000])
def test_repeated_rows_still_give_k_distinct_items(little_memory, count):
    found = choose(points(3, 2).repeat(count // 3, 1), 10)
    assert len(found.unique()) == 10
    assert len((found[:3] % 3).unique()) == 3
    assert len(choose(torch.ones(count, 2), 10).unique()) == 10
