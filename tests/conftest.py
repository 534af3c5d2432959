import pytest
from hypothesis import settings

from torch_coredpp import CoreDPP

from .oracles import points
from .selection.paths import switched

# A few thousand items are then treated as millions would be.
SMALL_CLUSTERS = {
    "facility_location_pairs": 1000**2,
    "k_center_work": 4e6,
    "logdet_work": 1e6,
    "sample_items": 1000,
    "whole_items": 1000,
    "sample_picks": 0,
    "shortlist_items": 1000,
    "cluster_sizes": (384, 384),
    "search_work": 0,
    "search_rows": 512,
    "duplicate_pairs": 1000**2,
}

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def rows():
    return points(200, 6)


@pytest.fixture
def dpp(rows):
    return CoreDPP(4, 16, seed=0).fit(rows)


@pytest.fixture
def switch():
    """Call it with new values for the table of switches, which hold until the test ends."""
    with switched() as change:
        yield change


@pytest.fixture
def small_clusters(switch):
    return lambda: switch(**SMALL_CLUSTERS)
