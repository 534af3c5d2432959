"""The samplers that the paper compares with, and uniform sampling.

Each is set up by its constructor and has `sample(sample_shape, generator=)`. All but `MCDPP` have
`log_prob`, for `total_variation`.
"""

import abc
import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..clusters.kmeans import kmeans_plus_plus, lloyd
from ..coreset.draws import Coreset, assemble
from ..items.convert import as_rows
from ..items.indices import as_subsets
from ..items.items import Items, as_items, fit_kernel
from ..kdpp.exchange import JITTER, sweep
from ..kdpp.polynomials import LeaveOut, log_polynomial_table
from ..kdpp.probabilities import log_determinants_of, repeats
from ..kdpp.sampling import choose_eigenvectors
from ..kdpp.spectrum import noise_level
from ..kdpp.tall import TallBasis
from ..kernels import KernelLike, as_kernel, kind_of
from ..kernels.custom import kernel_diagonal
from ..saving import Record, SavedByRecord, device_marker, device_with_values
from ..support.arguments import as_count, as_shape, check_generator, check_k
from ..support.memory import chunk_slices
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
        """Draw subsets of k distinct items.

        Args:
            sample_shape: The number of subsets, or their shape. By default it draws one.
            generator: The source of randomness. By default it is torch's global one.

        Returns:
            int64 indices of shape `(*sample_shape, k)`.

        Raises:
            TypeError: If `generator` is not a `torch.Generator`.

        Example:
            >>> Uniform(10, 3).sample(5).shape
            torch.Size([5, 3])
        """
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
    """The items under their fitted kernel. An RBF with no bandwidth takes one from the data."""
    rows = as_rows(embeddings)
    return fit_kernel(as_items(rows, as_kernel(kernel), precise_device(rows.device)), 1)


class Uniform(Baseline):
    """A sampler that gives every subset of k items the same probability.

    Args:
        num_items: The number of items, N.
        k: The size of a draw.
        device: Where the draws are made.

    Raises:
        ValueError: If k is below 1 or above N.

    Example:
        >>> Uniform(10, 3).sample().shape
        torch.Size([3])
    """

    def __init__(self, num_items: int, k: int, device: torch.device | str = "cpu") -> None:
        super().__init__(num_items, k, torch.device(device))

    def log_prob(self, subsets: ArrayLike) -> Tensor:
        """Compute the log probability that this sampler draws each of some subsets.

        Args:
            subsets: (..., k) indices of items, in any order within a subset.

        Returns:
            A float64 value for each subset. It is minus infinity for one that is never drawn.

        Raises:
            ValueError: If a subset does not have k items, or an index is out of range.

        Example:
            >>> Uniform(4, 2).log_prob([0, 3]).exp()
            tensor(0.1667, dtype=torch.float64)
        """
        repeated = repeats(self._checked(subsets))
        level = -math.log(math.comb(self.num_items, self.k))
        logs = torch.full_like(repeated, level, dtype=torch.float64)
        return logs.masked_fill(repeated, -math.inf)

    def _draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        return uniform_subsets(count, self.num_items, self.k, generator, self.device)


