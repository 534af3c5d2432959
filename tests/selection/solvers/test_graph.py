"""Facility location on a graph of neighbours, against a dense greedy in NumPy."""

from dataclasses import replace
from functools import cache
from itertools import product
from unittest import mock

import numpy as np
import pytest
import torch

from torch_coredpp import select
from torch_coredpp.clusters.neighbours import InvertedFile, all_tiles
from torch_coredpp.items.data_set import DataSet
from torch_coredpp.items.ranks import Ranks
from torch_coredpp.kernels import RBF, as_kernel
from torch_coredpp.selection.objectives.facility_location import (
    FacilityLocation,
    QuickFacilityLocation,
)
from torch_coredpp.selection.problem import Problem
from torch_coredpp.selection.solvers import graph

from ...oracles import clusters, points, rbf

CLUSTERS = {"facility_location_pairs": 0, "cluster_sizes": (96, 96), "shortlist_items": 256}
NEARBY = {"cluster_pairs": 0, "search_work": 0, "search_rows": 128, "graph_cluster": 64}
# Noise has good facilities in every direction, and a plane has them only nearby.
NOISE = points(2000, 24, dtype=torch.float32)
PLANE = points(2000, 2, dtype=torch.float32)
# With these lengths, the best picks are a few rows in the middle, and then the farthest ones.
TAILS = (0.5 * points(2000, 1, 1, torch.float32)).exp()
K = 400
KERNELS = {"rbf": RBF(2.0), "linear": "linear", "callable": lambda a, b: RBF(2.0)(a, b)}


@cache
def reference(name):
    """The rows, the kernel, its matrix, and the plain greedy's picks."""
    rows, kernel = {
        "noise": (NOISE, RBF(8.0)),
        "plane": (PLANE, RBF(2.0)),
        "heavy tails": (TAILS * NOISE, RBF(8.0)),
        "wide heavy tails": (TAILS * points(2000, 64, 2, torch.float32), RBF(16.0)),
    }[name]
    matrix = rbf(rows, kernel.bandwidth)
    gains, covered, picks = matrix.sum(0), np.zeros(len(rows)), []
    for _ in range(K):
        picks.append(gains.argmax())
        raised = np.flatnonzero(matrix[picks[-1]] > covered)
        old, new = covered[raised, None], matrix[picks[-1], raised, None]
        gains -= (matrix[raised].clip(old, new) - old).sum(0)
        covered[raised] = new[:, 0]
    return rows, kernel, matrix, picks


def choose(name, k):
    rows, kernel, *_ = reference(name)
    return select(rows, k, method="representative", kernel=kernel)


def lead_lost(name, picks):
    *_, matrix, exact = reference(name)
    k = len(picks)
    chance = np.mean([matrix[start : start + k].max(0).sum() for start in range(0, 1600, 400)])
    best = matrix[exact[:k]].max(0).sum()
    return (best - matrix[picks].max(0).sum()) / (best - chance)


def without_borders(name, k):
    with mock.patch.object(FacilityLocation, "solve_large", QuickFacilityLocation.solve_large):
        return choose(name, k)


def problem_of(rows, kernel):
    items, everyone, _ = DataSet(Ranks(None, rows.device), rows, as_kernel(kernel)).prepare()
    return Problem(items, everyone, torch.ones(len(rows), dtype=torch.float64), everyone[:0], 0)


