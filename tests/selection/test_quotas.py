import numpy as np
import pytest
import torch

from torch_coredpp import select
from torch_coredpp.kernels import RBF
from torch_coredpp.selection.method import Method

from ..oracles import gaps, points

METHODS = pytest.mark.parametrize("method", ["sample", "greedy", "representative", "farthest"])
ROWS = points(300, 8)
LABELS = np.repeat(["ash", "elm", "oak"], [5, 95, 200])


@METHODS
def test_shares_are_equal_as_far_as_sizes_allow_and_so_are_a_prefixs(method):
    found = LABELS[select(ROWS, 44, method=method, labels=LABELS, given=[0], seed=0)]
    assert np.unique(found, return_counts=True)[1].tolist() == [4, 20, 20]
    assert np.unique(found[:9], return_counts=True)[1].tolist() == [3, 3, 3]


@pytest.mark.parametrize("method", ["greedy", "representative", "farthest"])
def test_each_class_gets_the_selection_of_its_own_items(method):
    options, quality = {"method": method, "kernel": RBF(2.0)}, ROWS[:, 0].exp()
    found = select(
        ROWS, {"oak": 7, "elm": 3}, labels=LABELS, quality=quality, given=[9, 104], **options
    )
    alone = select(ROWS[100:], 7, quality=quality[100:], given=[4], **options)
    assert len(found) == 10
    assert torch.equal(found[found >= 100], 100 + alone)


@METHODS
def test_thousands_of_classes_are_solved_together(method):
    labels = torch.arange(24_000) % 2000
    # Each class is three tight groups, of which a given item holds one.
    groups = torch.arange(24_000) // 2000 % 3
    rows = points(6000, 16)[3 * labels + groups] + 1e-3 * points(24_000, 16, seed=1)
    found = select(rows, 4000, method=method, labels=labels, given=range(2000), seed=0)
    assert (labels[found].bincount() == 2).all()
    assert len((3 * labels + groups)[found].unique()) == 4000
    assert groups[found].all()


def test_many_classes_are_covered_as_well_as_one_by_one():
    rows, labels, options = points(4000, 6), torch.arange(4000) // 100, {"method": "representative"}
    together = select(rows, 0.1, labels=labels, **options)
    for label in (0, 39):
        own = rows[labels == label]
        ours, alone = rows[together[labels[together] == label]], own[select(own, 10, **options)]
        assert gaps(own, ours).mean() < 1.05 * gaps(own, alone).mean()


def classes_of_many_widths():
    """40 classes of 20 rows in the plane, from wide ones to ones a million times as tight."""
    labels = torch.arange(800) % 40
    widths = torch.logspace(0, -6, 40, dtype=torch.float64)[labels].unsqueeze(1)
    return points(40, 2)[labels] + widths * points(800, 2, seed=1), labels


def test_side_by_side_each_class_halves_the_bandwidth_as_it_would_alone(monkeypatch, switch):
    rows, labels = classes_of_many_widths()
    options = {"method": "greedy", "labels": labels, "given": range(0, 40, 3)}
    with monkeypatch.context() as patch:
        # No class may be solved alone.
        patch.delattr(Method, "solve")
        together = select(rows, 240, **options)
    switch(few_classes=40)
    assert torch.equal(together, select(rows, 240, **options))


def test_side_by_side_a_tight_class_is_sampled_as_diversely_as_a_wide_one():
    # Each class is four pairs of near copies, so a uniform choice of four mostly holds a pair.
    labels = torch.arange(800) % 100
    pairs = torch.arange(800) % 400
    widths = torch.where(labels < 90, 1e-5, 1.0).unsqueeze(1)
    offsets = points(400, 2, seed=1)[pairs] + 1e-4 * points(800, 2, seed=2)
    found = select(points(100, 2)[labels] + widths * offsets, 400, labels=labels, seed=0)
    assert len(pairs[found].unique()) >= 395


@pytest.mark.parametrize("kernel", ["rbf", RBF(2.0), "cosine"], ids=["free", "fixed", "cosine"])
def test_against_is_factorised_once_for_all_classes_and_changes_no_pick(
    monkeypatch, switch, kernel
):
    rows = points(200, 40)
    labels = torch.arange(200) % 10
    against = rows[:30] + 0.1 * points(30, 40, seed=1)
    options = {"method": "greedy", "kernel": kernel, "labels": labels, "against": against}
    with monkeypatch.context() as patch:
        # No class may be solved alone.
        patch.delattr(Method, "solve")
        together = select(rows, 30, given=[50, 61], **options)
    switch(whole_items=0)
    assert torch.equal(together, select(rows, 30, given=[50, 61], **options))
    assert (together >= 30).all()


def test_many_classes_are_sampled_together_and_away_from_against(monkeypatch):
    rows = points(200, 8)
    monkeypatch.delattr(Method, "solve")
    found = select(rows, 40, labels=torch.arange(200) % 40, against=rows[:120] + 1e-4, seed=0)
    assert (found >= 120).all()


def test_ignored_labels_are_never_chosen():
    labels = torch.arange(300) % 3 * 100 - 100
    assert (labels[select(ROWS, 200, labels=labels, method="farthest")] >= 0).all()
    with pytest.raises(ValueError, match="200 items that have a class"):
        select(ROWS, 201, labels=labels)


@pytest.mark.parametrize(
    ("k", "labels", "message"),
    [
        ({"ash": 6}, LABELS, "quota for label 'ash' is 6, but only 5"),
        ({"fir": 1}, LABELS, "'fir', which no item has"),
        ({"ash": -1}, LABELS, "at least 0"),
        ({"ash": 0}, LABELS, "no item of any label"),
        ({"ash": 1}, None, "Pass labels="),
        (3, LABELS[1:], "one class for each"),
    ],
)
def test_bad_input_is_explained(k, labels, message):
    with pytest.raises(ValueError, match=message):
        select(ROWS, k, labels=labels)
