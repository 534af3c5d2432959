"""The samplers that the paper compares with, and uniform sampling.

Each is set up by its constructor and has `sample(sample_shape, generator=)`. All but `MCDPP` have
`log_prob`, for `total_variation`.
"""

from .kmeans import KMeansDPP
from .mcmc import MCDPP, potential_scale_reduction
from .nystrom import NystromDPP
from .uniform import Uniform

__all__ = ["MCDPP", "KMeansDPP", "NystromDPP", "Uniform", "potential_scale_reduction"]