@pytest.mark.parametrize("k", [100, K])
def test_the_lead_that_the_borders_lose_is_won_back(switch, k):
    switch(**CLUSTERS)
    # Noise in such small clusters is far harder than real embeddings are.
    picks = choose("noise", k)
    assert lead_lost("noise", picks) < 0.1 < 0.18 < lead_lost("noise", without_borders("noise", k))
    assert lead_lost("noise", picks[: k // 4]) < 0.15


def test_few_picks_are_judged_on_real_clients_and_not_on_themselves(switch):
    switch(**CLUSTERS | {"shortlist_items": 1024})
    picks = choose("wide heavy tails", 60)
    assert lead_lost("wide heavy tails", picks[:20]) < 0.1


def test_many_picks_that_stand_for_their_clients_are_not_overrated(switch):
    switch(**CLUSTERS)
    assert lead_lost("heavy tails", choose("heavy tails", 240)[:60]) < 0.15


def test_where_most_items_are_picked_the_best_quarter_still_comes_first(switch):
    switch(**CLUSTERS)
    picks = choose("noise", 1200)
    assert lead_lost("noise", picks[:300]) < 0.15


def test_nearby_clusters_are_enough_where_the_sample_says_so(switch):
    switch(**CLUSTERS, **NEARBY)
    with mock.patch.object(
        InvertedFile, "tiles_within", autospec=True, side_effect=InvertedFile.tiles_within
    ) as tiles:
        assert lead_lost("plane", choose("plane", K)) < 0.05
    assert tiles.called


def test_among_many_items_only_costly_borders_are_crossed(switch):
    switch(**CLUSTERS, border_items=0)
    assert torch.equal(choose("plane", K), without_borders("plane", K))
    assert lead_lost("noise", choose("noise", K)) < 0.1


def test_the_sample_tells_whether_the_best_facilities_lie_nearby():
    def lie_nearby(rows):
        return graph.has_nearby_facilities(FacilityLocation.with_given(problem_of(rows, RBF(8.0))))

    assert lie_nearby(clusters(50, 20, dim=24, spread=0.01))
    assert lie_nearby(PLANE)
    assert not lie_nearby(NOISE[:1000])
    # A mass of near copies does not hide the other rows.
    assert not lie_nearby(torch.cat([NOISE[:1000], 9 + 1e-3 * NOISE]))


def test_a_graph_of_short_lists_still_gives_each_group_of_near_copies_one_pick(switch):
    switch(**CLUSTERS, **NEARBY)
    # Each group fills any list of neighbours, and the last fills many.
    groups = torch.cat([torch.arange(400) // 40, torch.full((600,), 10)])
    copies = 2 * points(11, 24, 1, torch.float32)[groups] + 1e-2 * NOISE[:1000]
    picks = select(torch.cat([copies, NOISE]), 230, method="representative", kernel=RBF(8.0))
    assert groups[picks[picks < 1000]].sort().values.tolist() == list(range(11))


def test_items_that_no_cluster_picks_can_still_be_picked(switch):
    switch(**CLUSTERS)
    with mock.patch.object(graph, "_far_from_picks", lambda _, picks, __: picks[:0]):
        from_clusters_alone = choose("noise", K)
    assert lead_lost("noise", choose("noise", K)) < lead_lost("noise", from_clusters_alone) / 2


@pytest.mark.parametrize("seed", range(3))
def test_the_first_picks_are_chosen_among_many_items_and_not_among_the_picks(switch, seed):
    rows, kernel, matrix, exact = reference("plane")
    switch(**CLUSTERS)
    picks = select(rows, 12, method="representative", kernel=kernel, seed=seed)
    for length in (1, 2):
        assert (
            matrix[picks[:length].tolist()].max(0).sum()
            > 0.98 * matrix[exact[:length]].max(0).sum()
        )


def test_long_rows_are_met_however_far_they_lie(switch):
    switch(**CLUSTERS, **NEARBY)
    rows = PLANE.clone()
    rows[:8] *= 100
    problem = FacilityLocation.with_given(problem_of(rows, "linear"))
    shortlist = torch.arange(1600)
    tiles = graph.tiles_for(problem, shortlist, probes=4)
    similarities = graph.neighbour_graph(problem, shortlist, tiles, 3)
    assert torch.equal(similarities.facilities[:, 0], (rows @ rows[:1600].T).argmax(1))
    assert (similarities.facilities[:, 0] != similarities.facilities[:, 1]).all()


@pytest.fixture(params=list(product(["quality", "scores", "targets"], KERNELS)), ids="-".join)
def dense(request):
    """A problem, and for each client and facility its worth and its similarity."""
    option, kernel = request.param
    rows = points(90, 4)
    matrix = (rows @ rows.T).numpy() if kernel == "linear" else rbf(rows, 2.0)
    weights = points(1, 40, 1)[0].exp()
    everyone = torch.arange(90)
    problem = problem_of(rows, KERNELS[kernel])
    problem = replace(problem, candidates=everyone[:40], weights=weights, given=everyone[88:])
    masses, offered, held = weights.numpy(), matrix[:40, :40], matrix[:40, 88:]
    if option == "scores":
        problem = replace(problem, scores=weights.sqrt())
        offered = offered * np.minimum(1, np.sqrt(masses / masses[:, None]))
    if option == "targets":
        problem = replace(problem, targets=everyone[40:80], masses=torch.ones_like(weights))
        masses, offered, held = np.ones(40), matrix[40:80, :40] * masses, matrix[40:80, 88:]
    worth = (offered - held.max(1, initial=0, keepdims=True)).clip(0) * masses[:, None]
    return FacilityLocation.with_given(problem), worth, offered


def test_the_lists_hold_the_best_similarities_of_the_dense_matrix(dense):
    problem, worth, offered = dense
    shortlist = torch.arange(39, 0, -3)
    tiles = all_tiles(problem.items, torch.arange(40), torch.arange(13))
    lists = graph.neighbour_graph(problem, shortlist, tiles, 5)
    found = lists.steps.flip(1).cumsum(1).flip(1) * lists.masses
    np.testing.assert_allclose(found, -np.sort(-worth[:, shortlist])[:, :5], atol=1e-4)
    np.testing.assert_array_equal(lists.facilities, np.argsort(-offered[:, shortlist])[:, :5])


def test_with_every_client_in_the_sample_the_first_picks_are_the_dense_greedy_ones(dense):
    problem, worth, _ = dense
    shortlist = torch.arange(39, 0, -3)
    picks = graph._plain_greedy(problem, FacilityLocation, shortlist, 3, clients=100)
    covered = np.zeros((40, 1))
    for place, gain in zip(picks.positions.tolist(), picks.gains, strict=True):
        gains = (worth[:, shortlist] - covered).clip(0).sum(0)
        np.testing.assert_allclose([gains[place], gain], gains.max(), atol=1e-4)
        covered = np.maximum(covered, worth[:, shortlist[place], None])


def test_a_sample_of_clients_holds_the_heavy_ones_and_is_unbiased():
    masses = torch.cat([torch.tensor([1e6, 1e3]), torch.linspace(0.5, 2, 38)]).double()
    problem = replace(problem_of(PLANE[:40], RBF(2.0)), weights=masses)
    facilities = torch.tensor([30, 7])
    draws = torch.zeros(2000, 40, dtype=torch.float64)
    for seed, draw in enumerate(draws):
        sample = replace(problem, seed=seed).with_sampled_clients(facilities, 12)
        assert sample.candidates[:2].tolist() == [30, 7]
        draw[sample.candidates] = sample.weights
    assert (draws.count_nonzero(1) == 14).all()
    assert (draws[:, [0, 1, 7, 30]] == masses[[0, 1, 7, 30]]).all()
    assert ((draws.mean(0) - masses).abs() <= 4.5 * draws.std(0) / len(draws) ** 0.5).all()
