import math

import numpy as np
import pytest
import torch

from torch_coredpp import CoreDPP, LowRankWarning
from torch_coredpp.evaluation import report
from torch_coredpp.kernels import RBF

from ..oracles import clusters, distance, kdpp_law, marginals, minor, module_law, points, rbf


def test_its_figures_match_enumeration():
    rows = points(14, 2)
    dpp = CoreDPP(3, 6, seed=0).fit(rows)
    kernel, found = rbf(rows, dpp.kernel.bandwidth), report(dpp, rows, draws=4000)
    exact, plain = kdpp_law(kernel, 3), module_law(dpp, rows)
    uniform = dict.fromkeys(exact, 1 / len(exact))
    for estimate, law in [(found.uniform, uniform), (found.plain, plain), (found.refined, exact)]:
        expected = sum(p * np.log(minor(kernel, subset)) for subset, p in law.items())
        assert estimate.value == pytest.approx(expected, abs=4 * estimate.standard_error)
    assert found.collisions == pytest.approx(sum(exact[s] for s in exact if not plain[s]), abs=0.03)
    assert found.total_variation.value == pytest.approx(distance(exact, plain), abs=0.03)
    assert found.part_sizes[2] == dpp.partition.bincount().max()
    assert found.inclusion[2] == pytest.approx(marginals(plain, 14).max() * 14 / 3)
    assert f"{found.gap_closed:.0%}" in str(found)


@pytest.mark.parametrize(
    ("options", "topic", "advice"),
    [
        ({"num_cores": 8}, "num_cores", "Raise it to 32"),
        ({"num_cores": 200}, "num_cores", "exact"),
        ({"num_cores": 8}, "refine", "refine=4"),
        ({"num_cores": 200}, "refine", "Little to gain"),
        ({"kernel": RBF(0.01)}, "bandwidth", "Widen"),
        ({"kernel": RBF(100)}, "bandwidth", "Narrow"),
        ({}, "bandwidth", "No sign"),
    ],
)
def test_advice(rows, options, topic, advice):
    assert advice in report(CoreDPP(8, seed=0, **options).fit(rows), rows).advice[topic]


def test_it_takes_large_and_degenerate_sets():
    rows = points(300_000, 2)
    found = report(CoreDPP(4, 16).fit(rows), rows)
    assert "300,000 items" in str(found)
    assert found.collisions <= found.total_variation.value < 1
    with pytest.warns(LowRankWarning):
        dpp = CoreDPP(3, 4).fit(torch.ones(20, 2))
    assert math.isnan(report(dpp, torch.ones(20, 2)).gap_closed)


@pytest.mark.parametrize(
    ("rows", "is_enough"), [(points(300, 200), False), (clusters(10, 30), True)]
)
def test_a_fit_whose_draws_are_like_shuffled_ones_is_not_called_enough(rows, is_enough):
    advice = report(CoreDPP(8, seed=0).fit(rows), rows).advice["num_cores"]
    assert ("enough" in advice.lower()) == is_enough
    assert ("differ little from shuffled" in advice) != is_enough
