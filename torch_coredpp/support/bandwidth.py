"""The default RBF bandwidth.

It follows the median distance. Where most items are near copies, that falls inside their cluster,
so the distance to the other items takes its place, unless those are few and look like junk. It is
then narrowed until k items can differ. The cost does not depend on N.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .memory import block_slices
from .numerics import centred, gaussian, squared_distances
from .precision import precise_device
from .randomness import seeded_generator

# Rows whose distances are all taken, and rows whose distance from the centre is.
SAMPLE_SIZE = 512
PROBE_SIZE = 8192
# Distant items are outliers below these numbers, and the spread of the data from there up.
_FEWEST_DISTANT = 8
_LEAST_DISTANT_SHARE = 0.007
# Beyond near copies lies a gap, where a long tail would go on thinning out.
_GAP_WIDTH = 2
_SHARE_BEYOND_GAP = 0.75
# Below this share, distant items are junk if they lie at a few radii, as fill values and a second
# site do, or are this many times as long as the usual row. Radii within half a per cent are one.
_MOST_JUNK = 0.12
_FEWEST_RADII = 4
_RADIUS_RESOLUTION = 0.005
_JUNK_LENGTH = 100
# Fewer rows than this cannot outvote an outlier.
_FEWEST_DISTINCT = 32
# Relative to the largest eigenvalue. A smaller one is lost in float32.
_SIGNIFICANT_EIGENVALUE = 1e-6
# A factor of a million, as between distinct items and their near copies.
MOST_HALVINGS = 20


class NaturalBandwidth(NamedTuple):
    """The bandwidth, and where a few far rows have set it, what it would be without them."""

    value: float
    without_far_rows: float | None = None


def fixed_sample(count: int, size: int = SAMPLE_SIZE) -> Tensor:
    """Up to `size` indices below `count`, scattered but the same in every run."""
    if count <= size:
        return torch.arange(count, device="cpu")
    edges = torch.arange(size + 1, device="cpu") * count // size
    noise = torch.randint(1 << 62, (size,), generator=seeded_generator("sample"), device="cpu")
    return edges[:-1] + noise % edges.diff()


def distinct_distances(rows: Tensor) -> Tensor:
    """Squared distances among the distinct ones of float64 `rows`."""
    points, _ = centred(rows, rows)
    distances = squared_distances(points, points)
    rounding = 1e-13 * points.square().sum(1)
    repeated = (distances <= rounding).triu(1).any(0)
    if not repeated.any():
        return distances
    return distances[~repeated][:, ~repeated]


def central_row(sample: Tensor) -> Tensor:
    """Each column's median over a few rows. It lies within any cluster that holds most of them."""
    few = sample[:: len(sample) // 64 + 1]
    return few.sort(0).values[len(few) // 2]


def bandwidth_of(rows: Tensor) -> float:
    """The bandwidth for (n, d) `rows`, or 0 if all are alike."""

    def read(index: Tensor) -> Tensor:
        return rows[index.to(rows.device)].to(precise_device(rows.device)).double()

    sample = read(fixed_sample(len(rows)))
    centre = central_row(sample)
    probes = fixed_sample(len(rows), PROBE_SIZE)
    radii = centre.new_empty(len(probes))
    for block in block_slices(len(probes), 4 * len(centre), centre.device):
        radii[block] = torch.linalg.vector_norm(read(probes[block]) - centre, dim=1)
    return natural_bandwidth(distinct_distances(sample), radii, centre).value


def natural_bandwidth(distances: Tensor, radii: Tensor, centre: Tensor) -> NaturalBandwidth:
    """The bandwidth from a sample's `distinct_distances`, and the `radii_from` its `centre`."""
    median = _median_bandwidth(distances)
    radii = radii.cpu().sort().values
    if len(distances) < _FEWEST_DISTINCT and radii[len(radii) // 2] == 0 < radii[-1]:
        # Exact copies have left the sample too few rows to outvote an outlier.
        return NaturalBandwidth(_spread_bandwidth(radii[radii > 0]))
    edges = 1.8 * median * 2 ** (torch.arange(128, dtype=radii.dtype, device="cpu") / 2)
    distant, beyond = (
        len(radii) - torch.searchsorted(radii, edges * factor, right=True)
        for factor in (1, _GAP_WIDTH)
    )
    enough = max(_FEWEST_DISTANT, _LEAST_DISTANT_SHARE * len(radii))
    gaps = (beyond >= enough) & (beyond >= _SHARE_BEYOND_GAP * distant)
    if not gaps.any():
        return NaturalBandwidth(median)
    far_radii = radii[-int(beyond[gaps][0]) :]
    if len(far_radii) >= _MOST_JUNK * len(radii):
        return NaturalBandwidth(_spread_bandwidth(far_radii))
    usual_length = float(torch.linalg.vector_norm(centre)) + median
    if _looks_like_junk(far_radii, usual_length):
        return NaturalBandwidth(median)
    # Outliers around ordinary data look just like ordinary data around a mass of near copies.
    return NaturalBandwidth(_spread_bandwidth(far_radii), without_far_rows=median)


def _looks_like_junk(radii: Tensor, usual_length: float) -> bool:
    distinct = (radii.log() / _RADIUS_RESOLUTION).round().unique()
    return len(distinct) < _FEWEST_RADII or bool(radii.median() > _JUNK_LENGTH * usual_length)


def _spread_bandwidth(radii: Tensor) -> float:
    # The lower quartile, since outliers may well outnumber the items that are not copies.
    return float(radii[len(radii) // 4]) / math.sqrt(2)


def _median_bandwidth(distances: Tensor) -> float:
    """The bandwidth that makes the kernel 1/e at the median of squared `distances`, or else 0."""
    if len(distances) < 2:
        return 0.0
    first, second = torch.triu_indices(len(distances), len(distances), 1, device=distances.device)
    return (distances[first, second].median() / 2).sqrt().item()


def narrowed(bandwidth: float, rows: Tensor, k: int) -> float:
    """Halve `bandwidth` until the kernel on `rows` has k significant eigenvalues.

    A `bandwidth` of 0 stands for a sample in which all rows were alike.
    """
    distances = distinct_distances(rows)
    bandwidth = bandwidth or _median_bandwidth(distances) or 1.0
    needed = min(k, len(distances))
    for _ in range(MOST_HALVINGS):
        kernel = gaussian(distances, bandwidth)
        # If a k × k block clears the bar, so does the whole, and Cholesky is the cheaper proof.
        block = kernel[:needed, :needed].clone()
        block.diagonal().sub_(_SIGNIFICANT_EIGENVALUE * kernel.sum(1).max())
        if not torch.linalg.cholesky_ex(block)[1]:
            break
        eigenvalues = torch.linalg.eigvalsh(kernel)
        if eigenvalues[-needed] >= _SIGNIFICANT_EIGENVALUE * eigenvalues[-1]:
            break
        bandwidth /= 2
    return bandwidth
