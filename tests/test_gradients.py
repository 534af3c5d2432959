"""CoreDPP inside a differentiable pipeline."""

import itertools
from functools import partial

import pytest
import torch
from torch import nn
from torch.autograd import grad, gradcheck
from torch.nn.utils import parameters_to_vector
from torch.utils.checkpoint import checkpoint

from torch_coredpp import KDPP, CoreDPP, LowRankWarning, diversity_loss
from torch_coredpp.kernels import RBF

from .oracles import points, rng


class DeepKernel(nn.Module):
    def __init__(self):
        super().__init__()
        self.features = nn.Linear(3, 5)

    def forward(self, a, b):
        return self.features(a).tanh() @ self.features(b).tanh().T


def leaves(count=10):
    return points(count, 3).requires_grad_(), (points(1, count, 1)[0] / 3).exp().requires_grad_()


@pytest.mark.parametrize("kernel", ["rbf", "cosine", "linear", RBF(learnable=True), DeepKernel()])
def test_gradcheck_in_embeddings_qualities_and_parameters(kernel):
    rows, quality = leaves()
    dpp = CoreDPP(2, 5, kernel=kernel, seed=0).double().fit(rows)
    subsets = dpp.sample(3, generator=rng())

    def outputs(rows, quality, *_):
        return dpp.log_prob(subsets, rows, quality), dpp.inclusion_probs(rows, quality)

    assert gradcheck(outputs, (rows, quality, *dpp.parameters()))
    assert all(g.any() for g in grad(outputs(rows, quality)[0].sum(), [rows, *dpp.parameters()]))


def test_gradcheck_in_a_precomputed_matrix():
    rows = leaves()[0]
    dpp = CoreDPP(2, 5, kernel="precomputed", seed=0).fit(rows @ rows.T)
    assert gradcheck(lambda rows: dpp.inclusion_probs(rows @ rows.T), rows)


def test_forward_fits_on_first_use_and_says_which_rows_get_a_gradient():
    rows, quality = leaves(50)
    dpp = CoreDPP(3, 8, seed=0)
    draw, weights = dpp(rows, quality), points(1, 50)[0]
    assert torch.equal(draw.embeddings, rows[draw.indices])
    assert torch.equal(draw.mask, torch.zeros(50).double().index_fill(0, draw.indices, 1))
    torch.testing.assert_close(draw.log_prob, dpp.log_prob(draw.indices, quality=quality))

    def reached(value):
        return (
            grad(value, rows, retain_graph=True)[0]
            .abs()
            .sum(1)
            .gt(1e-12)
            .nonzero()
            .flatten()
            .tolist()
        )

    assert reached(draw.embeddings.sum()) == sorted(draw.indices.tolist())
    assert reached(draw.log_prob) == reached(draw.mask @ weights) == sorted(dpp.cores.tolist())
    torch.testing.assert_close(
        grad(draw.mask @ weights, (rows, quality)),
        grad(dpp.inclusion_probs(rows, quality) @ weights, (rows, quality)),
    )


def test_the_score_function_gradient_agrees_with_enumeration():
    rows, quality = leaves()
    dpp = CoreDPP(2, 5, kernel=RBF(1.5), seed=0).fit(rows, quality=quality)
    values = points(1, 10, 2)[0]
    pairs = torch.tensor(list(itertools.combinations(range(10), 2)))
    cores = rows[dpp.cores[dpp.partition[pairs]]]
    similarity = (-(cores[:, 0] - cores[:, 1]).square().sum(1) / (2 * 1.5**2)).exp()
    weights = (1 - similarity**2) * quality[pairs].square().prod(1)
    expected = grad(weights @ values[pairs].prod(1) / weights.sum(), (rows, quality))
    estimates = []
    for draws in dpp.sample((40, 10_000), generator=rng()):
        surrogate = (values[draws].prod(1) * dpp.log_prob(draws, rows, quality)).mean()
        estimates.append(parameters_to_vector(grad(surrogate, (rows, quality))))
    estimates, truth = torch.stack(estimates), parameters_to_vector(expected)
    errors = estimates.std(0) / 40**0.5
    assert ((estimates.mean(0) - truth).abs() <= 5 * errors + 1e-12).all()
    assert errors.norm() < 0.02 * truth.norm()


