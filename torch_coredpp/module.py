"""CoreDPP: the public methods. The algorithms are in `coreset` and `kdpp`."""

import copy
import dataclasses
import math
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from .coreset.blocks import build_in_blocks
from .coreset.buffers import CoresetBuffers
from .coreset.build import build, read_for_fit
from .coreset.draws import Coreset, assemble, core_gram, refine_subsets
from .coreset.drift import has_drifted
from .coreset.pool import as_pool, draw_pool, pool_coreset
from .coreset.settings import make_settings
from .correction.corrected import CorrectedDPP
from .items.checks import as_quality, check_enough_quality, check_finite
from .items.convert import as_rows, check_given_embeddings
from .items.indices import as_indices, as_subsets
from .items.items import Items, as_items
from .items.rbf_kernel import FittedRBF
from .items.rows import Rows
from .kdpp.spectrum import warn_low_rank
from .kernels import RBF, KernelLike, Precomputed, as_kernel
from .support.arguments import as_count, as_shape, check_generator
from .support.memory import require_memory
from .support.precision import (
    as_device,
    full_precision,
    moved,
    precise_device,
    warn,
    without_gradients,
)
from .support.randomness import new_generator, seeded_generator
from .support.ranks import Ranks
from .support.transforms import in_transform
from .support.types import ArrayLike, CoreRule, Embeddings, Indices, Init, ProcessGroup

__all__ = ["CoreDPP", "Draw"]


class Draw(NamedTuple):
    """What `CoreDPP.forward` returns. A `sample_shape`, or `DiverseTopK`, adds leading dimensions.

    Attributes:
        indices: (k,) the items drawn.
        embeddings: (k, ...) their rows of the input, with its gradient.
        log_prob: The draw's log probability, for score-function training.
        mask: A one for each row of the input that was drawn and a zero for each other row, with
            the gradient of the inclusion probabilities.
    """

    indices: Tensor
    embeddings: Tensor
    log_prob: Tensor
    mask: Tensor


