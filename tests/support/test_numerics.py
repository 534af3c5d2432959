import numpy as np
import pytest
import torch

from benchmarks.measuring.operations import count
from torch_coredpp.kdpp.greedy import Residuals, greedy
from torch_coredpp.support import numerics


@pytest.mark.parametrize("views_bits", sorted({False, numerics._VMAP_VIEWS_BITS}))
def test_first_bits_are_those_that_tf32_keeps(monkeypatch, views_bits):
    monkeypatch.setattr(numerics, "_VMAP_VIEWS_BITS", views_bits)
    values = torch.randn(4, 500)
    high = torch.vmap(numerics._first_bits)(values)
    mantissas = np.frexp(high.numpy())[0] * 2**11
    assert (mantissas == mantissas.round()).all()
    assert ((high - values).abs() <= values.abs() * 2**-11).all()


def test_on_a_device_the_greedy_loop_makes_no_product_that_tf32_could_round():
    rows = torch.empty(2, 9, 4, device="meta")
    ones = rows.new_ones(2, 1, 9)

    def rows_of(picks):
        return numerics.precise_products(numerics.rows_at(rows, picks.squeeze(1)), rows)

    operations = count(lambda: greedy(Residuals(rows_of, ones, ones, ones, 3), 3))
    assert operations.calls.total() > 0
    assert operations.arithmetic.total() == 0


@pytest.mark.parametrize("height", [9, 64, 333, 2000])
def test_pooled_maxima_hold_the_highest_value_and_nearly_all_of_the_next(height):
    values = torch.randn(height, 200)
    maxima, rows = numerics.pooled_maxima(values, 4)
    assert torch.equal(maxima, values.T.gather(1, rows))
    assert maxima.shape[1] < max(height / 1.9, 5)
    is_found = (values.T.topk(4).indices.unsqueeze(2) == rows.unsqueeze(1)).any(2)
    assert is_found[:, 0].all()
    assert is_found.float().mean() > 0.9
