import itertools
import re

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components
from sklearn.model_selection import StratifiedGroupKFold

from torch_coredpp import deduplicate, split
from torch_coredpp.duplicates import dealing, deduplication
from torch_coredpp.kernels import RBF

from ..oracles import points, rbf, rng
from ..selection.checks import count_checks
from ..selection.paths import switched

MISSED = pytest.mark.filterwarnings("ignore:The pieces hold", "ignore:Some pieces lack")


def piece_of(pieces, count):
    assert all(piece.dtype == torch.long and (piece.diff() > 0).all() for piece in pieces)
    assert sorted(torch.cat(pieces).tolist()) == list(range(count))
    numbers = np.empty(count, int)
    for number, piece in enumerate(pieces):
        numbers[piece.numpy()] = number
    return numbers


def in_groups(sizes):
    return torch.eye(len(sizes)).repeat_interleave(torch.tensor(sizes), 0)


@MISSED
@pytest.mark.parametrize("is_dense", [False, True])
@given(st.integers(0, 999), st.sampled_from([0.05, 0.15, 0.3]), st.sampled_from([RBF, "matrix"]))
def test_the_pieces_are_unions_of_the_components_of_brute_force(is_dense, seed, width, kernel):
    rows = points(150, 2, seed)
    rows[:10] = rows[10:20]
    similarity = rbf(rows, width)
    data, kernel = (rows, RBF(width)) if kernel is RBF else (similarity, "precomputed")
    with pytest.MonkeyPatch.context() as patch:
        if is_dense:
            patch.setattr(deduplication, "_FEWEST_PAIRS", 20)
            patch.setattr(deduplication, "_PAIRS_PER_ITEM", 0)
        splits = [split(data, [0.2] * 5, 0.6, kernel=kernel, seed=n) for n in range(3)]
    components = connected_components(similarity >= 0.6)[1]
    for pieces in splits:
        numbers = piece_of(pieces, 150)
        assert len(set(zip(components, numbers, strict=True))) == len(set(components))
    if np.bincount(components).max() < 5:
        assert [len(piece) for piece in splits[0]] == [30] * 5


def test_a_chain_stays_together_where_the_groups_of_deduplicate_would_leak():
    angles = torch.cat([0.2 * torch.arange(6.0), 2 + 0.6 * torch.arange(6.0)])
    rows = torch.stack([angles.cos(), angles.sin()], 1)
    assert len(deduplicate(rows).groups()) == 3
    assert sorted(piece.tolist() for piece in split(rows, [0.5, 0.5])) == [
        list(range(6)),
        list(range(6, 12)),
    ]


@MISSED
@given(st.lists(st.integers(1, 9), min_size=2, max_size=9), st.sampled_from([0.5, 0.7, 0.9]))
def test_two_shares_are_met_as_nearly_as_any_choice_of_components_could(sizes, share):
    first, _ = split(in_groups(sizes), [share, 1 - share], seed=0)
    sums = {sum(some) for n in range(len(sizes) + 1) for some in itertools.combinations(sizes, n)}
    goal = share * sum(sizes)
    assert abs(len(first) - goal) < min(abs(total - goal) for total in sums) + 1


@pytest.mark.filterwarnings("error")
def test_three_shares_are_met_with_no_lone_item_to_fill_up_with():
    pieces = split(in_groups([2] * 20 + [3] * 20), [0.71, 0.19, 0.1], seed=0)
    assert [len(piece) for piece in pieces] == [71, 19, 10]


def test_a_small_piece_gets_its_share_of_the_groups_and_the_seed_decides_which():
    rows = in_groups([5] * 100 + [1] * 500)
    tests = [split(rows, [0.8, 0.2], seed=seed)[1] for seed in range(20)]
    assert 85 < np.mean([(test < 500).sum() for test in tests]) < 115
    assert len({str(test) for test in tests}) == 20
    before = torch.get_rng_state()
    assert torch.equal(split(rows, [0.8, 0.2], seed=0)[1], tests[0])
    assert torch.equal(torch.get_rng_state(), before)


