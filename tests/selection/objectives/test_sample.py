import torch

from torch_coredpp import select
from torch_coredpp.kernels import RBF

from ...oracles import fits, kdpp_law, points, rbf


def test_a_draw_is_exact_under_qualities_and_given_items():
    rows = points(6, 2)
    quality = torch.tensor([1, 2, 0.5, 1, 1.5, 1], dtype=torch.float64)
    kernel = rbf(rows, 1.0)
    unexplained = kernel[:5, :5] - kernel[:5, 5:] @ kernel[5:, :5]
    options = {"kernel": RBF(1.0), "quality": quality, "given": [5]}
    draws = torch.stack([select(rows, 2, seed=seed, **options) for seed in range(300)])
    assert fits(draws, kdpp_law(unexplained, 2, quality[:5].numpy()))
