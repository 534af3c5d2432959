"""Ways to keep k of a set's items inside a model. Each maps items and scores to the rows kept."""

import torch
from torch import Tensor, nn

from torch_coredpp import DiversePool, DiverseTopK


class Picker(nn.Module):
    """By itself, it keeps all items. One that sets `log_prob` learns by the score function."""

    log_prob: Tensor | None = None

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
        sets = torch.arange(len(items))
        picks = [distances.mean(1).argmax(1)]
        nearest = distances[sets, picks[0]]
        while len(picks) < self.k:
            nearest[sets, picks[-1]] = -1
            picks.append(nearest.argmax(1))
            nearest = nearest.minimum(distances[sets, picks[-1]])
        return torch.stack(picks, 1)


class Layer(Picker):
    def __init__(self, k: int, **options: float) -> None:
        super().__init__(k)
        self.layer = DiverseTopK(k, **options)

    def forward(self, items: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
        return self.layer(items, scores)[:2]


class Pool(Picker):
    """It hands on the parts without their sizes, since the model takes a maximum over them."""

    def __init__(self, k: int, reduce: str, uses_scores: bool) -> None:
        super().__init__(k)
        self.layer, self.uses_scores = DiversePool(k, reduce=reduce), uses_scores

    def forward(self, items: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
        out = self.layer(items, scores if self.uses_scores else None)
        self.log_prob = out.log_prob if self.uses_scores and self.layer.reduce == "mean" else None
        return out.indices, out.embeddings


PICKERS = {
    "All items": Picker,
    "Random": AtRandom,
    "Top k": lambda k: Layer(k, repulsion=0),
    "Farthest points": FarthestPoints,
    "`DiverseTopK`": Layer,
    "`DiversePool`, means": lambda k: Pool(k, "mean", False),
    "Those, with learnt scores": lambda k: Pool(k, "mean", True),
    "`DiversePool`, cores": lambda k: Pool(k, "core", False),
    "These, with learnt scores": lambda k: Pool(k, "core", True),
}
