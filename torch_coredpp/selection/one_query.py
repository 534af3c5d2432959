"""`rerank` for one plain query on the host, where torch's overhead would be most of the cost."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..items.candidates import FLOAT32_LENGTHS, TIER_GAP
from ..support.transforms import host_array

__all__ = ["rerank_on_host"]

_FLOATS = (np.float32, np.float64, torch.float32, torch.float64)
# Squares of scores within this range of sizes are ordinary numbers.
_SPANS = (1e-100, 1e100)


def rerank_on_host(
    embeddings: Any, scores: Any, k: int, weight: float, floor: float
) -> list[int] | None:
    """The picks under the cosine kernel, or None for a query that needs checks or care.

    That is one with unusual values, or whose picks come near the `floor` of the residuals.
    """
    rows, values = _view(embeddings), _view(scores)
    if rows is None or values is None or rows.ndim != 2 or values.shape != rows.shape[:1]:
        return None
    if rows.size == 0:
        return None
    squares, values = np.einsum("ij,ij->i", rows, rows), values.astype(np.float64)
    low, high = float(values.min()), float(values.max())
    if not (
        FLOAT32_LENGTHS[0] ** 2 < squares.min() <= squares.max() < FLOAT32_LENGTHS[1] ** 2
        and _SPANS[0] < high - low < _SPANS[1]
        and not 0 < TIER_GAP * np.minimum(high - values, values - low).max() < high - low
    ):
        return None
    values -= values.sum() / len(values)
    values *= weight * (len(values) / values.dot(values)) ** 0.5
    # With lengths taken out of the scores, plain products serve as the cosine kernel.
    values -= np.log(squares)
    residuals, floors, picks = squares, floor * squares, []
    factor = np.empty((min(k, len(rows)), len(rows)), rows.dtype)
    for step in range(len(factor)):
        picks.append(pick := int((values + np.log(residuals)).argmax()))
        if (pivot := residuals.item(pick)) < 10 * floors.item(pick):
            return None
        if step + 1 < len(factor):
            values[pick] = -np.inf
            row = rows.dot(rows[pick]) - factor[:step, pick].dot(factor[:step])
            row = np.multiply(row, pivot**-0.5, out=factor[step])
            residuals = np.maximum(residuals - row * row, floors)
    return picks


def _view(values: Any) -> np.ndarray[Any, Any] | None:
    if type(values) is np.ndarray:
        return values if values.dtype in _FLOATS[:2] else None
    plain = type(values) is Tensor and values.is_cpu and values.layout == torch.strided
    return host_array(values) if plain and values.dtype in _FLOATS[2:] else None
