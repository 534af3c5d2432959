"""Diverse batches from a stream, one window of items at a time."""

# The pickles of 0.1.0 name the class by this module.
from .dataset import DiverseStream as DiverseStream
from .dataset import diverse_stream

__all__ = ["diverse_stream"]
