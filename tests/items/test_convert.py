import functools
from functools import partial

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
import zarr
from scipy import sparse

from torch_coredpp import KDPP, CoreDPP, select
from torch_coredpp.evaluation.baselines import Uniform
from torch_coredpp.items.convert import as_tensor

from ..oracles import points, rbf, rng
from ..probes import LargestAllocation

pytestmark = pytest.mark.filterwarnings("error", "ignore:Sparse .* beta state")

# Small whole numbers, which every type below holds exactly.
VALUES = torch.randint(16, (90, 12), generator=rng())
ARRAY = VALUES.numpy().astype(np.float32)
TORCH_TYPES = [
    *("float16", "bfloat16", "float64", "float8_e4m3fn"),
    *("uint8", "int8", "int16", "uint16", "int32", "uint32", "int64", "uint64"),
]


def read_only(_):
    array = ARRAY.copy()
    array.flags.writeable = False
    return array


def memory_mapped(folder):
    np.save(folder / "rows.npy", ARRAY)
    return np.load(folder / "rows.npy", mmap_mode="r")


def on_disk(folder, kind):
    if kind == "zarr":
        return zarr.create_array(folder / "rows.zarr", data=ARRAY, chunks=(16, 12))
    return h5py.File(folder / "rows.h5", "w").create_dataset("rows", data=ARRAY.reshape(90, 3, 4))


class Sliced:
    """An array that takes slices alone, and records the most rows that it was asked for."""

    def __init__(self, array):
        self._array, self.shape, self.dtype, self.most = array, array.shape, array.dtype, 0

    def __getitem__(self, index):
        if not isinstance(index, slice):
            raise TypeError("slices only")
        self.most = max(self.most, len(self._array[index]))
        return self._array[index]


def with_repeated_entries(_):
    half = sparse.csr_array(ARRAY / 2)
    return sparse.csr_array(
        (half.data.repeat(2), half.indices.repeat(2), 2 * half.indptr), (90, 12)
    )


CONTAINERS = {
    **{kind: partial(on_disk, kind=kind) for kind in ("h5py", "zarr")},
    "slices only": lambda _: Sliced(ARRAY),
    **{
        kind: lambda _, kind=kind: sparse.csr_array(ARRAY).asformat(kind)
        for kind in ("csr", "csc", "coo", "lil", "dok")
    },
    "sparse integers": lambda _: sparse.csr_matrix(ARRAY.astype("u2")),
    "repeated entries": with_repeated_entries,
    "torch COO": lambda _: VALUES.view(90, 3, 4).to_sparse(),
    "torch hybrid": lambda _: VALUES.to_sparse(1),
    "torch CSR": lambda _: VALUES.float().to_sparse_csr(),
    "torch CSC": lambda _: VALUES.double().to_sparse_csc(),
    "polars": lambda _: pl.DataFrame(ARRAY),
    "Arrow": lambda _: pa.table({str(place): column for place, column in enumerate(ARRAY.T)}),
    "a pandas column": lambda _: pd.Series(list(ARRAY)),
    "a frame of one column": lambda _: pd.DataFrame({"vector": list(ARRAY)}),
    "a polars column": lambda _: pl.Series(VALUES.tolist()),
    "an Arrow column": lambda _: pa.chunked_array([VALUES.tolist()]),
    **{name: lambda _, name=name: VALUES.to(getattr(torch, name)) for name in TORCH_TYPES},
    **{code: lambda _, code=code: ARRAY.astype(code) for code in (">f4", ">f8", ">i2", "u8", "g")},
    "with a gradient": lambda _: VALUES.float().requires_grad_() * 1,
    "transposed": lambda _: VALUES.float().T.contiguous().T,
    "read-only": read_only,
    "memory-mapped": memory_mapped,
    "negative strides": lambda _: ARRAY[::-1, ::-1].copy()[::-1, ::-1],
    "every other column": lambda _: ARRAY.repeat(2, 1)[:, ::2],
    "data frame": lambda _: pd.DataFrame(ARRAY, index=range(90, 0, -1)),
    "mixed data frame": lambda _: pd.DataFrame(ARRAY).astype({0: "Int64", 1: "int8"}),
    "lists": lambda _: VALUES.tolist(),
    "list of tensors": lambda _: list(VALUES.float()),
    "list of arrays": lambda _: list(ARRAY),
    "images": lambda _: VALUES.view(90, 3, 2, 2).byte(),
    "channels last": lambda _: (
        VALUES.view(90, 3, 2, 2).float().to(memory_format=torch.channels_last)
    ),
}


def outcome(embeddings):
    dpp = CoreDPP(4, 12, seed=0).fit(embeddings).rebuild(embeddings)
    return {
        "partition": dpp.partition,
        "kernel": dpp.core_kernel,
        "refined": dpp.sample(5, refine=1, embeddings=embeddings, generator=rng()),
        "forward": dpp(embeddings, generator=rng()).log_prob.detach(),
        "greedy": select(embeddings, 5, method="greedy"),
        "representative": select(embeddings, 5, method="representative"),
    }


