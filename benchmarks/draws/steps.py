"""The time of a training step through `CoreDPP`, as the number of items grows."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from examples import datasets
from examples.tables import print_table
from torch_coredpp import CoreDPP

from ..measuring.timing import describe, race, show

STEPS = 20


def make_step(items: Tensor, through_candidates: bool) -> Callable[[], None]:
    """Forward and backward, with 16 draws of 10, and a stored quality for every item."""
    encoder = nn.Sequential(nn.Linear(items.shape[1], 64), nn.ReLU(), nn.Linear(64, 16))
    with torch.no_grad():
        dpp = CoreDPP(10, seed=0).fit(encoder(items), quality=torch.rand(len(items)) + 0.5)

    def step() -> None:
        pool = dpp.candidates() if through_candidates else None
        rows = encoder(items if pool is None else items[pool])
        draw = dpp(rows, rows[:, 0].sigmoid(), among=pool, sample_shape=16)
        (items[draw.indices, 0].sum(1) * draw.log_prob).mean().backward()

    return step


def repeated(step: Callable[[], None]) -> Callable[[], object]:
    return lambda: [step() for _ in range(STEPS)]


def main(arguments: list[str] | None = None) -> None:
    options = datasets.parser(__doc__).parse_args(arguments)
    torch.manual_seed(0)
    print(describe(torch.device("cpu")))
    counts = (200, 400) if options.quick else (10_000, 100_000, 1_000_000)
    items = torch.randn(counts[-1], 64)
    rounds = 1 if options.quick else 9
    pooled = race(*(repeated(make_step(items[:count], True)) for count in counts), rounds=rounds)
    whole = race(*(make_step(items[:count], False) for count in counts), rounds=rounds)
    rows = (
        [f"{count:,}", show(time / STEPS), f"{time / pooled[0]:.2f}", show(time_for_all)]
        for count, time, time_for_all in zip(counts, pooled, whole, strict=True)
    )
    header = ["N", "Through candidates", "Relative to the first", "Through all N rows"]
    print_table("A step, forward and backward", header, rows)


if __name__ == "__main__":
    main()
