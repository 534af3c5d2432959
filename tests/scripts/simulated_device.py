"""A second device that computes on the CPU, and refuses to mix with it just as CUDA does.

It also counts what it is asked to do. Registering a backend cannot be undone, so this runs in a
process of its own.
"""

import contextlib
import weakref
from dataclasses import dataclass
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("simulated")
DEVICE = torch.device("simulated", 0)
aten = torch.ops.aten
# These take CPU indices for a tensor on another device.
INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
PRODUCTS = (aten.mm, aten.bmm, aten.addmm, aten.addmm_, aten.baddbmm, aten.baddbmm_)
# The host needs a value, a size or a status from these.
WAITING = (
    *(aten._local_scalar_dense, aten.equal, aten.nonzero, aten.masked_select, aten.bincount),
    *(aten._unique2, aten.unique_consecutive, aten._linalg_eigh, aten._linalg_check_errors),
    aten.cholesky_inverse,
)
# What CUDA refuses in deterministic mode, in some torch from 2.4 on, given the arguments.
NOT_DETERMINISTIC = {
    aten.cumsum: lambda values, *_: values.is_floating_point(),
    aten.cumsum_: lambda values, *_: values.is_floating_point(),
    aten.kthvalue: lambda *_: True,
    aten.median: lambda _, *dim: bool(dim),
    aten.nanmedian: lambda _, *dim: bool(dim),
    aten.bincount: lambda _, weights=None, *__: weights is not None,
    aten.histc: lambda *_: True,
    aten.put_: lambda *_: True,
    aten.scatter_reduce: lambda *arguments: "prod" in arguments[4:],
    aten.scatter_reduce_: lambda *arguments: "prod" in arguments[4:],
}
# CUDA compiles these at run time, which fails where NVRTC is missing. A determinant calls `prod`.
NEED_NVRTC = (
    aten.prod,
    aten.lgamma,
    aten.lgamma_,
    aten.linalg_det,
    aten._linalg_det,
    aten.linalg_slogdet,
    aten._linalg_slogdet,
)
# A batched triangular solve is silently wrong on CUDA beyond so many columns.
MOST_SOLVED_COLUMNS = 524_280
# CUDA decomposes a batch of larger matrices than this one by one.
LARGEST_BATCHED_EIGH = 32
lacks_float64 = False
forbids_waits = False
is_compiled = False
counting = []


