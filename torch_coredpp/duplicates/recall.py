"""How widely a search for matches must look, and what share of them it then found.

Before the search, a sample of rows is compared with all others, and the margin of the inverted file
is the least that finds the wanted share of that sample's pairs. After it, a fresh sample measures
what was missed. If that is too much, the search is made again with the next effort.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..clusters.neighbours import InvertedFile, WithinMargin
from ..items.items import Items
from ..support.numerics import smallest
from ..support.randomness import Estimate, random_order, seeded_generator
from .scoring import scoring_of

# Rows that are compared with all others, for the margin and again for the stated recall.
SAMPLE_SIZE = 2048
# For fewer rows than this, a whole sample for the margin would cost much of what the search does.
_FULL_SAMPLE_FROM = 1 << 19
# The margin needs pairs enough to see a few that it would miss.
_PAIRS_PER_MISS = 2
# A coordinate in which no sampled match differs must not outweigh all the others.
_LEAST_RELATIVE_VARIANCE = 0.1


class Effort(NamedTuple):
    """How hard a search tries.

    Attributes:
        aim: The share of the allowed misses that the margin aims at. With 0 every pair is compared.
        widening: A factor on that margin, in case the sample misleads.
    """

    aim: float
    widening: float


USUAL = Effort(aim=0.6, widening=1.0)
WIDER = Effort(aim=0.3, widening=1.2)
EVERY_PAIR = Effort(aim=0.0, widening=1.0)
EFFORTS = (USUAL, WIDER, EVERY_PAIR)


def sample_of(values: Tensor, size: int, seed: int, purpose: str) -> Tensor:
    """Up to `size` of the `values` at random, in their order."""
    chosen = random_order(len(values), seeded_generator(seed, purpose), values.device, size)
    return values[chosen.sort().values]


def sample_for_margin(queries: Tensor, seed: int) -> Tensor:
    """Those of the `queries` whose true matches `rule_for` needs."""
    size = SAMPLE_SIZE
    if len(queries) <= _FULL_SAMPLE_FROM:
        size //= 2
    return sample_of(queries, size, seed, "calibration")


class Calibration(NamedTuple):
    """Items that were compared with all others, from which a search takes its margin.

    Attributes:
        items: All items, under the user's kernel.
        sample: (n,) indices of some.
        matched: The positions in the `sample` of those that have a match.
        matches: The index of the best match of each of those.
        least_score: The score from which two items match.
        miss_rate: The share of the matches that the search aims to miss.
    """

    items: Items
    sample: Tensor
    matched: Tensor
    matches: Tensor
    least_score: float
    miss_rate: float
    seed: int

    @property
    def is_well_sampled(self) -> bool:
        """Whether a kind of match that none of the sample shows is too rare to cost the recall."""
        return len(self.matched) * self.miss_rate >= USUAL.aim

    def scales(self, clustered: Items) -> Tensor | None:
        """(d,) factors on the coordinates of `clustered`, under which matches differ alike in all.

        Borders then run across the directions in which matches differ least, and part fewer of
        them. Copies of text, which differ most along the leading axes, need 40% fewer pairs.
        """
        if not self.is_well_sampled:
            return None
        firsts = clustered.gather(self.sample[self.matched])
        seconds = clustered.gather(self.matches)

        def from_differences() -> Tensor:
            differences = clustered.coordinates(firsts) - clustered.coordinates(seconds)
            variances = differences.square().mean(0)
            relative = (variances / variances.mean()).nan_to_num_(1)
            return (relative + _LEAST_RELATIVE_VARIANCE).rsqrt()

        return clustered.on_rank_zero(from_differences)

    def rule_for(self, file: InvertedFile, widening: float) -> WithinMargin:
        """The rule for probes under which `file` misses at the `miss_rate`, before `widening`."""
        remoteness = file.remoteness(torch.cat([self.sample, self.matches]))
        remoteness, seconds = remoteness.split([len(self.sample), len(self.matches)])
        firsts = remoteness[self.matched]
        lacking = math.ceil(_PAIRS_PER_MISS / self.miss_rate) - len(self.matched)
        if lacking > 0:
            unmoved, moved = self._invented_pairs(file, remoteness, lacking)
            firsts = torch.cat([firsts, unmoved])
            seconds = torch.cat([seconds, moved])

        def margin_and_probes() -> tuple[float, float]:
            margin = widening * _least_margin(file, firsts, seconds, self.miss_rate)
            is_probed = file.distances_to_borders(remoteness)[0] <= margin
            return margin, int(is_probed.count_nonzero()) / len(remoteness)

        return WithinMargin(*self.items.on_rank_zero(margin_and_probes))

    def _invented_pairs(
        self, file: InvertedFile, remoteness: Tensor, count: int
    ) -> tuple[Tensor, Tensor]:
        """The remoteness of up to `count` rows, and of each one moved until it only just matches.

        No row is really moved, since remoteness is linear in a row.
        """
        size = len(self.sample)
        starts = sample_of(
            torch.arange(size, device=file.items.device), count, self.seed, "invented"
        )
        ends = (starts + size // 2) % size
        fitted = self.items.fitted
        start_points = fitted.points(self.items.gather(self.sample[starts]))
        reaches = scoring_of(self.items).squared_reach(start_points, self.least_score).sqrt()
        reaches = reaches.to(remoteness.dtype).unsqueeze(1)
        unmoved = remoteness[starts]
        if self.is_well_sampled:
            # An ordinary direction will do, so the row moves towards another.
            end_points = fitted.points(self.items.gather(self.sample[ends]))
            distances = fitted.distances(start_points, end_points).diagonal().sqrt()
            steps = reaches / distances.to(remoteness.dtype).unsqueeze(1)
            return unmoved, unmoved.lerp(remoteness[ends], steps.nan_to_num_(0).clamp_(0, 1))
        # The hardest direction is one in which the clusters differ.
        homes = smallest(remoteness, 1)[1].squeeze(1)
        return unmoved, unmoved + reaches * file.shifts(homes[starts], homes[ends])


def _least_margin(file: InvertedFile, firsts: Tensor, seconds: Tensor, miss_rate: float) -> float:
    """The margin that misses that share of the pairs whose rows have this remoteness."""
    from_firsts, first_homes = file.distances_to_borders(firsts)
    from_seconds, second_homes = file.distances_to_borders(seconds)
    needed = from_firsts.gather(1, second_homes).minimum(from_seconds.gather(1, first_homes))
    # In an exponential tail, the mean of the worst e × r values is about the r-th worst, and is
    # much the steadier estimate of it.
    worst_count = int(math.e * miss_rate * len(needed))
    worst_count = min(max(1, worst_count), len(needed))
    return float(needed.flatten().topk(worst_count).values.mean())


def measured(estimate: Callable[[int, str], Estimate], wanted: float) -> Estimate:
    """The recall, by `estimate(size of the sample, purpose of its seed)`.

    A sample holds only a few misses, so a good search often seems to fall a little short. A larger
    and fresh sample then decides, since it costs less than searching again.
    """
    first = estimate(SAMPLE_SIZE, "recall")
    is_undecided = first.value < wanted <= first.value + 2 * first.standard_error
    if is_undecided:
        return estimate(4 * SAMPLE_SIZE, "recall again")
    return first


def recall_from(misses: int, sampled: int, population: int, found: int) -> Estimate:
    """The recall, if `found` items were matched and a sample of the others held so many misses."""
    scale = population / sampled
    # One miss more in the error, so that a sample with none does not claim certainty.
    variance = (misses + 1) * (1 - misses / sampled) * (1 - 1 / scale)
    missed = scale * misses
    missed_error = scale * math.sqrt(variance)
    total = max(found + missed, 1)
    standard_error = missed_error * max(found, 1) / total**2
    return Estimate(1 - missed / total, min(1.0, standard_error))
