"""`CoreDPP`: fit a coreset to the items once, and then draw diverse subsets at a small cost.

The methods here check their arguments and hand the work on:

- `fit` and `rebuild` call `build` in `coreset/fit`, which seeds some parts and improves them by the
  paper's Algorithm 2: `local_search` in `coreset/search`.
- `sample` is the paper's Algorithm 1: `Coreset.draw` in `coreset/draws`, by way of `_draw` in the
  base class. `log_prob` and `inclusion_probs` read the same tables.
- `forward` assembles such tables for one call, with gradients.
- `corrected` hands over to `correction`.

The base class, in `coreset/buffers`, saves the tables and guards them from casts and averaging.
"""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .coreset.buffers import CoresetBuffers
from .coreset.draws import (
    Coreset,
    as_pool,
    assemble,
    core_gram,
    draw_pool,
    pool_coreset,
    refine_subsets,
)
from .coreset.drift import has_drifted
from .coreset.fit import build, read_for_fit
from .coreset.parts import Parts
from .coreset.settings import make_settings
from .coreset.shares import ClassShares, read_shares
from .correction.corrected import CorrectedDPP
from .items.checks import as_quality, check_enough_quality, check_finite
from .items.convert import as_rows, check_given_embeddings
from .items.indices import as_indices, as_subsets
from .items.items import Items, as_items
from .items.ranks import Ranks
from .items.rows import Rows
from .kdpp.spectrum import warn_low_rank
from .kernels import KernelLike, as_kernel, keep_bandwidth, kind_of, snapshot, to_be_fitted
from .saving import Record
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
from .support.transforms import in_transform
from .support.types import ArrayLike, CoreRule, Embeddings, Indices, Init, ProcessGroup

__all__ = ["CoreDPP", "Draw"]

# The tolerance for a kernel that has been checked already. It forgives any rounding.
_CHECKED_BEFORE = 1.0


class Draw(NamedTuple):
    """A subset that `CoreDPP.forward` or `DiverseTopK` has drawn, with gradients.

    A `sample_shape`, or a batch of sets, adds leading dimensions to every field.

    Attributes:
        indices: (k,) the items drawn.
        embeddings: (k, ...) their rows of the input, with its gradient.
        log_prob: The draw's log probability, for score-function training.
        mask: A one for each row of the input that was drawn and a zero for each other row, with
            the gradient of the inclusion probabilities.

    Example:
        >>> draw = CoreDPP(k=4, seed=0)(torch.randn(100, 8))
        >>> draw.embeddings.shape, draw.mask.sum().item()
        (torch.Size([4, 8]), 4.0)
    """

    indices: Tensor
    embeddings: Tensor
    log_prob: Tensor
    mask: Tensor


