"""Data on which float32, or a look at a sample, would give wrong answers, against float64."""

import h5py
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from torch_coredpp import (
    CoreDPP,
    DiversePool,
    LowRankWarning,
    deduplicate,
    nearest_picks,
    rerank,
    select,
)
from torch_coredpp.kernels import RBF

from ..oracles import gaps, naive_sources, points, rng
from ..probes import LargestAllocation
from .checks import count_checks
from .paths import switched


@st.composite
def dense_minorities(draw):
    """Rows spread widely, of which some lie in one tiny cluster far from the middle."""
    random = np.random.default_rng(draw(st.integers(0, 999)))
    width = draw(st.sampled_from([1, 2, 3, 12]))
    count = int(300 * draw(st.sampled_from([0.05, 0.3, 0.45])))
    rows = random.uniform(-50, 50, (300, width))
    rows[:count] = 45 + 10.0 ** draw(st.integers(-4, -1)) * random.normal(size=(count, width))
    rows = np.unique(rows.astype(draw(st.sampled_from([np.float32, np.float64]))), axis=0)
    return random.permutation(rows)


@given(dense_minorities(), st.integers(1, 120), st.sampled_from(["rbf", "linear"]))
def test_every_item_gets_its_nearest_pick(rows, count, kernel):
    distances = cdist(rows, rows[:count], "sqeuclidean")
    found = nearest_picks(rows, range(count), kernel=kernel).numpy()
    np.testing.assert_allclose(distances[range(len(rows)), found], distances.min(1), atol=1e-11)


@given(dense_minorities(), st.sampled_from([0.2, 0.9]), st.sampled_from([0, 1, 8]))
def test_farthest_picks_gain_what_those_of_the_plain_loop_do(rows, share, quality_decades):
    quality = 10 ** (quality_decades * np.random.default_rng(0).random(len(rows)))
    squared = cdist(rows, rows, "sqeuclidean")
    k = int(share * len(rows))

    picks = select(rows, k, method="farthest", quality=quality, given=[0]).tolist()
    # Distances tie on float32's grid, so each pick is judged after the picks that came before it.
    gains = quality**2 * np.minimum.accumulate(squared[[0, *picks[:-1]]])
    np.testing.assert_allclose(
        gains[range(k), picks], gains.max(1), rtol=0.02, atol=1e-11 * quality.max() ** 2
    )


@given(dense_minorities(), st.sampled_from([1e-4, 1e-2, 1]))
def test_duplicates_within_a_dense_minority_are_those_of_brute_force(rows, bandwidth):
    similarity = np.exp(-cdist(rows, rows, "sqeuclidean") / (2 * bandwidth**2))
    found = deduplicate(rows, 0.6, kernel=RBF(bandwidth))
    assert np.array_equal(found.source >= 0, naive_sources(similarity, 0.6) >= 0)


def test_the_screen_still_rules_out_pairs_within_a_dense_minority(monkeypatch):
    rows = 100 * torch.rand(2000, 2, generator=rng(), dtype=torch.float64)
    rows[:600] = 5 + 0.1 * points(600, 2)
    checked = count_checks(monkeypatch)
    deduplicate(rows, 0.6, kernel=RBF(1e-3))
    assert 0 < sum(checked) < 100


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize("kernel", ["linear", "cosine", lambda a, b: a @ b.T])
@pytest.mark.parametrize("against", [False, True])
def test_copies_match_at_a_threshold_of_one_in_any_precision(dtype, kernel, against):
    rows = torch.nn.functional.normalize(
        points(200, 48).to(torch.promote_types(dtype, torch.float32))
    )
    copies = (3 * rows if kernel == "cosine" else rows).to(dtype)
    if against:
        found = deduplicate(copies, 1.0, kernel=kernel, against=rows.to(dtype)).source
    else:
        found = deduplicate(torch.cat([rows.to(dtype), copies]), 1.0, kernel=kernel).source[200:]
    assert found.tolist() == list(range(200))


def test_half_precision_is_forgiven_in_rows_that_are_loaded_from_disk(tmp_path):
    rows = torch.nn.functional.normalize(points(100, 8))
    with h5py.File(tmp_path / "half.h5", "w") as file:
        file["rows"] = torch.cat([rows, 3 * rows]).half().numpy()
        assert deduplicate(file["rows"], 1.0).source[100:].tolist() == list(range(100))


