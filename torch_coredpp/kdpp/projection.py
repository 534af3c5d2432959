"""Draws from projection DPPs, many at once and with no host synchronisation.

This is the chain rule of Hough et al., 2006, at O(M k²) a draw. Both samplers take `basis` (R, M),
whose rows are eigenvectors, and `chosen` (B, k), the rows that span each draw's projection. They
return (B, k) items and (B,) flags. A draw whose flag is False must be made again.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from ..support.memory import chunk_slices
from ..support.numerics import running_sum
from ..support.randomness import uniform

# On a CPU, larger pools cost more than drawing the few failures again. On an accelerator, one
# failure takes as many launches as all the draws did.
_DRY_POOL_PROBABILITY = 0.04
_DRY_POOL_PROBABILITY_ON_DEVICE = 1e-5
# A stage's cost grows with the square of its pool, and its overhead with the number of stages.
_LAST_STAGE_ITEMS = 8
_MAX_STAGE_ITEMS = 64


def chain_rule(
    basis: Tensor, chosen: Tensor, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    """Draw one item at a time, in proportion to its residual, by incremental Cholesky."""
    count, k = chosen.shape
    item_rows = basis.T.contiguous()
    noise = uniform((k, count, 1), generator, basis.device, basis.dtype)
    # Masking the shared basis, rather than gathering from it, makes each step one product.
    spanned = basis.new_zeros(count, len(basis)).scatter_(1, chosen, 1.0)
    residuals = spanned @ basis.square()
    items = []
    pivots = []
    columns: list[Tensor] = []
    for step in range(k):
        item = _search(residuals, noise[step])
        items.append(item)
        pivots.append(residuals.gather(1, item))
        if step == k - 1:
            break
        column = item_rows.index_select(0, item.view(-1)).mul_(spanned) @ basis
        for earlier in columns:
            column.addcmul_(earlier, earlier.gather(1, item), value=-1)
        columns.append(column.mul_(pivots[-1].rsqrt()))
        residuals.addcmul_(column, column, value=-1).clamp_min_(0).scatter_(1, item, 0.0)
    return torch.cat(items, 1), torch.stack(pivots).amin(0).view(-1) > 0


def pooled_rejection(
    basis: Tensor, chosen: Tensor, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    """Draw in stages, so that the work on all M items is a few matrix products.

    A stage proposes a pool from the present residuals, and accepts each proposal in turn with
    the share of its residual that the stage's earlier items have left. That is the chain rule by
    rejection, and its steps touch the pool alone.
    """
    count, k = chosen.shape
    stages = plan_stages(k, basis.is_cpu)
    pool_sizes = [pool_size for _, pool_size in stages]
    noise = uniform((2, count, sum(pool_sizes)), generator, basis.device, basis.dtype)
    residuals = basis.new_empty(count, basis.shape[1])
    directions = basis.new_empty(count, k, k)
    valid = torch.ones(count, dtype=torch.bool, device=basis.device)
    items: list[Tensor] = []
    # How many items have been drawn, and how many of them the residuals already leave out.
    done = 0
    updated = 0
    # A draw's k × M eigenvectors are gathered afresh in each stage, a few draws at a time: that
    # is quicker than reading them back from beyond the cache.
    groups = list(chunk_slices(count, k * basis.shape[1], basis.device))
    for (wanted, size), stage_noise in zip(stages, noise.split(pool_sizes, 2), strict=True):
        proposing, accepting = stage_noise
        pool = chosen.new_empty(count, size)
        features = basis.new_empty(count, k, size)
        gram = basis.new_empty(count, size, size)
        for group in groups:
            vectors = torch.nn.functional.embedding(chosen[group], basis)
            left = residuals[group]
            spent = directions[group, :done]
            if done:
                left.sub_(torch.bmm(spent[:, updated:], vectors).square_().sum(1))
                left.clamp_min_(0).scatter_(1, items[-1][group], 0.0)
            else:
                torch.sum(vectors.square(), 1, out=left)
            proposed = _search(left, proposing[group])
            pool[group] = proposed
            found = features[group]
            torch.gather(vectors, 2, proposed.unsqueeze(1).expand(-1, k, -1), out=found)
            if done:
                found.baddbmm_(spent.mT, torch.bmm(spent, found), alpha=-1)
            torch.bmm(found.mT, found, out=gram[group])
        positions, factor, filled = accept_in_turn(gram, accepting, wanted)
        valid &= filled
        items.append(pool.gather(1, positions))
        updated = done
        done = done + wanted
        if done < k:
            directions[:, updated:done] = new_directions(factor, features, positions)
    subsets = torch.cat(items, 1)
    # Rounding can leave a repeated proposal a sliver of residual.
    distinct = residuals.zero_().scatter_(1, subsets, 1.0).sum(1) == k
    return subsets, valid & distinct


def new_directions(factor: Tensor, features: Tensor, positions: Tensor) -> Tensor:
    """(B, n, k) orthonormal rows that span the `positions` among (B, k, pool) `features`."""
    positions = positions.unsqueeze(1)
    return torch.linalg.solve_triangular(
        factor.gather(2, positions.expand(-1, factor.shape[1], -1)),
        features.gather(2, positions.expand(-1, features.shape[1], -1)),
        upper=True,
        left=False,
    ).mT


def _search(weights: Tensor, noise: Tensor) -> Tensor:
    """Turn (B, n) uniforms into indices drawn in proportion to (B, M) weights."""
    cumulative = running_sum(weights)
    found = torch.searchsorted(cumulative, noise * cumulative[:, -1:])
    return found.clamp_max_(weights.shape[1] - 1)


def accept_in_turn(gram: Tensor, noise: Tensor, wanted: int) -> tuple[Tensor, Tensor, Tensor]:
    """The first `wanted` accepted positions, their Cholesky rows, and whether there were enough."""
    count, pool_size = noise.shape
    # Residuals only fall, so the next acceptance is the first position with slack left.
    slack = (gram.diagonal(dim1=1, dim2=2) * noise).unsqueeze(1)
    gram_rows = gram.view(-1, 1, pool_size)
    first_rows = torch.arange(0, count * pool_size, pool_size, device=gram.device)
    factor = gram.new_empty(count, wanted, pool_size)
    positions = []
    zero = gram.new_zeros(())
    for step, slot in enumerate(factor.split(1, dim=1)):
        filled, position = (slack > zero).max(2, keepdim=True)
        positions.append(position)
        row = gram_rows.index_select(0, position.view(-1) + first_rows)
        if step:
            earlier = factor.narrow(1, 0, step)
            row.baddbmm_(earlier.gather(2, position.expand(-1, step, -1)).mT, earlier, alpha=-1)
        torch.mul(row, row.gather(2, position).rsqrt_(), out=slot)
        slack.addcmul_(slot, slot, value=-1)
    return torch.cat(positions, 2).squeeze(1), factor, filled.view(-1)


@functools.lru_cache(maxsize=64)
def plan_stages(k: int, on_cpu: bool) -> list[tuple[int, int]]:
    """Each stage's items and pool size. A stage takes half of what is left, at most."""
    steps = []
    left = k
    while left:
        wanted = left
        if left > _LAST_STAGE_ITEMS:
            wanted = min(left // 2, _MAX_STAGE_ITEMS)
        steps.append((left, wanted))
        left -= wanted
    in_any_stage = _DRY_POOL_PROBABILITY if on_cpu else _DRY_POOL_PROBABILITY_ON_DEVICE
    probability = in_any_stage / len(steps)
    return [(wanted, _pool_size(left, wanted, probability)) for left, wanted in steps]


def pool_elements(k: int, on_cpu: bool) -> int:
    """How many of a chunk's elements one draw of k items takes for its largest pool's kernel."""
    pairs = max((size**2 for _, size in plan_stages(k, on_cpu)), default=0)
    # Eight float32 values take half of the 64 bytes that an element may have.
    return pairs // 8


def _pool_size(left: int, wanted: int, dry_probability: float) -> int:
    """The fewest proposals that yield `wanted` of `left` items, but for `dry_probability`."""
    accept = 1 - np.arange(wanted) / left
    short_by_count = np.zeros(wanted)
    short_by_count[0] = 1
    proposals = 0
    while math.fsum(short_by_count) > dry_probability:
        moved = short_by_count * accept
        short_by_count -= moved
        short_by_count[1:] += moved[:-1]
        proposals += 1
    return proposals
