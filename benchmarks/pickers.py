"""Ways to keep k of a set's items inside a model. Each maps items and scores to the rows kept."""

import torch
from torch import Tensor, nn

from torch_coredpp import DiverseTopK
from torch_coredpp.greedy.farthest import Farthest
from torch_coredpp.greedy.loop import greedy, rows_in


class Picker(nn.Module):
    """By itself, it keeps all items."""

    def __init__(self, k: int) -> None:
        super().__init__()
        self.k = k

    def forward(self, items: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The (B, k) indices and their rows."""
        indices = self.indices(items.detach())
        return indices, items.take_along_dim(indices.unsqueeze(2), 1)

    def indices(self, items: Tensor) -> Tensor:
        return torch.arange(items.shape[1]).expand(len(items), -1)


class AtRandom(Picker):
    def indices(self, items: Tensor) -> Tensor:
        return torch.rand(items.shape[:2]).topk(self.k).indices


class FarthestPoints(Picker):
    def indices(self, items: Tensor) -> Tensor:
        distances = torch.cdist(items, items).square()
        gaps = distances.amax(1, keepdim=True)
        return greedy(Farthest(rows_in(distances), torch.ones_like(gaps), gaps), self.k)[0]


class Layer(Picker):
    def __init__(self, k: int, **options: float) -> None:
        super().__init__(k)
        self.layer = DiverseTopK(k, **options)

    def forward(self, items: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
        return self.layer(items, scores)[:2]


PICKERS = {
    "All items": Picker,
    "Random": AtRandom,
    "Top k": lambda k: Layer(k, repulsion=0),
    "Farthest points": FarthestPoints,
    "`DiverseTopK`": Layer,
}
