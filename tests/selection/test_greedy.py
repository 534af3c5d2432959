import itertools

import numpy as np
import pytest
import torch

from torch_coredpp.selection.facility_location import Coverage
from torch_coredpp.selection.greedy import greedy, rows_in
from torch_coredpp.selection.logdet import Residuals
from torch_coredpp.selection.sample import GumbelSampling

from ..oracles import fits, minor, naive_coverage, points, rbf, rng
from ..probes import synchronisations


@pytest.mark.parametrize("lazy", [False, True])
def test_coverage_reports_true_gains_and_never_waits(lazy):
    kernels = torch.tensor(np.stack([rbf(points(200, 5, seed), 3.0) for seed in range(3)]))
    ones, found = kernels.new_ones(3, 1, 200), []
    objective = Coverage(kernels, kernels, ones, 0 * ones, ones == 0, exact=not lazy)
    assert synchronisations(lambda: found.extend(greedy(objective, 40))) == 0
    for kernel, picks, gains in zip(kernels, *found, strict=True):
        best = kernel[naive_coverage(kernel.numpy(), 40)].amax(0).sum().item()
        assert gains.sum().item() == pytest.approx(kernel[picks].amax(0).sum().item())
        assert gains.sum().item() == pytest.approx(best, rel=2e-3 if lazy else 1e-9)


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
    diagonal = grams.diagonal(dim1=1, dim2=2).unsqueeze(1)
    objective = Residuals(rows_in(grams), diagonal, 0 * diagonal, 1e-12 * diagonal, 3)
    picks, gains = greedy(
        GumbelSampling(objective, torch.empty_like(diagonal).exponential_(generator=rng())), 3
    )
    items = (picks.view(-1, 2, 3) + torch.tensor([[0], [3]])).view(-1, 6)
    assert fits(items.gather(1, gains.view(-1, 6).topk(3).indices), law)
