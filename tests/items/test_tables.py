from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from sklearn import datasets

from torch_coredpp import CoreDPP, DominantColumnWarning, deduplicate, select

from ..oracles import points

pytestmark = pytest.mark.filterwarnings("error")
TABLES = pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])
FEATURES = {f"x{place}": column.numpy() for place, column in enumerate(points(5, 300))}


@TABLES
@pytest.mark.parametrize(
    "column",
    [
        np.arange(300),
        1_700_000_000 + 60.0 * np.arange(300),
        np.datetime64("2020-01-01", "ms") + np.arange(300) * np.timedelta64(1, "h"),
        np.arange(300) % 7 * 11_111,
    ],
)
def test_a_column_that_drowns_the_rest_is_named(table, column):
    for call in (partial(select, k=2), CoreDPP(2).fit):
        with pytest.warns(DominantColumnWarning, match="'odd' holds.*Drop it"):
            call(table(FEATURES | {"odd": column}))


@pytest.mark.parametrize("name", ["iris", "digits", "diabetes", "breast_cancer"])
def test_ordinary_features_get_no_warning(name):
    frame = getattr(datasets, f"load_{name}")(as_frame=True).data
    assert len(select(frame, 4)) == len(select(frame.iloc[:, 2:3], 4)) == 4


@TABLES
@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"title": ["a"] * 300}, r"\['title'\].*numeric columns only"),
        ({"title": ["a"] * 300, "vector": [[1.0, 2.0]] * 300}, r"table\['vector'\]"),
        ({"vector": [None] + [[1.0, 2.0]] * 299}, r"table\['vector'\]"),
    ],
)
def test_text_and_vectors_are_refused_by_name(table, extra, message):
    with pytest.raises(TypeError, match=message):
        select(table(FEATURES | extra), 4)


@TABLES
def test_an_empty_cell_is_refused_with_its_row(table):
    with pytest.raises(ValueError, match="row 57"):
        select(table(FEATURES | {"count": [1] * 57 + [None] + [2] * 242}), 4)


@pytest.mark.parametrize("library", [pd, pl])
def test_a_second_table_is_aligned_by_name_or_refused(library):
    names = list("abcdef")
    table = library.DataFrame(dict(zip(names, points(6, 200).numpy(), strict=True)))
    few, options = table[:20], {"method": "representative"}
    assert deduplicate(table, 0.9999, against=few[names[::-1]]).keep.tolist() == [*range(20, 200)]
    expected = select(table, 5, target=few, **options)
    assert torch.equal(select(table, 5, target=few[names[::-1]], **options), expected)
    assert torch.equal(select(table, 5, target=pd.DataFrame(few.to_numpy()), **options), expected)
    renamed = pd.DataFrame(few.to_numpy(), columns=list("abcdeg"))
    with pytest.raises(ValueError, match="Give both the same names"):
        deduplicate(table, against=renamed)
