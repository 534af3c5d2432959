"""Saving and loading a module: all of a state is checked before any of it is taken."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from ..kernels import BUILT_IN, RBF, Kernel
from ..support.precision import precise_device, without_gradients
from .formats import KNOWN_NAMES, read
from .sealed import KERNEL_CODES, SealedCoreset
from .state import NAMES, StateError, decode, kernel_code_in

__all__ = ["StoredCoreset"]


class StoredCoreset(SealedCoreset):
    """A `state_dict` of any released format loads into a module of any size."""

    def _save_to_state_dict(self, *arguments: Any) -> None:
        self._reconcile()
        # The user may have assigned another kernel since the coreset was sealed.
        if not self._public()[-1].is_meta and kernel_code_in(self._sealed) != self._kernel_code():
            self._adopt(decode(self._sealed), self.device)
        super()._save_to_state_dict(*arguments)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        # As the last hook, it sees the state after the user's own have edited it.
        with self._register_load_state_dict_pre_hook(self._take):
            super()._load_from_state_dict(*arguments)

    @without_gradients()
    def _take(self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *_: Any) -> None:
        """Take the coreset from `state`, and leave in its place what torch can copy as usual."""
        found = _under(state, prefix)
        # A subclass may have entries of its own.
        others = {*self._parameters, *self._buffers, "_extra_state"} - {*NAMES}
        own = {name: found[name] for name in found if "." not in name and name not in others}
        if not own.keys() & (KNOWN_NAMES - {"format_version"}) or getattr(
            own.get("record"), "is_meta", False
        ):
            return
        contents, device = read(own), self.device
        if device.type == "meta" or metadata.get("assign_to_params_buffers"):
            device = precise_device(own["format_version"].device)
        present = self.kernel
        self.kernel = self._kernel_for(contents.kernel_code, _under(found, "kernel."), device)
        try:
            self._adopt(contents, device)
        except StateError:
            self.kernel = present
            raise
        for name in own:
            del state[prefix + name]
        state.update(
            (prefix + name, tensor) for name, tensor in zip(NAMES, self._public(), strict=True)
        )

    def _kernel_for(self, code: int, saved: dict[str, Any], device: torch.device) -> Kernel:
        """The kernel that can take the `saved` entries. A built-in one is made if need be."""
        if not 0 <= code < len(KERNEL_CODES):
            raise StateError(f"its kernel code {code} is unknown", "Upgrade torch_coredpp.")
        name, present, kernel = (
            KERNEL_CODES[code],
            KERNEL_CODES[self._kernel_code()],
            self._own_kernel(),
        )
        if name != present:
            if "custom" in (name, present):
                raise StateError(
                    f"it was saved with a {name} kernel, and this module has a {present} one",
                    "Build CoreDPP with the kernel that it was saved with.",
                )
            kernel = BUILT_IN[name]().to(device)
        expected = _shapes(kernel.state_dict() if isinstance(kernel, nn.Module) else {})
        if expected != _shapes(saved):
            raise StateError(f"its kernel has {_shapes(saved)} where {expected} is expected")
        if isinstance(kernel, RBF):
            if not (
                0 <= saved["base"] < math.inf
                and all(value.isfinite().all() for value in saved.values())
            ):
                raise StateError("it is damaged, since its bandwidth is not a positive number")
            if kernel.base.is_meta:
                kernel.to_empty(device=device)
        return kernel


def _under(entries: dict[str, Any], prefix: str) -> dict[str, Any]:
    return {key.removeprefix(prefix): entries[key] for key in entries if key.startswith(prefix)}


def _shapes(entries: dict[str, Any]) -> dict[str, tuple[int, ...] | None]:
    """Their shapes. That of a single number does not matter."""
    return {
        name: tuple(value.shape) * (value.numel() != 1) if isinstance(value, Tensor) else None
        for name, value in entries.items()
    }
