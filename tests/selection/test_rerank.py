import contextlib

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.metrics import pairwise

from torch_coredpp import LowRankWarning, rerank
from torch_coredpp.kernels import RBF, Cosine

from ..oracles import naive_greedy, points, rbf
from ..probes import synchronisations

ROWS, SCORES = points(40, 12), points(1, 40, seed=1)[0]


@given(
    st.integers(0, 999),
    st.integers(1, 8),
    st.floats(0.2, 0.99),
    st.sampled_from(["cosine", "linear", "rbf", "given rbf", "callable", "precomputed"]),
)
def test_it_equals_a_naive_greedy(seed, k, diversity, name):
    rows, scores = points(40, 12, seed), points(1, 40, seed + 1)[0].numpy()
    kernel, matrix = {
        "cosine": (name, pairwise.cosine_similarity(rows)),
        "linear": (name, pairwise.linear_kernel(rows)),
        "rbf": (name, rbf(rows, rows.var(0, correction=0).sum().sqrt().item())),
        "given rbf": (RBF(4.0), rbf(rows, 4.0)),
        "callable": (lambda a, b: (1 + a @ b.T) ** 2, (1 + pairwise.linear_kernel(rows)) ** 2),
        "precomputed": (name, rbf(rows, 4.0)),
    }[name]
    quality = np.exp(stats.zscore(scores) * (1 - diversity) / (2 * diversity))
    found = rerank(
        matrix if name == "precomputed" else rows, scores, k, diversity=diversity, kernel=kernel
    )
    assert found.tolist() == naive_greedy(matrix * np.outer(quality, quality), k)


def test_the_default_gives_the_picks_of_pyversity():
    peer = pytest.importorskip("pyversity.strategies.dpp")
    rows = ROWS.abs().numpy()
    assert rerank(rows, SCORES, 8).tolist() == peer.dpp(rows, SCORES.numpy(), 8).indices.tolist()


def test_a_batch_is_its_queries_side_by_side():
    rows, scores = points(240, 12).view(2, 3, 40, 12), points(6, 40).view(2, 3, 40)
    for embeddings in (rows, rows[0], ROWS):
        found, each = rerank(embeddings, scores, 5), embeddings.expand_as(rows)
        for place in np.ndindex(2, 3):
            assert torch.equal(found[place], rerank(each[place], scores[place], 5))


@given(
    st.integers(0, 999),
    st.integers(1, 45),
    st.sampled_from([1e-12, 0.3, 0.9, 1]),
    st.sampled_from([torch.float32, torch.float64]),
    st.integers(0, 9),
)
def test_one_query_on_the_host_gets_the_picks_of_a_batch(seed, k, diversity, dtype, copies):
    rows, scores = points(40, 50, seed).to(dtype), points(1, 40, seed + 1)[0]
    rows[:copies] = 2 * rows[-1]
    found = rerank(rows.numpy(), scores, k, diversity=diversity)
    expected = rerank(rows[None], scores, k, diversity=diversity)[0]
    # At diversity=1, rounding decides among the copies.
    same = torch.arange(40).masked_fill(torch.arange(40) < copies * (diversity == 1), 39)
    assert torch.equal(same[found], same[expected])


@pytest.mark.parametrize(("scale", "offset"), [(1e-200, 0), (1e200, 0), (1, -1e6), (1e-3, 0.8)])
def test_the_scale_and_offset_of_scores_do_not_matter(scale, offset):
    assert torch.equal(rerank(ROWS, SCORES * scale + offset, 8), rerank(ROWS, SCORES, 8))


@pytest.mark.parametrize(
    "rows", [1e-30 * ROWS.float(), 1e30 * ROWS.float(), ROWS.half(), ROWS.tolist()]
)
def test_nor_do_the_scale_and_type_of_embeddings(rows):
    assert torch.equal(rerank(rows, SCORES, 5), rerank(ROWS, SCORES, 5))


@pytest.mark.parametrize("value", [0, 0.1, -3])
def test_equal_scores_leave_only_diversity(value):
    expected = naive_greedy(pairwise.cosine_similarity(ROWS), 5, [0])
    assert rerank(ROWS, np.full(40, value), 6).tolist() == [0, *expected]


def test_diversity_trades_relevance_for_spread():
    rows, scores = points(8000, 16).view(200, 40, 16) + 1, points(200, 40, seed=1)
    picks = [rerank(rows, scores, 8, diversity=d) for d in (0, 1e-40, 0.25, 0.5, 0.75, 0.9, 1)]
    assert torch.equal(picks[0], scores.topk(8).indices)
    assert torch.equal(picks.pop(1), picks[0])
    chosen = [rows.gather(1, found[..., None].expand(-1, -1, 16)) for found in picks]
    assert (np.diff([scores.gather(1, found).mean() for found in picks]) < 0).all()
    assert (np.diff([Cosine()(found, found).logdet().mean() for found in chosen]) > 0).all()
    assert torch.equal(picks[-1][:, 0], scores.argmax(1))


