import pickle

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

from torch_coredpp import deduplicate
from torch_coredpp.evaluation import coverage, curation, similarities
from torch_coredpp.kernels import RBF
from torch_coredpp.support import memory

from ..oracles import points, rbf

ROWS = points(700, 5, dtype=torch.float32)
ROWS[:40] = ROWS[40:80]
UNITS = torch.nn.functional.normalize(ROWS.double()).numpy()
MATRICES = {"cosine": UNITS @ UNITS.T, "linear": (ROWS.double() @ ROWS.double().T).numpy()}
KERNELS = pytest.mark.parametrize(
    ("data", "kernel", "matrix"),
    [
        *((ROWS, name, matrix) for name, matrix in MATRICES.items()),
        (ROWS, RBF(0.7), rbf(ROWS, 0.7)),
        (ROWS, lambda a, b: RBF(0.7)(a, b), rbf(ROWS, 0.7)),
        (rbf(ROWS, 0.7), "precomputed", rbf(ROWS, 0.7)),
    ],
)


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(memory, "_CPU_CHUNK_ELEMENTS", 1 << 14)


@KERNELS
def test_similarities_are_those_of_brute_force(data, kernel, matrix):
    found = similarities(data, kernel=kernel)
    best = np.where(np.eye(700), -np.inf, matrix).max(1)
    np.testing.assert_allclose(found.values, best, atol=1e-5)
    assert found.share_above(0.9) == (best >= 0.9).mean()
    first, second = found.pairs_near(0.9, 7).T
    partners = np.where(np.eye(700), -np.inf, matrix).argmax(1)
    distinct = {(min(pair), max(pair)) for pair in enumerate(partners)}
    gaps = sorted(abs(matrix[pair] - 0.9) for pair in distinct)
    np.testing.assert_allclose(abs(matrix[first, second] - 0.9), gaps[:7], atol=1e-5)
    assert len({frozenset(pair) for pair in found.pairs_near(1, 50).tolist()}) == 50


def test_with_against_the_share_is_what_deduplicate_drops():
    found = similarities(ROWS[40:], against=ROWS[:40])
    for threshold in (0.9, 1):
        dropped = deduplicate(ROWS[40:], threshold, against=ROWS[:40]).source >= 0
        assert found.share_above(threshold) == pytest.approx(dropped.double().mean().item())
    row, match = found.pairs_near(1, 1)[0]
    assert torch.equal(ROWS[40:][row], ROWS[match])


def test_a_sample_is_compared_with_all_rows():
    rows = points(9000, 32, dtype=torch.float32)
    rows[:1500] = rows[-1500:]
    found = similarities(rows)
    assert len(found.rows) == 2048
    assert found.share_above(1) == pytest.approx(1 / 3, abs=0.03)
    assert "2,048 of 9,000" in str(found)


@KERNELS
def test_the_curve_and_the_sizes_are_those_of_brute_force(data, kernel, matrix):
    picks = np.random.default_rng(0).permutation(np.arange(80, 700))[:300]
    found = coverage(data, picks, kernel=kernel)
    expected = np.maximum.accumulate(matrix[:, picks], 1).mean(0)
    np.testing.assert_allclose(found.curve, expected, atol=1e-5)
    np.testing.assert_allclose(found.sizes, np.bincount(matrix[:, picks].argmax(1), minlength=300))
    draws = [np.random.default_rng(seed).permutation(700)[:300] for seed in range(200)]
    at_random = [matrix[:, draw].max(1).mean() for draw in draws]
    assert min(at_random) < found.random[-1] < max(at_random)


def test_poor_picks_fall_below_the_random_curve_on_a_sample_too(monkeypatch):
    rows = points(9000, 3)
    picks = rows[:, 0].topk(50).indices
    whole = coverage(rows, picks)
    monkeypatch.setattr(curation, "_COVERAGE_PAIRS", 0)
    sampled = coverage(rows, picks)
    assert sampled.curve[-1] < 0.8 * sampled.random[-1]
    assert 0 < (sampled.curve - whole.curve).abs().max() < 0.03
    assert sampled.sizes.sum().item() == pytest.approx(9000)


def test_labels_show_each_classs_share_and_those_that_vanished():
    labels = ["oak"] * 450 + ["elm"] * 120 + ["ash"] * 30 + [-100] * 100
    found = coverage(ROWS, [0, 451, 452, 453, 699], labels=labels)
    assert found.class_shares == {"ash": (0.05, 0), "elm": (0.2, 0.75), "oak": (0.75, 0.25)}
    assert found.vanished == ["ash"]
    assert "75.0%     25.0%  oak" in str(found)
    assert "no pick: ['ash']" in str(pickle.loads(pickle.dumps(found)))


def test_the_plots_show_the_results():
    left, right = Figure().subplots(1, 2)
    found = coverage(ROWS, range(100, 130))
    assert found.plot(left).lines[0].get_ydata()[-1] == found.curve[-1]
    assert sum(bar.get_height() for bar in similarities(ROWS).plot(right).patches) == 700


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: similarities(ROWS[:1]), "no other row"),
        (lambda: similarities(ROWS, against=ROWS[:, :2]), "same model"),
        (lambda: coverage(ROWS, []), "Pass 1 to 700 indices"),
        (lambda: coverage(ROWS, [700]), "out of range"),
        (lambda: coverage(ROWS, [1], labels=[0, 1]), "one class for each"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.long, torch.float32])
def test_a_mask_stands_for_its_rows(dtype):
    mask = torch.arange(700) % 4 == 3
    assert torch.equal(coverage(ROWS, mask.to(dtype)).curve, coverage(ROWS, range(3, 700, 4)).curve)


@pytest.mark.parametrize("kernel", ["cosine", "linear", RBF(1.0)])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32, torch.float64])
def test_a_match_is_what_it_is_to_deduplicate(kernel, dtype):
    base = torch.nn.functional.normalize(points(150, 32))
    noise = torch.logspace(-4, -1.5, 150).unsqueeze(1) * points(150, 32, seed=1)
    rows = torch.nn.functional.normalize(base + noise).to(dtype)
    found = similarities(rows, against=base.to(dtype), kernel=kernel)
    for threshold in (0.99, 0.999, 1):
        dropped = deduplicate(rows, threshold, against=base.to(dtype), kernel=kernel).source >= 0
        assert found.share_above(threshold) == pytest.approx(dropped.double().mean().item())


def test_an_exact_copy_is_found_among_copies_that_are_nearly_exact():
    rows = points(100, 32, dtype=torch.float32)
    against = torch.cat(
        [rows + 1e-4 * points(100, 32, seed=1).float(), rows, points(900, 32, seed=2).float()]
    )
    assert similarities(rows, against=against).share_above(1) == 1


def test_an_impossible_size_is_refused_before_a_row_is_read(monkeypatch):
    monkeypatch.delattr(curation.DataSet, "prepare")
    huge = torch.ones(1, 5).expand(10**13, 5)
    for call in (
        lambda: similarities(huge),
        lambda: similarities(ROWS, against=huge),
        lambda: coverage(huge, [0, 1]),
    ):
        with pytest.raises(MemoryError, match="Pass a part of the rows"):
            call()
