"""Batches for a DataLoader.

`batches` draws them from a fitted module, with replacement or through `systematic` without, or has
`cover` deal every item once. `loader` sets that up in one call. `adaptive` plans each epoch from
what training has seen. Both samplers count epochs by `epochs`, and use `lengths`, `weights` and
`sharing`.
"""

from .adaptive.sampler import AdaptiveBatchSampler
from .batches import CoreDPPBatchSampler
from .loader import WithIndices, diverse_loader

__all__ = ["AdaptiveBatchSampler", "CoreDPPBatchSampler", "WithIndices", "diverse_loader"]
