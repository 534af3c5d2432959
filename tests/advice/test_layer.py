import torch

from torch_coredpp import DiversePool, DiverseTopK

from ..oracles import points
from .table import advice, each_row_of, follow

ROWS = points(12, 4)
PIXELS = (50 * ROWS).long()


def unpooled(values):
    return DiversePool(3)(ROWS).unpool(values)


@each_row_of(
    advice(
        lambda: DiverseTopK(3, repulsion=-1), "Try 3", lambda: DiverseTopK(3, repulsion=3)(ROWS)
    ),
    advice(
        lambda: DiverseTopK(3)(PIXELS),
        "Embed them, or convert with .float()",
        lambda: DiverseTopK(3)(torch.nn.Embedding(12, 4)(torch.arange(12))),
        lambda: DiverseTopK(3)(PIXELS.float()),
    ),
    advice(
        lambda: DiverseTopK(3)(ROWS, [1] * 12),
        "Convert it with torch.as_tensor",
        lambda: DiverseTopK(3)(ROWS, torch.as_tensor([1] * 12)),
    ),
    advice(
        lambda: unpooled(torch.ones(3)),
        "for one number each, pass values[..., None]",
        lambda: unpooled(torch.ones(3)[..., None]).shape == (12, 1),
    ),
)
def test_the_advice_works(mistake, message, remedies):
    follow(mistake, message, remedies)
