"""Draws among a pool of candidates, against enumeration."""

import itertools

import numpy as np
import pytest
import torch
from scipy import stats
from torch.autograd import grad, gradcheck
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_coredpp import CoreDPP
from torch_coredpp.kernels import RBF

from ..oracles import FALSE_ALARM, fits, kdpp_law, marginals, module_law, points, rbf, rng

ROWS = points(30, 3)
STORED = 0.5 + torch.arange(30.0) % 3
OWN = (points(1, 7, seed=2)[0] / 2).exp()
VARIANTS = pytest.mark.parametrize(
    ("blocks", "stored"), [*itertools.product([1, 2], [None, STORED])]
)


def fitted(blocks=1, stored=None, kernel=None):
    return CoreDPP(3, 7, kernel=kernel or RBF(1.5), blocks=blocks, seed=0).fit(ROWS, quality=stored)


def pool_law(dpp, rows, stored, own):
    weights = np.ones(30) if stored is None else stored.double().numpy() ** 2
    masses = np.bincount(dpp.partition, weights)
    block = np.arange(7) % dpp.blocks
    quality = np.sqrt(masses) * (1 if own is None else own.numpy())
    return kdpp_law(rbf(rows, 1.5) * (block[:, None] == block), 3, quality)


@pytest.mark.parametrize("stored", [None, STORED])
def test_a_candidate_follows_its_stored_quality_squared(stored):
    dpp, generator = fitted(stored=stored), rng()
    pools = torch.stack([dpp.candidates(generator) for _ in range(2000)])
    assert (dpp.partition[pools] == torch.arange(7)).all()
    weights = np.ones(30) if stored is None else stored.double().numpy() ** 2
    expected = 2000 * weights / np.bincount(dpp.partition, weights)[dpp.partition]
    counts = pools.flatten().bincount(minlength=30)
    assert stats.chisquare(counts, expected, ddof=6).pvalue > FALSE_ALARM


@VARIANTS
@pytest.mark.parametrize("own", [None, OWN])
def test_draws_and_probabilities_are_those_of_the_pools_own_kdpp(blocks, stored, own):
    dpp = fitted(blocks, stored)
    pool, rows = dpp.candidates(rng()), points(7, 3, seed=5)
    law = pool_law(dpp, rows, stored, own)
    draw = dpp(rows, own, among=pool, sample_shape=6000, generator=rng())
    positions = dpp.partition[draw.indices]
    assert torch.equal(pool[positions], draw.indices)
    assert fits(positions, law)
    assert not fits(positions, kdpp_law(rbf(rows, 1.5), 3, None if own is None else own.numpy()))
    expected = [law[tuple(sorted(subset))] for subset in positions.tolist()]
    np.testing.assert_allclose(draw.log_prob.exp(), expected, rtol=1e-8)
    assert torch.equal(draw.embeddings, rows[positions])
    assert torch.equal(draw.mask, torch.zeros(6000, 7).double().scatter(1, positions, 1))


@VARIANTS
def test_gradcheck_in_the_rows_the_qualities_and_the_bandwidth(blocks, stored):
    dpp = fitted(blocks, stored, RBF(1.5, learnable=True)).double()
    pool = dpp.candidates(rng())

    def outputs(rows, quality, _):
        draw = dpp(rows, quality, among=pool, sample_shape=3, generator=rng())
        return draw.log_prob, draw.embeddings

    leaves = ROWS[pool].requires_grad_(), OWN.clone().requires_grad_(), dpp.kernel.log_factor
    assert gradcheck(outputs, leaves)
    assert grad(outputs(*leaves)[0].sum(), leaves[0])[0].abs().sum(1).all()


@VARIANTS
def test_the_masks_gradient_is_that_of_the_inclusion_probabilities(blocks, stored):
    dpp = fitted(blocks, stored)
    pool, values = dpp.candidates(rng()), points(1, 7, seed=3)[0]
    rows, own = ROWS[pool].requires_grad_(), OWN.clone().requires_grad_()
    slopes = grad(dpp(rows, own, among=pool).mask @ values, (rows, own))
    steps = 1e-6 * points(7, 3, seed=4), 1e-6 * points(1, 7, seed=5)[0]
    ahead, behind = (
        marginals(pool_law(dpp, ROWS[pool] + sign * steps[0], stored, OWN + sign * steps[1]), 7)
        for sign in (1, -1)
    )
    change = sum(float((slope * step).sum()) for slope, step in zip(slopes, steps, strict=True))
    assert change == pytest.approx((ahead - behind) @ values.numpy() / 2, rel=1e-5)


def test_the_cores_as_a_pool_draw_parts_as_the_module_does():
    dpp = fitted(stored=STORED)
    draw = dpp(ROWS[dpp.cores], among=dpp.cores, sample_shape=9)
    shares = STORED.double()[dpp.cores] ** 2 / dpp.partition.bincount(STORED.double() ** 2)
    torch.testing.assert_close(
        draw.log_prob + shares[dpp.partition[draw.indices]].log().sum(1), dpp.log_prob(draw.indices)
    )


