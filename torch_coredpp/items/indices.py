"""Reading indices, subsets, masks and class labels."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..support.memory import chunk_slices
from ..support.numerics import where_true
from .convert import as_rows, as_tensor
from .ranks import Ranks

# torch's `ignore_index`.
_IGNORED = -100
_IGNORED_NAMES = (_IGNORED, "-100", "-100.0")
_CLASS_TYPES = (str, bytes, int, np.integer, np.bool_)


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


def as_indices_or_mask(values: Any, count: int, device: torch.device, name: str) -> Tensor:
    """Indices, from indices or from a mask of booleans or of zeros and ones."""
    values = as_tensor(values, name)
    # Of one or two items, integers could as well be indices.
    if _could_be_mask(values, count) and (values.dtype == torch.bool or count > 2):
        values = where_true(values.reshape(-1))
    return as_indices(values, count, device, name)


def as_subsets(subsets: Any, k: int, count: int, device: torch.device) -> Tensor:
    """(..., k) indices."""
    values = as_indices(subsets, count, device, "subsets")
    if values.shape[-1:] != (k,):
        raise ValueError(
            f"subsets must have shape (..., k) with k={k}, got shape {tuple(values.shape)}. "
            "Put each subset's indices in the last dimension."
        )
    return values


def as_given(given: Any, ranks: Ranks, width: int) -> Tensor:
    """Distinct, sorted indices, from indices or a mask of booleans or of zeros and ones.

    They are those of all ranks. A mask of a shard's length is that shard's. Embeddings, which
    have `width` columns, are refused.
    """
    if given is None or isinstance(given, set | frozenset):
        given = sorted(given or ())
    values = as_tensor(given, "given")
    total = ranks.total
    if values.ndim > 1 and 1 < values.shape[1:].numel() == width and not _are_subsets(values):
        raise ValueError(
            f"given has shape {tuple(values.shape)}, so it seems to hold rows, where it takes "
            "indices or a mask. Pass rows that you already have as against=."
        )
    is_own_mask = _could_be_mask(values, ranks.counts[ranks.rank])
    # On a shard of one or two rows, integers could as well be indices, so the others decide.
    all_are_masks = all(ranks.all_gather_object(is_own_mask))
    if is_own_mask and (all_are_masks or values.dtype == torch.bool or len(values) > 2):
        values = where_true(values.reshape(-1)) + ranks.own.start
    elif _could_be_mask(values, total):
        values = where_true(values.reshape(-1))
    elif values.dtype == torch.bool:
        raise ValueError(
            f"given is a mask of shape {tuple(values.shape)}, but there are {total} items. "
            f"Pass a mask of shape ({total},), or indices."
        )
    indices = as_indices(values, total, ranks.device, "given").reshape(-1)
    if ranks.sharded:
        indices = torch.cat(ranks.all_gather_object(indices.cpu())).to(ranks.device)
    return indices.unique()


def _are_subsets(values: Tensor) -> bool:
    """Whether each row could be a draw of distinct indices."""
    if values.dtype not in (torch.int32, torch.int64):
        return False
    return bool((values.sort(-1).values.diff(dim=-1) > 0).all())


def _could_be_mask(values: Tensor, count: int) -> bool:
    return values.shape in ((count,), (count, 1)) and bool(((values == 0) | (values == 1)).all())


def as_partition(labels: Any) -> Tensor:
    """Integer labels of shape (N,), renumbered in order from 0 with no gaps."""
    values = as_tensor(labels, "init")
    # Here zeros and ones are no mask, but two parts.
    if bool(((values == 0) | (values == 1)).all()):
        values = values.long()
    values = as_integers(values, "init")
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
        raise TypeError(f"{name} must hold integers, got {tensor.dtype}. {_to_integers(tensor)}")
    return tensor.long()


def _to_integers(values: Tensor) -> str:
    """Advice that keeps the meaning. A plain cast would turn a mask into items 0 and 1."""
    if bool(((values == 0) | (values == 1)).all()):
        return "For a mask, pass its indices: torch.as_tensor(mask).nonzero()[:, -1]."
    if not bool((values.frac() == 0).all()):
        return "Some values are not whole, so pass the integers that you mean, and no scores."
    return "Convert it with torch.as_tensor(values).long()."


def as_masks(masks: Any, count: int, device: torch.device) -> Tensor:
    """(..., N) booleans, from booleans or from zeros and ones."""
    values = as_tensor(masks, "mask").detach().to(device)
    if values.shape[-1:] != (count,) or ((values != 0) & (values != 1)).any():
        raise ValueError(
            f"mask must have shape (..., {count}) and hold booleans, got {values.dtype} of shape "
            f"{tuple(values.shape)}. For indices, set those places of a mask to True."
        )
    return values.bool()


def as_classes(
    labels: Any, count: int, ranks: Ranks | None = None, name: str = "labels"
) -> tuple[Tensor, list[Any]]:
    """(N,) classes numbered from 0, or -1 where the label is -100, and their sorted labels.

    With `ranks`, `labels` are those of this rank's `count` items, and the classes those of all.
    """
    values = _one_label_each(labels, count, name)
    names, classes = np.unique(values, return_inverse=True)
    if ranks is not None and ranks.sharded:
        own_names = names
        shards = [shard for shard in ranks.all_gather_object(own_names) if len(shard)]
        names = np.unique(np.concatenate(shards))
        classes = np.searchsorted(names, own_names.astype(names.dtype))[classes]
        classes = ranks.join(torch.from_numpy(classes)).numpy()
    # Among strings, NumPy has made a string of -100 too.
    is_class = np.array([label not in _IGNORED_NAMES for label in names.tolist()], bool)
    numbers = np.where(is_class, is_class.cumsum() - 1, -1)
    return torch.from_numpy(numbers[classes]).long(), names[is_class].tolist()


def _one_label_each(labels: Any, count: int, name: str) -> np.ndarray[Any, Any]:
    """(N,) labels that can be sorted. Lists, fractions and missing values are refused."""
    values = _label_array(labels)
    noun, plural = ("group", "ids") if name == "groups" else ("class", "classes")
    if values is None:
        raise ValueError(
            f"{name} hold lists, but an item can have only one {noun}. Pass one for each, such as "
            "its rarest tag."
        )
    if values.shape not in ((count,), (count, 1)):
        raise ValueError(
            f"{name} have shape {values.shape}, but there are {count} items. "
            f"Pass one {noun} for each, of shape ({count},)."
        )
    values = values.reshape(-1)
    if values.dtype == object and all(map(_is_class, values)):
        values = np.array(values.tolist())
    elif np.ma.is_masked(labels) or not _are_whole(values):
        raise ValueError(
            f"{name} must be {plural}, but some are fractions or missing. Give -100 to an item "
            f"that has no {noun}, or leave {name} out."
        )
    return values


def _label_array(labels: Any) -> np.ndarray[Any, Any] | None:
    """`labels` as an array, or None if they are lists of unlike lengths."""
    if isinstance(labels, Tensor):
        labels = labels.detach().cpu()
        if labels.is_floating_point():
            labels = labels.double()
        return labels.numpy()
    try:
        values = np.asarray(labels)
        if values.dtype.kind in "SU" and not isinstance(labels, np.ndarray):
            # Among strings, NumPy would make a string of NaN too.
            values = np.asarray(labels, dtype=object)
        one_of_each_type = {}
        if values.dtype == object:
            one_of_each_type = {type(label): label for label in values.flat}
        is_ragged = any(np.ndim(label) for label in one_of_each_type.values())
    except ValueError:
        return None
    return None if is_ragged else values


def _are_whole(values: np.ndarray[Any, Any]) -> bool:
    """Whether no label is a fraction, a missing value or some other object."""
    if values.dtype.kind in "fc":
        return bool(np.all(np.isfinite(values) & (values == values.round())))
    if values.dtype.kind in "mM":
        return not np.isnat(values).any()
    return values.dtype != object


def as_rarest_classes(labels: Any, count: int) -> Tensor:
    """(N,) classes as from `as_classes`, where `labels` may also be multi-hot, of shape (N, C).

    An item then belongs to the rarest of its classes, and a row of zeros has no label.
    """
    if not _is_table_of_tags(labels):
        return as_classes(labels, count)[0]
    tags = as_rows(labels, name="labels")
    if len(tags) != count:
        raise ValueError(
            f"labels have {len(tags)} rows, but there are {count} items. Pass one row for each."
        )
    host = torch.device("cpu")
    chunks = list(chunk_slices(count, tags.dim, host))
    sizes = torch.zeros(tags.dim, dtype=torch.long, device=host)
    for chunk in chunks:
        values = tags.read(chunk, host)
        is_other = (values != 0) & (values != 1)
        if is_other.any():
            raise ValueError(
                f"labels of shape {(count, tags.dim)} must be multi-hot, with only 0 and 1, but "
                f"they hold {values[is_other][0].item():g}. Round soft labels, or pass one class "
                f"for each item, of shape ({count},)."
            )
        sizes += values.count_nonzero(0)
    classes = []
    for chunk in chunks:
        size, rarest = torch.where(tags.read(chunk, host) > 0, sizes, count + 1).min(1)
        classes.append(rarest.masked_fill(size > count, _IGNORED))
    return as_classes(torch.cat(classes), count)[0]


def _is_table_of_tags(labels: Any) -> bool:
    try:
        shape = np.shape(labels)
        if len(shape) == 1 and shape[0] and np.ndim(next(iter(labels[:1]))) == 1:
            # A column of a table, with a vector in each cell.
            shape = np.shape(list(labels))
    except (TypeError, ValueError):
        # Ragged lists, which `as_classes` explains.
        return False
    return len(shape) == 2 and shape[1] > 1


def _is_class(label: Any) -> bool:
    """pandas turns the -100 among other labels into a float."""
    return isinstance(label, _CLASS_TYPES) or (isinstance(label, float) and label == _IGNORED)
