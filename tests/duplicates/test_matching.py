import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import cosine_similarity

from benchmarks.measuring.operations import Operations
from torch_coredpp import deduplicate
from torch_coredpp.duplicates.matching import Matcher
from torch_coredpp.items.data_set import DataSet
from torch_coredpp.items.ranks import Ranks
from torch_coredpp.kernels import RBF, Cosine

from ..oracles import naive_sources, points
from ..probes import LargestAllocation
from ..selection.checks import count_checks
from ..selection.paths import switched


def with_a_shared_group(noise):
    train, test = (points(count, 80, seed, torch.float32) for count, seed in ((700, 0), (600, 1)))
    blank = train[0].clone()
    train[:400] = blank + noise * train[:400]
    test[:400] = blank + noise * test[:400]
    return train, test, 0.95


def where_most_pairs_match():
    return points(700, 64, 0, torch.float32).abs(), points(600, 64, 1, torch.float32).abs(), 0.6


@pytest.mark.parametrize("projects", [False, True])
@pytest.mark.parametrize(
    "sets", [with_a_shared_group(1e-4), with_a_shared_group(0.1), where_most_pairs_match()]
)
def test_a_leak_check_finds_the_best_of_many_matches_from_few_checks(monkeypatch, sets, projects):
    train, test, threshold = sets
    checks = count_checks(monkeypatch)
    with switched(duplicate_pairs=0 if projects else 1 << 28):
        found = deduplicate(train, threshold, against=test)
    matrix = cosine_similarity(train.double(), test.double())
    is_leak = matrix.max(1) >= threshold
    assert found.source.tolist() == np.where(is_leak, matrix.argmax(1), -1).tolist()
    np.testing.assert_allclose(found.similarity, matrix.max(1) * is_leak, 1e-12)
    assert is_leak.sum() <= sum(checks) < 2 * len(train)


@pytest.mark.parametrize("kernel", ["cosine", lambda a, b: a.sign() @ b.sign().T])
def test_matches_that_all_tie_are_not_listed_and_the_first_wins(kernel):
    train, test = points(1000, 1, dtype=torch.float32), points(1000, 1, 1, torch.float32).abs()
    with LargestAllocation() as largest:
        found = deduplicate(train.abs(), against=test, kernel=kernel)
    assert not found.source.any()
    # One tile of float64. A list of its pairs would take twice that.
    assert largest.bytes < 1.2 * 8 * 1000**2


def test_a_crowd_that_even_float64_cannot_rank_is_checked_pair_by_pair():
    train, test = (1e-7 * points(200, 2, seed) for seed in (0, 1))
    train[:100] += 100
    test[:100] += 100
    similarity = np.exp(-cdist(train, test, "sqeuclidean") / (2 * 2e-8**2))
    found = deduplicate(train, 0.6, against=test, kernel=RBF(2e-8))
    expected = np.where(similarity.max(1) >= 0.6, similarity.argmax(1), -1)
    assert found.source.tolist() == expected.tolist()


def test_a_sweep_checks_about_one_pair_for_each_copy(monkeypatch):
    rows = points(8, 48).repeat(50, 1) + 0.05 * points(400, 48, seed=1)
    checks = count_checks(monkeypatch)
    found = deduplicate(rows)
    assert found.source.tolist() == naive_sources(cosine_similarity(rows), 0.95).tolist()
    assert sum(checks) == 400 - 8


def arithmetic_of(rows, threshold):
    with Operations() as counted:
        found = deduplicate(rows, threshold)
    return counted.arithmetic.total(), found


def test_wide_rows_are_projected_long_before_the_search_turns_to_clusters():
    rows = points(4200, 20, dtype=torch.float32) @ points(20, 256, 1, torch.float32)
    narrower_work = arithmetic_of(rows[:4000], 0.99)[0]
    work, found = arithmetic_of(rows, 0.99)
    assert found.recall == (1, 0)
    assert work < 0.5 * narrower_work


def test_dropped_items_are_not_compared_with_later_ones():
    distinct = points(8000, 24, dtype=torch.float32)
    in_fives = distinct[:1600].repeat(5, 1) + 1e-3 * distinct
    work, found = arithmetic_of(in_fives, 0.99)
    assert found.keep.tolist() == list(range(1600))
    assert work < 0.5 * arithmetic_of(distinct, 0.99)[0]


def test_thinning_by_halves_still_gives_each_copy_its_best_source():
    rows = points(2400, 4)
    expected = naive_sources(cosine_similarity(rows), 0.98)
    assert (expected >= 0).sum() > 1200
    assert deduplicate(rows, 0.98).source.tolist() == expected.tolist()


def test_the_search_behind_the_stated_recall_misses_no_earlier_match():
    rows = points(2400, 4)
    everyone = torch.arange(2400)
    items = DataSet(Ranks(None, rows.device), rows, Cosine()).prepare().items
    matcher = Matcher(items, everyone, 0, 0.995, 0.99, 0, lambda _: None)
    sources = matcher.best_earlier(torch.arange(0, 2400, 3), everyone)[0]
    matrix = np.tril(cosine_similarity(rows), -1)[::3]
    assert sources.tolist() == np.where(matrix.max(1) >= 0.995, matrix.argmax(1), -1).tolist()
