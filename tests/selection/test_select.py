import contextlib
import itertools
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.datasets import load_digits
from sklearn.metrics.pairwise import cosine_similarity

from torch_coredpp import KDPP, LowRankWarning, diverse_loader, nearest_picks, select
from torch_coredpp.kernels import RBF
from torch_coredpp.selection.objectives import log_determinant

from ..oracles import (
    FALSE_ALARM,
    clusters,
    fits,
    kdpp_law,
    minor,
    naive_greedy,
    normalised,
    points,
    rbf,
    rng,
)

METHODS = pytest.mark.parametrize("method", ["sample", "greedy", "representative", "farthest"])


@given(
    st.integers(0, 999), st.integers(1, 12), st.sets(st.integers(0, 39), max_size=4), st.booleans()
)
def test_greedy_equals_a_naive_greedy(seed, k, held, precomputed):
    rows, quality = points(40, 5, seed), (points(1, 40, seed + 1)[0] / 3).exp().numpy()
    kernel = rbf(rows, 2.0)
    expected = naive_greedy(kernel * np.outer(quality, quality), k, sorted(held))
    data, name = (kernel, "precomputed") if precomputed else (rows, RBF(2.0))
    found = select(data, k, method="greedy", kernel=name, quality=quality, given=held)
    assert found.tolist() == expected


@pytest.mark.parametrize("float64_work", [0, 1e9])
def test_lazy_blocks_change_no_pick(monkeypatch, switch, float64_work):
    monkeypatch.setattr(log_determinant._LazyResiduals, "largest_pool", 24)
    switch(float64_work=float64_work, plain_bytes=0)
    rows = points(500, 40, dtype=torch.float32)
    expected = naive_greedy((rows.double() @ rows.double().T).numpy(), 30, [7])
    assert select(rows, 30, method="greedy", kernel="linear", given=[7]).tolist() == expected


def test_greedy_reaches_the_determinant_of_pyversity():
    peer = pytest.importorskip("pyversity.strategies.dpp")
    rows = load_digits().data
    theirs = peer.dpp(rows, np.ones(len(rows)), 40, diversity=1.0).indices
    # All first picks tie, and the two break that tie differently.
    ours = [theirs[0], *select(rows, 39, method="greedy", kernel="cosine", given=theirs[:1])]
    logs = [np.linalg.slogdet(cosine_similarity(rows[picks]))[1] for picks in (theirs, ours)]
    assert logs[1] == pytest.approx(logs[0], abs=1e-3)


def test_a_sample_follows_the_kdpp_given_the_items_held():
    rows, quality = points(7, 2), np.array([1, 9, 2, 1, 0.5, 0, 1])
    kernel = rbf(rows, 1.0)
    law = normalised(
        {
            pair: minor(kernel, [1, 5, *pair]) * quality[list(pair)].prod() ** 2
            for pair in itertools.combinations([0, 2, 3, 4, 6], 2)
        }
    )
    draws = [
        select(rows, 2, kernel=RBF(1.0), quality=quality, given=[1, 5], seed=seed)
        for seed in range(1000)
    ]
    assert fits(torch.stack(draws), law)


def test_a_sample_through_the_coreset_is_as_diverse_as_an_exact_one():
    rows = load_digits().data
    exact = KDPP(rbf(rows, 35.0), 20)
    draws = torch.stack([select(rows, 20, kernel=RBF(35.0), seed=seed) for seed in range(40)])
    truth = exact.log_prob(exact.sample(1000, generator=rng()))
    assert stats.ks_2samp(exact.log_prob(draws), truth).pvalue > FALSE_ALARM


