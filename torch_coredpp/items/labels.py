"""Class labels of any kind, as numbers."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..support.ranks import Ranks

__all__ = ["as_classes"]

# torch's `ignore_index`.
_IGNORED = -100


def as_classes(labels: Any, count: int, ranks: Ranks | None = None) -> tuple[Tensor, list[Any]]:
    """(N,) classes numbered from 0, or -1 where the label is -100, and their sorted labels.

    With `ranks`, `labels` are those of this rank's `count` items, and the classes those of all.
    """
    try:
        if isinstance(labels, Tensor):
            labels = labels.detach().cpu()
            labels = (labels.double() if labels.is_floating_point() else labels).numpy()
        values = np.asarray(labels)
        ragged = values.dtype == object and any(np.ndim(label) for label in values.flat)
    except ValueError:
        ragged = True
    if ragged:
        raise ValueError(
            "labels hold lists, but an item can have only one class. Pass one for each, such as "
            "its rarest tag."
        )
    if values.shape not in ((count,), (count, 1)):
        raise ValueError(
            f"labels have shape {values.shape}, but there are {count} items. "
            f"Pass one class for each, of shape ({count},)."
        )
    values = values.reshape(-1)
    if values.dtype == object:
        usable = all(isinstance(label, str | bytes | int | np.integer) for label in values)
        values = np.array(values.tolist()) if usable else np.full(count, np.nan)
    if values.dtype.kind in "fc" and not (values == values.round()).all():
        raise ValueError(
            "labels must be classes, but some are fractions or missing. Give -100 to an item that "
            "has no class, or leave labels out."
        )
    names, classes = np.unique(values, return_inverse=True)
    if ranks is not None and ranks.sharded:
        own, names = (
            names,
            np.unique(np.concatenate([n for n in ranks.all_gather_object(names) if len(n)])),
        )
        classes = np.searchsorted(names, own.astype(names.dtype))[classes]
        classes = ranks.join(torch.from_numpy(classes)).numpy()
    # Among strings, NumPy has made a string of it too.
    counted = np.array([name not in (_IGNORED, str(_IGNORED)) for name in names.tolist()], bool)
    numbers = np.where(counted, counted.cumsum() - 1, -1)
    return torch.from_numpy(numbers[classes]).long(), names[counted].tolist()