@pytest.mark.parametrize("diversity", [0, 0.5, 1])
@pytest.mark.parametrize("kernel", ["cosine", "rbf", "precomputed", lambda a, b: Cosine()(a, b)])
def test_ruled_out_candidates_come_last_and_affect_nothing(diversity, kernel):
    real = torch.arange(40) % 5 == 2
    full = torch.tensor(rbf(ROWS, 4.0)) if kernel == "precomputed" else ROWS
    few = full[real][:, real] if kernel == "precomputed" else full[real]
    options = {"diversity": diversity, "kernel": kernel}
    spoilt = full.masked_fill(~real[:, None], torch.nan), SCORES.masked_fill(~real, torch.inf)
    found = rerank(*spoilt, 11, mask=real.long(), **options)
    assert torch.equal(found[:8], 2 + 5 * rerank(few, SCORES[real], 11, **options))
    assert found[8:].tolist() == [0, 1, 3]
    assert rerank(*spoilt, 2, mask=torch.zeros(40), **options).tolist() == [0, 1]


def warned_if(condition):
    return pytest.warns(LowRankWarning, match="lower k") if condition else contextlib.nullcontext()


@pytest.mark.parametrize("rows", [ROWS[:, :2].float(), torch.ones(40, 3), torch.zeros(40, 3)])
@pytest.mark.parametrize("kernel", ["cosine", "linear", "rbf"])
def test_beyond_the_rank_no_pick_repeats(rows, kernel):
    with warned_if(kernel != "rbf"):
        found = rerank(rows, SCORES, 99, kernel=kernel)
    assert sorted(found.tolist()) == list(range(40))
    # A few rows in a plane are so nearly parallel as to be copies, and come last.
    assert kernel != "cosine" or (SCORES[found[2:36]].diff() < 0).all()


@pytest.mark.parametrize("fillers", [[-3.4e38] * 3, [-1e4] * 30, [-1e9, -3.4e38]])
def test_filler_scores_act_as_a_mask_does(fillers):
    scores = torch.cat([SCORES[len(fillers) :] / 9, torch.tensor(fillers)])
    found = rerank(ROWS, torch.stack([scores, SCORES]), 6, diversity=0.2)
    assert torch.equal(found[0], rerank(ROWS, scores, 6, diversity=0.2, mask=scores > -9))
    assert torch.equal(found[1], rerank(ROWS, SCORES, 6, diversity=0.2))


def test_a_pinned_score_comes_first_and_flattens_nothing():
    found = rerank(ROWS, SCORES.index_fill(0, torch.tensor(3), 1e12), 5, diversity=0.01)
    assert found.tolist() == [3, *SCORES.topk(4).indices.tolist()]


@pytest.mark.parametrize("kernel", ["cosine", "rbf", "linear"])
@pytest.mark.parametrize("diversity", [0.01, 0.3])
def test_exact_copies_of_a_pick_come_last(kernel, diversity):
    rows, scores = ROWS.float(), SCORES.clone()
    rows[1:3], scores[:3] = rows[0], 50
    with warned_if(kernel != "rbf"):
        found = rerank(rows, scores, 40, diversity=diversity, kernel=kernel)
    assert found[[0, -2, -1]].tolist() == [0, 1, 2]


def test_scores_break_ties_in_float32():
    rows = torch.tensor([[1.0, 0.0], [0.6, 0.8], [0.6, 0.8]])
    assert rerank(rows, [9.0, 0.0, 8.0], 2, diversity=1).tolist() == [0, 2]


def test_nothing_to_rank_gives_nothing():
    assert rerank([], [], 3).shape == (0,)
    assert rerank(torch.ones(2, 0, 4), torch.ones(2, 0), 3).shape == (2, 0)
    assert rerank(torch.ones(0, 5, 4), torch.ones(0, 5), 3).shape == (0, 3)


@pytest.mark.parametrize("k", [2, 30])
def test_it_waits_for_the_device_once(k):
    with warned_if(k > ROWS.shape[1]):
        assert synchronisations(lambda: rerank(ROWS, SCORES, k, mask=SCORES > -1)) == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"k": 0}, "at least 1"),
        ({"diversity": 1.5}, "from 0 to 1"),
        ({"diversity": float("nan")}, "from 0 to 1"),
        ({"scores": SCORES[1:]}, r"scores has shape \(39,\)"),
        (
            {"scores": SCORES.expand(3, 40), "embeddings": ROWS.expand(2, 40, 12)},
            "scores has shape",
        ),
        ({"mask": [True]}, "mask has shape"),
        ({"mask": torch.arange(40)}, "other than 0 and 1"),
        ({"embeddings": SCORES}, "a row for each candidate"),
        ({"scores": SCORES.index_fill(0, torch.tensor(7), torch.nan)}, "scores, first in row 7"),
        (
            {"embeddings": ROWS.index_fill(0, torch.tensor(9), torch.inf)},
            "embeddings, first in row 9",
        ),
        ({"kernel": "precomputed"}, "must be square"),
    ],
)
def test_bad_input_is_explained(changes, message):
    with pytest.raises(ValueError, match=message):
        rerank(**{"embeddings": ROWS, "scores": SCORES, "k": 3} | changes)