@METHODS
@pytest.mark.parametrize(
    "given", [[1, 5], [5, 1, 5], torch.arange(10) % 4 - torch.arange(10) // 9 == 1]
)
def test_given_items_are_not_returned_and_indices_do_not_shift(method, given):
    found = select(points(10, 8), 8, method=method, given=given)
    assert sorted(found.tolist()) == [0, 2, 3, 4, 6, 7, 8, 9]


@METHODS
@pytest.mark.parametrize("size", [10, 400])
@pytest.mark.parametrize("kernel", ["rbf", "precomputed", lambda a, b: RBF(3.0)(a, b)])
def test_given_items_repel(method, size, kernel):
    rows = clusters(4, size, spread=0.01)
    data = rbf(rows, 3.0) if kernel == "precomputed" else rows
    found = select(data, 2, method=method, kernel=kernel, given=[0, 2 * size], seed=0)
    assert sorted((found // size).tolist()) == [1, 3]


@METHODS
@pytest.mark.parametrize(
    ("rows", "kernel", "k", "given"),
    [
        (points(10, 2), "linear", 5, None),
        (points(10, 2), "linear", 5, [0, 1, 2]),
        (torch.ones(10, 3), "rbf", 8, None),
        (torch.zeros(10, 3), "cosine", 10, None),
        (points(3000, 2), "cosine", 20, [4]),
    ],
)
def test_low_rank_still_gives_k_distinct_items(method, rows, kernel, k, given):
    by_determinant = method in ("sample", "greedy")
    with pytest.warns(LowRankWarning) if by_determinant else contextlib.nullcontext():
        found = select(rows, k, method=method, kernel=kernel, given=given)
    assert len(set(found.tolist()) - set(given or ())) == len(found) == k


@METHODS
def test_zero_quality_is_never_chosen(method):
    quality = torch.arange(3000) % 100 == 0
    assert quality[select(points(3000, 5), 25, method=method, quality=quality)].all()


def test_seeds_repeat_and_greedy_needs_none(rows):
    before = torch.get_rng_state()
    assert torch.equal(select(rows, 5, seed=1), select(rows, 5, seed=1))
    assert not torch.equal(select(rows, 5, seed=1), select(rows, 5, seed=2))
    assert torch.equal(select(rows, 5, method="greedy"), select(rows, 5, method="greedy"))
    assert torch.equal(torch.get_rng_state(), before)


@METHODS
def test_sizes_at_the_edge(method):
    assert select([[1.0]], 1, method=method).tolist() == [0]
    assert len(select(points(10, 2), 0.25 + 1e-9, method=method)) == 3
    assert len(select(points(10, 2), np.float32(0.01), method=method)) == 1
    for share in (0.0, 1.0, 2.5, float("nan")):
        with pytest.raises(TypeError, match="strictly between"):
            select(points(10, 2), share, method=method)
    for k, held, message in [
        (0, None, "at least 1"),
        (11, None, "between 1 and 10"),
        (9, [1, 5], "not given"),
        (1, range(10), "more items"),
        (1, [10], "out of range"),
    ]:
        with pytest.raises(ValueError, match=message):
            select(points(10, 2), k, method=method, given=held)


@pytest.mark.parametrize("kernel", ["cosine", "linear", "precomputed"])
@pytest.mark.parametrize("k", [20, 29, 45])
def test_beyond_the_rank_greedy_takes_copies_last(kernel, k):
    rows = points(30, 4).repeat_interleave(3, 0)
    quality = (torch.rand(30) + 0.1).repeat_interleave(3) + 0.01 * torch.rand(90)
    data = (
        (rows[::3] @ rows[::3].T).repeat_interleave(3, 0).repeat_interleave(3, 1)
        if kernel == "precomputed"
        else rows
    )
    with pytest.warns(LowRankWarning):
        found = select(data, k, method="greedy", kernel=kernel, quality=quality, given=[0])
    assert len(found.unique()) == k
    assert len(set((found[:29] // 3).tolist()) - {0}) == min(k, 29)


@METHODS
def test_progress_shows_on_request_and_changes_no_pick(method, capsys):
    rows = points(1500, 6)
    quiet = select(rows, 7, method=method, seed=0)
    assert capsys.readouterr() == ("", "")
    assert torch.equal(select(rows, 7, method=method, seed=0, progress=True), quiet)
    assert "Selecting: 100%" in capsys.readouterr().err


@pytest.mark.parametrize("method", ["greedy", "representative", "farthest"])
@pytest.mark.parametrize("dim", [2, 30])
def test_a_prefix_is_the_smaller_selection(method, dim):
    rows = points(2000, dim)
    assert torch.equal(select(rows, 400, method=method)[:10], select(rows, 10, method=method))


def test_a_free_bandwidth_is_halved_until_greedy_picks_spread_evenly():
    rows = torch.rand(3000, 2, generator=rng())
    # A grid of 400 has a spacing of 0.05, and uniform picks come within 0.002.
    assert torch.pdist(rows[select(rows, 400, method="greedy")]).min() > 0.012


@pytest.mark.parametrize("method", ["sample", "greedy"])
@pytest.mark.parametrize("options", [{}, {"labels": torch.arange(3000) % 50}])
def test_low_rank_is_reported_on_every_path(small_clusters, method, options):
    small_clusters()
    with pytest.warns(LowRankWarning, match="rank 8"):
        select(points(3000, 8), 600, method=method, kernel="cosine", seed=0, **options)


def test_a_sample_takes_each_of_some_copies_in_proportion_to_its_weight():
    rows, quality = points(4, 2)[[0, 0, 1, 2, 2, 3]], np.array([1, 2, 1, 0.5, 1, 1])
    options = {"kernel": RBF(1.0), "quality": quality}
    draws = torch.stack([select(rows, 2, seed=seed, **options) for seed in range(500)])
    assert fits(draws, kdpp_law(rbf(rows, 1.0), 2, quality))


@pytest.mark.parametrize(
    "labels",
    [
        ["a", "b", np.nan],
        [0, 1, np.inf],
        np.ma.masked_equal([0, 1, 2], 2),
        np.array(["2020", "2021", "NaT"], "M8[Y]"),
    ],
)
def test_a_missing_label_is_refused(labels):
    with pytest.raises(ValueError, match="missing"):
        select(points(3, 2), 2, labels=labels)


def test_an_exact_request_that_memory_cannot_hold_is_refused_before_any_value_is_read():
    rows = torch.full((1, 4), torch.nan).expand(2_000_000, 4)
    for method, k in (("sample", 5), ("greedy", 0.9)):
        with pytest.raises(MemoryError, match="Leave out exact=True"):
            select(rows, k, method=method, exact=True)


@pytest.mark.parametrize("device", ["cuda:99", "meta", "nowhere"])
def test_a_missing_device_is_refused_at_once(device):
    rows = torch.full((9, 2), torch.nan)
    for call in (
        partial(select, rows, 2),
        partial(nearest_picks, rows, [0]),
        partial(diverse_loader, rows, rows, 2),
    ):
        with pytest.raises(ValueError, match="is not available"):
            call(device=device)
