"""Shorten the sequence in pretrained transformers, with no training: error, accuracy, time."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial

import torch
import transformers
from sklearn.linear_model import LogisticRegression
from torch import Tensor, nn

from examples import datasets, texts
from examples.tables import mean_and_error, print_table

from ..measuring.timing import race
from . import reducers

BATCH, ITEMS, GRID_ITEMS, TEXT_TOKENS = 20, 1000, 100, 192
# Each model's name on the hub, and for images the side that they are scaled to.
MODELS = {
    "DINOv2": ("facebook/dinov2-small", 168),
    "ViT": ("google/vit-base-patch16-224", 128),
    "MiniLM": (texts.MODEL, 0),
}
OURS = {
    "`DiversePool`": reducers.pooled,
    'It, `reduce="core"`': partial(reducers.pooled, reduce="core"),
    "It, without sizes": reducers.without_sizes,
    "`DiverseTopK`, which drops": reducers.dropped,
}
# For each block that it precedes, a reducer and the number of tokens that it leaves.
Schedule = dict[int, tuple[Callable, int]]


class Encoder:
    """A pretrained model whose first token is never pooled, as if pinned."""

    def __init__(self, name: str, quick: bool) -> None:
        source, self.side = MODELS[name]
        tiny = transformers.Dinov2Config(hidden_size=16, num_hidden_layers=4, num_attention_heads=2)
        self.model = (
            transformers.Dinov2Model(tiny)
            if quick
            else transformers.AutoModel.from_pretrained(source)
        )
        self.blocks = next(
            part for part in self.model.eval().modules() if isinstance(part, nn.ModuleList)
        )
        # ToMe compares tokens by the keys of the block that has just run.
        for path, part in self.blocks.named_modules():
            if path.endswith((".k_proj", ".key")):
                part.register_forward_hook(lambda _, __, keys: setattr(self, "keys", keys))

    def embed(self, inputs: Tensor) -> Tensor:
        if not self.side:
            return self.model.embeddings(inputs)
        pixels = nn.functional.interpolate(inputs[:, None], self.side, mode="bilinear").expand(
            -1, 3, -1, -1
        )
        if isinstance(self.model, transformers.ViTModel):
            return self.model.embeddings(2 * pixels - 1, interpolate_pos_encoding=True)
        return self.model.embeddings((pixels - 0.45) / 0.225)

    def states(self, inputs: Tensor) -> list[Tensor]:
        """The whole model's tokens before each block, and after the last."""
        found = [self.embed(inputs)]
        for block in self.blocks:
            found.append(block(found[-1]))
        return found

    def features(self, tokens: Tensor, first: int, schedule: Schedule) -> Tensor:
        """From the `tokens` before block `first`: the class token, or for text the mean by size."""
        sizes, bias = torch.ones(tokens.shape[:2]), None
        for number in range(first, len(self.blocks)):
            if number in schedule:
                reduce, k = schedule[number]
                kept, totals = reduce(tokens[:, 1:], sizes[:, 1:], k)
                tokens = torch.cat([tokens[:, :1], kept], 1)
                sizes = torch.cat([sizes[:, :1], totals], 1)
                bias = sizes.log()[:, None, None]
            tokens = self.blocks[number](tokens, bias)
        if self.side:
            return self.model.layernorm(tokens[:, 0])
        return nn.functional.normalize((sizes.unsqueeze(2) * tokens).sum(1))

    def merge_by_keys(self, tokens: Tensor, sizes: Tensor, k: int) -> reducers.Tokens:
        keys = self.keys[:, 1:].unflatten(2, (self.model.config.num_attention_heads, -1)).mean(2)
        return reducers.bipartite_merging(tokens, sizes, k, keys)

    def ways(self, count: int) -> dict[str, Schedule]:
        """A quarter of `count` tokens from half depth, or other schedules of no greater cost."""
        depth = len(self.blocks)
        rivals = {
            "Farthest points, means": reducers.farthest_points,
            "Farthest points, cores": partial(reducers.farthest_points, reduce="core"),
            "Ward's clustering": reducers.ward,
            "Average pooling": partial(reducers.average_pooling, is_grid=bool(self.side)),
        }
        found = {name: {depth // 2: (way, count // 4)} for name, way in (OURS | rivals).items()}
        # Both average five eighths of the tokens over the blocks.
        step = 0.75 * count / (depth - 1)
        found["ToMe, in every block"] = {
            n: (self.merge_by_keys, round(count - n * step)) for n in range(1, depth)
        }
        return {"Whole": {}} | found

    def outputs(self, inputs: Tensor, schedules: dict[object, Schedule]) -> dict[object, Tensor]:
        """Each schedule's features. The blocks before its first reduction are run once for all."""
        found = {name: [] for name in schedules}
        for states in map(self.states, inputs.split(BATCH)):
            for name, schedule in schedules.items():
                first = min(schedule, default=len(self.blocks))
                first -= first > 0 and schedule.get(first, [None])[0] == self.merge_by_keys
                found[name].append(self.features(states[first], first, schedule))
        return {name: torch.cat(pieces) for name, pieces in found.items()}


def load(options: argparse.Namespace, encoder: Encoder, count: int) -> tuple[Tensor, Tensor]:
    """Test inputs and their labels: Fashion-MNIST, or the long posts of 20 Newsgroups."""
    if encoder.side:
        return tuple(values[:count] for values in datasets.fashion_mnist(options, False))
    posts, labels = texts.posts(options, "20 Newsgroups", train=False)
    tokenizer = transformers.AutoTokenizer.from_pretrained(texts.MODEL)
    tokens = tokenizer(
        [post[:4000] for post in posts], truncation=True, max_length=TEXT_TOKENS + 1
    )["input_ids"]
    long = [number for number, own in enumerate(tokens) if len(own) > TEXT_TOKENS][:count]
    return torch.tensor([tokens[number] for number in long]), labels[long]


def probe(options: argparse.Namespace, encoder: Encoder, count: int) -> LogisticRegression:
    """A linear classifier on the whole model's features of training data."""
    if not encoder.side:
        return LogisticRegression(C=10, max_iter=500).fit(*texts.labelled(options, "20 Newsgroups"))
    images, labels = (values[: count // 2] for values in datasets.fashion_mnist(options))
    return LogisticRegression(C=0.1, max_iter=500).fit(
        encoder.outputs(images, {"": {}})[""], labels
    )


def error(features: Tensor, whole: Tensor) -> str:
    """The squared error of the features, as a share of their variance over the items."""
    return f"{(features - whole).square().mean() / whole.var(0).mean():.3f}"


def accuracies(options: argparse.Namespace, encoder: Encoder) -> Iterator[list[str]]:
    count = BATCH if options.quick else ITEMS
    (inputs, labels), classifier = load(options, encoder, count), probe(options, encoder, count)
    found = encoder.outputs(inputs, encoder.ways(encoder.embed(inputs[:1]).shape[1] - 1))
    hits = {
        name: 100.0 * (classifier.predict(features) == labels.numpy())
        for name, features in found.items()
    }
    for name, features in found.items():
        change = mean_and_error((hits[name] - hits["Whole"]).tolist(), 1, "+")
        yield [name, error(features, found["Whole"]), f"{hits[name].mean():.1f}", change]


def grid(options: argparse.Namespace, encoder: Encoder) -> Iterator[list[str]]:
    """Errors by the depth and the share kept. In stages, each depth takes an equal step."""
    inputs = load(options, encoder, 4 if options.quick else GRID_ITEMS)[0]
    count = encoder.embed(inputs[:1]).shape[1] - 1
    depths = [round(len(encoder.blocks) * n / 4 - 0.01) for n in (1, 2, 3)]
    ways, schedules = [*OURS.values(), reducers.ward], {"Whole": {}}
    for way in ways:
        for part in (2, 4, 8):
            schedules |= {(depth, part, way): {depth: (way, count // part)} for depth in depths}
            stages = {
                depth: (way, round(count / part ** (n / 3))) for n, depth in enumerate(depths, 1)
            }
            schedules["In stages", part, way] = stages
    found = encoder.outputs(inputs, schedules)
    for depth in [*depths, "In stages"]:
        for part in (2, 4, 8):
            yield [
                depth,
                f"1/{part}",
                *(error(found[depth, part, way], found["Whole"]) for way in ways),
            ]


def times(options: argparse.Namespace, encoder: Encoder) -> Iterator[list[str]]:
    inputs = load(options, encoder, 2 if options.quick else BATCH // 2)[0]
    ways = encoder.ways(encoder.embed(inputs[:1]).shape[1] - 1)
    jobs = (
        lambda way=way: encoder.features(encoder.embed(inputs), 0, way) for way in ways.values()
    )
    found = race(*jobs, rounds=3)
    return ([name, f"{time / found[0]:.0%}"] for name, time in zip(ways, found, strict=True))


@torch.no_grad()
def main(arguments: list[str] | None = None) -> None:
    tables = {
        "accuracy": (["Way", "Error", "Accuracy", "Change"], accuracies),
        "grid": (["Before block", "Kept", *OURS, "Ward's clustering"], grid),
        "time": (["Way", "Of the whole model's time"], times),
    }
    parser = datasets.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=list(tables), default=list(tables))
    parser.add_argument("--models", nargs="+", choices=list(MODELS), default=list(MODELS))
    options = parser.parse_args(arguments)
    for name in options.models[: 1 if options.quick else None]:
        encoder = Encoder(name, options.quick)
        for table in options.only:
            header, rows = tables[table]
            print_table(f"{name}: {table}", header, rows(options, encoder))


if __name__ == "__main__":
    main()
