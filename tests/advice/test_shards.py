import os
import shutil
import tempfile
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import datasets
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import safetensors.torch
import torch

from torch_coredpp import Shards, select

from ..oracles import points
from .table import advice, each_row_of, follow

ROWS = points(8, 3).float().numpy()
VECTORS = ROWS.tolist()


def npy(*names, rows=ROWS):
    for name in names:
        with open(name, "wb") as file:
            np.save(file, rows)
    return "."


def parquet(name="a.parquet", **columns):
    pq.write_table(pa.table(columns), name)
    return name


def holds(shards, copies=1):
    return np.array_equal(shards[:], np.tile(ROWS, (copies, 1)))


def with_a_link():
    os.symlink("part-0.npy", "part-1.npy")
    return npy("part-0.npy")


def as_delta_table():
    os.mkdir("_delta_log")
    return npy("part-0.npy", "part-1.npy")


def numbered_without_zeros():
    for number in range(11):
        parquet(f"part-{number}.parquet", id=[number], v=VECTORS[:1])
    return "."


def ids_in_natural_order():
    with pytest.warns(UserWarning, match="natural order"):
        shards = Shards(".")
    located = list(shards.locate([2]))
    return shards.take([2])["id"].to_pylist() == [2] and located == [Path("part-2.parquet")]


def saved_twice():
    with open("a.npy", "wb") as file:
        np.save(file, ROWS)
        np.save(file, ROWS)
    return "a.npy"


def saved_joined():
    with open("a.npy", "rb") as file:
        rows = np.concatenate([np.load(file), np.load(file)])
    return npy("a.npy", rows=rows)


def as_bfloat16():
    return npy("a.npy", rows=torch.tensor(ROWS).bfloat16().view(torch.int16).numpy().view("V2"))


def read_after_writing(rows):
    shards = Shards(npy("a.npy"))
    npy("b.npy", rows=rows)
    os.replace("b.npy", "a.npy")
    return shards[:]


def with_a_full_temporary_folder(source, folder):
    os.makedirs(folder, exist_ok=True)

    def disk_usage(path):
        return SimpleNamespace(free=1e9 if path.endswith("large") else 0)

    with (
        mock.patch.dict(os.environ, TMPDIR=os.path.abspath(folder)),
        mock.patch.object(tempfile, "tempdir", None),
        mock.patch.object(shutil, "disk_usage", disk_usage),
    ):
        return holds(Shards(source))


def in_another_format(name, write, reader, read):
    def mistake():
        write(name)
        Shards(".")

    return advice(
        mistake,
        f"with {reader}, and pass the array",
        lambda: torch.equal(select(read(name), 3, seed=0), select(ROWS, 3, seed=0)),
    )


def write_h5(name):
    with h5py.File(name, "w") as file:
        file["rows"] = ROWS


