import itertools
import math
from fractions import Fraction

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_coredpp.kdpp.polynomials import LeaveOut, log_polynomial_table, saddle_point


def exact_polynomial(values, degree):
    """e_degree in rational arithmetic."""
    if degree < 0:
        return Fraction(0)
    table = [Fraction(1)] + [Fraction(0)] * degree
    for value in map(Fraction, values):
        for j in range(degree, 0, -1):
            table[j] += value * table[j - 1]
    return table[degree]


spectra = st.lists(st.floats(-12, 12), min_size=2, max_size=8).map(
    lambda logs: sorted(math.exp(value) for value in logs)
)


@given(spectra, st.data())
def test_leaving_out_equals_rational_arithmetic(values, data):
    k = data.draw(st.integers(1, len(values)))
    leave_out = LeaveOut.of(torch.tensor(values, dtype=torch.float64), k)
    whole = exact_polynomial(values, k)
    assert leave_out.log_total.item() == pytest.approx(math.log(whole), abs=1e-9)
    for i, j in itertools.permutations(range(len(values)), 2):
        without = [v for place, v in enumerate(values) if place != i]
        expected = float(exact_polynomial(without, k - 1) / whole)
        assert leave_out.one[i].item() == pytest.approx(expected, rel=1e-8)
        without = [v for place, v in enumerate(values) if place not in (i, j)]
        both = float(exact_polynomial(without, k - 2) / whole) * values[i] * values[j]
        assert leave_out.two(2)[i, j].item() * values[i] * values[j] == pytest.approx(
            both, abs=1e-9
        )


@pytest.mark.parametrize(("count", "k", "decades"), [(300, 150, 6), (600, 512, 12)])
def test_the_table_neither_overflows_nor_underflows(count, k, decades):
    values = torch.logspace(-decades, 0, count, dtype=torch.float64)
    # Whole numbers keep the exact reference quick.
    scaled = (values * 2.0**70).round()
    table = [1] + [0] * k
    for value in map(int, scaled.tolist()):
        table = [1, *(high + value * low for low, high in itertools.pairwise(table))]
    expected = math.log(table[k]) - 70 * k * math.log(2)
    assert log_polynomial_table(values, k)[-1, -1].item() == pytest.approx(expected, rel=1e-10)


def test_the_saddle_point_has_the_size_asked_for():
    values = torch.logspace(-9, 3, 50, dtype=torch.float64)
    scaled = saddle_point(values, 17) * values
    assert (scaled / (1 + scaled)).sum().item() == pytest.approx(17, abs=1e-3)
