"""Exact k-DPP draws from a spectrum: choose k eigenvectors, then draw from their projection.

This is the spectral sampler of Kulesza and Taskar, 2011, at O(M k²) a draw.

A block-diagonal kernel is held as (B, m, m), and item i has position i // B in block i % B. Where B
does not divide M, the last positions are padding.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from ..support.memory import at_once, chunk_slices, require_memory
from ..support.randomness import uniform
from ..support.transforms import host_array, plain_tensors, small_steps
from .conditional_poisson import ConditionalPoisson
from .polynomials import log_polynomial_table
from .projection import chain_rule, pool_elements, pooled_rejection
from .single import Array, by_groups, by_items

# The chain rule spends a product with the whole basis on each item, so it suits small bases.
# There it pays over twofold in `benchmarks.fast_paths`.
_CHAIN_RULE_BASIS = 96 * 96
_CHAIN_RULE_ITEMS = 12
# One draw is all overhead, so `single` has samplers for it. The one in NumPy suits so many items.
_MOST_SINGLE_DRAWS = 1
_MOST_ITEMS_ON_HOST = 512
# An attempt fails with a probability of a few per cent, so this many mean a broken basis.
_MAX_ATTEMPTS = 40
# A block's share of a draw is rounded up by less than an eighth of its mean.
_SIZES_PER_BLOCK = 8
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
        self.k = k
        self.scale = scale
        self._values = values.reshape(-1, values.shape[-1])
        self._rows = basis.reshape(-1, basis.shape[-1])

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(G, count, k) distinct indices below M, for each of the G kernels."""
        groups = self._values.shape[0]
        k = self.k
        if 0 < groups * count <= _MOST_SINGLE_DRAWS:
            return self._draw_one(generator).view(1, 1, k)
        device = self._rows.device
        num_drawn = groups * count * k
        for_vectors = 12 * at_once(num_drawn * self._rows.shape[1], device)
        for_pools = 32 * at_once(groups * count * pool_elements(k, self._rows.is_cpu), device)
        require_memory(
            40 * num_drawn + for_vectors + for_pools,
            device,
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
        return _first_valid(by_groups, self._rows, self._keep_probs, self.k, generator)

    @cached_property
    def _arrays(self) -> tuple[Array, Array]:
        return host_array(self._rows), host_array(self._keep_probs)

    @cached_property
    def _log_table(self) -> Tensor:
        return log_polynomial_table(self._values, self.k)

    @cached_property
    def _keep_probs(self) -> Tensor:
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
    k = chosen.shape[1]
    size = rows.shape[1]
    if k <= _CHAIN_RULE_ITEMS and rows.numel() <= _CHAIN_RULE_BASIS:
        return until_valid(lambda some: chain_rule(rows, some, generator), chosen, 6 * size)
    # Its many small steps want large chunks; it cuts them up itself where the cache matters.
    width = max(32 * k, size // 2, pool_elements(k, rows.is_cpu))
    return until_valid(lambda some: pooled_rejection(rows, some, generator), chosen, width)


def until_valid(
    project: Callable[[Tensor], tuple[Tensor, Tensor]], chosen: Tensor, width: int
) -> Tensor:
    """Run a projection sampler on `chosen` in chunks, and again on the draws that it flags.

    A pool runs dry with a probability that does not depend on the items, so a retry adds no bias.
    """
    subsets = torch.empty_like(chosen)
    valid = torch.empty(len(chosen), dtype=torch.bool, device=chosen.device)
    for some in chunk_slices(len(chosen), width, chosen.device):
        subsets[some], valid[some] = project(chosen[some])
    for _ in range(_MAX_ATTEMPTS):
        failed = (~valid).nonzero().squeeze(1)
        if len(failed) == 0:
            return subsets
        for some in chunk_slices(len(failed), width, chosen.device):
            again = failed[some]
            subsets[again], valid[again] = project(chosen[again])
    raise RuntimeError(_NOT_ORTHONORMAL)


def group_by_size(sizes: Tensor) -> Iterator[tuple[int, Tensor]]:
    """Each size above 0 among (B,) `sizes`, and the positions that have it."""
    counts = host_array(torch.bincount(sizes)).tolist()
    if not counts:
        return
    for size, positions in enumerate(sizes.argsort(stable=True).split(counts)):
        if size and len(positions):
            yield size, positions


def choose_eigenvectors(log_table: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
    """(G * count, k) rows of the flattened basis, from the last eigenvector to the first."""
    groups = log_table.shape[0]
    k = log_table.shape[1] - 1
    rank = log_table.shape[2] - 1
    device = log_table.device
    log_noise = uniform((k, groups, count), generator, device).log_()
    # Among the first n eigenvalues, the last of j chosen lies within m with probability e_j(m) /
    # e_j(n).
    rows = log_table[:, 1:].transpose(0, 1).flip(0)
    limit = torch.full((groups, count), rank, device=device)
    chosen = []
    for row, searched, noise in zip(rows, rows[..., 1:].contiguous(), log_noise, strict=True):
        limit = torch.searchsorted(searched, noise.add_(row.gather(1, limit)))
        chosen.append(limit)
    first_rows = torch.arange(groups, device=device).view(-1, 1, 1) * rank
    return torch.stack(chosen, dim=-1).add_(first_rows).view(-1, k)


def count_blocks(kernel: Tensor) -> int:
    """B, for a `kernel` that is (M, M) or (B, m, m)."""
    if kernel.ndim == 2:
        return 1
    return len(kernel)


def blockwise(values: Tensor, blocks: int) -> Tensor:
    """(..., M) values as (..., B, m), padded with zeros."""
    padded = nn.functional.pad(values, (0, -values.shape[-1] % blocks))
    return padded.unflatten(-1, (-1, blocks)).mT


def itemwise(values: Tensor, count: int) -> Tensor:
    """(B, m) values as (M,)."""
    return values.T.flatten()[:count]


def whole_matrix(kernel: Tensor, count: int) -> Tensor:
    """The (M, M) matrix of a `kernel` that may be held in blocks."""
    if kernel.ndim == 2:
        return kernel
    remedy = "Read its blocks from state_dict()['core_kernel'] instead."
    require_memory(16 * count**2, kernel.device, f"The matrix among {count:,} cores", remedy)
    side = kernel.shape[0] * kernel.shape[1]
    return kernel.permute(1, 2, 0).diag_embed(0, 1, 3).reshape(side, side)[:count, :count]


class BlockEigenbasis:
    """Chooses k eigenvectors among those of all blocks. Each block then draws its own projection.

    Args:
        basis: (B, m, m) orthonormal float32 eigenvectors, one in each row.
        values: (B, m) their eigenvalues.
        k: The size of a draw.
        scale: (1,) the t at which Σ tλ / (1 + tλ) is about k.
    """

    def __init__(self, basis: Tensor, values: Tensor, k: int, scale: Tensor) -> None:
        self.k = k
        self.scale = scale
        self._blocks = len(basis)
        self._side = basis.shape[2]
        self._step = max(1, k // (self._blocks * _SIZES_PER_BLOCK))
        # The filler items of `_draw_projections` come last, with an eigenvector each.
        fillers = self._step - 1
        self._rows = nn.functional.pad(basis.flatten(0, 1), (0, fillers, 0, fillers))
        self._rows[values.numel() :, self._side :].diagonal().fill_(1)
        scaled = scale * values.flatten()
        self._eigenvector_choice = ConditionalPoisson(scaled / (1 + scaled), k)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(1, count, k) distinct items."""
        k = self.k
        device = self._rows.device
        what = f"Making {count:,} draws of k={k} at once"
        require_memory(40 * count * k, device, what, "Draw fewer at a time.")
        with small_steps():
            chosen = self._eigenvector_choice.draw(count, generator)
            blocks = chosen // self._side
            # The eigenvectors of one draw and one block lie side by side, and span one projection.
            projections = blocks + self._blocks * torch.arange(count, device=device).unsqueeze(1)
            sizes = projections.flatten().bincount()
            positions = self._draw_projections(chosen.flatten(), sizes, generator)
        return (positions.view(count, k) * self._blocks + blocks).view(1, count, k)

    def _draw_projections(
        self, chosen: Tensor, sizes: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """A position in its block for each of `chosen`, whose runs of `sizes` span projections.

        Only projections of one size can be drawn together, so sizes are rounded up to a few. Each
        eigenvector that this adds is a filler item's own, so that item is drawn, and then dropped.
        """
        first_filler = self._blocks * self._side
        starts = sizes.cumsum(0) - sizes
        # The spare last entry takes the fillers.
        chosen = nn.functional.pad(chosen, (0, 1))
        positions = torch.empty_like(chosen)
        for size, runs in group_by_size(sizes + -sizes % self._step):
            offsets = torch.arange(size, device=chosen.device)
            beyond_run = offsets - sizes[runs].unsqueeze(1)
            is_filler = beyond_run >= 0
            slots = (starts[runs].unsqueeze(1) + offsets).masked_fill_(is_filler, -1)
            spanning = torch.where(is_filler, first_filler + beyond_run, chosen[slots])
            drawn = draw_projections(self._rows, spanning, generator)
            fillers_last = (drawn >= self._side).byte().argsort(dim=1, stable=True)
            positions[slots] = drawn.gather(1, fillers_last)
        return positions[:-1]