class CoreDPP(CoresetBuffers):
    """An approximate k-DPP whose draws cost the same for any number of items.

    N items are split into M parts with one core each. A draw takes k parts from the k-DPP of the
    rescaled core kernel, then one item from each. With no qualities, for items in distinct parts,

    P(Y) = det L[cores of Y] / Z_C.

    The module keeps the partition and the core kernel as buffers, and never the embeddings.

    Reference: Li, Jegelka and Sra, "Efficient Sampling for k-Determinantal Point Processes", 2016.

    Args:
        k: The size of a draw.
        num_cores: M, at least k. By default max(4k, 64). A fit uses at most N.
        kernel: "rbf", "cosine", "linear", "precomputed", or a callable or module that maps rows
            (n, d) and (m, d) to a positive semidefinite kernel's (n, m) values.
        init: "kmeans++", "random" (the paper's CoreDpp-r), or an integer label for each item.
        core_rule: "medoid" takes the member nearest the part's centre. "volume" raises Z_C (the
            paper's CoreDpp). "match" brings Z_C nearest the exact Z (CoreDpp-z, in O(N³)).
        neighbors: ν, the number of nearest cores whose parts an item may join.
        passes: Passes of local search. None runs until nothing moves, 20 at most.
        seed: Makes a fit repeatable. With None, a fit takes its seed from the global generator.
        device: Where it is built, as for any torch layer.
        blocks: Groups of nearby parts, between which the kernel is left out, so that costs are
            linear in k. 1 is the paper's algorithm. None takes blocks of 256 cores where k is above
            256 and `num_cores`, `init` and `core_rule` are left alone, and otherwise 1.

    Attributes:
        partition: (N,) the part of each item.
        cores: (M,) the item that stands for each part.
        core_kernel: (M, M) the kernel among the cores, rescaled by the parts' masses. With
            blocks it is built when read.

    Example:
        >>> dpp = CoreDPP(k=4, seed=0).fit(torch.randn(500, 8))
        >>> dpp.sample(10).shape
        torch.Size([10, 4])
    """

    def __init__(
        self,
        k: int,
        num_cores: int | None = None,
        *,
        kernel: KernelLike = "rbf",
        init: Init = "kmeans++",
        core_rule: CoreRule = "medoid",
        neighbors: int = 2,
        passes: int | None = 1,
        seed: int | None = None,
        device: torch.device | str | None = None,
        blocks: int | None = None,
    ) -> None:
        settings = make_settings(k, num_cores, init, core_rule, neighbors, passes, seed, blocks)
        function = as_kernel(kernel)
        if device is not None and isinstance(kernel, str):
            function = cast(nn.Module, function).to_empty(device=device)
        super().__init__(settings, function, as_device(device))
        self._warned_of_rank = False
        self._warned_of_drift = False

    @property
    def quality(self) -> Tensor:
        """A copy of the (N,) qualities, or empty for all ones. Assigning calls `set_quality`."""
        return self.__getattr__("quality")

    @quality.setter
    def quality(self, quality: Any) -> None:
        self.set_quality(quality)

    @full_precision
    def fit(
        self,
        embeddings: Embeddings,
        *,
        quality: ArrayLike | None = None,
        progress: bool = False,
        group: ProcessGroup = None,
    ) -> "CoreDPP":
        """Build a new coreset. If that fails or is interrupted, the old one stays.

        Args:
            embeddings: (N, ...) in any common container, on any device, read in blocks. With
                `kernel="precomputed"`, the (N, N) matrix.
            quality: (N,) non-negative weights q, which make the kernel q_i L_ij q_j.
            progress: Whether to show a progress bar.
            group: A `torch.distributed` process group. Each rank then passes its own shard, and
                all end with the same module over the shards joined in rank order.
        """
        return self._construct(embeddings, quality, progress, group, warm=False)

    @full_precision
    def rebuild(
        self,
        embeddings: Embeddings,
        *,
        quality: ArrayLike | None = None,
        progress: bool = False,
        group: ProcessGroup = None,
    ) -> "CoreDPP":
        """Like `fit`, but start from the present coreset if there is one. N may change.

        With `passes=1` and the same N, it moves only the items that have strayed from their cores.
        If most have, or N has changed, it seeds new parts from the old cores. A module in blocks
        keeps its number of cores and blocks, and is fitted afresh.
        """
        return self._construct(embeddings, quality, progress, group, warm=self.is_fitted)

    @full_precision
    @without_gradients()
    def set_quality(self, quality: ArrayLike | None) -> "CoreDPP":
        """Draw with new (N,) qualities, or None for all ones, on the present partition."""
        present = self.coreset
        if quality is not None:
            quality = self._checked_quality(quality).detach().clone()
        coreset = self._reassemble(present, present.core_gram, quality, 1)
        self._install(coreset, self.embedding_dim, self.device, self.settings)
        return self

    @full_precision
    def sample(
        self,
        sample_shape: int | tuple[int, ...] = (),
        *,
        refine: int = 0,
        embeddings: Embeddings | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Draw subsets: int64 of shape (*sample_shape, k), each of k distinct items.

        These draws carry no gradient. To learn through a draw, call the module: see `forward`.

        Args:
            sample_shape: The number or shape of independent draws.
            refine: Sweeps of the exchange chain, which converges to the exact k-DPP. `log_prob`,
                `inclusion_probs` and `importance_weights` describe unrefined draws only.
            embeddings: The N embeddings, for `refine`. Only 2k rows are read in a sweep.
            generator: The source of randomness, on any device.
        """
        shape = as_shape(sample_shape)
        sweeps = as_count(refine, "refine", 0)
        check_generator(generator)
        items = self._items(embeddings, self.coreset) if sweeps else None
        require_memory(
            200 * self.k**2 * bool(sweeps),
            self.device,
            "Refining a draw",
            "Lower k, or leave refine out.",
        )
        coreset, subsets = self._draw(math.prod(shape), generator)
        if items is not None:
            with torch.no_grad():
                subsets = refine_subsets(subsets, coreset, items, sweeps, generator)
        return subsets.view(*shape, self.k)

    @full_precision
    def log_prob(
        self,
        subsets: ArrayLike,
        embeddings: Embeddings | None = None,
        quality: ArrayLike | None = None,
    ) -> Tensor:
        """The float64 log probability that an unrefined draw is each of the (..., k) `subsets`.

        It is -inf for a subset with two items in one part. With `embeddings` or `quality`, the
        core kernel is computed again on the present partition. Gradients then reach the cores'
        rows, the kernel's parameters and the qualities, but no other row.
        """
        coreset = self._recompute(self.coreset, embeddings, quality)
        return coreset.log_prob(as_subsets(subsets, self.k, self.num_items, self.device))

    @full_precision
    def inclusion_probs(
        self, embeddings: Embeddings | None = None, quality: ArrayLike | None = None
    ) -> Tensor:
        """(N,) float64 probability that an unrefined draw holds each item. See `log_prob`."""
        everyone = torch.arange(self.num_items, device=self.device)
        return self._recompute(self.coreset, embeddings, quality).inclusion_probs(everyone)

    def importance_weights(self, indices: Indices) -> Tensor:
        """Weights k / (N π) that make a mean over an unrefined draw unbiased for the data's mean.

        They have the shape and the device of `indices`, and torch's default precision.
        """
        coreset = self.coreset
        probs = coreset.inclusion_probs(as_indices(indices, self.num_items, self.device))
        device = indices.device if isinstance(indices, Tensor) else self.device
        return moved(self.k / (self.num_items * probs), device, torch.get_default_dtype())

    @full_precision
    def candidates(self, generator: torch.Generator | None = None) -> Tensor:
        """A pool for `forward(among=...)`: a fresh random member of each part, at O(M) cost.

        Within a part, an item's probability follows its stored quality squared.

        Args:
            generator: The source of randomness, on any device.

        Returns:
            (M,) int64 items, in the order of their parts.
        """
        check_generator(generator)
        return draw_pool(self.coreset, generator)

    @full_precision
    def forward(
        self,
        embeddings: Embeddings,
        quality: ArrayLike | None = None,
        *,
        generator: torch.Generator | None = None,
        among: ArrayLike | None = None,
        sample_shape: int | tuple[int, ...] = (),
    ) -> Draw:
        """Draw from the kernel of these embeddings, with gradients.

        Without `among`, pass all N rows. The first call fits the module, and later calls keep that
        partition, so they must pass the same items in the same order. `log_prob` and `mask` pass a
        gradient to the cores' rows, the kernel's parameters and the qualities. The call's `quality`
        replaces any that `fit` or `set_quality` has stored.

        With `among=dpp.candidates()`, pass only the M rows of that pool, and nothing of size N is
        touched. The draw is the exact k-DPP of the pool's kernel, rescaled by the parts' masses.
        `log_prob` is conditional on the pool, and every row of the pool gets a gradient. The stored
        quality shapes the pool and the masses, and the call's `quality` multiplies it.

        Args:
            embeddings: (N, ...) rows, or (M, ...) with `among`. With `kernel="precomputed"`, the
                square matrix among those items.
            quality: A non-negative weight for each of those rows, for this call alone.
            generator: The source of randomness, on any device.
            among: (M,) one item of each part in the order of the parts, as `candidates` gives.
            sample_shape: The number or shape of independent draws.

        Returns:
            A `Draw`, whose fields begin with `sample_shape`. Its `indices` count among all N items,
            and its `mask` runs over the rows that were passed.

        Example:
            >>> items, encoder = torch.randn(5000, 8), torch.nn.Linear(8, 4)
            >>> dpp = CoreDPP(k=3, seed=0).fit(encoder(items))
            >>> pool = dpp.candidates()
            >>> draw = dpp(encoder(items[pool]), among=pool, sample_shape=16)
            >>> draw.indices.shape, draw.log_prob.shape, draw.mask.shape
            (torch.Size([16, 3]), torch.Size([16]), torch.Size([16, 64]))
        """
        rows = as_rows(embeddings)
        shape = as_shape(sample_shape)
        check_generator(generator)
        count = math.prod(shape)
        what = f"The masks of {count:,} draws among {len(rows):,} rows"
        require_memory(16 * count * len(rows), self.device, what, "Draw fewer, or pass among=.")
        if among is None:
            coreset, positions = self._draw_from_all(rows, quality, count, generator)
            indices = positions
        else:
            whole = self.coreset
            pool = as_pool(among, whole)
            coreset = pool_coreset(whole, self._pool_items(rows), quality)
            self._warn_once(coreset)
            positions = coreset.draw(count, generator)
            indices = pool[positions]

        positions = positions.view(*shape, self.k)
        drawn = _rows_at(rows, positions)
        probs = coreset.inclusion_probs(torch.arange(len(rows), device=self.device))
        mask = probs.new_zeros(*shape, len(rows)).scatter_(-1, positions, 1)
        mask = moved(mask + (probs - probs.detach()), drawn.device, drawn.dtype)
        return Draw(indices.view_as(positions), drawn, coreset.log_prob(positions), mask)

    @full_precision
    @without_gradients()
    def corrected(self, embeddings: Embeddings, *, tolerance: float = 0.01) -> CorrectedDPP:
        """The true k-DPP under this module's kernel and qualities, at any N.

        The cores make a proposal, and one step accepts or rejects it. The result holds tables of
        about 5 N M bytes, and its draws cost the same at any N. Up to 1,024 items it is exact.

        Args:
            embeddings: The N embeddings. They are read again in every draw.
            tolerance: The total variation to stay within. If that cannot be had, it raises
                `OutOfReachError`.
        """
        coreset = self.coreset
        kernel = self.kernel
        rows = self._items(embeddings, coreset).source
        # Later fits and training must not change the kernel under the tables.
        if type(kernel) is RBF:
            kernel = RBF(kernel.bandwidth, device=self.device)
        elif isinstance(kernel, nn.Module):
            kernel = copy.deepcopy(kernel)
        generator = seeded_generator(new_generator(self.settings.seed).initial_seed(), "corrected")
        return CorrectedDPP(as_items(rows, kernel, self.device), coreset, tolerance, generator)

    def ground(self, embeddings: Embeddings) -> Items:
        """`embeddings` with this module's kernel, if they have the shape that was fitted."""
        return self._items(embeddings, self.coreset)

    def _items(self, embeddings: Any, coreset: Coreset) -> Items:
        fitted = (len(coreset.partition), self.embedding_dim)
        check_given_embeddings(embeddings)
        rows = as_rows(embeddings)
        if (len(rows), rows.dim) != fitted:
            raise ValueError(
                f"embeddings have shape {(len(rows), rows.dim)}, but the module was fitted on "
                f"{fitted}. Pass the same items in the same order, or call rebuild(embeddings)."
            )
        return as_items(rows, self.kernel, self.device)

    def extra_repr(self) -> str:
        """The sizes and the main settings."""
        items = f"num_items={self.num_items}" if self.is_fitted else "not fitted"
        text = f"k={self.k}, num_cores={self.num_cores}, {items}"
        text += f", blocks={self.blocks}" if (self.blocks or 1) > 1 else ""
        text += f", core_rule={self.settings.core_rule!r}"
        if not isinstance(self.kernel, nn.Module):
            text += f", kernel={getattr(self.kernel, '__name__', self.kernel)}"
        return text

    @without_gradients()
    def _construct(
        self, embeddings: Any, quality: Any, progress: bool, group: Any, warm: bool
    ) -> "CoreDPP":
        if in_transform():
            raise RuntimeError(
                "A fit changes the module, which torch.func does not allow. Call fit(embeddings) "
                "before the transform."
            )
        self._require_values()
        self._reconcile()
        ranks = Ranks(group, self.device)
        settings = self.settings
        with ranks.together():
            previous = (self.partition, self.cores) if warm else None
            shape = (self.num_items, len(self.cores), self.blocks) if warm else None
            if len(set(ranks.all_gather_object(shape))) > 1:
                previous = None
            if previous is not None and len(self.cores) < self.num_items:
                settings = dataclasses.replace(
                    settings, num_cores=len(self.cores), blocks=self.blocks
                )
            kernel = self._own_kernel()
            unsettled = type(kernel) is RBF and kernel.wants_bandwidth()
            items = read_for_fit(
                embeddings, quality, RBF() if unsettled else kernel, settings, ranks
            )
            items.warn_of_far_rows()
            blocks = settings.blocks_for(ranks.total)
            partition, cores, gram, items = (
                build_in_blocks(items, settings, blocks, progress)
                if blocks > 1
                else build(items, settings, previous, progress)
            )
            coreset = assemble(partition, cores, gram, items.quality, self.k, items.tolerance)
            self._warn_once(coreset)
        fitted = items.fitted
        if isinstance(fitted, FittedRBF) and fitted.bandwidth != cast(RBF, kernel).bandwidth:
            cast(RBF, kernel).set_bandwidth(fitted.bandwidth)
        self.kernel = kernel
        self._install(coreset, items.source.dim, self.device, self.settings)
        return self

    def _draw_from_all(
        self, rows: Rows, quality: Any, count: int, generator: torch.Generator | None
    ) -> tuple[Coreset, Tensor]:
        """The coreset under all N `rows`, and (count, k) draws from it. The first call fits."""
        checks_drift = self.is_fitted and not self._warned_of_drift
        if not self.is_fitted:
            # Activation checkpointing replays this call without the fit, and must draw alike.
            with torch.random.fork_rng(devices=[]):
                self.fit(rows)
        present = self.coreset
        drifted = None
        if checks_drift:
            # The work below waits for the device anyway, and by then this flag is on the host.
            drifted = has_drifted(self._items(rows, present), present).to("cpu", non_blocking=True)
        coreset = self._recompute(present, rows, quality)
        if drifted:
            warn(
                UserWarning(
                    "These rows are no nearer their own cores than other cores, so the partition "
                    "says nothing about them, and draws are hardly diverse. Pass the fitted items "
                    "in the same order, or call rebuild(embeddings) first. To pick from each new "
                    "batch, use DiverseTopK."
                )
            )
            self._warned_of_drift = True
        return coreset, coreset.draw(count, generator)

    def _pool_items(self, rows: Rows) -> Items:
        size = len(self.cores)
        width = size if isinstance(self.kernel, Precomputed) else self.embedding_dim
        if (len(rows), rows.dim) != (size, width):
            raise ValueError(
                f"With among, embeddings must have shape {(size, width)}, got "
                f"{(len(rows), rows.dim)}. Pass the rows of those items alone, in that order and "
                "at the width that was fitted."
            )
        return as_items(rows, self.kernel, self.device)

    def _recompute(self, present: Coreset, embeddings: Any, quality: Any) -> Coreset:
        if embeddings is None and quality is None:
            return present
        gram = present.core_gram
        tolerance = 1.0
        if embeddings is not None:
            items = self._items(embeddings, present)
            check_finite(items.source)
            gram = core_gram(items, present.cores, present.blocks)
            tolerance = items.tolerance
        if quality is not None:
            quality = self._checked_quality(quality)
        elif len(present.quality):
            quality = present.quality
        return self._reassemble(present, gram, quality, tolerance)

    def _reassemble(
        self, present: Coreset, gram: Tensor, quality: Tensor | None, tolerance: float
    ) -> Coreset:
        coreset = assemble(
            present.partition, present.cores, gram, quality, self.k, tolerance, present
        )
        self._warn_once(coreset)
        return coreset

    def _checked_quality(self, quality: Any) -> Tensor:
        checked = as_quality(quality, self.num_items, self.device)
        check_enough_quality(checked, self.k)
        return checked

    def _warn_once(self, coreset: Coreset) -> None:
        if not self._warned_of_rank and coreset.core_rank < self.k:
            warn_low_rank(coreset.core_rank, self.k)
            self._warned_of_rank = True


def _rows_at(rows: Rows, positions: Tensor) -> Tensor:
    """The rows at `positions`, in the shape that the user gave them and with any gradient."""
    data = rows.data
    if type(rows) is Rows and isinstance(data, Tensor) and data.is_floating_point():
        drawn = data.index_select(0, positions.flatten().to(rows.device))
    else:
        home = precise_device(rows.device) if rows.dtype == torch.float64 else rows.device
        drawn = rows.read(positions, home)
    return drawn.reshape(*positions.shape, *data.shape[1:])
