"""Choose a subset in one call: a file for each method."""

from .rerank import rerank
from .select import select

__all__ = ["rerank", "select"]
