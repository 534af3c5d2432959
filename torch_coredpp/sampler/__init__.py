"""Batches for a DataLoader: a file for each mode."""

from .adaptive import AdaptiveBatchSampler
from .batches import CoreDPPBatchSampler
from .loader import WithIndices, diverse_loader

__all__ = ["AdaptiveBatchSampler", "CoreDPPBatchSampler", "WithIndices", "diverse_loader"]
