import pytest
import torch

from torch_coredpp.kdpp.tall import TallBasis

from ..oracles import fits, kdpp_law, points, rng


@pytest.mark.parametrize(("count", "size"), [(16, 1), (16, 3), (16, 13), (24, 21)])
def test_draws_follow_the_projection(count, size):
    vectors = torch.linalg.qr(points(count, count))[0].float().contiguous()
    chosen = torch.arange(1, size + 1)
    draws = TallBasis(vectors).draw(chosen.expand(30_000, size), rng())
    assert fits(draws, kdpp_law((vectors[:, chosen] @ vectors[:, chosen].T).double(), size))
