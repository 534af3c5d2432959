"""Every example and benchmark, in quick mode."""

import argparse
import gzip
import importlib
import re

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.image import imread
from torch.utils import backend_registration

from benchmarks.draws.genes import genes, read_edges
from examples import curate, resume, texts

from .processes import ROOT

pytest.importorskip("mlxtend")

PROGRAMS = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for folder in ("examples", "benchmarks")
    for path in sorted((ROOT / folder).rglob("*.py"))
    if "\ndef main(" in path.read_text(encoding="utf-8")
]
# tests/integration/test_gpu_check.py runs this one, with only the package's own dependencies.
PROGRAMS.remove("benchmarks.device.gpu")
CAN_SIMULATE_A_DEVICE = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
FIGURES = {
    "examples.curate": 1,
    "examples.explain": 3,
    "examples.learn_to_draw": 1,
    "examples.methods": 2,
    "examples.pool_vit": 1,
    "benchmarks.selection.reranking": 1,
    "examples.quickstart": 1,
    "benchmarks.paper.__main__": 4,
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_it_prints_a_table_of_numbers(name, tmp_path, monkeypatch, capsys):
    if name == "examples.pool_vit":
        pytest.importorskip("transformers", "5", reason="earlier ones lay out a ViT in another way")
    if name == "benchmarks.device.counts" and not CAN_SIMULATE_A_DEVICE:
        pytest.skip("this torch cannot register a backend from Python")
    monkeypatch.chdir(tmp_path)
    arguments = ["--quick"]
    if "paper" in name:
        np.savetxt("edges.tsv", np.random.default_rng(0).integers(300, size=(900, 2)), "%d", "\t")
        arguments += ["--genes", "edges.tsv"]
    importlib.import_module(name).main(arguments)
    output = capsys.readouterr().out
    assert re.search(r"\|---\|\n\|.*\d", output)
    assert not re.search(r"\bnan\b", output)
    assert [imread(path).std() > 0 for path in tmp_path.rglob("*.png")] == [True] * FIGURES.get(
        name, 0
    )


def test_the_resumed_example_ends_where_an_unbroken_run_does(tmp_path):
    data = resume.load_images(argparse.Namespace(quick=True), train=True)
    resume.train(data, data, 2, tmp_path / "unbroken.pt")
    for epochs in (1, 2):
        assert len(resume.train(data, data, epochs, tmp_path / "resumed.pt")) == 1
    unbroken, resumed = (torch.load(tmp_path / f"{name}.pt") for name in ("unbroken", "resumed"))
    for part in ("model", "dpp"):
        torch.testing.assert_close(resumed[part], unbroken[part], rtol=0, atol=0)


def test_a_folder_is_curated_and_the_kept_rows_are_written_by_file(tmp_path):
    rows = np.random.default_rng(0).normal(size=(200, 32))
    (tmp_path / "rows").mkdir()
    np.save(tmp_path / "rows" / "a.npy", rows[:100])
    np.save(tmp_path / "rows" / "b.npy", np.vstack([rows[:50], rows[100:]]))
    np.save(tmp_path / "test.npy", rows[180:])
    arguments = [tmp_path / "rows", "--against", tmp_path / "test.npy", "--out", tmp_path]
    curate.main([*map(str, arguments), "--share", "0.9"])
    kept = pd.read_csv(tmp_path / "kept.csv")
    assert len(kept) == 162
    assert kept.row[kept.file.str.endswith("b.npy")].between(50, 129).all()


def test_a_parquet_folder_is_curated_and_the_kept_rows_are_written_with_their_ids(tmp_path):
    rows = np.random.default_rng(0).normal(size=(300, 32))
    rows[200:] = rows[:100]
    table = pd.DataFrame({"id": range(1000, 1300), "good": np.arange(300) % 2, "v": list(rows)})
    (tmp_path / "rows").mkdir()
    table.to_parquet(tmp_path / "rows" / "a.parquet")
    curate.main([str(tmp_path / "rows"), "--out", str(tmp_path), "--score", "good"])
    pieces = [pd.read_parquet(tmp_path / f"kept-{name}.parquet") for name in ("train", "held-out")]
    kept = pd.concat(pieces)
    assert [len(piece) > 0 for piece in pieces] == [True, True]
    assert (kept.id.nunique(), kept.good.min(), kept.id.max() < 1200) == (20, 1, True)
    np.testing.assert_array_equal(np.stack(kept.v), rows[kept.id - 1000])


EDGES = "entrez_a\tentrez_b\n10\t20\n20\t30\n30\t20\n20\t40\n40\t50\n50\t50\n7\t8\n"


@pytest.mark.parametrize(
    "content",
    [
        EDGES.encode(),
        gzip.compress(EDGES.encode(), mtime=0),
        EDGES.replace("10\t20\n", "1e+01\t20.0\n# 1 2\n").encode(),
        EDGES.replace("\t", ";").replace("\n", "\r\n\r\n").encode(),
        EDGES.partition("\n")[2].replace("\t", ",").encode("utf-8-sig"),
    ],
)
def test_genes_are_distances_to_hubs_in_the_largest_component(tmp_path, content):
    (tmp_path / "edges").write_bytes(content)
    # By degree, the hubs are 20, 40, 10, 30 and 50.
    expected = [[1, 2, 0, 2, 3], [0, 1, 1, 1, 2], [1, 2, 2, 0, 3], [1, 0, 2, 2, 1], [2, 1, 3, 3, 0]]
    assert sorted(genes(tmp_path / "edges").tolist()) == sorted(expected)


@pytest.mark.parametrize("text", ["1 2\n3 BRCA1\n", "a b\nNaN 2\n3 4\n", "1 2\n3 4.5\n"])
def test_a_bad_line_is_named(tmp_path, text):
    (tmp_path / "edges").write_text(text)
    with pytest.raises(SystemExit, match="line 2"):
        read_edges(tmp_path / "edges")


def test_edges_in_another_encoding_are_refused(tmp_path):
    (tmp_path / "edges").write_text(EDGES, "utf-16")
    with pytest.raises(SystemExit, match="not in UTF-8"):
        read_edges(tmp_path / "edges")


HEADER = "Category\tText\nd\tstring\nclass\t\n\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_labelled_texts_are_read(tmp_path, encoding):
    path = tmp_path / "set.tab"
    path.write_text(f'{HEADER}grain\twheat rose\t\n\nship\t"port shut"\n', encoding)
    assert texts.read(path) == [("grain", "wheat rose"), ("ship", "port shut")]


def test_texts_in_another_encoding_are_refused_until_they_are_saved_as_utf_8(tmp_path):
    path = tmp_path / "set.tab"
    path.write_text(f"{HEADER}grain\tblé\n", "utf-16")
    with pytest.raises(SystemExit, match="not in UTF-8"):
        texts.read(path)
    path.write_text(path.read_text("utf-16"), "utf-8")
    assert texts.read(path) == [("grain", "blé")]


@pytest.mark.parametrize("line", ["grain,wheat rose", "grain\twheat rose\tchecked"])
def test_a_text_line_of_other_columns_is_named(tmp_path, line):
    (tmp_path / "set.tab").write_text(HEADER + line)
    with pytest.raises(SystemExit, match="line 5"):
        texts.read(tmp_path / "set.tab")
