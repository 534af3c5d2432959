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
SHOWN_BATCHES = 6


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

    figure, rows = Figure(figsize=(10, 2.2), layout="constrained"), []
    *panels, bars = figure.subplots(1, 3, width_ratios=[3, 3, 2], gridspec_kw={"wspace": 0.08})
    for ax, offset, (name, loader) in zip(panels, (-0.2, 0.2), loaders.items(), strict=True):
        batches = [batch for _ in range(EPOCHS) for batch in loader]
        kinds = sum(len(digits.unique()) for _, digits in batches) / len(batches)
        drawn = torch.cat([digits for _, digits in batches])
        shares = drawn.bincount(minlength=10) / len(drawn)
        first = " ".join(map(str, sorted(batches[0][1].tolist())))
        rows.append([name, first, f"{kinds:.1f}", f"{shares[5:].sum():.0%}"])
        bars.bar([digit + offset for digit in range(10)], (100 * shares).tolist(), 0.4, label=name)
        shown = [pictures[digits.argsort()] for pictures, digits in batches[:SHOWN_BATCHES]]
        plot_images(torch.cat(shown), columns=BATCH_SIZE, ax=ax)
        ax.set_title(
            f"{name}, a batch in each row\n{kinds:.1f} different digits on average", size=11
        )
    bars.set(xticks=range(10), xlabel="digit", ylabel="% of images drawn")
    bars.legend(frameon=False)

    print_table(
        f"Images of each digit: {labels.bincount().tolist()}. The sampler sees no labels.",
        ["Batches", "The first one", "Different digits in a batch", "Share of 5 to 9"],
        rows,
    )
    print(f"\n{report(dpp, images)}")
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "quickstart.png", dpi=110, bbox_inches="tight")
    print(f"\nThe picture is in {options.out / 'quickstart.png'}")


if __name__ == "__main__":
    main()
