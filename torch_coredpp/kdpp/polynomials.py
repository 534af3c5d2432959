"""Elementary symmetric polynomials e_j of a spectrum, safe at any scale."""

import math

import torch
from torch import Tensor

from ..support.precision import TINY

__all__ = ["LeaveOut", "log_polynomial_table", "saddle_point"]


def log_polynomial_table(eigenvalues: Tensor, k: int) -> Tensor:
    """(..., k + 1, R + 1) table of log e_j over the first n of R eigenvalues."""
    logs = eigenvalues.log()
    table = logs.new_full((*logs.shape[:-1], k + 1, logs.shape[-1] + 1), -math.inf)
    table[..., 0, :] = 0
    for j in range(1, k + 1):
        table[..., j, 1:] = torch.logcumsumexp(logs + table[..., j - 1, :-1], dim=-1)
    # Rows are searched later, and a parallel scan may round them out of order.
    return table.cummax(-1).values


def saddle_point(eigenvalues: Tensor, size: float) -> Tensor:
    """(..., 1) value of t at which Σ tλ / (1 + tλ) = `size`, for ascending eigenvalues."""
    logs = eigenvalues.clamp_min(TINY).log()
    count = logs.shape[-1]
    needed = math.floor(size) + 1
    low = math.log(size / count) - logs[..., -1:]
    width = math.log(needed / (needed - size)) - logs[..., count - needed, None] - low
    grid = torch.arange(1, 33, dtype=logs.dtype, device=logs.device)
    for _ in range(4):
        width = width / 32
        sizes = torch.sigmoid((low + width * grid).unsqueeze(-1) + logs.unsqueeze(-2)).sum(-1)
        low = low + width * (sizes < size).sum(-1, keepdim=True)
    return low.exp()


class LeaveOut:
    """The polynomials with one or two eigenvalues left out, each divided by e_k(λ).

    e_j(λ) is the coefficient of z^j in Π (1 + zλ), which a discrete Fourier sum reads off a
    circle. On the circle through the saddle point that coefficient is among the largest, so
    nothing cancels. Leaving λ_i out divides by its factor, and all pairs take one matrix product.

    Args:
        eigenvalues: (..., R) ascending, in float64, at least k of them positive.
        k: The size of a subset.
    """

    def __init__(self, eigenvalues: Tensor, k: int) -> None:
        # Coefficients fall off like a Gaussian of variance below k, so aliasing is under 1e-16.
        # An odd count keeps the nodes off the negative axis, where a factor may vanish.
        count = min(eigenvalues.shape[-1] + 2, int(10 * math.sqrt(k)) + 30) | 1
        angles = torch.arange(count, dtype=eigenvalues.dtype, device=eigenvalues.device)
        angles = angles * (2 * math.pi / count)
        self._nodes = torch.complex(angles.cos(), angles.sin())
        radius = saddle_point(eigenvalues, k - 0.5)
        scaled = (radius * eigenvalues).unsqueeze(-2)
        factors = (1 + self._nodes[:, None] * scaled) / (1 + scaled)
        weights = factors.prod(-1) * torch.complex((k * angles).cos(), -(k * angles).sin())
        self._weights = weights / weights.sum(-1, keepdim=True)
        self._radius = radius.unsqueeze(-1)
        self._inverses = self._radius / (1 + scaled) / factors

    def one(self) -> Tensor:
        """(..., R) values of e_{k-1}(λ without i) / e_k(λ)."""
        weights = (self._weights * self._nodes).unsqueeze(-2)
        return (weights @ self._inverses).real.squeeze(-2).clamp_min(0)

    def two(self, drop: int) -> Tensor:
        """(..., R, R) values of e_{k-drop}(λ without i and j) / e_k(λ), and 0 where i = j."""
        weights = (self._weights * self._nodes**drop).unsqueeze(-1)
        pairs = ((weights * self._inverses).mT @ self._inverses).real * self._radius ** (drop - 2)
        return pairs - torch.diag_embed(pairs.diagonal(dim1=-2, dim2=-1))
