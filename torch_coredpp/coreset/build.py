"""Moved to `fit`."""

from .fit import build

__all__ = ["build"]
