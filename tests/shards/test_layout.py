"""Folders and files as other tools lay them out, and files that change under a `Shards`."""

import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from torch.utils.data import DataLoader

from torch_coredpp import Shards

from ..oracles import points

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ROWS = points(20, 6, dtype=torch.float32).numpy()


def save(path, rows=ROWS, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".npy":
        np.save(path, rows)
    else:
        pq.write_table(pa.table(columns or {"v": list(rows)}), path, row_group_size=7)
    return path


@pytest.mark.parametrize(
    "names",
    [
        ["a.npy", "b.npy"],
        ["train-00000-of-00002.parquet", "train-00001-of-00002.parquet"],
        ["model-1-of-2.npy", "model-2-of-2.npy"],
        ["lang=en/part-0.parquet", "lang=fr/part-0.parquet"],
        ["0.npy", "5000.npy", "10000.npy"],
        [f"{letter * 8}-aaaa-bbbb-cccc-0123456789ab-0.parquet" for letter in "ab"],
    ],
)
def test_an_ordinary_folder_gives_no_warning(tmp_path, names):
    for name in names:
        save(tmp_path / name)
    assert len(Shards(tmp_path)) == 20 * len(names)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["train-0.parquet", "validation-0.parquet"], r"train-\*, validation-\*"),
        (["images/0.npy", "captions/0.npy"], r"captions/\*, images/\*"),
        (["queries.npy", "corpus.npy"], "corpus, queries"),
        (["x-00001-of-00003.parquet"], "numbers 0, 2 are missing"),
        (["part-0.npy", "part-1.npy", "part-3.npy"], "numbers 2 are missing"),
        (["p-9.parquet", "p-10.parquet"], "p-9.parquet before p-10.parquet.*alphabetical"),
    ],
)
def test_an_ambiguous_one_is_read_with_a_warning_that_a_list_settles(tmp_path, names, message):
    paths = [save(tmp_path / name) for name in names]
    for source in (tmp_path, f"{tmp_path}/**/*.*"):
        with pytest.warns(UserWarning, match=message):
            assert len(Shards(source)) == 20 * len(names)
    assert Shards(paths).paths == paths


@pytest.mark.parametrize("marker", ["_delta_log/0.json", ".hoodie/x", "metadata/1.metadata.json"])
def test_a_table_that_keeps_removed_files_gets_a_warning(tmp_path, marker):
    save(tmp_path / "data" / "part-0.parquet")
    (tmp_path / marker).parent.mkdir()
    (tmp_path / marker).touch()
    with pytest.warns(UserWarning, match="keeps removed files"):
        Shards(tmp_path)


def test_patterns_pass_over_bookkeeping_and_take_real_folders_literally(tmp_path):
    folder = tmp_path / "_runs" / "run [2]"
    first = save(folder / "part-0.parquet")
    attempt = save(folder / "_temporary" / "0" / "part-0.parquet")
    assert Shards(f"{folder}/**/*.parquet").paths == [first]
    assert Shards(f"{tmp_path}/_runs/*/_temporary/*/*.parquet").paths == [attempt]


def test_links_are_followed_and_each_file_is_read_once(tmp_path):
    real = save(tmp_path / "v2" / "0.npy")
    (tmp_path / "v2" / "up").symlink_to("..")
    (tmp_path / "current").symlink_to("v2")
    with pytest.warns(UserWarning, match="through links"):
        assert Shards(tmp_path).paths == [real]
    (tmp_path / "v2" / "1.npy").symlink_to("nowhere")
    with pytest.raises(FileNotFoundError, match=r"1\.npy is a link to a missing file"):
        Shards(tmp_path)


def test_other_suffixes_and_formats(tmp_path):
    (tmp_path / "rows.safetensors").write_text("other")
    with pytest.raises(FileNotFoundError, match=r"safetensors\.torch\.load_file"):
        Shards(tmp_path)
    save(tmp_path / "000000_0")
    np.testing.assert_array_equal(Shards(tmp_path), ROWS)
    save(tmp_path / "rows.npy", -ROWS)
    with pytest.warns(UserWarning, match="000000_0 hold .* another suffix"):
        np.testing.assert_array_equal(Shards(tmp_path), -ROWS)


def test_odd_npy_files_are_explained(tmp_path):
    with open(tmp_path / "a.npy", "wb") as file:
        np.save(file, ROWS)
        np.save(file, ROWS)
    with pytest.warns(UserWarning, match="goes on after its first array"):
        assert len(Shards(tmp_path)) == 20
    save(tmp_path / "a.npy", ROWS.astype("f2").view("V2"))
    with pytest.raises(ValueError, match="bfloat16"):
        Shards(tmp_path)


def spark(vectors):
    lists = {"indices": pa.list_(pa.int32()), "values": pa.list_(pa.float32())}
    return pa.array(vectors, pa.struct({"type": pa.int8(), "size": pa.int32()} | lists))


WIDE = {f"d{number}": values for number, values in enumerate(ROWS.T)}
RAGGED = [[1] * (1 + number % 3) for number in range(20)]


@pytest.mark.parametrize(
    "columns",
    [
        {"v": ROWS.reshape(20, 3, 1, 2).tolist(), "tokens": RAGGED},
        {"v": pa.array(list(ROWS), pa.large_list_view(pa.float32()))},
        {"v": pa.FixedShapeTensorArray.from_numpy_ndarray(ROWS.reshape(20, 2, 3))},
        {"meta": [{"name": "a", "model": {"v": row}} for row in ROWS.tolist()]},
        {"features": spark([{"type": 1, "values": row} for row in ROWS.tolist()])},
        WIDE,
    ],
)
def test_nested_struct_and_wide_columns_are_read(tmp_path, columns):
    np.testing.assert_array_equal(Shards(save(tmp_path / "a.parquet", **columns))[3:], ROWS[3:])


