import itertools

import numpy as np
import pytest
import torch

from torch_coredpp.kdpp.greedy import greedy
from torch_coredpp.kernels.fitted import FittedKernel
from torch_coredpp.selection.objectives.facility_location import FacilityLocation
from torch_coredpp.selection.objectives.sample import Sample
from torch_coredpp.selection.problem import Batch

from ...oracles import fits, minor, naive_coverage, points, rbf, rng
from ...probes import synchronisations


def batch_with(kernels, **options):
    """A batch of points whose inner products are the (B, n, n) `kernels`."""
    factors = torch.linalg.cholesky(kernels)
    count, size, _ = factors.shape
    ones = factors.new_ones(count, 1, size)
    linear = FittedKernel(torch.float64, size, factors[0, :1])
    return Batch(linear, factors, ones, ones, ones == 0, size, served=0 * ones, **options)


@pytest.mark.parametrize("lazy", [False, True])
def test_coverage_reports_true_gains_and_never_waits(lazy):
    kernels = torch.tensor(np.stack([rbf(points(200, 5, seed), 3.0) for seed in range(3)]))
    found = []
    objective = FacilityLocation(batch_with(kernels, exact=not lazy))
    assert synchronisations(lambda: found.extend(greedy(objective, 40))) == 0
    for kernel, picks, gains in zip(kernels, *found, strict=True):
        best = kernel[naive_coverage(kernel.numpy(), 40)].amax(0).sum().item()
        assert gains.sum().item() == pytest.approx(kernel[picks].amax(0).sum().item())
        assert gains.sum().item() == pytest.approx(best, rel=2e-3 if lazy else 1e-9)
        if not lazy:
            # Each step gains the most that any item could.
            covered = torch.cat([kernel[:1] * 0, kernel[picks[:-1]]]).cummax(0).values
            most = (kernel - covered.unsqueeze(1)).clamp_min(0).sum(2).amax(1)
            torch.testing.assert_close(gains, most, rtol=1e-9, atol=0)


def test_draws_in_two_clusters_merge_into_one_draw_in_proportion_to_residuals():
    blocks = [rbf(points(3, 2, seed), 1.0) * (1 + seed) for seed in range(2)]
    whole, law = torch.block_diag(*map(torch.tensor, blocks)).numpy(), {}
    for order in itertools.permutations(range(6), 3):
        steps = [
            [minor(whole, [*order[:t], y]) * (y not in order[:t]) for y in range(6)]
            for t in range(3)
        ]
        chance = np.prod([step[y] / sum(step) for step, y in zip(steps, order, strict=True)])
        law[tuple(sorted(order))] = law.get(tuple(sorted(order)), 0) + chance
    grams = torch.tensor(np.stack(blocks)).repeat(20_000, 1, 1)
    picks, gains = greedy(Sample(batch_with(grams, are_pieces=True, generator=rng())), 3)
    items = (picks.view(-1, 2, 3) + torch.tensor([[0], [3]])).view(-1, 6)
    assert fits(items.gather(1, gains.view(-1, 6).topk(3).indices), law)
