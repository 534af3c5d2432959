"""Notice when a partition says nothing about the rows that it is used on.

Take two items of different parts. If the partition suits their rows, each is nearer its own core,
so trading cores would lower the sum of their two kernel values. If the rows are those of other
items, that happens by the toss of a coin. A sign test on some disjoint pairs tells which it is.
"""

import torch
from torch import Tensor

from ..items.items import Items
from ..support.precision import upload
from ..support.randomness import fixed_sample, seeded_generator
from .draws import Coreset

# The check runs in every forward pass, so it reads only so many pairs of items.
_PAIRS = 64
# The pairs that favour their own cores must lead by this many standard deviations of the coin.
_DEVIATIONS = 2
# With fewer pairs, that lead would take over three in four, which a sound partition could miss.
_FEWEST_PAIRS = 16


@torch.no_grad()
def has_drifted(items: Items, coreset: Coreset) -> Tensor:
    """Whether a sample of `items` is no nearer its own cores than others. It never waits."""
    sample = fixed_sample(items.count, 4 * _PAIRS)
    # Neighbours in a dataset often share a part, so they must not be paired.
    order = torch.randperm(len(sample), generator=seeded_generator("pairs"), device="cpu")
    sample = upload(sample[order], items.device)
    # A core is at its own core whatever its row, so the other items are preferred.
    is_core = coreset.cores[coreset.partition[sample]] == sample
    count = min(_PAIRS, len(sample) // 2)
    sample = sample[is_core.byte().argsort(stable=True)[: 2 * count]].view(count, 2)
    if count < _FEWEST_PAIRS:
        return is_core.new_zeros(())

    cores = coreset.cores[coreset.partition[sample]]
    values = items.kernel(items.read(sample.flatten()), items.read(cores.flatten()))
    # (2, 2, count): each pair's two items against its two cores.
    values = values.reshape(count, 2, count, 2).diagonal(dim1=0, dim2=2)
    margins = values[0, 0] + values[1, 1] - values[0, 1] - values[1, 0]
    rounding = items.tolerance * values.abs().sum((0, 1))
    is_telling = (margins.abs() > rounding) & (cores != sample).all(1)

    pairs = is_telling.sum()
    lead = (margins.sign() * is_telling).sum()
    return (pairs >= _FEWEST_PAIRS) & (lead < _DEVIATIONS * pairs.sqrt())