@pytest.mark.parametrize("name", CONTAINERS)
def test_every_container_gives_the_same_result(name, tmp_path):
    torch.testing.assert_close(outcome(CONTAINERS[name](tmp_path)), outcome(VALUES.float()))


def test_lazy_and_sparse_rows_are_never_all_dense():
    counts = sparse.random(40_000, 256, density=0.02, format="csr", dtype="f4", random_state=0)
    lazy = Sliced(counts.toarray())
    with LargestAllocation() as largest:
        fits = [CoreDPP(4, 16, seed=0).fit(held) for held in (counts, lazy)]
    assert torch.equal(fits[0].partition, fits[1].partition)
    assert 0 < lazy.most < 10_000
    assert largest.bytes < 10_000 * 256 * 4


@pytest.mark.parametrize("hold", [sparse.csr_array, Sliced])
def test_a_kernel_matrix_may_be_sparse_or_lazy(hold):
    kernel = rbf(ARRAY, 9.0)
    picks = [select(m, 4, method="greedy", kernel="precomputed") for m in (kernel, hold(kernel))]
    assert torch.equal(*picks)


@pytest.mark.parametrize(
    "hold",
    [
        list,
        pd.Series,
        pl.Series,
        pa.array,
        lambda rows: [None if row is None else torch.tensor(row) for row in rows],
    ],
)
@pytest.mark.parametrize(
    ("fault", "message"), [(None, "is missing"), ([1.0] * 11, "has 11 values")]
)
@pytest.mark.parametrize("place", [0, 57])
def test_a_missing_or_short_row_is_named(hold, fault, message, place):
    rows = ARRAY.tolist()
    rows[place] = fault
    with pytest.raises(TypeError, match=f"row {place} {message}"):
        select(hold(rows), 4)


@pytest.mark.parametrize("dtype", [int, float, np.uint8])
def test_zeros_and_ones_are_a_mask(dtype):
    mask = (np.arange(90) >= 10).astype(dtype)
    assert sorted(select(ARRAY, 10, given=mask).tolist()) == list(range(10))
    assert sorted(select(ARRAY[:4], 2, given=[0, 1]).tolist()) == [2, 3]


def test_the_input_is_left_untouched():
    for kernel in ("rbf", "cosine", "linear"):
        rows, quality = points(90, 6) + 50, torch.rand(90, dtype=torch.float64)
        copies = rows.clone(), quality.clone()
        CoreDPP(3, kernel=kernel).fit(rows, quality=quality).rebuild(rows)
        select(rows, 3, kernel=kernel, method="greedy", quality=quality, given=[1])
        torch.testing.assert_close((rows, quality), copies, rtol=0, atol=0)


def spoilt(value):
    array = ARRAY.copy()
    array[[41, 70], 3] = value
    return array


@pytest.mark.parametrize(
    ("embeddings", "error", "message"),
    [
        (spoilt(np.nan), ValueError, "row 41. Drop or repair"),
        (torch.tensor(spoilt(-np.inf)), ValueError, "row 41"),
        (pd.DataFrame(spoilt(np.nan)).astype("Float64"), ValueError, "row 41"),
        (np.ma.masked_equal(spoilt(-1), -1), ValueError, "row 41"),
        (ARRAY * 1j, TypeError, "complex.*view_as_real"),
        (torch.ones(9, 2, dtype=torch.complex64), TypeError, "complex"),
        ([], ValueError, "empty"),
        (torch.ones(9, 0), ValueError, "empty"),
        (torch.ones(9), ValueError, r"reshape\(-1, 1\)"),
        (ARRAY[:3], ValueError, "k=4 is more than the 3 items"),
        ([[1, 2], [3]], TypeError, "equal length"),
        ([["a"], ["b"]], TypeError, "Encode them"),
        (pd.DataFrame({"x": [1, 2], "name": ["a", "b"]}), TypeError, "numeric columns"),
        (sparse.eye(9, 2**17 + 1), ValueError, "limit is 131,072.*TruncatedSVD"),
        (sparse.csr_array(spoilt(np.nan)), ValueError, "row 41"),
        (None, TypeError, "NoneType"),
        (ARRAY.astype(float) * 1e200, ValueError, "Rescale"),
    ],
)
def test_bad_embeddings_are_explained_and_lose_nothing(dpp, embeddings, error, message):
    before = dpp.sample(5, generator=rng())
    with pytest.raises(error, match=message):
        dpp.fit(embeddings)
    assert torch.equal(dpp.sample(5, generator=rng()), before)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"k": 0}, ValueError, "k must be at least 1"),
        ({"k": 2.5}, TypeError, "Pass an int"),
        ({"k": 4, "num_cores": 3}, ValueError, "at least 4 cores"),
        ({"k": 2, "kernel": "gauss"}, ValueError, "Use one of 'rbf'"),
        ({"k": 2, "core_rule": "best"}, ValueError, "Use one of 'medoid'"),
        ({"k": 2, "init": [0.5, 1.5]}, TypeError, "integers"),
        ({"k": 2, "init": [0, 1, 2]}, ValueError, "one label for each item"),
        ({"k": 2, "neighbors": 0}, ValueError, "neighbors"),
        ({"k": 2, "kernel": "precomputed"}, ValueError, "must be square"),
        ({"k": 2, "kernel": torch.cdist}, ValueError, "Distances are not kernels"),
        ({"k": 2, "kernel": lambda a, b: (a @ b.T).sum(1)}, ValueError, "all pairs"),
    ],
)
def test_bad_settings_are_explained(options, error, message):
    with pytest.raises(error, match=message):
        CoreDPP(**options).fit(ARRAY)


