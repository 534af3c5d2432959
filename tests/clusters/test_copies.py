import numpy as np
import pytest
import torch

from torch_coredpp.clusters import copies

from ..oracles import points
from .test_tree import fitted


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("step", [1, 3])
def test_rows_that_share_a_checksum_are_copies_only_if_equal(dtype, step):
    # Permutations and changes of sign keep a checksum, and zeros of either sign are equal.
    rows = points(900, 3).round().to(dtype)
    index = torch.arange(0, 900, step).flip(0)
    found = copies.originals(fitted(rows), index, torch.zeros(len(index)))
    values = rows[index].numpy()
    expected = (values[:, None] == values).all(2).argmax(1)
    assert np.signbit(values[values == 0]).any()
    assert found.tolist() == expected.tolist()


def test_only_rows_that_share_a_checksum_are_hashed(monkeypatch):
    hashed = []
    hashes = copies._hashes

    def counted(items, index, attempt):
        hashed.extend(index.tolist())
        return hashes(items, index, attempt)

    monkeypatch.setattr(copies, "_hashes", counted)
    rows = points(500, 40, dtype=torch.float32)
    rows[77] = rows[5]
    copies.originals(fitted(rows), torch.arange(500), torch.zeros(500))
    assert hashed == [5, 77]
