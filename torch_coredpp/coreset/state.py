"""The saved form of a coreset, in every released format: integers alone, under a checksum.

Tools that average a model blend its floats and copy its integers. So the floats that define a
coreset are held as bits in the integer `record`, and are either taken whole or seen to be spoilt.
"""

import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..support.transforms import host_array

# Version 3 adds blocks. A dense coreset is saved as version 2, which earlier releases can read.
FORMAT_VERSION = 3
NAMES = ("partition", "cores", "core_kernel", "format_version", "record")
# The record begins with this many words of checksum.
STAMP = 2
_HEADER = 3
# Name, then dtype and number of dimensions. Version 1's checksum covers them in this order.
_VERSION_1 = {
    "partition": (torch.int64, 1),
    "cores": (torch.int64, 1),
    "core_gram": (torch.float64, 2),
    "quality": (torch.float64, 1),
    "core_kernel": (torch.float64, 2),
    **dict.fromkeys(
        ("format_version", "k", "embedding_dim", "kernel_code", "checksum"), (torch.int64, 0)
    ),
}
KNOWN_NAMES = frozenset((*NAMES, *_VERSION_1))


class Contents(NamedTuple):
    """All that defines a coreset. Before a fit, its tensors are empty."""

    partition: Tensor
    cores: Tensor
    core_gram: Tensor
    quality: Tensor
    k: int
    embedding_dim: int
    kernel_code: int


class StateError(RuntimeError):
    """The error that `load_state_dict` is known for."""

    def __init__(
        self, reason: str, remedy: str = "Load an intact copy, or fit the module again."
    ) -> None:
        super().__init__(
            f"Cannot load this CoreDPP state: {reason}. The module is unchanged. {remedy}"
        )


def empty_contents(k: int, kernel_code: int) -> Contents:
    """Those of a module that is not fitted."""
    none = torch.empty(0, dtype=torch.float64, device="cpu")
    return Contents(none.long(), none.long(), none.view(0, 0), none, k, 0, kernel_code)


def encode(contents: Contents, core_kernel: Tensor) -> dict[str, Tensor]:
    """The entries to save. `core_kernel` is only for show, since it follows from the rest."""
    partition, cores, gram, quality = (host_array(tensor) for tensor in contents[:4])
    rows, columns = np.triu_indices(gram.shape[-1])
    floats = np.concatenate([gram[..., rows, columns].ravel(), quality]).astype("<f8", copy=False)
    header = np.array(contents[4:], "<i8")
    blocks = len(gram) if gram.ndim == 3 else 1
    header[-1] += (blocks - 1) << 32
    stamp = np.array([checksum([partition, cores, header, floats])], "<u4")
    # 16 bits to a word survive a sum of checkpoints, or their mean in float32.
    words = np.concatenate([part.view("<u2") for part in (stamp, header, floats)], dtype=np.int32)
    device = contents.partition.device
    version = torch.full((), FORMAT_VERSION if blocks > 1 else 2, device=device)
    entries = (*contents[:2], core_kernel, version, torch.from_numpy(words).to(device))
    return dict(zip(NAMES, entries, strict=True))


