"""Pool a pretrained ViT's tokens midway through a photograph, and draw the parts over it."""

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_sample_image
from torch import Tensor, nn
from transformers import ViTConfig, ViTForImageClassification, ViTModel

from torch_coredpp import DiversePool, Pooled

from . import datasets
from .tables import print_table

MODEL, SIDE, GRID = "google/vit-base-patch16-224", 224, 14


def pooled_forward(
    vit: ViTModel, pixels: Tensor, pools: dict[int, DiversePool]
) -> tuple[Tensor, list[Pooled]]:
    """The final tokens, with `pools[n]` applied before block n, and what each pool returned."""
    tokens, sizes, bias, found = vit.embeddings(pixels), None, None, []
    for number, block in enumerate(vit.layers):
        if number in pools:
            scores = tokens.new_zeros(tokens.shape[1])
            scores[0] = torch.inf  # The class token stays first, in a part of its own.
            found.append(pools[number](tokens, scores, sizes=sizes))
            tokens, sizes = found[-1].embeddings, found[-1].sizes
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


@torch.no_grad()
def main(arguments: list[str] | None = None) -> None:
    options = datasets.parser(__doc__).parse_args(arguments)
    tiny = ViTConfig(
        hidden_size=16, num_hidden_layers=2, num_attention_heads=2, intermediate_size=8
    )
    model = (
        ViTForImageClassification(tiny)
        if options.quick
        else ViTForImageClassification.from_pretrained(MODEL)
    )
    image, figure, rows = photograph(), Figure(figsize=(9, 3.3), layout="constrained"), []
    halfway, axes = len(model.eval().vit.layers) // 2, figure.subplots(1, 3)
    for count, ax in [(GRID**2, None), *zip((49, 24, 12), axes, strict=True)]:
        pools = {} if ax is None else {halfway: DiversePool(count + 1).eval()}
        tokens, found = pooled_forward(model.vit, 2 * image - 1, pools)
        probability, label = model.classifier(tokens[0, 0]).softmax(0).max(0)
        rows.append([count, model.config.id2label[int(label)], f"{probability:.0%}"])
        if ax is not None:
            draw_parts(ax, image[0], found[0])
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "parts.png", dpi=80)
    title = f"The picture is in {options.out / 'parts.png'}"
    print_table(title, ["Patches kept", "Label", "Probability"], rows)


if __name__ == "__main__":
    main()
