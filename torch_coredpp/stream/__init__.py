"""Diverse batches from a stream, one window of items at a time."""

# Old pickles name the class by this module.
from .dataset import DiverseStream as DiverseStream
from .dataset import diverse_stream

__all__ = ["diverse_stream"]
