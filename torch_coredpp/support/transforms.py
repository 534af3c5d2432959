"""Plain work inside `torch.func`, whose tensors are wrappers that NumPy cannot view."""

import contextlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

__all__ = ["host_array", "in_transform", "plain_tensors", "small_steps"]


def in_transform() -> bool:
    """Whether a function of `torch.func` is running."""
    return bool(torch._C._are_functorch_transforms_active())


def small_steps() -> Any:
    """Inference mode, which makes small operations cheaper. Copy what is to leave it."""
    return torch.no_grad() if in_transform() else torch.inference_mode()


def plain_tensors() -> Any:
    """A context in which new tensors are not wrapped."""
    return torch._C._DisableFuncTorch() if in_transform() else contextlib.nullcontext()


def host_array(values: Tensor) -> np.ndarray[Any, Any]:
    """The values for NumPy. Those of a CPU tensor are shared."""
    while torch._C._functorch.is_functorch_wrapped_tensor(values):
        values = torch._C._functorch.get_unwrapped(values)
    with plain_tensors():
        return values.detach().cpu().numpy()
