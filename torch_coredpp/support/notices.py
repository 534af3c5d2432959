"""Warnings that point at the user's own line, however deep they arise."""

import contextlib
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

__all__ = ["HELD", "unheard", "warn"]

# The outermost public call holds them, and issues them as it returns.
HELD: ContextVar[list[Warning] | None] = ContextVar("held warnings", default=None)


def warn(warning: Warning) -> None:
    """Issue `warning`, or leave it to the public call that is running."""
    if (held := HELD.get()) is None:
        warnings.warn(warning, stacklevel=2)
    else:
        held.append(warning)


@contextlib.contextmanager
def unheard() -> Iterator[None]:
    """Drop the warnings of work that the user did not ask for."""
    token = HELD.set([])
    try:
        yield
    finally:
        HELD.reset(token)
