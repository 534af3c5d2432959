import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

from torch_coredpp import deduplicate, split
from torch_coredpp.duplicates import deduplication
from torch_coredpp.kernels import RBF

from ..oracles import points, rbf, rng
from ..selection.checks import count_checks
from ..selection.paths import switched

MISSED = pytest.mark.filterwarnings("ignore:The pieces hold")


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
