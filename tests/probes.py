"""Watch what torch is asked to do."""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode


class LargestAllocation(TorchDispatchMode):
    bytes = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not operation.is_view:
            self.bytes = max(self.bytes, result.numel() * result.element_size())
        return result


class ValueReads(TorchDispatchMode):
    """Counts the operations that must wait for a device, since they need its values."""

    NAMES = frozenset(
        (
            "_local_scalar_dense",
            "item",
            "is_nonzero",
            "nonzero",
            "equal",
            "masked_select",
            "bincount",
            "_unique2",
            "_linalg_check_errors",
        )
    )
    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name = operation.overloadpacket.__name__
        masked = name.startswith("index") and isinstance(args[1], list | tuple)
        masked = masked and any(getattr(i, "dtype", None) == torch.bool for i in args[1])
        self.count += name in self.NAMES or masked
        return operation(*args, **(kwargs or {}))


class Transfers(TorchFunctionMode):
    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count += function in (torch.Tensor.tolist, torch.Tensor.cpu, torch.Tensor.numpy)
        return function(*args, **(kwargs or {}))


def synchronisations(call):
    with Transfers() as transfers, ValueReads() as reads:
        call()
    return transfers.count + reads.count
