"""Choose a diverse subset in one call."""

from typing import Any

import torch
from torch import Tensor

from ..items.binding import bind
from ..items.containers import as_rows
from ..items.indices import as_given
from ..items.items import as_items
from ..items.values import as_quality, warn_of_zero_rows
from ..kernels import KernelLike, as_kernel
from ..support.arguments import as_choice, as_count, as_seed, check_k
from ..support.memory import require_memory
from ..support.precision import full_precision, precise_device
from .greedy import select_greedy
from .problem import SelectionProblem
from .representative import select_representative
from .sample import select_sample

__all__ = ["select"]

_METHODS = {
    "sample": select_sample,
    "greedy": select_greedy,
    "representative": select_representative,
}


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
    progress: bool = False,
) -> Tensor:
    """The indices of k diverse items: int64 of shape (k,), on the embeddings' device.

    Args:
        embeddings: (N, ...), flattened to (N, d), or the (N, N) matrix with `kernel="precomputed"`.
        k: How many to choose.
        method: "sample" draws from the k-DPP: exactly up to 1,024 items, and beyond that from a
            coreset with 4 sweeps of refinement. "greedy" adds, in turn, the item that raises the
            determinant most. It is deterministic, and exact while its N × (k + given) factor fits
            in 2 GiB; beyond that it searches a shortlist from the coreset. "representative" adds,
            in turn, the item that raises the coverage Σ_i q_i² max_j L(i, j) most, so it takes
            typical items. It is exact while the N × N kernel fits in 1 GiB, and beyond that works
            from a coreset.
        kernel: As for `CoreDPP`.
        quality: (N,) non-negative weights. An item of zero quality is never chosen.
        given: Indices or a mask of items already held. They repel, and are not returned.
        seed: Makes "sample" repeatable; with None it follows the global generator. It also varies
            the coreset of a large "representative" selection, for which None is 0.
        progress: Whether to show progress bars.

    Example:
        >>> select([[0.0], [0.1], [5.0], [9.0]], 2, method="greedy", given=[0])
        tensor([3, 2])
    """
    k = as_count(k, "k")
    as_choice(method, "method", list(_METHODS))
    seed = None if seed is None else as_seed(seed)
    rows = as_rows(embeddings)
    count, device = len(rows), precise_device(rows.device)
    held = as_given(given, count, device)
    check_k(k, count - len(held), "items that are not given" if len(held) else "items")
    require_memory(100 * k**2, device, f"Selecting k={k:,} items", "Select fewer, in rounds.")
    quality = as_quality(torch.ones(count) if quality is None else quality, count, device)
    # A wide kernel counts every item's distance, as k-means does, which chose better labels.
    widening = 2 if method == "representative" else 1
    items = as_items(rows, as_kernel(kernel), device)
    items = bind(items, k, quality.index_fill(0, held, 0), widening)
    assert items.weights is not None
    problem = SelectionProblem(items, items.weights, k, held, seed, progress)
    picks = _METHODS[method](problem)
    warn_of_zero_rows(items.source, picks)
    return picks.to(rows.device)
