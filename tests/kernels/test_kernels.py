import numpy as np
import pytest
import torch
from scipy.spatial.distance import pdist
from sklearn.metrics import pairwise

from torch_coredpp import CoreDPP
from torch_coredpp.items.data_set import DataSet
from torch_coredpp.items.ranks import Ranks
from torch_coredpp.kernels import RBF, Cosine, Linear

from ..oracles import coreset_law, fits, points, rbf, rng


@pytest.mark.parametrize(
    ("kernel", "oracle"),
    [
        (RBF(2.0), lambda a, b: pairwise.rbf_kernel(a, b, gamma=1 / 8)),
        (Cosine(), pairwise.cosine_similarity),
        (Linear(), pairwise.linear_kernel),
    ],
)
def test_values_equal_scikit_learn(kernel, oracle):
    a, b = points(7, 3), points(5, 3, seed=1)
    a[2] = 0
    np.testing.assert_allclose(kernel(a, b), oracle(a, b), atol=1e-12)
    np.testing.assert_allclose(kernel(a.expand(2, 7, 3), b)[1], oracle(a, b), atol=1e-12)


def test_rbf_does_not_cancel_far_from_the_origin():
    rows = (points(20, 5) + 1e4).float()
    np.testing.assert_allclose(RBF(1.0)(rows, rows), rbf(rows, 1.0), atol=1e-5)


def test_similarities_under_a_wide_kernel_keep_their_digits():
    rows = points(20, 5).float()
    fitted = DataSet(Ranks(None, rows.device), rows, RBF(1e4)).prepare().items.fitted
    expected = rbf(rows, 1e4)[:10, 10:] - 1
    np.testing.assert_allclose(fitted.similarities(rows[:10], rows[10:]), expected, rtol=1e-4)


def test_the_default_bandwidth_follows_the_median_among_distinct_rows():
    rows = points(42, 5)
    repeated = torch.cat([rows, rows[:1].expand(300, 5)])
    dpp = CoreDPP(3, seed=0).fit(repeated)
    assert 2 * dpp.kernel.bandwidth**2 == pytest.approx(np.median(pdist(rows)) ** 2)


def test_only_an_automatic_bandwidth_follows_a_rebuild(rows):
    for kernel, growth in [(RBF(), 10), (RBF(2.0), 1), (RBF(learnable=True), 1)]:
        dpp = CoreDPP(3, kernel=kernel, seed=0).fit(rows)
        before = kernel.bandwidth
        assert dpp.rebuild(10 * rows).kernel.bandwidth == pytest.approx(growth * before)


@pytest.mark.parametrize("bandwidth", [0, -1, float("nan"), "auto"])
def test_a_bad_bandwidth_is_explained(bandwidth):
    with pytest.raises(ValueError, match="positive, finite"):
        RBF(bandwidth)


MIXING = points(3, 3, dtype=torch.float32)


@pytest.mark.parametrize(
    "function",
    [
        lambda a, b: (-torch.cdist(a, b, p=1)).exp(),
        lambda a, b: 1 + (a @ MIXING) @ (b @ MIXING).T,
        lambda a, b: pairwise.laplacian_kernel(a, b),
    ],
)
@pytest.mark.parametrize("precomputed", [False, True])
def test_any_callable_or_its_matrix_serves(function, precomputed):
    rows = points(11, 3, dtype=torch.float32)
    matrix = np.asarray(function(rows, rows), dtype=float)
    dpp = CoreDPP(3, 5, kernel="precomputed" if precomputed else function, seed=0)
    dpp.fit(matrix if precomputed else rows)
    assert fits(
        dpp.sample(20_000, generator=rng()), coreset_law(matrix, dpp.partition, dpp.cores, 3)
    )


def test_running_out_of_memory_is_not_taken_for_a_wrong_dtype(rows):
    dtypes = []

    def hungry(a, b):
        dtypes.append(a.dtype)
        raise torch.cuda.OutOfMemoryError("CUDA out of memory")

    with pytest.raises(torch.cuda.OutOfMemoryError):
        CoreDPP(2, kernel=hungry).fit(rows)
    assert dtypes == [torch.float64]
