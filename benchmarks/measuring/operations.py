"""Count torch's operations, and the arithmetic of its products and factorisations."""

from collections import Counter
from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

# Multiplications and additions, as multiples of the cube of a matrix's side.
_CUBIC = {
    "_linalg_eigh": 9,
    "linalg_cholesky_ex": 1 / 3,
    "cholesky_inverse": 2 / 3,
    "linalg_inv_ex": 2,
    "_linalg_det": 2 / 3,
}
_PRODUCTS = ("mm", "bmm", "addmm", "addmm_", "baddbmm", "baddbmm_", "matmul")


class Operations(TorchDispatchMode):
    """Counts by dtype. Views are left out, since they launch nothing on a GPU."""

    def __init__(self) -> None:
        super().__init__()
        self.calls = Counter()
        self.arithmetic = Counter()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        name = operation.overloadpacket.__name__
        first = result[0] if isinstance(result, tuple | list) and result else result
        if isinstance(first, Tensor) and not operation.is_view:
            self.calls[first.dtype] += 1
            if name in _PRODUCTS:
                self.arithmetic[first.dtype] += 2 * first.numel() * args[-2].shape[-1]
            elif name in _CUBIC:
                vectors = name != "_linalg_eigh" or len(args) < 3 or args[2]
                share = _CUBIC[name] if vectors else 4 / 3
                self.arithmetic[first.dtype] += share * args[0].numel() * args[0].shape[-1]
        return result


def count(job: Callable[[], object]) -> Operations:
    with Operations() as operations:
        job()
    return operations


def float64_share(counts: Counter) -> float:
    return counts[torch.float64] / max(counts.total(), 1)
