"""A batch sampler that feeds a DataLoader from a CoreDPP: independent draws, or a cover."""

import weakref
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from ..coreset.draws import Coreset
from ..items.convert import as_rows, check_given_embeddings
from ..items.rows import Rows
from ..module import CoreDPP
from ..support.arguments import as_choice, as_count
from ..support.precision import full_precision, warn
from ..support.randomness import seeded_generator
from ..support.types import ArrayLike, Embeddings, Indices, SamplerMode
from .cover import batches_per_rank, cover_batches
from .epochs import BatchAt, EpochSampler, Place
from .lengths import RUN_BATCHES, as_lengths, even_size, group_by_length
from .weights import WeightTable

# Independent draws are made a block at a time, since each call costs a GPU a thousand launches.
_ITEMS_PER_BLOCK = 1 << 15
_FEWEST_BATCHES_PER_BLOCK = 16


class CoreDPPBatchSampler(EpochSampler):
    """Batches of indices, for `DataLoader(dataset, batch_sampler=...)`.

    An epoch is a function of the seed, the epoch number, the rank and the module's present
    coreset. Each pass over the sampler is a new epoch. After `set_epoch`, the epoch stays as set
    until its last batch has been taken.

    Similar items seldom share a batch, so this sampler does not suit a loss that needs positive
    pairs within a batch, such as a supervised contrastive or a triplet loss.

    Args:
        dpp: The module to draw from. Later rebuilds are seen.
        num_batches: Batches for each rank in an epoch. By default N // k // world_size, at least 1.
        seed: The same on all ranks.
        mode: "dpp" draws each batch independently, so items repeat and rare regions are favoured.
            "cover" is stratified, not a k-DPP: it yields every item of positive quality once, and
            makes each batch a miniature of the data.
        rank: This process, from 0. The sampler shards only on what is passed here.
        world_size: The number of processes.
        refine: Sweeps of the exchange chain for each batch.
        embeddings: The embeddings, for `refine`. Assign to this attribute after a rebuild.
        drop_last: Whether "cover" leaves out the items that do not fill a batch on every rank.
            They are other items in each epoch. "dpp" has only full batches.
        lengths: (N,) the length of each item, such as its count of tokens. The items of up to 64
            consecutive batches are then regrouped by length, so that a batch needs little padding.
            Assign to this attribute after a rebuild on other items.

    Example:
        >>> dpp = CoreDPP(k=4, seed=0).fit(torch.randn(100, 8))
        >>> loader = torch.utils.data.DataLoader(range(100), batch_sampler=CoreDPPBatchSampler(dpp))
        >>> len(loader), next(iter(loader)).shape
        (25, torch.Size([4]))
    """

    _weights: tuple[Coreset, WeightTable] | None = None
    # The loader that `diverse_loader` made. It is held weakly, since the sampler may move on to one
    # with another dataset.
    _loader: "weakref.ref[DataLoader[Any]] | None" = None

    def __init__(
        self,
        dpp: CoreDPP,
        num_batches: int | None = None,
        *,
        seed: int = 0,
        mode: SamplerMode = "dpp",
        rank: int = 0,
        world_size: int = 1,
        refine: int = 0,
        embeddings: Embeddings | None = None,
        drop_last: bool = False,
        lengths: ArrayLike | None = None,
    ) -> None:
        if not isinstance(dpp, CoreDPP):
            raise TypeError(
                f"dpp must be a CoreDPP, got {type(dpp).__name__}. Pass a fitted module, "
                "and under Lightning set use_distributed_sampler=False."
            )
        super().__init__(seed, rank, world_size)
        self.dpp = dpp
        self.num_batches = None if num_batches is None else as_count(num_batches, "num_batches")
        self.mode = as_choice(mode, "mode", ("dpp", "cover"))
        self.refine = as_count(refine, "refine", 0)
        self.embeddings = embeddings
        self._drops_last = bool(drop_last)
        self._lengths = as_lengths(lengths, dpp.num_items or None)
        if mode == "cover" and (refine or num_batches is not None):
            raise ValueError(
                "mode='cover' yields every item once, so it takes neither refine nor num_batches. "
                "Leave them out, or use mode='dpp'."
            )
        if refine:
            check_given_embeddings(embeddings)
            if dpp.is_fitted and self._rows is not None:
                dpp.ground(self._rows)

    @property
    def embeddings(self) -> Any:
        """The embeddings that `refine` reads."""
        return None if self._rows is None else self._rows.data

    @embeddings.setter
    def embeddings(self, embeddings: Any) -> None:
        self._rows: Rows | None = None if embeddings is None else as_rows(embeddings)

    @property
    def lengths(self) -> Tensor | None:
        """The (N,) lengths by which batches are regrouped, or None."""
        return self._lengths

    @lengths.setter
    def lengths(self, lengths: Any) -> None:
        self._lengths = as_lengths(lengths, None)

    @property
    def batch_size(self) -> int:
        """The size of a batch, k."""
        return self.dpp.k

    @full_precision
    def importance_weights(self, indices: Indices) -> Tensor:
        """Weights that make the mean over a batch unbiased for the mean over the data.

        An item's weight is batch_size / (N × the probability that a batch holds it), under the
        module's present coreset. In cover mode that is 1, unless some items have zero quality.

        Args:
            indices: Items, as `WithIndices` gives them.

        Returns:
            A weight for each index, on the device of `indices` and in torch's default precision.

        Raises:
            ValueError: If the batches are refined, since their probabilities are then unknown.
        """
        if self.refine:
            raise ValueError(
                "The probabilities of refined batches are unknown, so they have no importance "
                "weights. Leave refine out."
            )
        if self._weights is None or not self.dpp._still_holds(self._weights[0]):
            coreset = self.dpp.coreset
            weights = coreset.k / (len(coreset.partition) * self._inclusion_probs(coreset))
            self._weights = (coreset, WeightTable(weights))
        return self._weights[1].at(indices)

    def __len__(self) -> int:
        coreset = self.dpp.coreset
        count = len(coreset.partition)
        if self.mode == "dpp":
            return self.num_batches or max(1, count // coreset.k // self.world_size)
        count = int(coreset.quality.count_nonzero()) or count
        return sum(batches_per_rank(count, coreset.k, self.world_size, self._drops_last))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_weights": None, "_loader": None}

    def _inclusion_probs(self, coreset: Coreset) -> Tensor:
        if self.mode == "dpp":
            return self.dpp.inclusion_probs()
        is_drawn = torch.ones_like(coreset.partition, dtype=torch.float64)
        if len(coreset.quality):
            is_drawn *= coreset.quality > 0
        return coreset.k * is_drawn / is_drawn.sum()

    def _open(self, start: Place) -> BatchAt:
        if self.mode == "dpp":
            return self._independent_draws(start.key)
        self._check_sizes()
        batches = cover_batches(
            self.dpp.coreset,
            self.batch_size,
            seeded_generator(self.seed, start.key),
            rank=self.rank,
            world_size=self.world_size,
            drop_last=self._drops_last,
        )
        if self._lengths is not None:
            generator = seeded_generator(self.seed, start.key, "lengths")
            batches = group_by_length(batches, self._lengths, generator)
        return lambda position: batches[position].tolist()

    def _independent_draws(self, key: int | str) -> BatchAt:
        """One rank's epoch. It sees a new coreset at the next batch."""
        length = len(self)
        size = self._batches_per_block(length)
        block: list[list[int]] = []
        block_start = -1
        source = self.dpp.coreset

        def batch_at(position: int) -> list[int]:
            nonlocal block, block_start, source
            start = position - position % size
            is_stale = not self.dpp._still_holds(source)
            if is_stale or not block:
                self._check_sizes()
            if is_stale or start != block_start:
                block = self._draw_block(key, start, min(size, length - start))
                block_start = start
                source = self.dpp.coreset
            return block[position - start]

        return batch_at

    def _batches_per_block(self, epoch_length: int) -> int:
        # A module in blocks pays its overhead once for each size that a block's share takes.
        items = _ITEMS_PER_BLOCK * (1 if self.dpp.blocks == 1 else 4)
        size = max(_FEWEST_BATCHES_PER_BLOCK, 0 if self.refine else items // self.batch_size)
        if self._lengths is None:
            return size
        return even_size(epoch_length, max(size, RUN_BATCHES))

    def _draw_block(self, key: int | str, start: int, count: int) -> list[list[int]]:
        batches = self.dpp.sample(
            count,
            refine=self.refine,
            embeddings=self._rows,
            generator=seeded_generator(self.seed, key, self.rank, start),
        )
        if self._lengths is None:
            return batches.tolist()
        generator = seeded_generator(self.seed, key, "lengths", start)
        grouped = group_by_length(batches.cpu().unbind(), self._lengths, generator)
        return [batch.tolist() for batch in grouped]

    def _check_sizes(self) -> None:
        """Make sure that a rebuild has left the module in step with the lengths and the dataset."""
        count = self.dpp.num_items
        if self._lengths is not None and len(self._lengths) != count:
            raise ValueError(
                f"The module now holds {count} items, but the sampler has {len(self._lengths)} "
                "lengths. Assign one for each item to sampler.lengths."
            )
        loader = None if self._loader is None else self._loader()
        if loader is None:
            return
        held = len(loader.dataset)  # type: ignore[arg-type]
        mismatch = f"The module was rebuilt on {count} items, but the loader's dataset has {held}"
        remedy = "Rebuild it with one row for each item of that dataset, in the dataset's order."
        if count > held:
            raise ValueError(
                f"{mismatch}. {remedy} For another dataset, make a new CoreDPPBatchSampler(dpp)."
            )
        if count < held:
            warn(UserWarning(f"{mismatch}, so the last {held - count} are never drawn. {remedy}"))
