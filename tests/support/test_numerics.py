import numpy as np
import pytest
import torch

from torch_coredpp.support import numerics


@pytest.mark.parametrize("views_bits", sorted({False, numerics._VMAP_VIEWS_BITS}))
def test_first_bits_are_those_that_tf32_keeps(monkeypatch, views_bits):
    monkeypatch.setattr(numerics, "_VMAP_VIEWS_BITS", views_bits)
    values = torch.randn(4, 500)
    high = torch.vmap(numerics._first_bits)(values)
    mantissas = np.frexp(high.numpy())[0] * 2**11
    assert (mantissas == mantissas.round()).all()
    assert ((high - values).abs() <= values.abs() * 2**-11).all()
