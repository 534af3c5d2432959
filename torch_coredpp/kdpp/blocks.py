"""A k-DPP whose kernel is block diagonal. Of B blocks, item i has place i // B in block i % B.

Such a kernel is held as (B, m, m). Where B does not divide M, the last places are padding.
"""

import math

import torch
from torch import Tensor, nn

from ..support.memory import block_slices, require_memory
from ..support.randomness import uniform
from ..support.transforms import small_steps
from .draws import draw_projections, group_by_size

__all__ = ["BlockEigenbasis", "blockwise", "itemwise", "whole_matrix"]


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
        self.k, self.scale, self._blocks = k, scale, len(basis)
        self._rows, scaled = basis.flatten(0, 1), scale * values.flatten()
        self._chances = (scaled / (1 + scaled)).float()
        # How many sets of independent choices it takes to get one of size k.
        self._tries = 1 + math.sqrt(2 * math.pi * float(self._chances @ (1 - self._chances)))

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(1, count, k) distinct items."""
        k, side, device = self.k, self._rows.shape[1], self._rows.device
        what = f"Making {count:,} draws of k={k} at once"
        require_memory(40 * count * k, device, what, "Draw fewer at a time.")
        with small_steps():
            chosen = self._choose(count, generator)
            # The eigenvectors of one draw and one block lie side by side.
            owners = chosen // side + self._blocks * torch.arange(count, device=device).unsqueeze(1)
            sizes = owners.flatten().bincount()
            starts, chosen = sizes.cumsum(0) - sizes, chosen.flatten()
            places = torch.empty_like(chosen)
            for size, groups in group_by_size(sizes):
                slots = starts[groups].unsqueeze(1) + torch.arange(size, device=device)
                places[slots] = draw_projections(self._rows, chosen[slots], generator)
        return (places * self._blocks + chosen // side).view(1, count, k)

    def _choose(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(count, k) ascending eigenvectors. Each is kept by its own chance, until k are."""
        chances = self._chances
        found, left = [chances.new_empty(0, self.k, dtype=torch.long)], count
        while left > 0:
            tries = next(
                block_slices(math.ceil(2 * left * self._tries), len(chances), chances.device)
            )
            noise = uniform((tries.stop, len(chances)), generator, chances.device, chances.dtype)
            kept = noise <= chances
            found.append(kept[kept.sum(1) == self.k].nonzero()[:, 1].view(-1, self.k))
            left -= len(found[-1])
        return torch.cat(found)[:count]
