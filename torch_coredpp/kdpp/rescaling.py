"""A kernel under weights."""

from torch import Tensor

__all__ = ["rescale"]


def rescale(gram: Tensor, masses: Tensor) -> Tensor:
    """The core kernel √n_c L(c, c') √n_c'. A part of no mass gets no gradient, rather than NaN."""
    roots = masses.masked_fill(masses == 0, 1).sqrt() * (masses > 0)
    return gram * (roots.unsqueeze(-1) * roots.unsqueeze(-2))
