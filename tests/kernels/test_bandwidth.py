import re
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist
from sklearn.datasets import load_breast_cancer, load_digits

from torch_coredpp import CoreDPP, rerank, select
from torch_coredpp.evaluation import report
from torch_coredpp.kernels import RBF
from torch_coredpp.support.randomness import fixed_sample

from ..oracles import clusters, gaps, kinds, points, redundant

SHARES = pytest.mark.parametrize("share", [0.5, 0.7, 0.85, 0.95, 0.99])


def chosen(rows):
    kernel = RBF()
    kernel(rows[:2], rows)
    return kernel.bandwidth


@SHARES
@pytest.mark.parametrize(("heavy", "outliers"), [(1, 0), (1, 5), (3, 0), (3, 5)])
def test_batches_reach_the_clusters_beside_the_copies(share, heavy, outliers):
    rows, labels = redundant(share, heavy, outliers)
    # Outliers take places of their own, in any k-DPP.
    k = 16 + outliers
    assert kinds(labels[CoreDPP(k, seed=0).fit(rows).sample(100)]) >= 7.5
    # At 99% copies, exact draws hold 8 kinds, give or take 1, and shuffled ones 1 to 3.
    assert kinds(labels[torch.stack([select(rows, k, seed=seed) for seed in range(2)])]) >= 6


@given(
    st.floats(0.5, 0.99),
    st.integers(1, 4),
    st.sampled_from([0, 3, 10]),
    st.sampled_from([0, 1e-4, 0.01, 0.1]),
    st.sampled_from([8, 64]),
    st.sampled_from([2000, 30_000]),
    st.integers(0, 99),
)
def test_the_bandwidth_has_the_scale_of_the_clusters_spacing(
    share, heavy, outliers, noise, dim, count, seed
):
    rows, _ = redundant(share, heavy, outliers, noise, dim, count, seed)
    assert 0.25 < chosen(rows) / dim**0.5 < 2


@pytest.mark.parametrize("outliers", [0, 3])
@pytest.mark.parametrize(
    "rows",
    [
        *(points(500, dim) for dim in (1, 2, 50)),
        *(points(500, dim).exp() for dim in (1, 3, 20)),
        points(500, 4) / points(500, 4, seed=1).abs().clamp_min(0.1),
        clusters(5, 100),
        torch.tensor(load_digits().data[:500]),
        torch.tensor(load_breast_cancer().data[:500]),
    ],
)
def test_ordinary_data_keeps_the_median(rows, outliers):
    rows = torch.cat([rows, 1e4 * rows.std() * points(outliers, rows.shape[1])])
    assert chosen(rows) == pytest.approx(np.median(pdist(rows)) / 2**0.5, rel=1e-3)


@pytest.mark.parametrize("share", [0.75, 0.85, 0.99])
def test_the_report_notices_a_bandwidth_from_inside_the_copies(share):
    rows, _ = redundant(share)
    inside = RBF(np.median(pdist(rows[:500])) / 2**0.5)
    for kernel, advice in [(inside, "Widen it from"), (RBF(8.0), "No sign")]:
        dpp = CoreDPP(16, kernel=kernel, seed=0).fit(rows)
        assert advice in report(dpp, rows, draws=20).advice["bandwidth"]


def spoilt(rows, kind):
    rows, few = rows.clone(), slice(len(rows) // 50)
    if kind == "filled rows":
        rows[few] = -9999
    elif kind == "filled values":
        rows[few] = torch.where(rows[few] > 1, -9999, rows[few])
    elif kind == "huge norms":
        rows[few] *= 1e4
    else:
        rows += 1e6
        rows[few, 0] += 3e4
    return rows


@pytest.mark.parametrize("kind", ["filled rows", "filled values", "huge norms", "a second site"])
def test_a_few_far_rows_spoil_neither_bandwidth_nor_precision(kind):
    clean = clusters(40, 100, dim=16)[torch.randperm(4000)]
    rows = spoilt(clean, kind)
    dpp = CoreDPP(16, seed=0).fit(rows)
    assert dpp.kernel.bandwidth == pytest.approx(chosen(clean), rel=0.1)
    for method in ("representative", "farthest"):
        # Each far row may take a pick, and every group should get one of the rest.
        picks = select(rows, 125, method=method)
        assert gaps(rows, rows[picks])[80:].max() < 2


@pytest.mark.parametrize("value", [-9999, 1e9])
def test_nor_do_they_spoil_reranking(value):
    rows, scores = clusters(10, 10, dim=16).float(), points(1, 100, seed=3)[0]
    rows[:3], scores[:3] = value, scores.max()
    found = rerank(rows, scores, 11, diversity=0.9, kernel="rbf")
    assert (found < 3).sum() == 1
    assert len((found[found >= 3] // 10).unique()) == 10


@pytest.mark.parametrize(("count", "dim", "scale"), [(1000, 8, 40), (3000, 32, 15)])
@pytest.mark.parametrize("outliers", [0, 5, 12, 25, 80])
def test_outliers_never_set_the_bandwidth_in_silence(count, dim, scale, outliers):
    rows = points(count, dim)
    usual = chosen(rows)
    rows[:outliers] *= scale
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        bandwidth = CoreDPP(16, seed=0).fit(rows).kernel.bandwidth
        select(rows, 16, method="greedy")
        select(rows, 16, method="farthest")
        CoreDPP(16, kernel=RBF(bandwidth)).fit(rows)
    if bandwidth == pytest.approx(usual, rel=0.2):
        assert not caught
    else:
        assert len(caught) == 2
        offered = re.findall(r"kernel=RBF\((.*?)\)", str(caught[0].message))
        assert list(map(float, offered)) == pytest.approx([bandwidth, usual], rel=0.2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("count", "outliers"), [(200, 6), (8000, 30)])
def test_a_handful_of_outliers_changes_nothing(count, outliers):
    rows = points(count, 8)
    usual = chosen(rows)
    rows[:outliers] *= 30
    assert CoreDPP(4, seed=0).fit(rows).kernel.bandwidth == pytest.approx(usual, rel=0.1)


@pytest.mark.filterwarnings("error")
def test_many_rows_beside_near_copies_set_the_bandwidth_without_a_warning():
    rows = points(1000, 8)
    rows[200:] *= 1e-3
    assert CoreDPP(4, seed=0).fit(rows).kernel.bandwidth > 1


def test_an_outlier_among_exact_copies_does_not_set_the_bandwidth():
    rows = torch.zeros(8000, 8, dtype=torch.float64)
    rows[:5] = points(5, 8)
    rows[fixed_sample(8000)[100]] = 1e6
    assert 0.5 < chosen(rows) < 5


def test_very_wide_rows_keep_the_median_from_a_smaller_sample():
    rows = points(600, 3000) * torch.linspace(1, 2, 600).unsqueeze(1)
    expected = np.median(pdist(rows)) / 2**0.5
    assert CoreDPP(4, seed=0).fit(rows).kernel.bandwidth == pytest.approx(expected, rel=0.02)