class KMeansDPP(SavedByRecord, Baseline):
    """A diverse sampler on k-means clusters, which the CoreDpp paper compares with as K++.

    It seeds by k-means++ and takes up to 100 of Lloyd's steps on all the items. A draw chooses k
    clusters whose centres are unlike one another, and then a random item of each.

    Args:
        embeddings: (N, d) a row for each item.
        k: The size of a draw.
        num_cores: The number of clusters, M, which is at least k.
        kernel: The measure of similarity: "rbf", "cosine", "linear", or a function of two
            matrices of rows. To compare with a fitted `CoreDPP`, pass that module's `kernel`.
        seed: Makes the clusters repeatable.

    Attributes:
        partition: (N,) the cluster of each item.
        centres: (M, d) the mean of each cluster.

    Raises:
        ValueError: If the kernel is precomputed, since centres are not items, or if there are
            fewer than k clusters.

    Example:
        >>> KMeansDPP(torch.randn(100, 4), k=3, num_cores=12).sample().shape
        torch.Size([3])
    """

    _saved_as = "KMeansDPP"
    _private_attributes = ("device", "_coreset", "_unread_record")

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
        if kind_of(as_kernel(kernel)) == "precomputed":
            raise ValueError(
                "K++ averages embeddings, so it takes no precomputed kernel. Pass them."
            )
        items = checked_items(embeddings, kernel)
        super().__init__(items.count, k, items.device)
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
        clusters = len(labels.unique())
        if clusters < self.k:
            raise ValueError(f"k-means found only {clusters} clusters, fewer than k={k}. Lower k.")
        gram = items.checked_gram(self.centres)
        self._coreset = assemble(labels, seeds, gram, None, self.k, items.tolerance)

    @full_precision
    def log_prob(self, subsets: ArrayLike) -> Tensor:
        """Compute the log probability that this sampler draws each of some subsets.

        Args:
            subsets: (..., k) indices of items, in any order within a subset.

        Returns:
            A float64 value for each subset. It is minus infinity for one that is never drawn.

        Raises:
            ValueError: If a subset does not have k items, or an index is out of range.

        Example:
            >>> sampler = KMeansDPP(torch.randn(50, 3), 2, 8)
            >>> sampler.log_prob(sampler.sample(5)).shape
            torch.Size([5])
        """
        return self._coreset.log_prob(self._checked(subsets))

    def _draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self._coreset.draw(count, generator)

    def _write_record(self) -> Record:
        coreset = self._coreset
        return {
            "k": coreset.k,
            "partition": coreset.partition,
            "cores": coreset.cores,
            "core_gram": coreset.core_gram,
            "probe": device_marker(self.device),
        }

    def _read_record(self, record: Record) -> None:
        self.device = device_with_values(record["probe"])
        self._unread_record = record

    @cached_property
    @full_precision
    def _coreset(self) -> Coreset:
        """The constructor sets it, so this runs only after a load."""
        record = self._unread_record
        # The kernel was checked when the sampler was made, so any rounding in it is forgiven.
        return assemble(
            record["partition"], record["cores"], record["core_gram"], None, record["k"], math.inf
        )


class NystromDPP(SavedByRecord, Baseline):
    """A diverse sampler on a low-rank kernel, which the CoreDpp paper compares with as NysStoch.

    It approximates the kernel from M landmark items, by the Nyström method. The landmarks are
    drawn in 10 rounds, which favour the items that earlier landmarks explain least. Only an M × M
    matrix is decomposed, and the cost of a draw does not depend on N.

    Args:
        embeddings: (N, d) a row for each item, or the (N, N) matrix with `kernel="precomputed"`.
        k: The size of a draw.
        num_landmarks: M, the rank of the approximation, which is at least k.
        kernel: The measure of similarity: "rbf", "cosine", "linear", "precomputed", or a function
            of two matrices of rows. To compare with a fitted `CoreDPP`, pass its `kernel`.
        seed: Makes the landmarks repeatable.

    Attributes:
        landmarks: (M,) the indices of the landmarks.
        features: (N, M) a matrix B for which B Bᵀ is the approximation.

    Raises:
        ValueError: If the rank of the approximation is below k.

    Example:
        >>> NystromDPP(torch.randn(100, 4), k=3, num_landmarks=12).sample().shape
        torch.Size([3])
    """

    _saved_as = "NystromDPP"
    _private_attributes = (
        "device",
        "_eigenvalues",
        "_eigenvectors",
        "_polynomials",
        "_log_table",
        "_eigenbasis",
    )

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
        super().__init__(items.count, k, items.device)
        size = self._checked_size(num_landmarks, "num_landmarks")
        self.landmarks, self.features = _approximate(items, size, new_generator(seed))
        values, vectors = torch.linalg.eigh(self.features.T @ self.features)
        kept = values > noise_level(values)
        rank = int(kept.sum())
        if rank < self.k:
            raise ValueError(f"The Nyström approximation has rank {rank}, below k={k}. Lower k.")
        whitening = vectors[:, kept] * values[kept].rsqrt()
        self._eigenvalues = values[kept]
        self._eigenvectors = (whitening.T @ self.features.T).float()

    @full_precision
    def log_prob(self, subsets: ArrayLike) -> Tensor:
        """Compute the log probability that this sampler draws each of some subsets.

        Args:
            subsets: (..., k) indices of items, in any order within a subset.

        Returns:
            A float64 value for each subset. It is minus infinity for one that is never drawn.

        Raises:
            ValueError: If a subset does not have k items, or an index is out of range.

        Example:
            >>> sampler = NystromDPP(torch.randn(50, 3), 2, 8)
            >>> sampler.log_prob(sampler.sample(5)).shape
            torch.Size([5])
        """
        subsets = self._checked(subsets)
        flat = subsets.reshape(-1, self.k)
        logs = self.features.new_empty(len(flat))
        for chunk in chunk_slices(len(flat), self.k * self.features.shape[1], self.device):
            rows = self.features[flat[chunk]]
            logs[chunk] = log_determinants_of(rows @ rows.mT, repeats(flat[chunk]))
        return logs.view(subsets.shape[:-1]) - self._polynomials.log_total

    def _draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        chosen = choose_eigenvectors(self._log_table, count, generator)
        return self._eigenbasis.draw(chosen, generator)

    @cached_property
    def _polynomials(self) -> LeaveOut:
        return LeaveOut.of(self._eigenvalues, self.k)

    @cached_property
    def _log_table(self) -> Tensor:
        return log_polynomial_table(self._eigenvalues.unsqueeze(0), self.k)

    @cached_property
    def _eigenbasis(self) -> TallBasis:
        return TallBasis(self._eigenvectors.T.contiguous())

    def _write_record(self) -> Record:
        return {
            "k": self.k,
            "eigenvalues": self._eigenvalues,
            "eigenvectors": self._eigenvectors,
            "probe": device_marker(self.device),
        }

    def _read_record(self, record: Record) -> None:
        self.device = device_with_values(record["probe"])
        self._eigenvalues = record["eigenvalues"]
        self._eigenvectors = record["eigenvectors"]


