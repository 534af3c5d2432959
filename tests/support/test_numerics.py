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


@pytest.mark.parametrize("views_bits", sorted({False, numerics._VMAP_VIEWS_BITS}))
def test_first_bits_are_those_that_tf32_keeps(monkeypatch, views_bits):
    monkeypatch.setattr(numerics, "_VMAP_VIEWS_BITS", views_bits)
    values = torch.randn(4, 500)
    high = torch.vmap(numerics._first_bits)(values)
    mantissas = np.frexp(high.numpy())[0] * 2**11
    assert (mantissas == mantissas.round()).all()
    assert ((high - values).abs() <= values.abs() * 2**-11).all()
