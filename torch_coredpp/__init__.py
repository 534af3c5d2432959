"""Diverse minibatches and subsets for PyTorch, from k-determinantal point processes."""

from . import kernels
from .correction.corrected import CorrectedDPP, OutOfReachError
from .embedding import embed
from .items.tables import DominantColumnWarning
from .kdpp import DPP, KDPP, LowRankWarning, diversity_loss
from .layer import DiverseTopK
from .module import CoreDPP, Draw
from .sampler import AdaptiveBatchSampler, CoreDPPBatchSampler, WithIndices, diverse_loader
from .selection import Duplicates, deduplicate, nearest_picks, rerank, select
from .support.ranks import PeerError

__all__ = [
    "DPP",
    "KDPP",
    "AdaptiveBatchSampler",
    "CoreDPP",
    "CoreDPPBatchSampler",
    "CorrectedDPP",
    "DiverseTopK",
    "DominantColumnWarning",
    "Draw",
    "Duplicates",
    "LowRankWarning",
    "OutOfReachError",
    "PeerError",
    "WithIndices",
    "deduplicate",
    "diverse_loader",
    "diversity_loss",
    "embed",
    "kernels",
    "nearest_picks",
    "rerank",
    "select",
]

__version__ = "0.1.0"
