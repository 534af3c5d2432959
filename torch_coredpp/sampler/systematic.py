"""An epoch without replacement: the parts are drawn as usual, and their members take turns.

A part that comes n times in the epoch lays its members along a line in a random order, each as long
as its share of the part. Systematic sampling puts n evenly spaced points on that line, so a member
comes n times its share, rounded up or down. The points go to the part's n draws at random, and
independently for each part. Any one draw thus gets a uniform point in each of its parts, as an
independent draw does, and so follows the module's law.
"""

import torch
from torch import Tensor, nn

from ..coreset.draws import Coreset
from ..support.numerics import cumulative_probs
from ..support.randomness import argsort_with_random_ties, uniform


def systematic_members(coreset: Coreset, parts: Tensor, generator: torch.Generator) -> Tensor:
    """A member of each of an epoch's (n, k) `parts`, with as few repeats as their counts allow."""
    device = parts.device
    num_parts = len(coreset.cores)
    line = argsort_with_random_ties(coreset.partition.int(), generator)
    ends = cumulative_probs(coreset.shares(line))
    edges = nn.functional.pad(ends, (1, 0))[coreset.starts]

    draws = argsort_with_random_ties(parts.flatten().int(), generator)
    part = parts.take(draws)
    first_draws = torch.searchsorted(part, torch.arange(num_parts + 1, device=device))
    turn = torch.arange(len(draws), device=device) - first_draws[part]
    offsets = uniform((num_parts,), generator, device)
    fractions = (turn + offsets[part]) / first_draws.diff()[part]

    low = edges[:-1][part]
    high = edges[1:][part]
    # Rounding must not carry a point into the next part, which the draw may hold already.
    points = torch.lerp(low, high, fractions).clamp(low.nextafter(high), high)
    members = torch.empty_like(draws)
    members[draws] = line[torch.searchsorted(ends, points)]
    return members.view_as(parts)
