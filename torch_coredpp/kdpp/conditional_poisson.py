"""Conditional Poisson sampling: independent Bernoulli trials, given that exactly k succeed.

That is how a k-DPP chooses its eigenvectors. A table of the probability of every count would do it
in one go, but needs n × k numbers. Repeating all n trials until k succeed needs no table, but about
√k tries. So only a few units are tabulated. The others are drawn freely, and a try is accepted in
proportion to the probability that those few make up the difference, which they are then made to.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..support.memory import chunk_slices
from ..support.precision import upload
from ..support.randomness import uniform
from ..support.transforms import host_array

# They divide the number of tries by up to 20, and cost a step on the host each. That pays over
# twofold in `benchmarks.fast_paths`.
_TABULATED_UNITS = 256


class ConditionalPoisson:
    """Samples of k units, from trials with the (n,) float64 `probs`, which sum to about `k`."""

    def __init__(self, probs: Tensor, k: int) -> None:
        self._k = k
        variances = probs * (1 - probs)
        # The least predictable units can make up the widest range of differences.
        self._tabulated = variances.topk(min(len(probs), _TABULATED_UNITS)).indices
        self._free_probs = probs.index_fill(0, self._tabulated, 0).float()
        self._tabulated_probs = host_array(probs[self._tabulated])

        # Entry (i, j) is the probability of taking j of the first i tabulated units. The last
        # column holds zeros, and answers for a count of -1 as well as for too large a count.
        count = len(self._tabulated)
        self._table = np.zeros((count + 1, count + 2))
        self._table[0, 0] = 1
        for unit, prob in enumerate(self._tabulated_probs):
            self._table[unit + 1] = (1 - prob) * self._table[unit]
            self._table[unit + 1, 1:] += prob * self._table[unit, :-1]
        likeliest = self._table[-1].max()
        self._acceptance = upload(torch.from_numpy(self._table[-1] / likeliest), probs.device)
        # About how many tries one acceptance takes.
        self._tries = 1 + likeliest * math.sqrt(2 * math.pi * float(variances.sum()))

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(count, k) the ascending units of `count` independent samples."""
        probs = self._free_probs
        samples = [probs.new_empty(0, self._k, dtype=torch.long)]
        left = count
        while left > 0:
            tries = next(chunk_slices(math.ceil(2 * left * self._tries), len(probs), probs.device))
            taken = uniform((tries.stop, len(probs)), generator, probs.device, probs.dtype) <= probs
            missing = (self._k - taken.sum(1)).clamp_(-1, len(self._tabulated) + 1)
            noise = uniform((tries.stop,), generator, probs.device)
            accepted = (noise <= self._acceptance[missing]).nonzero()[:left, 0]
            taken = taken[accepted]
            taken[:, self._tabulated] = self._draw_tabulated(missing[accepted], generator)
            samples.append(taken.nonzero()[:, 1].view(-1, self._k))
            left -= len(accepted)
        return torch.cat(samples)

    def _draw_tabulated(self, counts: Tensor, generator: torch.Generator | None) -> Tensor:
        """For each of `counts`, a mask that takes so many of the tabulated units."""
        shape = (len(self._tabulated), len(counts))
        noise = host_array(uniform(shape, generator, counts.device))
        wanted = host_array(counts).copy()
        taken = np.empty(shape, dtype=bool)
        for unit in reversed(range(len(taken))):
            with_unit = self._tabulated_probs[unit] * self._table[unit, wanted - 1]
            taken[unit] = noise[unit] * self._table[unit + 1, wanted] <= with_unit
            wanted -= taken[unit]
        return upload(torch.from_numpy(taken.T), counts.device)
