"""The jobs by which a device is timed and counted, each with a score that random picks lose on."""

import itertools
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_coredpp import AdaptiveBatchSampler, CoreDPP, deduplicate, diverse_loader, select

BATCH_SIZE = 64
# A score looks at so many rows, or at so many batches, to stay quicker than the job.
_SCORED_ROWS = 2000
_SCORED_BATCHES = 200


class Job(NamedTuple):
    """A call to time, and how to judge it.

    Attributes:
        run: Gives a set of items, or batches of items.
        score: Maps such a result, as a tensor on the CPU, to a number. Higher is better.
        num_items: How many items the result is taken from.
        trials: How many results to average, where one alone could be a lucky random pick.
        prepare: Work that comes before `run`, and is neither timed nor counted.
    """

    run: Callable[[], Any]
    score: Callable[[Tensor], float]
    num_items: int
    trials: int = 1
    prepare: Callable[[], object] = lambda: None


def make_rows(count: int) -> Tensor:
    """200 Gaussian clusters in 128 dimensions. Every hundredth row is a near copy of the next."""
    generator = torch.Generator().manual_seed(0)
    centres = torch.randn(200, 128, generator=generator)
    noise = torch.randn(count, 128, generator=generator)
    rows = centres[torch.randint(200, (count,), generator=generator)] + 0.7 * noise
    rows[::100] = rows[1::100] + 0.1 * noise[::100]
    return rows


def coverage(rows: Tensor, picks: Tensor) -> float:
    """Minus the mean distance from an item that was not picked to its nearest pick."""
    is_left = torch.ones(len(rows), dtype=torch.bool).index_fill_(0, picks, False)
    others = rows[is_left.nonzero()[:_SCORED_ROWS, 0]]
    return -float(torch.cdist(others, rows[picks]).amin(1).mean())


def spacing(rows: Tensor, picks: Tensor) -> float:
    """The mean distance from a pick to the nearest other pick of its set or batch."""
    sets = rows[torch.atleast_2d(picks)[:_SCORED_BATCHES]]
    stride = 1 + sets.shape[1] // _SCORED_ROWS
    distances = torch.cdist(sets[:, ::stride], sets)
    # The least distance is that of a pick from itself.
    return float(distances.topk(2, largest=False).values[..., 1].mean())


def copies_removed(count: int, kept: Tensor) -> float:
    """The share of the planted pairs of near copies of which exactly one was kept."""
    is_kept = torch.zeros(count, dtype=torch.bool).index_fill_(0, kept, True)
    wrongly_dropped = (~is_kept).view(-1, 100)[:, 2:].sum()
    pairs = is_kept[::100] != is_kept[1::100]
    return float((pairs.sum() - wrongly_dropped) / len(pairs))


def adaptive_job(features: Tensor, score: Callable[[Tensor], float]) -> Job:
    @cache
    def prepared() -> tuple[AdaptiveBatchSampler, Tensor]:
        sampler = AdaptiveBatchSampler(len(features), BATCH_SIZE)
        losses = features[:, 0].abs()
        sampler.observe(torch.arange(len(features)), features, losses)
        return sampler, losses

    def run() -> list[list[int]]:
        sampler, losses = prepared()
        batches = list(sampler)
        for batch in batches:
            # Slices, so that nothing of a model's own work is counted. They are other items' rows,
            # so only the first epoch can be scored.
            sampler.observe(batch, features[:BATCH_SIZE], losses[:BATCH_SIZE])
        return batches

    return Job(run, score, len(features), prepare=prepared)


def make_jobs(device: torch.device, quick: bool = False) -> dict[str, Job]:
    host = make_rows(2000 if quick else 100_000)
    rows = host.to(device)
    fifth = rows[: len(rows) // 5]
    half = rows[: len(rows) // 2]
    most = rows[: len(rows) * 3 // 5]
    # One draw from even data is much like a random one, so here half of the rows crowd together.
    uneven_host = host[: len(fifth)].clone()
    uneven_host[::2] *= 0.1
    uneven = uneven_host.to(device)
    spread = partial(spacing, host)
    seeds = itertools.count()
    bulk = 200 if quick else 1000

    def fit() -> CoreDPP:
        return CoreDPP(BATCH_SIZE, seed=0, device=device).fit(most)

    fitted = cache(fit)

    def loader_epoch() -> list[list[int]]:
        return list(diverse_loader(range(len(most)), most, BATCH_SIZE).batch_sampler)

    def drawing(run: Callable[[], Tensor], trials: int = 1) -> Job:
        return Job(run, spread, len(most), trials, prepare=fitted)

    return {
        "A tenth of 100,000, farthest": Job(
            partial(select, rows, 0.1, method="farthest"), spread, len(rows)
        ),
        "A tenth of 100,000, representative": Job(
            partial(select, rows, 0.1, method="representative"), partial(coverage, host), len(rows)
        ),
        "100 of 20,000, representative": Job(
            partial(select, fifth, 100, method="representative"),
            partial(coverage, host[: len(fifth)]),
            len(fifth),
        ),
        "100 of 20,000, sample": Job(
            lambda: select(uneven, 100, seed=next(seeds)),
            partial(spacing, uneven_host),
            len(uneven),
            trials=4,
        ),
        "`deduplicate`, 50,000": Job(
            lambda: deduplicate(half).keep, partial(copies_removed, len(half)), len(half)
        ),
        "A loader's epoch, 60,000 in 64s": Job(loader_epoch, spread, len(most)),
        "An adaptive epoch, 50,000 in 64s": adaptive_job(half, spread),
        "A fit, 60,000 × 128": Job(fit, spread, len(most)),
        "1,000 draws of 64 at once": drawing(lambda: fitted().sample(bulk)),
        "100 draws of 64, one by one": drawing(
            lambda: torch.stack([fitted().sample() for _ in range(bulk // 10)])
        ),
        # On even data these lead random picks by only a third of what plain draws do.
        "200 refined draws of 64": drawing(
            lambda: fitted().sample(200, refine=2, embeddings=most), trials=4
        ),
    }


def items_of(result: Any) -> Tensor:
    """A job's result as a tensor of items on the CPU. A fitted module is judged by its draws."""
    if isinstance(result, CoreDPP):
        result = result.sample(_SCORED_BATCHES)
    return torch.as_tensor(result).cpu()


def random_like(items: Tensor, num_items: int) -> Tensor:
    """A uniformly random set of the size of `items`, or uniformly random batches."""
    if items.ndim == 1:
        return torch.randperm(num_items)[: len(items)]
    count = min(len(items), _SCORED_BATCHES)
    size = items.shape[1]
    shuffles = [torch.randperm(num_items) for _ in range(1 + count * size // (num_items - size))]
    batches = [order[: num_items - num_items % size].view(-1, size) for order in shuffles]
    return torch.cat(batches)[:count]
