"""The distribution of a coreset: k parts from a small k-DPP, then one item from each.

`Coreset.draw` is the paper's Algorithm 1, at O(M k²) a draw for any N:

1. Rescale the kernel among the M cores by their parts' masses. `assemble` does that once.
2. Draw k parts from the k-DPP of that core kernel.
3. Draw one item from each of those parts, in proportion to its squared quality.

For a differentiable step, `draw_pool` lets a fresh random member stand for each part in place of
its core. Over time every item then gets a gradient, and only M rows are ever needed.
`refine_subsets` carries draws towards the exact k-DPP by the exchange chain, at O(k² (d + k)) a
sweep.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..items.checks import as_quality, check_enough_quality, check_finite
from ..items.indices import as_indices
from ..items.items import Items
from ..kdpp import probabilities
from ..kdpp.exchange import JITTER, sweep
from ..kdpp.sampling import BlockEigenbasis, Eigenbasis, blockwise, count_blocks, itemwise
from ..kdpp.single import Array
from ..kdpp.spectrum import decompose, rescale
from ..support.memory import chunk_slices
from ..support.numerics import add_rows, cumulative_probs
from ..support.precision import TINY
from ..support.randomness import uniform
from ..support.transforms import host_array, plain_tensors

# Below this share of its diagonal, a float32 residual has too few digits for a determinant.
_FLOAT32_RESIDUAL = 0.02
# Some proposals ignore the coreset's opinion, so that the chain can reach every item.
_BLIND_SHARE = 0.05
# Where every subset is singular, the jitter must outweigh rounding.
_LOW_RANK_JITTER = 1e-6


@dataclass(frozen=True)
class Coreset:
    """Every table that draws and probabilities need. Their shapes depend on N, M and k alone.

    Attributes:
        partition: (N,) the part of each item.
        cores: (M,) the item that stands for each part.
        core_gram: (M, M) the plain kernel among the cores, or its (B, m, m) blocks.
        quality: (N,), or empty for all ones.
        core_kernel: `core_gram`, rescaled by the masses, with any ridge.
        core_rank: Its numerical rank before the ridge.
        masses: (M,) each part's sum of squared qualities.
        members: (N,) the items, sorted by part.
        starts: (M + 1,) where each part begins in `members`.
        cumulative: (N + 1,) running sum of each member's share of its part, or empty.
        eigenbasis: Draws k parts.
        log_normalizer: log Z_C.
        part_probs: (M,) the probability that a draw holds each part.
    """

    partition: Tensor
    cores: Tensor
    core_gram: Tensor
    quality: Tensor
    core_kernel: Tensor
    core_rank: int
    masses: Tensor
    members: Tensor
    starts: Tensor
    cumulative: Tensor
    eigenbasis: Eigenbasis | BlockEigenbasis
    log_normalizer: Tensor
    part_probs: Tensor

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(count, k) items, by the paper's Algorithm 1."""
        if count == 1 and self._suits_host(generator):
            return self._draw_one_on_host(generator)
        parts = self.eigenbasis.draw(count, generator)[0]
        return self.draw_members(parts, generator)

    def draw_members(self, parts: Tensor, generator: torch.Generator | None) -> Tensor:
        """One item from each of `parts`, in proportion to its squared quality."""
        noise = uniform(tuple(parts.shape), generator, parts.device)
        if len(self.quality) == 0:
            # The masses are then the parts' sizes, and these count from 1.
            numbers = noise.mul_(self.masses.take(parts)).ceil_().long()
            return self.members.take(numbers.add_((self.starts - 1).take(parts)))
        edges = self.cumulative[self.starts]
        low = edges[:-1].take(parts)
        high = edges[1:].take(parts)
        targets = torch.lerp(low, high, noise).clamp(low.nextafter(high), high)
        return self.members.take(torch.searchsorted(self.cumulative[1:], targets))

    @property
    def k(self) -> int:
        """The size of a draw."""
        return self.eigenbasis.k

    @property
    def blocks(self) -> int:
        """B. Part c lies in block c % B, and the kernel between blocks is left out."""
        return count_blocks(self.core_gram)

    @cached_property
    def suits_float32(self) -> bool:
        """Whether a draw leaves enough of a typical item unexplained for float32 to measure."""
        trace = self.core_kernel.diagonal(dim1=-2, dim2=-1).sum()
        return bool(self.k / (self.eigenbasis.scale * trace) > _FLOAT32_RESIDUAL)

    def shares(self, items: Tensor) -> Tensor:
        """The probability of each of `items`, once its part is drawn."""
        masses = self.masses[self.partition[items]]
        masses = masses.masked_fill(masses == 0, 1)
        if len(self.quality) == 0:
            return 1 / masses
        return self.quality[items].square() / masses

    def inclusion_probs(self, items: Tensor) -> Tensor:
        """The probability that a draw holds each of `items`."""
        return self.part_probs[self.partition[items]] * self.shares(items)

    def log_prob(self, subsets: Tensor) -> Tensor:
        """The log probability of each (..., k) subset, by the paper's Lemma 1."""
        shares = self.shares(subsets)
        parts = self.partition[subsets]
        if self.blocks == 1:
            logs = probabilities.log_minors(self.core_kernel, parts)
        else:
            logs = probabilities.log_block_minors(self.core_kernel, parts)
        logs = logs + shares.masked_fill(shares == 0, 1).log().sum(-1) - self.log_normalizer
        return logs.masked_fill((shares == 0).any(-1) | logs.isinf(), -torch.inf)

    def _suits_host(self, generator: torch.Generator | None) -> bool:
        is_plain = len(self.quality) == 0
        basis = self.eigenbasis
        return is_plain and isinstance(basis, Eigenbasis) and basis.suits_host(generator)

    def _draw_one_on_host(self, generator: torch.Generator | None) -> Tensor:
        """One draw is all overhead, of which NumPy has far less."""
        assert isinstance(self.eigenbasis, Eigenbasis)
        members, starts = self._arrays
        parts = self.eigenbasis.draw_on_host(generator)
        with plain_tensors():
            noise = torch.rand(self.k, generator=generator, dtype=torch.float64, device="cpu")
            shares = noise.tolist()
        positions = [
            starts[part] + int(share * (starts[part + 1] - starts[part]))
            for part, share in zip(parts, shares, strict=True)
        ]
        return torch.from_numpy(members.take([positions]))

    @cached_property
    def _arrays(self) -> tuple[Array, list[int]]:
        return host_array(self.members), host_array(self.starts).tolist()


