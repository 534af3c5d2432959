import pytest
import torch

from torch_coredpp import deduplicate
from torch_coredpp.duplicates import recall
from torch_coredpp.support.randomness import Estimate

from ..oracles import points
from ..selection.paths import switched


@pytest.mark.parametrize(
    ("first", "sizes"), [(0.992, [2048]), (0.986, [2048, 8192]), (0.95, [2048])]
)
def test_only_an_estimate_that_falls_short_within_its_error_is_made_again(first, sizes):
    asked = {}

    def estimate(size, purpose):
        asked[purpose] = size
        return Estimate(first if size == 2048 else 0.5, 0.004)

    assert recall.measured(estimate, 0.99).value == (first if len(sizes) == 1 else 0.5)
    assert list(asked.values()) == sizes


def test_clusters_that_suit_the_matches_take_fewer_pairs_for_the_same_recall(monkeypatch):
    # Copies differ only in the two columns of most variance, which plain clusters would cut.
    spreads = torch.tensor([3.0] * 2 + [1.0] * 10)
    rows = points(8000, 12, dtype=torch.float32) * spreads
    copies = rows + 0.7 * points(8000, 12, 1, torch.float32) * (spreads > 1)
    matches = torch.cosine_similarity(rows, copies) >= 0.97 + 1e-6
    searched = []
    tiles = recall.InvertedFile.tiles

    def counted_tiles(*arguments):
        for tile in tiles(*arguments):
            searched[-1] += len(tile.queries) * len(tile.base)
            yield tile

    monkeypatch.setattr(recall.InvertedFile, "tiles", counted_tiles)
    for scales in (recall.Calibration.scales, lambda *_: None):
        monkeypatch.setattr(recall.Calibration, "scales", scales)
        searched.append(0)
        with switched(duplicate_pairs=0, search_rows=64):
            found = deduplicate(copies, 0.97, against=rows)
        assert (found.source[matches] >= 0).double().mean() > 0.985
    assert 0 < searched[0] < 0.7 * searched[1]
