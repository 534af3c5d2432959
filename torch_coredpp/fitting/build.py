"""Construction from start to finish: seed or start warm, then search."""

import contextlib
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..coreset.settings import Settings
from ..items.items import Items
from ..kdpp.polynomials import log_polynomial_table
from ..kdpp.rescaling import rescale
from ..support.memory import require_memory
from ..support.randomness import new_generator, seeded_generator
from .assignment import assign
from .job import Job
from .medoids import medoids
from .search import Search
from .seeding import random_order, seed_centres

__all__ = ["Draft", "build", "require_room"]

_MOST_PASSES = 20


class Draft(NamedTuple):
    """A partition of all N items, its cores, and their plain kernel."""

    partition: Tensor
    cores: Tensor
    gram: Tensor


def require_room(settings: Settings, count: int, dim: int, device: torch.device) -> None:
    """Refuse, before any work, a construction that cannot fit in memory."""
    size = settings.cores_for(count)
    require_memory(
        64 * count + 96 * size**2 + 8 * min(20 * size, count) * dim,
        device,
        f"A coreset of {size:,} cores for {count:,} items",
        "Use fewer cores, a smaller k, or fewer items.",
    )
    if settings.core_rule == "match":
        require_memory(
            48 * count**2,
            device,
            f"core_rule='match', which decomposes the full kernel of {count:,} items,",
            "Use core_rule='medoid' or 'volume'.",
        )


def build(
    items: Items,
    settings: Settings,
    previous: tuple[Tensor, Tensor] | None = None,
    progress: bool = False,
) -> Draft:
    """Split checked `items`. A `previous` partition and its cores are a start, and stay intact."""
    ranks = items.ranks
    seed = ranks.collect(new_generator(settings.seed).initial_seed())[0]
    size = settings.cores_for(ranks.total)
    job = Job(items, settings.k, size, seeded_generator(seed))
    with contextlib.ExitStack() as stack:
        if progress and ranks.rank == 0:
            job.bar = stack.enter_context(tqdm(desc="CoreDPP: seeding", unit="item"))
        generator = seeded_generator(seed, ranks.rank)
        search = None if previous is None else _resume(job, settings, *previous)
        ready = settings.passes != 1
        if search is None or not (ready or search.mend(generator)):
            search = _make_search(job, settings, *_first_partition(job, settings, previous))
            ready = size < ranks.total and settings.passes != 0 and search.prepare()
        passes = _MOST_PASSES if settings.passes is None else settings.passes
        while ready:
            passes -= 1
            ready = search.run_pass(generator) and passes > 0 and search.prepare()
    return Draft(ranks.join(search.partition), search.cores, ranks.agree(search.gram))


def _resume(job: Job, settings: Settings, partition: Tensor, cores: Tensor) -> Search | None:
    """A search from the previous coreset, if a pass alone can bring it up to date."""
    if (len(partition), len(cores)) != (job.ranks.total, job.size):
        return None
    if settings.passes == 0 or job.size == job.ranks.total:
        return None
    partition = partition[job.ranks.own].clone()
    if job.weights is not None and not job.weights[cores].all():
        if not job.masses(partition).all():
            return None
        cores = medoids(job, partition)
    search = _make_search(job, settings, partition, cores)
    return search if search.prepare() else None


def _first_partition(
    job: Job, settings: Settings, previous: tuple[Tensor, Tensor] | None
) -> tuple[Tensor, Tensor]:
    """The local partition and the cores that the search starts from."""
    total, own, device = job.ranks.total, job.ranks.own, job.device
    if isinstance(settings.init, Tensor):
        if len(settings.init) == total:
            partition = settings.init[own].to(device, copy=True)
            return partition, medoids(job, partition)
        if previous is None:
            raise ValueError(
                f"init labels {len(settings.init)} items, but there are {total}. "
                "Pass one label for each item."
            )
    if job.size == total:
        everyone = torch.arange(total, device=device)
        return everyone[own].clone(), everyone
    if previous is not None:
        # Old cores stand for the old items only, so new items get their share of new seeds.
        kept = previous[1][previous[1] < total]
        kept = kept[: job.size * min(len(previous[0]), total) // total]
        return assign(
            job, seed_centres(job, kept if job.weights is None else kept[job.weights[kept] > 0])
        )
    if settings.init == "random":
        order = random_order(job, total)
        dealt = torch.arange(total, device=device) % job.size
        partition = torch.empty_like(order).scatter_(0, order, dealt)
        return partition[own].clone(), order[: job.size].clone()
    return assign(job, seed_centres(job, None))


def _make_search(job: Job, settings: Settings, partition: Tensor, cores: Tensor) -> Search:
    job.items.calibrate(job.items.fetch(cores), job.k)
    log_target = None
    if settings.core_rule == "match":
        kernel = job.items.full_gram("Use core_rule='medoid' or 'volume'.")
        kernel = kernel if job.weights is None else rescale(kernel, job.weights)
        log_target = log_polynomial_table(torch.linalg.eigvalsh(kernel).clamp_min(0), job.k)[-1, -1]
    return Search(job, partition, cores, settings.core_rule, settings.neighbors, log_target)