def decode(state: Mapping[str, Any]) -> Contents:
    """What `encode` was given, on the CPU. Damaged entries are refused."""
    words = _integers(state, "record")
    partition, cores = (_integers(state, name) for name in ("partition", "cores"))
    count = len(partition)
    size = len(cores)
    start = STAMP + 4 * _HEADER
    blocks = 1 + abs(int(words[start - 2 : start] @ [1, 1 << 16])) if len(words) >= start else 1
    side = -(-size // blocks)
    pairs = blocks * side * (side + 1) // 2
    if len(words) - start not in (4 * pairs, 4 * (pairs + count)) or (words >> 16).any():
        raise StateError("it is damaged, since its record does not suit its partition and cores")
    stamp, header, floats = np.split(words.astype("<u2"), [STAMP, start])
    header = header.copy().view("<i8")
    floats = floats.copy().view("<f8")
    if checksum([partition, cores, header, floats]) != stamp.view("<u4")[0]:
        raise StateError(
            "it is damaged or was edited, since its checksum does not match",
            "To average checkpoints, take their integer entries from one of them. Otherwise load "
            "an intact copy, or fit the module again.",
        )
    gram = np.empty((blocks, side, side))
    (rows, columns) = np.triu_indices(side)
    gram[:, rows, columns] = gram[:, columns, rows] = floats[:pairs].reshape(blocks, len(rows))
    gram = gram if blocks > 1 else gram[0]
    header[-1] = header[-1] - ((blocks - 1) << 32)
    tensors = map(torch.from_numpy, (partition, cores, gram, floats[pairs:].astype(np.float64)))
    return consistent(Contents._make([*tensors, *header.tolist()]))


def kernel_code_in(state: Mapping[str, Tensor]) -> int:
    """The kernel's code in entries that are known to be sound."""
    return int(state["record"][STAMP + 4 * (_HEADER - 1)])


def consistent(contents: Contents) -> Contents:
    """`contents`, unless they were spoilt before their checksum was taken."""
    partition, cores, gram, quality, k = contents[:5]
    count = len(partition)
    size = len(cores)
    if k < 1 or (
        (count or size)
        and not (
            k <= size <= count
            and (gram.ndim == 3 or gram.shape == (size, size))
            and gram.isfinite().all()
            and len(quality) in (0, count)
            and (quality.isfinite() & (quality >= 0)).all()
            and ((partition >= 0) & (partition < size)).all()
            and ((cores >= 0) & (cores < count)).all()
            and torch.equal(partition[cores], torch.arange(size, device=cores.device))
        )
    ):
        raise StateError("it is damaged, since its partition, cores and kernel do not agree")
    return contents


def checksum(arrays: Iterable[np.ndarray[Any, Any]]) -> int:
    """The CRC-32 of their little-endian bytes."""
    total = 0
    for array in arrays:
        little_endian = array.reshape(-1).astype(array.dtype.newbyteorder("<"), copy=False)
        total = zlib.crc32(np.ascontiguousarray(little_endian).data, total)
    return total


def _integers(state: Mapping[str, Any], name: str) -> np.ndarray[Any, Any]:
    """A copy of an entry as int64. A mean of equal checkpoints may have turned it to floats."""
    values = state[name]
    if not isinstance(values, Tensor) or values.ndim != 1 or values.is_complex():
        raise StateError(f"it is damaged, since {name} is not a vector of integers")
    values = values.detach().cpu()
    if values.is_floating_point():
        values = values.double().nan_to_num(-1, -1, -1).round()
    return values.to(torch.int64, copy=True).numpy()


def read(state: Mapping[str, Any]) -> Contents:
    """The contents of a module's own entries. Damaged or newer ones are refused."""
    version = state.get("format_version")
    if not isinstance(version, Tensor) or version.numel() != 1 or not version.item() >= 0.5:
        raise StateError("it is damaged, with its format_version missing or impossible")
    if version.item() > FORMAT_VERSION + 0.5:
        raise StateError(
            f"its format version is {version.item()}, newer than version {FORMAT_VERSION}",
            "Upgrade torch_coredpp.",
        )
    if version.item() < 1.5:
        return _read_version_1(_completed(state, list(_VERSION_1), "quality"))
    state = _completed(state, NAMES)
    contents = decode(state)
    shown = state["core_kernel"]
    if (
        not isinstance(shown, Tensor)
        or shown.shape != contents.core_gram.shape
        or not shown.isfinite().all()
    ):
        raise StateError("it is damaged, since core_kernel is not finite, or of the wrong shape")
    return contents


def _completed(state: Mapping[str, Any], names: Sequence[str], *optional: str) -> dict[str, Any]:
    """`state` with just these `names`. Accelerate drops empty tensors, so they are put back."""
    if all(getattr(state.get(name), "shape", (0,)) == (0,) for name in ("partition", "cores")):
        optional = ("partition", "cores", "core_gram", "quality", "core_kernel")
    forms = {name: _VERSION_1[name] for name in optional if name in names}
    state = {
        name: torch.empty((0,) * ndim, dtype=dtype, device="cpu")
        for name, (dtype, ndim) in forms.items()
    } | dict(state)
    if missing := sorted(set(names) - state.keys()):
        raise StateError(f"it is damaged, with {missing} missing")
    if unknown := sorted(state.keys() - set(names)):
        raise StateError(f"it is damaged, with unknown entries {unknown}")
    return state


def _read_version_1(state: Mapping[str, Any]) -> Contents:
    for name, (dtype, ndim) in _VERSION_1.items():
        value = state[name]
        if not isinstance(value, Tensor) or (value.dtype, value.ndim) != (dtype, ndim):
            raise StateError(
                f"it is damaged or was cast, since {name} is not a {ndim}-d tensor of {dtype}"
            )
    saved = {name: state[name].detach().cpu().clone() for name in _VERSION_1}
    if int(saved.pop("checksum")) != checksum(value.numpy() for value in saved.values()):
        raise StateError("it is damaged or was edited, since its checksum does not match")
    values = (saved[name] if saved[name].ndim else int(saved[name]) for name in Contents._fields)
    return consistent(Contents._make(values))
