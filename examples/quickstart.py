"""Shuffled against diverse batches, on the frames of a camera that mostly stands still."""

import numpy as np
import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_sample_images
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torch_coredpp import CoreDPP, CoreDPPBatchSampler, select
from torch_coredpp.evaluation import plot_images

from . import datasets
from .tables import print_table

BATCH_SIZE = 12
FRAMES = 2000
STILL_FRAMES = 1700
SIDE = 120


def frames() -> Tensor:
    """Crops of scikit-learn's two photographs. The first 1,700 shake about one view of a flower."""
    photos = torch.tensor(np.array(load_sample_images().images))
    windows = photos.unfold(1, SIDE, 1).unfold(2, SIDE, 1)
    places = (torch.rand(FRAMES, 3) * torch.tensor(windows.shape[:3])).long()
    places[:STILL_FRAMES] = torch.tensor([1, 90, 150])
    places[:STILL_FRAMES, 1:] += torch.randint(3, (STILL_FRAMES, 2))
    return windows[places.unbind(1)]


def main(arguments: list[str] | None = None) -> None:
    options = datasets.parser(__doc__).parse_args(arguments)
    torch.manual_seed(0)
    images = frames()
    items = range(FRAMES)
    embeddings = nn.functional.avg_pool2d(images / 255, 15).flatten(1)
    dpp = CoreDPP(BATCH_SIZE, seed=0).fit(embeddings)
    sampler = CoreDPPBatchSampler(dpp, replacement=False)
    picks = select(embeddings, BATCH_SIZE, method="representative")
    choices = {
        "A shuffled batch": list(DataLoader(items, BATCH_SIZE, shuffle=True, drop_last=True)),
        "A batch from CoreDPP": list(DataLoader(items, batch_sampler=sampler)),
        "A representative subset": [picks],
    }

    figure = Figure(figsize=(10, 3.7), layout="constrained")
    rows = []
    for ax, (name, batches) in zip(figure.subplots(3), choices.items(), strict=True):
        repeats = (torch.stack(batches) < STILL_FRAMES).sum(1)
        rows.append([name, f"{repeats.float().mean():.1f}"])
        # The batch that is shown is a typical one, and neither the best nor the worst.
        median, typical = repeats.median(0)
        plot_images(images[batches[typical]], columns=BATCH_SIZE, ax=ax)
        ax.set_title(
            f"{name} gives {median} of its {BATCH_SIZE} places to the common view",
            loc="left",
            size=13,
        )

    print_table(
        f"{STILL_FRAMES:,} of {FRAMES:,} frames show the same view. Nothing is told which.",
        ["Choice", f"Frames of that view in {BATCH_SIZE}, on average"],
        rows,
    )
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "quickstart.png", dpi=100, bbox_inches="tight")
    print(f"\nThe picture is in {options.out / 'quickstart.png'}")


if __name__ == "__main__":
    main()
