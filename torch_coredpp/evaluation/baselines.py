"""The samplers that the paper compares with, and uniform sampling.

Each is set up by its constructor and has `sample(sample_shape, generator=)`. All but `MCDPP` have
`log_prob`, for `total_variation`.
"""

import abc
import math
from typing import Any

import torch
from torch import Tensor

from ..clusters.kmeans import kmeans_plus_plus, lloyd
from ..coreset.draws import assemble
from ..items.convert import as_rows
from ..items.fitted_kernel import MatrixLookup, kernel_diagonal
from ..items.indices import as_subsets
from ..items.items import Items, as_items, fit_kernel
from ..kdpp.exchange import JITTER, sweep
from ..kdpp.polynomials import LeaveOut
from ..kdpp.probabilities import log_determinants_of, repeats
from ..kdpp.sampling import Eigenbasis
from ..kdpp.spectrum import noise_level
from ..kernels import KernelLike, as_kernel
from ..support.arguments import as_count, as_shape, check_generator, check_k
from ..support.memory import block_slices
from ..support.precision import TINY, full_precision, precise_device
from ..support.randomness import new_generator, uniform
from ..support.types import ArrayLike, Embeddings
from .subsets import log_subset_determinants, uniform_subsets

__all__ = ["MCDPP", "KMeansDPP", "NystromDPP", "Uniform", "potential_scale_reduction"]

# K++ runs 100 of Lloyd's steps at most, and waits for the device only between groups of them.
_STEPS_BETWEEN_CHECKS = 5
_MOST_CHECKS = 20
# NysStoch takes its landmarks in rounds. Below this share of L(y, y), a residual is rounding.
_ROUNDS = 10
_SPANNED = 1e-10
# MCDPP's diagnosis, with the paper's 10 chains and its limit of 1.1.
_CHAINS = 10
_MIXED = 1.1
_FEWEST_SWEEPS = 8
_MOST_SWEEPS = 5000


class Baseline(abc.ABC):
    """A sampler of k among `num_items` items."""

    def __init__(self, num_items: int, k: int, device: torch.device) -> None:
        self.num_items = as_count(num_items, "num_items")
        self.k = as_count(k, "k")
        self.device = device
        check_k(self.k, self.num_items)

    @full_precision
    @torch.no_grad()
    def sample(
        self, sample_shape: int | tuple[int, ...] = (), *, generator: torch.Generator | None = None
    ) -> Tensor:
        """Draw subsets: int64 of shape (*sample_shape, k)."""
        shape = as_shape(sample_shape)
        check_generator(generator)
        return self._draw(math.prod(shape), generator).view(*shape, self.k)

    @abc.abstractmethod
    def _draw(self, count: int, generator: torch.Generator | None) -> Tensor: ...

    def _checked(self, subsets: Any) -> Tensor:
        return as_subsets(subsets, self.k, self.num_items, self.device)

    def _checked_size(self, size: int, name: str) -> int:
        return min(as_count(size, name, self.k), self.num_items)


def checked_items(embeddings: Any, kernel: KernelLike) -> Items:
    """The items. An RBF with no bandwidth takes it from the data, as in `CoreDPP`."""
    rows = as_rows(embeddings)
    return fit_kernel(as_items(rows, as_kernel(kernel), precise_device(rows.device)), 1)


class Uniform(Baseline):
    """Every k of `num_items` items, with equal probability."""

    def __init__(self, num_items: int, k: int, device: torch.device | str = "cpu") -> None:
        super().__init__(num_items, k, torch.device(device))

    def log_prob(self, subsets: ArrayLike) -> Tensor:
        """The log probability of each (..., k) subset."""
        repeated = repeats(self._checked(subsets))
        level = -math.log(math.comb(self.num_items, self.k))
        logs = torch.full_like(repeated, level, dtype=torch.float64)
        return logs.masked_fill(repeated, -math.inf)

    def _draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        return uniform_subsets(count, self.num_items, self.k, generator, self.device)


