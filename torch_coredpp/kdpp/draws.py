"""Exact k-DPP draws from a spectrum: choose k eigenvectors, then draw from their projection."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..support.memory import block_slices, require_memory
from ..support.randomness import uniform
from ..support.transforms import host_array, plain_tensors, small_steps
from .polynomials import log_polynomial_table
from .projection import chain_rule, pooled_rejection
from .single import Array, by_blocks, by_items

__all__ = ["Eigenbasis", "choose_eigenvectors", "draw_projections", "group_by_size", "until_valid"]


# The chain rule spends a product with the whole basis on each item, so it suits small bases.
_CHAIN_RULE_BASIS = 96 * 96
_CHAIN_RULE_ITEMS = 12
_MOST_ITEMS_ON_HOST = 512
_MAX_ATTEMPTS = 40
_NOT_ORTHONORMAL = "Could not draw distinct items: the eigenvectors are not orthonormal."


class Eigenbasis:
    """The eigenvectors of one or more kernels, ready to draw k items from.

    Args:
        basis: (..., R, M) orthonormal float32 eigenvectors, one in each row.
        values: (..., R) their ascending eigenvalues.
        k: The size of a draw.
        scale: (..., 1) the t at which Σ tλ / (1 + tλ) is about k.
    """

    def __init__(self, basis: Tensor, values: Tensor, k: int, scale: Tensor) -> None:
        self.k, self.scale = k, scale
        self._values = values.reshape(-1, values.shape[-1])
        self._rows = basis.reshape(-1, basis.shape[-1])

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(G, count, k) distinct indices below M, for each of the G kernels."""
        groups, k = self._values.shape[0], self.k
        if groups * count == 1:
            return self._draw_one(generator).view(1, 1, k)
        require_memory(
            40 * groups * count * k,
            self._rows.device,
            f"Making {groups * count:,} draws of k={k} at once",
            "Draw fewer at a time.",
        )
        with small_steps():
            chosen = choose_eigenvectors(self._log_table, count, generator)
            subsets = draw_projections(self._rows, chosen, generator)
        return subsets.view(groups, count, k).clone()

    def suits_host(self, generator: torch.Generator | None) -> bool:
        """Whether `draw_on_host` can serve: everything is on the CPU already, and small."""
        rows = self._rows
        on_host = rows.is_cpu and (generator is None or generator.device.type == "cpu")
        return on_host and rows.shape[1] <= _MOST_ITEMS_ON_HOST

    def draw_on_host(self, generator: torch.Generator | None) -> list[int]:
        """One draw from the only kernel."""
        with plain_tensors():
            return _first_valid(by_items, *self._arrays, self.k, generator)

    def _draw_one(self, generator: torch.Generator | None) -> Tensor:
        if self.suits_host(generator):
            return torch.tensor(self.draw_on_host(generator), device="cpu")
        return _first_valid(by_blocks, self._rows, self._chances, self.k, generator)

    @cached_property
    def _arrays(self) -> tuple[Array, Array]:
        return host_array(self._rows), host_array(self._chances)

    @cached_property
    def _log_table(self) -> Tensor:
        return log_polynomial_table(self._values, self.k)

    @cached_property
    def _chances(self) -> Tensor:
        scaled = self.scale.view(1) * self._values[0]
        return (scaled / (1 + scaled)).float()


def _first_valid(attempt: Callable[..., tuple[Any, Any]], *arguments: Any) -> Any:
    for _ in range(_MAX_ATTEMPTS):
        subset, valid = attempt(*arguments)
        if valid:
            return subset
    raise RuntimeError(_NOT_ORTHONORMAL)


def draw_projections(rows: Tensor, chosen: Tensor, generator: torch.Generator | None) -> Tensor:
    """(B, k) items, from the projections on the (B, k) `chosen` among orthonormal `rows`."""
    k, size = chosen.shape[1], rows.shape[1]
    if k <= _CHAIN_RULE_ITEMS and rows.numel() <= _CHAIN_RULE_BASIS:
        return until_valid(lambda some: chain_rule(rows, some, generator), chosen, 6 * size)
    # Its many small steps want large blocks; it cuts them up itself where the cache matters.
    width = max(32 * k, size // 2)
    return until_valid(lambda some: pooled_rejection(rows, some, generator), chosen, width)


def until_valid(
    project: Callable[[Tensor], tuple[Tensor, Tensor]], chosen: Tensor, width: int
) -> Tensor:
    """Run a projection sampler on blocks of `chosen`, and again on the draws that it flags.

    A pool runs dry with a chance that does not depend on the items, so a retry adds no bias.
    """
    subsets = torch.empty_like(chosen)
    valid = torch.empty(len(chosen), dtype=torch.bool, device=chosen.device)
    for block in block_slices(len(chosen), width, chosen.device):
        subsets[block], valid[block] = project(chosen[block])
    for _ in range(_MAX_ATTEMPTS):
        failed = (~valid).nonzero().squeeze(1)
        if len(failed) == 0:
            return subsets
        for block in block_slices(len(failed), width, chosen.device):
            again = failed[block]
            subsets[again], valid[again] = project(chosen[again])
    raise RuntimeError(_NOT_ORTHONORMAL)


def group_by_size(sizes: Tensor) -> Iterator[tuple[int, Tensor]]:
    """Each size above 0 among (B,) `sizes`, and the places that have it."""
    counts = host_array(torch.bincount(sizes)).tolist()
    for size, places in enumerate(sizes.argsort(stable=True).split(counts) if counts else ()):
        if size and len(places):
            yield size, places


def choose_eigenvectors(log_table: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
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
