"""An adaptive epoch's batches, from its plan or from shuffles.

A *step* is what all ranks train on at once, and it has a *slot* for each item of their batches.

Steps are made by systematic sampling, so each item comes as often as expected, to within one. The
items lie along a line, like ones side by side, each as wide as its probability of being in a step.
The line is cut into strata of length 1, one for each slot. Every stratum gets evenly spaced points,
one for each step. For six items, two slots and four steps:

    probs    a 0.5 | b 0.25 | c 0.25 || d 0.25 | e 0.5 | f 0.25
    points   a   a |   b    |   c    ||   d    | e   e |   f

A step takes one point from each stratum: here (a, e), (a, f), (b, d) and (c, e), if the second
stratum is rotated by two points against the first. Since like items lie in one stratum, a step
seldom holds two of them. That is all that makes an adaptive batch diverse.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...support.randomness import argsort_with_random_ties
from ..lengths import group_by_length
from .plan import FIXED_ONE, Plan


class Layout(NamedTuple):
    """The sizes of an epoch, in which each of `world_size` ranks gets `num_batches` batches."""

    num_items: int
    batch_size: int
    num_batches: int
    world_size: int

    @property
    def ranks_in_step(self) -> int:
        """All of them. With too few items for that, each rank's batch is a step of its own."""
        if self.batch_size * self.world_size <= self.num_items:
            return self.world_size
        return 1

    @property
    def slots(self) -> int:
        """The number of items in a step, which are all distinct."""
        return self.batch_size * self.ranks_in_step

    @property
    def steps(self) -> int:
        """The number of steps in the epoch."""
        return self.num_batches * self.world_size // self.ranks_in_step

    @property
    def draws(self) -> int:
        """The number of items that all ranks draw in the epoch, with repeats."""
        return self.steps * self.slots


def batches_of_rank(
    rank: int,
    layout: Layout,
    plan: Plan | None,
    lengths: Tensor | None,
    generator: torch.Generator,
) -> Tensor:
    """(num_batches, batch_size) items. All ranks make the same steps, and each takes its share."""
    _, batch_size, num_batches, world_size = layout
    if plan is None:
        steps = shuffled_steps(layout, generator)
    else:
        steps = planned_steps(plan, layout.steps, generator)
    if lengths is not None:
        # Whole steps are regrouped, so the ranks still get different items, of like lengths.
        clusters = None if plan is None else plan.clusters
        steps = torch.stack(group_by_length(steps.unbind(), lengths, generator, clusters))
    if plan is None:
        return steps.view(num_batches, world_size, batch_size)[:, rank]

    if layout.ranks_in_step == world_size:
        # Neighbouring slots hold like items, so they go to different ranks.
        shares = steps.reshape(num_batches, batch_size, world_size).mT
    else:
        shares = steps.reshape(num_batches, world_size, batch_size)
    # The ranks draw lots for the shares, or each would only ever see its own strata.
    lots = torch.randint(world_size, (num_batches,), generator=generator, device="cpu")
    return shares[torch.arange(num_batches, device="cpu"), (lots + rank) % world_size]


def planned_steps(plan: Plan, count: int, generator: torch.Generator) -> Tensor:
    """(count, slots) distinct items. A step holds each with the plan's probability."""
    line = argsort_with_random_ties(plan.clusters, generator)
    ends = plan.probs[line].cumsum(0)
    slots = int(ends[-1]) // FIXED_ONE

    # A point lies at (offset + number × FIXED_ONE) / count. Two terms avoid an overflow.
    numbers = torch.arange(count, device="cpu")
    offset = _random_integers((), generator) % FIXED_ONE
    spacing, remainder = divmod(FIXED_ONE, count)
    points = numbers * spacing + (offset + numbers * remainder) // count
    stratum_starts = FIXED_ONE * torch.arange(slots, device="cpu").unsqueeze(1)
    items = line[torch.searchsorted(ends, stratum_starts + points, right=True)]

    rotations = _rotations(items, generator).unsqueeze(1)
    step_order = torch.randperm(count, generator=generator, device="cpu")
    return items.gather(1, (step_order - rotations) % count).T


def _rotations(items: Tensor, generator: torch.Generator) -> Tensor:
    """(slots,) how far to rotate each stratum of the (slots, count) `items` at its points.

    An item that lies across two strata must not meet itself, which limits the rotation of the
    second against the first by the number of its points.
    """
    slots, count = items.shape
    earlier = items[:-1]
    later = items[1:]
    first_of_later = later[:, :1]
    lies_across = later[:, 0] == earlier[:, -1]
    its_points = (earlier == first_of_later).sum(1) + (later == first_of_later).sum(1)
    choices = count + 1 - its_points * lies_across
    against_earlier = _random_integers((slots - 1,), generator) % choices
    return torch.cat([choices.new_zeros(1), against_earlier]).cumsum(0)


def _random_integers(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """So large that their remainder by any count is uniform."""
    return torch.randint(1 << 62, shape, generator=generator, device="cpu")


def shuffled_steps(layout: Layout, generator: torch.Generator) -> Tensor:
    """(steps, slots) distinct items, from as many shuffles of all the items as that takes."""
    count = layout.num_items
    shuffles = [torch.randperm(count, generator=generator, device="cpu")]
    while len(shuffles) * count < layout.draws:
        order = torch.randperm(count, generator=generator, device="cpu")
        # The step that spans two shuffles must not get one of its items again.
        filled_slots = len(shuffles) * count % layout.slots
        is_free = ~torch.isin(order, shuffles[-1][count - filled_slots :])
        fills_step = is_free & (is_free.cumsum(0) <= layout.slots - filled_slots)
        shuffles.append(torch.cat([order[fills_step], order[~fills_step]]))
    return torch.cat(shuffles)[: layout.draws].view(layout.steps, layout.slots)
