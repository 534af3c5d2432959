import pytest

from torch_coredpp import KDPP, CoreDPP
from torch_coredpp.correction import corrected, rejection
from torch_coredpp.kernels import RBF

from ..oracles import points
from .table import advice, each_row_of, follow
from .test_kdpp import drawing_fewer, in_memory_of

ROWS = points(60, 3)


@pytest.fixture(autouse=True)
def _few_items_are_treated_as_many(monkeypatch):
    monkeypatch.setattr(corrected, "_EXACT_ITEMS", 0)
    monkeypatch.setattr(corrected, "AFFORDABLE_ITEMS", 0)
    monkeypatch.setattr(corrected, "_MOST_PROPOSALS_PER_DRAW", 8)
    monkeypatch.setattr(rejection, "_DOUBLINGS", 0)


def fitted(k=3, num_cores=12, bandwidth=2.0):
    return CoreDPP(k, num_cores, kernel=RBF(bandwidth), seed=0).fit(ROWS)


def correct(*settings, tolerance=0.1):
    return fitted(*settings).corrected(ROWS, tolerance=tolerance)


def in_too_little_memory(size, message):
    return advice(
        lambda: in_memory_of(size, fitted(3, 40).corrected, ROWS, tolerance=0.1)(),
        message,
        lambda: in_memory_of(size, fitted(3, 8).corrected, ROWS, tolerance=0.1)(),
        lambda: in_memory_of(size, fitted(3, 40).sample, refine=4, embeddings=ROWS)(),
    )


def draw_after_a_change(corrects_again):
    rows = ROWS.clone()
    dpp = CoreDPP(3, 12, kernel="linear", seed=0).fit(rows)
    true = dpp.corrected(rows, tolerance=0.1)
    rows *= 1e-3
    if corrects_again:
        true = dpp.corrected(rows, tolerance=0.1)
    return true.sample()


@each_row_of(
    advice(
        lambda: correct(tolerance=0),
        "for exact draws from a few thousand items, use KDPP",
        lambda: correct(tolerance=0.5),
        lambda: KDPP(RBF(2.0)(ROWS, ROWS), 3).sample(),
    ),
    advice(
        lambda: correct(16, 16, 0.6, tolerance=0.02),
        "Lower k, raise num_cores or tolerance, or use sample(refine=4, embeddings=embeddings)",
        lambda: correct(3, 16, 0.6, tolerance=0.02),
        lambda: correct(16, 56, 0.6, tolerance=0.02),
        lambda: correct(16, 16, 0.6, tolerance=0.9),
        lambda: fitted(16, 16, 0.6).sample(refine=4, embeddings=ROWS),
    ),
    in_too_little_memory(8e4, "or use sample(refine=4, embeddings=embeddings)"),
    in_too_little_memory(1e5, "Fit with fewer cores, or use sample(refine=4"),
    advice(
        lambda: draw_after_a_change(False),
        "call corrected(embeddings) again",
        lambda: draw_after_a_change(True),
    ),
    drawing_fewer(correct),
)
def test_the_advice_works(mistake, message, remedies):
    follow(mistake, message, remedies)
