"""The reverse greedy for facility location: begin with a shortlist, and drop the least useful.

It needs only each target's few best offers, since a target that loses its best offer falls back on
the next. A target that loses them all counts as not covered. So the coverage is never overrated,
and a group of near copies cannot lose its last pick unnoticed. A round costs O(T m), for T targets
with m offers each, and never waits for the device.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...support.memory import chunk_slices
from ...support.numerics import add_rows, kth_smallest, running_sum
from ...support.precision import TINY

# The candidates are dropped in so many rounds, whatever their number.
_ROUNDS = 8
# Then, so many times, the best of the dropped return and compete again: one for every ten that are
# kept. On text that wins back 1% to 5% of the lead over random picks.
_EXCHANGES = 2
_KEPT_PER_RETURN = 10


class Offers(NamedTuple):
    """Each target's m best offers from a shortlist, the best first.

    Attributes:
        makers: (T, m) the place on the shortlist of the candidate that makes each offer.
        steps: (T, m) by how much each offer is better than the next. After the last comes what the
            given items offer. A target loses a step once the makers of that offer and of all better
            ones are dropped.
        masses: (T, 1) how much each target counts.
    """

    makers: Tensor
    steps: Tensor
    masses: Tensor

    def gains(self, order: Tensor) -> Tensor:
        """What each place in `order` adds to those before it. `order` holds every place."""
        gains = self.masses.new_zeros(len(order))
        for turns, block in self._in_turns(order):
            worth = self.steps[block] * self.masses[block]
            add_rows(gains, turns.cummin(1).values.flatten(), worth.flatten())
        return gains

    def losses(self, order: Tensor, left: int, drop_rate: float, heavy: Tensor) -> Tensor:
        """What each of the first `left` places in `order` adds to the others of those.

        It is the mean over dropping each of the others with the probability `drop_rate`. But a
        target of more than the `heavy` mass will keep its best offer, and needs no more stand-ins
        than one of that mass does.
        """
        losses = self.masses.new_zeros(len(order))
        for turns, block in self._in_turns(order):
            masses = self.masses[block]
            rivals = (turns < left).cumsum(1).sub_(1).clamp_min_(0).to(masses.dtype)
            as_stand_in = (drop_rate**rivals).mul_(masses.minimum(heavy))
            at_stake = torch.where(rivals == 0, masses, as_stand_in).mul_(self.steps[block])
            add_rows(losses, turns.flatten(), _sums_to_end(at_stake).flatten())
        return losses[:left]

    def gains_on_return(self, order: Tensor, left: int) -> Tensor:
        """What each place in `order` after the first `left` would add to those first ones."""
        gains = self.masses.new_zeros(len(order))
        for turns, block in self._in_turns(order):
            is_lost = (turns < left).cumsum(1) == 0
            lost = (self.masses[block] * is_lost).mul_(self.steps[block])
            add_rows(gains, turns.flatten(), _sums_to_end(lost).flatten())
        return gains[left:]

    def masses_served(self, order: Tensor, kept: int) -> Tensor:
        """For each of the first `kept` places in `order`, the mass that it serves best."""
        # A last entry takes the targets that have no offer left.
        served = self.masses.new_zeros(kept + 1, dtype=torch.float64)
        for turns, block in self._in_turns(order):
            is_kept = turns < kept
            best = turns.gather(1, is_kept.byte().argmax(1, keepdim=True)).squeeze(1)
            add_rows(served, best.clamp_max_(kept), self.masses[block, 0].double())
        return served[:kept].clamp_min_(TINY)

    def _in_turns(self, order: Tensor) -> Iterator[tuple[Tensor, slice]]:
        """Each maker's turn in `order`, for one block of the targets after another."""
        turns = order.argsort()
        count, length = self.makers.shape
        for chunk in chunk_slices(count, 4 * length, order.device):
            yield torch.take(turns, self.makers[chunk]), chunk


def reverse_greedy(offers: Offers, count: int, kept: int) -> Tensor:
    """All `count` places: the `kept` best ones, and then the others, the first dropped last."""
    order = torch.arange(count, device=offers.makers.device)
    if kept == count:
        return order
    heavy = heavy_mass(offers.masses.squeeze(1), kept)
    left = count
    for rounds_to_go in reversed(range(_ROUNDS)):
        # Late rounds make the close decisions, so they drop fewer.
        way_to_go = (rounds_to_go / _ROUNDS) ** 1.5
        goal = round(kept * (count / kept) ** way_to_go)
        # A typical item has the most stand-ins, but most of those are yet to be dropped.
        _drop(offers, order, left, goal, 1 - kept / left, heavy)
        left = goal
    returning = min(kept // _KEPT_PER_RETURN + 1, count - kept)
    for _ in range(_EXCHANGES):
        gains = offers.gains_on_return(order, kept)
        returns = torch.zeros_like(gains).index_fill_(0, gains.topk(returning).indices, 1)
        _sort(order[kept:], returns)
        halfway = kept + returning // 2
        _drop(offers, order, kept + returning, halfway, 0, heavy)
        _drop(offers, order, halfway, kept, 0, heavy)
    return order


def heavy_mass(masses: Tensor, picks: int) -> Tensor:
    """The mass above which there are so few targets that each could have a pick of its own."""
    return kth_smallest(masses, max(1, len(masses) - picks))


def _drop(
    offers: Offers, order: Tensor, left: int, goal: int, drop_rate: float, heavy: Tensor
) -> None:
    """Rearrange the first `left` places of `order`, so that the best `goal` of them lead.

    Two candidates that can stand in for each other both seem to cost nothing. So twice as many are
    put in doubt as are dropped, and each of those is judged again as if the cheaper ones were gone.
    """
    if goal == left:
        return
    _sort(order[:left], offers.losses(order, left, drop_rate, heavy))
    in_doubt = slice(max(0, 2 * goal - left), left)
    _sort(order[in_doubt], offers.gains(order)[in_doubt])


def _sort(places: Tensor, values: Tensor) -> None:
    """Put `places` in falling order of their `values`, in place."""
    places.copy_(places[values.argsort(descending=True, stable=True)])


def _sums_to_end(values: Tensor) -> Tensor:
    return running_sum(values.flip(1)).flip(1)
