import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.autograd import gradcheck

from torch_coredpp import DPP

from ..oracles import FALSE_ALARM, fits, marginals, minor, normalised, points, rbf, rng


def law_of(kernel):
    subsets = (
        s
        for size in range(len(kernel) + 1)
        for s in itertools.combinations(range(len(kernel)), size)
    )
    return normalised(
        {subset: max(minor(kernel, list(subset)), 0) if subset else 1 for subset in subsets}
    )


def masks_of(law, count):
    return torch.tensor([[item in subset for item in range(count)] for subset in law])


def follows(masks, law):
    """Each mask becomes one number, so that subsets of any size can be counted."""
    codes = (masks.long() << torch.arange(masks.shape[1])).sum(1, keepdim=True)
    return fits(codes, {(sum(1 << item for item in subset),): p for subset, p in law.items()})


@given(st.integers(1, 6), st.integers(1, 6), st.integers(0, 1000), st.floats(-8, 8))
def test_probabilities_equal_enumeration(count, rank, seed, log_scale):
    rows = points(count, rank, seed).numpy()
    kernel = rows @ rows.T * np.exp(log_scale)
    dpp, law = DPP(kernel), law_of(kernel)
    np.testing.assert_allclose(
        dpp.log_prob(masks_of(law, count)).exp(), list(law.values()), atol=1e-8
    )
    np.testing.assert_allclose(dpp.inclusion_probs(), marginals(law, count), atol=1e-8)
    assert dpp.log_normalizer().item() == pytest.approx(-np.log(law[()]), abs=1e-8)


def test_a_batch_draws_each_kernels_law_and_no_other():
    kernels = np.stack(
        [rbf(points(6, 2, seed), 1.0) * scale for seed, scale in enumerate((0.2, 1, 30))]
    )
    kernels[1, 2], kernels[1, :, 2] = 0, 0
    dpp = DPP(kernels)
    masks = dpp.sample(20_000, generator=rng())
    assert (masks.shape, masks.dtype) == ((20_000, 3, 6), torch.bool)
    for place, kernel in enumerate(kernels):
        assert follows(masks[:, place], law_of(kernel))
        assert not follows(masks[:, place], law_of(1.2 * kernel))
        assert dpp.log_prob([1, 0, 0, 1, 0, 0])[place].exp().item() == pytest.approx(
            law_of(kernel)[0, 3]
        )


def test_large_draws_have_the_right_marginals():
    dpp = DPP(3 * rbf(points(120, 8), 2.0))
    masks, probs = dpp.sample(3000, generator=rng()), dpp.inclusion_probs()
    deviations = (masks.double().mean(0) - probs) / (probs * (1 - probs) / 3000).sqrt()
    assert deviations.abs().max() < stats.norm.isf(FALSE_ALARM / 240)


@pytest.mark.parametrize("shape", [(), 0, (2, 3)])
def test_sample_shapes_and_a_kernel_of_zeros(shape):
    dpp = DPP(torch.zeros(4, 4))
    masks = dpp.sample(shape)
    assert masks.shape == (*np.zeros(shape).shape, 4)
    assert not masks.any()
    assert not dpp.log_prob(masks).any()


@pytest.mark.parametrize("start", [points(8, 5).view(2, 4, 5), torch.eye(4, dtype=torch.float64)])
def test_gradcheck_even_at_ties(start):
    def outputs(rows):
        dpp = DPP(rows @ rows.mT)
        masks = torch.tensor([[[1, 0, 1, 1]], [[0, 0, 0, 0]], [[0, 1, 0, 0]]])
        return dpp.log_prob(masks), dpp.inclusion_probs(), dpp.log_normalizer()

    assert gradcheck(outputs, start.clone().requires_grad_())


def test_bad_input_is_explained():
    with pytest.raises(ValueError, match="not positive semidefinite"):
        DPP([[1, 2], [2, 1]])
    for mask in ([0, 1], [0, 1, 2]):
        with pytest.raises(ValueError, match="set those places"):
            DPP(torch.eye(3)).log_prob(mask)
