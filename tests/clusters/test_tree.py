import pytest
import torch

from torch_coredpp.clusters import copies
from torch_coredpp.clusters.copies import originals
from torch_coredpp.clusters.tree import split_into_clusters
from torch_coredpp.items.items import as_items, fit_kernel
from torch_coredpp.items.rows import Rows
from torch_coredpp.kernels import RBF

from ..oracles import clusters, points


def fitted(rows):
    return fit_kernel(as_items(Rows(rows), RBF(), rows.device), 1)


def split(rows):
    found = split_into_clusters(fitted(rows), torch.arange(5000), 100, 0)
    return found.members.split(found.sizes)


@pytest.mark.parametrize(
    "rows",
    [
        points(5000, 200),
        torch.ones(5000, 3),
        (8 * points(5000, 2)).exp(),
        clusters(2, 2500, spread=1e-9),
    ],
)
def test_any_rows_fall_into_groups_of_bounded_size(rows):
    groups = split(rows)
    assert torch.equal(torch.cat(groups).sort().values, torch.arange(5000))
    assert max(map(len, groups)) <= 100
    assert len(groups) < 400


def test_a_cluster_holds_similar_items():
    groups = split(clusters(5, 1000))
    assert all(len((group // 1000).unique()) == 1 for group in groups)


def test_only_equal_rows_are_copies_and_the_best_is_their_original():
    signs = 1.0 - 2 * (torch.arange(1 << 14).unsqueeze(1) >> torch.arange(14) & 1)
    rows = torch.cat([signs, signs[:2], 0 * signs[:2]])
    priority = torch.zeros(len(rows)).index_fill_(0, torch.tensor(1 << 14), 1)
    found = originals(fitted(rows), torch.arange(len(rows)), priority).tolist()
    assert found == [1 << 14, *range(1, (1 << 14) + 1), 1, *[(1 << 14) + 2] * 2]


def test_colliding_hashes_make_no_false_copy_and_hide_no_true_one(monkeypatch):
    hashes = copies._hashes
    monkeypatch.setattr(copies, "_hashes", lambda *given: hashes(*given) * (given[-1] > 0))
    found = originals(fitted(points(5, 3).repeat(2, 1)), torch.arange(10), torch.zeros(10))
    assert found.tolist() == [0, 1, 2, 3, 4] * 2