def test_wide_tables_are_aligned_by_name_and_lose_their_index(tmp_path):
    pd.DataFrame(WIDE, index=np.arange(20.0) ** 2).to_parquet(tmp_path / "a.parquet")
    save(tmp_path / "b.parquet", **dict(reversed(WIDE.items())))
    np.testing.assert_array_equal(Shards(tmp_path), np.vstack([ROWS, ROWS]))


@pytest.mark.parametrize(
    ("columns", "message", "choice"),
    [
        ({"box": list(ROWS[:, :4]), "v": list(ROWS.astype("i1"))}, r"\['v'\] too", "v"),
        ({"box": list(ROWS[:, :4]), "v": ROWS[:, None].tolist()}, r"\['v'\] too", "v"),
        (
            {"id": range(20), "weight": np.ones(20)} | WIDE,
            r"'weight' to 'd5'.*\['id'\]",
            list(WIDE),
        ),
    ],
)
def test_an_ambiguous_choice_of_column_gets_a_warning(tmp_path, columns, message, choice):
    path = save(tmp_path / "a.parquet", **columns)
    with pytest.warns(UserWarning, match=message):
        Shards(path)
    assert Shards(path, column=choice).shape == (20, 6)


def test_files_with_unlike_columns_get_a_warning(tmp_path):
    paths = [save(tmp_path / "a.parquet"), save(tmp_path / "b.parquet", ids=list(ROWS.astype(int)))]
    with pytest.warns(UserWarning, match="from 'v'.* from 'ids'"):
        Shards(paths)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"f": spark([{"type": 0, "size": 9, "indices": [2], "values": [1]}])}, "vector_to_array"),
        ({"v": [[[1.0, 2.0]], [[1.0]]]}, "Row 1 of .* has 1 values"),
        ({"x": [1.0, 2.0], "y": [1.0, None]}, "Row 1 of .* holds a null"),
    ],
)
def test_what_is_not_dense_rows_is_refused(tmp_path, columns, message):
    with pytest.raises(ValueError, match=message):
        Shards(save(tmp_path / "a.parquet", **columns))[:]


@pytest.mark.parametrize("indices", [[39, 0, 21, 0, 7, 6], [5], [], np.arange(40) % 3 == 0])
def test_take_gives_any_columns_in_the_order_asked(tmp_path, indices):
    for number in range(2):
        ids = [f"id {20 * number + row}" for row in range(20)]
        save(tmp_path / f"{number}.parquet", id=ids, v=list(ROWS), n=range(20))
    shards, rows = Shards(tmp_path), np.arange(40)[indices]
    assert shards.take(torch.tensor(indices), ["n", "id"]).to_pydict() == {
        "n": (rows % 20).tolist(),
        "id": [f"id {row}" for row in rows],
    }
    assert shards.take(indices)["v"].to_pylist() == ROWS[rows % 20].tolist()
    with pytest.raises(ValueError, match=r"no column 'text'.*\['id', 'v', 'n'\]"):
        shards.take(indices, "text")


def test_take_from_npy_files_gives_only_the_rows(tmp_path):
    shards = Shards(save(tmp_path / "a.npy", ROWS.astype(">f4")))
    assert shards.take([4, 1])["embedding"].to_pylist() == ROWS[[4, 1]].tolist()
    with pytest.raises(ValueError, match="Use locate"):
        shards.take([0], "id")
    with pytest.raises(TypeError, match="one index"):
        shards[3, 5]


@pytest.mark.parametrize("name", ["a.npy", "a.parquet"])
@pytest.mark.parametrize("was_read", [False, True])
@pytest.mark.parametrize("new_rows", [ROWS[:5], ROWS.astype(float), np.vstack([ROWS, ROWS])])
def test_a_file_whose_shape_has_changed_is_refused(tmp_path, name, was_read, new_rows):
    shards = Shards(save(tmp_path / name))
    pickled = pickle.dumps(shards)
    if was_read:
        shards[:]
    save(tmp_path / name, new_rows)
    for read in (lambda: shards[19], lambda: shards.take([0]), lambda: pickle.loads(pickled)[0]):
        with pytest.raises(OSError, match="has changed since it was opened"):
            read()


def test_a_file_that_keeps_its_shape_is_read_anew_with_a_warning(tmp_path):
    shards = Shards(save(tmp_path / "a.npy"))
    shards[:]
    os.replace(save(tmp_path / "new.npy", -ROWS), tmp_path / "a.npy")
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(shards)), -ROWS)
    with pytest.warns(UserWarning, match="was written to"):
        np.testing.assert_array_equal(shards, -ROWS)


@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_workers_decode_a_file_in_the_first_epoch_alone(tmp_path, context):
    path = save(tmp_path / "a.parquet")
    loader = DataLoader(Shards(path), 5, num_workers=2, multiprocessing_context=context)
    np.testing.assert_array_equal(torch.cat(list(loader)), ROWS)
    # The file is spoilt in a way that only decoding it again would notice.
    before = path.stat()
    path.write_bytes(bytes(before.st_size))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    np.testing.assert_array_equal(torch.cat(list(loader)), ROWS)


def test_threads_keep_few_files_open(tmp_path):
    shards = Shards([save(tmp_path / f"{number}.npy") for number in range(150)])
    before = psutil.Process().num_fds()
    batches = np.random.default_rng(0).integers(len(shards), size=(100, 80))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(shards.__getitem__, batches))
    np.testing.assert_array_equal(found, ROWS[batches % 20])
    assert psutil.Process().num_fds() - before <= 64 + 4
