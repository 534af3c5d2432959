"""Choose a subset in one call. Start at `select`, `duplicates` or `rerank`."""

from ..duplicates.deduplication import Duplicates, deduplicate
from ..duplicates.splitting import split
from .rerank import rerank
from .select import nearest_picks, select

__all__ = ["Duplicates", "deduplicate", "nearest_picks", "rerank", "select", "split"]
