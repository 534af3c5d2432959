"""The solvers give one answer, serve any objective, and are chosen by their cost."""

import math

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from torch_coredpp import select
from torch_coredpp.kdpp.greedy import rows_in
from torch_coredpp.kernels import RBF
from torch_coredpp.selection.method import Method
from torch_coredpp.selection.objectives import sample
from torch_coredpp.selection.select import METHODS
from torch_coredpp.selection.solvers import exact, lazy

from ...oracles import naive_coverage, naive_farthest, naive_greedy, points, rbf, rng


@pytest.fixture
def stages(monkeypatch):
    """The loops that ran, each with the number of picks that it made."""
    found = []
    for name in ("plain", "lazy"):
        stage = getattr(exact._Run, f"_{name}_stage")

        def noting(*arguments, name=name, stage=stage):
            picks, is_spanned = stage(*arguments)
            found.append((name, len(picks.positions)))
            return picks, is_spanned

        monkeypatch.setattr(exact._Run, f"_{name}_stage", noting)
    return found


def force(monkeypatch, loop):
    """Take the plain loop or the lazy one, or hand over from one to the other in a few rounds."""
    credit = {"plain": -1, "lazy": math.inf, "both": 2.5e30}[loop]
    monkeypatch.setattr(exact, "lazy_credit", lambda *_: credit)
    # Small pools, so that a few picks take several rounds.
    monkeypatch.setattr(lazy, "_SMALLEST_POOL", 16)
    for method in METHODS.values():
        monkeypatch.setattr(method.lazy_form, "gain_cost", staticmethod(lambda *_: 1e30))


@pytest.mark.parametrize("loop", ["plain", "lazy", "both"])
@pytest.mark.parametrize("method", ["representative", "farthest", "greedy"])
def test_either_loop_and_a_change_between_them_give_the_greedys_picks(
    monkeypatch, stages, method, loop
):
    rows = points(150, 4)
    quality = (points(1, 150, seed=1)[0] / 5).exp().numpy()
    kernel = rbf(rows, 1.0)
    expected = {
        "representative": lambda: naive_coverage(kernel, 60, quality**2, [3, 9]),
        "farthest": lambda: naive_farthest(cdist(rows, rows) ** 2, 60, quality**2, [3, 9]),
        "greedy": lambda: naive_greedy(kernel * np.outer(quality, quality), 60, [3, 9]),
    }[method]()
    force(monkeypatch, loop)
    found = select(rows, 60, method=method, kernel=RBF(1.0), quality=quality, given=[3, 9])
    assert found.tolist() == expected
    assert [name for name, _ in stages] == (["lazy", "plain"] if loop == "both" else [loop])
    assert all(picks for _, picks in stages)


@pytest.mark.parametrize("option", ["scores", "target"])
def test_after_a_change_of_loops_the_picks_still_serve_by_their_weights(
    monkeypatch, stages, option
):
    rows = points(150, 4)
    weights = points(1, 150, seed=1)[0].exp()
    target = points(200, 4, seed=2)
    options = {"scores": weights, "target": target if option == "target" else None}
    results = []
    for loop in ("plain", "both"):
        with monkeypatch.context() as patch:
            force(patch, loop)
            results.append(select(rows, 20, method="representative", kernel=RBF(1.0), **options))
    assert [name for name, _ in stages] == ["plain", "lazy", "plain"]
    assert torch.equal(*results)


