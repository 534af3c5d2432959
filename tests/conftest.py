import pytest
from hypothesis import settings

from torch_coredpp import CoreDPP

from .oracles import points

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def rows():
    return points(200, 6)


@pytest.fixture
def dpp(rows):
    return CoreDPP(4, 16, seed=0).fit(rows)