class CoreDPP(CoresetBuffers):
    """Draws diverse subsets of k items, at a cost that does not depend on the number of items.

    A k-DPP is a distribution over subsets of k items under which similar items seldom come
    together. A kernel L says how similar two items are. An exact k-DPP of N items costs O(N³) to
    set up, and this module approximates it in time linear in N.

    `fit` splits the N items into M parts of similar items, and chooses one item of each part as
    its core. A draw takes k parts from the exact k-DPP of the cores, in which a larger part weighs
    more, and then one random item from each of those parts. Without qualities, a subset Y of items
    in distinct parts has the probability::

        P(Y) = det L[cores of Y] / Z_C

    The module keeps the partition and the kernel among the cores, and never the embeddings.

    Reference: Li, Jegelka and Sra, "Efficient Sampling for k-Determinantal Point Processes", 2016.

    Args:
        k: The number of items in a draw.
        num_cores: The number of parts, M, which is at least k. More parts come nearer the exact
            k-DPP and cost more. The default is max(4k, 64), and a fit uses at most N.
        kernel: "rbf", "cosine", "linear", "precomputed", or a callable or module that maps rows
            (n, d) and (m, d) to a positive semidefinite kernel's (n, m) values.
        init: The first partition: "kmeans++", "random" (the paper's CoreDpp-r), or an integer
            label for each item.
        core_rule: How a part's core is chosen. "medoid" takes the member nearest the part's
            centre. "volume" raises Z_C (the paper's CoreDpp). "match" brings Z_C nearest the exact
            normaliser (CoreDpp-z), and costs O(N³).
        neighbors: The number of nearest cores whose parts an item may join during the search.
        passes: How often a local search visits every item to improve the partition. None runs
            until nothing moves, 20 times at most.
        seed: Makes a fit repeatable. With None, a fit takes its seed from the global generator.
        device: Where the module is built, as for any torch layer.
        blocks: The number of groups of nearby parts. The kernel between groups is left out, which
            makes the cost linear in k. With 1, as in the paper, nothing is left out. None takes
            groups of 256 cores where k is above 256 and `num_cores`, `init` and `core_rule` are
            left alone, and otherwise 1.

    Attributes:
        partition: (N,) the part of each item.
        cores: (M,) the item that stands for each part.
        core_kernel: (M, M) the kernel among the cores, rescaled by the parts' masses. With
            blocks it is built when read.

    Raises:
        ValueError: If an argument is out of range, or `num_cores` is below k.

    Example:
        >>> dpp = CoreDPP(k=4, seed=0).fit(torch.randn(500, 8))
        >>> dpp.sample(10).shape
        torch.Size([10, 4])
    """

    _saved_as = "CoreDPP"
    _private_attributes = (
        "_private",
        "_derived",
        "_buffer_versions",
        "_checksums",
        "_assigned",
        "_warned_of_rank",
        "_warned_of_drift",
        "_compiled_call_impl",
    )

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
            assert isinstance(function, nn.Module)
            function = function.to_empty(device=device)
        super().__init__(settings, function, as_device(device))
        self._warned_of_rank = False
        self._warned_of_drift = False

    @property
    def quality(self) -> Tensor:
        """A copy of the (N,) qualities, or empty for all ones. Assigning calls `set_quality`."""
        return self._copy_of_table("quality")

    @quality.setter
    def quality(self, quality: ArrayLike | None) -> None:
        self.set_quality(quality)

    @full_precision
    def fit(
        self,
        embeddings: Embeddings,
        *,
        quality: ArrayLike | None = None,
        labels: ArrayLike | None = None,
        shares: ClassShares | None = None,
        progress: bool = False,
        group: ProcessGroup = None,
    ) -> "CoreDPP":
        """Split the items into parts and choose their cores, so that the module can draw.

        If the fit fails or is interrupted, the module stays as it was.

        Args:
            embeddings: (N, ...) a row for each item, in any common container and on any device.
                They are read a piece at a time. With `kernel="precomputed"`, the (N, N) matrix.
            quality: (N,) non-negative numbers that favour some items. The kernel between two items
                is multiplied by both of their qualities.
            labels: The class or source of each item. Each class then gets an equal share of a draw,
                on average, and the qualities count only within a class. Items with the label -100
                keep the share that they have of the data.
            shares: A positive number for each label, in place of equal shares. A class that cannot
                fill its share gets what it can hold, with a warning.
            progress: Whether to show a progress bar.
            group: A `torch.distributed` process group. Each rank then passes its own shard, and
                all end with the same module over the shards joined in rank order.

        Returns:
            The module itself.

        Raises:
            ValueError: If the input is not finite, fewer than k items have a positive quality, or
                `shares` does not hold a positive number for each label and no other.
            MemoryError: If the fit could never be held in memory.
            PeerError: If the fit failed on another rank of `group`.

        Example:
            >>> dpp = CoreDPP(k=4, num_cores=16, seed=0).fit(torch.randn(500, 8))
            >>> dpp.partition.shape, dpp.cores.shape
            (torch.Size([500]), torch.Size([16]))
        """
        return self._fit(embeddings, quality, labels, shares, progress, group, from_present=False)

    @full_precision
    def rebuild(
        self,
        embeddings: Embeddings,
        *,
        quality: ArrayLike | None = None,
        labels: ArrayLike | None = None,
        shares: ClassShares | None = None,
        progress: bool = False,
        group: ProcessGroup = None,
    ) -> "CoreDPP":
        """Fit the module to changed embeddings, starting from its present parts if it has any.

        With `passes=1` and the same N, it moves only the items that have strayed from their cores,
        which is quicker than a fit. If most have strayed, or N has changed, it seeds new parts as a
        fit does. So it does with `labels`, or in blocks. It keeps the numbers of cores and blocks,
        unless every item was a core. It does not keep the qualities or shares: pass those again.

        Args:
            embeddings: (N, ...) a row for each item, in any common container and on any device.
                They are read a piece at a time. With `kernel="precomputed"`, the (N, N) matrix.
            quality: (N,) non-negative numbers that favour some items. The kernel between two items
                is multiplied by both of their qualities.
            labels: The class or source of each item. Each class then gets an equal share of a draw,
                on average, and the qualities count only within a class. Items with the label -100
                keep the share that they have of the data.
            shares: A positive number for each label, in place of equal shares. A class that cannot
                fill its share gets what it can hold, with a warning.
            progress: Whether to show a progress bar.
            group: A `torch.distributed` process group. Each rank then passes its own shard, and
                all end with the same module over the shards joined in rank order.

        Returns:
            The module itself.

        Raises:
            ValueError: If the input is not finite, fewer than k items have a positive quality, or
                `shares` does not hold a positive number for each label and no other.
            MemoryError: If the fit could never be held in memory.
            PeerError: If the fit failed on another rank of `group`.

        Example:
            >>> rows = torch.randn(500, 8)
            >>> dpp = CoreDPP(k=4, seed=0).fit(rows)
            >>> dpp.rebuild(torch.cat([rows, torch.randn(100, 8)])).num_items
            600
        """
        return self._fit(
            embeddings, quality, labels, shares, progress, group, from_present=self.is_fitted
        )

    @full_precision
    @without_gradients()
    def set_quality(
        self,
        quality: ArrayLike | None = None,
        *,
        labels: ArrayLike | None = None,
        shares: ClassShares | None = None,
    ) -> "CoreDPP":
        """Change how much each item is favoured, and keep the parts as they are.

        Args:
            quality: (N,) non-negative numbers, or None for all ones. An item with twice the quality
                counts four times as much, and an item of quality 0 is never drawn.
            labels: The class of each of the N items, as for `fit`. Without them, any shares that
                an earlier call gave the classes are gone.
            shares: A positive number for each label, in place of equal shares.

        Returns:
            The module itself.

        Raises:
            ValueError: If the items of positive quality lie in fewer than k parts, or `shares`
                does not hold a positive number for each label and no other.

        Example:
            >>> dpp = CoreDPP(k=4, seed=0).fit(torch.randn(500, 8))
            >>> bool(dpp.set_quality(torch.arange(500) < 250).sample(10).max() < 250)
            True
        """
        present = self.coreset
        if quality is not None:
            quality = self._checked_quality(quality).detach().clone()
        ranks = Ranks(None, self.device).lay_out(self.num_items)
        wanted = read_shares(labels, shares, quality, ranks)
        if wanted is not None:
            quality = wanted.quality()
        coreset = self._reassemble(present, present.core_gram, quality, _CHECKED_BEFORE)
        if wanted is not None:
            remedy = " Only fit(embeddings, labels=labels) gives a small class more parts."
            coreset = wanted.give(coreset, _CHECKED_BEFORE, ranks, remedy)
            self._warn_once_of_low_rank(coreset)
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
        """Draw subsets of k distinct items.

        These draws carry no gradient. To learn through a draw, call the module: see `forward`.

        Args:
            sample_shape: The number or shape of independent draws.
            refine: Sweeps of a Markov chain that carries each draw towards the exact k-DPP.
                `log_prob`, `inclusion_probs` and `importance_weights` describe only plain draws.
            embeddings: The N embeddings, for `refine`. Only 2k rows are read in a sweep.
            generator: The source of randomness, on any device.

        Returns:
            The int64 indices of the items, of shape `(*sample_shape, k)`.

        Raises:
            RuntimeError: If the module is not fitted.
            ValueError: If `refine` is given without the embeddings that were fitted.

        Example:
            >>> rows = torch.randn(500, 8)
            >>> CoreDPP(k=4, seed=0).fit(rows).sample((2, 3), refine=1, embeddings=rows).shape
            torch.Size([2, 3, 4])
        """
        shape = as_shape(sample_shape)
        sweeps = as_count(refine, "refine", 0)
        check_generator(generator)
        if sweeps == 0:
            _, subsets = self._draw(math.prod(shape), generator)
            return subsets.view(*shape, self.k)

        items = self._items(embeddings, self.coreset)
        remedy = "Lower k, or leave refine out."
        require_memory(200 * self.k**2, self.device, "Refining a draw", remedy)
        coreset, subsets = self._draw(math.prod(shape), generator)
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
        """Give the log probability that an unrefined draw is each of some subsets.

        Args:
            subsets: (..., k) indices of items, in any order within a subset.
            embeddings: The N embeddings, to compute the kernel among the cores again. Gradients
                then reach the cores' rows and the kernel's parameters, but no other row.
            quality: (N,) qualities to use in place of the stored ones. They get a gradient too.

        Returns:
            A float64 value for each subset. It is -inf if two of its items lie in one part.

        Raises:
            ValueError: If a subset does not hold k indices below N, or `embeddings` do not have the
                shape that was fitted.

        Example:
            >>> dpp = CoreDPP(k=4, seed=0).fit(torch.randn(500, 8))
            >>> dpp.log_prob(dpp.sample(3)).shape
            torch.Size([3])
        """
        coreset = self._recompute(self.coreset, embeddings, quality)
        return coreset.log_prob(as_subsets(subsets, self.k, self.num_items, self.device))

    @full_precision
    def inclusion_probs(
        self, embeddings: Embeddings | None = None, quality: ArrayLike | None = None
    ) -> Tensor:
        """Give the probability that an unrefined draw holds each item.

        Args:
            embeddings: The N embeddings, to compute the kernel among the cores again. Gradients
                then reach the cores' rows and the kernel's parameters, but no other row.
            quality: (N,) qualities to use in place of the stored ones. They get a gradient too.

        Returns:
            (N,) float64 probabilities, which sum to k.

        Raises:
            ValueError: If `embeddings` do not have the shape that was fitted.

        Example:
            >>> dpp = CoreDPP(k=4, seed=0).fit(torch.randn(500, 8))
            >>> round(dpp.inclusion_probs().sum().item(), 6)
            4.0
        """
        everyone = torch.arange(self.num_items, device=self.device)
        return self._recompute(self.coreset, embeddings, quality).inclusion_probs(everyone)

    def importance_weights(self, indices: Indices) -> Tensor:
        """Give weights that make a mean over an unrefined draw unbiased for the data's mean.

        Draws favour unusual items. An item's weight undoes that: it is k / (N × the probability
        that a draw holds the item). N counts all the items, so those of zero quality, which are
        never drawn, enter that mean as zeros.

        Args:
            indices: Items, in any shape.

        Returns:
            A weight for each index, on the device of `indices` and in torch's default precision.

        Raises:
            ValueError: If an index is out of range.

        Example:
            >>> dpp = CoreDPP(k=4, seed=0).fit(torch.randn(500, 8))
            >>> dpp.importance_weights(dpp.sample()).shape
            torch.Size([4])
        """
        probs = self.coreset.inclusion_probs(as_indices(indices, self.num_items, self.device))
        device = self.device
        if isinstance(indices, Tensor):
            device = indices.device
        return moved(self.k / (self.num_items * probs), device, torch.get_default_dtype())

    @full_precision
    def candidates(self, generator: torch.Generator | None = None) -> Tensor:
        """Draw a fresh random member of each part, as a pool for `forward(among=...)`.

        It costs O(M). Within a part, an item's probability follows its stored quality squared.

        Args:
            generator: The source of randomness, on any device.

        Returns:
            (M,) int64 items, in the order of their parts.

        Raises:
            RuntimeError: If the module is not fitted.

        Example:
            >>> CoreDPP(k=4, num_cores=16, seed=0).fit(torch.randn(500, 8)).candidates().shape
            torch.Size([16])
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

        Raises:
            ValueError: If the rows do not have the shape that was fitted, or `among` does not hold
                one item of each part.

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

        # `positions` count among the rows that were passed, and `indices` among all N items.
        if among is None:
            coreset = self._coreset_of_all(rows, quality)
            positions = coreset.draw(count, generator).view(*shape, self.k)
            indices = positions
        else:
            whole = self.coreset
            pool = as_pool(among, whole)
            coreset = pool_coreset(whole, self._pool_items(rows), quality)
            self._warn_once_of_low_rank(coreset)
            positions = coreset.draw(count, generator).view(*shape, self.k)
            indices = pool[positions]

        drawn = _rows_at(rows, positions)
        probs = coreset.inclusion_probs(torch.arange(len(rows), device=self.device))
        ones_where_drawn = probs.new_zeros(*shape, len(rows)).scatter_(-1, positions, 1)
        mask = moved(ones_where_drawn + (probs - probs.detach()), drawn.device, drawn.dtype)
        return Draw(indices, drawn, coreset.log_prob(positions), mask)

    @full_precision
    @without_gradients()
    def corrected(
        self, embeddings: Embeddings, *, tolerance: float = 0.01, progress: bool = False
    ) -> CorrectedDPP:
        """Make a sampler of the true k-DPP under this module's kernel and qualities, at any N.

        The cores make a proposal, and one step accepts or rejects it. The result holds tables of
        about 5 N M bytes, and its draws cost the same at any N. Up to 1,024 items it is exact.

        Args:
            embeddings: The N embeddings that were fitted. They are read again in every draw.
            tolerance: How far the draws may be from the true k-DPP, as a total variation distance
                from 0.0001 to below 1.
            progress: Whether to show a progress bar. At a k of hundreds, this can take minutes.

        Returns:
            A `CorrectedDPP`. Later fits and training of this module do not change it.

        Raises:
            OutOfReachError: If the draws cannot be brought within `tolerance`.

        Example:
            >>> rows = torch.randn(200, 8)
            >>> CoreDPP(k=4, seed=0).fit(rows).corrected(rows).sample(10).shape
            torch.Size([10, 4])
        """
        coreset = self.coreset
        rows = self._items(embeddings, coreset).source
        kernel = snapshot(self.kernel, self.device)
        generator = seeded_generator(new_generator(self.settings.seed).initial_seed(), "corrected")
        items = as_items(rows, kernel, self.device)
        return CorrectedDPP(items, coreset, tolerance, generator, progress=progress)

    def ground(self, embeddings: Embeddings) -> Items:
        """Pair the fitted embeddings with this module's kernel, as the diagnostics need them.

        Args:
            embeddings: The N embeddings that were fitted. None of their values is read.

        Returns:
            An object of length N, whose `gram(indices)` is the kernel among those items.

        Raises:
            ValueError: If the embeddings do not have the shape that was fitted.

        Example:
            >>> rows = torch.randn(200, 8)
            >>> CoreDPP(k=4, seed=0).fit(rows).ground(rows).gram(torch.arange(3)).shape
            torch.Size([3, 3])
        """
        return self._items(embeddings, self.coreset)

    def extra_repr(self) -> str:
        """Describe the sizes and the main settings, for `repr`."""
        words = [f"k={self.k}", f"num_cores={self.num_cores}"]
        if self.is_fitted:
            words.append(f"num_items={self.num_items}")
        else:
            words.append("not fitted")
        if self.blocks not in (None, 1):
            words.append(f"blocks={self.blocks}")
        words.append(f"core_rule={self.settings.core_rule!r}")
        if not isinstance(self.kernel, nn.Module):
            words.append(f"kernel={getattr(self.kernel, '__name__', self.kernel)}")
        return ", ".join(words)

    @without_gradients()
    def _fit(
        self,
        embeddings: Embeddings,
        quality: ArrayLike | None,
        labels: ArrayLike | None,
        shares: ClassShares | None,
        progress: bool,
        group: ProcessGroup,
        from_present: bool,
    ) -> "CoreDPP":
        if in_transform():
            raise RuntimeError(
                "A fit changes the module, which torch.func does not allow. Call fit(embeddings) "
                "before the transform."
            )
        self._require_values()
        self._reconcile()
        ranks = Ranks(group, self.device)
        with ranks.together():
            settings = self.settings
            previous = self._parts_to_start_from(ranks, from_present)
            if previous is not None and len(self.cores) < self.num_items:
                # A rebuild keeps M and B, which may have come from a loaded state.
                settings = dataclasses.replace(
                    settings, num_cores=len(self.cores), blocks=self.blocks
                )
            kernel = self._own_kernel()
            items, wanted = read_for_fit(
                embeddings, quality, labels, shares, to_be_fitted(kernel), settings, ranks
            )
            shows_progress = progress and ranks.rank == 0
            partition, cores, gram, items = build(items, settings, previous, shows_progress, wanted)
            coreset = assemble(partition, cores, gram, items.quality, self.k, items.tolerance)
            if wanted is not None:
                coreset = wanted.give(coreset, items.tolerance, ranks)
            self._warn_once_of_low_rank(coreset)

        # Only now that nothing can fail does the module change.
        keep_bandwidth(kernel, items.bandwidth)
        self.kernel = kernel
        self._install(coreset, items.source.dim, self.device, self.settings)
        return self

    def _parts_to_start_from(self, ranks: Ranks, from_present: bool) -> Parts | None:
        """The present parts, if they are wanted and every rank has the same ones."""
        fingerprint = None
        if from_present:
            fingerprint = (self.num_items, len(self.cores), self.blocks)
        fingerprints = set(ranks.all_gather_object(fingerprint))
        if not from_present or len(fingerprints) > 1:
            return None
        # Ranks that were fitted apart must not each go on from parts of their own.
        return ranks.on_rank_zero(lambda: Parts(self.partition, self.cores))

    def _items(self, embeddings: Embeddings | None, coreset: Coreset) -> Items:
        """All N `embeddings` under the module's kernel, if they have the shape of the fit."""
        check_given_embeddings(embeddings)
        rows = as_rows(embeddings)
        fitted_shape = (len(coreset.partition), self.embedding_dim)
        if rows.shape != fitted_shape:
            raise ValueError(
                f"embeddings have shape {rows.shape}, but the module was fitted on {fitted_shape}. "
                "Pass the same items in the same order, or call rebuild(embeddings)."
            )
        return as_items(rows, self.kernel, self.device)

    def _coreset_of_all(self, rows: Rows, quality: ArrayLike | None) -> Coreset:
        """The tables under all N `rows`, with gradients. The first call fits the module."""
        checks_drift = self.is_fitted and not self._warned_of_drift
        if not self.is_fitted:
            # Activation checkpointing replays this call without the fit, and must draw alike.
            with torch.random.fork_rng(devices=[]):
                self.fit(rows)
        present = self.coreset
        if not checks_drift:
            return self._recompute(present, rows, quality)

        # `_recompute` waits for the device anyway, and by then this flag is on the host.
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
        return coreset

    def _pool_items(self, rows: Rows) -> Items:
        """The M `rows` of a pool under the module's kernel."""
        expected = (len(self.cores), self.embedding_dim)
        if kind_of(self.kernel) == "precomputed":
            expected = (len(self.cores), len(self.cores))
        if rows.shape != expected:
            raise ValueError(
                f"With among, embeddings must have shape {expected}, got {rows.shape}. Pass the "
                "rows of those items alone, in that order and at the width that was fitted."
            )
        return as_items(rows, self.kernel, self.device)

    def _recompute(
        self, present: Coreset, embeddings: Embeddings | None, quality: ArrayLike | None
    ) -> Coreset:
        """The tables of the `present` parts under any other embeddings or qualities."""
        if embeddings is None and quality is None:
            return present
        gram = present.core_gram
        tolerance = _CHECKED_BEFORE
        if embeddings is not None:
            items = self._items(embeddings, present)
            check_finite(items.source)
            gram = core_gram(items, present.cores, present.blocks)
            tolerance = items.tolerance
        qualities = None
        if quality is not None:
            qualities = self._checked_quality(quality)
        elif len(present.quality):
            qualities = present.quality
        return self._reassemble(present, gram, qualities, tolerance)

    def _reassemble(
        self, present: Coreset, gram: Tensor, quality: Tensor | None, tolerance: float
    ) -> Coreset:
        coreset = assemble(
            present.partition, present.cores, gram, quality, self.k, tolerance, present
        )
        self._warn_once_of_low_rank(coreset)
        return coreset

    def _checked_quality(self, quality: ArrayLike) -> Tensor:
        checked = as_quality(quality, self.num_items, self.device)
        check_enough_quality(checked, self.k)
        return checked

    def _warn_once_of_low_rank(self, coreset: Coreset) -> None:
        if not self._warned_of_rank and coreset.core_rank < self.k:
            warn_low_rank(coreset.core_rank, self.k)
            self._warned_of_rank = True

    def _write_record(self) -> Record:
        return {
            "state_dict": self._own_entries(),
            "warned_of_rank": self._warned_of_rank,
            "warned_of_drift": self._warned_of_drift,
        }

    def _read_record(self, record: Record) -> None:
        # The tables are derived at the first draw, so a copy that never draws costs little.
        self._private = record["state_dict"]
        self._warned_of_rank = record["warned_of_rank"]
        self._warned_of_drift = record["warned_of_drift"]


def _rows_at(rows: Rows, positions: Tensor) -> Tensor:
    """The rows at `positions`, in the shape that the user gave them and with any gradient."""
    data = rows.data
    if type(rows) is Rows and isinstance(data, Tensor) and data.is_floating_point():
        drawn = data.index_select(0, positions.flatten().to(rows.device))
    else:
        home = rows.device
        if rows.dtype == torch.float64:
            home = precise_device(home)
        drawn = rows.read(positions, home)
    return drawn.reshape(*positions.shape, *data.shape[1:])
