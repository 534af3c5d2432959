"""`scores` and `against` in `select`. test_paths.py checks both on every path."""

import datasets
import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from torch_coredpp import deduplicate, nearest_picks, select
from torch_coredpp.kernels import RBF

from ..oracles import points, rbf, rng
from .paths import METHODS, switched

ROWS = points(300, 8)
SCORES = torch.randint(6, (300,), generator=rng()).double()


def test_representative_follows_the_stated_offers():
    quality = ROWS[:, 0].exp()
    s = SCORES.numpy()
    offers = quality.numpy() ** 2 * s * np.minimum(s, s[:, None]) * rbf(ROWS, 3.0)
    expected = []
    for _ in range(25):
        expected.append(np.maximum(offers, offers[expected].max(0, initial=0)).sum(1).argmax())
    options = {"method": "representative", "kernel": RBF(3.0)}
    assert select(ROWS, 25, quality=quality, scores=SCORES, **options).tolist() == expected
    by_scores, by_quality = (
        select(ROWS, 25, **options, **{name: SCORES}) for name in ("scores", "quality")
    )
    assert SCORES[by_scores].mean() > 4.8 > SCORES[by_quality].mean()


@pytest.mark.parametrize(
    "options",
    [
        {"method": "sample"},
        {"method": "greedy"},
        {"method": "farthest"},
        {"method": "representative", "target": ROWS[:50] + 0.1},
    ],
)
def test_elsewhere_scores_multiply_the_quality(options):
    quality = ROWS[:, 0].exp()
    found = select(ROWS, 12, quality=quality, scores=SCORES, seed=0, **options)
    assert torch.equal(found, select(ROWS, 12, quality=quality * SCORES, seed=0, **options))


def test_of_exact_copies_the_one_of_the_best_score_is_picked():
    scores = torch.cat([torch.ones(300), torch.full((300,), 2)])
    quality = torch.cat([torch.full((300,), 9), torch.ones(300)])
    found = select(ROWS.repeat(2, 1), 9, method="representative", scores=scores, quality=quality)
    assert found.min() >= 300


@pytest.mark.parametrize("junk_share", [0.3, 0.9])
def test_picks_of_negligible_quality_get_a_warning_whose_remedy_works(junk_share):
    rows = points(1500, 32)
    merit = torch.where(torch.rand(1500, generator=rng()) < junk_share, 1e-5, 1.0)
    with pytest.warns(UserWarning, match="negligible quality.*scores="):
        select(rows, 30, method="representative", quality=merit)
    assert merit[select(rows, 30, method="representative", scores=merit)].min() == 1


@pytest.mark.filterwarnings("error")
def test_no_warning_comes_once_the_good_items_are_all_picked():
    quality = torch.where(torch.arange(300) < 5, 1e6, 1.0)
    assert set(range(5)) < set(select(ROWS, 30, method="representative", quality=quality).tolist())


@pytest.mark.parametrize("method", METHODS)
def test_against_means_what_given_means(method):
    held = torch.cat([points(40, 8, seed=1), ROWS[:10]])
    found = select(ROWS, 20, method=method, against=held, given=[20], seed=0)
    whole = torch.cat([ROWS, held])
    assert torch.equal(
        found, select(whole, 20, method=method, given=[20, *range(300, 350)], seed=0)
    )
    assert found.min() >= 10
    plain = select(ROWS, 20, method=method, seed=0)
    assert torch.equal(select(ROWS, 20, method=method, against=held[:0], seed=0), plain)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("few_classes", [0, 32])
def test_with_labels_against_repels_every_class(method, few_classes):
    groups, labels = torch.arange(300) % 3, torch.arange(300) // 60
    rows = 5 * torch.eye(8)[groups] + 0.01 * ROWS
    with switched(few_classes=few_classes):
        found = select(rows, 5, method=method, labels=labels, against=5 * torch.eye(8)[:2], seed=0)
    assert sorted(labels[found].tolist()) == list(range(5))
    assert (groups[found] == 2).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("mirrors", [2, 4])
@pytest.mark.filterwarnings("ignore::torch_coredpp.LowRankWarning")
def test_a_row_that_several_classes_hold_is_picked_once_while_others_are_left(method, mirrors):
    rows, labels = ROWS[:40].repeat(mirrors, 1), torch.arange(40 * mirrors) // 40
    for k in (12, 36, 60):
        found = select(rows, k, method=method, labels=labels, given=[0], seed=0)
        assert len(found.unique()) == k
        assert labels[found].bincount().tolist() == [k // mirrors] * mirrors
        assert len((found[found % 40 > 0] % 40).unique()) == min(k, 39)


def test_fewer_picks_than_classes_get_a_warning():
    with pytest.warns(UserWarning, match="k=7 is fewer than the 30 classes"):
        select(ROWS, 7, method="farthest", labels=torch.arange(300) % 30)


@pytest.mark.parametrize(
    "held", [ROWS[:5], (ROWS[:5] > 0), (ROWS[:5] > 0).long(), ROWS[:5].numpy()]
)
def test_rows_passed_as_given_are_sent_to_against(held):
    with pytest.raises(ValueError, match="against="):
        select(ROWS, 3, given=held)


def test_draws_of_as_many_items_as_there_are_columns_are_still_indices():
    draws = torch.arange(16).view(2, 8)
    assert select(ROWS, 284, method="farthest", given=draws).min() == 16


@pytest.mark.parametrize(
    ("scores", "message"),
    [
        (-SCORES - 1, "scores must not be negative"),
        (SCORES[1:], r"scores has shape \(299,\)"),
        (SCORES / SCORES, "NaN or infinity in scores"),
        (torch.eye(300)[0], "positive scores, fewer than k=3"),
    ],
)
def test_bad_scores_are_explained(scores, message):
    with pytest.raises(ValueError, match=message):
        select(ROWS, 3, scores=scores)


def test_what_is_not_rows_is_named():
    with pytest.raises(TypeError, match=r"Got a DataLoader.*embed\(model, loader\)"):
        select(DataLoader(ROWS, 128), 2)
    with pytest.raises(TypeError, match="Got text"):
        deduplicate(["short"] * 50_000 + ["long" * 1_000_000])
    table = datasets.Dataset.from_dict({"id": ["a"] * 300, "vectors": ROWS})
    with pytest.raises(TypeError, match=r"table\['vectors'\]"):
        select(table, 2)
    assert torch.equal(select(table["vectors"], 4, seed=0), select(ROWS, 4, seed=0))


@pytest.mark.parametrize("name", ["against", "target"])
def test_too_many_other_rows_are_refused_at_once_and_a_sample_of_them_serves(name):
    rows = points(50, 6)
    corpus = torch.zeros(1, 6).expand(10**11, 6)
    with pytest.raises(MemoryError, match=f"Pass a sample of those rows as {name}"):
        select(rows, 5, method="representative", **{name: corpus})
    assert len(select(rows, 5, method="representative", **{name: corpus[:: 10**10]})) == 5


def test_nearest_picks_refuses_too_many_rows_at_once_and_takes_a_part_of_them():
    rows = torch.zeros(1, 6).expand(10**11, 6)
    with pytest.raises(MemoryError, match="Pass a part of the rows"):
        nearest_picks(rows, [0, 1])
    assert nearest_picks(rows[:20], [0, 1]).shape == (20,)