def test_a_value_beyond_the_inputs_rounding_is_no_match():
    rows = torch.tensor([[1, 0], [0.95 - 1e-6, (1 - (0.95 - 1e-6) ** 2) ** 0.5]])
    for kernel in ("cosine", "linear"):
        assert len(deduplicate(rows, 0.95, kernel=kernel).keep) == 2


@pytest.mark.parametrize("ratio", [1e4, 1e8, 1e12])
def test_a_few_items_of_extreme_quality_leave_the_rest_covered(ratio):
    rows = points(4000, 6, dtype=torch.float32)

    def distance(ratio):
        quality = torch.ones(4000).double().index_fill(0, torch.arange(30), ratio)
        with switched(facility_location_pairs=0, cluster_sizes=(400, 400)):
            picks = select(rows, 200, method="representative", quality=quality)
        assert set(range(30)) <= set(picks.tolist())
        return gaps(rows, rows[picks]).mean()

    mild, random = distance(50), gaps(rows, rows[:200]).mean()
    assert distance(ratio) - mild < 0.1 * (random - mild)


def test_the_exact_path_keeps_to_its_memory_in_float64():
    rows = points(3000, 1, dtype=torch.float32)
    with switched(facility_location_pairs=3000**2), LargestAllocation() as largest:
        select(rows, 1, method="representative")
    assert largest.bytes <= 4 * 3000**2


def tanimoto(a, b):
    both = a @ b.mT
    return both / (a.sum(-1).unsqueeze(-1) + b.sum(-1).unsqueeze(-2) - both)


CALLS = [
    *(
        lambda rows, kernel, method=method: select(rows, 6, method=method, kernel=kernel)
        for method in ("farthest", "greedy", "representative", "sample")
    ),
    lambda rows, kernel: deduplicate(rows, kernel=kernel),
    lambda rows, kernel: nearest_picks(rows, [0, 1], kernel=kernel),
    lambda rows, kernel: CoreDPP(3, kernel=kernel).fit(rows),
]


@given(st.sampled_from(CALLS), st.sampled_from([40, 1500]), st.integers(2, 1499))
def test_a_row_on_which_the_kernel_is_undefined_is_named(call, count, row):
    bits = torch.rand(count, 64, generator=rng()) < 0.3
    bits[row % count] = False
    with pytest.raises(ValueError, match=f"for row {row % count} with itself"):
        call(bits, tanimoto)


@pytest.mark.parametrize("call", [CALLS[2], CALLS[4]])
def test_so_is_a_single_pair_that_is_compared(call):
    rows = points(1500, 3)
    rows[[700, 1300], 0] = torch.tensor([7.0, -7.0]).double()

    def kernel(a, b):
        values = (-torch.cdist(a, b)).exp()
        return values.masked_fill(a[:, :1] * b[:, 0] == -49, torch.nan)

    with pytest.raises(ValueError, match=r"rows that begin \[-?7\.0, .* and \[-?7\.0, "):
        call(rows, kernel)


@pytest.mark.parametrize("width", [2, 3, 16])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_pooling_exact_copies_changes_nothing_in_few_columns(width, dtype):
    rows = points(96, width, seed=1, dtype=dtype).repeat(3, 1)
    out = DiversePool(96).eval()(rows)
    torch.testing.assert_close(out.unpool(out.embeddings), rows)


@pytest.mark.parametrize("kernel", ["cosine", "linear"])
@pytest.mark.parametrize("batch", [(), (3,)])
def test_reranking_beyond_the_width_warns_and_its_remedy_works(kernel, batch):
    items, scores = points(60, 8), points(1, 60, seed=1)[0]
    rows = torch.cat([items, items + 0.01 * points(60, 8, seed=2)]).expand(*batch, -1, -1)
    rerank(rows, scores.repeat(2), 8, kernel=kernel)
    rerank(rows, scores.repeat(2), 20, kernel=kernel, diversity=0)
    with pytest.warns(LowRankWarning, match="kernel='rbf'"):
        rerank(rows, scores.repeat(2), 20, kernel=kernel)
    assert len((rerank(rows, scores.repeat(2), 20, kernel="rbf") % 60).unique()) == 20
