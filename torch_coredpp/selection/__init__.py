"""Choose a subset in one call: a file for each method."""

from .select import select

__all__ = ["select"]
