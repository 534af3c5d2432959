import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_coredpp import KDPP, LowRankWarning
from torch_coredpp.kernels import RBF

from ..oracles import distinct, fits, kdpp_law, marginals, minor, points, rbf, rng


@given(st.integers(1, 7), st.integers(0, 1000), st.floats(-20, 20), st.data())
def test_probabilities_equal_enumeration(count, seed, log_scale, data):
    k = data.draw(st.integers(1, count))
    kernel = rbf(points(count, 3, seed), 1.0) * np.exp(log_scale)
    kdpp, law = KDPP(kernel, k), kdpp_law(kernel, k)
    np.testing.assert_allclose(kdpp.log_prob(list(law)).exp(), list(law.values()), atol=1e-9)
    np.testing.assert_allclose(kdpp.inclusion_probs(), marginals(law, count), atol=1e-9)
    total = sum(minor(kernel, subset) for subset in law)
    assert kdpp.log_normalizer().item() == pytest.approx(np.log(total), abs=1e-8)


def test_order_is_ignored_and_repeats_are_impossible():
    first, second, repeated = KDPP(rbf(points(5, 2), 1), 3).log_prob(
        [[0, 1, 4], [4, 0, 1], [1, 1, 2]]
    )
    assert first.item() == pytest.approx(second.item())
    assert repeated == -torch.inf


def test_a_batch_is_its_kernels_side_by_side():
    kernels = np.stack([rbf(points(6, 2, seed), 1.0) for seed in range(6)]).reshape(2, 3, 6, 6)
    kdpp = KDPP(kernels, 2)
    draws = kdpp.sample(10_000, generator=rng())
    assert draws.shape == (10_000, 2, 3, 2)
    for place in itertools.product(range(2), range(3)):
        law = kdpp_law(kernels[place], 2)
        assert fits(draws[:, place[0], place[1]], law)
        assert kdpp.log_prob([1, 4])[place].exp().item() == pytest.approx(law[1, 4])
        np.testing.assert_allclose(kdpp.inclusion_probs()[place], marginals(law, 6))


@pytest.mark.parametrize("shape", [(), 0, 3, (2, 0), (2, 3)])
def test_sample_shapes(shape):
    kdpp = KDPP(torch.eye(5), 2)
    draws, leading = kdpp.sample(shape), shape if isinstance(shape, tuple) else (shape,)
    assert (draws.shape, draws.dtype) == ((*leading, 2), torch.int64)
    assert kdpp.log_prob(draws).shape == leading


@pytest.mark.parametrize("rank", [0, 1, 2])
def test_low_rank_warns_and_describes_what_is_drawn(rank):
    rows = points(7, 2)[:, :rank]
    with pytest.warns(LowRankWarning, match=f"rank {rank}, below k=4"):
        kdpp = KDPP(rows @ rows.T, 4)
    subsets = list(itertools.combinations(range(7), 4))
    probs = kdpp.log_prob(subsets).exp()
    assert probs.sum().item() == pytest.approx(1, abs=1e-5)
    draws = kdpp.sample(20_000, generator=rng())
    assert distinct(draws)
    assert fits(draws, dict(zip(subsets, (probs / probs.sum()).tolist(), strict=True)))


@pytest.mark.parametrize(
    ("matrix", "k", "message"),
    [
        ([[1, 2], [2, 1]], 1, "not positive semidefinite"),
        ([[1, 0.5], [0, 1]], 1, "not symmetric"),
        ([[1, 0, 0], [0, 1, 0]], 1, "must be square"),
        ([[1, 0], [0, np.nan]], 1, "row 1"),
        (np.eye(2), 0, "at least 1"),
        (np.eye(2), 3, "between 1 and 2"),
    ],
)
def test_bad_input_is_explained(matrix, k, message):
    with pytest.raises(ValueError, match=message):
        KDPP(matrix, k)


def test_a_kernel_too_large_is_refused_at_once():
    with pytest.raises(MemoryError, match="Use CoreDPP"):
        KDPP(torch.ones(1).expand(10**6, 10**6), 2)


@pytest.mark.parametrize(("span", "width"), [(365, 1), (1e5, 3)])
def test_our_own_rbf_matrix_of_widely_spread_rows_is_accepted(span, width):
    places = span * torch.rand(20, width, generator=rng())
    rows = places.repeat(4, 1) + points(80, width, dtype=torch.float32)
    found = KDPP(RBF(1.0)(rows, rows), 5).inclusion_probs()
    np.testing.assert_allclose(found, KDPP(rbf(rows, 1.0), 5).inclusion_probs(), rtol=1e-4)
