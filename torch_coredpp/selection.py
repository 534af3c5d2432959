"""Choose a diverse subset in one call."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from . import inputs
from .bandwidth import SAMPLE_SIZE, fixed_sample
from .coreset.build import Draft, build, require_room
from .coreset.refine import refine
from .coreset.scores import rescale
from .coreset.settings import Settings, default_num_cores
from .coreset.shortlist import shortlist
from .coreset.two_stage import assemble
from .ground import make_ground
from .kdpp.conditioning import EXHAUSTED, Conditioned
from .kdpp.greedy import Greedy
from .kdpp.spectrum import warn_low_rank
from .kernels import KernelLike, as_kernel
from .memory import require_memory
from .numerics import TINY, full_precision, new_generator, precise_device
from .ranks import Ranks
from .space import Space, make_space

__all__ = ["select"]

_EXACT_SAMPLE_ITEMS = 1024
_SAMPLE_SWEEPS = 4
_MANY_CORES = 4096
_GREEDY_FACTOR_BYTES = 2 << 30
_SHORTLIST_PARTS = 1024
_FLOAT64_GREEDY_WORK = 1e9


@full_precision
@torch.no_grad()
def select(
    embeddings: Any,
    k: int,
    *,
    method: str = "sample",
    kernel: KernelLike = "rbf",
    quality: Any = None,
    given: Any = None,
    seed: int | None = None,
) -> Tensor:
    """The indices of k diverse items: int64 of shape (k,), on the embeddings' device.

    Args:
        embeddings: (N, ...), or the (N, N) matrix with `kernel="precomputed"`.
        k: How many to choose.
        method: "sample" draws from the k-DPP: exactly up to 1,024 items, and beyond that from a
            coreset with 4 sweeps of refinement. "greedy" adds, in turn, the item that raises the
            determinant most. It is deterministic, and exact while its N × (k + given) factor fits
            in 2 GiB; beyond that it searches a shortlist from the coreset.
        kernel: As for `CoreDPP`.
        quality: (N,) non-negative weights. An item of zero quality is never chosen.
        given: Indices or a mask of items already held. They repel, and are not returned.
        seed: Makes "sample" repeatable. With None it follows the global generator.

    Example:
        >>> select([[0.0], [0.1], [5.0], [9.0]], 2, method="greedy", given=[0])
        tensor([3, 2])
    """
    k = inputs.as_count(k, "k")
    inputs.as_choice(method, "method", ("sample", "greedy"))
    seed = None if seed is None else inputs.as_seed(seed)
    rows = inputs.as_rows(embeddings)
    count, device = len(rows), precise_device(rows.device)
    held = inputs.as_given(given, count, device)
    inputs.check_k(k, count - len(held), "items that are not given" if len(held) else "items")
    quality = torch.ones(count) if quality is None else quality
    quality = inputs.as_quality(quality, count, device).index_fill(0, held, 0)
    inputs.check_enough_quality(quality, k)
    require_memory(100 * k**2, device, f"Selecting k={k:,} items", "Select fewer, in rounds.")
    ground = make_ground(rows, as_kernel(kernel), device)
    ranks = Ranks(None, device).lay_out(count)
    peak = ground.check()
    space = make_space(ground, ranks, peak)
    sample_size = min(max(2 * (k + len(held)), SAMPLE_SIZE), max(2 * k, _MANY_CORES))
    needed = k + len(held) if count <= sample_size else min(k + len(held), sample_size // 2)
    space.calibrate(ground.read(fixed_sample(count, sample_size)), needed, ranks)
    conditioned = Conditioned(space.ground, held) if len(held) else None
    task = _Task(space, ranks, peak, k, quality, conditioned)
    return (_greedy(task) if method == "greedy" else _sample(task, seed)).to(rows.device)


@dataclass(frozen=True)
class _Task:
    space: Space
    ranks: Ranks
    peak: float
    k: int
    quality: Tensor
    given: Conditioned | None

    def split(self, parts: int, seed: int) -> Draft:
        """A partition of the items, without local search."""
        settings = Settings(min(self.k, parts), parts, passes=0, seed=seed)
        ground = self.space.ground
        require_room(settings, len(ground), ground.rows.dim, ground.device)
        return build(ground, self.ranks, settings, self.quality, self.peak)


def _sample(task: _Task, seed: int | None) -> Tensor:
    generator, k = new_generator(seed), task.k
    count = len(task.quality)
    parts = min(default_num_cores(k), max(2 * k, _MANY_CORES))
    parts = count if count <= max(_EXACT_SAMPLE_ITEMS, parts) else parts
    draft = task.split(parts, generator.initial_seed())
    ground, gram, tolerance = task.space.ground, draft.gram, task.space.ground.tolerance
    rank = k
    if task.given is not None:
        ground = ground.with_kernel(task.given)
        gram, own = ground.gram(draft.cores), draft.gram.diagonal()
        shares = torch.linalg.eigvalsh(rescale(gram, 1 / own.clamp_min(TINY**0.5)))
        rank = int((shares > EXHAUSTED).sum())
        # The same ridge as on the given items: all that is left once they span the kernel.
        gram = (gram + gram.T) / 2 + task.given.ridge * own.diag()
        tolerance = math.inf
    coreset = assemble(draft.partition, draft.cores, gram, task.quality, k, tolerance)
    if (rank := min(rank, int(coreset.core_rank))) < k:
        warn_low_rank(rank, k)
    subsets = coreset.draw(1, generator)
    if parts < count:
        subsets = refine(subsets, coreset, ground, _SAMPLE_SWEEPS, generator)
    return subsets[0]


def _greedy(task: _Task) -> Tensor:
    space, k = task.space, task.k
    weights = (task.quality / task.quality.max()).square()
    candidates = task.quality.square().nonzero().squeeze(1)
    depth = k + (0 if task.given is None else len(task.given.rows))
    small = len(candidates) * depth * (depth + space.width) <= _FLOAT64_GREEDY_WORK
    if small or weights[candidates].min() < 1e-20:
        space.dtype = torch.float64
    while True:
        room = max(_GREEDY_FACTOR_BYTES // (depth * space.dtype.itemsize), 2 * k)
        if len(candidates) > room:
            draft = task.split(min(_SHORTLIST_PARTS, room // 2), seed=0)
            candidates = shortlist(draft, weights, room)
        greedy = Greedy(space, candidates, weights[candidates], k, task.given)
        picks = greedy.run()
        if picks is not None:
            break
        del greedy
        space.dtype = torch.float64
    rank = int((greedy.shares > EXHAUSTED).sum())
    if rank < k:
        warn_low_rank(rank, k)
    return picks