@each_row_of(
    advice(lambda: Shards([]), "Pass at least one file", lambda: holds(Shards([npy("a.npy")]))),
    advice(
        lambda: Shards([npy("a.npy"), "a.npy"]),
        "Pass each file once",
        lambda: holds(Shards(["a.npy"])),
    ),
    advice(
        lambda: Shards("missing"),
        "Pass a file, a folder or a glob pattern",
        lambda: holds(Shards(npy("a.npy"))),
        lambda: holds(Shards("a.npy")),
        lambda: holds(Shards("*.npy")),
    ),
    advice(
        lambda: Shards(npy("a.npy", rows=ROWS[:0])),
        "Pass files that hold rows",
        lambda: holds(Shards(npy("a.npy"))),
    ),
    in_another_format(
        "a.pt",
        lambda name: torch.save(torch.tensor(ROWS), name),
        "torch.load",
        lambda name: torch.load(name, weights_only=True),
    ),
    in_another_format(
        "a.safetensors",
        lambda name: safetensors.torch.save_file({"rows": torch.tensor(ROWS)}, name),
        "safetensors.torch.load_file",
        lambda name: safetensors.torch.load_file(name)["rows"],
    ),
    in_another_format(
        "a.npz",
        lambda name: np.savez(name, rows=ROWS),
        "numpy.load",
        lambda name: np.load(name)["rows"],
    ),
    in_another_format("a.h5", write_h5, "h5py.File", lambda name: h5py.File(name)["rows"]),
    in_another_format(
        "a.csv",
        lambda name: pd.DataFrame(ROWS).to_csv(name, index=False),
        "pandas.read_csv",
        pd.read_csv,
    ),
    in_another_format(
        "saved",
        lambda name: datasets.Dataset.from_dict({"v": VECTORS}).save_to_disk(name),
        "datasets.load_from_disk(folder)[column]",
        lambda name: datasets.load_from_disk(name)["v"],
    ),
    advice(
        lambda: torch.save(torch.tensor(ROWS), "a.npy") or Shards("a.npy"),
        "or load it yourself and pass the array",
        lambda: select(torch.load("a.npy", weights_only=True), 3),
    ),
    advice(
        lambda: Shards(npy("part-0.npy", "part-1.bin")),
        "under another suffix, and are left out. To choose the files yourself, pass a list",
        lambda: holds(Shards(["part-0.npy", "part-1.bin"]), 2),
    ),
    advice(
        lambda: Shards(with_a_link()),
        "read already, and are left out. To choose the files yourself, pass a list",
        lambda: holds(Shards(["part-0.npy", "part-1.npy"]), 2),
    ),
    advice(
        lambda: Shards(as_delta_table()),
        "Pass the list of its present files",
        lambda: holds(Shards([os.path.abspath("part-1.npy")])),
    ),
    advice(
        lambda: Shards(npy("train-0.npy", "test-0.npy")),
        "Pass a pattern for one kind, or a list of the files",
        lambda: holds(Shards("train-*")),
        lambda: holds(Shards(["train-0.npy", "test-0.npy"]), 2),
    ),
    advice(
        lambda: Shards(npy("0-of-3.npy", "2-of-3.npy")),
        "Download those files, or pass a list of the files",
        lambda: holds(Shards(["0-of-3.npy", "2-of-3.npy"]), 2),
        lambda: holds(Shards(npy("1-of-3.npy")), 3),
    ),
    advice(
        lambda: Shards(numbered_without_zeros()),
        "Use Shards.take or Shards.locate to find rows, or pass a sorted list",
        ids_in_natural_order,
        lambda: Shards(sorted(os.listdir())).take(range(11))["id"] == pq.read_table(".")["id"],
    ),
    advice(
        lambda: Shards(npy("0.npy") and npy("1.npy", rows=ROWS[:, :2])),
        "pass only the files that agree",
        lambda: holds(Shards(["0.npy"])),
    ),
    advice(
        lambda: Shards(npy("0.npy") and npy("1.npy", rows=ROWS[0])),
        "Save an (n, d) array, or pass a glob pattern that leaves this file out",
        lambda: holds(Shards("0*")),
        lambda: holds(Shards(npy("1.npy")), 2),
    ),
    advice(
        lambda: Shards(saved_twice()),
        "calling np.load again on the open file, and save them joined",
        lambda: holds(Shards(saved_joined()), 2),
    ),
    advice(
        lambda: Shards(as_bfloat16()),
        "as float32, or pass torch.from_numpy(np.load(path).view('int16')).view(torch.bfloat16)",
        lambda: torch.equal(
            torch.from_numpy(np.load("a.npy").view("int16")).view(torch.bfloat16),
            torch.tensor(ROWS).bfloat16(),
        ),
        lambda: holds(Shards(npy("a.npy"))),
    ),
    advice(
        lambda: Shards(npy("a.npy")).take([5], "id"),
        "Use locate to find these rows",
        lambda: Shards(".").locate([5])[Path("a.npy")].tolist() == [5],
    ),
    advice(
        lambda: Shards(npy("a.npy"))[3, 1],
        "Pass a list for several rows, and write shards[rows][..., columns]",
        lambda: np.array_equal(Shards(".")[[3, 1]], ROWS[[3, 1]]),
        lambda: np.array_equal(Shards(".")[3][..., 1], ROWS[3, 1]),
    ),
    advice(
        lambda: Shards(npy("a.npy"))[[0.0]],
        "Pass integers, or a mask of 8",
        lambda: np.array_equal(Shards(".")[[0]], ROWS[:1]),
        lambda: np.array_equal(Shards(".")[np.arange(8) == 0], ROWS[:1]),
    ),
    advice(lambda: Shards(npy("a.npy"))[-1], "Use 0 to 7", lambda: Shards(".")[[0, 7]]),
    advice(
        lambda: read_after_writing(ROWS[:5]),
        "has changed since it was opened. Make a new Shards",
        lambda: len(Shards(".")[:]) == 5,
    ),
    advice(
        lambda: read_after_writing(-ROWS),
        "Make a new Shards if you meant to change it",
        lambda: np.array_equal(Shards(".")[:], -ROWS),
    ),
    advice(
        lambda: Shards(parquet(v=VECTORS, id=range(8))).take([0], "text"),
        "Pass some of ['v', 'id']",
        lambda: Shards(".").take([0], ["v", "id"]),
    ),
    advice(
        lambda: Shards(parquet(a=VECTORS, b=VECTORS)),
        "several columns of vectors. Pass Shards(source, column=...) with one of ['a', 'b']",
        lambda: holds(Shards(".", column="a")),
    ),
    advice(
        lambda: Shards(parquet(v=VECTORS), column="w"),
        "Pass Shards(source, column=...) with one of ['v']",
        lambda: holds(Shards(".", column="v")),
    ),
    advice(
        lambda: Shards(parquet(a=VECTORS, b=[{"v": row} for row in VECTORS])),
        "Pass Shards(source, column=...) to say which you mean",
        lambda: holds(Shards(".", column="a")),
        lambda: holds(Shards(".", column="b.v")),
    ),
    advice(
        lambda: Shards(parquet(id=range(8), x=ROWS[:, 0], y=ROWS[:, 1], z=ROWS[:, 2])),
        "Pass Shards(source, column=[...]) with those that you mean",
        lambda: holds(Shards(".", column=["x", "y", "z"])),
    ),
    advice(
        lambda: Shards(parquet(x=ROWS[:, 0], y=ROWS[:, 1]), column=["x", "w"]),
        "pass some of ['x', 'y']",
        lambda: Shards(".", column=["x", "y"]).shape == (8, 2),
    ),
    advice(
        lambda: Shards(parquet(x=ROWS[:, 0], y=ROWS[:, 1]), column="x"),
        "Pass a list with a column for each dimension",
        lambda: Shards(".", column=["x"]).shape == (8, 1),
    ),
    advice(
        lambda: Shards([parquet("0.parquet", v=VECTORS), parquet("1.parquet", text=["a"])]),
        "Save each embedding as a list of floats, or pass a glob pattern that leaves this file out",
        lambda: holds(Shards("0*")),
        lambda: holds(Shards(parquet("1.parquet", text=["a"] * 8, v=VECTORS))),
    ),
    advice(
        lambda: Shards([parquet("0.parquet", v=VECTORS), parquet("1.parquet", w=VECTORS)]),
        "Pass a pattern that takes only one kind",
        lambda: holds(Shards("0*")),
    ),
    advice(
        lambda: with_a_full_temporary_folder(parquet(v=VECTORS), "small"),
        "Set TMPDIR to a larger disk, or save the vectors as .npy files",
        lambda: with_a_full_temporary_folder("a.parquet", "large"),
        lambda: npy("a.npy") and with_a_full_temporary_folder("a.npy", "small"),
    ),
)
def test_the_advice_works(mistake, message, remedies):
    follow(mistake, message, remedies)


