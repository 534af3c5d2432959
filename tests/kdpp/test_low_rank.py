"""`from_features`, and `quality` on both kinds of kernel."""

import copy
import itertools
import pickle

import pytest
import torch
from torch.autograd import grad, gradcheck
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from torch_coredpp import KDPP, CoreDPP, select
from torch_coredpp.kdpp import kernel
from torch_coredpp.support import memory

from ..oracles import distinct, points, rng
from .kinds import KERNELS, SIZES, as_events, dense, draws_fit, expected_law, low_rank

FEATURES = points(14, 4).view(2, 7, 4)
SCORES = points(6, 7, seed=1).view(3, 2, 7) / 2
# Shared features that are served by outer products, those that are not, and each kernel's own.
BATCHES = pytest.mark.parametrize(
    ("features", "scores"),
    [(FEATURES[0], SCORES[:, 0]), (FEATURES[0], SCORES[0, 0]), (FEATURES, SCORES[:2, :1])],
    ids=["shared", "single", "broadcast"],
)


@pytest.fixture
def tiny_chunks(monkeypatch):
    monkeypatch.setattr(memory, "_CPU_CHUNK_ELEMENTS", 70)
    monkeypatch.setattr(kernel, "_VALUES_AT_ONCE", 60)


@KERNELS
@SIZES
@BATCHES
def test_each_member_of_a_batch_follows_its_own_law(make, k, features, scores):
    law = make(features, k, scores.exp())
    shape = torch.broadcast_shapes(features.shape[:-2], scores.shape[:-1])
    draws = law.sample(5000, generator=rng())
    assert law.batch_shape == shape
    for place in itertools.product(*map(range, shape)):
        own = features.expand(*shape, 7, 4)[place], scores.expand(*shape, 7)[place]
        masks, log_probs, log_total = expected_law(*own, k)
        events = as_events(law, masks).view(len(masks), *[1] * len(shape), -1)
        assert_close(law.log_prob(events)[(slice(None), *place)], log_probs)
        assert_close(law.inclusion_probs()[place], log_probs.exp() @ masks.double())
        assert_close(law.log_normalizer()[place], log_total)
        assert draws_fit(draws[(slice(None), *place)], masks, log_probs)
        assert not draws_fit(draws[(slice(None), *place)], masks, (1.3 * log_probs).log_softmax(0))


@SIZES
@BATCHES
def test_chunks_change_nothing(k, features, scores, tiny_chunks):
    inputs = features.clone().requires_grad_(), scores.exp().requires_grad_()
    results = []
    for make in (low_rank, dense):
        law = make(inputs[0], k, inputs[1]).condition(torch.arange(7) == 2 if k is None else [2])
        events = torch.arange(7) < 2 if k is None else [0, 1]
        loss = law.log_prob(events).sum() + law.inclusion_probs().square().sum()
        results.append((loss, law.kernel_matrix, grad(loss, inputs)))
    assert_close(*results)


@SIZES
def test_runs_of_kernels_draw_from_their_own_kernels(k, monkeypatch):
    monkeypatch.setattr(kernel, "_VALUES_AT_ONCE", 60)
    draws = low_rank(FEATURES[0], k, SCORES[:, 0].exp()).sample(3000, generator=rng())
    for own, scores in zip(draws.unbind(1), SCORES[:, 0], strict=True):
        assert draws_fit(own, *expected_law(FEATURES[0], scores, k)[:2])


def test_a_single_draw_for_each_of_many_queries():
    draws = low_rank(FEATURES[0], 2, SCORES[0, 0].exp().expand(3000, 7)).sample(generator=rng())
    assert draws_fit(draws, *expected_law(FEATURES[0], SCORES[0, 0], 2)[:2])


@SIZES
@BATCHES
def test_gradcheck(k, features, scores):
    def outputs(features, quality):
        law = low_rank(features, k, quality)
        events = torch.arange(7) < 2 if k is None else [0, 1, 5]
        return law.log_prob(events), law.inclusion_probs(), law.log_normalizer()

    inputs = features.clone().requires_grad_(), scores.exp().requires_grad_()
    assert gradcheck(outputs, inputs, fast_mode=True)


@KERNELS
def test_gradients_at_tied_eigenvalues_zero_qualities_and_impossible_subsets(make):
    features = torch.eye(4, dtype=torch.float64).repeat(2, 1).requires_grad_()
    quality = torch.tensor([1.0] * 4 + [0.0] * 4, dtype=torch.float64, requires_grad=True)

    def outputs(features, quality):
        law = make(features, 2, quality.square())
        return law.log_prob([[0, 1], [2, 2], [0, 5]]).exp(), law.inclusion_probs()

    assert gradcheck(outputs, (features, quality), fast_mode=True)
    assert outputs(features, quality)[0][1:].tolist() == [0, 0]
    assert make(features, 2, quality).sample(200, generator=rng()).max() == 3


