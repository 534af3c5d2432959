import os
import pickle
import shutil
import tempfile
from types import SimpleNamespace

import datasets
import numpy as np
import pandas as pd
import polars as pl
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

from torch_coredpp import CoreDPP, Shards, deduplicate, diverse_loader, nearest_picks, select

from ..oracles import points

# Half precision holds these exactly.
ROWS = points(120, 6).half().float().numpy()
PIECES = dict(zip(("part-1", "part-2", "part-10"), np.split(ROWS, [50, 51]), strict=True))


def arrow(kind):
    def write(path, rows):
        values = pa.array(rows.astype(kind.value_type.to_pandas_dtype()).ravel())
        vectors = pa.FixedSizeListArray.from_arrays(values, 6).cast(kind)
        pq.write_table(
            pa.table({"id": range(len(rows)), "vector": vectors}), path, row_group_size=16
        )

    return write


def npy(change):
    return lambda path, rows: np.save(path.with_suffix(".npy"), change(rows))


WRITERS = {
    "npy": npy(lambda rows: rows),
    "npy, half": npy(lambda rows: rows.astype(np.float16)),
    "npy, big-endian": npy(lambda rows: rows.astype(">f8")),
    "npy, Fortran order": npy(lambda rows: np.asfortranarray(rows.reshape(-1, 2, 3))),
    "pandas": lambda path, rows: pd.DataFrame({"text": "a", "v": list(rows)}).to_parquet(path),
    "polars lists": lambda path, rows: pl.DataFrame({"v": rows.tolist()}).write_parquet(path),
    "polars arrays": lambda path, rows: pl.DataFrame({"v": rows}).write_parquet(path),
    "datasets": lambda path, rows: datasets.Dataset.from_dict(
        {"v": rows, "tokens": [[1, 2]] * len(rows)}
    ).to_parquet(path),
    "half, fixed size": arrow(pa.list_(pa.float16(), 6)),
    "double, large list": arrow(pa.large_list(pa.float64())),
}


def write(folder, writer="npy"):
    for name, rows in PIECES.items():
        WRITERS[writer](folder / f"{name}.parquet", rows)
    return folder


@pytest.mark.parametrize("writer", WRITERS)
def test_files_are_read_in_natural_order_and_bookkeeping_is_passed_over(tmp_path, writer):
    for name in ("_SUCCESS", "part-3.npy", "README.md"):
        (tmp_path / name).touch()
    (tmp_path / "._part-1.npy").write_text("a resource fork")
    np.save(tmp_path / "part-4.npy", np.empty(0))
    pd.DataFrame({"v": []}).to_parquet(tmp_path / "part-5.parquet")
    rows = Shards(write(tmp_path, writer))
    np.testing.assert_array_equal(rows[:], ROWS)
    np.testing.assert_array_equal(rows[[119, 0, 50, 0]], ROWS[[119, 0, 50, 0]])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(rows)), ROWS)
    located = rows.locate(torch.tensor([60, 3, 51, 1]))
    assert [(path.stem, own.tolist()) for path, own in located.items()] == [
        ("part-1", [1, 3]),
        ("part-10", [0, 9]),
    ]


def test_a_source_is_a_file_a_folder_a_pattern_or_a_list(tmp_path):
    (tmp_path / "day=1").mkdir()
    first, _, last = Shards(write(tmp_path / "day=1")).paths
    assert len(Shards(tmp_path)) == 120
    assert len(Shards(str(first))) == 50
    assert Shards(f"{tmp_path}/**/part-1*").paths == [first, last]
    assert Shards([last, first]).paths == [last, first]