def test_a_delta_tables_present_files_are_listed_as_advised():
    deltalake = pytest.importorskip("deltalake")
    for vectors in (VECTORS, VECTORS[:3]):
        deltalake.write_deltalake("table", pa.table({"v": vectors}), mode="overwrite")
    with pytest.warns(UserWarning, match=r"DeltaTable\(folder\).file_uris\(\)"):
        assert len(Shards("table")) == 11
    present = Shards(deltalake.DeltaTable("table").file_uris())
    np.testing.assert_allclose(present[:], VECTORS[:3])


def test_sparse_spark_vectors_are_converted_as_advised():
    pytest.importorskip("pyspark", reason="pyspark needs Java, so the extra dev leaves it out")
    from pyspark.ml.functions import vector_to_array
    from pyspark.ml.linalg import Vectors
    from pyspark.sql import SparkSession

    builder = SparkSession.builder.master("local[1]").config("spark.ui.enabled", "false")
    builder = builder.config("spark.driver.host", "127.0.0.1")
    with builder.config("spark.driver.bindAddress", "127.0.0.1").getOrCreate() as spark:
        table = spark.createDataFrame([(Vectors.sparse(3, {1: 2.0}),)], ["v"])
        table.write.parquet(os.path.abspath("sparse"))
        table.select(vector_to_array("v").alias("v")).write.parquet(os.path.abspath("dense"))
    with pytest.raises(ValueError, match="vector_to_array"):
        Shards("sparse")[:]
    assert Shards("dense")[:].tolist() == [[0, 2, 0]]


def test_the_arrays_of_anndata_are_passed_as_advised():
    anndata = pytest.importorskip("anndata", reason="anndata would hold back pandas in dev")
    cells = anndata.AnnData(ROWS, obsm={"X_pca": ROWS[:, :2]})
    with pytest.raises((TypeError, ValueError), match=r"such as \.X or \.obsm"):
        select(cells, 2)
    assert len(select(cells.X, 2)) == len(select(cells.obsm["X_pca"], 2)) == 2
