"""`KDPP` and `DPP` as `torch.distributions`, and their second derivatives."""

import pytest
import torch
from torch import distributions
from torch.autograd import grad, gradgradcheck

from torch_coredpp import DPP, KDPP, CoreDPP, diversity_loss

from ..oracles import fits, kdpp_law, points, rng

FACTORS = points(12, 6).view(2, 6, 6) * torch.tensor([1, 3, 1, 0.3, 1, 1]).view(6, 1).double()
KERNELS = FACTORS @ FACTORS.mT
KINDS = pytest.mark.parametrize(
    ("make", "event"), [(lambda kernel: KDPP(kernel, 2), (2,)), (DPP, (6,))], ids=["KDPP", "DPP"]
)


@KINDS
@pytest.mark.parametrize("kernel", [KERNELS[0], KERNELS, KERNELS[:, None]])
@pytest.mark.parametrize("shape", [torch.Size(), torch.Size([3, 1]), torch.Size([0])])
def test_shapes_and_support(make, event, kernel, shape):
    law = make(kernel)
    draws = law.sample(shape)
    assert isinstance(law, distributions.Distribution)
    assert (law.batch_shape, law.event_shape) == (kernel.shape[:-2], event)
    assert draws.shape == shape + law.batch_shape + law.event_shape
    assert law.log_prob(draws).shape == shape + law.batch_shape
    assert (law.support.is_discrete, law.support.event_dim, law.has_rsample) == (True, 1, False)
    if draws.numel():
        assert law.support.check(draws).all()
        assert not law.support.check(draws + 6).any()
    torch.testing.assert_close(
        {name: getattr(law, name) for name in law.arg_constraints}, {"kernel_matrix": kernel}
    )


@KINDS
@pytest.mark.parametrize("kernel", [KERNELS[0], KERNELS, KERNELS[:, None]])
def test_expanding_is_like_expanding_the_kernel(make, event, kernel):
    leaf = kernel.clone().requires_grad_()
    small = make(leaf)
    found, expected = small.expand((3, 2, 2)), make(leaf.expand(3, 2, 2, 6, 6))
    draws = found.sample((4,))
    assert (draws.shape, small.batch_shape) == ((4, 3, 2, 2, *event), kernel.shape[:-2])
    results = [
        (
            law.log_prob(draws),
            law.log_prob(draws[0, 0, 0, 0]),
            law.inclusion_probs(),
            law.log_normalizer(),
        )
        for law in (found, expected)
    ]
    torch.testing.assert_close(*results)
    torch.testing.assert_close(*(grad(result[0].sum(), leaf) for result in results))
    with pytest.raises(RuntimeError, match="size"):
        found.expand((5,))


@pytest.mark.parametrize("kernel", [KERNELS, KERNELS[:, None]])
def test_each_member_of_an_expanded_batch_draws_from_its_own_kernel_independently(kernel):
    draws = KDPP(kernel, 2).expand((2, 2)).sample((3000,), generator=rng())
    members = draws.flatten(1, 2).unbind(1)
    for member, own in zip(members, kernel.expand(2, 2, 6, 6).flatten(0, 1), strict=True):
        assert fits(member, kdpp_law(own, 2))
    assert len(draws.flatten(1, 2).unique(dim=1)[0]) == 4


def test_the_moments_of_the_masks():
    law = DPP(KERNELS).expand((3, 2))
    masks = law.sample((5000,), generator=rng()).double()
    torch.testing.assert_close(law.mean, masks.mean(0), atol=0.03, rtol=0)
    torch.testing.assert_close(law.stddev, masks.std(0), atol=0.03, rtol=0)


@KINDS
def test_torchs_own_wrappers_take_them(make, event):
    law = make(KERNELS)
    joint = distributions.Independent(law, 1)
    draws = joint.sample((5,))
    torch.testing.assert_close(joint.log_prob(draws), law.log_prob(draws).sum(1))
    shares = torch.tensor([0.3, 0.7]).double()
    mixture = distributions.MixtureSameFamily(distributions.Categorical(shares), law)
    draws = mixture.sample((5,))
    assert draws.shape == (5, *event)
    torch.testing.assert_close(
        mixture.log_prob(draws).exp(), law.log_prob(draws[:, None]).exp() @ shares
    )


ROWS = points(8, 5)
MODULE = CoreDPP(2, 4, seed=0).fit(ROWS)
VALUES = {
    "KDPP.log_prob": lambda rows: KDPP(rows @ rows.T, 2).log_prob([0, 1]),
    "KDPP.log_normalizer": lambda rows: KDPP(rows @ rows.T, 2).log_normalizer(),
    "KDPP.inclusion_probs": lambda rows: KDPP(rows @ rows.T, 2).inclusion_probs()[0],
    "DPP.log_prob": lambda rows: DPP(rows @ rows.T).log_prob(torch.arange(8) < 2),
    "DPP.inclusion_probs": lambda rows: DPP(rows @ rows.T).inclusion_probs()[0],
    "CoreDPP.log_prob": lambda rows: MODULE.log_prob(MODULE.cores[:2], rows),
    "CoreDPP's mask": lambda rows: MODULE(rows).mask[0],
}


@pytest.mark.parametrize("value", VALUES.values(), ids=VALUES)
def test_a_second_derivative_raises_and_a_first_with_a_graph_does_not(value):
    rows = ROWS.clone().requires_grad_()
    (slope,) = grad(value(rows), rows, create_graph=True)
    torch.testing.assert_close(slope, grad(value(rows), rows)[0])
    for second in (
        lambda: grad(slope.square().sum(), rows, retain_graph=True),
        lambda: slope.square().sum().backward(),
        lambda: torch.autograd.functional.hessian(value, ROWS),
        lambda: torch.func.grad(lambda rows: torch.func.grad(value)(rows).sum())(ROWS),
    ):
        with pytest.raises(RuntimeError, match="first derivatives only"):
            second()


def test_diversity_loss_has_the_second_derivative_that_the_error_promises():
    assert gradgradcheck(diversity_loss, ROWS[:3].clone().requires_grad_())
