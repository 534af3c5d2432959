"""The reverse greedy on a graph, against the coverage of a dense matrix."""

import itertools

import numpy as np
import pytest
import torch

from torch_coredpp.selection.solvers.reverse_greedy import Graph, reverse_greedy
from torch_coredpp.support import memory

from ...oracles import clusters, points, rbf

ROWS = points(60, 3)
MATRIX = rbf(ROWS, 1.0)[:, :9]
MASSES = np.random.default_rng(0).random(60)
ORDER = np.random.default_rng(1).permutation(9)


def lists_of(matrix, length, masses):
    values, facilities = torch.tensor(matrix).topk(length)
    steps = -values.diff(append=values.new_zeros(len(values), 1))
    return Graph(facilities, steps, torch.tensor(masses).view(-1, 1), matrix.shape[1])


def covered(places):
    return MATRIX[:, list(places)].max(1, initial=0) @ MASSES


@pytest.fixture
def graph(monkeypatch):
    monkeypatch.setattr(memory, "_CPU_CHUNK_ELEMENTS", 512)
    return lists_of(MATRIX, 9, MASSES)


def test_gains_are_those_of_the_dense_coverage(graph):
    totals = [covered(ORDER[:count]) for count in range(10)]
    np.testing.assert_allclose(graph.gains(torch.tensor(ORDER)), np.diff(totals))
    on_return = [covered([*ORDER[:4], place]) - totals[4] for place in ORDER[4:]]
    np.testing.assert_allclose(graph.gains_on_return(torch.tensor(ORDER), 4), on_return)


@pytest.mark.parametrize("rate", [0, 0.3])
def test_a_loss_is_the_mean_over_every_way_to_drop_the_others(graph, rate):
    expected = np.zeros(5)
    for turn, size in itertools.product(range(5), range(5)):
        for others in itertools.combinations(np.delete(ORDER[:5], turn), size):
            chance = (1 - rate) ** size * rate ** (4 - size)
            expected[turn] += chance * (covered([*others, ORDER[turn]]) - covered(others))
    np.testing.assert_allclose(graph.losses(torch.tensor(ORDER), 5, rate), expected)


def test_each_target_counts_for_its_best_pick(graph):
    found = graph.masses_served(torch.tensor(ORDER), 4)
    np.testing.assert_allclose(found, np.bincount(MATRIX[:, ORDER[:4]].argmax(1), MASSES))


@pytest.mark.parametrize("kept", [1, 3, 8, 9])
def test_it_comes_near_the_best_subset(graph, kept):
    order = reverse_greedy(graph, kept).tolist()
    assert sorted(order) == list(range(9))
    assert covered(order[:kept]) > 0.98 * max(map(covered, itertools.combinations(range(9), kept)))


def test_no_group_of_near_copies_loses_its_last_pick():
    # Every candidate has three stand-ins, so each alone seems to cost nothing.
    matrix = rbf(clusters(50, 4, dim=8, spread=1e-3), 1.0)
    kept = reverse_greedy(lists_of(matrix, 8, np.ones(200)), 50)[:50]
    assert sorted((kept // 4).tolist()) == list(range(50))
