"""`labels` and `shares` give each class its part of a draw."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_coredpp import CoreDPP
from torch_coredpp.coreset import fit
from torch_coredpp.coreset.shares import Shares
from torch_coredpp.kernels import RBF

from ..oracles import coreset_law, marginals, points, rbf, rng

pytestmark = pytest.mark.filterwarnings("error")
LABELS = torch.arange(4).repeat_interleave(torch.tensor([900, 220, 60, 20]))
ROWS = points(1200, 8) + points(4, 8, seed=1)[LABELS]
QUALITY = (points(1, 1200, seed=2)[0] / 2).exp()
SHARES = {0: 1, 1: 2, 2: 3, 3: 4}
CALLS = {
    "fit": lambda dpp, **options: dpp.fit(ROWS, **options),
    "rebuild": lambda dpp, **options: dpp.fit(ROWS).rebuild(ROWS, **options),
    "set_quality": lambda dpp, **options: dpp.fit(ROWS).set_quality(**options),
}


def shares_of(dpp, labels=LABELS):
    return labels.bincount(dpp.inclusion_probs()) / dpp.k


@pytest.mark.parametrize("blocks", [1, 2])
@pytest.mark.parametrize("quality", [None, QUALITY])
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_each_class_gets_its_share(call, quality, blocks):
    dpp = call(CoreDPP(8, blocks=blocks, seed=0), quality=quality, labels=LABELS, shares=SHARES)
    np.testing.assert_allclose(shares_of(dpp), [0.1, 0.2, 0.3, 0.4], rtol=0.02)
    drawn = LABELS[dpp.sample(4000, generator=rng())].flatten()
    np.testing.assert_allclose(drawn.bincount() / len(drawn), [0.1, 0.2, 0.3, 0.4], atol=0.01)
    factors = dpp.quality if quality is None else dpp.quality / quality
    for label in range(4):
        np.testing.assert_allclose(factors[label == LABELS], factors[label == LABELS][0])


def test_the_shares_are_those_of_the_enumerated_law():
    rows = points(12, 3)
    labels = torch.tensor([0] * 8 + [1] * 4)
    dpp = CoreDPP(3, 7, seed=0).fit(rows, labels=labels)
    kernel = rbf(rows, dpp.kernel.bandwidth)
    law = coreset_law(kernel, dpp.partition.numpy(), dpp.cores.numpy(), 3, dpp.quality)
    np.testing.assert_allclose(np.bincount(labels, marginals(law, 12)), [1.5, 1.5], rtol=0.02)


@settings(max_examples=20)
@given(
    sizes=st.lists(st.integers(8, 150), min_size=1, max_size=12),
    k=st.integers(1, 6),
    apart=st.sampled_from([0, 1, 3]),
    data=st.data(),
)
def test_any_shares_that_can_be_held_are_given(sizes, k, apart, data):
    numbers = np.array([data.draw(st.floats(0.01, 1)) for _ in sizes])
    labels = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    rows = points(len(labels), 6) + apart * points(len(sizes), 6, seed=1)[labels]
    dpp = CoreDPP(k, kernel=RBF(3.0), seed=0)
    dpp.fit(rows, labels=labels, shares=dict(enumerate(numbers)))
    np.testing.assert_allclose(shares_of(dpp, labels), numbers / numbers.sum(), rtol=0.02)


def test_draws_stay_diverse_within_a_class():
    kinds = torch.arange(800) % 16
    labels = (torch.arange(800) >= 720).long()
    rows = 5 * points(32, 16)[kinds + 16 * labels] + 0.05 * points(800, 16, seed=1)
    draws = CoreDPP(16, seed=0).fit(rows, labels=labels).sample(200, generator=rng())
    held = [len(set(draw.tolist())) for draw in (kinds + 16 * labels)[draws]]
    # Class-balanced independent draws hold 12.7 of the 32 kinds.
    assert np.mean(held) > 15.5


@pytest.mark.parametrize("blocks", [1, 2])
def test_a_tight_class_gets_enough_parts(blocks, monkeypatch):
    rows = ROWS.clone()
    rows[LABELS == 2] = 2 + 0.05 * points(60, 8, seed=3)
    # Far rows take over the centres that lie closest together.
    rows[:8] *= 6
    dpp = CoreDPP(16, kernel=RBF(3.0), blocks=blocks, seed=0)
    np.testing.assert_allclose(shares_of(dpp.fit(rows, labels=LABELS)), 0.25, rtol=0.02)
    monkeypatch.setattr(Shares, "seeds", lambda self, count: None)
    with pytest.warns(UserWarning, match="label 2 gets"):
        dpp.fit(rows, labels=LABELS)


def test_a_class_that_is_too_small_gets_what_it_can_hold():
    rows = ROWS[:-18]
    labels = LABELS[:-18]
    with pytest.warns(UserWarning, match="1 of 4 classes.*label 3 gets 0.125 in place of 0.4"):
        dpp = CoreDPP(16, seed=0).fit(rows, labels=labels, shares=SHARES)
    expected = [0.875 / 6, 0.875 / 3, 0.875 / 2, 0.125]
    np.testing.assert_allclose(shares_of(dpp, labels), expected, rtol=0.02)
    # The warning's two remedies.
    CoreDPP(16, seed=0).fit(rows, labels=labels, shares=SHARES | {3: 0.5})
    CoreDPP(4, seed=0).fit(rows, labels=labels, shares=SHARES)


@pytest.mark.parametrize(("scale", "weight", "held"), [(0, 1, 1 / 16), (1, 0, 0)])
def test_copies_count_once_and_items_of_no_quality_never(scale, weight, held):
    rows = torch.where((LABELS == 2).unsqueeze(1), scale * ROWS + 2, ROWS)
    quality = torch.where(LABELS == 2, weight, 1)
    with pytest.warns(UserWarning, match="1 of 4 classes.*label 2 gets"):
        dpp = CoreDPP(16, seed=0).fit(rows, quality=quality, labels=LABELS)
    rest = (1 - held) / 3
    np.testing.assert_allclose(shares_of(dpp), [rest, rest, held, rest], rtol=0.02)


def test_set_quality_sends_a_class_of_few_parts_to_a_fit():
    rows = torch.where((LABELS == 3).unsqueeze(1), 0.1 * ROWS + 2, ROWS)
    dpp = CoreDPP(16, seed=0).fit(rows)
    with pytest.warns(UserWarning, match=r"label 3 gets.*fit\(embeddings, labels=labels\)"):
        dpp.set_quality(labels=LABELS)
    np.testing.assert_allclose(shares_of(dpp.fit(rows, labels=LABELS)), 0.25, rtol=0.02)


def test_unlabelled_items_keep_their_share_of_the_data():
    labels = LABELS.masked_fill(LABELS == 0, -100)
    dpp = CoreDPP(8, seed=0).fit(ROWS, labels=labels)
    np.testing.assert_allclose(shares_of(dpp), [0.75, *[0.25 / 3] * 3], rtol=0.02)


def test_a_class_is_left_out_as_the_error_says():
    labels = LABELS.masked_fill(LABELS == 0, -100)
    dpp = CoreDPP(8, seed=0).fit(ROWS, quality=LABELS > 0, labels=labels)
    np.testing.assert_allclose(shares_of(dpp), [0, 1 / 3, 1 / 3, 1 / 3], rtol=0.02)


def test_labels_and_shares_come_in_any_form():
    names = np.array(["web", "code", "books", "law"])
    by_name = dict(zip(names, SHARES.values(), strict=True))
    forms = [
        (names[LABELS].tolist(), by_name),
        (pd.Series(names[LABELS], dtype="category"), pd.Series(by_name)),
        (LABELS.numpy(), dict(zip(torch.arange(4), torch.arange(1, 5), strict=True))),
    ]
    for labels, shares in forms:
        dpp = CoreDPP(8, seed=0).fit(ROWS, labels=labels, shares=shares)
        np.testing.assert_allclose(shares_of(dpp), [0.1, 0.2, 0.3, 0.4], rtol=0.02)


def test_shares_are_saved_and_last_until_the_next_call():
    dpp = CoreDPP(8, seed=0).fit(ROWS, labels=LABELS)
    loaded = CoreDPP(8)
    loaded.load_state_dict(dpp.state_dict())
    np.testing.assert_allclose(shares_of(loaded), 0.25, rtol=0.02)
    assert len(dpp.rebuild(ROWS).quality) == 0
    assert len(loaded.set_quality(None).quality) == 0


def test_a_warning_that_is_an_error_leaves_the_module_as_it_was():
    dpp = CoreDPP(64, seed=0).fit(ROWS)
    with pytest.raises(UserWarning, match="cannot fill"):
        dpp.fit(ROWS, labels=LABELS, shares=SHARES)
    assert len(dpp.quality) == 0


@pytest.mark.parametrize(
    ("labels", "shares", "error", "message"),
    [
        (None, SHARES, ValueError, "Pass labels="),
        (LABELS[1:], None, ValueError, "there are 1200 items"),
        (LABELS / 2, None, ValueError, "fractions"),
        (0 * LABELS - 100, None, ValueError, "Leave labels out"),
        (LABELS, [1, 2, 3, 4], TypeError, r"dict\(enumerate\(shares\)\)"),
        (LABELS, SHARES | {"0": 1}, ValueError, r"label '0'.*\[0, 1, 2, 3\]"),
        (LABELS, {0: 1, 1: 1}, ValueError, r"no entry for 2 .*\[2, 3\]"),
        *[
            (LABELS, SHARES | {1: bad}, ValueError, "label 1 must be a positive number")
            for bad in (0, -1, np.nan, np.inf, "1", None)
        ],
    ],
)
def test_bad_shares_are_refused_before_a_row_is_read(labels, shares, error, message, monkeypatch):
    dpp = CoreDPP(4, 8, seed=0).fit(ROWS)
    monkeypatch.delattr(fit, "fit_kernel")
    with pytest.raises(error, match=message):
        dpp.fit(ROWS, labels=labels, shares=shares)
    with pytest.raises(error, match=message):
        dpp.set_quality(None, labels=labels, shares=shares)