def core_gram(items: Items, cores: Tensor, blocks: int) -> Tensor:
    """The plain kernel among the `cores`, whole or in `blocks`."""
    if blocks == 1:
        return items.checked_gram(items.gather(cores).double())
    # A block that is one core short repeats its first core, which will get no mass.
    missing = -len(cores) % blocks
    padded = torch.cat([cores, cores[blocks - missing : blocks]])
    by_block = padded.view(-1, blocks).T
    side = by_block.shape[1]
    step = max(1, items.chunk_elements // (side * items.rows.dim))

    def gram_from(first: int) -> Tensor:
        return items.checked_gram(items.gather(by_block[first : first + step]).double())

    first_gram = gram_from(0)
    if step >= blocks:
        return first_gram
    # Chunks that waited to be joined would leave as much memory again with malloc.
    gram = first_gram.new_empty(blocks, side, side)
    gram[:step] = first_gram
    for first in range(step, blocks, step):
        gram[first : first + step] = gram_from(first)
    return gram


def assemble(
    partition: Tensor,
    cores: Tensor,
    gram: Tensor,
    quality: Tensor | None,
    k: int,
    tolerance: float,
    same_partition: Coreset | None = None,
) -> Coreset:
    """Derive the tables. Probabilities carry the gradients of `gram` and `quality`.

    Args:
        partition: (N,).
        cores: (M,).
        gram: (M, M) float64, or (B, m, m).
        quality: (N,) float64, or None for all ones.
        k: The size of a draw.
        tolerance: The relative error to forgive in `gram`.
        same_partition: A coreset whose sorted members can be used again.
    """
    if same_partition is None:
        members = partition.argsort(stable=True)
        sizes = torch.bincount(partition, minlength=len(cores))
        starts = torch.cat([sizes.new_zeros(1), sizes.cumsum(0)])
    else:
        members = same_partition.members
        starts = same_partition.starts
    if quality is None:
        masses = starts.diff().double()
        quality = masses.new_empty(0)
        cumulative = masses.new_empty(0)
    else:
        masses = add_rows(gram.new_zeros(len(cores)), partition, quality.square())
        _check_enough_parts(masses, k)
        shares = (quality.square() / masses.clamp_min(TINY)[partition]).detach()[members]
        cumulative = torch.cat([shares.new_zeros(1), cumulative_probs(shares)])
    is_in_blocks = gram.ndim == 3
    weights = masses
    if is_in_blocks:
        weights = blockwise(masses, len(gram))
    spectrum = decompose(rescale(gram, weights), k, tolerance, weights, is_in_blocks)
    part_probs = probabilities.inclusion_probs(spectrum)
    if is_in_blocks:
        part_probs = itemwise(part_probs, len(cores))
    return Coreset(
        partition=partition,
        cores=cores,
        core_gram=gram,
        quality=quality,
        core_kernel=spectrum.kernel,
        core_rank=spectrum.rank,
        masses=masses,
        members=members,
        starts=starts,
        cumulative=cumulative,
        eigenbasis=spectrum.sampler,
        log_normalizer=probabilities.log_normalizer(spectrum),
        part_probs=part_probs,
    )


def _check_enough_parts(masses: Tensor, k: int) -> None:
    drawable = int(masses.count_nonzero())
    if drawable < k:
        raise ValueError(
            f"The items of positive quality lie in only {drawable} parts, fewer than k={k}. "
            "Add a small constant to quality, or call rebuild(embeddings, quality=quality) to "
            "split them anew, on a module that was not given its parts."
        )


def draw_pool(coreset: Coreset, generator: torch.Generator | None) -> Tensor:
    """(M,) one item from each part. A part of no mass is never drawn, and gives its core."""
    members = coreset.draw_members(_all_parts(coreset), generator)
    return torch.where(coreset.masses > 0, members, coreset.cores)


def as_pool(among: Any, coreset: Coreset) -> Tensor:
    """`among` as (M,) items, if it holds one of each part in the order of the parts."""
    pool = as_indices(among, len(coreset.partition), coreset.cores.device, "among")
    if not torch.equal(coreset.partition[pool], _all_parts(coreset)):
        raise ValueError(
            f"among must hold one item of each of the {len(coreset.cores)} parts, in the order of "
            "the parts. Pass what candidates() returns, and call that again after a rebuild."
        )
    return pool


def pool_coreset(whole: Coreset, pool: Items, quality: Any) -> Coreset:
    """A coreset in which each item of `pool` is a part, with the mass of its part in `whole`."""
    check_finite(pool.source)
    weights = whole.masses.sqrt()
    if quality is not None:
        weights = weights * as_quality(quality, pool.count, pool.device)
        check_enough_quality(weights, whole.k)
    parts = _all_parts(whole)
    gram = core_gram(pool, parts, whole.blocks)
    return assemble(parts, parts, gram, weights, whole.k, pool.tolerance)


def _all_parts(coreset: Coreset) -> Tensor:
    return torch.arange(len(coreset.cores), device=coreset.cores.device)


def proposal_probs(coreset: Coreset) -> Tensor:
    """(M,) probability that a proposal comes from each part."""
    blind = coreset.masses / coreset.masses.sum()
    return torch.lerp(coreset.part_probs / coreset.k, blind, _BLIND_SHARE)


def refine_subsets(
    subsets: Tensor,
    coreset: Coreset,
    items: Items,
    sweeps: int,
    generator: torch.Generator | None,
) -> Tensor:
    """Run `sweeps` sweeps of the exchange chain from each of the (B, k) `subsets`."""
    part_probs = proposal_probs(coreset)
    cumulative = cumulative_probs(part_probs)
    # Within a part proposals follow quality², which cancels the item's own quality².
    log_weights = (coreset.masses / part_probs).log()
    jitter = JITTER
    if coreset.core_rank < coreset.k:
        jitter = _LOW_RANK_JITTER
    gram: Callable[[Tensor], Tensor] = items.gram
    if coreset.suits_float32:
        gram = items.quick_gram_near(coreset.cores)

    def gram_of(chosen: Tensor) -> Tensor:
        chunks = chunk_slices(len(chosen), 4 * coreset.k * items.rows.dim, chosen.device)
        chosen = chosen.to(items.rows.device)
        grams = [gram(chosen[some]) for some in chunks]
        if len(grams) == 1:
            return grams[0]
        return torch.cat(grams)

    def log_weight_of(chosen: Tensor) -> Tensor:
        return log_weights[coreset.partition[chosen]]

    refined = torch.empty_like(subsets)
    is_finite = torch.ones((), dtype=torch.bool, device=subsets.device)
    for some in chunk_slices(len(subsets), 2 * coreset.k**2, subsets.device):
        state = subsets[some]
        for _ in range(sweeps):
            noise = uniform(tuple(state.shape), generator, state.device) * cumulative[-1]
            proposals = coreset.draw_members(torch.searchsorted(cumulative, noise), generator)
            state, were_finite = sweep(state, proposals, gram_of, log_weight_of, jitter, generator)
            is_finite &= were_finite.all()
        refined[some] = state
    if not is_finite:
        check_finite(items.source)
        raise ValueError("The kernel gave NaN or infinity while refining. Check its parameters.")
    return refined
