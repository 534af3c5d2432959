"""Facility location on a graph of neighbours, against a dense greedy in NumPy."""

from dataclasses import replace
from functools import cache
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
K = 400


@cache
def reference(name):
    """The rows, the kernel, its matrix, and the plain greedy's picks."""
    rows, kernel = {"noise": (NOISE, RBF(8.0)), "plane": (PLANE, RBF(2.0))}[name]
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


def test_where_most_items_are_picked_one_graph_also_puts_the_best_quarter_first(switch):
    switch(**CLUSTERS)
    with mock.patch.object(graph, "neighbour_graph", wraps=graph.neighbour_graph) as graphs:
        picks = choose("noise", 1200)
    facilities = [len(call.args[1]) for call in graphs.call_args_list]
    assert facilities[0] > 1200 > 2 * max(facilities[1:])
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


@pytest.mark.parametrize("option", ["quality", "scores", "targets"])
@pytest.mark.parametrize("kernel", ["rbf", "linear", "callable"])
def test_the_lists_hold_the_best_similarities_of_the_dense_matrix(option, kernel):
    rows = points(90, 4)
    matrix = (rows @ rows.T).numpy() if kernel == "linear" else rbf(rows, 2.0)
    kernels = {"rbf": RBF(2.0), "linear": "linear", "callable": lambda a, b: RBF(2.0)(a, b)}
    weights = points(1, 40, 1)[0].exp()
    everyone = torch.arange(90)
    problem = problem_of(rows, kernels[kernel])
    problem = replace(problem, candidates=everyone[:40], weights=weights, given=everyone[88:])
    masses, offered, held = weights.numpy(), matrix[:40, :40], matrix[:40, 88:]
    if option == "scores":
        problem = replace(problem, scores=weights.sqrt())
        offered = offered * np.minimum(1, np.sqrt(masses / masses[:, None]))
    if option == "targets":
        problem = replace(problem, targets=everyone[40:80], masses=torch.ones_like(weights))
        masses, offered, held = np.ones(40), matrix[40:80, :40] * masses, matrix[40:80, 88:]
    problem = FacilityLocation.with_given(problem)
    shortlist = torch.arange(39, 0, -3)
    tiles = all_tiles(problem.items, everyone[:40], everyone[:13])
    similarities = graph.neighbour_graph(problem, shortlist, tiles, 5)
    best = -np.sort(-offered[:, shortlist])[:, :5]
    expected = (best - held.max(1, initial=0, keepdims=True)).clip(0) * masses[:, None]
    found = similarities.steps.flip(1).cumsum(1).flip(1) * similarities.masses
    np.testing.assert_allclose(found, expected, atol=1e-4)
    np.testing.assert_array_equal(
        similarities.facilities, np.argsort(-offered[:, shortlist])[:, :5]
    )
