"""A module's buffers: a public copy of its private coreset, and how that is saved and loaded."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ..kdpp.sampling import count_blocks, whole_matrix
from ..kernels import BUILT_IN, RBF, Kernel, kind_of
from ..saving import SavedByRecord
from ..support.precision import destination, full_precision, precise_device, warn, without_gradients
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
# The tables of a `Coreset` that can be read from the module, as when they were buffers.
TABLES = (
    "core_rank",
    "masses",
    "members",
    "starts",
    "cumulative",
    "eigenbasis",
    "log_normalizer",
    "part_probs",
)

_TO_CHANGE = (
    "To change the fit, call rebuild, set_quality or load_state_dict. For parts of your own, make "
    "a CoreDPP with init=partition."
)


class CoresetBuffers(SavedByRecord, nn.Module):
    """Holds a coreset twice: in private, for draws, and in buffers, for torch and its wrappers.

    Others may broadcast, average or cast the buffers, and draws never read them.

    Reading or setting a buffer changes no other, so a loader may set them one at a time. When the
    fit is next used, moved or saved, `_reconcile` adopts changed buffers if they hold a whole
    coreset, as after a load or DDP's broadcast. Otherwise it writes the module's own over them, and
    raises or warns if that undoes an assignment.

    A `state_dict` of any released format loads into a module of any size, and is checked whole
    before any of it is taken.
    """

    partition: Tensor
    cores: Tensor
    core_kernel: Tensor
    kernel: Kernel
    embedding_dim: int

    # What the buffers should hold, the tables derived from that, and how the buffers last looked.
    _private: dict[str, Tensor]
    _derived: Coreset | None = None
    _buffer_versions: list[tuple[Any, ...]] | None = None
    _checksums: tuple[Tensor, Tensor] | None = None
    # The buffers that have been assigned to since the last `_reconcile`.
    _assigned: frozenset[str] = frozenset()

    def __init__(self, settings: Settings, kernel: Kernel, device: torch.device) -> None:
        super().__init__()
        self.settings = settings
        self.kernel = kernel
        self._adopt(empty_contents(settings.k, 0), precise_device(device))

    @property
    def k(self) -> int:
        """The number of items in a draw."""
        if len(self._assigned) == len(NAMES):
            # A loader has finished, and its fit may have another k.
            self._reconcile()
        return self.settings.k

    @property
    def num_items(self) -> int:
        """The number of items, N, or 0 before a fit."""
        return len(self.partition)

    @property
    def num_cores(self) -> int | None:
        """The number of parts and cores, M, or before a fit the number that was asked for."""
        return len(self.cores) or self.settings.num_cores

    @property
    def blocks(self) -> int | None:
        """The number of blocks, or before a fit the number that was asked for."""
        if not self.is_fitted:
            return self.settings.blocks
        return count_blocks(self._public()[NAMES.index("core_kernel")])

    @property
    def is_fitted(self) -> bool:
        """Whether there is a coreset to draw from."""
        return self.num_items > 0

    @property
    def device(self) -> torch.device:
        """The device that holds the buffers and does the work."""
        return self._public()[0].device

    @property
    def coreset(self) -> Coreset:
        """The tables that draws read. Their layout is private, and may change."""
        self._notice_changes()
        # A write through `.data` leaves no mark, but it does change the checksum.
        if self._checksums is not None and not torch.equal(*self._checksums):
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

    @property
    def core_gram(self) -> Tensor:
        """A copy of the (M, M) kernel among the cores, before it is rescaled by the parts."""
        return self._as_one_matrix(self._copy_of_table("core_gram"))

    def reset_parameters(self) -> None:
        """Fill any buffers that were left unwritten, as for a module that a checkpoint lacks."""
        self._reconcile(tells_of_loss=False)

    def __getattr__(self, name: str) -> Any:
        try:
            value = super().__getattr__(name)
        except AttributeError:
            if name not in TABLES or "_private" not in vars(self):
                raise
            return self._copy_of_table(name)
        if name == "core_kernel":
            return self._as_one_matrix(value)
        return value

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in NAMES:
            super().__setattr__(name, value)
            return
        if not isinstance(value, Tensor):
            raise TypeError(f"{name} must be a tensor, got {type(value).__name__}. {_TO_CHANGE}")
        # torch would read the attribute first, and so join a kernel's blocks into one matrix.
        self._buffers[name] = value
        self._assigned |= {name}
        self._buffer_versions = None

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        """As on any module.

        :meta private:
        """
        _make_way(name, self._buffers)
        super().register_buffer(name, tensor, persistent)

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        """As on any module.

        :meta private:
        """
        _make_way(name, self._parameters)
        super().register_parameter(name, param)

    def add_module(self, name: str, module: nn.Module | None) -> None:
        """As on any module.

        :meta private:
        """
        _make_way(name, self._modules)
        super().add_module(name, module)

    def _as_one_matrix(self, kernel: Any) -> Tensor:
        if kernel.ndim == 3:
            return whole_matrix(kernel, len(self.cores))
        return kernel

    def _copy_of_table(self, name: str) -> Any:
        """A copy, since a write to one table would put it out of step with the others."""
        if not self.is_fitted:
            return self.core_kernel.new_empty(0)
        table = getattr(self.coreset, name)
        if isinstance(table, Tensor):
            return table.clone()
        return table

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *TABLES})

    def _notice_changes(self) -> None:
        if self._buffer_versions != _buffer_versions(self._public()):
            self._reconcile()

    def _own_entries(self) -> dict[str, Tensor]:
        """What the buffers should hold. Unlike those, these have values on the meta device too."""
        self._reconcile()
        return dict(self._private)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "CoresetBuffers":
        """The coreset follows the device, and ignores casts."""
        self._reconcile()
        device, shared = destination(fn, self.device)
        ours = {id(tensor) for tensor in self._public()}

        def convert(tensor: Tensor) -> Tensor:
            if id(tensor) in ours:
                return tensor
            return fn(tensor)

        super()._apply(convert, recurse)
        if device != self.device:
            self._publish(self._private, None, device)
        if shared:
            for tensor in self._public():
                tensor.share_memory_()
        return self

    def _public(self) -> list[Tensor]:
        return [self._buffers[name] for name in NAMES]  # type: ignore[misc]

    def _kernel_code(self) -> int:
        kind = kind_of(self.kernel)
        if isinstance(kind, str):
            return KERNEL_CODES.index(kind)
        return KERNEL_CODES.index("custom")

    def _own_kernel(self) -> Kernel:
        """The kernel, or a copy if its bandwidth was chosen for another module, which keeps it."""
        kernel = self.kernel
        if self.is_fitted or type(kernel) is not RBF or kernel.base.is_meta:
            return kernel
        if kernel.bandwidth is not None and kernel.wants_bandwidth():
            return copy.deepcopy(kernel)
        return kernel

    def _require_values(self) -> None:
        if self.device.type == "meta":
            raise RuntimeError(
                "This CoreDPP is on the meta device. Call to_empty(device=...) or load a state."
            )

    @full_precision
    @without_gradients()
    def _reconcile(self, tells_of_loss: bool = True) -> None:
        """Make the buffers and the coreset agree again, and tell if that undoes an assignment."""
        public = dict(zip(NAMES, self._public(), strict=True))
        assigned = self._assigned
        changed = set()
        if not any(tensor.is_meta for tensor in public.values()):
            changed = {name for name in NAMES if not _same(public[name], self._private[name])}
        if not changed:
            self._buffer_versions = _buffer_versions(public.values())
            self._checksums = _checksums(public, self._private)
            self._assigned = frozenset()
            return

        lost = changed & assigned
        # `core_kernel` and `format_version` follow from these.
        if changed & {"partition", "cores", "record"}:
            if self._adopt_buffers(public):
                return
        elif "record" in assigned:
            # A loader has set the present fit again, perhaps in another precision.
            lost = set()
        self._publish(self._private, self._derived, self.device)

        # A loader gives unwritten memory to a module that its checkpoint lacks, and to its kernel.
        is_unwritten = bool(lost) and assigned == set(NAMES)
        if is_unwritten and isinstance(self.kernel, RBF):
            self.kernel.refill_buffers()
        if lost and tells_of_loss:
            self._tell_of_loss(lost, is_unwritten)

    def _adopt_buffers(self, public: dict[str, Tensor]) -> bool:
        """Take up the coreset in the buffers, if they hold one. A blend of two is none."""
        try:
            contents = decode(public)
            if "record" not in self._assigned or contents.kernel_code == self._kernel_code():
                self._adopt(contents, self.device)
                return True
        except StateError:
            return False
        self._publish(self._private, self._derived, self.device)
        raise StateError(
            "its buffers were saved with another kind of kernel",
            "Build CoreDPP with the kernel that it was saved with, or call load_state_dict.",
        )

    def _tell_of_loss(self, names: set[str], is_unwritten: bool) -> None:
        if not is_unwritten:
            raise RuntimeError(
                f"Cannot use what was assigned to {' and '.join(sorted(names))}, since the buffers "
                f"no longer held one whole fit. The module has gone back to its own. {_TO_CHANGE}"
            )
        if self.is_fitted:
            warn(
                UserWarning(
                    "The buffers that were loaded hold no whole fit, so this CoreDPP keeps its "
                    "own. If the checkpoint lacks the module, call its reset_parameters(). "
                    "Otherwise the checkpoint is damaged, so load an intact copy."
                )
            )

    def _adopt(self, contents: Contents, device: torch.device) -> None:
        """Take up saved or broadcast `contents`, with their k."""
        settings = self.settings
        if settings.num_cores is not None and settings.num_cores < contents.k:
            settings = replace(settings, num_cores=None)
            if not isinstance(settings.init, str):
                settings = replace(settings, init="kmeans++")
        coreset = None
        if len(contents.partition):
            coreset = _derive(contents, device)
        self._install(coreset, contents.embedding_dim, device, replace(settings, k=contents.k))

    @without_gradients()
    def _install(
        self, coreset: Coreset | None, dim: int, device: torch.device, settings: Settings
    ) -> None:
        """Make `coreset` the present one, or with None leave the module unfitted."""
        if coreset is None:
            contents = empty_contents(settings.k, self._kernel_code())
            entries = encode(contents, contents.core_gram)
        else:
            contents = Contents(
                partition=coreset.partition,
                cores=coreset.cores,
                core_gram=coreset.core_gram,
                quality=coreset.quality,
                k=settings.k,
                embedding_dim=dim,
                kernel_code=self._kernel_code(),
            )
            entries = encode(contents, coreset.core_kernel)
        self._publish(entries, coreset, device, settings=settings, embedding_dim=dim)

    @without_gradients()
    def _publish(
        self,
        private: dict[str, Tensor],
        derived: Coreset | None,
        device: torch.device,
        **attributes: Any,
    ) -> None:
        """Set the private entries, their copies in the buffers and other `attributes`, at once."""
        public = {name: entry.to(device, copy=True).contiguous() for name, entry in private.items()}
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
            _assigned=frozenset(),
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
        """Take the coreset from `state`, and leave in its place what torch can copy as usual."""
        found = _under(state, prefix)
        # A subclass may have entries of its own.
        others = {*self._parameters, *self._buffers, "_extra_state"} - {*NAMES}
        ours = {name: found[name] for name in found if "." not in name and name not in others}
        has_a_coreset = bool(ours.keys() & (KNOWN_NAMES - {"format_version"}))
        has_no_values = getattr(ours.get("record"), "is_meta", False)
        if not has_a_coreset or has_no_values:
            return
        contents = read(ours)
        device = self.device
        if device.type == "meta" or metadata.get("assign_to_params_buffers"):
            device = precise_device(ours["format_version"].device)
        present = self.kernel
        self.kernel = self._kernel_for(contents.kernel_code, _under(found, "kernel."), device)
        try:
            self._adopt(contents, device)
        except StateError:
            self.kernel = present
            raise
        for name in ours:
            del state[prefix + name]
        for name in NAMES:
            state[prefix + name] = self._buffers[name]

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
        expected = {}
        if isinstance(kernel, nn.Module):
            expected = _shapes(kernel.state_dict())
        if expected != _shapes(saved):
            raise StateError(f"its kernel has {_shapes(saved)} where {expected} is expected")
        if isinstance(kernel, RBF):
            is_finite = all(value.isfinite().all() for value in saved.values())
            if not is_finite or saved["base"] < 0:
                raise StateError("it is damaged, since its bandwidth is not a positive number")
            if kernel.base.is_meta:
                kernel.to_empty(device=device)
        return kernel


@full_precision
@without_gradients()
def _derive(contents: Contents, device: torch.device) -> Coreset:
    """The tables of `contents`, whose kernel was checked when it was fitted."""
    quality = None
    if len(contents.quality):
        quality = contents.quality.to(device)
    partition = contents.partition.to(device)
    cores = contents.cores.to(device)
    gram = contents.core_gram.to(device)
    try:
        return assemble(partition, cores, gram, quality, contents.k, tolerance=1)
    except ValueError as error:
        raise StateError(f"it is damaged ({error})") from None


def _make_way(name: str, registry: dict[str, Any]) -> None:
    """torch refuses a name that can be read already, but a subclass's own comes before a table."""
    if name in TABLES:
        registry.setdefault(name, None)


