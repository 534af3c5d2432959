import numpy as np
import pytest
import torch

from torch_coredpp.support import numerics


@pytest.mark.parametrize("has_mkl", [False, True])
def test_exp_less_one_keeps_the_digits_of_small_values(monkeypatch, has_mkl):
    monkeypatch.setattr(numerics, "_HAS_MKL", has_mkl)
    exponents = torch.cat([-torch.logspace(-30, 30, 5000), torch.tensor([0.0, -torch.inf])])
    expected = np.expm1(exponents.double().numpy())
    np.testing.assert_allclose(numerics.exp_less_one_(exponents), expected, rtol=4e-7)