def test_both_loops_halve_a_free_bandwidth_at_the_same_picks(monkeypatch, stages):
    rows = torch.rand(600, 1, generator=rng(), dtype=torch.float64)
    results = []
    for loop in ("plain", "lazy"):
        with monkeypatch.context() as patch:
            force(patch, loop)
            results.append(select(rows, 50, method="greedy").tolist())
    counts = [picks for _, picks in stages]
    assert results[0] == results[1]
    assert len(counts) > 4
    assert counts[: len(counts) // 2] == counts[len(counts) // 2 :]


def test_along_a_line_the_lazy_loop_hands_over_before_it_has_cost_much(stages):
    rows = torch.linspace(0, 600, 4000).unsqueeze(1)
    # Many columns hide from the choice of a loop that the rows lie on a line.
    rows = rows.expand(-1, 64)
    select(rows, 100, method="greedy")
    assert stages[0][0] == "lazy"
    assert sum(picks for name, picks in stages if name == "lazy") < 30


def test_near_copies_of_the_picks_do_not_make_the_lazy_loop_refresh_every_gain(monkeypatch):
    rows = points(600, 1).repeat(5, 1) + 1e-3 * points(3000, 1, seed=1)
    form = METHODS["representative"].lazy_form
    gains = form.gains
    refreshed = []

    def counting(self, positions):
        refreshed[-1] += len(positions)
        return gains(self, positions)

    force(monkeypatch, "lazy")
    monkeypatch.setattr(form, "gains", counting)
    results = []
    for stale_per_scout in (lazy._STALE_PER_SCOUT, len(rows)):
        monkeypatch.setattr(lazy, "_STALE_PER_SCOUT", stale_per_scout)
        refreshed.append(0)
        results.append(select(rows, 100, method="representative").tolist())
    assert results[0] == results[1]
    assert refreshed[0] < refreshed[1] / 2


@pytest.mark.parametrize(
    ("size", "k", "expected"), [(500, 10, "plain"), (20_000, 1000, "lazy")], ids=["few", "many"]
)
def test_the_loop_is_chosen_by_its_cost(stages, size, k, expected):
    select(points(size, 16, dtype=torch.float32), k, method="farthest")
    assert stages == [(expected, k)]


@pytest.mark.parametrize(
    ("size", "k", "expected"),
    [(2000, 256, 512), (2000, 300, 0), (8000, 300, 600), (17_000, 520, 0)],
)
def test_a_sample_is_refined_only_where_that_costs_about_what_clusters_do(
    monkeypatch, size, k, expected
):
    class RefinedError(Exception):
        pass

    def build(items, settings, progress):
        raise RefinedError(settings.num_cores)

    monkeypatch.setattr(sample, "build", build)
    try:
        select(points(size, 8, dtype=torch.float32), k, seed=0)
        cores = 0
    except RefinedError as refined:
        cores = refined.args[0]
    assert cores == expected


@pytest.mark.parametrize("loop", ["plain", "lazy"])
def test_float32_is_given_up_as_soon_as_its_rounding_could_decide(monkeypatch, stages, loop):
    # Two thirds of the rows are well apart, and the others crowd around one of those.
    rows = points(300, 8, dtype=torch.float32)
    rows[200:] = rows[0] + 1e-3 * rows[200:]
    expected = naive_farthest(cdist(rows, rows, "sqeuclidean"), 295, given=[1])
    force(monkeypatch, loop)
    assert select(rows, 295, method="farthest", given=[1]).tolist() == expected
    (_, in_float32), (_, in_float64) = stages
    assert in_float32 < 295 == in_float64


class SoftCoverage(Method):
    """Σ_t √(Σ over picks j of L(t, j)): an objective that the package does not have."""

    def __init__(self, batch):
        self._similarities = batch.fitted.submatrix(batch.points, batch.points)
        self.rows_of = rows_in(self._similarities)
        self._masses = batch.masses.to(self._similarities.dtype)
        self._sums = torch.zeros_like(self._masses)
        self._is_out = batch.weights == 0

    def gains(self):
        rises = (self._sums + self._similarities).sqrt() - self._sums.sqrt()
        return (self._masses @ rises.mT).masked_fill(self._is_out, -math.inf)

    def add(self, picks, gains):
        self._is_out.scatter_(2, picks, True)
        self._sums += self.rows_of(picks)
        return gains

    @classmethod
    def is_affordable(cls, sizes, k):
        return sizes.candidates <= 100

    @classmethod
    def bytes_to_solve(cls, sizes, k, exact):
        return 16 * sizes.candidates**2


def test_a_new_objective_is_one_class_and_runs_whole_and_in_clusters(monkeypatch, switch):
    monkeypatch.setitem(METHODS, "soft", SoftCoverage)
    switch(cluster_sizes=(80, 80), shortlist_items=128)
    rows = points(400, 3)
    kernel = rbf(rows, 0.3)

    def value(picks):
        return np.sqrt(kernel[list(picks)].sum(0)).sum()

    expected = []
    for _ in range(40):
        values = np.sqrt(kernel[expected].sum(0) + kernel).sum(1)
        values[expected] = 0
        expected.append(int(values.argmax()))
    options = {"method": "soft", "kernel": RBF(0.3)}
    assert select(rows, 40, exact=True, **options).tolist() == expected
    in_clusters = select(rows, 40, **options).tolist()
    assert in_clusters != expected
    assert value(expected) - value(in_clusters) < 0.25 * (value(expected) - value(range(40)))
