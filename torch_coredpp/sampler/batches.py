"""A batch sampler that feeds a DataLoader from a CoreDPP: draws, or a cover."""

import warnings
import weakref
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Sampler

from ..coreset.draws import Coreset
from ..correction.corrected import CorrectedDPP
from ..items.convert import as_rows, check_given_embeddings
from ..items.rows import Rows
from ..kdpp import KDPP
from ..module import CoreDPP
from ..saving import Record
from ..support.arguments import as_choice, as_count
from ..support.memory import require_memory
from ..support.precision import full_precision, warn
from ..support.randomness import seeded_generator
from ..support.types import ArrayLike, Embeddings, Indices, SamplerMode
from .cover import batches_per_rank, cover_batches, ordered_parts
from .epochs import BatchAt, Cursor, EpochSampler
from .lengths import RUN_BATCHES, as_lengths, even_size, group_by_length
from .state import SavedPosition, State, read_position, refuse, write_position
from .systematic import systematic_members
from .weights import WeightTable

# Independent draws are made a chunk at a time, since each call costs a GPU a thousand launches.
_ITEMS_PER_CHUNK = 1 << 15
_FEWEST_BATCHES_PER_CHUNK = 16
# An epoch without replacement holds about a dozen numbers for each item that it draws.
_BYTES_PER_DRAWN_ITEM = 100


