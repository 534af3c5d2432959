"""Diverse minibatches and subsets for PyTorch, from k-determinantal point processes."""

from . import _compat, evaluation, kernels, saving  # noqa: F401
from .correction.corrected import CorrectedDPP, OutOfReachError
from .embedding import embed
from .items.convert import DominantColumnWarning
from .items.ranks import PeerError
from .kdpp import DPP, KDPP, LowRankWarning, diversity_loss
from .layer import DiversePool, DiverseTopK, Pooled
from .module import CoreDPP, Draw
from .sampler import AdaptiveBatchSampler, CoreDPPBatchSampler, WithIndices, diverse_loader
from .selection import Duplicates, deduplicate, nearest_picks, rerank, select, split
from .shards.shards import Shards
from .stream import diverse_stream
from .support.randomness import Estimate  # noqa: F401

__all__ = [
    "DPP",
    "KDPP",
    "AdaptiveBatchSampler",
    "CoreDPP",
    "CoreDPPBatchSampler",
    "CorrectedDPP",
    "DiversePool",
    "DiverseTopK",
    "DominantColumnWarning",
    "Draw",
    "Duplicates",
    "LowRankWarning",
    "OutOfReachError",
    "PeerError",
    "Pooled",
    "Shards",
    "WithIndices",
    "deduplicate",
    "diverse_loader",
    "diverse_stream",
    "diversity_loss",
    "embed",
    "kernels",
    "nearest_picks",
    "rerank",
    "select",
    "split",
]

__version__ = "0.3.0"

_compat.provide_old_names()
