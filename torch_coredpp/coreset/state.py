"""The saved form of a coreset, in every released format: integers alone, under a checksum.

Tools that average a model blend its floats and copy its integers. So the floats that define a
coreset are held as bits in the integer `record`, and are either taken whole or seen to be spoilt.

Each number of `record` holds 16 bits, so that the mean of equal checkpoints keeps it exactly. Those
bytes hold these little-endian values, in order:

1. The uint32 CRC-32 of `partition` and `cores` as int64, followed by the rest of this list. It
   leaves out the kernel's entries, which weight averaging may change.
2. Three int64: k, the number of columns, and the kernel's index in `buffers.KERNEL_CODES`.
3. The upper triangle of the plain kernel among the cores, row by row, as float64.
4. The N qualities as float64, or nothing if all of them are 1.

In version 3, part c lies in block c % B, and each block has room for ⌈M / B⌉ cores. The third item
holds each block's triangle in turn, and the upper 32 bits of the kernel's code hold B - 1. Version
1 has no record, but the entries of `_VERSION_1`.
"""

import math
import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kdpp.sampling import count_blocks
from ..support.transforms import host_array

Array = np.ndarray[Any, Any]

# Version 3 adds blocks. A dense coreset is saved as version 2, which earlier releases can read.
FORMAT_VERSION = 3
NAMES = ("partition", "cores", "core_kernel", "format_version", "record")
# The record begins with this many words of checksum.
STAMP = 2
# Then come three int64 of four words each: k, d, and two int32 in one, the kernel's code and B - 1.
_KERNEL_CODE_WORD = STAMP + 8
_BLOCKS_WORD = STAMP + 10
_FIRST_FLOAT_WORD = STAMP + 12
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
    blocks = count_blocks(contents.core_gram)
    # Two int32 fill the header's last int64.
    last = np.array([contents.kernel_code, blocks - 1], "<i4").view("<i8")[0]
    header = np.array([contents.k, contents.embedding_dim, last], "<i8")
    gram = host_array(contents.core_gram)
    rows, columns = np.triu_indices(gram.shape[-1])
    floats = np.concatenate([gram[..., rows, columns].ravel(), host_array(contents.quality)])
    floats = floats.astype("<f8", copy=False)
    covered = [host_array(contents.partition), host_array(contents.cores), header, floats]
    stamp = np.array([checksum(covered)], "<u4")
    # 16 bits to a word survive a sum of checkpoints, or their mean in float32.
    words = np.concatenate([part.view("<u2") for part in (stamp, header, floats)], dtype=np.int32)

    version = FORMAT_VERSION
    if blocks == 1:
        version = 2
    device = contents.partition.device
    return {
        "partition": contents.partition,
        "cores": contents.cores,
        "core_kernel": core_kernel,
        "format_version": torch.full((), version, device=device),
        "record": torch.from_numpy(words).to(device),
    }


def decode(state: Mapping[str, Any]) -> Contents:
    """What `encode` was given, on the CPU. Damaged entries are refused."""
    words = _integers(state, "record")
    partition = _integers(state, "partition")
    cores = _integers(state, "cores")
    misfit = "it is damaged, since its record does not suit its partition and cores"
    if len(words) < _FIRST_FLOAT_WORD or words.min() < 0 or words.max() > 0xFFFF:
        raise StateError(misfit)
    words = words.astype("<u2")
    blocks = 1 + int(words[_BLOCKS_WORD:_FIRST_FLOAT_WORD].view("<u4")[0])
    side = math.ceil(len(cores) / blocks)
    num_pairs = blocks * side * (side + 1) // 2
    num_floats = (len(words) - _FIRST_FLOAT_WORD) / 4
    if num_floats not in (num_pairs, num_pairs + len(partition)):
        raise StateError(misfit)

    header = words[STAMP:_FIRST_FLOAT_WORD].copy().view("<i8")
    floats = words[_FIRST_FLOAT_WORD:].copy().view("<f8")
    if checksum([partition, cores, header, floats]) != words[:STAMP].view("<u4")[0]:
        raise StateError(
            "it is damaged or was edited, since its checksum does not match",
            "To average checkpoints, take their integer entries from one of them. Otherwise load "
            "an intact copy, or fit the module again.",
        )
    contents = Contents(
        partition=torch.from_numpy(partition),
        cores=torch.from_numpy(cores),
        core_gram=torch.from_numpy(_symmetric(floats[:num_pairs], blocks, side)),
        quality=torch.from_numpy(floats[num_pairs:].astype(np.float64)),
        k=int(header[0]),
        embedding_dim=int(header[1]),
        kernel_code=int(words[_KERNEL_CODE_WORD:_BLOCKS_WORD].view("<i4")[0]),
    )
    return _checked(contents)


