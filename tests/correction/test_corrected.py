from collections import Counter

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.datasets import load_digits

from torch_coredpp import KDPP, CoreDPP, LowRankWarning, OutOfReachError
from torch_coredpp.correction import corrected, rejection
from torch_coredpp.evaluation import total_variation
from torch_coredpp.kernels import RBF

from ..oracles import (
    FALSE_ALARM,
    distance,
    fits,
    kdpp_law,
    minor,
    normalised,
    points,
    rbf,
    redundant,
    rng,
)
from ..probes import LargestAllocation

QUALITY = torch.tensor([1, 2, 0.5, 0, 1, 3, 1, 0.7, 0, 1.5, 1, 2], dtype=torch.float64)
TINY_SETS = {
    "plain": (points(12, 3), "rbf", None),
    "qualities": (points(12, 3), "rbf", QUALITY),
    "repeated rows": (points(6, 3).repeat(2, 1), "rbf", QUALITY + 0.5),
    "rank k": (points(12, 3), "linear", None),
    "cosine": (points(12, 7), "cosine", QUALITY),
    "callable": (points(12, 3), lambda a, b: (-torch.cdist(a, b, p=1)).exp(), None),
}


@pytest.fixture
def never_exact(monkeypatch):
    monkeypatch.setattr(corrected, "_EXACT_ITEMS", 0)
    monkeypatch.setattr(corrected, "AFFORDABLE_ITEMS", 0)


def own_law(true, law):
    """What it really draws, from the true law."""
    shortfalls = true.log_shortfall(list(law)).exp().tolist()
    return normalised({s: p * share for (s, p), share in zip(law.items(), shortfalls, strict=True)})


@pytest.mark.parametrize("name", TINY_SETS)
@pytest.mark.parametrize("exact", [False, True])
def test_it_is_the_true_kdpp_by_enumeration(request, name, exact):
    if not exact:
        request.getfixturevalue("never_exact")
    rows, kernel, quality = TINY_SETS[name]
    dpp = CoreDPP(3, 4, kernel=kernel, seed=0).fit(rows, quality=quality)
    matrix, true = dpp.kernel(rows, rows), dpp.corrected(rows, tolerance=0.001)
    law, draws = kdpp_law(matrix, 3, quality), true.sample(30_000, generator=rng())
    assert (true.total_variation == (0, 0)) == exact
    assert fits(draws, law)
    assert not fits(dpp.sample(30_000, generator=rng()), law)
    slack = 4 * true.log_prob_error + 1e-4
    np.testing.assert_allclose(true.log_prob(list(law)).exp(), list(law.values()), slack, 1e-9)
    weighted = matrix if quality is None else matrix * quality * quality[:, None]
    total = sum(minor(weighted, subset) for subset in law)
    assert true.log_normalizer().item() == pytest.approx(np.log(total), abs=slack)


def test_a_loose_tolerance_draws_the_law_that_it_states(never_exact):
    rows = points(12, 3)
    dpp = CoreDPP(3, 3, seed=0).fit(rows)
    true, law = dpp.corrected(rows, tolerance=0.1), kdpp_law(rbf(rows, dpp.kernel.bandwidth), 3)
    draws, own = true.sample(60_000, generator=rng()), own_law(true, law)
    assert fits(draws, own)
    assert not fits(draws, law)
    assert total_variation(true, KDPP(rbf(rows, dpp.kernel.bandwidth), 3)).value == pytest.approx(
        distance(own, law)
    )
    # `own` comes from the sampler's own account, so the counts of real draws are the judge.
    counts = Counter(map(tuple, draws.sort(1).values.tolist()))
    counted = {subset: counts[subset] / len(draws) for subset in law}
    for bandwidth in (dpp.kernel.bandwidth, 0.3):
        stated = total_variation(true, KDPP(rbf(rows, bandwidth), 3)).value
        expected = distance(counted, kdpp_law(rbf(rows, bandwidth), 3))
        # The noise in the counts can add this much at most.
        assert stated == pytest.approx(expected, abs=(len(law) / len(draws)) ** 0.5 / 2)
    assert abs(np.corrcoef(draws[:-1].sum(1), draws[1:].sum(1))[0, 1]) < 0.02


@pytest.mark.parametrize("tolerance", [0.01, 0.05, 0.2])
def test_its_errors_are_calibrated(never_exact, tolerance):
    rows = points(16, 2)
    dpp, scores = CoreDPP(4, 4, kernel=RBF(1.0)).fit(rows), []
    exact, law = KDPP(rbf(rows, 1.0), 4), kdpp_law(rbf(rows, 1.0), 4)
    for _ in range(60):
        true = dpp.corrected(rows, tolerance=tolerance)
        (value, error), actual = true.total_variation, distance(own_law(true, law), law)
        assert value <= tolerance
        assert actual < 1.5 * tolerance
        scores.append(
            [
                (value - actual) / error,
                float(true.log_normalizer() - exact.log_normalizer()) / true.log_prob_error,
            ]
        )
    assert (np.abs(np.mean(scores, 0)) < 0.5).all()
    # The least error that is ever stated makes a tight tolerance err on the safe side.
    assert (
        (0.45 if tolerance == 0.01 else 0.65)
        < np.std(scores, 0).min()
        < np.std(scores, 0).max()
        < 1.4
    )


