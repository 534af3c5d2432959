"""Gradients of the exact k-DPP."""

import itertools

import pytest
import torch
from torch.autograd import grad, gradcheck

from torch_coredpp import KDPP

from ..oracles import points


def enumerated(kernel, k):
    """log e_k and the inclusion probabilities, by autograd through Leibniz's formula."""
    subsets = torch.tensor(list(itertools.combinations(range(len(kernel)), k)))
    minors = 0
    for order in itertools.permutations(range(k)):
        sign = (-1) ** sum(a > b for a, b in itertools.combinations(order, 2))
        minors = minors + sign * kernel[subsets, subsets[:, order]].prod(1)
    held = torch.zeros(len(subsets), len(kernel), dtype=kernel.dtype).scatter_(1, subsets, 1.0)
    return minors.sum().log(), minors @ held / minors.sum()


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("k", [1, 3, 5])
def test_gradcheck(batch, k):
    def outputs(rows):
        kdpp = KDPP(rows @ rows.mT, k)
        return kdpp.log_prob(list(range(k))), kdpp.inclusion_probs(), kdpp.log_normalizer()

    assert gradcheck(outputs, torch.randn(*batch, 5, 6, dtype=torch.float64, requires_grad=True))


@pytest.mark.parametrize(
    "spectrum", [[1] * 6, [1, 1, 2, 2, 2, 5], [0, 0, 0, 1, 2, 3], [0, 0, 1, 1, 1, 1]]
)
def test_gradients_at_tied_and_zero_eigenvalues(spectrum):
    vectors = torch.linalg.qr(points(6, 6))[0]
    kernel = ((vectors * torch.tensor(spectrum)) @ vectors.T).requires_grad_()
    kdpp, direction = KDPP(kernel, 3), points(1, 6, seed=1)[0]
    log_normalizer, probs = enumerated((kernel + kernel.T) / 2, 3)
    for ours, theirs in [
        (kdpp.log_normalizer(), log_normalizer),
        (kdpp.inclusion_probs() @ direction, probs @ direction),
    ]:
        found, expected = (grad(value, kernel, retain_graph=True) for value in (ours, theirs))
        torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("tied", [False, True])
def test_gradients_at_k_256_match_finite_differences(tied):
    rows, step, weights = points(400, 500), points(400, 400, seed=1), points(1, 400, seed=2)[0]
    kernel = torch.eye(400, dtype=torch.float64) if tied else rows @ rows.T / 500
    step = step + step.T

    def outputs(amount):
        kdpp = KDPP(kernel + amount * step, 256)
        return torch.stack([kdpp.log_prob(torch.arange(256)), kdpp.inclusion_probs() @ weights])

    found = torch.autograd.functional.jacobian(outputs, torch.zeros((), dtype=torch.float64))
    torch.testing.assert_close(found, (outputs(1e-7) - outputs(-1e-7)) / 2e-7, rtol=1e-4, atol=1e-5)


def test_an_impossible_subset_does_not_spoil_the_gradient_of_others():
    rows = points(5, 5).requires_grad_()
    together = grad(KDPP(rows @ rows.T, 2).log_prob([[0, 1], [2, 2]])[0], rows)
    torch.testing.assert_close(together, grad(KDPP(rows @ rows.T, 2).log_prob([0, 1]), rows))
