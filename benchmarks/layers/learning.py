"""The layers in a model: what they learn beside other ways to pick, and what they cost."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor, nn

from examples import datasets
from examples.tables import mean_and_error, print_table
from torch_coredpp import DiversePool, DiverseTopK

from ..measuring.isolation import isolated
from ..measuring.operations import count
from ..measuring.timing import describe, race, show
from ..training import trials
from ..training.trials import Data
from .pickers import PICKERS, Picker

FRAMES, SCENES, WIDTH, BATCH = 64, 6, 64, 64
# That gradient is noisy, and reaches the encoder too.
SCORE_FUNCTION_WEIGHT = 0.1


class SetModel(nn.Module):
    """Encodes each item, keeps some by a learnt score, and classifies what it has kept."""

    def __init__(self, picker: Picker, dim: int, places: int) -> None:
        super().__init__()
        self.picker, self.first, self.scorer = picker, nn.Linear(dim, WIDTH), nn.Linear(WIDTH, 1)
        self.places = nn.Parameter(0.3 * torch.randn(places, WIDTH))
        self.each = nn.Sequential(nn.Linear(WIDTH, 128), nn.ReLU())
        self.head = nn.Sequential(nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 10))

    def forward(self, sets: Tensor) -> Tensor:
        items = (self.first(sets) + self.places).relu()
        return self.head(self.each(self.picker(items, self.scorer(items).squeeze(2))[1]).amax(1))


def bags(data: Data, size: int) -> Data:
    """Clips of six scenes of very unequal length, as noisy copies, and which classes appear."""
    scenes = torch.randint(len(data[1]), (size, SCENES))
    frames = torch.multinomial(0.45 ** torch.arange(SCENES).expand(size, -1), FRAMES - SCENES, True)
    frames = torch.cat([frames, torch.arange(SCENES).expand(size, -1)], 1)
    rows = data[0][scenes.gather(1, frames.gather(1, torch.rand(size, FRAMES).argsort()))]
    return rows + 0.1 * torch.randn_like(rows), torch.zeros(size, 10).scatter_(
        1, data[1][scenes], 1
    )


def patches(data: Data, size: int) -> Data:
    images, labels = trials.cut(data, torch.randint(len(data[1]), (size,)))
    return images.unfold(1, 4, 4).unfold(2, 4, 4).reshape(-1, 49, 16), labels


def learn(picker: Picker, draw: Callable, sets: tuple[Data, Data], steps: int) -> float:
    """The test accuracy, or for bags the F1 score over their classes."""
    inputs, truth = draw(sets[1], 4 * steps)
    several = truth.ndim == 2
    model = SetModel(picker, inputs.shape[2], 1 if several else inputs.shape[1])
    loss = (nn.BCEWithLogitsLoss if several else nn.CrossEntropyLoss)(reduction="none")
    optimizer = torch.optim.Adam(model.parameters(), 5e-3, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        batch, labels = draw(sets[0], BATCH)
        optimizer.zero_grad()
        losses = loss(model(batch), labels).view(BATCH, -1).mean(1)
        if picker.log_prob is not None:
            losses = (
                losses + SCORE_FUNCTION_WEIGHT * (losses - losses.mean()).detach() * picker.log_prob
            )
        losses.mean().backward()
        optimizer.step()
        schedule.step()
    with torch.no_grad():
        logits = model.eval()(inputs)
    if several:
        return float(200 * ((logits > 0) * truth).sum() / ((logits > 0).sum() + truth.sum()))
    return float(100 * (logits.argmax(1) == truth).float().mean())


def accuracies(options: argparse.Namespace) -> Iterator[list[str]]:
    train, test = (datasets.fashion_mnist(options, part) for part in (True, False))
    rows = datasets.principal_components(torch.cat([train[0], test[0]]).flatten(1), 32)
    components = (rows[: len(train[1])], train[1]), (rows[len(train[1]) :], test[1])
    for name, k, task in [
        ("6 of 64 frames", 6, (bags, components)),
        ("8 of 49 patches", 8, (patches, (train, test))),
    ]:

        def run(seed: int, k=k, task=task) -> list[float]:
            found = []
            for make in PICKERS.values():
                torch.manual_seed(seed)
                found.append(learn(make(k), *task, 2 if options.quick else 800))
            return found

        runs = [trials.recorded(options, (name, s), partial(run, s)) for s in trials.seeds(options)]
        yield [name, *(mean_and_error(column, 1) for column in zip(*runs, strict=True))]


def forward_and_backward(layer: Callable, items: Tensor, scores: Tensor) -> None:
    out = layer(items, scores)
    torch.autograd.grad(out.embeddings.sum() + out.log_prob.sum(), (items, scores))


def prepare_step(kind: type, k: int, shape: tuple[int, ...]) -> Callable[[], object]:
    items, scores = (torch.randn(size, requires_grad=True) for size in (shape, shape[:2]))
    return partial(forward_and_backward, kind(k), items, scores)


def costs(quick: bool) -> Iterator[list[str]]:
    sizes = [(49, (32, 196, 384)), (64, (8, 576, 1024)), (64, (1, 50_000, 512))]
    for k, shape in [(2, (2, 9, 64))] if quick else sizes:
        items, width = torch.randn(shape, requires_grad=True), shape[2]
        block = nn.TransformerEncoderLayer(width, width // 64, 4 * width, 0, batch_first=True)
        steps = {kind: prepare_step(kind, k, shape) for kind in (DiversePool, DiverseTopK)}
        rival = [lambda block=block, items=items: block(items).sum().backward()] * (shape[1] < 1000)
        times = race(*steps.values(), *rival, rounds=1 if quick else 5)
        for (kind, step), time in zip(steps.items(), times, strict=False):
            yield [
                f"{k} of {shape[1]:,} × {width:,} in {shape[0]}",
                f"`{kind.__name__}`",
                show(time),
                f"{time / times[-1]:.0%}" if rival else "",
                "" if quick else isolated(prepare_step, kind, k, shape).memory,
                f"{count(step).calls.total():,}",
            ]


def main(arguments: list[str] | None = None) -> None:
    parser = datasets.parser(__doc__)
    parser.add_argument("--resume", action="store_true", help="keep the runs found under --out")
    parser.add_argument("--only", choices=["learning", "cost"])
    parser.set_defaults(validate=False)
    options = parser.parse_args(arguments)
    if options.only != "cost":
        print_table("Test scores", ["Task", *PICKERS], accuracies(options))
    if options.only != "learning":
        print(describe(torch.device("cpu")))
        header = ["Work", "Layer", "Time", "Of a transformer block's", "Peak memory", "Operations"]
        print_table("Forward and backward", header, costs(options.quick))


if __name__ == "__main__":
    main()
