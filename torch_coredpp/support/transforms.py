"""Working beside autograd and `torch.func`: plain tensors, and gradients in closed form."""

import contextlib
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor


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
    """`value`, whose gradient in `source` is `rule(upstream, *saved)`. A second one raises."""
    if not source.requires_grad:
        return value.clone()
    if in_transform():
        return _Transformable.apply(rule, value, source, *saved)
    return _Formula.apply(rule, value, source, *saved)


class _Formula(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Tensor:
        _Transformable.setup_context(ctx, inputs, None)
        return inputs[1].clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        source, *saved = ctx.saved_tensors
        with torch.no_grad():
            gradient = ctx.rule(upstream, *saved)
        if torch.is_grad_enabled():
            gradient = _LastDerivative.apply(gradient, source, upstream)
        return None, None, gradient, *(None for _ in saved)


class _Transformable(_Formula):
    """The form that `torch.func` needs, which is slower to call."""

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        return inputs[1].clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.rule = inputs[0]
        ctx.save_for_backward(*inputs[2:])


class _LastDerivative(torch.autograd.Function):
    """Ties a gradient to what it depends on, so that differentiating it raises.

    `once_differentiable` ties it only to the upstream gradient. Where that is a constant, autograd
    would take this gradient for a constant too, and give a wrong second derivative in silence.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(gradient: Tensor, source: Tensor, upstream: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> NoReturn:
        raise RuntimeError(
            "The probabilities of CoreDPP, KDPP and DPP have first derivatives only. Detach the "
            "first gradient, or use diversity_loss, which can be differentiated twice."
        )
