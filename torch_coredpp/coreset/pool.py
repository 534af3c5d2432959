"""The pool of candidates, which is in `draws`."""

from .draws import as_pool, draw_pool, pool_coreset

__all__ = ["as_pool", "draw_pool", "pool_coreset"]
