"""Batches for a DataLoader. For an adaptive epoch, start at `adaptive`."""

from .adaptive import AdaptiveBatchSampler
from .batches import CoreDPPBatchSampler
from .loader import WithIndices, diverse_loader

__all__ = ["AdaptiveBatchSampler", "CoreDPPBatchSampler", "WithIndices", "diverse_loader"]
