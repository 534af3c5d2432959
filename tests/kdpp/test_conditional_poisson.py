import numpy as np
import pytest
import torch

from torch_coredpp.kdpp import conditional_poisson, sampling

from ..oracles import fits, kdpp_law, points, rbf, rng


@pytest.mark.parametrize("tabulated", [1, 3, 256])
def test_draws_follow_the_conditional_law_however_many_units_are_tabulated(monkeypatch, tabulated):
    monkeypatch.setattr(conditional_poisson, "_TABULATED_UNITS", tabulated)
    probs = torch.tensor([0.1, 0.0, 0.5, 0.9, 0.3, 0.6, 0.45, 0.2], dtype=torch.float64)
    draws = conditional_poisson.ConditionalPoisson(probs, 3).draw(20_000, rng())
    assert (draws.diff() > 0).all()
    assert fits(draws, kdpp_law(np.diag(probs / (1 - probs)), 3))
    assert not fits(draws, kdpp_law(np.diag(probs), 3))


def test_a_unit_that_is_certain_is_always_taken():
    probs = torch.tensor([1.0, 0.5, 0.5, 1.0], dtype=torch.float64)
    draws = conditional_poisson.ConditionalPoisson(probs, 3).draw(50, rng()).tolist()
    assert set(map(tuple, draws)) == {(0, 1, 3), (0, 2, 3)}


@pytest.mark.parametrize(("side", "k"), [(5, 6), (15, 28)])
def test_fillers_that_round_up_a_blocks_share_leave_the_law_as_it_is(monkeypatch, side, k):
    monkeypatch.setattr(sampling, "_SIZES_PER_BLOCK", 1)
    blocks = torch.tensor(np.stack([rbf(points(side, 4, seed), 1.5) for seed in (0, 1)]))
    values, vectors = torch.linalg.eigh(blocks)
    scale = torch.tensor([1.0 if k < 12 else 100.0], dtype=torch.float64)
    draws = sampling.BlockEigenbasis(vectors.mT.float(), values, k, scale).draw(6000, rng())
    assert fits(draws[0], kdpp_law(sampling.whole_matrix(blocks, 2 * side), k))
