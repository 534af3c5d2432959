import numpy as np
import pytest
import torch

from torch_coredpp import CoreDPP
from torch_coredpp.coreset.parts import FitContext, Parts
from torch_coredpp.coreset.search import (
    ExactScores,
    SaddleScores,
    Search,
    local_search,
    saddle_scale,
    shuffled_rounds,
)
from torch_coredpp.coreset.settings import Settings
from torch_coredpp.evaluation import paper_bounds, total_variation
from torch_coredpp.items.items import as_items, fit_kernel
from torch_coredpp.items.rows import Rows
from torch_coredpp.kdpp.spectrum import rescale
from torch_coredpp.kernels import RBF
from torch_coredpp.support.randomness import seeded_generator

from ..oracles import algorithm_2, clusters, core_normalizer, points, rbf, rng, score

CPU = torch.device("cpu")
CORES = np.arange(8)
SIZES = np.array([3.0, 1, 7, 2, 12, 5, 1, 4])


@pytest.mark.parametrize(("k", "neighbors", "seed"), [(2, 2, 0), (3, 2, 1), (3, 6, 2), (4, 3, 3)])
def test_rounds_of_one_item_are_the_literal_algorithm(k, neighbors, seed):
    rows = points(30, 3, seed)
    items = fit_kernel(as_items(Rows(rows), RBF(1.5), CPU), k).in_float64()
    partition, cores = torch.arange(30) % 6, torch.arange(6)
    order = torch.cat(list(shuffled_rounds(30, 30, seeded_generator(seed, 0)))).tolist()
    expected = algorithm_2(rbf(rows, 1.5), partition.numpy(), cores.numpy(), k, neighbors, order)
    settings = Settings(k, 6, core_rule="volume", neighbors=neighbors, seed=seed)
    fit = FitContext(items, settings, seed, rng())
    search = Search(fit, Parts(partition, cores), rounds=30)
    assert search.begin_pass()
    local_search(search)
    assert search.has_changed()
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
    changes = []
    has_changed = Search.has_changed

    def recorded(self):
        changes.append(has_changed(self))
        return changes[-1]

    monkeypatch.setattr(Search, "has_changed", recorded)
    CoreDPP(2, 5, passes=15, neighbors=1, seed=0).fit(clusters(5, 20))
    assert changes[-1] is False
    assert len(changes) < 5


def scene(k):
    lengths = 1 + 0.2 * points(1, 14, seed=1)[0].numpy()
    kernel = rbf(points(14, 4), 2.0) * np.outer(lengths, lengths)
    expected = [[score(kernel, CORES, SIZES, k, y, g) for g in range(8)] for y in range(8, 14)]
    kernel = torch.tensor(kernel)
    arguments = kernel[8:, :8], kernel.diagonal()[8:], torch.arange(8).expand(6, 8)
    return kernel[:8, :8], arguments, np.array(expected)


@pytest.mark.parametrize("k", [1, 2, 3, 5, 8])
def test_exact_scores_equal_enumeration(k):
    gram, arguments, expected = scene(k)
    found = ExactScores(gram, torch.tensor(SIZES), k)(*arguments)
    np.testing.assert_allclose(found * core_normalizer(gram, CORES, SIZES, k), expected, rtol=1e-10)


@pytest.mark.parametrize("k", [3, 5])
def test_saddle_scores_are_nearly_proportional_to_them(k):
    gram, arguments, expected = scene(k)
    masses = torch.tensor(SIZES)
    scale, dtype = saddle_scale(torch.linalg.eigvalsh(rescale(gram, masses)), k, torch.float32)
    errors = np.log(SaddleScores(gram, masses, scale, dtype)(*arguments).numpy() / expected)
    assert errors.std() < 0.25 * np.log(expected).std()
