import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics.pairwise import cosine_similarity

from benchmarks.measuring.operations import Operations
from torch_coredpp import deduplicate, nearest_picks
from torch_coredpp.clusters.neighbours import WithinMargin
from torch_coredpp.duplicates import deduplication
from torch_coredpp.duplicates.recall import Calibration
from torch_coredpp.kernels import RBF

from ..oracles import gaps, naive_sources, points, rbf
from ..probes import LargestAllocation
from ..selection.paths import switched


@pytest.mark.filterwarnings("ignore:.*rows of zeros")
@given(
    st.integers(0, 999),
    st.floats(0.5, 0.999),
    st.booleans(),
    st.sampled_from(["cosine", "rbf", "precomputed"]),
)
def test_it_equals_a_plain_sweep(seed, threshold, ranked, name):
    rows = points(80, 3, seed)
    rows[70:], rows[5:7] = rows[10:20], 0
    quality = points(1, 80, seed + 1)[0].abs().round().numpy() if ranked else None
    matrix = cosine_similarity(rows) if name == "cosine" else rbf(rows, 1.0)
    data, kernel = (
        (matrix, name) if name == "precomputed" else (rows, RBF(1.0) if name == "rbf" else name)
    )
    found = deduplicate(data, threshold, kernel=kernel, quality=quality)
    expected = naive_sources(matrix, threshold, quality)
    dropped, sources = expected >= 0, found.source.numpy()
    assert found.keep.tolist() == np.flatnonzero(~dropped).tolist()
    # An exact copy follows its original, and any other item goes to its best match.
    single = [*range(5), *range(7, 10), *range(20, 70)]
    np.testing.assert_allclose(*(matrix[single, some[single]] for some in (sources, expected)))
    assert (sources[sources[dropped]] == -1).all()
    np.testing.assert_allclose(found.similarity, matrix[range(80), sources] * dropped, 1e-6)
    assert found.recall == (1, 0)


def test_a_chain_does_not_collapse():
    angles = torch.arange(9) * 0.2
    found = deduplicate(torch.stack([angles.cos(), angles.sin()], 1), np.cos(0.3))
    assert found.keep.tolist() == [0, 2, 4, 6, 8]


def test_float32_decides_no_close_call():
    rows = points(300, 64, dtype=torch.float32)
    rows[100:200], rows[200:] = 4 * rows[:100], rows[:100] + 3e-4 * rows[200:]
    assert deduplicate(rows, 1).keep.tolist() == [*range(100), *range(200, 300)]


def test_against_drops_only_what_copies_the_other_set():
    rows, test = points(200, 3), points(30, 3, seed=1)
    matrix = cosine_similarity(rows, test)
    found = deduplicate(rows, 0.98, against=test.numpy())
    assert found.source.tolist() == np.where(matrix.max(1) >= 0.98, matrix.argmax(1), -1).tolist()
    assert 0 < len(found.keep) < 200


def test_too_many_pairs_to_list_change_no_result(monkeypatch):
    monkeypatch.setattr(deduplication, "_FEWEST_PAIRS", 100)
    monkeypatch.setattr(deduplication, "_PAIRS_PER_ITEM", 1)
    rows = points(400, 3)
    expected = naive_sources(cosine_similarity(rows), 0.9)
    source = deduplicate(rows, 0.9).source
    assert (source < 0).tolist() == (expected < 0).tolist()
    assert torch.cosine_similarity(rows, rows[source])[source >= 0].min() >= 0.9
    assert (source[source[source >= 0]] == -1).all()


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_mass_of_copies_takes_little_memory(noise):
    rows = 1 + noise * points(30_000, 8, dtype=torch.float32)
    with LargestAllocation() as largest:
        found = deduplicate(rows)
    assert (found.keep.tolist(), found.source[1:].any()) == ([0], False)
    assert largest.bytes < 2e8