class CoreDPPBatchSampler(EpochSampler):
    """A batch sampler that gives a `DataLoader` diverse batches from a fitted `CoreDPP`.

    Pass it as `DataLoader(dataset, batch_sampler=sampler)`, where row i of the module's embeddings
    describes `dataset[i]`. Each batch is a list of k distinct indices, and items with similar
    embeddings seldom share a batch. `diverse_loader` makes the module, the sampler and the loader
    in one call.

    Each pass over the sampler is a new epoch, so you need not call `set_epoch`. The batches depend
    only on the seed, the number of the epoch, the rank and the module's present fit. If a framework
    makes several passes under one number, each of them gets batches of its own.

    This sampler does not suit a loss that needs positive pairs within a batch, such as a supervised
    contrastive or a triplet loss.

    Args:
        dpp: The `CoreDPP` to draw from, whose `k` is the batch size. If you rebuild it later, the
            sampler draws from the new fit.
        num_batches: The number of batches that each rank gets in an epoch. By default it is
            `N // k // world_size` for N items, and at least 1.
        seed: An integer that fixes the batches. Pass the same on all ranks.
        mode: With `"dpp"`, each batch is a draw from the module. Items in rare regions of the data
            then come more often, so an epoch repeats some items and misses others. With `"cover"`,
            every item of positive quality comes once in an epoch, and each batch is a miniature of
            the data. Such batches are stratified, and are not draws from a DPP.
        rank: The number of this process, from 0. The sampler splits an epoch among processes only
            if you pass `rank` and `world_size`. Leave both out if Accelerate prepares the loader.
        world_size: The number of processes that share an epoch.
        refine: How many times each item of a batch is offered a replacement. That brings the
            batches nearer to draws from the exact k-DPP, which the module only approximates.
        embeddings: The (N, d) embeddings that the module was fitted on, which only `refine` needs.
            After a rebuild, assign the new ones to this attribute.
        drop_last: Whether `"cover"` leaves out the items that do not fill a batch on every rank.
            They are other items in each epoch. With `"dpp"`, every batch is full anyway.
        lengths: The (N,) lengths of the items, such as their counts of tokens. The items of up to
            256 consecutive batches are then regrouped by length, so that batches need less padding.
            Similar items of like length are still kept apart. After a rebuild on other items,
            assign their lengths to this attribute.
        replacement: Whether the draws of `"dpp"` are independent. With False, similar items take
            turns over the epoch and over all ranks, so that far fewer are missed. Each batch is
            still a draw from the module, and rare items still come more than once. Such an epoch,
            like a cover, is made at its first batch, and keeps the fit that the module had then.

    Raises:
        TypeError: If `dpp` is not a `CoreDPP`.
        ValueError: If `"cover"` is combined with `refine` or `num_batches`, `refine` comes without
            the embeddings or with `replacement=False`, `rank` is not below `world_size`, or an item
            has no valid length.

    Example:
        >>> dpp = CoreDPP(k=4, seed=0).fit(torch.randn(100, 8))
        >>> loader = torch.utils.data.DataLoader(range(100), batch_sampler=CoreDPPBatchSampler(dpp))
        >>> len(loader), next(iter(loader)).shape
        (25, torch.Size([4]))
    """

    _saved_as = "CoreDPPBatchSampler"
    _private_attributes = (
        "_clock",
        "_clock_before_load",
        "_loader_asked",
        "_rows",
        "_drops_last",
        "_lengths",
        "_weights",
        "_loader",
        "_fit_of_epoch",
    )

    # The pickles of 0.1.0 lack it.
    replacement = True

    # The importance weights, with the coreset that they were worked out from.
    _weights: tuple[Coreset, WeightTable] | None = None
    # The loader that `diverse_loader` made. It is held weakly, since the sampler may move on to one
    # with another dataset.
    _loader: "weakref.ref[DataLoader[Any]] | None" = None
    # The fit that the latest epoch made at once came from. It is emptied when that pass's iterator
    # is freed, and not at its last batch, which workers take well before it is trained on.
    _fit_of_epoch: Sequence[Coreset] = ()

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
        replacement: bool = True,
    ) -> None:
        if not isinstance(dpp, CoreDPP):
            raise TypeError(f"dpp must be a CoreDPP, got {type(dpp).__name__}. {_remedy_for(dpp)}")
        super().__init__(seed, rank, world_size)
        self.dpp = dpp
        self.num_batches = None if num_batches is None else as_count(num_batches, "num_batches")
        self.mode = as_choice(mode, "mode", ("dpp", "cover"))
        self.refine = as_count(refine, "refine", 0)
        self.embeddings = embeddings
        self.replacement = bool(replacement)
        self._drops_last = bool(drop_last)
        self._lengths = as_lengths(lengths, dpp.num_items or None)
        if mode == "cover" and (refine or num_batches is not None):
            raise ValueError(
                "mode='cover' yields every item once, so it takes neither refine nor num_batches. "
                "Leave them out, or use mode='dpp'."
            )
        if refine and not replacement:
            raise ValueError(
                "refine swaps the items of each batch on its own, which would undo "
                "replacement=False. Leave one of the two out."
            )
        if refine:
            check_given_embeddings(embeddings)
            if dpp.is_fitted and self._rows is not None:
                dpp.ground(self._rows)

    @property
    def embeddings(self) -> Embeddings | None:
        """The embeddings that `refine` reads, or None. Assign the new ones after a rebuild."""
        return None if self._rows is None else self._rows.data

    @embeddings.setter
    def embeddings(self, embeddings: Embeddings | None) -> None:
        self._rows: Rows | None = None if embeddings is None else as_rows(embeddings)

    @property
    def lengths(self) -> Tensor | None:
        """The (N,) lengths by which batches are regrouped, or None. You may assign others."""
        return self._lengths

    @lengths.setter
    def lengths(self, lengths: ArrayLike | None) -> None:
        self._lengths = as_lengths(lengths, None)

    @property
    def batch_size(self) -> int:
        """The number of items in a batch, which is the module's `k`."""
        return self.dpp.k

    @full_precision
    def importance_weights(self, indices: Indices) -> Tensor:
        """Give weights for the losses of a batch, which undo the favour shown to its items.

        The mean of a batch's weighted losses is unbiased for the mean loss over the data. An item's
        weight is `batch_size / (N * p)`, where p is the probability that a batch holds the item.
        With `mode="cover"` the weight is 1, unless some items have a quality of zero.

        The weights are those of the module's present fit. During a cover epoch or an epoch without
        replacement, they are those of the fit that the epoch began with, as its batches are. Ask
        for them with each batch, since persistent workers keep an epoch open until the next begins.

        Args:
            indices: The indices of items, as `WithIndices` gives them.

        Returns:
            A weight for each index, on the device of `indices` and in torch's default precision.

        Raises:
            ValueError: If the batches are refined, since their probabilities are then unknown, or
                if an index on the CPU is out of range. On a GPU such an index gets NaN.

        Example:
            >>> sampler = CoreDPPBatchSampler(CoreDPP(k=4, seed=0).fit(torch.randn(100, 8)))
            >>> batch = next(iter(sampler))
            >>> sampler.importance_weights(batch).shape
            torch.Size([4])
        """
        if self.refine:
            raise ValueError(
                "The probabilities of refined batches are unknown, so they have no importance "
                "weights. Leave refine out."
            )
        coreset = self._fit_in_use()
        if self._weights is None or self._weights[0] is not coreset:
            weights = coreset.k / (len(coreset.partition) * self._inclusion_probs(coreset))
            self._weights = (coreset, WeightTable(weights))
        return self._weights[1].at(indices)

    def state_dict(self, *, position: int | None = None) -> dict[str, Tensor]:
        """Give the seed, the epoch and the position within it, for a checkpoint.

        The state of any one rank serves all ranks. It does not hold the module, so if you rebuild
        that or change its qualities, save `sampler.dpp.state_dict()` too.

        Args:
            position: How many of the present epoch's batches have been trained on. By default,
                those that the loader has taken. A loader with workers takes batches ahead of
                training, so pass it whenever you save within such a loader's epoch. To end an epoch
                that you have cut short, pass `len(sampler)`.

        Returns:
            A dict of tensors, which `torch.save` and safetensors can store.

        Raises:
            ValueError: If `position` is beyond the end of an epoch.

        Example:
            >>> sampler = CoreDPPBatchSampler(CoreDPP(k=4, seed=0).fit(torch.randn(100, 8)))
            >>> batch = next(iter(sampler))
            >>> sampler.state_dict()["position"]
            tensor(1)
        """
        self._check_position(position)
        cursor = self._cursor_to_resume(position, warns=not self._is_asked_by_loader())
        return write_position(SavedPosition(self.batch_size, self.seed, cursor))

    def load_state_dict(self, state: State | None) -> None:
        """Go on from a saved state, with the batch after the last one that was trained on.

        Make this sampler with the same arguments as the one that was saved, and on the same fit.
        The state does not hold those, so they cannot be checked.

        Args:
            state: What `state_dict` gave. None changes nothing: a `StatefulDataLoader` passes that
                if it was saved when this sampler had no state.

        Raises:
            ValueError: If the state is damaged, comes from a newer release, or was saved within an
                epoch of another batch size. The sampler then stays as it was.

        Example:
            >>> dpp = CoreDPP(k=4, seed=0).fit(torch.randn(100, 8))
            >>> sampler, resumed = CoreDPPBatchSampler(dpp), CoreDPPBatchSampler(dpp)
            >>> batches = iter(sampler)
            >>> batch = next(batches)
            >>> resumed.load_state_dict(sampler.state_dict())
            >>> list(resumed) == list(batches)
            True
        """
        if state is None:
            return
        batch_size, seed, cursor = read_position(state)
        # A module that is still to be loaded will take its k from its own state.
        if cursor.position > 0 and self.dpp.is_fitted and batch_size != self.batch_size:
            refuse(
                f"it stands within an epoch of batches of {batch_size}, and this sampler's hold "
                f"{self.batch_size}",
                f"Use a module with k={batch_size}, or call set_epoch({cursor.epoch}) in place of "
                "loading, to begin that epoch again.",
            )
        self.seed = seed
        self._resume_at(cursor)

    def __len__(self) -> int:
        coreset = self.dpp.coreset
        count = len(coreset.partition)
        if self.mode == "dpp":
            return self.num_batches or max(1, count // coreset.k // self.world_size)
        if len(coreset.quality):
            count = int(coreset.quality.count_nonzero())
        full, short = batches_per_rank(count, coreset.k, self.world_size, self._drops_last)
        return full + short

    def _cursor_to_resume(self, position: int | None, warns: bool) -> Cursor:
        """The first batch that has not been trained on."""
        latest = self._clock.latest
        if latest is not None and position is not None:
            if position == len(self):
                return Cursor(latest.epoch + 1)
            return latest._replace(position=position)
        unfinished = self._clock.under_way()
        if unfinished is None:
            return self._clock.next_epoch()
        loader = self._known_loader()
        if warns and loader is not None and loader.num_workers > 0:
            warnings.warn(
                f"The loader has taken {unfinished.position} batches of this epoch. Its workers "
                "are ahead of training, so a resumed run would skip some. To be exact, call "
                "state_dict(position=batches_done_in_this_epoch).",
                stacklevel=3,
            )
        return unfinished

    def _known_loader(self) -> DataLoader[Any] | None:
        return None if self._loader is None else self._loader()

    def _fit_in_use(self) -> Coreset:
        """The fit that batches now come from. In a training step this waits for no device."""
        if self._fit_of_epoch:
            return self._fit_of_epoch[0]
        if self._weights is not None and self.dpp._still_holds(self._weights[0]):
            return self._weights[0]
        return self.dpp.coreset

    def _inclusion_probs(self, coreset: Coreset) -> Tensor:
        partition = coreset.partition
        if self.mode == "dpp":
            return coreset.inclusion_probs(torch.arange(len(partition), device=partition.device))
        is_drawn = torch.ones_like(partition, dtype=torch.float64)
        if len(coreset.quality):
            is_drawn *= coreset.quality > 0
        return coreset.k * is_drawn / is_drawn.sum()

    def _open(self, start: Cursor) -> BatchAt:
        if self.mode == "dpp" and self.replacement:
            return self._independent_draws(start.key)
        self._check_sizes()
        coreset = self.dpp.coreset
        generator = seeded_generator(self.seed, start.key)
        if self.mode == "dpp":
            batches = self._draws_without_replacement(coreset, generator)
        else:
            batches = cover_batches(
                coreset,
                self.batch_size,
                generator,
                rank=self.rank,
                world_size=self.world_size,
                drop_last=self._drops_last,
            )
        if self._lengths is not None:
            parts = ordered_parts(coreset, seeded_generator(self.seed, start.key, "order"))
            generator = seeded_generator(self.seed, start.key, "lengths")
            batches = group_by_length(batches, self._lengths, generator, parts)

        def batch_at(position: int) -> list[int]:
            return batches[position].tolist()

        self._fit_of_epoch = [coreset]
        weakref.finalize(batch_at, self._fit_of_epoch.clear)
        return batch_at

    def _draws_without_replacement(
        self, coreset: Coreset, generator: torch.Generator
    ) -> list[Tensor]:
        """One rank's epoch. Each rank draws the batches of all, to count how often a part comes."""
        count = len(self) * self.world_size
        require_memory(
            _BYTES_PER_DRAWN_ITEM * count * coreset.k,
            self.dpp.device,
            f"An epoch of {count:,} batches without replacement",
            "Pass a smaller num_batches, and train for more epochs.",
        )
        parts = coreset.partition[self.dpp.sample(count, generator=generator)]
        batches = systematic_members(coreset, parts, generator)
        return list(batches[self.rank :: self.world_size].cpu())

    def _independent_draws(self, key: int | str) -> BatchAt:
        """One rank's epoch, drawn a chunk of batches at a time, and anew after any rebuild."""
        length = len(self)
        drawn_from: Coreset | None = None
        parts: Tensor | None = None
        chunk: dict[int, list[int]] = {}

        def batch_at(position: int) -> list[int]:
            nonlocal drawn_from, parts, chunk
            if drawn_from is None or not self.dpp._still_holds(drawn_from):
                self._check_sizes()
                chunk = {}
                parts = None
                drawn_from = self.dpp.coreset
            if position in chunk:
                return chunk[position]
            size = self._batches_per_chunk(drawn_from, length)
            start = position - position % size
            batches = self.dpp.sample(
                min(size, length - start),
                refine=self.refine,
                embeddings=self._rows,
                generator=seeded_generator(self.seed, key, self.rank, start),
            ).cpu()
            if self._lengths is not None:
                if parts is None:
                    parts = ordered_parts(drawn_from, seeded_generator(self.seed, key, "order"))
                generator = seeded_generator(self.seed, key, "lengths", start)
                batches = torch.stack(
                    group_by_length(list(batches), self._lengths, generator, parts)
                )
            chunk = dict(enumerate(batches.tolist(), start))
            return chunk[position]

        return batch_at

    def _batches_per_chunk(self, coreset: Coreset, epoch_length: int) -> int:
        size = _FEWEST_BATCHES_PER_CHUNK
        # Refined batches are so slow that a long chunk would stall the loader. Qualities may change
        # in every step, and each change wastes the rest of a chunk. The size depends on the fit
        # alone, and not on when it changed, so that a resumed run draws the same batches.
        if not self.refine and len(coreset.quality) == 0:
            size = max(size, _ITEMS_PER_CHUNK // self.batch_size)
        if self._lengths is None:
            return size
        return even_size(epoch_length, max(size, RUN_BATCHES))

    def _check_sizes(self) -> None:
        """Make sure that a rebuild has left the module in step with the lengths and the dataset."""
        count = self.dpp.num_items
        if self._lengths is not None and len(self._lengths) != count:
            raise ValueError(
                f"The module now holds {count} items, but the sampler has {len(self._lengths)} "
                "lengths. Assign one for each item to sampler.lengths."
            )
        loader = self._known_loader()
        if loader is None:
            return
        held = len(loader.dataset)  # type: ignore[arg-type]
        mismatch = (
            f"The module was fitted or rebuilt on {count} items, "
            f"but the loader's dataset has {held}"
        )
        remedy = (
            "Call loader.batch_sampler.dpp.rebuild(embeddings), with one row for each item of that "
            "dataset, in the dataset's order."
        )
        if count > held:
            raise ValueError(
                f"{mismatch}. {remedy} For another dataset, make a new CoreDPPBatchSampler(dpp)."
            )
        if count < held:
            warn(UserWarning(f"{mismatch}, so the last {held - count} are never drawn. {remedy}"))

    def _write_record(self) -> Record:
        return {
            "embeddings": None if self._rows is None else self._rows.data,
            "drop_last": self._drops_last,
            "lengths": self._lengths,
            "epochs": self._write_epochs(),
        }

    def _read_record(self, record: Record) -> None:
        self._rows = None if record["embeddings"] is None else as_rows(record["embeddings"])
        self._drops_last = record["drop_last"]
        self._lengths = None if record["lengths"] is None else record["lengths"].cpu()
        self._read_epochs(record["epochs"])


def _remedy_for(dpp: Any) -> str:
    """What to do about an argument that is no `CoreDPP`."""
    if isinstance(dpp, Sampler):
        # Lightning makes a sampler again, with its own as the first argument.
        return "Pass a fitted module, and under Lightning set use_distributed_sampler=False."
    if isinstance(dpp, CorrectedDPP | KDPP):
        return (
            "To train on its draws, give the DataLoader batch_sampler=dpp.sample(num_batches)"
            ".tolist(), and draw again for each epoch."
        )
    return "Pass a fitted module, such as CoreDPP(batch_size).fit(embeddings)."
