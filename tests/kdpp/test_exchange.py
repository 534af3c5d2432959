import numpy as np
import pytest
import torch

from torch_coredpp.kdpp.exchange import sweep
from torch_coredpp.support.randomness import uniform

from ..oracles import minor, points, rbf, rng


@pytest.mark.parametrize("panel", [4, 64])
@pytest.mark.parametrize("one_by_one", [False, True])
def test_a_sweep_decides_as_fresh_determinants_would(monkeypatch, panel, one_by_one):
    monkeypatch.setattr("torch_coredpp.kdpp.exchange._MOST_CHAINS_ONE_BY_ONE", 300 * one_by_one)
    monkeypatch.setattr("torch_coredpp.kdpp.exchange._PANEL_ROWS", panel)
    scales = points(1, 15, seed=1)[0].exp()
    kernel = torch.tensor(rbf(points(15, 3), 1.5)) * scales * scales[:, None]
    start = torch.rand(300, 15, generator=rng()).argsort(1)[:, :5]
    proposals = torch.randint(15, (300, 5), generator=rng(1))

    def gram_of(items):
        return kernel[items[:, :, None], items[:, None]]

    found, _ = sweep(start, proposals, gram_of, torch.zeros_like, 1e-12, rng(2))
    expected, noise = start.numpy().copy(), uniform((300, 5), rng(2), torch.device("cpu"))
    for chain, place in np.ndindex(300, 5):
        trial = expected[chain].copy()
        trial[place] = proposals[chain, place]
        if minor(kernel, trial) > noise[chain, place] * minor(kernel, expected[chain]):
            expected[chain] = trial
    assert 0.2 < (found != start).float().mean() < 0.8
    np.testing.assert_array_equal(found, expected)