@pytest.mark.parametrize("leaks", [False, True])
@pytest.mark.parametrize("recall", [0.5, 0.99])
def test_by_clusters_every_match_is_true_and_the_recall_is_honest(small_clusters, leaks, recall):
    small_clusters()
    originals = points(5000, 24, dtype=torch.float32)
    copies = originals[:2500] + 0.25 * points(2500, 24, seed=1, dtype=torch.float32)
    rows = torch.cat([originals, copies])
    if leaks:
        found = deduplicate(originals, 0.9, against=copies, recall=recall)
        rows = originals
        sources = copies
    else:
        found, sources = deduplicate(rows, 0.9, recall=recall), rows
        assert (found.source[found.source[found.source >= 0]] == -1).all()
    dropped = found.source >= 0
    assert (
        torch.cosine_similarity(rows[dropped], sources[found.source[dropped]]).min() >= 0.9 - 1e-6
    )
    left = cosine_similarity(rows[~dropped], copies if leaks else None) >= 0.9
    truth = dropped.sum() / (dropped.sum() + (left if leaks else np.tril(left, -1)).any(1).sum())
    assert abs(found.recall.value - truth) < 3 * found.recall.standard_error < 0.06
    assert truth > 0.98 if recall == 0.99 else 0.5 < truth < 0.9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 0}, "above 0 and at most 1"),
        ({"recall": 0}, "recall must be above 0"),
        ({"device": "nowhere"}, "is not available"),
        ({"threshold": 95}, "above 0 and at most 1"),
        ({"threshold": float("nan")}, "above 0 and at most 1"),
        ({"against": points(4, 2)}, "against has rows of width 2"),
        ({"against": points(4, 3), "quality": torch.ones(9)}, "does not combine"),
        ({"quality": torch.ones(8)}, "quality has shape"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises(ValueError, match=message):
        deduplicate(points(9, 3), **options)


@pytest.mark.parametrize("kernel", ["rbf", "linear", "cosine", lambda a, b: RBF(2.0)(a, b)])
def test_nearest_picks_are_the_nearest(kernel):
    rows, picks = points(3000, 5), torch.arange(2500, 0, -1)
    space = torch.nn.functional.normalize(rows) if kernel == "cosine" else rows
    assert torch.equal(
        nearest_picks(rows, picks, kernel=kernel), torch.cdist(space, space[picks]).argmin(1)
    )


def test_by_clusters_they_nearly_always_are(small_clusters):
    small_clusters()
    rows = points(6000, 6)
    rows[1] = rows[0]
    found = nearest_picks(rows, range(2000))
    assert torch.equal(found[:2000], torch.arange(2000))
    assert (
        (rows - rows[found]).square().sum(1) <= gaps(rows, rows[:2000]) + 1e-9
    ).float().mean() > 0.98
    with pytest.raises(ValueError, match="one or more indices"):
        nearest_picks(rows, [])


def planted(kind, count=4000, dim=96):
    """Rows, the last fifth of which are near copies of others, at a cosine of about 0.93."""
    rows = points(count, dim, dtype=torch.float32)
    if kind != "noise":
        rows = rows * torch.arange(1, dim + 1) ** -0.7 + (kind == "anisotropic") * 0.1
    copied, noise = rows[: count // 5], points(count // 5, dim, seed=1, dtype=torch.float32)
    rows[-len(copied) :] = copied + 0.38 * copied.norm(dim=1, keepdim=True) * noise / dim**0.5
    return rows[rows[:, 0].argsort()] if kind == "sorted" else rows


def search_for(kind, name):
    """The data, the kernel and the matrix of its values."""
    rows = planted(kind)
    units = torch.nn.functional.normalize(rows)
    matrix = (units @ units.T).double().numpy()
    return {
        "cosine": (rows, "cosine", matrix),
        "linear": (units, "linear", matrix),
        "rbf": (units + 50, RBF(1.0), np.exp(matrix - 1)),
        "callable": (units, lambda a, b: a @ b.T, matrix),
    }[name]


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("noise", "cosine"),
        ("anisotropic", "cosine"),
        *(("sorted", name) for name in ("cosine", "linear", "rbf", "callable")),
    ],
)
@pytest.mark.parametrize("leaks", [False, True])
def test_the_recall_asked_for_is_reached_within_the_stated_error(switch, kind, name, leaks):
    switch(duplicate_pairs=500**2, search_rows=64)
    rows, kernel, matrix = search_for(kind, name)
    own, others = slice(None), slice(None)
    if leaks:
        # Every third row, so that many planted pairs have one row on each side.
        is_other = np.arange(len(rows)) % 3 == 0
        own, others = ~is_other, is_other
    options = {"kernel": kernel, "against": rows[others] if leaks else None}
    found = deduplicate(rows[own], 0.9, recall=0.97, seed=1, **options)
    matches = matrix[own][:, others] >= 0.9 + 1e-5
    is_kept = found.source.numpy() < 0
    np.testing.assert_allclose(
        found.similarity[~is_kept], matrix[own][:, others][~is_kept, found.source[~is_kept]], 1e-4
    )
    assert found.similarity[~is_kept].min() >= 0.9
    missed = (matches if leaks else np.tril(matches, -1) & is_kept).any(1) & is_kept
    truth = (~is_kept).sum() / ((~is_kept).sum() + missed.sum())
    assert found.recall.value >= 0.97
    assert abs(truth - found.recall.value) <= 3 * found.recall.standard_error
    whole = deduplicate(rows[own], 0.9, recall=1.0, **options)
    is_kept = whole.source.numpy() < 0
    assert not ((matches if leaks else np.tril(matches, -1) & is_kept).any(1) & is_kept).any()
    assert whole.recall == (1, 0)


