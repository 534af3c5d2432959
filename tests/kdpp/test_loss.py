import numpy as np
import pytest
import torch

from torch_coredpp import diversity_loss
from torch_coredpp.kernels import RBF

from ..oracles import points, rbf


def test_it_is_the_negative_log_determinant_per_item():
    sets = points(12, 3).view(2, 6, 3)
    expected = [-np.linalg.slogdet(rbf(rows, 2) + 0.01 * np.eye(6))[1] / 6 for rows in sets]
    np.testing.assert_allclose(diversity_loss(sets, RBF(2), ridge=0.01, reduction="none"), expected)
    assert diversity_loss(sets, RBF(2), ridge=0.01).item() == pytest.approx(np.mean(expected))


def test_gradcheck():
    assert torch.autograd.gradcheck(diversity_loss, points(5, 3).requires_grad_())


def test_descent_makes_rows_orthogonal():
    rows = (1 + 0.1 * points(4, 4)).requires_grad_()
    optimizer = torch.optim.Adam([rows], 0.05)
    for _ in range(300):
        optimizer.zero_grad()
        diversity_loss(rows).backward()
        optimizer.step()
    units = torch.nn.functional.normalize(rows.detach())
    np.testing.assert_allclose(units @ units.T, np.eye(4), atol=0.02)


def test_repeated_rows_need_the_ridge():
    rows = torch.ones(3, 1, requires_grad=True)
    assert torch.autograd.grad(diversity_loss(rows), rows)[0].isfinite().all()
    with pytest.raises(ValueError, match="Raise ridge"):
        diversity_loss(rows, ridge=0)