def _approximate(items: Items, size: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """The landmarks and the features. An item's chance follows the square of its residual."""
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
        picks = exponentials.topk(fresh.stop - start, largest=False).indices
        landmarks[fresh] = picks
        chunks = chunk_slices(len(rows), items.rows.dim, items.device)
        columns = torch.cat([items.kernel(rows[chunk], rows[picks]) for chunk in chunks])
        columns -= features[:, :start] @ features[picks, :start].T
        values, vectors = torch.linalg.eigh(columns[picks])
        whitening = vectors * values.clamp_min(floor).rsqrt() * (values > floor)
        features[:, fresh] = columns @ whitening
        residuals -= features[:, fresh].square().sum(1)
    return landmarks, features


def potential_scale_reduction(traces: Tensor) -> float:
    """Judge whether some Markov chains have mixed, by Gelman and Rubin's scale reduction factor.

    Args:
        traces: (chains, steps) a value that was recorded at each step of two or more chains.

    Returns:
        A factor that nears 1 as the chains mix. Below 1.1 is the usual sign that they have.

    Example:
        >>> potential_scale_reduction(torch.randn(4, 1000)) < 1.1
        True
    """
    chains, steps = traces.shape
    within = traces.var(1).mean()
    between = traces.mean(1).var()
    if between == 0:
        return 1.0
    variance_ratio = (steps - 1) / steps + (1 + 1 / chains) * between / within
    return float(variance_ratio.sqrt())


class MCDPP(SavedByRecord, Baseline):
    """A diverse sampler by Markov chains, which the CoreDpp paper compares with as MCDPP.

    Each draw is the end of a chain of its own. The chain starts from k random items, and in each
    step proposes to exchange one of them for a random item. It has no `log_prob`.

    Args:
        embeddings: (N, d) a row for each item, or the (N, N) matrix with `kernel="precomputed"`.
        k: The size of a draw.
        kernel: The measure of similarity: "rbf", "cosine", "linear", "precomputed", or a function
            of two matrices of rows. To compare with a fitted `CoreDPP`, pass its `kernel`.
        sweeps: The length of a chain, in sweeps of k steps. By default 10 trial chains run for at
            least 8 sweeps, and until the `potential_scale_reduction` of the later half of their
            log determinants is below 1.1.
        seed: Makes that trial repeatable.

    Attributes:
        sweeps: The length that was passed, or that the trial found.

    Raises:
        RuntimeError: If the trial chains have not mixed after 5,000 sweeps.
        ValueError: If k is below 1 or above N.

    Example:
        >>> MCDPP(torch.randn(100, 4), k=3, sweeps=5).sample().shape
        torch.Size([3])
    """

    _saved_as = "MCDPP"
    _private_attributes = ("device", "_items")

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
        super().__init__(self._items.count, k, self._items.device)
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
        for chunk in chunk_slices(count, 2 * self.k * (self.k + self._items.rows.dim), self.device):
            for _ in range(self.sweeps):
                subsets[chunk] = self._sweep(subsets[chunk], generator)
        return subsets

    def _sweep(self, state: Tensor, generator: torch.Generator | None) -> Tensor:
        noise = uniform(tuple(state.shape), generator, self.device)
        proposals = (noise * self.num_items).ceil_().long() - 1
        return sweep(state, proposals, self._items.gram, torch.zeros_like, JITTER, generator)[0]

    def _write_record(self) -> Record:
        return {"items": self._items}

    def _read_record(self, record: Record) -> None:
        self._items = record["items"]
        self.device = self._items.device
