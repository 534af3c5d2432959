"""A module that holds a coreset and its kernel as buffers, and saves and loads them."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor, nn

from ..kernels import BUILT_IN, RBF, Kernel
from ..support.precision import KeepsPrecision, full_precision, without_gradients
from . import state
from .settings import Settings
from .two_stage import Coreset, assemble

__all__ = ["StoredCoreset"]

_TABLES = [field.name for field in dataclasses.fields(Coreset)]
# Saved states hold these places, so a new kernel goes at the end.
_KERNEL_CODES = ("custom", "rbf", "cosine", "linear", "precomputed")


class StoredCoreset(KeepsPrecision):
    """The state of a `CoreDPP`. Every table is a buffer, so nothing derived can go stale."""

    partition: Tensor
    cores: Tensor
    core_kernel: Tensor
    core_gram: Tensor
    quality: Tensor
    kernel: Kernel

    def __init__(self, settings: Settings, kernel: Kernel) -> None:
        super().__init__()
        self.settings = settings
        self.kernel = kernel
        self.embedding_dim = 0
        for name, empty in _empty_tables(torch.get_default_device()).items():
            self.register_buffer(name, empty, persistent=name in state.SAVED_BUFFERS)

    @property
    def k(self) -> int:
        """The size of a draw."""
        return self.settings.k

    @property
    def num_items(self) -> int:
        """N, or 0 before a fit."""
        return len(self.partition)

    @property
    def num_cores(self) -> int | None:
        """M, or before a fit what was asked for."""
        return len(self.cores) or self.settings.num_cores

    @property
    def is_fitted(self) -> bool:
        """Whether there is a coreset to draw from."""
        return self.num_items > 0

    @property
    def device(self) -> torch.device:
        """Where the buffers are, and where the work is done."""
        return self.partition.device

    @property
    def coreset(self) -> Coreset:
        """The present tables."""
        if not self.is_fitted:
            raise RuntimeError(
                "This CoreDPP is not fitted yet. Call fit(embeddings) or load a state first."
            )
        return Coreset(**self._tables(_TABLES))

    def _tables(self, names: Any) -> dict[str, Tensor]:
        return {name: self._buffers[name] for name in names}  # type: ignore[misc]

    def _install(self, tables: dict[str, Tensor], **attributes: Any) -> None:
        # One call into C, which Ctrl-C cannot split.
        vars(self).update(attributes, _buffers={**self._buffers, **tables})

    def _kernel_name(self) -> str:
        names = [name for name, kind in BUILT_IN.items() if type(self.kernel) is kind]
        return names[0] if names else "custom"

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        code = _KERNEL_CODES.index(self._kernel_name())
        header = state.header(self._tables(state.SAVED_BUFFERS), self.k, self.embedding_dim, code)
        destination.update({prefix + name: value for name, value in header.items()})

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: Any,
        strict: bool,
        missing_keys: list[str],
        *_: Any,
    ) -> None:
        found = _under(state_dict, prefix)
        if found:
            self._restore(found)
        else:
            missing_keys.extend(prefix + name for name in self.state_dict() if "." not in name)

    @full_precision
    @without_gradients()
    def _restore(self, found: dict[str, Any]) -> None:
        """Check all of the state, the kernel's part too, before any of it is taken."""
        saved = {name: value for name, value in found.items() if "." not in name}
        state.verify(saved)
        kernel = self._kernel_for(int(saved["kernel_code"]), _under(found, "kernel."))
        k, tables = int(saved["k"]), _empty_tables(self.device)
        if len(saved["partition"]):
            partition, cores, gram, quality = (
                saved[name].to(self.device, copy=True)
                for name in ("partition", "cores", "core_gram", "quality")
            )
            try:
                coreset = assemble(partition, cores, gram, quality if len(quality) else None, k, 1)
            except ValueError as error:
                state.refuse(f"it is damaged ({error})")
            tables = vars(coreset)
        settings = self.settings
        if settings.num_cores is not None and settings.num_cores < k:
            init = settings.init if isinstance(settings.init, str) else "kmeans++"
            settings = dataclasses.replace(settings, num_cores=None, init=init)
        settings = dataclasses.replace(settings, k=k)
        self.kernel = kernel
        self._install(tables, settings=settings, embedding_dim=int(saved["embedding_dim"]))

    def _kernel_for(self, code: int, saved: dict[str, Any]) -> Kernel:
        """The kernel that can take the `saved` entries. A built-in one is made if need be."""
        if not 0 <= code < len(_KERNEL_CODES):
            state.refuse(f"its kernel code {code} is unknown", "Upgrade torch_coredpp.")
        name, present, kernel = _KERNEL_CODES[code], self._kernel_name(), self.kernel
        if name != present:
            if "custom" in (name, present):
                state.refuse(
                    f"it was saved with a {name} kernel, and this module has a {present} one",
                    "Build CoreDPP with the kernel that it was saved with.",
                )
            kernel = BUILT_IN[name]().to(self.device)
        expected = kernel.state_dict() if isinstance(kernel, nn.Module) else {}
        if _shapes(expected) != _shapes(saved):
            state.refuse(f"its kernel has {_shapes(saved)} where {_shapes(expected)} is expected")
        if isinstance(kernel, RBF) and not (
            0 <= saved["base"] < math.inf and saved["log_factor"].isfinite()
        ):
            state.refuse("it is damaged, since its bandwidth is not a positive number")
        return kernel


def _empty_tables(device: torch.device) -> dict[str, Tensor]:
    forms = dict.fromkeys(_TABLES, (torch.float64, 1)) | state.SAVED_BUFFERS
    return {
        name: torch.empty((0,) * ndim, dtype=dtype, device=device)
        for name, (dtype, ndim) in forms.items()
    }


def _under(entries: dict[str, Any], prefix: str) -> dict[str, Any]:
    return {key.removeprefix(prefix): entries[key] for key in entries if key.startswith(prefix)}


def _shapes(entries: dict[str, Any]) -> dict[str, tuple[int, ...] | None]:
    return {
        name: tuple(value.shape) if isinstance(value, Tensor) else None
        for name, value in entries.items()
    }
