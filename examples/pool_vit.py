"""Pool a pretrained ViT's tokens midway through a photograph, and draw the parts over it."""

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_sample_image
from torch import Tensor, nn
from transformers import ViTConfig, ViTForImageClassification, ViTModel

from torch_coredpp import DiversePool, Pooled

from . import datasets
from .tables import print_table

MODEL = "google/vit-base-patch16-224"
SIDE = 224
GRID = 14


def pooled_forward(
    vit: ViTModel, pixels: Tensor, pools: dict[int, DiversePool]
) -> tuple[Tensor, list[Pooled]]:
    """The final tokens, with `pools[n]` applied before block n, and what each pool returned."""
    tokens = vit.embeddings(pixels)
    sizes = None
    bias = None
    found = []
    for number, block in enumerate(vit.layers):
        if number in pools:
            scores = tokens.new_zeros(tokens.shape[1])
            scores[0] = torch.inf  # The class token stays first, in a part of its own.
            pooled = pools[number](tokens, scores, sizes=sizes)
            found.append(pooled)
            tokens = pooled.embeddings
            sizes = pooled.sizes
            bias = sizes.log().to(tokens.dtype)[:, None, None]
        tokens = block(tokens, bias)
    return vit.layernorm(tokens), found


def photograph() -> Tensor:
    """(1, 3, 224, 224) from 0 to 1. It is by danielbuechele on Flickr (CC BY 2.0)."""
    whole = torch.tensor(load_sample_image("china.jpg")).permute(2, 0, 1) / 255
    return nn.functional.interpolate(whole[None, :, :, :427], SIDE, mode="area")


def draw_parts(ax, image: Tensor, out: Pooled) -> None:
    """Outline each part's patches, and dot its core."""
    parts = out.partition[0, 1:].view(GRID, GRID)
    ax.imshow(image.permute(1, 2, 0), extent=(0, GRID, GRID, 0))
    down, across = (parts[:, 1:] != parts[:, :-1]).nonzero().T
    ax.vlines(across + 1, down, down + 1, "yellow", linewidth=1)
    down, across = (parts[1:] != parts[:-1]).nonzero().T
    ax.hlines(down + 1, across, across + 1, "yellow", linewidth=1)
    cores = out.indices[0, 1:] - 1
    ax.scatter(cores % GRID + 0.5, cores // GRID + 0.5, 4 * out.sizes[0, 1:], "red")
    ax.set(title=f"{len(cores)} parts", xticks=[], yticks=[])


def load_model(quick: bool) -> ViTForImageClassification:
    if not quick:
        return ViTForImageClassification.from_pretrained(MODEL)
    tiny = ViTConfig(
        hidden_size=16, num_hidden_layers=2, num_attention_heads=2, intermediate_size=8
    )
    return ViTForImageClassification(tiny)


def prediction(model: ViTForImageClassification, tokens: Tensor) -> list[str]:
    """The likeliest label by the class token, and its probability."""
    probability, label = model.classifier(tokens[0, 0]).softmax(0).max(0)
    return [model.config.id2label[int(label)], f"{probability:.0%}"]


@torch.no_grad()
def main(arguments: list[str] | None = None) -> None:
    options = datasets.parser(__doc__).parse_args(arguments)
    model = load_model(options.quick).eval()
    image = photograph()
    pixels = 2 * image - 1
    halfway = len(model.vit.layers) // 2
    whole, _ = pooled_forward(model.vit, pixels, {})
    rows = [[GRID**2, *prediction(model, whole)]]

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for count, ax in zip((49, 24, 12), figure.subplots(1, 3), strict=True):
        pools = {halfway: DiversePool(count + 1).eval()}
        tokens, found = pooled_forward(model.vit, pixels, pools)
        rows.append([count, *prediction(model, tokens)])
        draw_parts(ax, image[0], found[0])
    figure.supxlabel("A red dot marks the core of each part, and grows with the part's size.")
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "parts.png", dpi=80)
    title = f"The picture is in {options.out / 'parts.png'}"
    print_table(title, ["Patches kept", "Label", "Probability"], rows)


if __name__ == "__main__":
    main()
