"""Cover the rows of another set: exactly while the kernel fits, and else by their neighbours."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..cells.neighbours import nearest_items
from ..support.bandwidth import fixed_sample
from .levels import choose, then_the_rest
from .problem import SelectionProblem
from .representative import Representative, cover_whole, fits_whole

__all__ = ["cover_target"]

_FEWEST_NEIGHBOURS = 4
_MOST_NEIGHBOURS_HELD = 1 << 24
_MOST_GATHERED = 1 << 14


def cover_target(problem: SelectionProblem, k: int, targets: Tensor) -> Tensor:
    """The places of k candidates. Once every target has its best, they take their next in turn."""
    count, ranks = len(problem), problem.items.ranks
    if fits_whole(problem, len(targets)) and not (
        ranks.sharded and count + len(targets) > _MOST_GATHERED
    ):
        # Targets travel as candidates, and then leave the problem.
        index = torch.cat([problem.candidates, targets])
        local = replace(problem, candidates=index).gathered()
        offered, wanted = local.candidates.split([count, len(targets)])
        found = cover_whole(replace(local, candidates=offered), min(k, len(targets)), wanted)
        picks, gains = map(ranks.broadcast, found)
        picks = picks[gains > 0]
    else:
        # Each target's best candidate stands in for it, unless a given item is nearer.
        distances, places = _neighbours(problem, targets, _FEWEST_NEIGHBOURS)
        gaps = replace(problem, candidates=targets).gaps()
        picks, masses = places[distances[:, 0] < gaps, 0].unique(return_counts=True)
        if len(picks):
            stand_ins = problem.among(picks, masses.double())
            picks = picks[choose(stand_ins, Representative(), min(k, len(picks)))]
    depth = max(_FEWEST_NEIGHBOURS, math.ceil(2 * k / len(targets)))
    while len(picks) < k:
        free = torch.ones_like(problem.candidates, dtype=torch.bool).index_fill_(0, picks, False)
        free = free.nonzero().squeeze(1)
        some = fixed_sample(len(targets), max(1, _MOST_NEIGHBOURS_HELD // depth)).to(free.device)
        distances, places = _neighbours(problem.among(free), targets[some], depth)
        distances, order = distances.T.sort(stable=True)
        offers = free[places.T.gather(1, order)[distances.isfinite()]]
        turns = torch.arange(len(offers), device=offers.device)
        firsts = turns.new_full((count,), len(offers)).scatter_reduce_(0, offers, turns, "amin")
        picks, depth = then_the_rest(picks, offers[firsts[offers] == turns], k), 4 * depth
    return picks


def _neighbours(problem: SelectionProblem, targets: Tensor, depth: int) -> tuple[Tensor, Tensor]:
    """Each target's `depth` nearest candidates, in order of squared distance over weight."""
    distances, places = nearest_items(
        problem.items, targets, problem.candidates, min(depth, len(problem))
    )
    distances, order = (distances / (problem.weights[places] / problem.weights.max())).sort(
        stable=True
    )
    return distances, places.gather(1, order)