class KMeansDPP(Baseline):
    """The paper's K++: k-means++ on all items, then Lloyd's steps until none moves, 100 at most.

    Args:
        embeddings: (N, ...). A precomputed kernel will not do, since centres are not items.
        k: The size of a draw.
        num_cores: The number of clusters.
        kernel: As for `CoreDPP`. Pass a module's `kernel` to compare with that module.
        seed: Makes the clusters repeatable.

    Attributes:
        partition: (N,) the cluster of each item.
        centres: (M, d) their means.
    """

    @full_precision
    @torch.no_grad()
    def __init__(
        self,
        embeddings: Embeddings,
        k: int,
        num_cores: int,
        *,
        kernel: KernelLike = "rbf",
        seed: int | None = None,
    ) -> None:
        items = checked_items(embeddings, kernel)
        if isinstance(items.kernel, MatrixLookup):
            raise ValueError(
                "K++ averages embeddings, so it takes no precomputed kernel. Pass them."
            )
        super().__init__(len(items), k, items.device)
        points = items.read(slice(None))
        origin = points.mean(0)
        points = points - origin
        size = self._checked_size(num_cores, "num_cores")
        seeds, labels = kmeans_plus_plus(points, size, new_generator(seed))
        centres = points[seeds]
        for _ in range(_MOST_CHECKS):
            before = labels
            centres, _, labels = lloyd(points, centres, labels, _STEPS_BETWEEN_CHECKS)
            if torch.equal(before, labels):
                break
        self.partition = labels
        self.centres = centres + origin
        if (clusters := len(labels.unique())) < self.k:
            raise ValueError(f"k-means found only {clusters} clusters, fewer than k={k}. Lower k.")
        gram = items.checked_gram(self.centres)
        self._coreset = assemble(labels, seeds, gram, None, self.k, items.tolerance)

    @full_precision
    def log_prob(self, subsets: ArrayLike) -> Tensor:
        """The log probability of each (..., k) subset."""
        return self._coreset.log_prob(self._checked(subsets))

    def _draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self._coreset.draw(count, generator)


class NystromDPP(Baseline):
    """The paper's NysStoch. A draw costs O(N k²).

    Landmarks come in 10 rounds, each item with a probability that follows the square of what the
    earlier rounds leave of its L(y, y). Only the M × M dual of the approximation is decomposed.

    Args:
        embeddings: (N, ...), or the matrix with `kernel="precomputed"`.
        k: The size of a draw.
        num_landmarks: M, the rank of the approximation.
        kernel: As for `CoreDPP`. Pass a module's `kernel` to compare with that module.
        seed: Makes the landmarks repeatable.

    Attributes:
        landmarks: (M,) the items chosen.
        features: (N, M) B, such that B Bᵀ is the approximation.
    """

    @full_precision
    @torch.no_grad()
    def __init__(
        self,
        embeddings: Embeddings,
        k: int,
        num_landmarks: int,
        *,
        kernel: KernelLike = "rbf",
        seed: int | None = None,
    ) -> None:
        items = checked_items(embeddings, kernel)
        super().__init__(len(items), k, items.device)
        size = self._checked_size(num_landmarks, "num_landmarks")
        self.landmarks, self.features = _approximate(items, size, new_generator(seed))
        values, vectors = torch.linalg.eigh(self.features.T @ self.features)
        kept = values > noise_level(values)
        if (rank := int(kept.sum())) < self.k:
            raise ValueError(f"The Nyström approximation has rank {rank}, below k={k}. Lower k.")
        basis = ((vectors[:, kept] * values[kept].rsqrt()).T @ self.features.T).float()
        polynomials = LeaveOut.of(values[kept], self.k)
        self._log_normalizer = polynomials.log_total
        self._eigenbasis = Eigenbasis(basis, values[kept], self.k, polynomials.radius)

    @full_precision
    def log_prob(self, subsets: ArrayLike) -> Tensor:
        """The log probability of each (..., k) subset."""
        subsets = self._checked(subsets)
        flat = subsets.reshape(-1, self.k)
        logs = self.features.new_empty(len(flat))
        for block in block_slices(len(flat), self.k * self.features.shape[1], self.device):
            rows = self.features[flat[block]]
            logs[block] = log_determinants_of(rows @ rows.mT, repeats(flat[block]))
        return logs.view(subsets.shape[:-1]) - self._log_normalizer

    def _draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self._eigenbasis.draw(count, generator)[0]


