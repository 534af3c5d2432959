"""Exact k-DPP draws from a spectrum: choose k eigenvectors, then draw from their projection."""

import torch
from torch import Tensor

from ..support.memory import block_slices, require_memory
from ..support.precision import small_steps
from ..support.randomness import uniform
from .polynomials import log_polynomial_table
from .projection import chain_rule, pooled_rejection

__all__ = ["Eigenbasis", "draw_projections"]


# The chain rule spends a product with the whole basis on each item, so it suits small bases.
_CHAIN_RULE_BASIS = 96 * 96
_CHAIN_RULE_ITEMS = 12
_MAX_ATTEMPTS = 20


class Eigenbasis:
    """The eigenvectors of one or more kernels, ready to draw k items from.

    Args:
        basis: (..., R, M) orthonormal float32 eigenvectors, one in each row.
        values: (..., R) their ascending eigenvalues.
        k: The size of a draw.
        scale: (..., 1) the t at which Σ tλ / (1 + tλ) is about k.
    """

    def __init__(self, basis: Tensor, values: Tensor, k: int, scale: Tensor) -> None:
        self.k, self._values = k, values.reshape(-1, values.shape[-1])
        self._rows = basis.reshape(-1, basis.shape[-1])
        self.scale = scale
        self._log_table: Tensor | None = None

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(G, count, k) distinct indices below M, for each of the G kernels."""
        groups, k = len(self._values), self.k
        require_memory(
            40 * groups * count * k,
            self._rows.device,
            f"Making {groups * count:,} draws of k={k} at once",
            "Draw fewer at a time.",
        )
        if self._log_table is None:
            self._log_table = log_polynomial_table(self._values, k)
        with small_steps():
            chosen = _choose_eigenvectors(self._log_table, count, generator)
            subsets = draw_projections(self._rows, chosen, generator)
        return subsets.view(groups, count, k).clone()


def draw_projections(rows: Tensor, chosen: Tensor, generator: torch.Generator | None) -> Tensor:
    """(B, k) items, from the projections on the (B, k) `chosen` among orthonormal `rows`."""
    k, size = chosen.shape[1], rows.shape[1]
    subsets = torch.empty_like(chosen)
    valid = torch.empty(len(chosen), dtype=torch.bool, device=chosen.device)
    if k <= _CHAIN_RULE_ITEMS and rows.numel() <= _CHAIN_RULE_BASIS:
        project, width = chain_rule, 6 * size
    else:
        # Its many small steps want large blocks; it cuts them up itself where the cache matters.
        project, width = pooled_rejection, max(32 * k, size // 2)
    for block in block_slices(len(chosen), width, chosen.device):
        subsets[block], valid[block] = project(rows, chosen[block], generator)
    # A pool runs dry with a chance that does not depend on the items, so a retry adds no bias.
    for _ in range(_MAX_ATTEMPTS):
        failed = (~valid).nonzero().squeeze(1)
        if len(failed) == 0:
            return subsets
        for block in block_slices(len(failed), width, chosen.device):
            again = failed[block]
            subsets[again], valid[again] = project(rows, chosen[again], generator)
    raise RuntimeError(
        f"Could not draw k={k} distinct items: the eigenvectors are not orthonormal."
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
