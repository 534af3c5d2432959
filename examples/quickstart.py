"""Diverse against shuffled batches, on handwritten digits of which some are rare."""

import torch
from matplotlib.figure import Figure
from torch.utils.data import DataLoader, TensorDataset

from torch_coredpp import CoreDPP, CoreDPPBatchSampler
from torch_coredpp.evaluation import plot_images, report

from . import datasets
from .tables import print_table

BATCH_SIZE = 16
EPOCHS = 10
SHOWN_BATCHES = 4


def main(arguments: list[str] | None = None) -> None:
    options = datasets.parser(__doc__).parse_args(arguments)
    torch.manual_seed(0)
    images, labels = datasets.digits()
    kept = datasets.long_tailed(labels, ratio=30)
    images, labels = images[kept], labels[kept]
    dataset = TensorDataset(images, labels)

    dpp = CoreDPP(BATCH_SIZE, seed=0).fit(images)
    loaders = {
        "Shuffled": DataLoader(dataset, BATCH_SIZE, shuffle=True, drop_last=True),
        "CoreDPP": DataLoader(dataset, batch_sampler=CoreDPPBatchSampler(dpp)),
    }

    figure, rows = Figure(figsize=(10, 1.9), layout="constrained"), []
    for ax, (name, loader) in zip(figure.subplots(1, 2), loaders.items(), strict=True):
        batches = [batch for _ in range(EPOCHS) for batch in loader]
        kinds = sum(len(digits.unique()) for _, digits in batches) / len(batches)
        rare = torch.cat([digits >= 5 for _, digits in batches]).float().mean()
        first = " ".join(map(str, sorted(batches[0][1].tolist())))
        rows.append([name, first, f"{kinds:.1f}", f"{rare:.0%}"])
        shown = [pictures[digits.argsort()] for pictures, digits in batches[:SHOWN_BATCHES]]
        plot_images(torch.cat(shown), columns=BATCH_SIZE, ax=ax)
        ax.set_title(f"{name}: {kinds:.1f} different digits in a batch")
    figure.supxlabel("Each row is a batch. In the data, 0 is 30 times as common as 9.", size=10)

    print_table(
        f"Images of each digit: {labels.bincount().tolist()}. The sampler sees no labels.",
        ["Batches", "The first one", "Different digits in a batch", "Share of 5 to 9"],
        rows,
    )
    print(f"\n{report(dpp, images)}")
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "quickstart.png", dpi=110)
    print(f"\nThe picture is in {options.out / 'quickstart.png'}")


if __name__ == "__main__":
    main()
