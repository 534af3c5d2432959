"""Prune a pretrained ViT's tokens midway, with no training: accuracy, time, and what is kept."""

from functools import partial

import torch
from matplotlib.figure import Figure
from sklearn.linear_model import LogisticRegression
from torch import Tensor, nn
from transformers import Dinov2Config, Dinov2Model

from examples import datasets
from examples.tables import mean_and_error, print_table

from .pickers import PICKERS, Picker
from .timing import race

GRID, PATCH, KEPT, BATCH = 12, 14, 36, 20


class Halves:
    """DINOv2, cut after half of its blocks."""

    def __init__(self, quick: bool) -> None:
        tiny = Dinov2Config(hidden_size=16, num_hidden_layers=2, num_attention_heads=2)
        self.model = (
            Dinov2Model(tiny) if quick else Dinov2Model.from_pretrained("facebook/dinov2-small")
        )
        blocks = list(self.model.eval().encoder.layer)
        self.early, self.late = blocks[: len(blocks) // 2], blocks[len(blocks) // 2 :]

    def first(self, images: Tensor) -> Tensor:
        pixels = nn.functional.interpolate(images[:, None], GRID * PATCH, mode="bilinear")
        return _through(
            self.early, self.model.embeddings((pixels.expand(-1, 3, -1, -1) - 0.45) / 0.225)
        )

    def prune(self, tokens: Tensor, picker: Picker) -> tuple[Tensor, Tensor]:
        """Scores are the log of the attention that the class token is about to pay."""
        block, heads = self.late[0], self.model.config.num_attention_heads
        normal = block.norm1(tokens)
        parts = {name.rpartition(".")[2]: part for name, part in block.named_modules()}
        # transformers has named these in two ways.
        to_query, to_key = (
            parts.get(name) or parts[f"{name[0]}_proj"] for name in ("query", "key")
        )
        query, keys = (
            v.unflatten(2, (heads, -1)) for v in (to_query(normal[:, :1]), to_key(normal[:, 1:]))
        )
        attention = ((query * keys).sum(3) / keys.shape[3] ** 0.5).softmax(1).mean(2)
        indices, kept = picker.eval()(tokens[:, 1:], attention.log())
        return indices, torch.cat([tokens[:, :1], kept], 1)

    def second(self, tokens: Tensor) -> Tensor:
        return self.model.layernorm(_through(self.late, tokens))[:, 0]

    def whole(self, images: Tensor, picker: Picker) -> Tensor:
        tokens = self.first(images)
        return self.second(tokens if type(picker) is Picker else self.prune(tokens, picker)[1])


def _through(blocks: list[nn.Module], tokens: Tensor) -> Tensor:
    for block in blocks:
        tokens = block(tokens)
        tokens = tokens[0] if isinstance(tokens, tuple) else tokens
    return tokens


def picture(halves: Halves, images: Tensor, pickers: dict[str, Picker]) -> Figure:
    figure, tokens = Figure(figsize=(8, 3.5), layout="constrained"), halves.first(images)
    for axes, (name, picker) in zip(figure.subplots(2, 5).T, pickers.items(), strict=True):
        kept = torch.zeros(2, GRID * GRID).scatter_(1, halves.prune(tokens, picker)[0], 1)
        for ax, image, flags in zip(axes, images, kept.view(2, GRID, GRID), strict=True):
            ax.imshow(image, "gray", extent=(0, 1, 0, 1))
            ax.imshow(
                flags,
                "Blues",
                alpha=0.85 * (1 - flags).numpy(),
                vmin=-0.4,
                vmax=1,
                extent=(0, 1, 0, 1),
            )
            ax.set(xticks=[], yticks=[])
        axes[0].set_title(name.strip("`"))
    return figure


@torch.no_grad()
def main(arguments: list[str] | None = None) -> None:
    parser = datasets.parser(__doc__)
    parser.add_argument("--only", choices=["accuracy", "time"])
    options = parser.parse_args(arguments)
    torch.manual_seed(0)
    halves, count = Halves(options.quick), BATCH if options.quick else 1000
    pickers = {name: make(KEPT) for name, make in PICKERS.items()}
    (images, labels), (tests, truth) = (
        datasets.fashion_mnist(options, part) for part in (True, False)
    )
    if options.only != "time":
        features = [halves.whole(some, Picker(0)) for some in images[: count // 2].split(BATCH)]
        probe = LogisticRegression(C=0.1, max_iter=500).fit(
            torch.cat(features), labels[: count // 2]
        )
        found = {name: [] for name in pickers}
        for tokens in map(halves.first, tests[:count].split(BATCH)):
            for name, picker in pickers.items():
                found[name] += probe.predict(
                    halves.second(halves.prune(tokens, picker)[1])
                ).tolist()
        hits = (100.0 * (torch.tensor(some) == truth[:count]) for some in found.values())
        row = [mean_and_error(some.tolist(), 1) for some in hits]
        print_table(f"Accuracy with {KEPT} of {GRID * GRID} tokens", list(pickers), [row])
        options.out.mkdir(parents=True, exist_ok=True)
        picture(halves, tests[:2], pickers).savefig(options.out / "tokens.png", dpi=90)
    if options.only != "accuracy":
        times = race(*(partial(halves.whole, tests[:BATCH], p) for p in pickers.values()), rounds=3)
        print_table("Time saved", list(pickers), [[f"{1 - time / times[0]:.0%}" for time in times]])


if __name__ == "__main__":
    main()
