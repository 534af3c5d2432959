"""A module's buffers: a public copy of its private coreset, and how that is saved and loaded."""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor, nn

from ..kdpp.sampling import whole_matrix
from ..kernels import BUILT_IN, RBF, Kernel, kind_of
from ..support.precision import destination, full_precision, precise_device, without_gradients
from .draws import Coreset, assemble
from .settings import Settings
from .state import (
    KNOWN_NAMES,
    NAMES,
    STAMP,
    Contents,
    StateError,
    decode,
    empty_contents,
    encode,
    kernel_code_in,
    read,
)

# Saved states hold indices into this, so a new kernel goes at the end.
KERNEL_CODES = ("custom", "rbf", "cosine", "linear", "precomputed")
TABLES = frozenset(field.name for field in dataclasses.fields(Coreset))


class CoresetBuffers(nn.Module):
    """Others may broadcast, average or cast the buffers, and draws never read them.

    When the buffers are found changed, the module adopts them if they hold a whole coreset, as
    after DDP's broadcast or a copy. Otherwise it writes its own over them. A `state_dict` of any
    released format loads into a module of any size, and is checked whole before any of it is taken.
    """

    partition: Tensor
    cores: Tensor
    core_kernel: Tensor
    core_gram: Tensor
    kernel: Kernel
    embedding_dim: int

    # What the buffers should hold, the tables derived from that, and how the buffers last looked.
    _private: dict[str, Tensor]
    _derived: Coreset | None = None
    _buffer_versions: list[tuple[Any, ...]] | None = None
    _checksums: tuple[Tensor, Tensor] | None = None

    def __init__(self, settings: Settings, kernel: Kernel, device: torch.device) -> None:
        super().__init__()
        self.settings = settings
        self.kernel = kernel
        self._adopt(empty_contents(settings.k, 0), precise_device(device))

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
    def blocks(self) -> int | None:
        """B, or before a fit what was asked for."""
        if not self.is_fitted:
            return self.settings.blocks
        return len(shown) if (shown := self._private["core_kernel"]).ndim == 3 else 1

    @property
    def is_fitted(self) -> bool:
        """Whether there is a coreset to draw from."""
        return self.num_items > 0

    @property
    def device(self) -> torch.device:
        """Where the buffers are, and where the work is done."""
        return self._public()[0].device

    @property
    def coreset(self) -> Coreset:
        """The present tables."""
        # A write through `.data` leaves no mark, but it does change the checksum.
        if self._buffer_versions != _buffer_versions(self._public()) or (
            self._checksums and not torch.equal(*self._checksums)
        ):
            self._reconcile()
        return self._tables()

    def _draw(self, count: int, generator: torch.Generator | None) -> tuple[Coreset, Tensor]:
        """The present tables, and (count, k) draws from them, with a single wait for the device."""
        self._notice_changes()
        if self._checksums is not None and count and self.device.type != "cpu":
            # The draw waits anyway, and by then this comparison has reached the host.
            differs = torch.ne(*self._checksums).to("cpu", non_blocking=True)
            subsets = self._tables().draw(count, generator)
            if not differs.any():
                return self._tables(), subsets
        coreset = self.coreset
        return coreset, coreset.draw(count, generator)

    def _tables(self) -> Coreset:
        if self._derived is None:
            self._require_values()
            if not self.is_fitted:
                raise RuntimeError(
                    "This CoreDPP is not fitted yet. Call fit(embeddings) or load a state first."
                )
            self._derived = _derive(decode(self._private), self.device)
        return self._derived

    def _still_holds(self, coreset: Coreset) -> bool:
        """Whether no fit or load has replaced `coreset`. It does not wait for the device."""
        self._notice_changes()
        return self._derived is coreset

    def reset_parameters(self) -> None:
        """Does nothing. FSDP calls this on a module that was built on the meta device."""

    def __getattr__(self, name: str) -> Any:
        if "_private" not in vars(self) or not (name in TABLES or name in NAMES):
            return super().__getattr__(name)
        self._notice_changes()
        if name in NAMES:
            table = super().__getattr__(name)
        else:
            table = getattr(self.coreset, name) if self.is_fitted else self.core_kernel.flatten()
            # A write to one table would put it out of step with the others.
            table = table.clone() if isinstance(table, Tensor) else table
        in_blocks = isinstance(table, Tensor) and table.ndim == 3
        return whole_matrix(cast(Tensor, table), len(self.cores)) if in_blocks else table

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *TABLES})

    def _notice_changes(self) -> None:
        if self._buffer_versions != _buffer_versions(self._public()):
            self._reconcile()

    def _own_entries(self) -> dict[str, Tensor]:
        """What the buffers should hold. Unlike those, these have values on the meta device too."""
        self._reconcile()
        return self._private

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "CoresetBuffers":
        """The coreset follows the device, and ignores casts."""
        self._reconcile()
        device, shared = destination(fn, self.device)
        own = set(map(id, self._public()))
        super()._apply(lambda tensor: tensor if id(tensor) in own else fn(tensor), recurse)
        if device != self.device:
            self._publish(self._private, None, device)
        for tensor in self._public() if shared else ():
            tensor.share_memory_()
        return self

    def _public(self) -> list[Tensor]:
        return [self._buffers[name] for name in NAMES]  # type: ignore[misc]

    def _kernel_code(self) -> int:
        kind = kind_of(self.kernel)
        return KERNEL_CODES.index(kind if isinstance(kind, str) else "custom")

    def _own_kernel(self) -> Kernel:
        """The kernel, or a copy if its bandwidth was chosen for another module, which keeps it."""
        kernel = self.kernel
        if type(kernel) is RBF and not self.is_fitted and not kernel.base.is_meta:
            return (
                copy.deepcopy(kernel) if kernel.bandwidth and kernel.wants_bandwidth() else kernel
            )
        return kernel

    def _require_values(self) -> None:
        if self.device.type == "meta":
            raise RuntimeError(
                "This CoreDPP is on the meta device. Call to_empty(device=...) or load a state."
            )

    @full_precision
    @without_gradients()
    def _reconcile(self) -> None:
        """Make the buffers and the coreset agree again."""
        public = dict(zip(NAMES, self._public(), strict=True))
        device = self.device
        if not any(tensor.is_meta for tensor in public.values()):
            changed = {name for name in NAMES if not _same(public[name], self._private[name])}
            if changed & {"partition", "cores", "record"}:
                with contextlib.suppress(StateError):
                    return self._adopt(decode(public), device)
            if changed:
                return self._publish(self._private, self._derived, device)
        self._buffer_versions = _buffer_versions(public.values())
        self._checksums = _checksums(public, self._private)
        return None

    def _adopt(self, contents: Contents, device: torch.device) -> None:
        settings = self.settings
        if settings.num_cores is not None and settings.num_cores < contents.k:
            init = settings.init if isinstance(settings.init, str) else "kmeans++"
            settings = replace(settings, num_cores=None, init=init)
        coreset = _derive(contents, device) if len(contents.partition) else None
        self._install(coreset, contents.embedding_dim, device, replace(settings, k=contents.k))

    @without_gradients()
    def _install(
        self, coreset: Coreset | None, dim: int, device: torch.device, settings: Settings
    ) -> None:
        contents = empty_contents(settings.k, self._kernel_code())
        shown = contents.core_gram
        if coreset is not None:
            tensors = {name: getattr(coreset, name) for name in Contents._fields[:4]}
            contents = contents._replace(**tensors, embedding_dim=dim)
            shown = coreset.core_kernel
        self._publish(
            encode(contents, shown), coreset, device, settings=settings, embedding_dim=dim
        )

    @without_gradients()
    def _publish(
        self,
        private: dict[str, Tensor],
        derived: Coreset | None,
        device: torch.device,
        **attributes: Any,
    ) -> None:
        public = {
            name: tensor.to(device, copy=True).contiguous() for name, tensor in private.items()
        }
        # On the meta device the values stay where they were, so nothing is lost.
        if device.type != "meta":
            private = {name: tensor.to(device) for name, tensor in private.items()}
        if derived is not None and derived.partition.device != public["partition"].device:
            derived = None
        # One call into C, which Ctrl-C cannot split.
        vars(self).update(
            attributes,
            _buffers={**self._buffers, **public},
            _private=private,
            _derived=derived,
            _buffer_versions=_buffer_versions(public.values()),
            _checksums=_checksums(public, private),
        )

    def _save_to_state_dict(self, *arguments: Any) -> None:
        self._reconcile()
        # The user may have assigned another kernel since the coreset was installed.
        if not self._public()[-1].is_meta and kernel_code_in(self._private) != self._kernel_code():
            self._adopt(decode(self._private), self.device)
        super()._save_to_state_dict(*arguments)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        # As the last hook, it sees the state after the user's own have edited it.
        with self._register_load_state_dict_pre_hook(self._take):
            super()._load_from_state_dict(*arguments)

    @without_gradients()
    def _take(self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *_: Any) -> None:
        """Take the coreset from `state`, and leave in its position what torch can copy as usual."""
        found = _under(state, prefix)
        # A subclass may have entries of its own.
        others = {*self._parameters, *self._buffers, "_extra_state"} - {*NAMES}
        own = {name: found[name] for name in found if "." not in name and name not in others}
        if not own.keys() & (KNOWN_NAMES - {"format_version"}) or getattr(
            own.get("record"), "is_meta", False
        ):
            return
        contents = read(own)
        device = self.device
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
        name = KERNEL_CODES[code]
        present = KERNEL_CODES[self._kernel_code()]
        kernel = self._own_kernel()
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


