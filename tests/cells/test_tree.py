import pytest
import torch

from torch_coredpp.cells.copies import originals
from torch_coredpp.cells.tree import split_into_cells
from torch_coredpp.items.binding import bind
from torch_coredpp.items.items import as_items
from torch_coredpp.items.rows import Rows
from torch_coredpp.kernels import RBF

from ..oracles import clusters, points


def bound(rows):
    return bind(as_items(Rows(rows), RBF(), rows.device), 1)


@pytest.mark.parametrize(
    "rows",
    [
        points(5000, 200),
        torch.ones(5000, 3),
        (8 * points(5000, 2)).exp(),
        clusters(2, 2500, spread=1e-9),
    ],
)
def test_any_rows_fall_into_cells_of_bounded_size(rows):
    cells = split_into_cells(bound(rows), torch.arange(5000), 100, 0).members
    assert torch.equal(torch.cat(cells).sort().values, torch.arange(5000))
    assert max(map(len, cells)) <= 100
    assert len(cells) < 400


def test_a_cell_holds_similar_items():
    cells = split_into_cells(bound(clusters(5, 1000)), torch.arange(5000), 100, 0).members
    assert all(len((cell // 1000).unique()) == 1 for cell in cells)


def test_only_equal_rows_are_copies_and_the_best_is_their_original():
    signs = 1.0 - 2 * (torch.arange(1 << 14).unsqueeze(1) >> torch.arange(14) & 1)
    rows = torch.cat([signs, signs[:2], 0 * signs[:2]])
    priority = torch.zeros(len(rows)).index_fill_(0, torch.tensor(1 << 14), 1)
    found = originals(bound(rows), torch.arange(len(rows)), priority).tolist()
    assert found == [1 << 14, *range(1, (1 << 14) + 1), 1, *[(1 << 14) + 2] * 2]