def test_a_precomputed_kernel_takes_the_pools_matrix():
    matrix = torch.tensor(rbf(ROWS, 1.5))
    dpp = CoreDPP(3, 7, kernel="precomputed", seed=0).fit(matrix)
    pool = dpp.candidates()
    draw = dpp(matrix[pool][:, pool], among=pool, sample_shape=4000)
    assert fits(dpp.partition[draw.indices], pool_law(dpp, ROWS[pool], None, None))


@pytest.mark.parametrize("part", [0, 3, 6])
def test_a_part_of_zero_quality_is_in_the_pool_and_never_drawn(part):
    dpp = fitted()
    dpp.set_quality(dpp.partition != part)
    pool = dpp.candidates()
    rows, own = ROWS[pool].requires_grad_(), OWN.clone().requires_grad_()
    draw = dpp(rows, own, among=pool, sample_shape=300)
    assert not draw.mask[:, part].any()
    assert all(slope.isfinite().all() for slope in grad(draw.log_prob.sum(), (rows, own)))


@pytest.mark.parametrize("shape", [(), (0,), (1,), (4, 2)])
@pytest.mark.parametrize("hold", [torch.clone, np.asarray])
@pytest.mark.parametrize("pooled", [False, True])
def test_every_field_begins_with_the_sample_shape(shape, hold, pooled):
    dpp = fitted()
    pool = dpp.candidates() if pooled else None
    rows = (ROWS[pool] if pooled else ROWS).view(-1, 3, 1)
    draw = dpp(hold(rows), among=pool, sample_shape=shape)
    expected = [(*shape, 3), (*shape, 3, 3, 1), shape, (*shape, len(rows))]
    assert [field.shape for field in draw] == expected
    assert torch.equal(draw.embeddings[..., 0], ROWS[draw.indices])


def test_several_draws_from_all_rows_follow_the_modules_law():
    rows = ROWS[:10]
    dpp = CoreDPP(2, 5, seed=0).fit(rows)
    draw = dpp(rows, STORED[:10], sample_shape=5000)
    assert fits(draw.indices, module_law(dpp, rows, STORED[:10].numpy()))
    torch.testing.assert_close(draw.log_prob, dpp.log_prob(draw.indices, quality=STORED[:10]))


class LargestTouched(TorchDispatchMode):
    """The most elements that an operation makes or reads whole. A look-up reads only a few."""

    LOOK_UPS = ("take", "index", "searchsorted")
    elements = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        read = args[1:] if operation.overloadpacket.__name__ in self.LOOK_UPS else args
        if not operation.is_view:
            sizes = [leaf.numel() for leaf in tree_leaves((result, read)) if torch.is_tensor(leaf)]
            self.elements = max([self.elements, *sizes])
        return result


@pytest.mark.parametrize("blocks", [1, 2])
@pytest.mark.parametrize("has_quality", [False, True])
def test_a_step_touches_nothing_of_size_n(blocks, has_quality):
    rows = points(20_000, 3)
    quality = rows[:, 0].exp() if has_quality else None
    dpp = CoreDPP(3, 8, blocks=blocks, seed=0).fit(rows, quality=quality)
    with LargestTouched() as touched:
        pool = dpp.candidates()
        own = rows[pool].requires_grad_()
        draw = dpp(own, own[:, 0].exp(), among=pool, sample_shape=4)
        (draw.log_prob.sum() + draw.mask[0] @ own[:, 1]).backward()
    assert touched.elements < 2000
    with touched:
        dpp(rows)
    assert touched.elements >= 20_000


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda dpp, pool: dpp(ROWS, among=pool), r"shape \(7, 3\), got \(30, 3\)"),
        (lambda dpp, pool: dpp(ROWS[pool, :2], among=pool), "width that was fitted"),
        (lambda dpp, pool: dpp(ROWS[pool], among=pool.flip(0)), r"candidates\(\) returns"),
        (lambda dpp, pool: dpp(ROWS[pool], among=pool[:5]), "each of the 7 parts"),
        (lambda dpp, pool: dpp(ROWS[pool], among=pool + 30), "in among is out of range"),
        (lambda dpp, pool: dpp(ROWS[pool], STORED, among=pool), r"of shape \(7,\)"),
        (lambda dpp, pool: dpp(ROWS[pool], torch.eye(7)[0], among=pool), "Only 1 of the items"),
        (lambda dpp, pool: dpp(ROWS[pool] / 0, among=pool), "NaN or infinity"),
    ],
)
def test_misuse_is_explained(call, message):
    dpp = fitted()
    with pytest.raises(ValueError, match=message):
        call(dpp, dpp.candidates())


def test_an_unfitted_module_has_no_pool():
    dpp = CoreDPP(3)
    for call in (dpp.candidates, lambda: dpp(ROWS, among=torch.arange(30))):
        with pytest.raises(RuntimeError, match="not fitted"):
            call()
    assert not dpp.is_fitted