def _buffer_versions(tensors: Iterable[Tensor]) -> list[tuple[Any, ...]]:
    """What changes when a tensor is replaced, written to, cast or moved, and costs no wait."""
    return [(id(t), t.is_inference() or t._version, t.dtype, t.device) for t in tensors]


def _checksums(
    public: dict[str, Tensor], private: dict[str, Tensor]
) -> tuple[Tensor, Tensor] | None:
    if public["record"].is_meta:
        return None
    return public["record"][:STAMP], private["record"][:STAMP]


def _same(a: Tensor, b: Tensor) -> bool:
    return (a.dtype, a.device) == (b.dtype, b.device) and torch.equal(a, b)


def _under(entries: dict[str, Any], prefix: str) -> dict[str, Any]:
    return {key.removeprefix(prefix): entries[key] for key in entries if key.startswith(prefix)}


def _shapes(entries: dict[str, Any]) -> dict[str, tuple[int, ...] | None]:
    """Their shapes. That of a single number does not matter."""
    shapes: dict[str, tuple[int, ...] | None] = {}
    for name, value in entries.items():
        if not isinstance(value, Tensor):
            shapes[name] = None
        elif value.numel() == 1:
            shapes[name] = ()
        else:
            shapes[name] = tuple(value.shape)
    return shapes