@pytest.mark.parametrize("writer", ["npy", "pandas"])
@pytest.mark.parametrize("form", [Shards, str, lambda folder: Shards(folder).paths])
def test_every_call_takes_them_as_it_takes_an_array(tmp_path, writer, form):
    def answers(rows):
        return [
            select(rows, 9, method="greedy"),
            select(ROWS + 1, 9, method="representative", target=rows),
            nearest_picks(rows, [3, 77]),
            deduplicate(rows, 0.8).source,
            deduplicate(ROWS[::-7], against=rows).source,
            CoreDPP(3, seed=0).fit(rows).partition,
            next(iter(diverse_loader(range(120), rows, 4))),
        ]

    torch.testing.assert_close(answers(form(write(tmp_path, writer))), answers(ROWS))


def test_among_several_columns_of_vectors_it_asks_which(tmp_path):
    pd.DataFrame({"image": list(ROWS), "text": list(-ROWS), "id": 1}).to_parquet(
        tmp_path / "a.parquet"
    )
    for column in (None, "id", "missing"):
        with pytest.raises(ValueError, match=r"a.parquet .*\['image', 'text'\]"):
            Shards(tmp_path, column=column)
    np.testing.assert_array_equal(Shards(tmp_path, column="text"), -ROWS)


def vectors(*changes):
    def spoil(path):
        rows = ROWS[:40].tolist()
        for row, value in changes:
            rows[row] = value
        pq.write_table(pa.table({"v": rows}), path.with_suffix(".parquet"), row_group_size=16)

    return spoil


def truncated(writer):
    def spoil(path):
        WRITERS[writer](path, ROWS[:40])
        os.truncate(path, path.stat().st_size - 30)

    return spoil


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("bad.npy", truncated("npy"), "bad.npy is truncated at row 38 of 40"),
        ("bad.parquet", truncated("pandas"), "bad.parquet is truncated"),
        ("bad.npy", lambda path: path.write_text("version https://git-lfs"), "bad.npy is neither"),
        ("bad.npy", lambda path: np.save(path, ROWS[:, :5]), "have 5|has 5 values"),
        ("bad.npy", lambda path: np.save(path, ROWS[0]), r"bad.npy holds float32 .* \(6,\)"),
        ("bad", vectors((33, None)), "Row 33 of .*bad.parquet is null"),
        ("bad", vectors((0, None)), "Row 0 of .*bad.parquet is null"),
        ("bad", vectors((21, [1.0] * 7)), "Row 21 of .*bad.parquet has 7 values"),
        ("bad", vectors((18, [None] + [1.0] * 5)), "Row 18 of .*bad.parquet holds a null"),
    ],
)
def test_a_bad_file_is_named_before_any_work(tmp_path, name, spoil, message):
    spoil(write(tmp_path) / name)
    with pytest.raises(ValueError, match=message):
        Shards(tmp_path)


def test_what_metadata_hides_is_named_on_reading_and_leaves_no_scratch(tmp_path, monkeypatch):
    (scratch := tmp_path / ".scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    vectors((3, [1.0] * 7), (4, [1.0] * 5))(write(tmp_path) / "z")
    with pytest.raises(ValueError, match=r"Row 3 of .*z.parquet has 7"):
        select(tmp_path, 3)
    vectors((5, [np.nan] * 6))(tmp_path / "z")
    with pytest.raises(ValueError, match=r"NaN .* row 5 of .*z.parquet"):
        select(tmp_path, 3)
    assert list(scratch.iterdir()) == []
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=100))
    with pytest.raises(OSError, match="Set TMPDIR"):
        select(tmp_path, 3)


def test_nothing_to_read_is_explained(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"no \.npy or \.parquet"):
        select(tmp_path, 3)
    (tmp_path / "a.npy").touch()
    with pytest.raises(ValueError, match="are empty"):
        Shards(tmp_path)


def test_thousands_of_files_keep_few_open(tmp_path):
    rows = points(2000, 4).numpy()
    for number, row in enumerate(rows):
        np.save(tmp_path / f"{number}.npy", row[None])
    before, shards = psutil.Process().num_fds(), Shards(tmp_path)
    np.testing.assert_array_equal(shards, rows)
    assert psutil.Process().num_fds() - before <= 64