def test_gradients_stay_finite_with_zero_qualities_and_collapsed_rows():
    rows = torch.ones(30, 3, requires_grad=True)
    quality = (torch.arange(30.0) % 3).requires_grad_()
    with pytest.warns(LowRankWarning):
        draw = CoreDPP(4, 8, seed=0)(rows, quality)
    assert all(g.isfinite().all() for g in grad(draw.log_prob + draw.mask[1], (rows, quality)))


def test_a_fit_in_inference_mode_can_be_trained_through(rows):
    with torch.inference_mode():
        dpp = CoreDPP(3, kernel=RBF(1.0), seed=0).fit(rows, quality=torch.rand(200))
    rows.requires_grad_()
    assert grad(dpp(rows).log_prob, rows)[0].any()


class Pipeline(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder = nn.Linear(6, 5)
        self.dpp = CoreDPP(3, 8, kernel=RBF(learnable=True), seed=0)

    def forward(self, rows):
        features = self.encoder(rows)
        draw = self.dpp(features, features[:, 0].sigmoid(), generator=rng())
        pool = KDPP(self.dpp.kernel(features[:9], features[:9]), 3)
        own = draw.log_prob + (draw.mask * features[:, 1]).sum() + draw.embeddings.sum()
        return own + pool.log_prob([0, 1, 2]) + diversity_loss(features[:4])


def test_autocast_does_not_reach_inside(rows):
    rows = rows.float().requires_grad_()

    def run():
        dpp = CoreDPP(3, 8, seed=0)
        draw = dpp(rows, generator=rng())
        pool = KDPP(dpp.kernel(rows, rows), 3).log_prob(draw.indices)
        return draw.log_prob + draw.mask[0] + pool + diversity_loss(rows[:4])

    with torch.autocast("cpu", torch.bfloat16):
        inside, model = run(), Pipeline()
        loss = model(rows)
    torch.testing.assert_close(grad(inside, rows), grad(run(), rows), rtol=0, atol=0)
    assert all(g.isfinite().all() and g.any() for g in grad(loss, list(model.parameters())))


def test_a_compiled_model_gives_the_same_gradients_across_a_rebuild(rows):
    model = Pipeline()
    compiled = torch.compile(model, backend="aot_eager")
    for batch in (rows.float(), rows[:150].float()):
        found, expected = (grad(run(batch), list(model.parameters())) for run in (compiled, model))
        torch.testing.assert_close(found, expected)
        model.dpp.rebuild(model.encoder(rows[:150].float()))


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("seed", [None, 0])
def test_activation_checkpointing_gives_the_same_gradient_on_first_use(rows, reentrant, seed):
    def gradient(call):
        torch.manual_seed(0)
        dpp, leaf = CoreDPP(4, 16, seed=seed), rows.clone().requires_grad_()

        def loss(rows):
            draw = dpp(rows, rows[:, 0].exp())
            return draw.embeddings.square().sum() + draw.log_prob + draw.mask @ rows[:, 1]

        call(loss, leaf).backward()
        return leaf.grad

    found = gradient(partial(checkpoint, use_reentrant=reentrant))
    torch.testing.assert_close(found, gradient(lambda loss, leaf: loss(leaf)))


def test_torch_func_gives_the_gradients_of_autograd(rows):
    model, rows = Pipeline(), rows.float()
    gradient = torch.func.grad(partial(torch.func.functional_call, model, args=(rows,)))
    parameters = {name: value.detach() for name, value in model.named_parameters()}
    with pytest.raises(RuntimeError, match="before the transform"):
        gradient(parameters)
    expected = grad(model(rows), list(model.parameters()))
    torch.testing.assert_close(tuple(gradient(parameters).values()), expected)
