"""The manual's recipe for a folder of shards, run as it is printed."""

import re

import numpy as np
import pytest

from torch_coredpp import select

from ..oracles import points
from ..processes import ROOT

pa, pq = (pytest.importorskip(name) for name in ("pyarrow", "pyarrow.parquet"))
ROWS = points(9000, 4).float().numpy()


@pytest.fixture
def recipe(tmp_path):
    page, names = (ROOT / "docs" / "selection.md").read_text(encoding="utf-8"), {"select": select}
    exec(re.search(r"from pathlib import.*?(?=Path\(\"shards\"\))", page, re.DOTALL)[0], names)
    return lambda k: names["select_from_shards"](tmp_path, k, tmp_path / "all", method="farthest")


def write(path, rows, kind=None):
    column = pa.array(list(rows), kind)
    pq.write_table(pa.table({"id": range(len(rows)), "embedding": column}), path)


def test_mixed_shards_give_the_picks_of_their_rows_joined(recipe, tmp_path):
    shards = np.split(ROWS, [8300, 8300, 8500, 8800])
    write(tmp_path / "0.parquet", shards[0], pa.list_(pa.float32(), 4))
    np.save(tmp_path / "1.npy", shards[1])
    np.save(tmp_path / "2.npy", np.asfortranarray(shards[2].astype(">f8")))
    write(tmp_path / "3.parquet", shards[3].tolist())
    np.save(tmp_path / "4.npy", shards[4])
    (tmp_path / "_SUCCESS").touch()
    found = np.concatenate([shards[int(path.stem)][own] for path, own in recipe(0.02).items()])
    assert np.array_equal(found, ROWS[select(ROWS, 180, method="farthest").sort().values])


@pytest.mark.parametrize("row", [None, [1.0, 2.0]])
def test_a_shard_with_a_bad_row_is_named(recipe, tmp_path, row):
    np.save(tmp_path / "0.npy", ROWS[:9])
    write(tmp_path / "1.parquet", [ROWS[0].tolist(), row])
    with pytest.raises(ValueError, match=r"1\.parquet has a missing row"):
        recipe(2)
