import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.metrics import pairwise
from torch import nn
from torch.utils.checkpoint import checkpoint

from torch_coredpp import DiversePool, DiverseTopK
from torch_coredpp.kernels import RBF

from .oracles import FALSE_ALARM, minor, naive_greedy, points, rbf, rng
from .probes import LargestAllocation, synchronisations

ROWS, SCORES = points(6, 4), points(1, 6, seed=1)[0]
SETS, LOGITS = points(60, 5).float().view(3, 20, 5), points(3, 20, seed=1).float()


def polynomial(a, b):
    return (1 + a @ b.T) ** 2


KERNELS = {
    "rbf": ("rbf", lambda rows: rbf(rows, rows.var(0, correction=0).sum().sqrt().item())),
    "given rbf": (RBF(2.0), lambda rows: rbf(rows, 2.0)),
    "cosine": ("cosine", pairwise.cosine_similarity),
    "linear": ("linear", pairwise.linear_kernel),
    "callable": (polynomial, lambda rows: polynomial(rows, rows).numpy()),
    "precomputed": ("precomputed", lambda rows: rbf(rows, 2.0)),
}
EVERY_KERNEL = pytest.mark.parametrize("name", KERNELS)


def inputs(name, rows):
    return RBF(2.0)(rows, rows) if name == "precomputed" else rows


def law(matrix, scores, k, repulsion):
    """The chance of each ordered draw."""
    chances = {}
    for order in itertools.permutations(range(len(matrix)), k):
        chances[order] = 1
        for step, item in enumerate(order):
            free = set(range(len(matrix))) - set(order[:step])
            rates = {
                y: np.exp(scores[y]) * minor(matrix, [*order[:step], y]) ** repulsion for y in free
            }
            chances[order] *= rates[item] / sum(rates.values())
    return chances


@EVERY_KERNEL
@pytest.mark.parametrize("repulsion", [0, 1.5])
def test_draws_and_their_log_probs_follow_the_enumerated_law(name, repulsion):
    chances = law(KERNELS[name][1](ROWS), SCORES.numpy(), 3, repulsion)
    count = 1500 if name == "callable" else 30_000
    layer = DiverseTopK(3, kernel=KERNELS[name][0], repulsion=repulsion)
    draw = layer(inputs(name, ROWS).expand(count, -1, -1), SCORES, generator=rng())
    orders = list(map(tuple, draw.indices.tolist()))
    np.testing.assert_allclose(draw.log_prob.exp(), [chances[order] for order in orders], 1e-5)
    common = [order for order in chances if chances[order] * count > 10]
    seen, expected = [orders.count(order) for order in common], [chances[o] * count for o in common]
    if (rest := count - sum(expected)) > 1e-6:
        seen, expected = [*seen, count - sum(seen)], [*expected, rest]
    assert stats.chisquare(seen, expected).pvalue > FALSE_ALARM


@given(st.integers(0, 999), st.integers(1, 5), st.sampled_from(list(KERNELS)))
def test_in_eval_it_is_the_greedy_determinant(seed, k, name):
    rows, scores = points(40, 6, seed), points(1, 40, seed + 1)[0]
    quality = (scores / 6).exp().numpy()
    draw = DiverseTopK(k, kernel=KERNELS[name][0]).eval()(inputs(name, rows), scores)
    assert draw.indices.tolist() == naive_greedy(
        KERNELS[name][1](rows) * np.outer(quality, quality), k
    )
    assert torch.equal(draw.embeddings, inputs(name, rows)[draw.indices])
    assert draw.mask.nonzero().flatten().tolist() == sorted(draw.indices.tolist())


@EVERY_KERNEL
def test_log_prob_passes_gradcheck_and_reaches_every_row(name):
    layer = DiverseTopK(3, kernel=KERNELS[name][0])
    rows, scores = ROWS.clone().requires_grad_(), SCORES.clone().requires_grad_()

    def log_prob(rows, scores):
        return layer(inputs(name, rows), scores, generator=rng()).log_prob

    assert torch.autograd.gradcheck(log_prob, (rows, scores))
    assert torch.autograd.grad(log_prob(rows, scores), rows)[0].any(1).all()


