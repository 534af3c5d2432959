import itertools

import numpy as np
import pytest
import torch

from torch_coredpp import CoreDPP
from torch_coredpp.evaluation.baselines import (
    MCDPP,
    KMeansDPP,
    NystromDPP,
    Uniform,
    potential_scale_reduction,
)
from torch_coredpp.kernels import RBF

from ..oracles import clusters, coreset_law, fits, kdpp_law, normalised, points, rbf, rng

ROWS = points(10, 3)
KERNEL = rbf(ROWS, 1.5)


def assert_follows(sampler, law):
    assert fits(sampler.sample(30_000, generator=rng()), law)
    np.testing.assert_allclose(sampler.log_prob(list(law)).exp(), list(law.values()), atol=1e-9)


def test_uniform():
    assert_follows(Uniform(7, 4), normalised(dict.fromkeys(itertools.combinations(range(7), 4), 1)))


def test_kmeans_draws_from_the_means_of_converged_clusters():
    sampler = KMeansDPP(ROWS, 3, 5, kernel=RBF(1.5), seed=0)
    means = torch.stack([ROWS[sampler.partition == part].mean(0) for part in range(5)])
    assert torch.equal(torch.cdist(ROWS, means).argmin(1), sampler.partition)
    assert_follows(sampler, coreset_law(rbf(means, 1.5), sampler.partition, range(5), 3))


@pytest.mark.parametrize("size", [3, 6, 10])
def test_nystrom_draws_from_the_kdpp_of_its_approximation(size):
    sampler = NystromDPP(ROWS, 3, size, kernel=RBF(1.5), seed=0)
    chosen = sampler.landmarks.numpy()
    approximation = KERNEL[:, chosen] @ np.linalg.solve(
        KERNEL[np.ix_(chosen, chosen)], KERNEL[chosen]
    )
    assert_follows(sampler, kdpp_law(approximation, 3))


def test_nystrom_adapts_to_what_its_landmarks_miss():
    rows = clusters(6, 200, spread=0.01)[: 5 * 200 + 1]
    sampler = NystromDPP(rows, 2, 6, kernel=RBF(1.0), seed=0)
    assert sorted((sampler.landmarks // 200).tolist()) == list(range(6))


def test_a_baselines_default_kernel_is_the_modules(rows):
    kernel = CoreDPP(3).fit(rows).kernel
    default, passed = (NystromDPP(rows, 3, 9, seed=0, **o) for o in ({}, {"kernel": kernel}))
    torch.testing.assert_close(default.features, passed.features)


def test_a_long_chain_is_exact_and_a_short_one_is_not():
    for sweeps, exact in [(25, True), (1, False)]:
        draws = MCDPP(ROWS, 3, kernel=RBF(1.5), sweeps=sweeps).sample(30_000, generator=rng())
        assert fits(draws, kdpp_law(KERNEL, 3)) == exact


def test_psrf_follows_its_formula():
    # W = 1, B/n = 2, n = 3, m = 2: ((n - 1)/n W + (1 + 1/m) B/n) / W = 11/3.
    traces = torch.tensor([[0.0, 1, 2], [2, 3, 4]])
    assert potential_scale_reduction(traces) == pytest.approx((11 / 3) ** 0.5)
    assert potential_scale_reduction(points(10, 500)) < 1.01


def test_the_rule_runs_a_slow_chain_for_longer():
    rows = points(300, 3)
    rows[:5] *= 12
    quick = MCDPP(points(300, 20), 3, seed=0)
    assert quick.sweeps >= 8
    assert MCDPP(rows, 3, kernel="linear", seed=0).sweeps > 2 * quick.sweeps
