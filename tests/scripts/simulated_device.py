"""A second device that computes on the CPU, and refuses to mix with it just as CUDA does.

Registering a backend cannot be undone, so this runs in a process of its own.
"""

import contextlib

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("simulated")
DEVICE = torch.device("simulated", 0)
aten = torch.ops.aten
# These take CPU indices for a tensor on another device.
INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
lacks_float64 = False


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
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    on_device = any(isinstance(tensor, Simulated) for tensor in tensors)
    if kwargs.get("device") is not None:
        on_device, kwargs = kwargs["device"].type == DEVICE.type, kwargs | {"device": "cpu"}
        if on_device and kwargs.get("generator") is not None:
            raise RuntimeError(f"{operation} mixes devices: its generator is on the CPU")
    elif on_device and operation is not aten.copy_.default:
        checked = [args[0], *args[2:3]] if operation.overloadpacket in INDEXING else tensors
        if any(not isinstance(tensor, Simulated) and tensor.ndim for tensor in checked):
            raise RuntimeError(f"{operation} mixes devices")
    floats = any(tensor.is_floating_point() for tensor in tensors)
    if (
        on_device
        and floats
        and operation.overloadpacket is aten.cumsum
        and torch.are_deterministic_algorithms_enabled()
    ):
        raise RuntimeError("cumsum is not deterministic, as on CUDA in torch 2.4")
    if lacks_float64 and on_device and kwargs.get("non_blocking"):
        raise RuntimeError("a copy that does not block may read freed memory, as on MPS")
    if lacks_float64 and on_device and operation.overloadpacket is aten.index_copy_:
        raise RuntimeError("index_copy_ has no kernel, as on MPS before torch 2.8")
    leaves = isinstance(args[0], Simulated) if args else False
    if lacks_float64 and leaves and kwargs.get("dtype") == torch.float64:
        raise RuntimeError(f"{operation} casts to float64 on the device, or while leaving it")
    plain_args, plain_kwargs = tree_map(lambda leaf: getattr(leaf, "held", leaf), (args, kwargs))
    originals = {id(getattr(tensor, "held", tensor)): tensor for tensor in tensors}

    def wrap(result):
        if not isinstance(result, torch.Tensor):
            return result
        if operation._schema.is_mutable and id(result) in originals:
            return originals[id(result)]
        if not on_device:
            return result
        if lacks_float64 and result.dtype == torch.float64:
            raise RuntimeError(f"{operation} makes float64 on a device that has none")
        inference = tensors[0].is_inference() if operation.is_view else result.is_inference()
        with torch.inference_mode(inference):
            return Simulated(result.resolve_conj().resolve_neg())

    return tree_map(wrap, operation(*plain_args, **plain_kwargs))


class Factories(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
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


@contextlib.contextmanager
def simulation():
    with PythonValues(), Factories():
        yield


if __name__ == "__main__":
    import pytest

    from tests.integration.scenarios import SCENARIOS, WITHOUT_FLOAT64
    from torch_coredpp.support import precision

    with simulation():
        with pytest.raises(RuntimeError, match="mixes devices"):
            torch.ones(2, device=DEVICE) + torch.ones(2)
        for scenario in SCENARIOS:
            scenario(DEVICE)
            print(scenario.__name__)
        lacks_float64 = True
        with pytest.raises(RuntimeError, match="while leaving"):
            torch.ones(2, device=DEVICE).to("cpu", torch.float64)
        precision.WITHOUT_FLOAT64.add(DEVICE.type)
        for scenario in WITHOUT_FLOAT64:
            scenario(DEVICE)
            print(scenario.__name__)
