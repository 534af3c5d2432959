"""Train a torchvision ResNet on Fashion-MNIST from a CoreDPP, stop, and resume through torch.hub.

The module is fitted on the model's own features, and rebuilt after each epoch as they change.
"""

import argparse
from pathlib import Path

import torch
import torchvision
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from torch_coredpp import CoreDPP, CoreDPPBatchSampler, embed

from . import datasets
from .tables import print_table

CLONE = Path(__file__).parent.parent
BATCH_SIZE = 128


def load_images(options: argparse.Namespace, train: bool) -> TensorDataset:
    images, labels = datasets.fashion_mnist(options, train)
    count = 3 * BATCH_SIZE if options.quick else len(images)
    return TensorDataset(images[:count, None].expand(-1, 3, -1, -1), labels[:count])


def train(
    data: TensorDataset, test: TensorDataset, epochs: int, checkpoint: Path
) -> list[list[object]]:
    """Train until `epochs` are done, from `checkpoint` if it exists. Returns a row an epoch."""
    torch.manual_seed(0)
    model = torchvision.models.resnet18(num_classes=10)
    # All but the last layer. It shares its weights with the model.
    body = nn.Sequential(*list(model.children())[:-1])
    optimizer = torch.optim.Adam(model.parameters(), fused=True)

    if checkpoint.exists():
        saved = torch.load(checkpoint, weights_only=True)
        model.load_state_dict(saved["model"])
        optimizer.load_state_dict(saved["optimizer"])
        # The hub needs only a clone, so this line also works where the package is not installed.
        dpp = torch.hub.load(str(CLONE), "coredpp", state=saved["dpp"], seed=0, source="local")
        sampler_state = saved["sampler"]
    else:
        dpp = CoreDPP(k=BATCH_SIZE, seed=0).fit(embed(body, data, progress=False))
        sampler_state = None

    sampler = CoreDPPBatchSampler(dpp, mode="cover", drop_last=True)
    sampler.load_state_dict(sampler_state)
    loader = DataLoader(data, batch_sampler=sampler)
    rows = []
    for epoch in range(sampler.epoch, epochs):
        for images, labels in loader:
            optimizer.zero_grad()
            cross_entropy(model(images), labels).backward()
            optimizer.step()
        dpp.rebuild(embed(body, data, progress=False))
        saved = {
            "model": model.state_dict(),
            "optimizer": optimizer.state_dict(),
            "dpp": dpp.state_dict(),
            "sampler": sampler.state_dict(),
        }
        torch.save(saved, checkpoint)
        hits = embed(model, test, progress=False).argmax(1) == test.tensors[1]
        rows.append([epoch + 1, f"{100 * hits.float().mean():.1f}"])
    return rows


def main(arguments: list[str] | None = None) -> None:
    options = datasets.parser(__doc__).parse_args(arguments)
    data = load_images(options, train=True)
    test = load_images(options, train=False)
    options.out.mkdir(parents=True, exist_ok=True)
    checkpoint = options.out / "resume-example.pt"
    checkpoint.unlink(missing_ok=True)
    header = ["Epoch", "Test accuracy"]
    print_table("A first run", header, train(data, test, 1, checkpoint))
    print_table(f"Resumed from {checkpoint}", header, train(data, test, 2, checkpoint))


if __name__ == "__main__":
    main()
