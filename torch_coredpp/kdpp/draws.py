"""Exact k-DPP draws from a spectrum: choose k eigenvectors, then draw from their projection."""

import torch
from torch import Tensor

from ..support.memory import block_slices, require_memory
from ..support.precision import fast_dtype
from ..support.randomness import uniform
from .projection import chain_rule, pooled_rejection

__all__ = ["draw_subsets"]

# The chain rule spends a product with the whole basis on each item, so it suits small bases.
_CHAIN_RULE_BASIS = 96 * 96
_CHAIN_RULE_ITEMS = 12
_MAX_ATTEMPTS = 20


def draw_subsets(
    basis: Tensor, log_table: Tensor, count: int, generator: torch.Generator | None
) -> Tensor:
    """Draw `count` subsets from each of G k-DPPs.

    Args:
        basis: (G, R, M) orthonormal eigenvectors, one in each row.
        log_table: (G, k + 1, R + 1) polynomials of their eigenvalues.
        count: The number of draws from each.
        generator: The source of randomness, on any device.

    Returns:
        (G, count, k) distinct indices below M.
    """
    k = log_table.shape[1] - 1
    require_memory(
        40 * len(basis) * count * k,
        basis.device,
        f"Making {len(basis) * count:,} draws of k={k} at once",
        "Draw fewer at a time.",
    )
    # Inference mode makes the many small steps cheaper; the copy may enter a graph again.
    with torch.inference_mode():
        subsets = _draw(basis, log_table, count, generator)
    return subsets.clone()


def _draw(
    basis: Tensor, log_table: Tensor, count: int, generator: torch.Generator | None
) -> Tensor:
    groups, rank, size = basis.shape
    k = log_table.shape[1] - 1
    rows = basis.reshape(groups * rank, size)
    chosen = _choose_eigenvectors(log_table, count, generator)
    subsets = torch.empty_like(chosen)
    valid = torch.empty(len(chosen), dtype=torch.bool, device=chosen.device)
    if k <= _CHAIN_RULE_ITEMS and groups * rank * size <= _CHAIN_RULE_BASIS:
        project, width = chain_rule, 6 * size
    else:
        # Its many small steps want large blocks; it cuts them up itself where the cache matters.
        project, width = pooled_rejection, max(32 * k, size // 2)
    dtype = fast_dtype()
    for block in block_slices(len(chosen), width, chosen.device):
        subsets[block], valid[block] = project(rows, chosen[block], dtype, generator)
    # A pool runs dry with a chance that does not depend on the items, so a retry adds no bias.
    for _ in range(_MAX_ATTEMPTS):
        failed = (~valid).nonzero().squeeze(1)
        if len(failed) == 0:
            return subsets.view(groups, count, k)
        for block in block_slices(len(failed), width, chosen.device):
            again = failed[block]
            subsets[again], valid[again] = project(rows, chosen[again], dtype, generator)
    raise RuntimeError(
        f"Could not draw k={k} distinct items: the kernel's eigenvectors are not orthonormal. "
        "If buffers were edited in place, call fit() again."
    )


def _choose_eigenvectors(
    log_table: Tensor, count: int, generator: torch.Generator | None
) -> Tensor:
    """(G * count, k) rows of the flattened basis, from the last eigenvector to the first."""
    groups, k, rank = log_table.shape[0], log_table.shape[1] - 1, log_table.shape[2] - 1
    device = log_table.device
    log_noise = uniform((k, groups, count), generator, device).log_()
    # Among the first n eigenvalues, the last of j chosen lies within m with chance e_j(m) / e_j(n).
    rows = log_table[:, 1:].transpose(0, 1).flip(0)
    limit = torch.full((groups, count), rank, device=device)
    chosen = []
    for row, searched, noise in zip(rows, rows[..., 1:].contiguous(), log_noise, strict=True):
        limit = torch.searchsorted(searched, noise.add_(row.gather(1, limit)))
        chosen.append(limit)
    first_rows = torch.arange(groups, device=device).view(-1, 1, 1) * rank
    return torch.stack(chosen, dim=-1).add_(first_rows).view(-1, k)
