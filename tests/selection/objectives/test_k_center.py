import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from torch_coredpp import select
from torch_coredpp.selection.objectives import k_center

from ...oracles import naive_farthest, points, rng


@given(st.integers(0, 999), st.integers(1, 60), st.sets(st.integers(0, 99), min_size=1, max_size=4))
def test_it_equals_the_plain_loop(seed, k, held):
    rows, quality = points(100, 3, seed), (points(1, 100, seed + 1)[0] / 3).exp().numpy()
    quality[::7] = 0
    expected = naive_farthest(cdist(rows, rows, "sqeuclidean"), k, quality**2, held)
    assert select(rows, k, method="farthest", quality=quality, given=held).tolist() == expected


def test_a_small_pool_changes_no_pick_and_the_remotest_item_starts(monkeypatch, switch):
    switch(plain_bytes=0)
    monkeypatch.setattr(k_center._LazyDistances, "largest_pool", 16)
    rows = points(500, 5)
    rows[77] = 9
    expected = naive_farthest(cdist(rows, rows, "sqeuclidean"), 199, given=[77])
    assert select(rows, 200, method="farthest").tolist() == [77, *expected]


def test_tanimoto_on_fingerprints_is_the_chemists_max_min():
    def tanimoto(a, b):
        shared = a @ b.T
        return shared / (a.sum(1, keepdim=True) + b.sum(1) - shared)

    prints = torch.rand(400, 256, generator=rng()) < 0.15
    picks = [0, *select(prints, 40, method="farthest", kernel=tanimoto, given=[0]).tolist()]
    distances = cdist(prints, prints, "jaccard")
    # Fingerprints tie often, so each pick is checked against the best on offer.
    for step in range(1, 41):
        offers = distances[picks[:step]].min(0)
        np.testing.assert_allclose(offers[picks[step]], offers.max())


@pytest.mark.parametrize(
    ("work", "k"), [(1 << 38, 60), (0, 60), (0, 600)], ids=["whole", "shortlist", "clusters"]
)
def test_no_pick_is_an_item_whose_given_neighbour_the_search_missed(
    small_clusters, switch, work, k
):
    small_clusters()
    switch(search_probes=1, k_center_work=work)
    held, new = points(3000, 32), points(2 * k - 20, 32, seed=2)
    rows = torch.cat([held, held + 0.3 * points(3000, 32, seed=1), new])
    assert (select(rows, k, method="farthest", given=range(3000)) >= 6000).all()