def test_the_score_function_estimate_is_unbiased():
    rewards, matrix = torch.arange(6.0), rbf(ROWS, 2.0)

    def expected_reward(scores):
        return sum(p * rewards[list(o)].prod().item() for o, p in law(matrix, scores, 2, 3).items())

    steps = 1e-5 * np.eye(6)
    truth = [
        expected_reward(SCORES.numpy() + s) - expected_reward(SCORES.numpy() - s) for s in steps
    ]
    scores = SCORES.repeat(40_000, 1).requires_grad_()
    draw = DiverseTopK(2, kernel=RBF(2.0))(ROWS.expand(40_000, 6, 4), scores, generator=rng())
    (draw.log_prob * rewards[draw.indices].prod(1)).sum().backward()
    errors = scores.grad.mean(0) - torch.tensor(truth) / 2e-5
    assert (errors.abs() < 4 * scores.grad.std(0) / 200).all()
    assert scores.grad.mean(0).abs().max() > 40 * errors.abs().max()


def test_a_task_loss_on_the_picked_rows_trains_the_scores():
    scorer, layer, generator = nn.Linear(5, 1), DiverseTopK(4), rng()
    nn.init.zeros_(scorer.weight)
    optimizer = torch.optim.Adam(scorer.parameters(), 0.3)
    for _ in range(30):
        optimizer.zero_grad()
        draw = layer(SETS, scorer(SETS).squeeze(2), generator=generator)
        (-draw.embeddings[..., 2].mean()).backward()
        optimizer.step()
    assert scorer.weight.argmax() == 2
    assert draw.embeddings[..., 2].mean() > 0.8


@EVERY_KERNEL
@pytest.mark.parametrize("real", [0, 2, 9])
def test_padding_changes_nothing_and_a_short_set_ends_with_it(name, real):
    mask, whole = torch.arange(20) >= 20 - real, inputs(name, SETS[0].double())
    spoilt = whole.masked_fill(~mask[:, None], torch.nan).requires_grad_()
    scores = LOGITS[0].masked_fill(~mask, torch.nan).requires_grad_()
    draw, kept = DiverseTopK(4, kernel=KERNELS[name][0]).eval()(spoilt, scores, mask), min(real, 4)
    assert len(draw.indices.unique()) == 4
    assert (draw.mask.sum(), draw.embeddings[kept:].any()) == (kept, False)
    (draw.log_prob + draw.embeddings.sum()).backward()
    assert spoilt.grad.isfinite().all() and scores.grad.isfinite().all()  # noqa: PT018
    if real:
        few = whole[mask][:, mask] if name == "precomputed" else whole[mask]
        alone = DiverseTopK(kept, kernel=KERNELS[name][0]).eval()(few, LOGITS[0, mask])
        assert torch.equal(draw.indices[:kept], alone.indices + 20 - real)
        torch.testing.assert_close(draw.log_prob, alone.log_prob)


