"""The exact k-DPP: its spectrum, draws and gradients, the exchange chain, and greedy selection."""

from .distribution import KDPP
from .loss import diversity_loss
from .spectrum import LowRankWarning

__all__ = ["KDPP", "LowRankWarning", "diversity_loss"]
