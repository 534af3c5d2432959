"""The default RBF bandwidth, at a cost that does not depend on N.

1. Start from the median distance within a sample.
2. Look for a gap, beyond which lies a group of distant rows. Without one, the median stands.
3. If the distant rows are many, the others are near copies and the median fell among those. The
   distant rows then set the bandwidth.
4. If they are few and look like junk, such as fill values, the median stands.
5. If they are few and look ordinary, the data can be read either way. They set the bandwidth, and
   the user is warned and told both values.

A fit then narrows the bandwidth until k items can differ.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..support.memory import chunk_slices
from ..support.numerics import centred, gaussian, squared_distances
from ..support.precision import precise_device
from ..support.randomness import SAMPLE_SIZE, fixed_sample

# Rows whose distance from the centre is taken. A smaller sample has all its distances taken.
PROBE_SIZE = 8192
# Beyond this width, a full sample would be most of the time of a small selection.
_WIDEST_AT_FULL_SAMPLE = 1024
# Fewer distant rows than these are outliers. The count guards small sets, and the share large ones.
_FEWEST_DISTANT = 8
_LEAST_DISTANT_SHARE = 0.007
# At a gap, this share of the rows beyond some radius lie beyond twice that radius too. A long tail
# would go on thinning out.
_SHARE_BEYOND_GAP = 0.75
# A larger share of distant rows than this is never junk, and needs no warning.
_MOST_JUNK = 0.12
# Junk lies at fewer radii than this, as fill values do. Radii within half a per cent count as one.
_FEWEST_RADII = 4
_RADIUS_RESOLUTION = 0.005
# Or it is this many times as long as the usual row.
_JUNK_LENGTH = 100
# Fewer distinct rows than this cannot outvote an outlier.
_FEWEST_DISTINCT = 32
# Relative to the largest eigenvalue. A smaller one is lost in float32.
_SIGNIFICANT_EIGENVALUE = 1e-6
# A factor of a million, as between distinct items and their near copies.
MOST_HALVINGS = 20


class Bandwidth(NamedTuple):
    """The bandwidth of a fitted kernel.

    Attributes:
        value: σ.
        widest: The bandwidth before any narrowing, or None if it is fixed. 0 stands for a sample in
            which all rows were alike.
        without_far_rows: If a few far rows have set the bandwidth, what it would be without them.
    """

    value: float
    widest: float | None = None
    without_far_rows: float | None = None

    def warning(self) -> str | None:
        """What to tell the user, if the data left the fit a choice that only they can make."""
        if not self.without_far_rows:
            return None
        return (
            "A few rows lie far from all the others. The default bandwidth takes the others "
            "for near copies, so the far rows will be chosen far more often. If that is right, "
            f"pass kernel=RBF({self.widest:.3g}) to say so. If the far rows are outliers, "
            f"drop them, or pass kernel=RBF({self.without_far_rows:.3g})."
        )


def sample_size(width: int) -> int:
    """`SAMPLE_SIZE`, or for very wide rows so many fewer that their distances cost no more."""
    affordable = SAMPLE_SIZE * math.sqrt(_WIDEST_AT_FULL_SAMPLE / max(width, 1))
    return min(SAMPLE_SIZE, max(int(affordable), SAMPLE_SIZE // 4))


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

    sample = read(fixed_sample(len(rows), sample_size(rows.shape[1])))
    centre = central_row(sample)
    probes = fixed_sample(len(rows), PROBE_SIZE)
    radii = centre.new_empty(len(probes))
    for chunk in chunk_slices(len(probes), 4 * len(centre), centre.device):
        radii[chunk] = torch.linalg.vector_norm(read(probes[chunk]) - centre, dim=1)
    return natural_bandwidth(distinct_distances(sample), radii, centre).value


def natural_bandwidth(distances: Tensor, radii: Tensor, centre: Tensor) -> Bandwidth:
    """The bandwidth, from a sample's `distinct_distances` and many rows' `radii` from `centre`."""
    median = _median_bandwidth(distances)
    radii = radii.cpu().sort().values
    most_are_exact_copies = radii[len(radii) // 2] == 0 < radii[-1]
    if most_are_exact_copies and len(distances) < _FEWEST_DISTINCT:
        return Bandwidth(_spread_bandwidth(radii[radii > 0]))
    far_radii = _beyond_gap(radii, median)
    if len(far_radii) == 0:
        return Bandwidth(median)
    if len(far_radii) >= _MOST_JUNK * len(radii):
        return Bandwidth(_spread_bandwidth(far_radii))
    usual_length = float(torch.linalg.vector_norm(centre)) + median
    if _looks_like_junk(far_radii, usual_length):
        return Bandwidth(median)
    # Outliers around ordinary data look just like ordinary data around a mass of near copies.
    return Bandwidth(_spread_bandwidth(far_radii), without_far_rows=median)


def _beyond_gap(radii: Tensor, median: float) -> Tensor:
    """Those of the ascending `radii` that lie beyond the first gap with enough rows behind it."""
    # Gaps are sought from the rim of the median's own cluster outwards, in steps of √2.
    steps = torch.arange(128, dtype=radii.dtype, device="cpu")
    starts = 1.8 * median * 2 ** (steps / 2)
    beyond_start = len(radii) - torch.searchsorted(radii, starts, right=True)
    beyond_end = len(radii) - torch.searchsorted(radii, 2 * starts, right=True)
    enough = max(_FEWEST_DISTANT, _LEAST_DISTANT_SHARE * len(radii))
    is_gap = (beyond_end >= enough) & (beyond_end >= _SHARE_BEYOND_GAP * beyond_start)
    if not is_gap.any():
        return radii[:0]
    count = int(beyond_end[is_gap][0])
    return radii[-count:]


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
        # If a submatrix clears the bar, so does the whole, and Cholesky is the cheaper proof.
        submatrix = kernel[:needed, :needed].clone()
        submatrix.diagonal().sub_(_SIGNIFICANT_EIGENVALUE * kernel.sum(1).max())
        if not torch.linalg.cholesky_ex(submatrix)[1]:
            break
        eigenvalues = torch.linalg.eigvalsh(kernel)
        if eigenvalues[-needed] >= _SIGNIFICANT_EIGENVALUE * eigenvalues[-1]:
            break
        bandwidth /= 2
    return bandwidth
