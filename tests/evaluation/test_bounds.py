import itertools
import math

import numpy as np
import pytest
import torch

from torch_coredpp import CoreDPP
from torch_coredpp.evaluation import paper_bounds

from ..oracles import clusters, distance, kdpp_law, minor, module_law, points, rbf


def scene(spread, k):
    rows = clusters(5, 3, spread=spread)
    dpp = CoreDPP(k, init=torch.arange(15) // 3, passes=0).fit(rows)
    return rows, dpp, rbf(rows, dpp.kernel.bandwidth), paper_bounds(dpp, rows)


def apart(subset):
    return len({item // 3 for item in subset}) == len(subset)


@pytest.mark.parametrize("spread", [0.02, 1.0])
@pytest.mark.parametrize("k", [1, 2, 3])
def test_quantities_equal_their_definitions(spread, k):
    _, dpp, kernel, bounds = scene(spread, k)
    ratios, distances, diameters = [], [], []
    for part in range(5):
        members = range(3 * part, 3 * part + 3)
        sets = itertools.combinations(set(range(15)) - set(members), k - 1)
        residuals = np.array(
            [
                [minor(kernel, [*s, u]) / (minor(kernel, s) if s else 1) for u in members]
                for s in sets
                if apart(s)
            ]
        )
        ratios.append((residuals.max(1) / residuals.min(1)).max())
        distances.append(residuals.min() ** 0.5)
        diameters.append(max(2 - 2 * kernel[u, v] for u in members for v in members) ** 0.5)
    law, stand_ins = kdpp_law(kernel, k), dpp.cores[dpp.partition].numpy()
    z, z_c = (
        sum(minor(kernel, items[list(s)]) for s in law) for items in (np.arange(15), stand_ins)
    )
    assert bounds.exhaustive
    assert bounds.distortion == pytest.approx(max(ratios) - 1, abs=1e-9)
    assert bounds.nonsingularity.value == pytest.approx(sum(law[s] for s in law if not apart(s)))
    assert bounds.normalizer_ratio == pytest.approx(z_c / z)
    np.testing.assert_allclose(bounds.distances, distances)
    np.testing.assert_allclose(bounds.diameters, diameters)


@pytest.mark.parametrize("spread", [0.005, 0.02, 1.0])
def test_the_bounds_hold(spread):
    rows, dpp, kernel, bounds = scene(spread, 3)
    law, stand_ins = kdpp_law(kernel, 3), dpp.cores[dpp.partition].numpy()
    ratios = [minor(kernel, stand_ins[list(s)]) / minor(kernel, s) for s in law if apart(s)]
    assert bounds.lemma2[0] <= min(ratios) <= max(ratios) <= bounds.lemma2[1]
    assert distance(law, module_law(dpp, rows)) <= bounds.theorem3
    assert bounds.distortion <= bounds.lemma4
    if spread < 1:
        d, rho, delta = bounds.distances, bounds.diameters, bounds.nonsingularity.value
        first_order = 3 * bounds.distortion
        printed = abs(1 - bounds.normalizer_ratio) + first_order + (1 - first_order) * delta
        assert bounds.lemma4 == pytest.approx(((2 * d - rho) * rho / (d - rho) ** 2).max().item())
        assert bounds.theorem3 < bounds.theorem3_as_printed == pytest.approx(printed)
    else:
        assert bounds.lemma4 == math.inf


def test_sampled_quantities_are_marked_and_optimistic():
    rows, dpp, _, exact = scene(1.0, 3)
    sampled = paper_bounds(dpp, rows, draws=500, seed=0)
    assert not sampled.exhaustive
    assert 0 < sampled.distortion <= exact.distortion + 1e-9
    value, error = sampled.nonsingularity
    assert value == pytest.approx(exact.nonsingularity.value, abs=4 * error)


@pytest.mark.parametrize("draws", [None, 4000])
def test_a_module_in_blocks_with_fewer_cores_than_items(draws):
    rows = points(13, 3)
    dpp = CoreDPP(3, 7, blocks=2, seed=0).fit(rows)
    law = kdpp_law(rbf(rows, dpp.kernel.bandwidth), 3)
    in_one_part = sum(p for items, p in law.items() if len(dpp.partition[list(items)].unique()) < 3)
    bounds = paper_bounds(dpp, rows, draws=draws, seed=0)
    assert bounds.nonsingularity.value == pytest.approx(in_one_part, abs=0.03 if draws else 1e-9)
    assert bounds.block_error > 0
