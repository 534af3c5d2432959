import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.datasets import load_digits

from torch_coredpp import KDPP, CoreDPP

from ..oracles import FALSE_ALARM, distinct, fits, kdpp_law, points, rbf, rng


@pytest.mark.parametrize("quality", [None, np.array([1, 2, 0.5, 0, 1, 1.5, 1, 0.7, 1])])
def test_the_chain_converges_to_the_exact_kdpp(quality):
    rows = points(9, 3)
    dpp = CoreDPP(3, 4, seed=0).fit(rows, quality=quality)
    law = kdpp_law(rbf(rows, dpp.kernel.bandwidth), 3, quality)
    draws = dpp.sample(30_000, refine=25, embeddings=rows, generator=rng())
    assert fits(draws, law)
    assert dpp.log_prob(draws).isinf().float().mean() > 0.1, "two items in one part are reached"
    assert not fits(dpp.sample(30_000, refine=1, embeddings=rows, generator=rng()), law)


def test_four_sweeps_match_the_exact_kdpp_on_digits_where_plain_draws_do_not():
    rows = load_digits().data
    dpp = CoreDPP(64, 256, seed=0).fit(rows)
    exact = KDPP(rbf(rows, dpp.kernel.bandwidth), 64)
    truth = exact.sample(2000, generator=rng())

    def distance(sweeps):
        """The larger KS statistic, of log determinants and of the parts that a draw reaches."""
        draws = dpp.sample(800, refine=sweeps, embeddings=rows, generator=rng(1))
        measures = (
            exact.log_prob,
            lambda some: dpp.partition[some].sort().values.diff().count_nonzero(1),
        )
        return max(stats.ks_2samp(measure(truth), measure(draws)).statistic for measure in measures)

    assert distance(4) < 0.1 < 0.8 < distance(0)


def test_determinants_that_would_underflow_are_not_taken_for_low_rank():
    features = points(200, 5)
    kernel = 1e-15 * (features @ features.T + 0.1 * torch.eye(200))
    dpp, exact = CoreDPP(30, 60, kernel="precomputed", seed=0).fit(kernel), KDPP(kernel, 30)
    draws = dpp.sample(500, refine=12, embeddings=kernel, generator=rng())
    assert distinct(draws)
    truth = exact.log_prob(exact.sample(2000, generator=rng(1)))
    assert stats.ks_2samp(truth, exact.log_prob(draws)).pvalue > FALSE_ALARM


def test_missing_or_mismatched_embeddings_are_explained(dpp, rows):
    with pytest.raises(ValueError, match="Pass embeddings="):
        dpp.sample(refine=1)
    for wrong in (rows[1:], rows[:, 1:]):
        with pytest.raises(ValueError, match=r"fitted on \(200, 6\)"):
            dpp.sample(refine=1, embeddings=wrong)
    with pytest.raises(ValueError, match="row 0"):
        dpp.sample(refine=1, embeddings=rows * torch.nan)
