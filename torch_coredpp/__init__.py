"""Diverse minibatches and subsets for PyTorch, from k-determinantal point processes."""

from . import _compat, kernels  # noqa: F401
from .correction.corrected import CorrectedDPP, OutOfReachError
from .embedding import embed
from .items.convert import DominantColumnWarning
from .items.shards import Shards
from .kdpp import DPP, KDPP, LowRankWarning, diversity_loss
from .layer import DiversePool, DiverseTopK, Pooled
from .module import CoreDPP, Draw
from .sampler import AdaptiveBatchSampler, CoreDPPBatchSampler, WithIndices, diverse_loader
from .selection import Duplicates, deduplicate, nearest_picks, rerank, select
from .stream import diverse_stream
from .support.pickling import publish
from .support.randomness import Estimate
from .support.ranks import PeerError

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
]

publish(__name__, CorrectedDPP, DominantColumnWarning, OutOfReachError, PeerError, Shards)
publish(__name__, AdaptiveBatchSampler, CoreDPPBatchSampler, WithIndices, Duplicates)
publish(__name__, DPP, KDPP, LowRankWarning)
publish(f"{__name__}.evaluation", Estimate)

__version__ = "0.1.0"
