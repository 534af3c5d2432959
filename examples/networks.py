"""Small classifiers that also return the features before their last layer."""

import torch
from torch import Tensor, nn


class Classifier(nn.Module):
    def __init__(self, body: nn.Module, width: int, classes: int) -> None:
        super().__init__()
        self.body = body
        self.head = nn.Linear(width, classes)

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        features = self.body(inputs)
        return self.head(features), features


def small_cnn() -> Classifier:
    """For (N, 1, 28, 28) images of ten classes."""
    layers = [nn.Conv2d(1, 16, 5, 2, 2), nn.ReLU(), nn.Conv2d(16, 32, 3, 2, 1), nn.ReLU()]
    body = nn.Sequential(*layers, nn.Flatten(), nn.Linear(32 * 7 * 7, 64), nn.ReLU())
    return Classifier(body, 64, 10).to(memory_format=torch.channels_last)


def small_mlp(dim: int, classes: int) -> Classifier:
    return Classifier(nn.Sequential(nn.Linear(dim, 128), nn.ReLU()), 128, classes)


@torch.no_grad()
def balanced_accuracy(model: Classifier, inputs: Tensor, labels: Tensor) -> float:
    """The mean over the classes in `labels`, in per cent."""
    hits = torch.cat([model(chunk)[0].argmax(1) for chunk in inputs.split(500)]) == labels
    return 100 * float((labels.bincount(hits) / labels.bincount()).nanmean())


@torch.no_grad()
def log_loss(model: Classifier, inputs: Tensor, labels: Tensor) -> float:
    """The mean cross entropy, which also tells how well the model is calibrated."""
    logits = torch.cat([model(chunk)[0] for chunk in inputs.split(500)])
    return float(nn.functional.cross_entropy(logits, labels))