def tensors_in(values):
    """Those among an operation's arguments or results. torch's pytrees take most of a run."""
    found = []
    for value in values:
        if isinstance(value, torch.Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += tensors_in(value)
    return found


def map_tensors(function, value):
    if isinstance(value, torch.Tensor):
        return function(value)
    if type(value) in (list, tuple):
        return type(value)([map_tensors(function, entry) for entry in value])
    return value


def plain(tensor):
    return getattr(tensor, "held", tensor)


@dataclass
class Counts:
    """Launches are a lower bound, since a sort or a factorisation is several kernels."""

    launches: int = 0
    waits: int = 0
    peak: int = 0
    held: int = 0
    # Multiplications in matrix products.
    products: int = 0
    float64_products: int = 0
    host_products: int = 0
    result: object = None

    def note(self, operation, args, kwargs, results, on_device):
        kind = operation.overloadpacket
        inputs = tensors_in(args)
        work = results[0].numel() * args[-1].shape[-2] if kind in PRODUCTS else 0
        if not (on_device or any(isinstance(t, Simulated) for t in inputs)):
            self.host_products += work
            return
        self.products += work
        self.float64_products += work if work and args[-1].dtype == torch.float64 else 0
        self.waits += waits(operation, args, kwargs, on_device)
        if kind is aten._linalg_eigh and args[0].shape[-1] > LARGEST_BATCHED_EIGH:
            self.launches += args[0].shape[:-2].numel() - 1
        if operation.is_view or kind is aten._unsafe_view:
            return
        self.launches += "empty" not in kind.__name__ and any(t.numel() for t in results)
        for storage in (
            t.untyped_storage() for t in results if on_device and not operation._schema.is_mutable
        ):
            self.hold(storage.nbytes())
            weakref.finalize(storage, self.hold, -storage.nbytes())

    def hold(self, size):
        self.held += size
        self.peak = max(self.peak, self.held)


def waits(operation, args, kwargs, on_device):
    """Whether the host waits for the device in this operation."""
    kind = operation.overloadpacket
    inputs = tensors_in(args)
    if not (on_device or any(isinstance(tensor, Simulated) for tensor in inputs)):
        return False
    sides = {isinstance(tensor, Simulated) for tensor in inputs if tensor.ndim}
    by_mask = kind in INDEXING and any(getattr(t, "dtype", None) == torch.bool for t in args[1])
    crosses = len(sides | {on_device}) > 1 and not kwargs.get("non_blocking")
    return kind in WAITING or by_mask or crosses


def refuse_faults_of_cuda(operation, args):
    kind = operation.overloadpacket
    if kind in NEED_NVRTC:
        raise RuntimeError(f"{operation} needs NVRTC on CUDA")
    if kind in (aten.sort, aten.argsort) and args[0].dtype == torch.bool:
        raise RuntimeError(f"{operation} cannot sort booleans on CUDA before torch 2.6")
    if kind is aten.linalg_solve_triangular:
        is_batched = max(matrix.shape[:-2].numel() for matrix in args[:2]) > 1
        if is_batched and args[1].shape[-1] > MOST_SOLVED_COLUMNS:
            raise RuntimeError(f"{operation} is wrong on CUDA for a batch with so many columns")


def fuse(operation, args, kwargs, result):
    """As in compiled code, a product that is added to something is not rounded first."""
    if not isinstance(result, Simulated) or result.dtype != torch.float32 or kwargs:
        return
    is_product = operation is aten.mul.Tensor
    signs = {aten.add.Tensor: 1, aten.sub.Tensor: -1}
    if not is_product and operation not in signs:
        return
    first, second = (torch.as_tensor(plain(value), dtype=torch.float64).detach() for value in args)
    if is_product:
        result.unrounded = (first * second, result.held._version)
        return
    terms = [first, second]
    for position, value in enumerate(args):
        exact, version = getattr(value, "unrounded", (None, None))
        if exact is not None and version == value.held._version:
            terms[position] = exact
    result.held.copy_(terms[0] + signs[operation] * terms[1])


def counted(job):
    """The `Counts` of `job()`, within a `simulation`."""
    counts = Counts()
    counting.append(counts)
    try:
        counts.result = job()
    finally:
        counting.pop()
    return counts


def as_tf32(values):
    """Rounded to the 11 bits that TF32 keeps."""
    fractions, exponents = values.frexp()
    return torch.ldexp((fractions * 2048).round() / 2048, exponents)


class Simulated(torch.Tensor):
    @staticmethod
    def __new__(cls, held):
        wrapper = cls._make_wrapper_subclass(
            cls,
            held.shape,
            held.stride(),
            held.storage_offset(),
            dtype=held.dtype,
            device=DEVICE,
        )
        wrapper.held = held
        return wrapper

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return run(operation, args, kwargs or {})


def run(operation, args, kwargs):
    tensors = tensors_in([*args, *kwargs.values()])
    on_device = any(isinstance(tensor, Simulated) for tensor in tensors)
    if kwargs.get("device") is not None:
        on_device = kwargs["device"].type == DEVICE.type
        kwargs = kwargs | {"device": "cpu"}
        if on_device and kwargs.get("generator") is not None:
            raise RuntimeError(f"{operation} mixes devices: its generator is on the CPU")
    elif on_device and operation is not aten.copy_.default:
        checked = [args[0], *args[2:3]] if operation.overloadpacket in INDEXING else tensors
        if any(not isinstance(tensor, Simulated) and tensor.ndim for tensor in checked):
            raise RuntimeError(f"{operation} mixes devices")
    if on_device:
        refuse_faults_of_cuda(operation, args)
    if forbids_waits and waits(operation, args, kwargs, on_device):
        raise RuntimeError(f"{operation} waits for the device")
    refuses = NOT_DETERMINISTIC.get(operation.overloadpacket)
    if on_device and refuses and torch.are_deterministic_algorithms_enabled() and refuses(*args):
        raise RuntimeError(f"{operation} is not deterministic on CUDA")
    if lacks_float64 and on_device and kwargs.get("non_blocking"):
        raise RuntimeError("a copy that does not block may read freed memory, as on MPS")
    if lacks_float64 and on_device and operation.overloadpacket is aten.index_copy_:
        raise RuntimeError("index_copy_ has no kernel, as on MPS before torch 2.8")
    leaves = isinstance(args[0], Simulated) if args else False
    if lacks_float64 and leaves and kwargs.get("dtype") == torch.float64:
        raise RuntimeError(f"{operation} casts to float64 on the device, or while leaving it")
    plain_args = map_tensors(plain, args)
    plain_kwargs = {name: map_tensors(plain, value) for name, value in kwargs.items()}
    originals = {id(plain(tensor)): tensor for tensor in tensors}

    def wrap(result):
        if operation._schema.is_mutable and id(result) in originals:
            return originals[id(result)]
        if not on_device:
            return result
        if lacks_float64 and result.dtype == torch.float64:
            raise RuntimeError(f"{operation} makes float64 on a device that has none")
        inference = tensors[0].is_inference() if operation.is_view else result.is_inference()
        with torch.inference_mode(inference):
            return Simulated(result.resolve_conj().resolve_neg())

    is_product = (
        on_device and operation.overloadpacket in PRODUCTS and args[-1].dtype == torch.float32
    )
    if is_product and torch.backends.cuda.matmul.allow_tf32:
        plain_args = (*plain_args[:-2], *map(as_tf32, plain_args[-2:]))
    result = operation(*plain_args, **plain_kwargs)
    for counts in counting:
        counts.note(operation, args, kwargs, tensors_in([result]), on_device)
    result = map_tensors(wrap, result)
    if is_compiled:
        fuse(operation, args, kwargs, result)
    return result


class Factories(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        # Inference mode skips the step that breaks up operations such as matmul and item.
        with self:
            is_watched = counting or forbids_waits
            result = operation.decompose(*args, **(kwargs or {})) if is_watched else NotImplemented
        if result is not NotImplemented:
            return result
        return run(operation, args, kwargs or {})


class PythonValues(TorchFunctionMode):
    """Calls that take or give Python values bypass the dispatcher."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if args and isinstance(args[0], Simulated):
            if function is torch.Tensor.tolist:
                return args[0].cpu().tolist()
            if function is torch.Tensor.new_tensor:
                return torch.tensor(args[1], dtype=args[0].dtype).to(DEVICE)
            if function is torch.Tensor.__setitem__ and not isinstance(args[2], torch.Tensor):
                args = (*args[:2], torch.tensor(args[2], dtype=args[0].dtype).to(DEVICE))
        if function is torch.tensor and kwargs.get("device") is not None:
            return function(*args, **kwargs | {"device": "cpu"}).to(kwargs["device"])
        return function(*args, **kwargs)


def set_sync_debug_mode(mode):
    global forbids_waits
    forbids_waits = mode == "error"


def compiled(function, **options):
    """Stands in for `torch.compile`. It only fuses multiplications and additions."""

    def call(*args):
        with mock.patch.dict(globals(), is_compiled=True):
            return function(*args)

    return call


@contextlib.contextmanager
def simulation():
    with (
        mock.patch.object(torch.cuda, "set_sync_debug_mode", set_sync_debug_mode),
        mock.patch.object(torch, "compile", compiled),
        PythonValues(),
        Factories(),
    ):
        yield


if __name__ == "__main__":
    import pytest

    from tests.integration.scenarios import SCENARIOS, WITH_MORE_THAN_TENSORS, WITHOUT_FLOAT64
    from torch_coredpp.support import precision

    with simulation():
        with pytest.raises(RuntimeError, match="mixes devices"):
            torch.ones(2, device=DEVICE) + torch.ones(2)
        with pytest.raises(RuntimeError, match="NVRTC"):
            torch.eye(2).to(DEVICE).det()
        with pytest.raises(RuntimeError, match="NVRTC"):
            torch.ones(2, device=DEVICE).lgamma()
        with pytest.raises(RuntimeError, match="sort booleans"):
            torch.ones(2, dtype=torch.bool, device=DEVICE).argsort(stable=True)
        wide = torch.ones(2, 1, MOST_SOLVED_COLUMNS + 1, device=DEVICE)
        with pytest.raises(RuntimeError, match="so many columns"):
            torch.linalg.solve_triangular(wide[..., :1], wide, upper=False)
        torch.use_deterministic_algorithms(True)
        with pytest.raises(RuntimeError, match="not deterministic"):
            torch.ones(2, device=DEVICE).median(0)
        for scenario in SCENARIOS + WITH_MORE_THAN_TENSORS:
            torch.use_deterministic_algorithms(True)
            scenario(DEVICE)
            print(scenario.__name__)
        torch.use_deterministic_algorithms(False)
        lacks_float64 = True
        with pytest.raises(RuntimeError, match="while leaving"):
            torch.ones(2, device=DEVICE).to("cpu", torch.float64)
        precision.WITHOUT_FLOAT64.add(DEVICE.type)
        for scenario in WITHOUT_FLOAT64:
            scenario(DEVICE)
            print(scenario.__name__)
