"""`select` means the same on every path. tests/integration/test_curating.py adds the ranks."""

from dataclasses import replace

import numpy as np
import pytest

from .paths import MARGINS, METHODS, PATHS, Request, assert_sound, requests


@pytest.mark.parametrize("path", PATHS)
def test_every_path_is_near_brute_force_and_exact_ones_agree_with_it(path):
    for request in requests(60):
        assert_sound(request, path, request.run(path))


@pytest.mark.parametrize("method", METHODS)
def test_the_margin_is_missed_by_picks_that_invert_the_qualities(method):
    shortfalls = []
    for seed in range(3):
        request = Request(method, "rbf", seed, True, False, False, False, 45)
        quality = request.data["quality"]
        careless = replace(request)
        inverted = np.where(quality > 0, 1 / (quality + 0.1), 0)
        vars(careless)["data"] = request.data | {"quality": inverted}
        shortfalls.append(request.shortfall(careless.run("whole")))
    assert np.mean(shortfalls) > MARGINS[method]
