import numpy as np
import pytest
import torch

from torch_coredpp import CoreDPP
from torch_coredpp.coreset.parts import FitContext
from torch_coredpp.coreset.search import Search, shuffled_rounds
from torch_coredpp.evaluation import paper_bounds, total_variation
from torch_coredpp.items.items import as_items, fit_kernel
from torch_coredpp.items.rows import Rows
from torch_coredpp.kernels import RBF

from ..oracles import algorithm_2, clusters, points, rbf, rng

CPU = torch.device("cpu")


@pytest.mark.parametrize(("k", "neighbors", "seed"), [(2, 2, 0), (3, 2, 1), (3, 6, 2), (4, 3, 3)])
def test_blocks_of_one_item_are_the_literal_algorithm(k, neighbors, seed):
    rows = points(30, 3, seed)
    items = fit_kernel(as_items(Rows(rows), RBF(1.5), CPU), k).in_float64()
    partition, cores = torch.arange(30) % 6, torch.arange(6)
    order = torch.cat(list(shuffled_rounds(30, 30, rng(seed)))).tolist()
    expected = algorithm_2(rbf(rows, 1.5), partition.numpy(), cores.numpy(), k, neighbors, order)
    fit = FitContext(items, k, 6, rng())
    search = Search(fit, partition, cores, "volume", neighbors, rounds=30)
    assert search.prepare()
    assert search.run_pass(rng(seed))
    np.testing.assert_array_equal(search.partition, expected[0])
    np.testing.assert_array_equal(search.cores, expected[1])


@pytest.mark.parametrize("count", [5, 1000, 200_001])
def test_a_pass_visits_every_item_once(count):
    visited = torch.cat(list(shuffled_rounds(count, 16, rng())))
    assert torch.equal(visited.sort().values, torch.arange(count))


def test_each_rule_pursues_its_own_aim():
    rows = points(120, 6)
    ratios = {
        rule: paper_bounds(CoreDPP(3, 20, core_rule=rule, seed=0).fit(rows), rows).normalizer_ratio
        for rule in ("medoid", "volume", "match")
    }
    assert ratios["volume"] > ratios["medoid"]
    assert abs(ratios["match"] - 1) < 0.01 < abs(ratios["medoid"] - 1)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_medoid_is_the_member_nearest_the_centre(rows, weighted):
    quality = torch.rand(200, dtype=torch.float64) + 0.1 if weighted else torch.ones(200).double()
    dpp = CoreDPP(4, 12, seed=0).fit(rows, quality=quality if weighted else None)
    for part, core in enumerate(dpp.cores):
        members = dpp.partition == part
        centre = np.average(rows[members], 0, quality[members] ** 2)
        gaps = np.linalg.norm(rows.numpy() - centre, axis=1)
        assert gaps[core] == pytest.approx(gaps[members].min(), rel=1e-5)


def test_search_mends_a_random_partition():
    rows = clusters(10, 6)
    errors = [
        total_variation(CoreDPP(3, 10, init="random", passes=passes, seed=0).fit(rows), rows).value
        for passes in (0, 1, None)
    ]
    assert max(errors[1:]) < 0.7 * errors[0]


def test_search_stops_once_nothing_moves(monkeypatch):
    changes, run_pass = [], Search.run_pass

    def recorded(self, generator):
        changes.append(run_pass(self, generator))
        return changes[-1]

    monkeypatch.setattr(Search, "run_pass", recorded)
    CoreDPP(2, 5, passes=15, neighbors=1, seed=0).fit(clusters(5, 20))
    assert changes[-1] is False
    assert len(changes) < 5
