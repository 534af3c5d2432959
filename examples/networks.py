"""Small classifiers that also return the features before their last layer."""

import torch
from torch import Tensor, nn


class Classifier(nn.Module):
    def __init__(self, body: nn.Module, width: int, classes: int) -> None:
        super().__init__()
        self.body, self.head = body, nn.Linear(width, classes)

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        features = self.body(inputs)
        return self.head(features), features


def small_cnn() -> Classifier:
    """For (N, 1, 28, 28) images of ten classes."""
    layers = [nn.Conv2d(1, 16, 5, 2, 2), nn.ReLU(), nn.Conv2d(16, 32, 3, 2, 1), nn.ReLU()]
    body = nn.Sequential(*layers, nn.Flatten(), nn.Linear(32 * 7 * 7, 64), nn.ReLU())
    return Classifier(body, 64, 10).to(memory_format=torch.channels_last)


class Residual(nn.Module):
    def __init__(self, width: int, wider: int) -> None:
        super().__init__()
        stride = wider // width
        self.branch = nn.Sequential(
            _normalised(width, wider, 3, stride), nn.ReLU(), _normalised(wider, wider, 3, 1)
        )
        self.skip = nn.Identity() if stride == 1 else _normalised(width, wider, 1, stride)

    def forward(self, inputs: Tensor) -> Tensor:
        return (self.branch(inputs) + self.skip(inputs)).relu()


def _normalised(width: int, wider: int, side: int, stride: int) -> nn.Module:
    convolution = nn.Conv2d(width, wider, side, stride, side // 2, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(wider))


def small_resnet() -> Classifier:
    """A ResNet-8 with batch normalisation, for the same images."""
    blocks = [Residual(16, 16), Residual(16, 32), Residual(32, 64)]
    pooled = [nn.AdaptiveAvgPool2d(1), nn.Flatten()]
    body = nn.Sequential(_normalised(1, 16, 3, 2), nn.ReLU(), *blocks, *pooled)
    return Classifier(body, 64, 10).to(memory_format=torch.channels_last)


def small_mlp(dim: int, classes: int) -> Classifier:
    return Classifier(nn.Sequential(nn.Linear(dim, 128), nn.ReLU()), 128, classes)


@torch.no_grad()
def balanced_accuracy(model: Classifier, inputs: Tensor, labels: Tensor) -> float:
    """The mean over the classes in `labels`, in per cent."""
    hits = torch.cat([model(block)[0].argmax(1) for block in inputs.split(500)]) == labels
    return 100 * float((labels.bincount(hits) / labels.bincount()).nanmean())
