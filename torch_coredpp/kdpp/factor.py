"""Sums over the rows of a tall factor F = diag(quality) × features × transform, with gradients.

The G factors of a batch are never formed. Their float64 rows are made a chunk at a time, once for
a value and once for its gradient. Where all share their features, a chunk's outer products serve
them all in one matrix product.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..support.memory import chunk_slices
from ..support.transforms import needs_gradient, with_gradients

# Beyond so many columns, few outer products fit in a chunk, and sharing them saves little.
_WIDEST_SHARED = 64


class Chunk(NamedTuple):
    """Some `items` of some `kernels`: their (g, n, r) or shared (1, n, r) rows, and qualities."""

    kernels: slice
    items: slice
    rows: Tensor
    quality: Tensor

    def gram(self, weights: Tensor) -> Tensor:
        """(g, r, r) the sum of the rows' outer products, with (g, n) `weights`."""
        if self._is_shared:
            return (weights @ self._outer_products()).unflatten(1, (self.rows.shape[2], -1))
        return (self.rows * weights.unsqueeze(2)).mT @ self.rows

    def forms(self, matrices: Tensor) -> Tensor:
        """(g, n) x M xᵀ for each row x, and each of the (g, r, r) `matrices`."""
        if self._is_shared:
            return matrices.flatten(1) @ self._outer_products().T
        return (self.rows @ matrices).mul_(self.rows).sum(2)

    def row_gradient(self, weights: Tensor, matrices: Tensor) -> Tensor:
        """The gradient in the rows of the sum of the `forms`, with (g, n) `weights`."""
        if self._is_shared:
            for_each_row = (weights.T @ matrices.flatten(1)).view(-1, *matrices.shape[1:])
            return 2 * (self.rows.transpose(0, 1) @ for_each_row).transpose(0, 1)
        return (self.rows @ matrices) * (2 * weights).unsqueeze(2)

    @property
    def _is_shared(self) -> bool:
        return len(self.rows) < len(self.quality)

    def _outer_products(self) -> Tensor:
        rows = self.rows[0]
        return (rows.unsqueeze(2) * rows.unsqueeze(1)).flatten(1)


class Factor(NamedTuple):
    """G factors of N rows and r columns.

    Attributes:
        features: (G, N, r), or (1, N, r) if they are shared.
        quality: (G, N).
        transform: (G, r, r) float64, or None for the identity.
    """

    features: Tensor
    quality: Tensor
    transform: Tensor | None = None

    def dual(self) -> Tensor:
        """(G, r, r) FᵀF, which has the nonzero eigenvalues of the kernel F Fᵀ."""
        with torch.no_grad():
            dual = self._weighted_dual(None, self.quality)
        return with_gradients(dual, self, partial(_dual_gradients, _wanted(self)), *self)

    def forms(self, matrices: Tensor) -> Tensor:
        """(G, N) f M fᵀ for each row f of F, and the symmetric (G, r, r) `matrices`."""
        with torch.no_grad():
            forms = matrices.new_empty(self.quality.shape)
            for chunk in self._chunks():
                own = chunk.forms(matrices[chunk.kernels])
                forms[chunk.kernels, chunk.items] = own.mul_(chunk.quality.square())
        rule = partial(_forms_gradients, _wanted(self))
        return with_gradients(forms, (*self, matrices), rule, *self, matrices)

    def features_of(self, kernels: slice) -> Tensor:
        """(g, N, r) the features of some kernels, or (1, N, r) the shared ones."""
        return self.features if len(self.features) == 1 else self.features[kernels]

    def _chunks(self) -> Iterator[Chunk]:
        count, num_items = self.quality.shape
        rank = self.features.shape[2]
        device = self.features.device
        is_shared = len(self.features) == 1 and self.transform is None
        # An outer product has r² entries, and the kernels' own copies of its row have G × r.
        if is_shared and rank <= min(2 * count, _WIDEST_SHARED):
            for items in chunk_slices(num_items, max(4 * rank**2, count), device):
                rows = self.features[:, items].double()
                yield Chunk(slice(None), items, rows, self.quality[:, items].double())
            return
        for kernels in chunk_slices(count, 4 * num_items * rank, device):
            for items in chunk_slices(num_items, 4 * rank, device):
                quality = self.quality[kernels, items].double()
                rows = self.features_of(kernels)[:, items].double().expand(len(quality), -1, -1)
                if self.transform is not None:
                    rows = rows @ self.transform[kernels]
                yield Chunk(kernels, items, rows, quality)

    def _weighted_dual(self, weights: Tensor | None, like: Tensor) -> Tensor:
        """Fᵀ diag(weights) F. It has any dimension that `vmap` has added to `like`."""
        rank = self.features.shape[2]
        dual = like.new_zeros(len(self.quality), rank, rank, dtype=torch.float64)
        for chunk in self._chunks():
            own = chunk.quality.square()
            if weights is not None:
                own = own * weights[chunk.kernels, chunk.items]
            dual[chunk.kernels] += chunk.gram(own)
        return (dual + dual.mT) / 2

    def _gradients(
        self, wanted: list[bool], matrices: Tensor, weights: Tensor | None
    ) -> list[Tensor | None]:
        """The `wanted` gradients of the sum of all `forms`, with any (G, N) `weights`."""
        like = matrices if weights is None else weights
        by_features, by_quality, by_transform = (
            like.new_zeros(part.shape, dtype=part.dtype) if part is not None and wants else None
            for part, wants in zip(self, wanted, strict=True)
        )
        for chunk in self._chunks():
            kernels, items = chunk.kernels, chunk.items
            weighted = chunk.quality
            if weights is not None:
                weighted = weighted * weights[kernels, items]
            if by_quality is not None:
                by_quality[kernels, items] = 2 * weighted * chunk.forms(matrices[kernels])
            if by_features is None and by_transform is None:
                continue
            by_rows = chunk.row_gradient(weighted * chunk.quality, matrices[kernels])
            if by_transform is not None:
                by_transform[kernels] += self.features_of(kernels)[:, items].double().mT @ by_rows
            if by_features is not None:
                if self.transform is not None:
                    by_rows = by_rows @ self.transform[kernels].mT
                own = self._replace(features=by_features).features_of(kernels)[:, items]
                own += by_rows.sum_to_size(own.shape)
        return [by_features, by_quality, by_transform]


def _wanted(factor: Factor) -> list[bool]:
    return [needs_gradient(part) for part in factor]


def _dual_gradients(wanted: list[bool], upstream: Tensor, *parts: Tensor) -> list[Tensor | None]:
    return Factor(*parts)._gradients(wanted, (upstream + upstream.mT) / 2, None)


def _forms_gradients(wanted: list[bool], upstream: Tensor, *saved: Tensor) -> list[Tensor | None]:
    *parts, matrices = saved
    factor = Factor(*parts)
    by_matrices = factor._weighted_dual(upstream, upstream)
    return [*factor._gradients(wanted, matrices, upstream), by_matrices]