def test_a_precomputed_matrix_must_be_a_kernel():
    with pytest.raises(ValueError, match="not positive semidefinite"):
        CoreDPP(1, kernel="precomputed").fit([[1, 2], [2, 1]])
    kernel = rbf(points(1500, 3), 1.0)
    kernel[1400, 3] += 0.3
    with pytest.raises(ValueError, match="not symmetric"):
        CoreDPP(2, kernel="precomputed").fit(kernel)


@pytest.mark.parametrize(
    ("quality", "message"),
    [
        (torch.arange(200) - 1, "item 0 has -1"),
        (torch.arange(200) < 3, "Only 3 of the items"),
        (torch.ones(199), r"of shape \(200,\)"),
        (torch.full((200,), torch.nan), "NaN or infinity in quality"),
    ],
)
def test_bad_qualities_are_explained(dpp, rows, quality, message):
    for call in (
        lambda: dpp.fit(rows, quality=quality),
        lambda: dpp.set_quality(quality),
        lambda: dpp(rows, quality),
        lambda: select(rows, 4, quality=quality),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_bad_indices_are_explained(dpp):
    with pytest.raises(ValueError, match="from 0 to 199"):
        dpp.importance_weights([-1])
    with pytest.raises(ValueError, match="k=4"):
        dpp.log_prob([1, 2])


@pytest.mark.parametrize("generator", [3, np.random.default_rng(0)])
def test_only_a_torch_generator_serves(dpp, generator):
    for draw in (
        dpp.sample,
        functools.partial(CoreDPP(2), VALUES),
        KDPP(torch.eye(3), 2).sample,
        Uniform(3, 2).sample,
    ):
        with pytest.raises(TypeError, match="manual_seed"):
            draw(generator=generator)


def test_what_cannot_fit_in_memory_is_refused_at_once(dpp):
    endless = torch.ones(1, 2).expand(10**7, 2)
    for call in (
        lambda: CoreDPP(10**6).fit(endless),
        lambda: CoreDPP(2, core_rule="match").fit(endless),
        lambda: dpp.sample(10**13),
        lambda: select(torch.ones(1, 2).expand(10**11, 2), 0.1),
    ):
        with pytest.raises(MemoryError, match="needs about"):
            call()


class Store:
    """Gives slices of what it holds, and counts how often it is asked."""

    def __init__(self, data):
        self.data, self.reads = data, 0

    def __len__(self):
        return self.data.shape[0]

    def __getitem__(self, index):
        self.reads += 1
        return self.data[index]


def test_a_column_that_can_be_sliced_is_not_walked_row_by_row():
    column = Store(ARRAY)
    assert torch.equal(select(column, 5, seed=0), select(ARRAY, 5, seed=0))
    assert column.reads < 5


def test_a_store_of_sparse_chunks_is_read():
    store = Store(sparse.csr_matrix(ARRAY))
    store.shape, store.dtype = ARRAY.shape, ARRAY.dtype
    assert torch.equal(select(store, 5, seed=0), select(ARRAY, 5, seed=0))


def test_a_container_of_its_own_views_is_refused():
    class Views(Store):
        def __getitem__(self, index):
            return Views(self.data[index][None])

    with pytest.raises(TypeError, match="itself a Views"):
        select(Views(ARRAY), 5)


def test_vectors_that_became_text_are_named_as_such():
    with pytest.raises(TypeError, match="holds text"):
        select(pd.Series(map(str, ARRAY.tolist())), 5)


@pytest.mark.parametrize("unit", ["ms", "us", "ns"])
def test_polars_times_count_in_seconds(unit):
    times = pl.Series(np.array([0, 7000], "datetime64[ms]")).cast(pl.Datetime(unit))
    assert as_tensor(pl.DataFrame({"x": [0.5, 1.5], "t": times}), "table")[1, 1] == 7


def test_a_pick_of_all_zeros_among_dense_rows_is_reported():
    rows = torch.nn.functional.normalize(points(300, 64))
    rows[7] = 0
    with pytest.warns(UserWarning, match="Item 7 .* all zeros"):
        select(rows, 3, method="representative")
    assert 7 not in select(rows, 3, method="representative", quality=rows.any(1))
