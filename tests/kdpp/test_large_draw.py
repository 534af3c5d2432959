import pytest
import torch

from torch_coredpp import select
from torch_coredpp.kdpp import large_draw
from torch_coredpp.kernels import RBF
from torch_coredpp.selection.objectives import sample
from torch_coredpp.support.switches import SWITCHES

from ..oracles import fits, kdpp_law, points, rbf, rng

KERNEL = rbf(points(5, 2), 1.0)


@pytest.mark.parametrize("rejects", [True, False])
def test_rejection_undoes_the_error_in_the_eigenvectors(monkeypatch, rejects):
    # Errors far above float32's, so that a few hundred draws can show them.
    scales = torch.tensor([1.45, 0.7, 1.0, 1.45, 0.7])
    eigh = torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda kernel: eigh(kernel * scales.outer(scales)))
    monkeypatch.setattr(large_draw, "_MARGIN", 1.5 if rejects else 1e-3)
    if not rejects:
        monkeypatch.setattr(large_draw, "_log_determinant", lambda _: 0.0)
    generator = rng()
    kernel = torch.tensor(KERNEL)
    draws = [large_draw.draw_through_float32(kernel, 2, generator) for _ in range(500)]
    assert fits(torch.stack(draws), kdpp_law(KERNEL, 2)) == rejects


@pytest.mark.parametrize(
    "kernel",
    [rbf(points(200, 2), 1.0), KERNEL - 0.5 * torch.eye(5).numpy(), 0 * KERNEL],
    ids=["small eigenvalues", "indefinite", "zero"],
)
def test_a_kernel_that_float32_cannot_serve_is_left_to_float64(kernel):
    k = len(kernel) // 2
    assert large_draw.draw_through_float32(torch.tensor(kernel), k, rng()) is None


def test_select_draws_through_float32_under_qualities_and_given_items(monkeypatch):
    monkeypatch.setattr(SWITCHES, "float64_work", 0)
    monkeypatch.delattr(sample, "assemble")
    rows = points(6, 2)
    quality = torch.tensor([1, 2, 0.5, 1, 1.5, 1], dtype=torch.float64)
    kernel = rbf(rows, 1.0)
    unexplained = kernel[:5, :5] - kernel[:5, 5:] @ kernel[5:, :5]
    options = {"kernel": RBF(1.0), "quality": quality, "given": [5]}
    draws = torch.stack([select(rows, 2, seed=seed, **options) for seed in range(300)])
    assert fits(draws, kdpp_law(unexplained, 2, quality[:5].numpy()))
