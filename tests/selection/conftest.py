import pytest

from torch_coredpp.cells import neighbours
from torch_coredpp.selection import levels
from torch_coredpp.selection.farthest import FarthestFirst
from torch_coredpp.selection.greedy import Greedy
from torch_coredpp.selection.representative import Representative
from torch_coredpp.selection.sample import Sample


@pytest.fixture
def small_cells(monkeypatch):
    """Call it, and a few thousand items are from then on treated as millions would be."""

    def shrink():
        for method in (Sample, Greedy, Representative, FarthestFirst):
            monkeypatch.setattr(method, "is_cheap", lambda _, problem, k: len(problem) <= 1000)
        monkeypatch.setattr(levels, "ALWAYS_CHEAP", 1000)
        monkeypatch.setattr(levels, "_LARGEST_CELLS", (384, 384))
        monkeypatch.setattr(neighbours, "_LARGEST_CELL", 64)
        monkeypatch.setattr(neighbours, "_EXHAUSTIVE_WORK", 0)

    return shrink
