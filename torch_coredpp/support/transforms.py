"""Working beside autograd and `torch.func`: plain tensors, and gradients in closed form."""

import contextlib
from collections.abc import Callable, Sequence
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
    return with_gradients(value, [source], lambda *inputs: [rule(*inputs)], *saved)


def with_gradients(
    value: Tensor,
    sources: Sequence[Tensor | None],
    rule: Callable[..., Sequence[Tensor | None]],
    *saved: Tensor | None,
) -> Tensor:
    """`with_gradient` for several `sources`. The `rule` gives a gradient or None for each."""
    if not any(map(needs_gradient, sources)):
        return value.clone()
    formula = _Transformable if in_transform() else _Formula
    return formula.apply(rule, len(sources), value, *sources, *saved)


def needs_gradient(source: Tensor | None) -> bool:
    """Whether there is a tensor, and autograd follows it."""
    return source is not None and source.requires_grad


class _Formula(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Tensor:
        _Transformable.setup_context(ctx, inputs, None)
        return inputs[2].clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        tensors = ctx.saved_tensors
        sources = tensors[: ctx.num_sources]
        saved = tensors[ctx.num_sources :]
        with torch.no_grad():
            gradients = list(ctx.rule(upstream, *saved))
        for position, gradient in enumerate(gradients):
            if gradient is not None and torch.is_grad_enabled():
                gradients[position] = _LastDerivative.apply(gradient, upstream, *sources)
        return None, None, None, *gradients, *(None for _ in saved)


class _Transformable(_Formula):
    """The form that `torch.func` needs, which is slower to call."""

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        return inputs[2].clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.rule, ctx.num_sources = inputs[:2]
        ctx.save_for_backward(*inputs[3:])


class _LastDerivative(torch.autograd.Function):
    """Ties a gradient to what it depends on, so that differentiating it raises.

    `once_differentiable` ties it only to the upstream gradient. Where that is a constant, autograd
    would take this gradient for a constant too, and give a wrong second derivative in silence.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(gradient: Tensor, *causes: Tensor | None) -> Tensor:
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