def test_a_component_that_is_too_large_is_explained():
    with pytest.warns(UserWarning, match=r"hold \[90, 10\].*90 items.*Raise threshold above 0.95"):
        split(in_groups([90] + [1] * 10), [0.7, 0.3])


def test_a_dense_group_is_joined_from_few_pairs(monkeypatch):
    rows = torch.cat([1 + 0.02 * points(3000, 16), points(1000, 16, seed=1)]).float()
    checked = count_checks(monkeypatch)
    deduplicate(rows)
    by_deduplicate = sum(checked)
    first, _ = split(rows, [0.8, 0.2], seed=0)
    assert first[:3000].tolist() == list(range(3000))
    assert sum(checked) - by_deduplicate <= by_deduplicate + 100 < 3000**2 / 20


@pytest.mark.parametrize("recall", [0.9, 0.99])
def test_a_large_set_leaks_no_more_than_the_recall_allows(recall):
    rows = torch.nn.functional.normalize(points(6000, 24, dtype=torch.float32))
    rows[3000:] = torch.nn.functional.normalize(rows[:3000] + 0.25 * rows[3000:])
    rows = rows[torch.randperm(6000, generator=rng())]
    with switched(duplicate_pairs=0, search_rows=64):
        first, second = split(rows, [0.5, 0.5], recall=recall, seed=0)
    leaks = int(((rows[first] @ rows[second].T).amax(1) >= 0.95).sum())
    assert len(first) == 3000
    # Half of the pairs that were missed fall on one side by chance.
    assert leaks <= (1 - recall) * 3000 / 2 * 1.5


@pytest.mark.parametrize("shares", [0.8, [], [0.8, 0.1], [1.2, -0.2], [80, 20], "ab", [np.nan]])
def test_bad_shares_are_explained(shares):
    with pytest.raises(ValueError, match="positive numbers that sum to 1"):
        split(torch.eye(4), shares)


def unlike(count):
    return points(count, 64, dtype=torch.float32)


def share_errors(pieces, labels, shares):
    """(P, C) how far each piece's share of each class is from what was asked."""
    counts = np.stack([np.bincount(labels[piece], minlength=labels.max() + 1) for piece in pieces])
    return counts / counts.sum(0) - np.array(shares)[:, None]


@MISSED
@given(st.integers(0, 999))
def test_groups_and_chains_of_matches_stay_together(seed):
    lots = np.random.default_rng(seed)
    kinds, groups = lots.integers(150, size=(2, 60))
    groups[:20] = -100
    labels = lots.choice([0, 1, 2, -100], 60)
    pieces = split(torch.eye(150)[kinds], [0.5, 0.3, 0.2], groups=groups, labels=labels, seed=seed)
    are_joined = (kinds[:, None] == kinds) | ((groups[:, None] == groups) & (groups >= 0))
    numbers = piece_of(pieces, 60)
    assert (numbers[:, None] == numbers)[are_joined].all()
    assert len(set(numbers[:20])) > 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("hold", [list, np.array, pd.Series, pd.Categorical])
def test_groups_and_labels_may_be_strings_in_any_container(hold):
    groups = [f"patient {item // 3}" for item in range(60)]
    labels = ["ill"] * 15 + ["well"] * 45
    _, test = split(unlike(60), [0.8, 0.2], groups=hold(groups), labels=hold(labels))
    assert len({groups[item] for item in test}) == 4
    assert [labels[item] for item in test] == ["ill"] * 3 + ["well"] * 9


@given(
    st.lists(st.integers(1, 30), min_size=1, max_size=40),
    st.sampled_from([[0.9, 0.1], [0.5, 0.5], [0.8, 0.1, 0.1], [0.6, 0.25, 0.15], [0.2] * 5]),
)
def test_quotas_round_each_share_and_keep_the_sizes_of_the_pieces(sizes, shares):
    table = dealing.quotas(np.array(sizes), np.array(shares), 0)
    assert table.sum(1).tolist() == sizes
    assert np.abs(table - np.outer(sizes, shares)).max() < 1
    assert np.abs(table.sum(0) - sum(sizes) * np.array(shares)).max() < 2