@full_precision
@without_gradients()
def _derive(contents: Contents, device: torch.device) -> Coreset:
    partition, cores, gram, quality = (tensor.to(device) for tensor in contents[:4])
    try:
        return assemble(partition, cores, gram, quality if len(quality) else None, contents.k, 1)
    except ValueError as error:
        raise StateError(f"it is damaged ({error})") from None


def _buffer_versions(tensors: Iterable[Tensor]) -> list[tuple[Any, ...]]:
    """What changes when a tensor is replaced, written to, cast or moved, and costs no wait."""
    return [(id(t), t.is_inference() or t._version, t.dtype, t.device) for t in tensors]


def _checksums(
    public: dict[str, Tensor], private: dict[str, Tensor]
) -> tuple[Tensor, Tensor] | None:
    return (
        None if public["record"].is_meta else (public["record"][:STAMP], private["record"][:STAMP])
    )


def _same(a: Tensor, b: Tensor) -> bool:
    return (a.dtype, a.device) == (b.dtype, b.device) and torch.equal(a, b)


def _under(entries: dict[str, Any], prefix: str) -> dict[str, Any]:
    return {key.removeprefix(prefix): entries[key] for key in entries if key.startswith(prefix)}


def _shapes(entries: dict[str, Any]) -> dict[str, tuple[int, ...] | None]:
    """Their shapes. That of a single number does not matter."""
    return {
        name: tuple(value.shape) * (value.numel() != 1) if isinstance(value, Tensor) else None
        for name, value in entries.items()
    }
