"""Exact DPPs on a matrix or on features: spectra, draws, gradients and the exchange chain."""

from .distributions import DPP, KDPP
from .loss import diversity_loss
from .spectrum import LowRankWarning

__all__ = ["DPP", "KDPP", "LowRankWarning", "diversity_loss"]