@pytest.mark.filterwarnings("error")
def test_a_rare_class_is_in_each_piece_while_the_sizes_allow():
    labels = np.repeat(np.arange(7), [3, 4, 18, 28, 38, 48, 161])
    pieces = split(unlike(300), [0.9, 0.1], labels=labels)
    assert [len(piece) for piece in pieces] == [270, 30]
    assert np.abs(share_errors(pieces, labels, [0.9, 0.1]) * np.bincount(labels)).max() < 1
    assert set(labels[pieces[1]]) == set(range(7))


@MISSED
@pytest.mark.parametrize("group_size", [1, 5])
def test_many_classes_that_cannot_be_divided_still_fill_the_pieces(group_size):
    labels = np.arange(100).repeat(group_size)
    pieces = split(unlike(len(labels)), [0.8, 0.2], groups=labels, labels=labels, seed=0)
    assert abs(len(pieces[1]) - 20 * group_size) <= group_size


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("group_count", "mixing"), [(25, 0.1), (25, 5), (100, 1), (400, 0.01)])
def test_classes_are_divided_at_least_as_evenly_as_by_scikit_learn(group_count, mixing):
    ours = []
    theirs = []
    for seed in range(3):
        lots = np.random.default_rng(seed)
        groups = lots.choice(group_count, 1000, p=lots.dirichlet([2] * group_count))
        mixtures = lots.dirichlet(mixing * np.array([3, 1.5, 1, 0.5]), group_count)
        labels = (lots.random((1000, 1)) > mixtures.cumsum(1)[groups, :3]).sum(1)
        pieces = split(unlike(1000), [0.2] * 5, groups=groups, labels=labels, seed=seed)
        folds = [test for _, test in StratifiedGroupKFold(5).split(groups, labels, groups)]
        ours.append(np.square(share_errors(pieces, labels, [0.2] * 5)).mean())
        theirs.append(np.square(share_errors(folds, labels, [0.2] * 5)).mean())
    assert np.mean(ours) <= 1.01 * np.mean(theirs)


@pytest.mark.parametrize(
    ("sizes", "shares", "options", "message"),
    [
        ([2] * 5, [0.9, 0.1], {}, r"hold \[10, 0\].*matches join 2 items"),
        ([1] * 60, [0.98, 0.01, 0.01], {}, "a share of 0.01 of 60 items is less than one"),
        ([1] * 6, [0.5, 0.5], {"groups": [0, 0, 0, 0, 0, 1]}, "one of the groups has 5 items"),
        ([1, 2, 1], [0.5, 0.5], {"groups": [0, 0, 1, 1]}, "between different groups join 4"),
        (
            [1] * 9,
            [0.5, 0.5],
            {"labels": ["a"] * 8 + ["b"]},
            "lacks 'b', since .* only 1 of the 9 items",
        ),
        (
            [1] * 8 + [4],
            [0.5, 0.5],
            {"labels": [0] * 8 + [1] * 4},
            "lacks 1, since .* its 4 items in 1 group",
        ),
    ],
)
def test_an_empty_piece_or_a_lacking_class_gets_its_reason(sizes, shares, options, message):
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        split(in_groups(sizes), shares, seed=0, **options)
    assert any(re.search(message, str(warning.message)) for warning in caught)


def test_bad_groups_are_refused_by_their_name():
    with pytest.raises(ValueError, match=r"groups have shape \(3,\).*one group for each"):
        split(torch.eye(4), [0.5, 0.5], groups=[0, 1, 2])
    with pytest.raises(ValueError, match="leave groups out"):
        split(torch.eye(2), [0.5, 0.5], groups=["a", None])
