"""K++: the two-stage draw on k-means clusters, with their centres as cores."""

from typing import Any

import torch
from torch import Tensor

from ...cells.kmeans import kmeans_plus_plus, lloyd
from ...coreset.two_stage import assemble
from ...items.adapters import MatrixLookup
from ...kernels import KernelLike
from ...support.precision import full_precision
from ...support.randomness import new_generator
from .base import Baseline, checked_items

__all__ = ["KMeansDPP"]

_STEPS_BETWEEN_CHECKS = 5
_MOST_CHECKS = 20


class KMeansDPP(Baseline):
    """The paper's K++: k-means++ on all items, then Lloyd's steps until none moves, 100 at most.

    Args:
        embeddings: (N, ...). A precomputed kernel will not do, since centres are not items.
        k: The size of a draw.
        num_cores: The number of clusters.
        kernel: As for `CoreDPP`. Pass a module's `kernel` to compare with that module.
        seed: Makes the clusters repeatable.

    Attributes:
        partition: (N,) the cluster of each item.
        centres: (M, d) their means.
    """

    @full_precision
    @torch.no_grad()
    def __init__(
        self,
        embeddings: Any,
        k: int,
        num_cores: int,
        *,
        kernel: KernelLike = "rbf",
        seed: int | None = None,
    ) -> None:
        items = checked_items(embeddings, kernel)
        if isinstance(items.kernel, MatrixLookup):
            raise ValueError(
                "K++ averages embeddings, so it takes no precomputed kernel. Pass them."
            )
        super().__init__(len(items), k, items.device)
        points = items.read(slice(None))
        origin = points.mean(0)
        points = points - origin
        size = self._checked_size(num_cores, "num_cores")
        seeds, labels = kmeans_plus_plus(points, size, new_generator(seed))
        centres = points[seeds]
        for _ in range(_MOST_CHECKS):
            before = labels
            centres, _, labels = lloyd(points, centres, labels, _STEPS_BETWEEN_CHECKS)
            if torch.equal(before, labels):
                break
        self.partition, self.centres = labels, centres + origin
        if (clusters := len(labels.unique())) < self.k:
            raise ValueError(f"k-means found only {clusters} clusters, fewer than k={k}. Lower k.")
        gram = items.checked_gram(self.centres)
        self._coreset = assemble(labels, seeds, gram, None, self.k, items.tolerance)

    @full_precision
    def log_prob(self, subsets: Any) -> Tensor:
        """The log probability of each (..., k) subset."""
        return self._coreset.log_prob(self._checked(subsets))

    def _draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self._coreset.draw(count, generator)
