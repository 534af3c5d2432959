"""A kernel that is held as a factor: L = F Fᵀ, for F = diag(quality) × features of r columns.

The r × r matrix FᵀF has the kernel's nonzero eigenvalues, and F maps its eigenvectors to the
kernel's. That is the dual form of Kulesza and Taskar, 2012. Set-up takes O(N r²).
"""

# The overrides are documented on `ExactKernel`.
# ruff: noqa: D102

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ..saving import Record
from ..support.memory import chunk_slices, require_memory
from ..support.precision import TINY
from ..support.transforms import with_gradient
from . import probabilities
from .factor import Factor
from .greedy import rows_in
from .kernel import (
    Condition,
    ExactKernel,
    Project,
    check_enough_items,
    greedy_picks,
    runs_of_kernels,
)
from .polynomials import log_polynomial_table
from .sampling import choose_eigenvectors
from .spectrum import (
    ACCURACY,
    CAP,
    EPSILON,
    Spectrum,
    deciding_level,
    is_too_wide,
    noise_level,
    rounding,
    visible_level,
)
from .tall import RUN, TallBasis


class LowRankKernel(ExactKernel):
    """The kernels of a `factor`. Make them with `decomposed`.

    Args:
        shape: The batch shape that the factors flatten.
        factor: Its transform projects out any given items.
        capped: The factor whose dual has the `spectrum`. It has the same law.
        spectrum: Of (G, r, r) duals.
    """

    def __init__(
        self, shape: torch.Size, factor: Factor, capped: Factor, spectrum: Spectrum
    ) -> None:
        self.shape = shape
        self.spectrum = spectrum
        self._factor = factor
        self._capped = capped

    @classmethod
    def decomposed(cls, shape: torch.Size, factor: Factor, k: int | None) -> "LowRankKernel":
        """Prepare draws of k items, or of any size. A rank below k is refused."""
        _check_rank(factor.features.shape[2], k)
        return cls(shape, factor, *_decompose(factor, k))

    def matrix(self) -> Tensor:
        features, quality, transform = self._factor
        count, num_items = quality.shape
        require_memory(
            12 * count * num_items**2,
            quality.device,
            f"The kernel matrix of {num_items:,} items",
            "Work with the features instead. No method of the distribution needs the matrix.",
        )
        rows = features.double() * quality.unsqueeze(2)
        if transform is not None:
            rows = rows @ transform
        return (rows @ rows.mT).view(*self.shape, num_items, num_items)

    def ranks(self) -> Tensor:
        return _ranks(self._factor)

    def log_minors(self, subsets: Tensor, groups: Tensor, valid: Tensor | None = None) -> Tensor:
        size = subsets.shape[-1]
        rank = self._factor.features.shape[2]
        flat = subsets.reshape(-1, size)
        groups = groups.reshape(-1)
        valid = (
            torch.ones_like(flat, dtype=torch.bool) if valid is None else valid.reshape(-1, size)
        )
        logs = [self.values.new_empty(0)]
        for some in chunk_slices(len(flat), rank * (size + rank), flat.device):
            # No more than r rows can be independent.
            items, flags = flat[some, :rank], valid[some, :rank]
            rows, lengths = self._rows(groups[some], items, flags)
            quality = self._factor.quality[groups[some].unsqueeze(1), items].double()
            is_impossible = (flags & (quality == 0)).any(1) | valid[some, rank:].any(1)
            log_quality = quality.masked_fill(~flags | (quality == 0), 1).log().sum(1)
            own = _log_volumes(rows, lengths, flags) + 2 * log_quality
            logs.append(own.masked_fill(is_impossible | own.isinf(), -math.inf))
        return torch.cat(logs).view(subsets.shape[:-1])

    def inclusion_probs(self) -> Tensor:
        probs = self._capped.forms(probabilities.normalizer_slopes(self.spectrum))
        # Rounding may leave them just out of range, which must not cost them their gradient.
        probs.detach().clamp_(0, 1)
        return probs.view(*self.shape, -1)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        values = self.values
        k = self._log_table.shape[1] - 1
        what = f"Making {len(values) * count:,} draws of k={k} at once"
        require_memory(40 * len(values) * count * k, values.device, what, "Draw fewer at a time.")
        chosen = choose_eigenvectors(self._log_table, count, generator)
        is_used = chosen.new_zeros(values.numel(), dtype=torch.bool)
        is_used.index_fill_(0, chosen.view(-1), True)
        subsets = [
            project(chosen[kernels.start * count : kernels.stop * count], generator)
            for kernels, project in self.projections(is_used.view_as(values))
        ]
        return torch.cat(subsets).view(len(values), count, k)

    def projections(self, is_used: Tensor) -> Iterator[tuple[slice, Project]]:
        # Only the eigenvectors in use are formed, and those of many kernels share one basis.
        width = max(1, int(is_used.count_nonzero(1).max()))
        used = is_used.byte().topk(width).indices
        whitening = self.spectrum.vectors * self.values.rsqrt().nan_to_num(posinf=0).unsqueeze(1)
        whitening = whitening.gather(2, used.unsqueeze(1).expand(-1, whitening.shape[1], -1))
        numbers = torch.arange(used.numel(), device=used.device).view_as(used)
        columns = torch.zeros_like(is_used, dtype=torch.long).scatter_(1, used, numbers).view(-1)
        for kernels in runs_of_kernels(len(used), width * self._factor.quality.shape[1]):
            yield kernels, self._sampler(kernels, whitening[kernels], columns)

    @torch.no_grad()
    def greedy(self, k: int) -> Tensor:
        factor = self._factor._replace(features=self._factor.features.double())
        count, num_items = factor.quality.shape
        runs = runs_of_kernels(count, 4 * k * num_items)
        return torch.cat([_greedy_run(factor, kernels, k) for kernels in runs])

    def conditioned(self, condition: Condition, k: int | None) -> "LowRankKernel":
        """The features, less their projection on those of the given items."""
        shape, groups, given, valid, is_out = condition
        features, quality, transform = self._factor
        if len(features) > 1:
            features = features[groups]
        quality = quality[groups].masked_fill(is_out, 0)
        check_enough_items(quality > 0, k)
        if transform is not None:
            transform = transform[groups]
        if valid.any():
            rest = _complement(self._rows(groups, given, valid)[0], valid)
            transform = rest if transform is None else transform @ rest
        return self.decomposed(shape, Factor(features, quality, transform), k)

    def record(self) -> Record:
        return {
            "spectrum": self.spectrum.record(),
            "shape": tuple(self.shape),
            "features": self._factor.features,
            "quality": self._factor.quality,
            "transform": self._factor.transform,
            "capped_quality": self._capped.quality,
            "capped_transform": self._capped.transform,
        }

    @classmethod
    def from_record(cls, record: Record) -> "LowRankKernel":
        """The kernel that gave `record`."""
        factor = Factor(record["features"], record["quality"], record["transform"])
        capped = Factor(factor.features, record["capped_quality"], record["capped_transform"])
        spectrum = Spectrum.from_record(record["spectrum"])
        return cls(torch.Size(record["shape"]), factor, capped, spectrum)

    @cached_property
    def _log_table(self) -> Tensor:
        assert self.spectrum.k is not None
        return log_polynomial_table(self.values, self.spectrum.k)

    def _rows(self, groups: Tensor, items: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
        """The (B, n, r) rows of (B, n) `items` without their qualities, and zeros if not `valid`.

        It also returns their lengths before any projection.
        """
        features, _, transform = self._factor
        rows = features[groups.unsqueeze(1) % len(features), items].double() * valid.unsqueeze(2)
        lengths = torch.linalg.vector_norm(rows.detach(), dim=2)
        if transform is not None:
            rows = rows @ transform[groups]
        return rows, lengths

    @torch.no_grad()
    def _sampler(self, kernels: slice, whitening: Tensor, columns: Tensor) -> Project:
        """For the eigenvectors F × `whitening` of some kernels, which are numbered by `columns`."""
        features = self._factor.features_of(kernels).squeeze(0)
        quality = self._capped.quality[kernels].unsqueeze(1)
        count, _, width = whitening.shape
        num_items = quality.shape[2]
        vectors = features.new_empty(
            count, width, num_items + -num_items % RUN, dtype=torch.float32
        )
        vectors[..., num_items:] = 0
        maps = whitening.mT.contiguous()
        for items in chunk_slices(num_items, 4 * count * width, features.device):
            rows = features[..., items, :].double()
            if self._capped.transform is not None:
                # As for the dual, so that both see the same rounding in a heavy row.
                rows = rows.expand(count, -1, -1) @ self._capped.transform[kernels]
            vectors[..., items] = (maps @ rows.mT).mul_(quality[..., items].double())
        basis = TallBasis(vectors.flatten(0, 1).T)
        first = kernels.start * width
        return lambda chosen, generator: basis.draw(columns[chosen] - first, generator)


def _decompose(factor: Factor, k: int | None) -> tuple[Factor, Spectrum]:
    """A factor of the same law whose dual hides nothing in its rounding, and that spectrum.

    Directions that every draw takes anyway are shrunk to a cap. That divides every minor that
    counts by the same number.
    """
    dual = factor.dual()
    values, vectors = torch.linalg.eigh(dual.detach())
    # The rounding in a row is a share of its length before any projection.
    mass = values.sum(1, keepdim=True)
    if factor.transform is not None:
        mass = _row_lengths(factor).square_().sum(1, keepdim=True)
    if k is not None and not (mass < CAP * deciding_level(values, k)).all():
        _check_rank(int(_ranks(factor).min()), k)

    capped = factor
    log_excess = values.new_zeros(len(values))
    while True:
        level = visible_level(values, k)
        is_hidden = EPSILON**2 * mass > ACCURACY * level
        if is_hidden.any():
            return _with_lower_qualities(factor, k, mass.masked_fill(~is_hidden, math.inf))
        if not is_too_wide(values, level).any():
            break
        shrink = (CAP * level / values.clamp_min(TINY)).clamp_max(1)
        transform = vectors * shrink.sqrt().unsqueeze(1)
        if capped.transform is not None:
            transform = capped.transform @ transform
        capped = factor._replace(transform=transform)
        log_excess -= shrink.log().sum(1)
        dual = capped.dual()
        values, vectors = torch.linalg.eigh(dual.detach())

    values = values * (values > noise_level(values))
    drawable = torch.ones_like(values, dtype=torch.bool)
    # The gradient in a heavy row's features magnifies the rounding of the eigenvectors.
    is_accurate = not factor.features.requires_grad or bool((EPSILON * mass < level).all())
    spectrum = Spectrum(k, dual, values, vectors, drawable, rank=values.shape[1])
    return capped, replace(spectrum, log_excess=log_excess, is_accurate=is_accurate)


def _with_lower_qualities(factor: Factor, k: int | None, mass: Tensor) -> tuple[Factor, Spectrum]:
    """`_decompose`, where even the rounding of the heaviest rows outweighs the light ones.

    Those rows are scaled down. That is right only if they are independent, and so always drawn.
    """
    shrink = (mass.sqrt() / CAP / _row_lengths(factor)).clamp_max(1)
    capped, spectrum = _decompose(factor._replace(quality=factor.quality * shrink), k)
    assert spectrum.log_excess is not None
    log_excess = spectrum.log_excess - 2 * shrink.log().sum(1)
    return capped, replace(spectrum, log_excess=log_excess, is_accurate=False)


def _check_rank(rank: int, k: int | None) -> None:
    if k is not None and rank < k:
        raise ValueError(
            f"The features of the items that can be drawn have rank {rank}, so they cannot tell "
            f"{k} items apart. Lower k, or use features with more independent columns."
        )


def _lengths(features: Tensor) -> Tensor:
    return torch.linalg.vector_norm(features.detach(), dim=2, dtype=torch.float64)


def _row_lengths(factor: Factor) -> Tensor:
    """(G, N) the lengths of the rows with their qualities, before any transform."""
    return factor.quality.detach() * _lengths(factor.features)


@torch.no_grad()
def _ranks(factor: Factor) -> Tensor:
    """(G,) the ranks of the factors, once the rows that have any quality are of unit length."""
    lengths = _lengths(factor.features)
    counts = _row_lengths(factor).square_() > 0
    values = torch.linalg.eigvalsh(factor._replace(quality=counts / lengths.clamp_min(TINY)).dual())
    noise = rounding(values.shape[1]) * counts.sum(1, keepdim=True)
    return (values > noise).sum(1)


def _triangle(rows: Tensor, valid: Tensor) -> Tensor:
    """(B, n, n) an upper Cholesky factor of the rows' Gram matrix, up to signs.

    It is read from the rows, since forming that matrix would square their rounding. Rows that are
    not `valid` are zeros, come last, and get a 1.
    """
    triangle = torch.geqrf(rows.detach().mT)[0][:, : rows.shape[1]].triu()
    return triangle + (~valid).diag_embed()


def _log_volumes(rows: Tensor, lengths: Tensor, valid: Tensor) -> Tensor:
    """(B,) log det X Xᵀ for the `valid` among (B, n, r) `rows`, or -inf if they are dependent."""
    triangle = _triangle(rows, valid)
    heights = triangle.diagonal(dim1=1, dim2=2).abs()
    singular = (heights <= rounding(rows.shape[2]) * lengths).any(1)
    logs = (2 * heights.log().sum(1)).masked_fill(singular, -math.inf)
    return with_gradient(logs, rows, _volume_gradient, rows, triangle, singular)


def _volume_gradient(upstream: Tensor, rows: Tensor, triangle: Tensor, singular: Tensor) -> Tensor:
    solved = torch.linalg.solve_triangular(triangle.mT, rows, upper=False)
    solved = torch.linalg.solve_triangular(triangle, solved, upper=True)
    return 2 * upstream[:, None, None] * solved.masked_fill(singular[:, None, None], 0)


def _complement(rows: Tensor, valid: Tensor) -> Tensor:
    """(B, r, r) projections on what the `valid` among the independent (B, n, r) `rows` leave."""
    size = rows.shape[2]
    # The first factor makes the rows orthonormal, and the second carries the gradient.
    units = torch.linalg.solve_triangular(_triangle(rows, valid).mT, rows, upper=False)
    factor = torch.linalg.cholesky(units @ units.mT + (~valid).diag_embed())
    units = torch.linalg.solve_triangular(factor, units, upper=False)
    return torch.eye(size, dtype=rows.dtype, device=rows.device) - units.mT @ units


def _greedy_run(factor: Factor, kernels: slice, k: int) -> Tensor:
    """(g, k) the greedy picks of some `kernels` of a `factor` whose features are float64."""
    features = factor.features_of(kernels)
    scores = 2 * factor.quality[kernels].double().log().unsqueeze(1)
    diagonal = _lengths(features).square().unsqueeze(1).expand_as(scores)
    residuals = diagonal
    inner = torch.eye(features.shape[2], dtype=features.dtype, device=features.device)
    if factor.transform is not None:
        inner = factor.transform[kernels] @ factor.transform[kernels].mT
        residuals = Factor(features, torch.ones_like(scores[:, 0])).forms(inner).unsqueeze(1)
    features_of = rows_in(features)

    def rows_of(picks: Tensor) -> Tensor:
        own = features_of(picks.view(len(features), 1, -1)).view(len(picks), 1, -1)
        return (own @ inner) @ features.squeeze(0).mT

    return greedy_picks(rows_of, residuals, diagonal, scores, k)
