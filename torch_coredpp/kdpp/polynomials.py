"""Elementary symmetric polynomials e_j of a spectrum, safe at any scale.

e_k is the normaliser of a k-DPP. The table is Algorithm 7 of Kulesza and Taskar, 2012, at O(R k).
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..support.precision import TINY

# From this k, leaving out nodes saves more than the wait that it takes.
_FEW_NODES_FROM = 256


def log_polynomial_table(eigenvalues: Tensor, k: int) -> Tensor:
    """(..., k + 1, R + 1) table of log e_j over the first n of R eigenvalues."""
    logs = eigenvalues.log()
    table = logs.new_full((*logs.shape[:-1], k + 1, logs.shape[-1] + 1), -math.inf)
    table[..., 0, :] = 0
    for j in range(1, k + 1):
        table[..., j, 1:] = torch.logcumsumexp(logs + table[..., j - 1, :-1], dim=-1)
    # Rows are searched later, and a parallel scan may round them out of order.
    return table.cummax(-1).values


def saddle_point(eigenvalues: Tensor, size: float, rounds: int = 4) -> Tensor:
    """(..., 1) value of t at which Σ tλ / (1 + tλ) = `size`. Each round gains five bits.

    The eigenvalues are ascending.
    """
    logs = eigenvalues.clamp_min(TINY).log()
    count = logs.shape[-1]
    needed = math.floor(size) + 1
    low = math.log(size / count) - logs[..., -1:]
    width = math.log(needed / (needed - size)) - logs[..., count - needed, None] - low
    grid = torch.arange(1, 33, dtype=logs.dtype, device=logs.device)
    logs = logs.unsqueeze(-2)
    for _ in range(rounds):
        width = width / 32
        sizes = (torch.addcmul(low, width, grid).unsqueeze(-1) + logs).sigmoid_().sum(-1)
        low = torch.addcmul(low, width, (sizes < size).sum(-1, keepdim=True))
    return low.exp()


class LeaveOut(NamedTuple):
    """The polynomials with one or two eigenvalues left out, each divided by e_k(λ).

    e_j(λ) is the coefficient of z^j in Π (1 + zλ), which a discrete Fourier sum reads off a
    circle. On the circle through the saddle point that coefficient is among the largest, so
    nothing cancels. Leaving λ_i out divides by its factor, and all pairs take one matrix product.

    Attributes:
        one: (..., R) values of e_{k-1}(λ without i) / e_k(λ).
        log_total: (...,) log e_k(λ).
        radius: (..., 1) the saddle point.
    """

    one: Tensor
    log_total: Tensor
    radius: Tensor
    nodes: Tensor
    weights: Tensor
    inverses: Tensor

    @classmethod
    def of(cls, eigenvalues: Tensor, k: int | None) -> "LeaveOut":
        """From (..., R) float64 `eigenvalues`, at least k of them positive.

        Without k, each polynomial is summed over all j, as a DPP of any size needs. That is the
        product's value at the single node z = 1.
        """
        if k is None:
            one = (1 + eigenvalues).reciprocal()
            radius = torch.ones_like(one[..., :1])
            inverses = one.unsqueeze(-2).to(torch.complex128)
            log_total = eigenvalues.log1p().sum(-1)
            node = radius.to(torch.complex128)
            return cls(one, log_total, radius, inverses.new_ones(1), node, inverses)
        rounds = 2
        if k > 64:
            rounds = 3
        radius = saddle_point(eigenvalues.sort().values, k - 0.5, rounds)
        scaled = radius * eigenvalues
        circle = torch.from_numpy(_nodes_for(scaled, k)).to(eigenvalues.device)
        nodes = circle[0]
        shrink = (1 + scaled).reciprocal().unsqueeze(-2)
        factors = nodes.unsqueeze(1) * (scaled.unsqueeze(-2) * shrink) + shrink
        # On CUDA, `prod` needs a compiler at run time.
        weights = factors.cumprod(-1)[..., -1] * circle[1]
        probability = weights.real.sum(-1, keepdim=True)
        weights = weights / probability
        inverses = radius.unsqueeze(-1) * shrink / factors
        one = ((weights * nodes).unsqueeze(-2) @ inverses).real.squeeze(-2).clamp_min(0)
        log_total = scaled.log1p().sum(-1) + (probability.log() - k * radius.log()).squeeze(-1)
        return cls(one, log_total, radius, nodes, weights, inverses)

    def two(self, drop: int, blocks: int | None = None) -> Tensor:
        """(..., R, R) values of e_{k-drop}(λ without i and j) / e_k(λ), and 0 where i = j.

        With `blocks`, only the (B, R / B, R / B) along the diagonal.
        """
        inverses = self.inverses
        if blocks is not None:
            inverses = inverses.unflatten(1, (blocks, -1)).transpose(0, 1)
        weighted = (self.weights * self.nodes**drop).unsqueeze(-1) * inverses
        left = torch.cat([weighted.real, -weighted.imag], -2)
        right = torch.cat([inverses.real, inverses.imag], -2)
        pairs = left.mT @ right
        pairs.diagonal(dim1=-2, dim2=-1).zero_()
        return pairs.mul_(self.radius.unsqueeze(-1) ** (drop - 2))

    def times_two(self, values: Tensor) -> Tensor:
        """The product of (..., R) `values` with `two(2)`, which is not formed."""
        own = self.inverses * values.unsqueeze(-2)
        others = (own.sum(-1, keepdim=True) - own) * self.inverses
        return ((self.weights * self.nodes.square()).unsqueeze(-2) @ others).real.squeeze(-2)


def _nodes_for(scaled: Tensor, k: int) -> np.ndarray[Any, Any]:
    """The part of `_half_circle` that eigenvalues need, once `scaled` by the saddle point."""
    least_variance = 0.0
    most_variance = float(k)
    if k > _FEW_NODES_FROM:
        variances = (scaled / (1 + scaled).square()).sum(-1)
        least_variance, most_variance = torch.stack(variances.aminmax()).tolist()
    # Coefficients fall off like a Gaussian of that variance, so aliasing is under 1e-16.
    count = min(scaled.shape[-1] + 2, int(10 * math.sqrt(most_variance)) + 30)
    # An odd count keeps the nodes off the negative axis, where a factor may vanish.
    if count % 2 == 0:
        count += 1
    half = _half_circle(count, k)
    if least_variance == 0:
        return half
    # A node's term is at most exp(-variance (1 - cos θ)), so for a large k few of them count.
    return half[:, least_variance * (1 - half[0].real) < 42]


@functools.lru_cache(maxsize=64)
def _half_circle(count: int, k: int) -> np.ndarray[Any, Any]:
    """The upper nodes, and their weights for the k-th coefficient. The lower ones mirror them."""
    angles = np.arange(count // 2 + 1) * (2 * math.pi / count)
    return np.stack([np.exp(1j * angles), np.exp(-1j * k * angles) * (1 + (angles > 0)) / count])
