import re
from unittest import mock

import pytest
import torch
from matplotlib.figure import Figure

from torch_coredpp import KDPP, CoreDPP
from torch_coredpp.evaluation import (
    baselines,
    coverage,
    exact_kdpp,
    plot_images,
    plot_part,
    report,
    similarities,
    total_variation,
)
from torch_coredpp.kernels import RBF

from ..oracles import points
from .memory import within
from .table import advice, each_row_of, follow

ROWS = points(20, 4)
GRAM = ROWS @ ROWS.T
TWO_KINDS = ROWS[:2].repeat(10, 1)
MANY = points(1000, 4)
HUGE = torch.ones(1, 4).expand(10**13, 4)


def fitted(rows=ROWS, **options):
    return CoreDPP(3, seed=0, **options).fit(rows)


def axes():
    return Figure().subplots()


def chains(**options):
    """They never count as mixed."""
    with mock.patch.multiple(baselines, _MOST_SWEEPS=2, _MIXED=0):
        return baselines.MCDPP(ROWS, 3, seed=0, **options).sample()


@each_row_of(
    advice(lambda: similarities(ROWS[:1]), "Pass more rows", lambda: similarities(ROWS[:2])),
    advice(
        lambda: coverage(ROWS, []),
        "Pass 1 to 20 indices",
        lambda: coverage(ROWS, [0]),
        lambda: coverage(ROWS, range(20)),
    ),
    advice(lambda: similarities(HUGE), "Pass a part of the rows", lambda: similarities(HUGE[:99])),
    advice(
        lambda: total_variation(baselines.Uniform(20, 3), ROWS),
        "Pass a KDPP instead",
        lambda: total_variation(baselines.Uniform(20, 3), KDPP(GRAM, 3)),
    ),
    advice(
        lambda: total_variation(fitted(), KDPP(GRAM, 2)),
        "Pass one unbatched KDPP on the same items, with the same k",
        lambda: total_variation(fitted(), KDPP(GRAM, 3)),
    ),
    advice(
        within(20, lambda: exact_kdpp(fitted(MANY), MANY)),
        "Fit and measure on a sample of a few thousand items, or call report()",
        within(20, lambda: exact_kdpp(fitted(MANY[:100]), MANY[:100])),
        within(20, lambda: report(fitted(MANY), MANY, draws=10)),
    ),
    advice(
        lambda: baselines.KMeansDPP(GRAM, 3, 6, kernel="precomputed"),
        "takes no precomputed kernel. Pass them",
        lambda: baselines.KMeansDPP(ROWS, 3, 6, kernel="linear").sample(),
    ),
    advice(
        lambda: baselines.KMeansDPP(TWO_KINDS, 3, 6),
        "only 2 clusters, fewer than k=3. Lower k",
        lambda: baselines.KMeansDPP(TWO_KINDS, 2, 6).sample(),
    ),
    advice(
        lambda: baselines.NystromDPP(ROWS, 5, 9, kernel="linear"),
        "rank 4, below k=5. Lower k",
        lambda: baselines.NystromDPP(ROWS, 4, 9, kernel="linear").sample(),
    ),
    advice(chains, "Pass sweeps=", lambda: chains(sweeps=2)),
    advice(
        lambda: plot_part(fitted(num_cores=6), ROWS, 6, ax=axes()),
        "Use 0 to 5",
        lambda: plot_part(fitted(num_cores=6), ROWS, 5, ax=axes()),
    ),
    advice(
        lambda: plot_part(fitted(), ROWS[:9], 0, ax=axes()),
        "Pass a row or an image for each",
        lambda: plot_part(fitted(), ROWS, 0, ax=axes()),
        lambda: plot_part(fitted(), ROWS.view(20, 2, 2), 0, ax=axes()),
    ),
    advice(
        lambda: plot_images(ROWS, ax=axes()),
        "Pass (N, H, W), or 1 or 3 channels",
        lambda: plot_images(ROWS.view(20, 2, 2), ax=axes()),
        lambda: plot_images(ROWS.view(20, 1, 2, 2), ax=axes()),
        lambda: plot_images(ROWS.view(20, 1, 2, 2).repeat(1, 3, 1, 1), ax=axes()),
    ),
)
def test_the_advice_works(mistake, message, remedies):
    follow(mistake, message, remedies)


def advice_of_report(topic, **options):
    return report(fitted(MANY[:100], **options), MANY[:100], draws=50).advice[topic]


def test_a_report_on_too_few_cores_names_enough():
    (more,) = re.findall(
        r"Raise it to (\d+)\. With under", advice_of_report("num_cores", num_cores=4)
    )
    assert "With under" not in advice_of_report("num_cores", num_cores=int(more))


def test_a_report_on_a_narrow_bandwidth_names_a_good_one():
    (wider,) = re.findall(r"to about (.*), the", advice_of_report("bandwidth", kernel=RBF(0.05)))
    assert "No sign" in advice_of_report("bandwidth", kernel=RBF(float(wider)))


def test_a_report_on_blocks_is_satisfied_by_one_block():
    assert "Fewer give" in advice_of_report("num_cores", num_cores=100, blocks=4)
    assert "draws are exact" in advice_of_report("num_cores", num_cores=100, blocks=1)


@pytest.mark.filterwarnings("ignore::torch_coredpp.LowRankWarning")
def test_a_report_on_a_wide_bandwidth_is_satisfied_by_the_default():
    assert "Narrow it, or use kernel='rbf'" in advice_of_report("bandwidth", kernel=RBF(1000.0))
    assert "No sign" in advice_of_report("bandwidth", kernel="rbf")
    assert "No sign" in advice_of_report("bandwidth", kernel=RBF(2.0))


def test_a_report_on_coarse_parts_names_calls_that_draw_from_the_true_kdpp():
    rows = MANY[:100]
    assert "use corrected or refine=4" in advice_of_report("refine", num_cores=3)
    dpp = fitted(rows, num_cores=3)
    for draws in (dpp.corrected(rows).sample(200), dpp.sample(200, refine=4, embeddings=rows)):
        # A plain draw never holds two items of one part.
        parts = dpp.partition[draws].sort().values
        assert (parts.diff() == 0).any()