def test_torch_func_works_and_a_second_derivative_raises():
    def probs(features):
        return low_rank(features, 3, SCORES[:, 0].exp()).inclusion_probs()[0, :2]

    expected = torch.autograd.functional.jacobian(probs, FEATURES[0])
    assert_close(torch.func.jacrev(probs)(FEATURES[0]), expected)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.functional.hessian(lambda features: probs(features)[0], FEATURES[0])


@SIZES
@pytest.mark.parametrize("shape", [(), (0,), (2, 1)])
def test_expanding_and_shapes(k, shape):
    small = low_rank(FEATURES.float(), k)
    law = small.expand((3, 2))
    draws = law.sample(shape)
    assert draws.shape == (*shape, 3, 2, k or 7)
    assert_close(law.log_prob(draws), small.log_prob(draws))
    assert law.log_prob(draws).dtype == torch.float32
    assert law.kernel_matrix.shape == (3, 2, 7, 7)


@KERNELS
@SIZES
@pytest.mark.parametrize("copier", [copy.deepcopy, lambda law: pickle.loads(pickle.dumps(law))])
def test_copies_of_a_capped_and_conditioned_distribution_agree(make, k, copier):
    quality = SCORES[0].exp() * torch.tensor([1e7, 1, 1, 1, 1, 1, 1])
    law = make(FEATURES, k, quality).condition(torch.arange(7) == 2 if k is None else [2])
    results = []
    for each in (law, copier(law)):
        draws = each.sample(4, generator=rng())
        results.append((draws, each.log_prob(draws), each.inclusion_probs()))
    assert_close(*results, atol=0, rtol=0)
    assert b"torch_coredpp.kdpp" not in pickle.dumps(law)


def test_a_step_in_place_does_not_change_the_distribution():
    features = FEATURES[0].clone()
    quality = SCORES[0, 0].exp()
    law = low_rank(features, 3, quality)
    before = law.log_prob([0, 1, 2])
    features *= 2
    quality *= 2
    assert law.log_prob([0, 1, 2]) == before


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not operation.is_view:
            self.size = max(self.size, result.numel())
        return result


def test_nothing_as_large_as_all_the_factors_is_formed():
    features = points(20_000, 16, dtype=torch.float32).requires_grad_()
    quality = points(8, 20_000, seed=1, dtype=torch.float32).exp().requires_grad_()
    with LargestTensor() as largest:
        law = KDPP.from_features(features, 4, quality=quality)
        slates = law.sample()
        rest = law.condition(slates[:, :2])
        (rest.log_prob(slates[:, 2:]).sum() + law.inclusion_probs()[:, 0].sum()).backward()
    assert distinct(slates)
    assert largest.size <= 8 * 20_000 * 4


@pytest.mark.parametrize(
    ("features", "quality", "message"),
    [
        (torch.ones(7), None, r"features has shape \(7,\)"),
        (FEATURES[0].log(), None, "NaN or infinity in features"),
        (FEATURES[0, :, :2], None, "have rank 2"),
        (FEATURES[0, :2].repeat(4, 1), None, "have rank 2"),
        (FEATURES[0, :2], None, "between 1 and 2"),
        (FEATURES, torch.ones(6), "there are 7 items"),
        (FEATURES, torch.ones(3, 7), "does not broadcast"),
        (FEATURES, SCORES, "must not be negative"),
        (FEATURES, SCORES.log(), "NaN or infinity in quality"),
        (FEATURES, torch.arange(7) < 2, "Only 2 items can be drawn"),
    ],
)
def test_bad_input_is_explained(features, quality, message):
    with pytest.raises(ValueError, match=message):
        KDPP.from_features(features, 3, quality=quality)


def test_a_low_quality_does_not_hide_a_matrix_that_is_no_kernel():
    with pytest.raises(ValueError, match="not positive semidefinite"):
        KDPP([[1, 0, 0], [0, 1, 2], [0, 2, 1]], 1, quality=[1, 1e-4, 1e-4])


@pytest.mark.parametrize(
    "call",
    [
        lambda quality: select(FEATURES[0], 3, quality=quality),
        lambda quality: CoreDPP(3).fit(FEATURES[0], quality=quality),
        lambda quality: CoreDPP(3).fit(FEATURES[0])(FEATURES[0], quality),
    ],
)
def test_a_batch_of_qualities_elsewhere_is_sent_here(call):
    quality = SCORES[:, 0].exp()
    with pytest.raises(ValueError, match=r"KDPP.from_features\(features, k, quality=quality\)"):
        call(quality)
    assert KDPP.from_features(FEATURES[0], 3, quality=quality).sample().shape == (3, 3)
