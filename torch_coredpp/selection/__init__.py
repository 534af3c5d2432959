"""Choose a subset in one call. Start at `select`, `duplicates` or `rerank`."""

from .duplicates import Duplicates, deduplicate
from .rerank import rerank
from .select import nearest_picks, select
from .splitting import split

__all__ = ["Duplicates", "deduplicate", "nearest_picks", "rerank", "select", "split"]
