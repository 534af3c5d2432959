"""A forward and a backward pass through each layer on a GPU, beside a transformer block."""

import argparse
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor, nn

from examples.tables import print_table
from torch_coredpp import DiversePool, DiverseTopK

from ..layers.learning import forward_and_backward
from ..measuring.timing import describe, race, show


def costs(device: torch.device, k: int, shape: tuple[int, int, int]) -> Iterator[list[str]]:
    def inputs() -> tuple[Tensor, ...]:
        sizes = (shape, shape[:2])
        return tuple(torch.randn(size, device=device, requires_grad=True) for size in sizes)

    width = shape[2]
    block = nn.TransformerEncoderLayer(width, width // 64, 4 * width, 0, batch_first=True)
    block.to(device)
    items = inputs()[0]
    steps = {"A transformer block": lambda: block(items).sum().backward()}
    for kind in (DiversePool, DiverseTopK):
        steps[f"`{kind.__name__}`"] = partial(forward_and_backward, kind(k), *inputs())
        if device.type == "cuda":
            graphed = torch.cuda.make_graphed_callables(kind(k), inputs())
            steps[f"`{kind.__name__}`, as a CUDA graph"] = partial(
                forward_and_backward, graphed, *inputs()
            )
    times = race(*steps.values(), rounds=21)
    for name, time in zip(steps, times, strict=True):
        yield [name, show(time), f"{time / times[0]:.1f}"]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny run")
    options = parser.parse_args(arguments)
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    k, shape = (2, (2, 9, 64)) if options.quick else (49, (32, 196, 384))
    print(describe(device))
    title = f"{k} of {shape[1]} items of {shape[2]} columns, in each of {shape[0]} sets"
    print_table(title, ["Layer", "Time", "In blocks"], costs(device, k, shape))


if __name__ == "__main__":
    main()
