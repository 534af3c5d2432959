"""`DiversePool`, and what it shares with `DiverseTopK`."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.functional import scaled_dot_product_attention
from transformers import ViTConfig, ViTModel

from examples.pool_vit import pooled_forward
from torch_coredpp import DiversePool, DiverseTopK
from torch_coredpp.kernels import RBF
from torch_coredpp.kernels.custom import COMPILES_VMAP

from .oracles import points, rng
from .probes import synchronisations
from .test_layer import KERNELS, LOGITS, SETS, inputs, polynomial

BOTH = pytest.mark.parametrize("kind", [DiverseTopK, DiversePool])
REDUCTIONS = pytest.mark.parametrize("reduce", ["mean", "core"])


@given(st.integers(0, 999), st.integers(1, 5), st.sampled_from(list(KERNELS)))
def test_each_item_joins_its_nearest_core_and_parts_are_means_by_size(seed, k, name):
    rows, (scores, sizes) = points(30, 6, seed), points(2, 30, seed + 1).exp()
    items, matrix = inputs(name, rows), KERNELS[name][1](rows)
    out = DiversePool(k, kernel=KERNELS[name][0]).eval()(items, scores, sizes=sizes)
    picked = DiverseTopK(k, kernel=KERNELS[name][0]).eval()(items, scores)
    cores = sorted(picked.indices.tolist())
    nearest = (matrix.diagonal()[cores] - 2 * matrix[:, cores]).argmin(1)
    assert (out.indices.tolist(), out.partition.tolist()) == (cores, nearest.tolist())
    np.testing.assert_allclose(out.sizes, np.bincount(nearest, sizes))
    means = [np.average(items[nearest == c], 0, sizes[nearest == c]) for c in range(k)]
    np.testing.assert_allclose(out.embeddings, means)
    torch.testing.assert_close(out.log_prob, picked.log_prob)
    torch.testing.assert_close(out.unpool(out.embeddings), out.embeddings[nearest])


def test_stacked_layers_conserve_sizes_and_sums_through_padding_and_empty_slots():
    valid = torch.arange(20) < torch.tensor([[20], [6], [0]])
    first = DiversePool(8)(SETS.masked_fill(~valid[..., None], torch.nan), LOGITS, valid)
    second = DiversePool(7)(first.embeddings, sizes=first.sizes)
    for out in (first, second):
        assert out.sizes.sum(1).tolist() == [20, 6, 0]
        sums = (out.sizes[..., None] * out.embeddings).sum(1)
        torch.testing.assert_close(sums, (SETS * valid[..., None]).sum(1))
        assert not out.embeddings[1, 6:].any()
    assert torch.equal(first.partition >= 0, valid)
    assert torch.equal(first.unpool(torch.ones(3, 8, 1))[..., 0] > 0, valid)


def test_sizes_keep_counting_in_half_precision():
    out = DiversePool(1)(torch.ones(1001, 2, dtype=torch.bfloat16))
    assert (out.sizes.item(), out.embeddings.dtype) == (1001, torch.bfloat16)


@REDUCTIONS
def test_gradients_reach_every_row_the_scores_and_the_kernel(reduce):
    layer = DiversePool(4, kernel=RBF(learnable=True), reduce=reduce)
    rows, scores = SETS.clone().requires_grad_(), LOGITS.clone().requires_grad_()
    out = layer(rows, scores, generator=rng())
    (out.embeddings.square().sum() + (reduce == "mean") * out.log_prob.sum()).backward()
    assert rows.grad.any(2).all()
    assert scores.grad.all()
    assert layer.kernel.log_factor.grad.any()
    assert (
        synchronisations(lambda: layer(rows, scores, sizes=scores.exp()).log_prob.sum().backward())
        == 0
    )


def test_means_pass_gradcheck():
    layer = DiversePool(3).eval()
    given = (points(8, 3).requires_grad_(), points(1, 8)[0].exp().requires_grad_())
    assert torch.autograd.gradcheck(lambda rows, sizes: layer(rows, sizes=sizes).embeddings, given)


@BOTH
@pytest.mark.parametrize("training", [False, True])
def test_a_score_of_infinity_pins_an_item_and_of_too_many_the_first(kind, training):
    scores = LOGITS.clone()
    scores[0, 7], scores[1, [3, 19]], scores[2, 5:15] = torch.inf, torch.inf, torch.inf
    out = kind(4).train(training)(SETS, scores.requires_grad_())
    assert 7 in out.indices[0]
    assert {3, 19} < set(out.indices[1].tolist())
    assert (out.indices[2].tolist(), out.log_prob[2]) == ([5, 6, 7, 8], 0)
    (out.embeddings.sum() + out.log_prob.sum()).backward()
    assert out.embeddings.isfinite().all()
    assert scores.grad.isfinite().all()


def test_a_pinned_item_is_a_part_of_its_own_unless_all_are_pinned():
    rows, scores = SETS[0].index_copy(0, torch.tensor([9]), SETS[0, :1]), torch.zeros(20)
    scores[0] = torch.inf
    out = DiversePool(4)(rows, scores)
    assert (out.sizes[0], out.sizes.sum()) == (1, 20)
    assert torch.equal(out.embeddings[0], rows[0])
    assert DiversePool(1)(rows, scores).sizes.tolist() == [20]


@BOTH
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_a_score_of_finfo_min_masks(kind, dtype):
    valid, scores, layer = torch.arange(20) % 9 == 1, LOGITS.to(dtype), kind(5).eval()
    found = layer(SETS, scores + ~valid * torch.tensor(torch.finfo(dtype).min, dtype=dtype))
    torch.testing.assert_close(tuple(found), tuple(layer(SETS, scores, valid)))


@BOTH
@pytest.mark.parametrize("name", ["rbf", "callable", "precomputed"])
@pytest.mark.parametrize("count", [1, 3])
def test_a_batch_shorter_than_k_ends_with_empty_slots(kind, name, count):
    items = inputs(name, SETS[:, :count])
    found, whole = (kind(k, kernel=KERNELS[name][0]).eval()(items) for k in (6, count))
    torch.testing.assert_close(found.embeddings[:, :count], whole.embeddings)
    torch.testing.assert_close(found.log_prob, whole.log_prob)
    assert not found.embeddings[:, count:].any()
    assert found.indices.max() < count


@BOTH
@pytest.mark.parametrize("norm", [200, 1e4, 1e12])
def test_a_few_tokens_of_huge_norm_spoil_nothing(kind, norm):
    groups = torch.arange(64) // 8
    tokens = (points(8, 32)[groups] + 0.05 * points(64, 32, seed=1)).float()
    tokens = torch.cat([tokens, norm * torch.eye(32)[:2]]).requires_grad_()
    out = kind(10).eval()(tokens, torch.cat([points(1, 8)[0, groups], torch.ones(2)]))
    assert sorted(torch.cat([groups, torch.tensor([8, 9])])[out.indices].tolist()) == [*range(10)]
    assert torch.autograd.grad(out.log_prob, tokens)[0].isfinite().all()


def repeated(count=6, width=16):
    tokens = points(2 * count, width).float().view(2, count, width)
    return tokens[:, torch.arange(count).repeat_interleave(torch.arange(1, count + 1))]


@REDUCTIONS
def test_pooling_exact_copies_leaves_attention_unchanged(reduce):
    tokens = repeated()
    out = DiversePool(8, reduce=reduce)(tokens)
    kept, bias = out.embeddings, out.sizes.log().unsqueeze(1)
    expected = scaled_dot_product_attention(tokens, tokens, tokens)
    torch.testing.assert_close(
        out.unpool(scaled_dot_product_attention(kept, kept, kept, bias)), expected
    )
    assert (
        out.unpool(scaled_dot_product_attention(kept, kept, kept)) - expected
    ).abs().max() > 0.01


@torch.no_grad()
def test_and_a_transformer_layer_once_its_fast_path_is_off():
    layer, tokens = nn.TransformerEncoderLayer(16, 2, batch_first=True).eval(), repeated()
    out = DiversePool(6).eval()(tokens)
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        found = layer(out.embeddings, src_key_padding_mask=out.sizes.log())
    finally:
        torch.backends.mha.set_fastpath_enabled(True)
    torch.testing.assert_close(out.unpool(found), layer(tokens))


@torch.no_grad()
@pytest.mark.parametrize("attention", ["eager", "sdpa"])
def test_and_a_hugging_face_vit(attention):
    pytest.importorskip("transformers", minversion="5")
    sizes = {"hidden_size": 16, "num_attention_heads": 2, "intermediate_size": 32, "image_size": 32}
    config = ViTConfig(
        num_hidden_layers=3,
        patch_size=8,
        initializer_range=0.3,
        attn_implementation=attention,
        **sizes,
    )
    model = ViTModel(config).eval()
    # Without positions, the patches of a picture of three colours are exact copies.
    model.embeddings.position_embeddings.zero_()
    pixels = torch.zeros(2, 3, 32, 32)
    pixels[:, 0, :8], pixels[:, 1, 8:, :8] = 1, 1
    tokens, (out,) = pooled_forward(model, pixels, {1: DiversePool(4).eval()})
    torch.testing.assert_close(
        out.unpool(tokens), model(pixels).last_hidden_state, atol=1e-4, rtol=0
    )


def step(layer, sets):
    torch.manual_seed(0)
    sets = sets.clone().requires_grad_()
    out = layer(sets, sets[..., 0], sets[..., 1] > -1)
    return *out, *torch.autograd.grad(out.embeddings.square().sum() + out.log_prob.sum(), sets)


@REDUCTIONS
def test_autocast_changes_nothing(reduce):
    layer = DiversePool(4, reduce=reduce)
    torch.testing.assert_close(step(torch.autocast("cpu")(layer), SETS), step(layer, SETS))


@pytest.mark.parametrize(
    "layer", [DiverseTopK(2, kernel=polynomial), DiversePool(2), DiversePool(2, reduce="core")]
)
def test_one_compilation_and_one_export_serve_every_batch_size(layer):
    if layer.kernel is polynomial and not COMPILES_VMAP:
        pytest.skip("this torch compiles a user's kernel anew for each batch size")
    torch.compiler.reset()
    graphs = []
    compiled = torch.compile(
        layer.train(), fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph
    )
    for size in (4, 3, 2):
        sets = SETS.repeat(2, 1, 1)[:size].clone()
        torch.testing.assert_close(step(compiled, sets), step(layer, sets))
    assert len(graphs) <= 2
    shapes = [{0: torch.export.Dim("batch")}] * 2
    program = torch.export.export(layer.eval(), (SETS, LOGITS), dynamic_shapes=shapes).module()
    others = SETS.flip(1).repeat(3, 1, 1), LOGITS.repeat(3, 1)
    torch.testing.assert_close(tuple(program(*others)), tuple(layer(*others)))


@pytest.mark.parametrize("layer", [DiverseTopK(4), DiversePool(4, reduce="core")])
def test_vmap_and_jvp_keep_the_gradient_of_the_scores(layer):
    def loss(scores, function=layer):
        return function(SETS, scores).embeddings.square().sum()

    layer.eval()
    expected = torch.func.grad(loss)(LOGITS)
    assert expected.abs().max() > 0.1
    torch.testing.assert_close(
        torch.func.grad(loss)(LOGITS, torch.func.vmap(layer)), expected, atol=1e-4, rtol=1e-4
    )
    torch.testing.assert_close(
        torch.func.jvp(loss, (LOGITS,), (LOGITS,))[1],
        (expected * LOGITS).sum(),
        atol=1e-3,
        rtol=1e-4,
    )
    shared = torch.func.vmap(
        lambda shift: layer.train()(SETS[0]).indices + shift, randomness="different"
    )
    assert len(shared(torch.zeros(9)).unique(dim=0)) > 1


def test_bad_input_is_explained():
    with pytest.raises(ValueError, match="Unknown reduce"):
        DiversePool(2, reduce="max")
    with pytest.raises(ValueError, match="sizes has shape"):
        DiversePool(2)(SETS, sizes=LOGITS[:, :5])
    with pytest.raises(ValueError, match="a row for each part"):
        DiversePool(2)(SETS).unpool(SETS)
