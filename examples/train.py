"""Fit all of Fashion-MNIST, then train a small CNN from a DataLoader of diverse batches."""

import time

import torch
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from torch_coredpp import CoreDPP, CoreDPPBatchSampler

from . import datasets
from .long_tail import balanced_accuracy, small_cnn
from .tables import print_table


def main(arguments: list[str] | None = None) -> None:
    options = datasets.parser(__doc__).parse_args(arguments)
    images, labels = datasets.fashion_mnist(options)
    test = datasets.fashion_mnist(options, train=False)

    start = time.perf_counter()
    dpp = CoreDPP(k=64, num_cores=256, seed=0).fit(images)
    print(f"Fitted {len(images):,} images in {time.perf_counter() - start:.1f} s")
    dataset = TensorDataset(images[:, None], labels)
    loader = DataLoader(dataset, batch_sampler=CoreDPPBatchSampler(dpp))

    torch.manual_seed(0)
    model, rows = small_cnn(), []
    optimizer = torch.optim.Adam(model.parameters(), 2e-3)
    for epoch in range(1 if options.quick else 3):
        for x, y in loader:
            optimizer.zero_grad()
            cross_entropy(model(x), y).backward()
            optimizer.step()
        rows.append([epoch + 1, f"{balanced_accuracy(model, *test):.1f}"])
    print_table(f"{len(loader)} batches in an epoch", ["Epoch", "Test accuracy"], rows)


if __name__ == "__main__":
    main()