@pytest.mark.parametrize("weighted", [False, True])
def test_it_matches_the_exact_kdpp_at_the_size_of_a_batch(weighted):
    rows, quality = load_digits().data, (points(1, 1797)[0] / 3 * weighted).exp().numpy()
    dpp = CoreDPP(48, seed=0).fit(rows, quality=quality)
    true = dpp.corrected(rows)
    exact = KDPP(rbf(rows, dpp.kernel.bandwidth) * np.outer(quality, quality), 48)
    assert 0 < true.acceptance < 1
    draws, probs = true.sample(1500, generator=rng()), exact.inclusion_probs()
    assert (
        stats.ks_2samp(
            exact.log_prob(draws), exact.log_prob(exact.sample(3000, generator=rng()))
        ).pvalue
        > FALSE_ALARM
    )
    deviations = (draws.flatten().bincount(minlength=1797) - 1500 * probs) / (
        1500 * probs * (1 - probs)
    ).sqrt()
    assert deviations.square().mean() == pytest.approx(1, abs=0.13)
    torch.testing.assert_close(
        true.log_prob(draws), exact.log_prob(draws), rtol=0, atol=4 * true.log_prob_error
    )


@pytest.mark.parametrize(
    "rows",
    [
        torch.linspace(0, 1, 1200).unsqueeze(1),
        redundant(0.95, outliers=3, count=1200)[0],
        1e4 + points(1200, 8),
    ],
)
def test_hard_geometry_keeps_the_normaliser(never_exact, rows):
    dpp = CoreDPP(16, seed=0).fit(rows)
    true, exact = dpp.corrected(rows), KDPP(rbf(rows, dpp.kernel.bandwidth), 16)
    assert true.log_normalizer().item() == pytest.approx(
        exact.log_normalizer().item(), abs=4 * true.log_prob_error + 1e-3
    )


def test_items_that_hold_much_of_the_residual_become_landmarks(never_exact):
    rows = points(2000, 20)
    quality = torch.ones(2000).index_fill(0, torch.arange(12), 1000)
    true = CoreDPP(16, seed=0).fit(rows).set_quality(quality).corrected(rows)
    assert (true.sample(100) < 12).sum(1).float().mean() > 11.9


@pytest.mark.parametrize("count", [12, 2000])
def test_low_rank_warns_and_still_draws(count):
    rows = points(count, 2)
    with pytest.warns(LowRankWarning):
        dpp = CoreDPP(4, kernel="linear", seed=0).fit(rows)
    with pytest.warns(LowRankWarning, match="rank 2"):
        true = dpp.corrected(rows)
    assert true.log_prob(true.sample(50)).isfinite().all()


def test_what_is_out_of_reach_is_refused_or_made_exact(monkeypatch):
    monkeypatch.setattr(rejection, "_MOST_LANDMARKS", 400)
    rows = points(4200, 50)
    dpp = CoreDPP(200, 200, kernel=RBF(1.0), passes=0, seed=0).fit(rows)
    with pytest.raises(OutOfReachError, match=r"400 landmarks.*Lower k, raise num_cores"):
        dpp.corrected(rows)
    assert dpp.fit(rows[:1100]).corrected(rows[:1100]).total_variation == (0, 0)
    monkeypatch.setattr("torch_coredpp.support.memory._total_memory", lambda device: 1e6)
    monkeypatch.setattr("torch_coredpp.support.memory._ALWAYS_FITS", 0)
    with pytest.raises(MemoryError, match="Lower k or num_cores"):
        dpp.corrected(rows[:1100])


@pytest.mark.parametrize("tolerance", [0, 1, -0.1, float("nan"), "tight"])
def test_a_bad_tolerance_is_explained(dpp, rows, tolerance):
    with pytest.raises(ValueError, match="tolerance must be"):
        dpp.corrected(rows, tolerance=tolerance)


def test_it_outlives_a_rebuild_and_never_loops_on_changed_embeddings():
    rows = points(1500, 6)
    dpp = CoreDPP(4, seed=0).fit(rows)
    true = dpp.corrected(rows)
    draws = true.sample((2, 3), generator=rng())
    dpp.rebuild(10 * rows)
    assert torch.equal(true.sample((2, 3), generator=rng()), draws)
    assert (true.sample().shape, true.sample(0).shape, true.log_prob(draws).shape) == (
        (4,),
        (0, 4),
        (2, 3),
    )
    rows.fill_(torch.nan)
    with pytest.raises(RuntimeError, match="changed in place"):
        true.sample()


def test_a_draw_touches_nothing_of_the_size_of_n():
    rows = points(400_000, 4, dtype=torch.float32)
    true = CoreDPP(4, 16, seed=0).fit(rows).corrected(rows)
    with LargestAllocation() as largest:
        true.log_prob(true.sample(3))
    assert 0 < largest.bytes < 100_000


@pytest.mark.parametrize(
    ("count", "stages"),
    [
        (100, ["decomposing the kernel"]),
        (1100, ["comparing items with", "drawing proposals", "weighing proposals"]),
    ],
)
def test_progress_is_shown_on_request_and_changes_nothing(count, stages, capsys):
    rows = points(count, 4)
    dpp = CoreDPP(3, seed=0).fit(rows)
    arguments = dpp.ground(rows), dpp.coreset, 0.1
    silent = corrected.CorrectedDPP(*arguments, rng())
    assert capsys.readouterr().err == ""
    shown = corrected.CorrectedDPP(*arguments, rng(), progress=True)
    output = capsys.readouterr().err
    assert all(stage in output for stage in stages)
    assert "100%" in output
    assert shown.log_normalizer() == silent.log_normalizer()
