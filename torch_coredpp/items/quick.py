"""The kernel within many small subsets, with the bulk of the work in float32."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..kernels import RBF, Cosine, Linear
from ..support.geometry import gaussian, squared_distances, unit_rows
from ..support.precision import moved
from .items import Items

__all__ = ["quick_gram"]

# In bandwidths. Farther out, float32 cannot give the distance between two neighbours.
_FLOAT32_REACH = 14


def quick_gram(items: Items, anchors: Tensor) -> Callable[[Tensor], Tensor]:
    """Like `items.gram`, with its products in float32 where the items at `anchors` allow that."""
    if isinstance(items.kernel, Cosine | Linear):

        def by_directions(index: Tensor) -> Tensor:
            rows = items.read(index)
            units = unit_rows(rows).float()
            gram = (units @ units.mT).double()
            if isinstance(items.kernel, Cosine):
                return gram
            lengths = torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
            return gram * lengths * lengths.mT

        return by_directions
    if not isinstance(items.kernel, RBF):
        return items.gram
    rows = items.rows.read(anchors, items.device)
    centre, bandwidth = rows[0], moved(items.kernel.length(), items.device, torch.float64)
    reach = torch.linalg.vector_norm(rows - centre, dim=1).max() / bandwidth
    if not (reach < _FLOAT32_REACH) & (bandwidth > 1e-12) & (bandwidth < 1e12):
        return items.gram

    def by_distances(index: Tensor) -> Tensor:
        points = (items.rows.read(index, items.device) - centre).float()
        return gaussian(squared_distances(points, points).double(), bandwidth)

    return by_distances
