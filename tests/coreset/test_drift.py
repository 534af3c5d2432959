"""`forward` notices rows that its partition was not made for."""

import pytest
import torch

from torch_coredpp import CoreDPP

from ..oracles import clusters, points, redundant, rng
from ..probes import synchronisations

pytestmark = pytest.mark.filterwarnings("error:These rows are no nearer")
DATA = {
    "smooth": points(600, 5),
    "wide noise": points(600, 300),
    "sorted clusters": clusters(6, 100, dim=8),
    "mostly near copies": redundant(0.85, count=600)[0],
    "few items": points(110, 4),
}
EACH_DATA = pytest.mark.parametrize("rows", DATA.values(), ids=DATA)
OPTIONS = pytest.mark.parametrize(
    "options",
    [
        {},
        {"blocks": 2},
        {"kernel": "cosine"},
        {"kernel": lambda a, b: 1 / (1 + torch.cdist(a, b) ** 2)},
    ],
)


@EACH_DATA
@OPTIONS
def test_other_items_get_one_warning_and_the_fitted_ones_none(rows, options):
    dpp = CoreDPP(3, seed=0, **options)
    for drift in (0, 0, 0.1):
        dpp(rows + drift * rows.std() * points(*rows.shape, seed=1))
    shuffles = [rows[torch.randperm(len(rows), generator=rng(seed))] for seed in range(4)]
    with pytest.warns(UserWarning, match=r"no nearer their own cores.*rebuild") as caught:
        [dpp(shuffled) for shuffled in shuffles]
    assert len(caught) == 1


def test_a_precomputed_matrix_is_checked_too():
    rows = DATA["smooth"]
    dpp = CoreDPP(3, kernel="precomputed", seed=0).fit(rows @ rows.T)
    dpp(rows @ rows.T)
    with pytest.warns(UserWarning, match="rebuild"):
        dpp(rows.flip(0) @ rows.flip(0).T)


def test_the_remedy_works():
    rows = DATA["smooth"]
    dpp = CoreDPP(3, seed=0).fit(rows)
    assert dpp.rebuild(rows.flip(0))(rows.flip(0)).log_prob.isfinite()


@pytest.mark.filterwarnings("ignore::torch_coredpp.LowRankWarning")
@pytest.mark.parametrize("rows", [torch.ones(500, 3), points(64, 3), points(20, 3)])
def test_rows_that_cannot_tell_give_no_warning(rows):
    dpp = CoreDPP(3, seed=0).fit(rows)
    assert dpp(rows.flip(0)).log_prob.isfinite()


def test_the_check_reads_nothing_but_its_flag():
    rows = DATA["smooth"]
    dpp = CoreDPP(3, seed=0).fit(rows)
    dpp(rows, sample_shape=2)
    counts = []
    for dpp._warned_of_drift in (False, True):
        counts.append(synchronisations(lambda: dpp(rows, sample_shape=2, generator=rng())))
    assert counts[0] == counts[1] + 1
