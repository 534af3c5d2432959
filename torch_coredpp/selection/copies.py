"""Exact copies among the items, found by hashing their rows in blocks."""

import math

import torch
from torch import Tensor

from ..support.memory import block_slices
from ..support.randomness import seeded_generator
from .problem import SelectionProblem

__all__ = ["without_copies"]


def without_copies(problem: SelectionProblem) -> Tensor:
    """The weights, with zeros for copies of a given item or of a better one."""
    source, device = problem.items.source, problem.items.device
    generator = seeded_generator("copies")
    factors = torch.randint(1 << 62, (4 * source.dim,), generator=generator, device="cpu").to(
        device
    )
    hashes = factors.new_empty(len(source))
    for block in block_slices(len(source), len(factors), device):
        # Adding 0 turns -0 into 0. Short pieces keep a round number's few bits from overflowing.
        pieces = (source.read(block, device).double() + 0.0).view(torch.int16)
        hashes[block] = (pieces * factors).sum(1)
    order = problem.weights.index_fill(0, problem.given, math.inf).argsort(
        descending=True, stable=True
    )
    grouped, places = hashes[order].sort(stable=True)
    return problem.weights.index_fill(0, order[places[1:][grouped.diff() == 0]], 0)
