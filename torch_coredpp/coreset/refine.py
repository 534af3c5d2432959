"""Carry coreset draws towards the exact k-DPP, with proposals that the coreset suggests."""

import torch
from torch import Tensor

from ..items.items import Items
from ..items.quick import quick_gram
from ..items.values import check_finite
from ..kdpp.exchange import JITTER, sweep
from ..support.geometry import running_chances
from ..support.memory import block_slices
from ..support.randomness import uniform
from .two_stage import Coreset

__all__ = ["proposal_probs", "refine_subsets"]

# Some proposals ignore the coreset's opinion, so that the chain can reach every item.
_BLIND_SHARE = 0.05
_LOW_RANK_JITTER = 1e-6


def proposal_probs(coreset: Coreset) -> Tensor:
    """(M,) chance that a proposal comes from each part."""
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
    cumulative = running_chances(part_probs)
    # Within a part proposals follow quality², which cancels the item's own quality².
    log_weights = (coreset.masses / part_probs).log()
    jitter = _LOW_RANK_JITTER if coreset.core_rank < coreset.k else JITTER
    gram = quick_gram(items, coreset.cores) if coreset.suits_float32 else items.gram

    def gram_of(chosen: Tensor) -> Tensor:
        blocks = block_slices(len(chosen), 4 * coreset.k * items.rows.dim, chosen.device)
        homes = chosen.to(items.rows.device)
        return torch.cat([gram(homes[block]) for block in blocks])

    def log_weight_of(chosen: Tensor) -> Tensor:
        return log_weights[coreset.partition[chosen]]

    refined = torch.empty_like(subsets)
    sound = torch.ones((), dtype=torch.bool, device=subsets.device)
    for block in block_slices(len(subsets), 2 * coreset.k**2, subsets.device):
        state = subsets[block]
        for _ in range(sweeps):
            noise = uniform(tuple(state.shape), generator, state.device) * cumulative[-1]
            proposals = coreset.draw_members(torch.searchsorted(cumulative, noise), generator)
            state, finite = sweep(state, proposals, gram_of, log_weight_of, jitter, generator)
            sound &= finite.all()
        refined[block] = state
    if not sound:
        check_finite(items.source)
        raise ValueError("The kernel gave NaN or infinity while refining. Check its parameters.")
    return refined
