"""The saved form of a coreset: tensors alone, with a version and a checksum."""

import zlib
from collections.abc import Mapping
from typing import Any, NoReturn

import torch
from torch import Tensor

__all__ = ["FORMAT_VERSION", "SAVED_BUFFERS", "header", "refuse", "verify"]

FORMAT_VERSION = 1

# Name, then dtype and number of dimensions. The checksum covers them in this order.
SAVED_BUFFERS = {
    "partition": (torch.int64, 1),
    "cores": (torch.int64, 1),
    "core_gram": (torch.float64, 2),
    "quality": (torch.float64, 1),
    "core_kernel": (torch.float64, 2),
}
_SCALARS = ("format_version", "k", "embedding_dim", "kernel_code")
_CHECKED = SAVED_BUFFERS | dict.fromkeys(_SCALARS, (torch.int64, 0))
_ENTRIES = _CHECKED | {"checksum": (torch.int64, 0)}


def header(buffers: Mapping[str, Tensor], k: int, dim: int, kernel_code: int) -> dict[str, Tensor]:
    """The scalars that are saved beside `buffers`."""
    values = (FORMAT_VERSION, k, dim, kernel_code)
    scalars = {
        name: torch.tensor(value, device="cpu")
        for name, value in zip(_SCALARS, values, strict=True)
    }
    return scalars | {"checksum": torch.tensor(_checksum({**buffers, **scalars}), device="cpu")}


def refuse(reason: str, remedy: str = "Load an intact copy, or fit the module again.") -> NoReturn:
    """Raise the error that `load_state_dict` is known for."""
    raise RuntimeError(
        f"Cannot load this CoreDPP state: {reason}. The module is unchanged. {remedy}"
    )


def verify(state: Mapping[str, Any]) -> None:
    """Refuse a `state` (less the kernel's entries) that is newer than this code, or damaged."""
    version = state.get("format_version")
    if isinstance(version, Tensor) and version.numel() == 1 and version.item() > FORMAT_VERSION:
        refuse(
            f"its format version is {version.item()}, newer than version {FORMAT_VERSION}",
            "Upgrade torch_coredpp.",
        )
    if missing := sorted(_ENTRIES.keys() - state.keys()):
        refuse(f"it is damaged, with {missing} missing")
    if unknown := sorted(state.keys() - _ENTRIES.keys()):
        refuse(f"it is damaged, with unknown entries {unknown}")
    for name, (dtype, ndim) in _ENTRIES.items():
        value = state[name]
        if not isinstance(value, Tensor) or (value.dtype, value.ndim) != (dtype, ndim):
            refuse(f"it is damaged or was cast, since {name} is not a {ndim}-d tensor of {dtype}")
    if _checksum(state) != int(state["checksum"]):
        refuse("it is damaged or was edited, since its checksum does not match")
    count, size = len(state["partition"]), len(state["cores"])
    if (count or size) and not _is_consistent(state, count, size):
        refuse("it is damaged, since its partition, cores and kernel do not agree")


def _is_consistent(state: Mapping[str, Tensor], count: int, size: int) -> bool:
    """Buffers that were spoilt before saving have a good checksum, but fail here."""
    partition, cores, quality = (state[name].cpu() for name in ("partition", "cores", "quality"))
    return bool(
        1 <= state["k"] <= size <= count
        and state["core_gram"].shape == state["core_kernel"].shape == (size, size)
        and state["core_gram"].isfinite().all()
        and len(quality) in (0, count)
        and (quality.isfinite() & (quality >= 0)).all()
        and ((partition >= 0) & (partition < size)).all()
        and ((cores >= 0) & (cores < count)).all()
        and torch.equal(partition[cores], torch.arange(size, device="cpu"))
    )


def _checksum(state: Mapping[str, Tensor]) -> int:
    checksum = 0
    for name in _CHECKED:
        values = state[name].detach().cpu().contiguous().view(-1).numpy()
        little_endian = values.astype(values.dtype.newbyteorder("<"), copy=False)
        checksum = zlib.crc32(little_endian.data, checksum)
    return checksum
