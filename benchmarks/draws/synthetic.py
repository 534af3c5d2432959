"""Clusters of any size."""

from pathlib import Path

import numpy as np

_BLOCK = 100_000


def write_clusters(path: Path, count: int, dim: int) -> Path:
    """200 Gaussian clusters whose sizes follow Zipf's law."""
    random = np.random.default_rng(0)
    centres, shares = random.standard_normal((200, dim)), 1 / np.arange(1, 201)
    rows = np.lib.format.open_memmap(path, "w+", np.float32, (count, dim))
    for start in range(0, count, _BLOCK):
        block = rows[start : start + _BLOCK]
        block[:] = random.standard_normal(block.shape, np.float32)
        block += random.choice(centres, len(block), p=shares / shares.sum())
    rows.flush()
    return path
