"""The eight jobs by which a device's load is judged, with a figure that says each was done well."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_coredpp import AdaptiveBatchSampler, CoreDPP, deduplicate, diverse_loader, select

BATCH_SIZE = 64


class Job(NamedTuple):
    """`score` maps what `run` returns to a number, which should be alike on every device."""

    run: Callable[[], object]
    score: Callable[[object], float]


def make_rows(count: int) -> Tensor:
    """200 Gaussian clusters in 128 dimensions. Every hundredth row is a near copy of the next."""
    generator = torch.Generator().manual_seed(0)
    centres, noise = (torch.randn(size, 128, generator=generator) for size in (200, count))
    rows = centres[torch.randint(200, (count,), generator=generator)] + 0.7 * noise
    rows[::100] = rows[1::100] + 0.1 * noise[::100]
    return rows


def adaptive_epoch(features: Tensor) -> Callable[[], list[list[int]]]:
    sampler, losses = AdaptiveBatchSampler(len(features), BATCH_SIZE), features[:, 0].abs()
    sampler.observe(torch.arange(len(features)), features, losses)

    def run() -> list[list[int]]:
        batches = list(sampler)
        for batch in batches:
            # Slices, so that nothing of a model's own work is counted.
            sampler.observe(batch, features[:BATCH_SIZE], losses[:BATCH_SIZE])
        return batches

    return run


def make_jobs(device: torch.device, quick: bool = False) -> dict[str, Job]:
    host = make_rows(2000 if quick else 100_000)
    rows = host.to(device)
    fifth, half, most = (rows[: len(rows) * tenths // 10] for tenths in (2, 5, 6))

    def coverage(picks: Tensor) -> float:
        return float(torch.cdist(host[:2000], host[picks.cpu()]).amin(1).mean())

    def variety(batches: object) -> float:
        return float(
            torch.stack([torch.pdist(host[batch]).mean() for batch in batches[:200]]).mean()
        )

    def loader_epoch() -> list[list[int]]:
        return list(diverse_loader(range(len(most)), most, BATCH_SIZE).batch_sampler)

    return {
        "A tenth of 100,000, farthest": Job(
            partial(select, rows, 0.1, method="farthest"), coverage
        ),
        "A tenth of 100,000, representative": Job(
            partial(select, rows, 0.1, method="representative"), coverage
        ),
        "100 of 20,000, representative": Job(
            partial(select, fifth, 100, method="representative"), coverage
        ),
        "100 of 20,000, sample": Job(partial(select, fifth, 100, seed=0), coverage),
        "`deduplicate`, 50,000": Job(
            partial(deduplicate, half), lambda found: len(half) - len(found.keep)
        ),
        "A loader's epoch, 60,000 in 64s": Job(loader_epoch, variety),
        "An adaptive epoch, 50,000 in 64s": Job(adaptive_epoch(half), variety),
        "A fit, 60,000 × 128": Job(
            lambda: CoreDPP(BATCH_SIZE, seed=0, device=device).fit(most),
            lambda dpp: variety(dpp.sample(200).cpu()),
        ),
    }
