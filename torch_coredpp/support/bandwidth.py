"""The default RBF bandwidth: from the median distance, narrowed until k items can differ."""

import torch
from torch import Tensor

from .geometry import centred, squared_distances
from .precision import precise_device
from .randomness import seeded_generator

__all__ = ["bandwidth_from", "distinct_distances", "fixed_sample", "median_bandwidth", "narrowed"]

SAMPLE_SIZE = 512
_SIGNIFICANT_EIGENVALUE = 1e-6
_MAX_HALVINGS = 20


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
    return distances[~repeated][:, ~repeated] if repeated.any() else distances


def median_bandwidth(rows: Tensor) -> float:
    """The bandwidth for a sample of the distinct `rows`, or 0 if all are alike."""
    sample = rows[fixed_sample(len(rows)).to(rows.device)].to(precise_device(rows.device))
    return bandwidth_from(distinct_distances(sample.double()))


def bandwidth_from(distances: Tensor) -> float:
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
    bandwidth = bandwidth or bandwidth_from(distances) or 1.0
    needed = min(k, len(distances))
    for _ in range(_MAX_HALVINGS):
        eigenvalues = torch.linalg.eigvalsh((distances * (-0.5 / bandwidth**2)).exp_())
        if eigenvalues[-needed] >= _SIGNIFICANT_EIGENVALUE * eigenvalues[-1]:
            break
        bandwidth /= 2
    return bandwidth
