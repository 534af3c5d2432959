"""Selection and deduplication of text on a GPU, beside the same machine's CPU."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from examples import datasets, texts
from examples.tables import print_table
from torch_coredpp import deduplicate, select

from ..measuring.timing import describe, race, timed, versus
from ..selection.coverage import METHODS
from ..selection.duplicates import all_matches, blends, recall
from ..selection.text import squared_distance

_THRESHOLD = 0.9


def comparisons(host: Tensor, device: torch.device, rounds: int) -> Iterator[list[str]]:
    """Each job's two times, and how good its two results are. The device judges both."""
    rows = host.to(device)
    jobs = {
        f'A tenth of {len(rows):,}, `"{method}"`': partial(select, k=0.1, method=method, seed=0)
        for method in METHODS
    }
    judges = dict.fromkeys(jobs, partial(squared_distance, rows))
    matches = [side.cpu() for side in all_matches(rows, _THRESHOLD)]
    name = f"`deduplicate`, {len(rows):,}"
    jobs[name] = lambda rows: deduplicate(rows, _THRESHOLD).keep
    judges[name] = lambda keep: recall(keep, len(rows), *matches)

    for name, job in jobs.items():
        # This first call also loads the device's kernels.
        result = job(rows).cpu()
        (time,) = race(partial(job, rows), rounds=3)
        runs = sorted((timed(partial(job, host)) for _ in range(rounds)), key=lambda run: run[0])
        cpu_time, cpu_result = runs[rounds // 2]
        yield versus(name, time, cpu_time, judges[name](result), judges[name](cpu_result))


def main(arguments: list[str] | None = None) -> None:
    parser = datasets.parser(__doc__)
    default = "cuda" if torch.cuda.is_available() else "cpu"
    parser.add_argument("--device", type=torch.device, default=default)
    options = parser.parse_args(arguments)
    device = options.device
    print(describe(device))
    passages = texts.short_passages(options)[:100_000]
    header = ["Job", str(device), "CPU", "Speed-up", "Squared distance or recall", "On the CPU"]
    print_table("Passages", header, comparisons(passages, device, rounds=3))
    if not options.quick:
        many = blends(passages, 1_000_000)
        print_table("Blends of passages", header, comparisons(many, device, rounds=1))


if __name__ == "__main__":
    main()
