"""Exact copies among the items, in O(N d).

A cheap checksum rules out most rows. The others are hashed, and rows of one hash are compared.
"""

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
    undecided = where_true(_are_shared(_checksums(items, index)))
    attempt = 0
    while len(undecided):
        hashes = _hashes(items, index[undecided], attempt)
        leaders = undecided[best_of_equals(hashes, priority[undecided])]
        followers = where_true(leaders != undecided)
        leaders = leaders[followers]
        undecided = undecided[followers]
        is_copy = _are_equal(items, index[undecided], index[leaders])
        found[undecided] = torch.where(is_copy, leaders, undecided)
        # Rows that only collided may still be copies of one another, under another hash.
        undecided = undecided[~is_copy]
        attempt += 1
    return found


def _checksums(items: Items, index: Tensor) -> Tensor:
    """The sum of each row's 32-bit words, modulo 2³¹. Few rows that differ have the same.

    This reads a row once and writes nothing, so it costs a tenth of a hash. The modulus drops the
    signs, which makes -0 the same as 0.
    """
    # Shards of unlike precision must sum a value alike.
    dtype = items.input_dtype()

    def sum_words(rows: Tensor, _: Positions) -> Tensor:
        return rows.to(dtype).view(torch.int32).sum(1, dtype=torch.int32)

    if 2 * len(index) > items.count:
        # Rows that are read in their own order need not be copied.
        sums = items.map(None, sum_words, torch.int32)[index]
    else:
        sums = items.map(index, sum_words, torch.int32)
    return sums.bitwise_and_(torch.iinfo(torch.int32).max)


def _are_shared(keys: Tensor) -> Tensor:
    """Whether each key occurs more than once."""
    ordered, order = keys.sort()
    is_repeat = ordered[1:] == ordered[:-1]
    is_shared = torch.zeros_like(keys, dtype=torch.bool)
    is_shared[1:] = is_repeat
    is_shared[:-1] |= is_repeat
    return torch.empty_like(is_shared).scatter_(0, order, is_shared)


def _hashes(items: Items, index: Tensor, attempt: int) -> Tensor:
    """A random linear function of each row's bits, modulo 2⁶⁴."""
    dim = items.rows.dim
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

    rows_at_once = min(rows_per_load(items), items.chunk_elements // items.rows.dim)
    blocks = torch.stack([first, second]).split(max(1, rows_at_once // 2), 1)
    results = run_jobs(items, ((pairs, None) for pairs in blocks), compare)
    return joined(result for _, result in results)[0]
