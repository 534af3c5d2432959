"""Batches planned from what training has seen, with no `CoreDPP`. Start at `sampler`."""

from .sampler import AdaptiveBatchSampler

__all__ = ["AdaptiveBatchSampler"]
