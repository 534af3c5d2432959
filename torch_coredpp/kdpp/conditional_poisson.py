"""Independent coins, tossed on the condition that exactly k of them show heads.

That is how a k-DPP chooses its eigenvectors. A table of the probability of every count would do it
in one go, but needs n × k numbers. Tossing all n until k show heads needs no table, but about √k
tries. So only a few coins are tabulated. The others are tossed freely, and the toss is accepted in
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

# They divide the number of tries by up to 20, and cost a step on the host each.
_TABULATED_COINS = 256


class Coins:
    """Coins that show heads with the (n,) float64 `probs`, which sum to about `k`."""

    def __init__(self, probs: Tensor, k: int) -> None:
        self._k = k
        variances = probs * (1 - probs)
        # The least predictable coins can make up the widest range of differences.
        self._tabulated = variances.topk(min(len(probs), _TABULATED_COINS)).indices
        self._free_probs = probs.index_fill(0, self._tabulated, 0).float()
        self._tabulated_probs = host_array(probs[self._tabulated])

        # Entry (i, j) is the probability of j heads among the first i tabulated coins. The last
        # column holds zeros, and answers for -1 heads as well as for too many.
        count = len(self._tabulated)
        self._table = np.zeros((count + 1, count + 2))
        self._table[0, 0] = 1
        for coin, prob in enumerate(self._tabulated_probs):
            self._table[coin + 1] = (1 - prob) * self._table[coin]
            self._table[coin + 1, 1:] += prob * self._table[coin, :-1]
        likeliest = self._table[-1].max()
        self._acceptance = upload(torch.from_numpy(self._table[-1] / likeliest), probs.device)
        # About how many tries one acceptance takes.
        self._tries = 1 + likeliest * math.sqrt(2 * math.pi * float(variances.sum()))

    def toss(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(count, k) the ascending coins that show heads, in `count` independent tosses."""
        probs = self._free_probs
        tosses = [probs.new_empty(0, self._k, dtype=torch.long)]
        left = count
        while left > 0:
            tries = next(chunk_slices(math.ceil(2 * left * self._tries), len(probs), probs.device))
            heads = uniform((tries.stop, len(probs)), generator, probs.device, probs.dtype) <= probs
            missing = (self._k - heads.sum(1)).clamp_(-1, len(self._tabulated) + 1)
            noise = uniform((tries.stop,), generator, probs.device)
            accepted = (noise <= self._acceptance[missing]).nonzero()[:left, 0]
            heads = heads[accepted]
            heads[:, self._tabulated] = self._make_up(missing[accepted], generator)
            tosses.append(heads.nonzero()[:, 1].view(-1, self._k))
            left -= len(accepted)
        return torch.cat(tosses)

    def _make_up(self, missing: Tensor, generator: torch.Generator | None) -> Tensor:
        """Toss the tabulated coins once for each of `missing`, given that so many show heads."""
        shape = (len(self._tabulated), len(missing))
        noise = host_array(uniform(shape, generator, missing.device))
        wanted = host_array(missing).copy()
        heads = np.empty(shape, dtype=bool)
        for coin in reversed(range(len(heads))):
            with_heads = self._tabulated_probs[coin] * self._table[coin, wanted - 1]
            heads[coin] = noise[coin] * self._table[coin + 1, wanted] <= with_heads
            wanted -= heads[coin]
        return upload(torch.from_numpy(heads.T), missing.device)
