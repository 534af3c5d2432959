"""Train a small CNN on Fashion-MNIST, on batches that follow what it has yet to learn."""

import torch
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from torch_coredpp import AdaptiveBatchSampler, WithIndices

from . import datasets
from .networks import balanced_accuracy, small_cnn
from .tables import print_table


def main(arguments: list[str] | None = None) -> None:
    options = datasets.parser(__doc__).parse_args(arguments)
    images, labels = datasets.fashion_mnist(options)
    test_images, test_labels = datasets.fashion_mnist(options, train=False)
    dataset = TensorDataset(images[:, None], labels)
    sampler = AdaptiveBatchSampler(len(dataset), 64)
    loader = DataLoader(WithIndices(dataset), batch_sampler=sampler)

    torch.manual_seed(0)
    model = small_cnn()
    rows = []
    optimizer = torch.optim.Adam(model.parameters(), 2e-3)
    for epoch in range(2 if options.quick else 3):
        for indices, (x, y) in loader:
            logits, features = model(x)
            losses = cross_entropy(logits, y, reduction="none")
            sampler.observe(indices, features, losses)
            weights = sampler.importance_weights(indices, errors_only=True)
            optimizer.zero_grad()
            (weights * losses).mean().backward()
            optimizer.step()
        accuracy = balanced_accuracy(model, test_images[:, None], test_labels)
        rows.append([epoch + 1, f"{accuracy:.1f}"])
    print_table(f"{len(loader)} batches in an epoch", ["Epoch", "Test accuracy"], rows)


if __name__ == "__main__":
    main()