def _symmetric(triangles: Array, blocks: int, side: int) -> Array:
    """The matrix, or the (blocks, side, side) matrices, that have these upper `triangles`."""
    rows, columns = np.triu_indices(side)
    triangles = triangles.reshape(blocks, len(rows))
    matrices = np.empty((blocks, side, side))
    matrices[:, rows, columns] = triangles
    matrices[:, columns, rows] = triangles
    if blocks == 1:
        return matrices[0]
    return matrices


def kernel_code_in(state: Mapping[str, Tensor]) -> int:
    """The kernel's code in entries that are known to be sound."""
    return int(state["record"][_KERNEL_CODE_WORD])


def _checked(contents: Contents) -> Contents:
    """`contents`, unless they were spoilt before their checksum was taken."""
    if not _is_consistent(contents):
        raise StateError("it is damaged, since its partition, cores and kernel do not agree")
    return contents


def _is_consistent(contents: Contents) -> bool:
    partition = contents.partition
    cores = contents.cores
    gram = contents.core_gram
    quality = contents.quality
    if len(partition) == 0 and len(cores) == 0:
        return contents.k >= 1
    if not 1 <= contents.k <= len(cores) <= len(partition):
        return False
    if gram.ndim != 3 and gram.shape != (len(cores), len(cores)):
        return False
    if len(quality) not in (0, len(partition)):
        return False
    if not gram.isfinite().all() or not quality.isfinite().all() or (quality < 0).any():
        return False
    if partition.min() < 0 or partition.max() >= len(cores):
        return False
    if cores.min() < 0 or cores.max() >= len(partition):
        return False
    # Each core is a member of its own part.
    return torch.equal(partition[cores], torch.arange(len(cores), device=cores.device))


def checksum(arrays: Iterable[Array]) -> int:
    """The CRC-32 of their little-endian bytes."""
    total = 0
    for array in arrays:
        little_endian = array.reshape(-1).astype(array.dtype.newbyteorder("<"), copy=False)
        total = zlib.crc32(np.ascontiguousarray(little_endian).data, total)
    return total


def _integers(state: Mapping[str, Any], name: str) -> Array:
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
        return _read_version_1(_completed(state, list(_VERSION_1), ["quality"]))
    state = _completed(state, NAMES, [])
    contents = decode(state)
    shown = state["core_kernel"]
    has_its_shape = isinstance(shown, Tensor) and shown.shape == contents.core_gram.shape
    if not has_its_shape or not shown.isfinite().all():
        raise StateError("it is damaged, since core_kernel is not finite, or of the wrong shape")
    return contents


def _completed(
    state: Mapping[str, Any], names: Sequence[str], may_be_empty: Sequence[str]
) -> dict[str, Any]:
    """`state` with just these `names`. Accelerate drops empty tensors, so they are put back."""
    shapes = [getattr(state.get(name), "shape", (0,)) for name in ("partition", "cores")]
    is_unfitted = shapes == [(0,), (0,)]
    if is_unfitted:
        may_be_empty = ("partition", "cores", "core_gram", "quality", "core_kernel")
    completed = dict(state)
    for name in may_be_empty:
        if name in names and name not in completed:
            dtype, ndim = _VERSION_1[name]
            completed[name] = torch.empty((0,) * ndim, dtype=dtype, device="cpu")
    missing = sorted(set(names) - completed.keys())
    if missing:
        raise StateError(f"it is damaged, with {missing} missing")
    unknown = sorted(completed.keys() - set(names))
    if unknown:
        raise StateError(f"it is damaged, with unknown entries {unknown}")
    return completed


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
    contents = Contents(
        partition=saved["partition"],
        cores=saved["cores"],
        core_gram=saved["core_gram"],
        quality=saved["quality"],
        k=int(saved["k"]),
        embedding_dim=int(saved["embedding_dim"]),
        kernel_code=int(saved["kernel_code"]),
    )
    return _checked(contents)
