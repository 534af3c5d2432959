from unittest import mock

import pytest
import torch

from torch_coredpp.clusters import neighbours
from torch_coredpp.clusters.neighbours import InvertedFile, NearestClusters, WithinMargin
from torch_coredpp.support.numerics import smallest

from ..oracles import points, rng
from .test_tree import fitted


@pytest.mark.parametrize("rows_at_once", [70, 1000])
@pytest.mark.parametrize("is_self", [False, True])
@pytest.mark.parametrize("rule", [NearestClusters(3), WithinMargin(0.5, 1.0)])
def test_the_pairs_met_are_those_that_the_rule_names(monkeypatch, rule, is_self, rows_at_once):
    monkeypatch.setattr(neighbours, "_ROWS_AT_ONCE", rows_at_once)
    monkeypatch.setattr(neighbours, "_PROBES_AT_ONCE", rows_at_once)
    rows = points(500, 4)
    items = fitted(rows).in_float64()
    base = torch.arange(200)
    queries = base if is_self else torch.arange(200, 500)
    file = InvertedFile(items, base, 16, seed=0)
    met = torch.zeros(len(queries), len(base), dtype=torch.long)
    for tile in file.tiles(queries, base, rule):
        met[tile.queries.unsqueeze(1), tile.base] += 1

    centres = file._centres + file._origin
    squares = torch.cdist(items.coordinates(rows), centres).square()
    least, homes = squares.min(1, keepdim=True)
    if rule.is_mutual:
        probes = squares - least <= rule.margin * torch.cdist(centres, centres)[homes[:, 0]]
    else:
        probes = squares <= squares.kthvalue(3, keepdim=True).values
    expected = probes[queries][:, homes[base, 0]].long()
    if rule.is_mutual and not is_self:
        probes_abroad = probes.scatter(1, homes, False)
        expected += probes_abroad[base][:, homes[queries, 0]].T
    assert 0.1 < expected.double().mean() < 0.6
    assert torch.equal(met, expected)


@pytest.mark.parametrize("rows_at_once", [70, 1000])
def test_a_base_within_the_queries_meets_the_same_pairs(monkeypatch, rows_at_once):
    monkeypatch.setattr(neighbours, "_ROWS_AT_ONCE", rows_at_once)
    items = fitted(points(500, 4)).in_float64()
    queries = torch.arange(100, 500)
    base = torch.randperm(400, generator=rng())[:150]
    file = InvertedFile(items, queries[base], 16, seed=0)
    rule = NearestClusters(3)
    found = [(a.tolist(), b.tolist()) for a, b in file.tiles_within(queries, base, rule)]
    expected = [(a.tolist(), b.tolist()) for a, b in file.tiles(queries, queries[base], rule)]
    assert len(found) >= 16
    assert found == expected


@pytest.mark.parametrize("width", [8, 30, 96])
@pytest.mark.parametrize("share", [0, 0.05, 1])
def test_rare_entries_are_the_nonzero_ones(width, share):
    flags = torch.rand(37, width, generator=rng()) < share
    assert torch.equal(neighbours.rare_entries(flags), flags.nonzero())


def test_a_deep_search_is_exact_and_merges_seldom(monkeypatch):
    rows = points(30_000, 2)
    items = fitted(rows).in_float64()
    merge = mock.Mock(wraps=smallest)
    monkeypatch.setattr(neighbours, "smallest", merge)

    def cheapest(a, b, _, count):
        return smallest(torch.cdist(a, b), count)

    found = neighbours.search(items, torch.arange(3), torch.arange(30_000), cheapest, 12_000)[1]
    assert torch.equal(found, torch.cdist(rows[:3], rows).argsort(1)[:, :12_000])
    # There are 21 tiles.
    assert merge.call_count == 3
