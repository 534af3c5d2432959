"""Exact copies among the items: rows are hashed, and equal hashes are checked. One pass, O(N d)."""

import itertools

import torch
from torch import Tensor

from ..items.items import Items, Positions
from ..support.numerics import where_true
from ..support.precision import upload
from ..support.randomness import seeded_generator
from .jobs import joined, rows_per_load, run_jobs


def originals(items: Items, index: Tensor, priority: Tensor) -> Tensor:
    """For each item at `index`, the position there of its original, which may be itself.

    That is its copy of the highest `priority`, and then the first.
    """
    # Under a precomputed kernel, copies are equal rows of the matrix.
    items = items.as_given()
    found = torch.arange(len(index), device=index.device)
    undecided = found.clone()
    for attempt in itertools.count():
        hashes = _hashes(items, index[undecided], attempt)
        leaders = undecided[best_of_equals(hashes, priority[undecided])]
        followers = where_true(leaders != undecided)
        leaders = leaders[followers]
        undecided = undecided[followers]
        is_copy = _are_equal(items, index[undecided], index[leaders])
        found[undecided] = torch.where(is_copy, leaders, undecided)
        # Rows that only collided may still be copies of one another, under another hash.
        undecided = undecided[~is_copy]
        if len(undecided) == 0:
            break
    return found


def _hashes(items: Items, index: Tensor, attempt: int) -> Tensor:
    """A random linear function of each row's bits, modulo 2⁶⁴."""
    dim = items.rows.dim
    # Shards of unlike precision must hash a value alike.
    dtype = items.input_dtype()
    word_count = dim * dtype.itemsize // 4
    generator = seeded_generator("copies", attempt)
    factors = torch.randint(1 << 62, (word_count,), generator=generator, device="cpu")
    factors = upload(factors, items.device)

    def hash_rows(rows: Tensor, _: Positions) -> Tensor:
        # Adding 0 turns -0 into 0.
        words = (rows.to(dtype) + 0.0).view(torch.int32)
        return words.long().mul_(factors).sum(1)

    return items.map(index, hash_rows, torch.long, 3 * dim)


def best_of_equals(keys: Tensor, priority: Tensor) -> Tensor:
    """For each key, the position of its equal of the highest `priority`, and then the first."""
    distinct, groups = keys.unique(return_inverse=True)
    positions = torch.arange(len(keys), device=keys.device)
    if len(distinct) == len(keys):
        return positions
    best = torch.empty_like(priority)
    best.scatter_reduce_(0, groups, priority, "amax", include_self=False)
    positions.masked_fill_(priority < best[groups], len(keys))
    firsts = torch.empty_like(distinct)
    return firsts.scatter_reduce_(0, groups, positions, "amin", include_self=False)[groups]


def _are_equal(items: Items, first: Tensor, second: Tensor) -> Tensor:
    """Whether each of the items `first` has the same row as its own item in `second`."""
    if len(first) == 0:
        return first.bool()

    def compare(rows: Tensor, _: None) -> tuple[Tensor]:
        return ((rows[0] == rows[1]).all(1),)

    rows_at_once = min(rows_per_load(items), items.block_elements // items.rows.dim)
    blocks = torch.stack([first, second]).split(max(1, rows_at_once // 2), 1)
    results = run_jobs(items, ((pairs, None) for pairs in blocks), compare)
    return joined(result for _, result in results)[0]
