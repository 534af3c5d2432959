from functools import partial

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.measuring.operations import count, float64_share
from torch_coredpp import CoreDPP, rerank, select
from torch_coredpp.items.items import as_items
from torch_coredpp.items.rows import Rows
from torch_coredpp.kernels import RBF, Cosine, Linear
from torch_coredpp.kernels.bandwidth import bandwidth_of
from torch_coredpp.support.precision import full_precision

from ..oracles import points, rng

ROWS = points(2000, 16, dtype=torch.float32)
PER_BACKEND = hasattr(torch.backends, "fp32_precision")
SETTINGS = [
    partial(torch.set_float32_matmul_precision, "high"),
    partial(torch.set_float32_matmul_precision, "medium"),
    partial(setattr, torch.backends.cuda.matmul, "allow_tf32", True),
]
if PER_BACKEND:
    SETTINGS += [
        partial(setattr, torch.backends, "fp32_precision", "tf32"),
        partial(setattr, torch.backends.cuda.matmul, "fp32_precision", "tf32"),
        partial(setattr, torch.backends.mkldnn.matmul, "fp32_precision", "bf16"),
    ]


def settings():
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:
        overall = "mixed"
    own = (torch.backends.cuda, torch.backends.mkldnn) if PER_BACKEND else ()
    return [overall, *(backend.matmul.fp32_precision for backend in own)]


@pytest.fixture(autouse=True)
def _reset():
    yield
    torch.set_float32_matmul_precision("highest")
    if PER_BACKEND:
        for owner in (torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):
            owner.fp32_precision = "none"


class Coarse(TorchDispatchMode):
    """Rounds the factors of float32 products as TF32 does, wherever a setting allows it."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        product = operation.overloadpacket.__name__ in ("mm", "addmm", "bmm", "matmul")
        if (
            product
            and args[-1].dtype == torch.float32
            and set(settings()) - {"highest", "ieee", "none"}
        ):
            bits = (x.contiguous().view(torch.int32) & ~0x1FFF for x in args[-2:])
            args = (*args[:-2], *(x.view(torch.float32) for x in bits))
        return operation(*args, **(kwargs or {}))


def outcome():
    found = []
    with Coarse():
        counts = count(lambda: found.append(CoreDPP(16, seed=0).fit(ROWS))).arithmetic
        found = [
            found[0].partition,
            found[0].sample(200, refine=1, embeddings=ROWS, generator=rng()),
        ]
        found += [select(ROWS, 9, method="representative"), rerank(ROWS, ROWS[:, 0], 9)]
    return [counts, *(tensor.tolist() for tensor in found)]


@pytest.mark.parametrize("loosen", SETTINGS)
def test_a_setting_changes_no_dtype_and_no_result_and_is_left_intact(loosen):
    expected = outcome()
    loosen()
    before, exact = settings(), ROWS[:9].double() @ ROWS[:9].double().T
    with Coarse():
        assert (ROWS[:9] @ ROWS[:9].T - exact).abs().max() > 1e-3
    assert outcome() == expected
    with pytest.raises(ValueError, match="NaN"):
        CoreDPP(2).fit(ROWS / 0)
    assert settings() == before


@pytest.mark.skipif(not PER_BACKEND, reason="this torch has one setting")
def test_an_inherited_setting_stays_inherited():
    torch.backends.fp32_precision = "tf32"
    CoreDPP(2).fit(ROWS)
    torch.backends.fp32_precision = "ieee"
    assert torch.backends.cuda.matmul.fp32_precision == "ieee"


def test_the_bulk_of_the_arithmetic_is_in_float32():
    rows, dpp = points(30_000, 256, dtype=torch.float32), CoreDPP(16, 128, seed=0)
    for job in (
        lambda: dpp.fit(rows),
        lambda: dpp.sample(9),
        lambda: dpp.sample(9, refine=1, embeddings=rows),
    ):
        assert float64_share(count(job).arithmetic) < 0.15


@pytest.mark.parametrize("kernel", ["rbf", "cosine", "linear"])
@pytest.mark.parametrize(
    "change",
    [
        lambda rows: rows + 100,
        lambda rows: rows * 1e30,
        lambda rows: rows + 1e5 * (rows[:, :1] > 2),
    ],
)
def test_the_quick_gram_is_the_exact_one(kernel, change):
    rows = change(ROWS.double())
    function = {
        "rbf": RBF(bandwidth_of(change(ROWS.double())[ROWS[:, 0] < 2])),
        "cosine": Cosine(),
        "linear": Linear(),
    }[kernel]
    items, index = as_items(Rows(rows), function, rows.device), torch.arange(400).view(2, 200)
    exact = items.gram(index)
    lengths = exact.diagonal(dim1=1, dim2=2).sqrt()
    errors = (
        (items.quick_gram_near(index[0])(index) - exact) / lengths[:, None] / lengths[..., None]
    )
    assert errors.abs().max() < 1e-4


@pytest.mark.parametrize("kind", ["cpu", "cuda", "xpu"])
def test_autocast_is_off_inside_a_call_on_any_kind_of_device(kind):
    torch.set_autocast_enabled(kind, True)
    try:
        assert not full_precision(torch.is_autocast_enabled)(kind)
        assert torch.is_autocast_enabled(kind)
    finally:
        torch.set_autocast_enabled(kind, False)
