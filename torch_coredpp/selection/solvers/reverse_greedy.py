"""The reverse greedy for facility location: begin with all facilities, and drop the least useful.

It needs only each client's few best facilities, since a client that loses its best falls back on
the next. A client that loses them all counts as not covered. So the coverage is never overrated,
and a group of near copies cannot lose its last pick unnoticed. A round costs O(T m), for T clients
with m facilities each, and never waits for the device.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...support.memory import chunk_slices
from ...support.numerics import add_rows, kth_smallest
from ...support.precision import TINY

# The candidates are dropped in so many rounds, whatever their number.
_ROUNDS = 8
# Then, so many times, the best of the dropped return and compete again: one for every ten that are
# kept. On text that wins back 1% to 5% of the lead over random picks.
_EXCHANGES = 2
_KEPT_PER_RETURN = 10


@dataclass(frozen=True)
class Graph:
    """Each client's m best facilities of a list, the best first.

    Attributes:
        facilities: (T, m) their places in that list.
        steps: (T, m) by how much each is more similar than the next. After the last come the given
            items. A client loses a step once that facility and all better ones are dropped.
        masses: (T, 1) how much each client counts.
        count: The length of that list.
    """

    facilities: Tensor
    steps: Tensor
    masses: Tensor
    count: int

    def gains(self, order: Tensor) -> Tensor:
        """What each place in `order` adds to those before it. `order` holds every place."""
        gains = self.masses.new_zeros(len(order))
        for turns, chunk in self._in_turns(order):
            worth = self.steps[chunk] * self.masses[chunk]
            add_rows(gains, turns.cummin(1).values.flatten(), worth.flatten())
        return gains

    def losses(
        self, order: Tensor, left: int, drop_rate: float = 0.0, heavy: Tensor | float = math.inf
    ) -> Tensor:
        """What each of the first `left` places in `order` adds to the others of those.

        It is the mean over dropping each of the others with the probability `drop_rate`. But a
        client of more than the `heavy` mass will keep its best facility, and needs no more
        stand-ins than one of that mass does.
        """
        losses = self.masses.new_zeros(len(order))
        for turns, chunk in self._in_turns(order):
            masses = self.masses[chunk]
            still_in = (turns < left).to(masses.dtype) @ self._triangle
            as_stand_in: Tensor | float = 0.0
            if drop_rate > 0:
                # The rate to the power of the better rivals, for which `pow` is slow.
                all_are_dropped = (still_in - 1).mul_(math.log(drop_rate)).exp_()
                as_stand_in = all_are_dropped.mul_(masses.clamp_max(heavy))
            at_stake = torch.where(still_in <= 1, masses, as_stand_in).mul_(self.steps[chunk])
            add_rows(losses, turns.flatten(), (at_stake @ self._triangle.T).flatten())
        return losses[:left]

    def gains_on_return(self, order: Tensor, left: int) -> Tensor:
        """What each place in `order` after the first `left` would add to those first ones."""
        gains = self.masses.new_zeros(len(order))
        for turns, chunk in self._in_turns(order):
            masses = self.masses[chunk]
            still_in = (turns < left).to(masses.dtype) @ self._triangle
            lost = (masses * (still_in == 0)).mul_(self.steps[chunk])
            add_rows(gains, turns.flatten(), (lost @ self._triangle.T).flatten())
        return gains[left:]

    def masses_served(self, order: Tensor, kept: int) -> Tensor:
        """For each of the first `kept` places in `order`, the mass that it serves best."""
        # A last entry takes the clients that have no facility left.
        served = self.masses.new_zeros(kept + 1, dtype=torch.float64)
        for turns, chunk in self._in_turns(order):
            is_kept = turns < kept
            best = turns.gather(1, is_kept.byte().argmax(1, keepdim=True)).squeeze(1)
            add_rows(served, best.clamp_max_(kept), self.masses[chunk, 0].double())
        return served[:kept].clamp_min_(TINY)

    @cached_property
    def _triangle(self) -> Tensor:
        """(m, m) a product with this sums each list so far, and with its transpose to the end.

        On such short lists that is quicker than `cumsum`.
        """
        length = self.facilities.shape[1]
        return self.masses.new_ones(length, length).triu_()

    def _in_turns(self, order: Tensor) -> Iterator[tuple[Tensor, slice]]:
        """Each facility's turn in `order`, for one chunk of the clients after another."""
        turns = torch.empty_like(order).scatter_(
            0, order, torch.arange(len(order), device=order.device)
        )
        count, length = self.facilities.shape
        for chunk in chunk_slices(count, 4 * length, order.device):
            lists = self.facilities[chunk]
            yield turns.expand(len(lists), -1).gather(1, lists), chunk


def reverse_greedy(graph: Graph, kept: int) -> Tensor:
    """All places of the facilities: the `kept` best lead, and the first to be dropped is last."""
    count = graph.count
    order = torch.arange(count, device=graph.facilities.device)
    if kept == count:
        return order
    heavy = heavy_mass(graph.masses.squeeze(1), kept)
    left = count
    for rounds_to_go in reversed(range(_ROUNDS)):
        # Late rounds make the close decisions, so they drop fewer.
        way_to_go = (rounds_to_go / _ROUNDS) ** 1.5
        goal = round(kept * (count / kept) ** way_to_go)
        # A typical item has the most stand-ins, but most of those are yet to be dropped.
        _drop(graph, order, left, goal, 1 - kept / left, heavy)
        left = goal
    returning = min(kept // _KEPT_PER_RETURN + 1, count - kept)
    for _ in range(_EXCHANGES):
        gains = graph.gains_on_return(order, kept)
        returns = torch.zeros_like(gains).index_fill_(0, gains.topk(returning).indices, 1)
        _sort(order[kept:], returns)
        halfway = kept + returning // 2
        _drop(graph, order, kept + returning, halfway, 0, heavy)
        _drop(graph, order, halfway, kept, 0, heavy)
    return order


def heavy_mass(masses: Tensor, picks: int) -> Tensor:
    """The mass above which there are so few clients that each could have a pick of its own."""
    return kth_smallest(masses, max(1, len(masses) - picks))


def _drop(
    graph: Graph, order: Tensor, left: int, goal: int, drop_rate: float, heavy: Tensor
) -> None:
    """Rearrange the first `left` places of `order`, so that the best `goal` of them lead.

    Two candidates that can stand in for each other both seem to cost nothing. So twice as many are
    put in doubt as are dropped, and each of those is judged again as if the cheaper ones were gone.
    """
    if goal == left:
        return
    _sort(order[:left], graph.losses(order, left, drop_rate, heavy))
    in_doubt = slice(max(0, 2 * goal - left), left)
    _sort(order[in_doubt], graph.gains(order)[in_doubt])


def _sort(places: Tensor, values: Tensor) -> None:
    """Put `places` in falling order of their `values`, in place."""
    places.copy_(places[values.argsort(descending=True, stable=True)])
