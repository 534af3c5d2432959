"""Batches for a DataLoader: a file for each mode."""

from .batches import CoreDPPBatchSampler

__all__ = ["CoreDPPBatchSampler"]
