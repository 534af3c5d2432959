"""The name under which pickled samplers hold their embeddings."""

from .items.rows import Rows

__all__ = ["Rows"]
