"""Read a `state_dict` of any released format."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .state import FORMAT_VERSION, NAMES, Contents, StateError, checksum, consistent, decode

__all__ = ["KNOWN_NAMES", "read"]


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
    contents, shown = decode(state), state["core_kernel"]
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
    held = {name: state[name].detach().cpu().clone() for name in _VERSION_1}
    if int(held.pop("checksum")) != checksum(value.numpy() for value in held.values()):
        raise StateError("it is damaged or was edited, since its checksum does not match")
    values = (held[name] if held[name].ndim else int(held[name]) for name in Contents._fields)
    return consistent(Contents._make(values))
