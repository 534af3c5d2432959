import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from torch_coredpp import Shards
from torch_coredpp.shards.scratch import Scratch

from ..oracles import points

ROWS = points(50, 4).float().numpy()
VECTORS = pa.array(ROWS.tolist(), pa.list_(pa.float32()))
VIEW = pa.string_view()


def categories(texts):
    return pa.array(texts).dictionary_encode().cast(pa.dictionary(pa.int8(), pa.string()))


COLUMNS = {
    "views": lambda texts: pa.array(texts, VIEW),
    "views of bytes": lambda texts: pa.array(texts, pa.binary_view()),
    "lists of views": lambda texts: pa.array([[text] for text in texts], pa.list_(VIEW)),
    "large lists": lambda texts: pa.array([[text] for text in texts], pa.large_list(VIEW)),
    "fixed lists": lambda texts: pa.array([[text] for text in texts], pa.list_(VIEW, 1)),
    "structs": lambda texts: pa.StructArray.from_arrays([pa.array(texts, VIEW)], ["text"]),
    "maps": lambda texts: pa.array([[(text, text)] for text in texts], pa.map_(VIEW, VIEW)),
    "JSON": lambda texts: pa.array(texts, pa.json_(VIEW)),
    "categories": categories,
    "ordered categories": lambda texts: pa.array(pd.Categorical(texts, ordered=True)),
    "lists of categories": lambda texts: pa.ListArray.from_arrays(range(51), categories(texts)),
    "tensors": lambda _: pa.FixedShapeTensorArray.from_numpy_ndarray(ROWS.reshape(50, 2, 2)),
    "nulls": lambda _: pa.nulls(50),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_take_reads_any_column_that_pyarrow_reads(tmp_path, kind):
    for part in range(3):
        column = COLUMNS[kind]([f"{part}{row}" for row in range(50)])
        table = pa.table({"id": range(50), "other": column, "v": VECTORS})
        pq.write_table(table, tmp_path / f"{part}.parquet")
    expected = pq.read_table(tmp_path).to_pylist()
    shards = Shards(tmp_path, column="v")
    for rows in ([149, 0, 60, 0], []):
        assert shards.take(rows).to_pylist() == [expected[row] for row in rows]
    assert shards.take([70, 3], "id").to_pydict() == {"id": [20, 3]}


def test_a_page_with_a_wrong_checksum_is_refused(tmp_path):
    path = tmp_path / "a.parquet"
    plain = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    table = pa.table({"v": VECTORS, "id": [f"id {row}" for row in range(50)]})
    pq.write_table(table, path, write_page_checksum=True, **plain)
    path.write_bytes(path.read_bytes().replace(b"id 20", b"id 21"))
    np.testing.assert_array_equal(Shards(path), ROWS)
    with pytest.raises(ValueError, match=r"a.parquet is truncated or damaged.*CRC"):
        Shards(path).take([20], "id")
    path.write_bytes(path.read_bytes().replace(ROWS[20].tobytes(), ROWS[21].tobytes()))
    with pytest.raises(ValueError, match=r"a.parquet is truncated or damaged.*CRC"):
        Shards(path)[:]


def with_counts(path, total, in_group=50):
    pq.write_table(pa.table({"v": VECTORS, "id": range(50)}), path)
    # In Thrift, each count is a field of 64 bits that holds twice the number.
    data = path.read_bytes().replace(b"\x16\x64\x19", bytes([0x16, 2 * total, 0x19]))
    start = data.rindex(b"\x16\x64\x26")
    path.write_bytes(data[: start + 1] + bytes([2 * in_group]) + data[start + 2 :])
    metadata = pq.read_metadata(path)
    assert (metadata.num_rows, metadata.row_group(0).num_rows) == (total, in_group)
    return path


def test_a_footer_whose_total_is_0_loses_no_row(tmp_path):
    shards = Shards(with_counts(tmp_path / "a.parquet", 0))
    np.testing.assert_array_equal(shards, ROWS)
    assert shards.take([49], "id").to_pydict() == {"id": [49]}


@pytest.mark.parametrize(("total", "in_group"), [(30, 50), (60, 50), (50, 49), (50, 0), (51, 51)])
def test_a_file_with_other_rows_than_its_footer_counts_is_refused(tmp_path, total, in_group):
    with pytest.raises(ValueError, match=r"a\.parquet is .*damaged"):
        Shards(with_counts(tmp_path / "a.parquet", total, in_group))[:]


def test_it_is_read_without_pandas(tmp_path):
    """Up to pyarrow 24, asking Arrow for the NumPy form of a type imports pandas."""
    pq.write_table(pa.table({"v": VECTORS}), tmp_path / "lists.parquet")
    pq.write_table(pa.table({"x": [1.0], "y": [2.0]}), tmp_path / "columns.parquet")
    (tmp_path / "pandas.py").write_text("raise ImportError")
    script = f"""
import sys
sys.path.insert(0, {str(tmp_path)!r})
from torch_coredpp import Shards
for name in ("lists", "columns"):
    shards = Shards(sys.path[0] + f"/{{name}}.parquet")
    print(shards[:].shape, len(shards.take([0])))
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed == "(50, 4) 1\n(1, 2) 1\n"


def test_scratch_goes_beyond_what_32_bits_can_count(monkeypatch):
    cumsum = np.cumsum
    # NumPy 1.26 sums Python's integers like this on Windows.
    monkeypatch.setattr(np, "cumsum", lambda values, dtype=np.int32: cumsum(values, dtype=dtype))
    monkeypatch.setattr("torch_coredpp.shards.scratch._require_space", lambda _: None)
    scratch = Scratch([1 << 27, 50], 4, ROWS.dtype)
    scratch.write(1, [ROWS])
    np.testing.assert_array_equal(scratch.rows(1), ROWS)