def test_a_search_that_falls_short_is_widened(monkeypatch, switch):
    switch(duplicate_pairs=500**2, search_rows=64)
    monkeypatch.setattr(Calibration, "rule_for", lambda *_: WithinMargin(0.0, 1.0))
    assert torch.equal(
        deduplicate(planted("noise"), 0.9).keep, deduplicate(planted("noise"), 0.9, recall=1).keep
    )


def test_exact_leaks_are_found_however_narrow_the_search(switch):
    switch(duplicate_pairs=0, search_rows=0)
    train = points(3000, 64, dtype=torch.float32)
    found = deduplicate(train[1000:2000].double(), against=train, recall=0.01)
    assert found.source.tolist() == [*range(1000, 2000)]
    # Copies within the first set are no leaks.
    assert len(deduplicate(train[:9].repeat(2, 1), against=train[9:]).keep) == 18


def test_rows_of_zeros_are_counted_in_a_warning():
    with pytest.warns(UserWarning, match="1,500 of the embeddings are rows of zeros.*any"):
        assert len(deduplicate(torch.cat([points(50, 64), torch.zeros(1500, 64)])).keep) == 1550


def test_long_sorted_runs_take_few_products_and_little_memory():
    frames = points(12, 32).repeat_interleave(1500, 0) + 0.02 * points(18_000, 32, seed=1)
    with LargestAllocation() as largest, Operations() as counted:
        assert deduplicate(frames).keep.tolist() == [*range(0, 18_000, 1500)]
    assert largest.bytes < 4e7
    assert counted.arithmetic.total() < 0.2 * 18_000**2 * 32


def test_groups_are_each_kept_item_and_then_its_copies():
    rows = torch.eye(4)[[0, 1, 2, 1, 0, 1, 3]]
    found = deduplicate(rows, quality=[1, 1, 1, 2, 1, 1, 1])
    assert [group.tolist() for group in found.groups()] == [[0, 4], [3, 1, 5]]
    assert deduplicate(torch.eye(3)).groups() == []
    keep, *_ = leaks = pickle.loads(pickle.dumps(deduplicate(rows, against=rows[:1])))
    assert (len(leaks), keep.tolist()) == (4, [1, 2, 3, 5, 6])
    with pytest.raises(ValueError, match=r"against=.*Read source"):
        leaks.groups()


def test_against_no_rows_keeps_everything():
    rows = torch.ones(5, 3)
    for nothing in (rows[:0], []):
        found = deduplicate(rows, against=nothing)
        assert (found.keep.tolist(), found.recall) == ([0, 1, 2, 3, 4], (1, 0))


def moved_to_cosine(rows, cosine, directions):
    away = torch.nn.functional.normalize(directions - (directions * rows).sum(1, True) * rows)
    return cosine * rows + (1 - cosine**2) ** 0.5 * away


def test_the_stated_recall_counts_every_repeat_of_a_missed_row():
    train, test = (torch.nn.functional.normalize(points(3000, 24, seed)) for seed in (0, 1))
    train[:1500] = moved_to_cosine(test[:1500], 0.96, points(1500, 24, seed=2))
    with switched(duplicate_pairs=0, search_rows=64):
        found = deduplicate(train.repeat(8, 1), 0.95, against=test, recall=0.8)
    true = (found.source.view(8, -1)[:, :1500] >= 0).double().mean()
    assert true < 0.97
    assert abs(found.recall.value - true) < 4 * found.recall.standard_error


@pytest.mark.parametrize("seed", range(3))
def test_rare_copies_are_found_even_if_they_differ_along_the_leading_axes(seed):
    rows = points(20_000, 160, seed, torch.float32) * torch.arange(1, 161) ** -0.4
    rows = torch.nn.functional.normalize(rows)
    directions = points(200, 160, 9, torch.float32) * (torch.arange(160) < 5)
    rows[-200:] = moved_to_cosine(rows[:200], 0.952, directions)
    with switched(duplicate_pairs=0):
        found = deduplicate(rows, 0.95, seed=seed)
    assert (found.source[-200:] >= 0).float().mean() >= 0.97


def test_qualities_are_only_compared_so_they_may_be_negative():
    rows = torch.eye(3).repeat(2, 1)
    assert deduplicate(rows, quality=[-5, -1, -2, -1, -5, 1]).keep.tolist() == [1, 3, 5]
    with pytest.raises(ValueError, match="NaN or infinity in quality"):
        deduplicate(rows, quality=[-5, -1, -2, -1, -5, np.nan])
