import itertools

import numpy as np
import torch
from sklearn.cluster import KMeans

from torch_coredpp.clusters.kmeans import kmeans_plus_plus, lloyd
from torch_coredpp.support.numerics import nearest

from ..oracles import distinct, fits, points, rng


def test_seeds_follow_the_squared_distances(monkeypatch):
    monkeypatch.setattr("torch_coredpp.clusters.kmeans._ROUNDS", 1)
    rows, generator = points(7, 2), rng()
    squared = torch.cdist(rows, rows).square()
    law = {}
    for second, third in itertools.permutations(range(1, 7), 2):
        gaps = squared[[0, second]].amin(0)
        chance = squared[0, second] / squared[0].sum() * gaps[third] / gaps.sum()
        subset = tuple(sorted((0, second, third)))
        law[subset] = law.get(subset, 0) + chance.item()
    draws = [kmeans_plus_plus(rows, 3, generator, torch.tensor([0]))[0] for _ in range(3000)]
    assert fits(torch.stack(draws), law)


def test_seeds_are_distinct_among_repeated_rows():
    assert distinct(kmeans_plus_plus(points(2, 3).repeat(5, 1), 4, rng())[0])


def test_lloyd_equals_scikit_learn():
    rows = points(300, 3)
    centres, _, labels = lloyd(rows, rows[:5], nearest(rows, rows[:5])[1], 4)
    peer = KMeans(5, init=rows[:5].numpy(), n_init=1, max_iter=4, tol=0).fit(rows.numpy())
    np.testing.assert_allclose(centres, peer.cluster_centers_)
    np.testing.assert_array_equal(labels, peer.labels_)
