"""Checks of indices, subsets and masks."""

from typing import Any

import torch
from torch import Tensor

from .containers import as_tensor

__all__ = [
    "as_given",
    "as_indices",
    "as_integers",
    "as_masks",
    "as_partition",
    "as_subsets",
]


def as_indices(indices: Any, count: int, device: torch.device, name: str = "indices") -> Tensor:
    """int64 indices in 0..count-1."""
    values = as_integers(indices, name).to(device)
    outside = (values < 0) | (values >= count)
    if outside.any():
        raise ValueError(
            f"Index {int(values[outside][0])} in {name} is out of range for {count} items. "
            f"Use indices from 0 to {count - 1}."
        )
    return values


def as_subsets(subsets: Any, k: int, count: int, device: torch.device) -> Tensor:
    """(..., k) indices."""
    values = as_indices(subsets, count, device, "subsets")
    if values.shape[-1:] != (k,):
        raise ValueError(
            f"subsets must have shape (..., k) with k={k}, got shape {tuple(values.shape)}. "
            "Put each subset's indices in the last dimension."
        )
    return values


def as_given(given: Any, count: int, device: torch.device) -> Tensor:
    """Distinct, sorted indices from indices or from a mask, which may be of zeros and ones."""
    if given is None or isinstance(given, set | frozenset):
        given = sorted(given or ())
    values = as_tensor(given, "given")
    if values.shape in ((count,), (count, 1)) and ((values == 0) | (values == 1)).all():
        values = values.reshape(count).bool()
    if values.dtype == torch.bool:
        if values.shape != (count,):
            raise ValueError(
                f"given is a mask of shape {tuple(values.shape)}, but there are {count} items. "
                f"Pass a mask of shape ({count},), or indices."
            )
        values = values.nonzero()
    return as_indices(values, count, device, "given").unique()


def as_partition(labels: Any) -> Tensor:
    """Integer labels of shape (N,), renumbered in order from 0 with no gaps."""
    values = as_integers(labels, "init")
    if values.ndim != 1 or len(values) == 0:
        raise ValueError(
            f"init has shape {tuple(values.shape)}. Pass 'kmeans++', 'random', or a partition "
            "with one integer label for each item."
        )
    partition: Tensor = values.cpu().unique(return_inverse=True)[1]
    return partition


def as_integers(values: Any, name: str) -> Tensor:
    """int64 values, which are not read."""
    tensor = as_tensor(values, name)
    if tensor.numel() and (tensor.is_floating_point() or tensor.dtype == torch.bool):
        raise TypeError(f"{name} must hold integers, got {tensor.dtype}. Convert it with .long().")
    return tensor.long()


def as_masks(masks: Any, count: int, device: torch.device) -> Tensor:
    """(..., N) booleans, from booleans or from zeros and ones."""
    values = as_tensor(masks, "mask").detach().to(device)
    if values.shape[-1:] != (count,) or ((values != 0) & (values != 1)).any():
        raise ValueError(
            f"mask must have shape (..., {count}) and hold booleans, got {values.dtype} of shape "
            f"{tuple(values.shape)}. For indices, set those places of a mask to True."
        )
    return values.bool()
