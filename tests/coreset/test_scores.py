import numpy as np
import pytest
import torch

from torch_coredpp.coreset.search import ExactScores, SaddleScores, saddle_scale
from torch_coredpp.kdpp.spectrum import rescale

from ..oracles import core_normalizer, points, rbf, score

CORES = np.arange(8)
SIZES = np.array([3.0, 1, 7, 2, 12, 5, 1, 4])


def scene(k):
    lengths = 1 + 0.2 * points(1, 14, seed=1)[0].numpy()
    kernel = rbf(points(14, 4), 2.0) * np.outer(lengths, lengths)
    expected = [[score(kernel, CORES, SIZES, k, y, g) for g in range(8)] for y in range(8, 14)]
    kernel = torch.tensor(kernel)
    block = kernel[8:, :8], kernel.diagonal()[8:], torch.arange(8).expand(6, 8)
    return kernel[:8, :8], block, np.array(expected)


@pytest.mark.parametrize("k", [1, 2, 3, 5, 8])
def test_block_scores_equal_enumeration(k):
    gram, block, expected = scene(k)
    found = ExactScores(gram, torch.tensor(SIZES), k)(*block)
    np.testing.assert_allclose(found * core_normalizer(gram, CORES, SIZES, k), expected, rtol=1e-10)


@pytest.mark.parametrize("k", [3, 5])
def test_saddle_scores_are_nearly_proportional_to_them(k):
    gram, block, expected = scene(k)
    masses = torch.tensor(SIZES)
    scale, dtype = saddle_scale(torch.linalg.eigvalsh(rescale(gram, masses)), k, torch.float32)
    errors = np.log(SaddleScores(gram, masses, scale, dtype)(*block).numpy() / expected)
    assert errors.std() < 0.25 * np.log(expected).std()
