"""How quickly the exchange chain reaches the exact k-DPP, and which proposals serve it best."""

from collections.abc import Iterator
from pathlib import Path

import torch
from scipy.stats import ks_2samp

from examples import datasets
from examples.tables import print_table
from torch_coredpp.coreset.refine import refine_subsets

from . import genes
from .accuracy import Truth, generator
from .defaults import load

SWEEPS = (0, 1, 2, 4, 8)


def measure(name: str, truth: Truth) -> list[str]:
    dpp, rows = truth.fit(None, seed=0), truth.embeddings
    exact = truth.exact.sample(2 * truth.draws, generator=generator(1))
    draws = [
        dpp.sample(truth.draws, refine=n, embeddings=rows, generator=generator(2)) for n in SWEEPS
    ]
    draws += [s.sample(truth.draws, generator=generator(3)) for s in (truth.uniform, truth.exact)]
    reference = truth.log_dets(exact)
    distances = [ks_2samp(truth.log_dets(subsets), reference).statistic for subsets in draws]

    def acceptance() -> Iterator[str]:
        for part_probs in (None, dpp.coreset.masses / dpp.num_items):
            moved = refine_subsets(
                exact, dpp.coreset, dpp.ground(rows), 1, generator(4), part_probs
            )
            yield f"{(moved != exact).double().mean():.0%}"

    return [name, *(f"{distance:.2f}" for distance in distances), " / ".join(acceptance())]


@torch.no_grad()
def main(arguments: list[str] | None = None) -> None:
    parser = datasets.parser(__doc__)
    parser.add_argument("--genes", type=Path, help=genes.HELP)
    options = parser.parse_args(arguments)
    count, k, draws = (100, 6, 20) if options.quick else (3000, 64, 1000)
    print_table(
        f"Kolmogorov-Smirnov distance of log determinants from exact draws', N={count}, k={k}",
        [
            "Data",
            *(f"refine={n}" for n in SWEEPS),
            "uniform",
            "exact",
            "Accepted: ours / uniform proposals",
        ],
        (measure(name, Truth(rows[:count], k, draws)) for name, rows in load(options).items()),
    )


if __name__ == "__main__":
    main()