def _approximate(items: Items, size: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    rows = items.read(slice(None))
    residuals = kernel_diagonal(items.kernel, rows)
    floor = _SPANNED * residuals.max().clamp_min(TINY)
    features = rows.new_zeros(len(rows), size)
    landmarks = torch.empty(size, dtype=torch.long, device=items.device)
    step = math.ceil(size / _ROUNDS)
    for start in range(0, size, step):
        fresh = slice(start, min(start + step, size))
        exponentials = uniform((len(rows),), generator, items.device).log_().neg_()
        exponentials /= (residuals / floor).clamp_min(1e-3).square()
        exponentials.index_fill_(0, landmarks[:start], math.inf)
        landmarks[fresh] = picks = exponentials.topk(fresh.stop - start, largest=False).indices
        blocks = block_slices(len(rows), items.rows.dim, items.device)
        columns = torch.cat([items.kernel(rows[block], rows[picks]) for block in blocks])
        columns -= features[:, :start] @ features[picks, :start].T
        values, vectors = torch.linalg.eigh(columns[picks])
        whitening = vectors * values.clamp_min(floor).rsqrt() * (values > floor)
        features[:, fresh] = columns @ whitening
        residuals -= features[:, fresh].square().sum(1)
    return landmarks, features


def potential_scale_reduction(traces: Tensor) -> float:
    """Gelman and Rubin's PSRF of (chains, steps) values. It nears 1 as the chains mix."""
    chains, steps = traces.shape
    within = traces.var(1).mean()
    between = traces.mean(1).var()
    if between == 0:
        return 1.0
    return float(((steps - 1) / steps + (1 + 1 / chains) * between / within).sqrt())


class MCDPP(Baseline):
    """The paper's MCDPP. Each draw is the end of its own chain, with uniform proposals.

    Args:
        embeddings: (N, ...), or the matrix with `kernel="precomputed"`.
        k: The size of a draw.
        kernel: As for `CoreDPP`. Pass a module's `kernel` to compare with that module.
        sweeps: The length of a chain, in sweeps of k steps. By default 10 chains run until the
            PSRF of the later half of their log determinants is below 1.1, for 8 sweeps at least.
        seed: Makes that diagnosis repeatable.
    """

    @full_precision
    @torch.no_grad()
    def __init__(
        self,
        embeddings: Embeddings,
        k: int,
        *,
        kernel: KernelLike = "rbf",
        sweeps: int | None = None,
        seed: int | None = None,
    ) -> None:
        self._items = checked_items(embeddings, kernel)
        super().__init__(len(self._items), k, self._items.device)
        if sweeps is None:
            sweeps = self._sweeps_to_mix(new_generator(seed))
        self.sweeps = as_count(sweeps, "sweeps")

    def _sweeps_to_mix(self, generator: torch.Generator) -> int:
        state = uniform_subsets(_CHAINS, self.num_items, self.k, generator, self.device)
        ridge = JITTER * float(self._items.gram(state[0]).diagonal().mean())
        traces = torch.empty(_CHAINS, _MOST_SWEEPS, dtype=torch.float64, device=self.device)
        for done in range(1, _MOST_SWEEPS + 1):
            state = self._sweep(state, generator)
            traces[:, done - 1] = log_subset_determinants(self._items, state, ridge)
            later = traces[:, done // 2 : done]
            if done >= _FEWEST_SWEEPS and potential_scale_reduction(later) < _MIXED:
                return done
        raise RuntimeError(
            f"The chains had not mixed after {_MOST_SWEEPS} sweeps. Pass sweeps=, or lower k."
        )

    def _draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        subsets = uniform_subsets(count, self.num_items, self.k, generator, self.device)
        for block in block_slices(count, 2 * self.k * (self.k + self._items.rows.dim), self.device):
            for _ in range(self.sweeps):
                subsets[block] = self._sweep(subsets[block], generator)
        return subsets

    def _sweep(self, state: Tensor, generator: torch.Generator | None) -> Tensor:
        noise = uniform(tuple(state.shape), generator, self.device)
        proposals = (noise * self.num_items).ceil_().long() - 1
        return sweep(state, proposals, self._items.gram, torch.zeros_like, JITTER, generator)[0]
