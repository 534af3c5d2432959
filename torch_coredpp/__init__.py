"""Diverse minibatches and subsets for PyTorch, from k-determinantal point processes."""

from . import kernels
from .embedding import embed
from .items.tables import DominantColumnWarning
from .kdpp import KDPP, LowRankWarning, diversity_loss
from .module import CoreDPP, Draw
from .sampler import CoreDPPBatchSampler
from .selection import rerank, select
from .support.ranks import PeerError

__all__ = [
    "KDPP",
    "CoreDPP",
    "CoreDPPBatchSampler",
    "DominantColumnWarning",
    "Draw",
    "LowRankWarning",
    "PeerError",
    "diversity_loss",
    "embed",
    "kernels",
    "rerank",
    "select",
]

__version__ = "0.1.0"
