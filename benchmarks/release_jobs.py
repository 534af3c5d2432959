"""The jobs of `benchmarks.releases`. They use only calls that earlier releases have too."""

import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import torch_coredpp
from torch_coredpp import (
    AdaptiveBatchSampler,
    CoreDPP,
    DiversePool,
    deduplicate,
    diverse_loader,
    rerank,
    select,
)


def make_rows(count: int, width: int) -> Tensor:
    """200 Gaussian clusters. Every hundredth row is a near copy of the next."""
    generator = torch.Generator().manual_seed(0)
    centres = torch.randn(200, width, generator=generator)
    noise = torch.randn(count, width, generator=generator)
    rows = centres[torch.randint(200, (count,), generator=generator)] + 0.7 * noise
    rows[::100] = rows[1::100] + 0.1 * noise[::100]
    return rows


def make_jobs(shrink: int) -> dict[str, Callable[[], object]]:
    """The jobs, with `shrink` times fewer rows and repeats than their names say."""
    many = make_rows(100_000 // shrink, 128)
    rows = many[: 60_000 // shrink]
    wide = make_rows(60_000 // shrink, 784)
    losses = rows[:, 0].abs()
    candidates = wide[:1000, :384].contiguous()
    tokens = wide[:, :192].reshape(-1, 200, 192)[:32].clone().requires_grad_()
    layer = DiversePool(49)
    dpp = CoreDPP(64, seed=0).fit(rows)

    def loader_epoch(size: int, mode: str = "dpp") -> None:
        list(diverse_loader(range(len(rows)), rows, size, mode=mode).batch_sampler)

    def adaptive_epoch() -> None:
        sampler = AdaptiveBatchSampler(len(rows), 64)
        sampler.observe(torch.arange(len(rows)), rows, losses)
        for batch in map(torch.tensor, sampler):
            sampler.observe(batch, rows[batch], losses[batch])

    def layer_step() -> None:
        layer(tokens).embeddings.sum().backward()

    def repeated(count: int, call: Callable[[], object]) -> Callable[[], object]:
        return lambda: [call() for _ in range(max(1, count // shrink))]

    jobs = {
        "A fit, 60,000 × 784, k=64": lambda: CoreDPP(64, seed=0).fit(wide),
        "2,000 draws of 64 at once": partial(dpp.sample, 2000 // shrink),
        "500 draws of 64, one by one": repeated(500, dpp.sample),
        "A loader's epoch, 60,000 × 128 in 64s": partial(loader_epoch, 64),
        "A loader's epoch in 4,096s": partial(loader_epoch, 4096 // shrink),
        "A loader's epoch in 64s, as a cover": partial(loader_epoch, 64, "cover"),
        "An adaptive epoch, 60,000 × 128 in 64s": adaptive_epoch,
    }
    for method in ("sample", "greedy", "representative", "farthest"):
        name = f"`select`, a tenth of 100,000 × 128, {method}"
        jobs[name] = partial(select, many, 0.1, method=method, seed=0)
    return jobs | {
        "`deduplicate`, 100,000 × 128": partial(deduplicate, many),
        "100 calls of `rerank`, 20 of 1,000 × 384": repeated(
            100, partial(rerank, candidates, candidates[:, 0], 20)
        ),
        "5 steps of `DiversePool`, 32 sets of 200 to 49": repeated(5, layer_step),
    }


def serve(quick: bool) -> None:
    """Say which package this is and which jobs there are, then time each that is asked for."""
    small_jobs = make_jobs(100)
    jobs = small_jobs if quick else make_jobs(1)
    if not quick:
        # The first calls load code and start threads.
        for job in small_jobs.values():
            job()
    print(Path(torch_coredpp.__file__).parent)
    print("\t".join(jobs), flush=True)
    for line in sys.stdin:
        job = jobs[line.rstrip("\n")]
        torch.manual_seed(0)
        start = time.perf_counter()
        job()
        print(time.perf_counter() - start, flush=True)
