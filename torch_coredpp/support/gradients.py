"""Gradients from a formula, in place of a graph of many small steps."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .transforms import in_transform

__all__ = ["with_gradient"]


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