@pytest.mark.parametrize("kernel", ["rbf", "cosine", "linear", RBF(1e-3, learnable=True)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize(
    "rows", [SETS[:, :2].repeat(1, 10, 1), 0 * SETS, SETS * (LOGITS > 0)[..., None], SETS[..., :1]]
)
def test_gradients_are_finite_with_copies_zeros_and_k_beyond_the_rank(kernel, dtype, rows):
    rows, scores = (values.to(dtype, copy=True).requires_grad_() for values in (rows, LOGITS))
    draw = DiverseTopK(12, kernel=kernel)(rows, scores, generator=rng())
    assert (draw.embeddings.dtype, draw.mask.sum()) == (dtype, 36)
    (draw.log_prob.mean() + draw.embeddings.float().mean()).backward()
    assert all(values.isfinite().all() for values in (draw.log_prob, rows.grad, scores.grad))


@pytest.mark.parametrize("kind", [DiverseTopK, DiversePool])
def test_a_set_of_one_repeated_row_gives_that_row_no_gradient_through_the_kernel(kind):
    rows = points(10, 24).float().unsqueeze(1).repeat(1, 60, 1).requires_grad_()
    kind(8)(rows, points(10, 60).float(), generator=rng()).log_prob.sum().backward()
    assert rows.grad.abs().max() < 1e-3


def test_it_has_no_state_but_its_kernels_and_takes_any_leading_dimensions():
    assert not DiverseTopK(4).state_dict()
    layer = DiverseTopK(4, kernel=RBF(learnable=True))
    layer(SETS).log_prob.sum().backward()
    assert layer.kernel.log_factor.grad.any()
    assert layer.kernel.bandwidth is None
    for batch in [(), (0,), (2, 1, 3)]:
        shapes = [part.shape[len(batch) :] for part in layer(torch.randn(*batch, 9, 5))]
        assert shapes == [(4,), (4, 5), (), (9,)]


def test_it_never_waits_and_holds_nothing_of_size_n_by_n():
    rows, layer = points(5000, 8).requires_grad_(), DiverseTopK(8, kernel=RBF(learnable=True))
    with LargestAllocation() as largest:
        assert (
            synchronisations(lambda: layer(rows, rows[:, 0], rows[:, 1] > 0).log_prob.backward())
            == 0
        )
    assert largest.bytes <= 2 * rows.nbytes


def step(layer, sets):
    torch.manual_seed(0)
    sets = sets.clone().requires_grad_()
    draw = layer(sets, sets[..., 0], sets[..., 1] > -1)
    return *draw, *torch.autograd.grad(draw.embeddings.square().sum() + draw.log_prob.sum(), sets)


def test_autocast_and_checkpointing_change_nothing():
    layer = DiverseTopK(4)
    expected = step(layer, SETS)
    torch.testing.assert_close(
        step(lambda *given: checkpoint(layer, *given, use_reentrant=False), SETS), expected
    )
    torch.testing.assert_close(step(torch.autocast("cpu")(layer), SETS), expected)


def test_torch_func_gives_each_sets_gradient():
    layer, sets = DiverseTopK(4).eval(), SETS.clone().requires_grad_()
    layer(sets, LOGITS).log_prob.sum().backward()
    each = torch.func.grad(lambda rows, scores: layer(rows, scores).log_prob)
    torch.testing.assert_close(torch.func.vmap(each)(SETS, LOGITS), sets.grad)
    drawn = torch.func.vmap(layer.train(), randomness="different")(SETS[:1].expand(9, -1, -1))
    assert len(drawn.indices.unique(dim=0)) > 1


@pytest.mark.parametrize("kernel", ["rbf", "cosine", RBF(learnable=True), polynomial])
def test_it_compiles_whole_and_exports(kernel):
    torch.compiler.reset()
    layer = DiverseTopK(3, kernel=kernel)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(step(compiled, SETS), step(layer, SETS))
    program = torch.export.export(layer.eval(), (SETS, LOGITS, LOGITS > -1)).module()
    others = SETS.flip(1), LOGITS, LOGITS < 1
    torch.testing.assert_close(tuple(program(*others)), tuple(layer(*others)))


@pytest.mark.skipif(torch.__version__ < "2.8", reason="torch.export needs 2.8 for open sizes here")
@pytest.mark.parametrize(
    "layer", [DiverseTopK(3), DiversePool(3), DiversePool(3, kernel="cosine", reduce="core")]
)
def test_a_saved_export_serves_sets_of_any_length(layer, tmp_path):
    layer.eval()
    open_sizes = {0: torch.export.Dim("sets"), 1: torch.export.Dim("items")}
    example = (torch.randn(2, 60, 8), torch.randn(2, 60))
    program = torch.export.export(layer, example, dynamic_shapes=(open_sizes, open_sizes))
    torch.export.save(program, tmp_path / "layer.pt2")
    loaded = torch.export.load(tmp_path / "layer.pt2").module()
    for length in (1, 2, 3, 9, 77, 1100):
        inputs = (torch.randn(3, length, 8), torch.randn(3, length))
        found = loaded(*inputs)
        expected = layer(*inputs)
        assert type(found) is type(expected)
        torch.testing.assert_close(tuple(found), tuple(expected), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: DiverseTopK(2, repulsion=-1), "at least 0"),
        (lambda: DiverseTopK(2, kernel="gauss"), "Unknown kernel"),
        (lambda: DiverseTopK(2)(SETS, LOGITS[..., None]), "scores has shape"),
        (lambda: DiverseTopK(2)(SETS, mask=LOGITS[:2]), "mask has shape"),
        (lambda: DiverseTopK(2)(SETS.long()), "tensor of floats"),
        (lambda: DiverseTopK(2)(SCORES), "a row for each"),
        (lambda: DiverseTopK(2, kernel="precomputed")(SETS), "must be square"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_long_set_is_solved_in_pieces_with_the_same_result(monkeypatch):
    items = torch.randn(2, 50, 4)
    picker = DiverseTopK(5).eval()
    expected = picker(items).log_prob
    solve = torch.linalg.solve_triangular
    widths = []

    def noting_width(factor, block, **options):
        widths.append(block.shape[2])
        return solve(factor, block, **options)

    monkeypatch.setattr("torch_coredpp.layer._MOST_COLUMNS_SOLVED", 16)
    monkeypatch.setattr(torch.linalg, "solve_triangular", noting_width)
    torch.testing.assert_close(picker(items).log_prob, expected)
    assert widths == [16, 16, 16, 2]
