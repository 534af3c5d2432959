"""Working beside autograd and `torch.func`: plain tensors, and gradients in closed form."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable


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


def with_gradient(
    value: Tensor, source: Tensor, rule: Callable[..., Tensor], *saved: Tensor
) -> Tensor:
    """`value`, whose gradient in `source` is `rule(upstream, *saved)`, to first order only."""
    if not source.requires_grad:
        return value.clone()
    return (_Transformable if in_transform() else _Formula).apply(rule, value, source, *saved)


class _Formula(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Tensor:
        _Transformable.setup_context(ctx, inputs, None)
        return inputs[1].clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        return None, None, ctx.rule(upstream, *saved), *(None for _ in saved)


class _Transformable(_Formula):
    """The form that `torch.func` needs, which is slower to call."""

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        return inputs[1].clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.rule = inputs[0]
        ctx.save_for_backward(*inputs[3:])
