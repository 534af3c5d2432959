from functools import partial

import numpy as np
import pytest
import torch

from torch_coredpp import select
from torch_coredpp.kernels import RBF
from torch_coredpp.selection.solvers import lazy

from ...oracles import clusters, gaps, points, rbf

choose = partial(select, method="representative")


def test_it_equals_a_plain_greedy():
    rows, target, quality = points(150, 4), points(60, 4, seed=1) + 1, np.linspace(0.8, 1, 150)
    kernel = rbf(torch.cat([rows, target]), 1.5)[150:, :150]
    covered, expected = kernel[:, [3, 4]].max(1), []
    for _ in range(12):
        offers = np.maximum(kernel * quality**2, covered[:, None])
        expected.append(int(offers.sum(0).argmax()))
        covered = offers[:, expected[-1]]
    found = choose(rows, 12, target=target.numpy(), kernel=RBF(1.5), quality=quality, given=[3, 4])
    assert found.tolist() == expected


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("k", [10, 900, 4000])
def test_picks_stay_near_the_target_even_once_it_is_covered(small_clusters, large, k):
    rows = clusters(4, 1000, spread=0.3)
    target = rows[1000:1600] + 0.05 * points(600, 4)
    exact = choose(rows, 10, target=target)
    if large:
        small_clusters()
    found = choose(rows, k, target=target)
    assert len(found.unique()) == k
    assert (found[:900] // 1000 == 1).all()
    assert gaps(target, rows[found[:10]]).mean() < 1.1 * gaps(target, rows[exact]).mean()


@pytest.mark.parametrize("pairs", [1 << 28, 10**6, 0], ids=["whole", "best offers", "clusters"])
def test_quality_and_given_items_count_on_every_path(switch, small_clusters, pairs):
    rows, target = clusters(2, 2000, spread=0.5), clusters(2, 2000, spread=0.5)[::7] + 0.05
    quality = torch.full((4000,), 0.3).index_fill_(0, torch.arange(0, 4000, 40), 1)
    small_clusters()
    switch(facility_location_pairs=pairs)
    assert (choose(rows, 20, target=target, quality=quality) % 40 == 0).all()
    assert 5 <= (choose(rows, 20, target=target) < 2000).sum() <= 15
    assert (choose(rows, 20, target=target, given=range(0, 2000, 5)) >= 2000).sum() >= 18


@pytest.mark.parametrize("pairs", [1 << 28, 0])
def test_a_target_beyond_the_kernels_reach_gets_the_nearest_items(switch, pairs):
    switch(facility_location_pairs=pairs)
    rows, target = points(2000, 8), points(5, 8, seed=1) + 40
    assert choose(rows, 5, target=target)[0] == gaps(rows, target).argmin()


def test_the_greedy_ends_once_a_small_target_is_covered(monkeypatch):
    rounds = []
    leaders = lazy._leaders
    monkeypatch.setattr(lazy, "_leaders", lambda *both: rounds.append(1) or leaders(*both))
    found = choose(points(30_000, 4), 0.5, target=points(5, 4, seed=1))
    assert len(found.unique()) == 15_000
    # A round makes at most 256 picks.
    assert 0 < len(rounds) < 15


def test_it_combines_with_labels():
    rows, labels = clusters(4, 50), torch.arange(200) % 2
    found = choose(rows, 6, target=rows[50:60], labels=labels)
    assert (labels[found].tolist(), (found // 50).tolist()) == ([0, 1] * 3, [1] * 6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": points(5, 3)}, "width 3, but embeddings have 9"),
        ({"target": points(0, 9)}, "target are empty"),
        ({"target": points(5, 9).log()}, "NaN or infinity in target"),
        ({"method": "greedy"}, "does not combine with method='greedy'"),
        ({"kernel": "precomputed"}, "does not combine with group or target"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises(ValueError, match=message):
        choose(torch.eye(9), 2, **{"target": points(5, 9)} | options)
