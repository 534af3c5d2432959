"""Log determinants of subsets of items under the true kernel."""

import torch
from torch import Tensor

from ..items.items import Items
from ..kdpp.probabilities import log_determinants_of, repeats
from ..support.memory import block_slices

__all__ = ["log_subset_determinants"]


def log_subset_determinants(items: Items, subsets: Tensor, ridge: float = 0) -> Tensor:
    """(...,) log det (L[Y, Y] + ridge I), with the kernel computed on the (..., k) subsets only."""
    k = subsets.shape[-1]
    flat = subsets.reshape(-1, k)
    logs = torch.empty(len(flat), dtype=torch.float64, device=items.device)
    for block in block_slices(len(flat), k * (k + items.rows.dim), items.device):
        minors = items.gram(flat[block])
        minors.diagonal(dim1=1, dim2=2).add_(ridge)
        logs[block] = log_determinants_of(minors, repeats(flat[block]))
    return logs.view(subsets.shape[:-1])
