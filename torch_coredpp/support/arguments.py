"""Checks of plain arguments. Each error names the cause and the remedy."""

import operator
from collections.abc import Sequence
from typing import Any

import torch


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    """`value` as an int of at least `minimum`."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {value!r}. Pass an int.")
    count = operator.index(value)
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {name}={count}.")
    return count


def as_seed(value: Any) -> int:
    """`value` as a seed, which may be negative."""
    return as_count(value, "seed", -(1 << 63))


def as_choice(value: Any, name: str, choices: Sequence[str]) -> str:
    """`value`, if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name}={value!r}. Use one of {', '.join(map(repr, choices))}.")
    return value


def as_shape(sample_shape: Any) -> tuple[int, ...]:
    """An int or a sequence of ints as a shape."""
    if type(sample_shape) is tuple and not sample_shape:
        return ()
    sizes = sample_shape if isinstance(sample_shape, Sequence) else (sample_shape,)
    return tuple(as_count(size, "sample_shape", 0) for size in sizes)


def check_k(k: int, count: int, what: str = "items", name: str = "k") -> None:
    """Refuse subsets larger than the ground set."""
    if k > count:
        remedy = f"Use {name} between 1 and {count}." if count else "Pass more items."
        raise ValueError(f"{name}={k} is more than the {count} {what}. {remedy}")


def check_generator(generator: Any) -> None:
    """Refuse a seed or another library's generator in place of torch's."""
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(
            f"generator must be a torch.Generator, got {generator!r}. "
            "Pass torch.Generator().manual_seed(seed)."
        )
