"""One draw, whose cost is all in the overhead of its operations.

Both samplers take the (R, M) float32 eigenvectors as `rows`, and keep each with its (R,)
`probs` until k are kept. They return the k items, and a flag that is False if they must
start again. Whether that happens does not depend on the items, so it adds no bias.
Against the batched samplers in `benchmarks.fast_paths`, `by_items` is three times as fast on a CPU.
`by_groups` is for a GPU, where it launches a quarter as many operations or fewer.
"""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..support.numerics import running_sum
from ..support.randomness import uniform

# The groups proposed in a step, as a multiple of the number that one acceptance takes.
_SPARE = 5
# A group grows until it would be accepted less often than this.
_LEAST_ACCEPTANCE = 0.1
# From about so many values, NumPy's product starts threads, which would fight torch's.
_THREADED_PRODUCT = 2048
_ZERO = np.zeros((), np.float32)

Array = np.ndarray[Any, Any]


def by_items(
    rows: Array, probs: Array, k: int, generator: torch.Generator | None
) -> tuple[list[int], bool]:
    """The chain rule on NumPy views of CPU tensors, where a small step costs a fifth as much."""
    tries = 4 + 2 * math.isqrt(k)
    while True:
        noise = torch.rand(
            tries * len(probs) + k, generator=generator, dtype=torch.float32, device="cpu"
        ).numpy()
        taken = noise[k:].reshape(tries, -1) < probs
        sizes = taken.sum(1).tolist()
        if k in sizes:
            break
    vectors = rows[taken[sizes.index(k)]]
    if vectors.size < _THREADED_PRODUCT:
        projection = vectors.T.dot(vectors)
    else:
        projection = torch.mm(torch.from_numpy(vectors.T), torch.from_numpy(vectors)).numpy()
    residuals = projection.diagonal().copy()
    factor = np.empty_like(vectors)
    items: list[int] = []
    for step, share in enumerate(noise[:k].tolist()):
        edges = np.add.accumulate(residuals)
        item = int(edges.searchsorted((1 - share) * edges[-1]))
        if item == len(edges):
            return items, False
        pivot = float(residuals[item])
        if not pivot > 0:
            return items, False
        items.append(item)
        if step == k - 1:
            break
        row = projection[item]
        if step:
            row = row - factor[:step, item].dot(factor[:step])
        row = np.multiply(row, pivot**-0.5, out=factor[step])
        np.maximum(residuals - row * row, _ZERO, out=residuals)
        residuals[item] = 0
    return items, True


def by_groups(
    rows: Tensor, probs: Tensor, k: int, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    """In few operations: each step takes the first of many groups that its determinant accepts."""
    plan = _plan_groups(k)
    tries = math.ceil(12 * math.sqrt(k))
    # One call makes the noise for choosing the eigenvectors, and then for each step.
    shares = [tries * len(probs)] + [count * (size + 1) for size, count in plan]
    noises = uniform((sum(shares),), generator, rows.device, torch.float32).split(shares)
    taken = noises[0].view(tries, -1) <= probs
    found, first = (taken.sum(1) == k).max(0, keepdim=True)
    chosen = taken.index_select(0, first).byte().topk(k, sorted=False).indices
    # Each item's coordinates in what is left of the projection.
    features = rows.index_select(0, chosen.view(-1)).T.contiguous()
    items = []
    flags = [found]
    for (size, count), noise in zip(plan, noises[1:], strict=True):
        accepting, proposing = noise.split([count, count * size])
        lengths = torch.linalg.vector_norm(features, dim=1, keepdim=True)
        edges = running_sum(lengths.square().view(-1))
        # Without the last edge, no rounding can give an item beyond the last.
        groups = torch.searchsorted(edges[:-1], proposing * edges[-1]).view(count, size)
        units = nn.functional.embedding(groups, features / lengths)
        is_accepted = _determinants(torch.bmm(units, units.mT)) > accepting
        found, first = is_accepted.max(0, keepdim=True)
        items.append(groups.index_select(0, first))
        flags.append(found)
        if size < features.shape[1]:
            spanned = units.index_select(0, first).squeeze(0).T
            # Applying the reflections costs far less than forming the whole rotation.
            reflections, scales = torch.geqrf(spanned)
            features = torch.ormqr(reflections, scales, features, left=False)[:, size:]
    subset = torch.cat(items, 1)
    # Rounding can leave a repeated item a sliver of length.
    flags.append((subset == subset.T).sum().view(1) == k)
    return subset, torch.cat(flags).all()


def _determinants(grams: Tensor) -> Tensor:
    """Like `linalg.det`, which on CUDA needs a compiler at run time. None of these is negative."""
    pivots = torch.linalg.lu_factor_ex(grams)[0].diagonal(dim1=1, dim2=2)
    return pivots.cumprod(1)[:, -1].abs()


@functools.lru_cache(maxsize=64)
def _plan_groups(k: int) -> list[tuple[int, int]]:
    """Each step's group size, and how many groups it proposes."""
    plan = []
    while k:
        size = 1
        acceptance = 1.0
        while size < k and acceptance * (1 - size / k) >= _LEAST_ACCEPTANCE:
            acceptance = acceptance * (1 - size / k)
            size = size + 1
        plan.append((size, math.ceil(_SPARE / acceptance)))
        k -= size
    return plan
