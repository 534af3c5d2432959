"""A batch sampler that learns from the training steps what the model has yet to learn.

An epoch goes like this, and each name is a file in this folder:

1. Iterating the sampler makes a pass (`../epochs`), whose first batch calls `_open` here.
2. `_plan_pass` charges the last plan's draws to the history, and makes a new `plan`: a probability
   for each item, from the `signals` in what has been observed. With too little observed there is
   no plan, and the epoch is a shuffle.
3. `steps` turns the plan into all the epoch's batches at once. No `CoreDPP` is involved.
4. While the loader takes those, `observe` writes features and losses to the `observations`, for the
   next plan. It also tells `progress`, which works out how many batches have been trained on. That
   is where a saved `state` resumes, and what step 2 will charge.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...items.indices import as_rarest_classes
from ...module import CoreDPP
from ...saving import Record, device_with_values
from ...support.arguments import as_count, check_k
from ...support.precision import full_precision, warn, warnings_suppressed, without_gradients
from ...support.randomness import seeded_generator
from ...support.types import ArrayLike, Indices, ProcessGroup
from ..epochs import BatchAt, Cursor, EpochSampler
from ..lengths import as_lengths
from ..sharing import Peers
from ..weights import WeightTable
from .observations import Observations, Seen
from .plan import FIXED_ONE, History, Plan, make_plan
from .progress import Progress
from .signals import normalised_features
from .state import SavedSampler, read_state, write_state
from .steps import Layout, batches_of_rank

# With fewer of an epoch's items seen, the weights would mostly be guesses.
_ENOUGH_SEEN = 0.5
# What a user passes for an item that has no label, as in `cross_entropy`.
_NO_LABEL = -100


@dataclass
class _Learnt:
    """What training has taught a sampler, which is most of its `state_dict`.

    Attributes:
        seen: The features and the loss of each item, as last observed.
        history: What the earlier plans have handed on.
        plan: What batches come from. None is a shuffle.
        built_for: The pass that the plan was made for.
        earlier_draws: How many items any pass before the latest drew from the plan.
    """

    seen: Observations
    history: History
    plan: Plan | None = None
    built_for: Cursor | None = None
    earlier_draws: int = 0

    @classmethod
    def from_saved(cls, saved: SavedSampler, seen: Observations) -> "_Learnt":
        """Writes the saved observations into `seen`, which keeps its device."""
        seen.restore(saved.seen, saved.feature_dim, saved.seed, saved.device_type)
        return cls(seen, saved.history, saved.plan, saved.built_for, saved.draws)


class AdaptiveBatchSampler(EpochSampler):
    """A batch sampler that favours the items that the model gets wrong, and spreads each batch.

    It needs no embeddings in advance. Pass it to a `DataLoader` as `batch_sampler`, and call
    `observe` in each training step with the model's features and losses. The first epoch is an
    ordinary shuffle, because the sampler has not seen any losses yet. In later epochs an item comes
    more often if its loss was high or its features are unlike those of most items, and similar
    items are put in different batches.

    A batch holds distinct items, and no item comes less than a tenth as often as under shuffling.
    The sampler limits how many extra times an item's losses can have it drawn. In a long run it
    therefore behaves more and more like shuffling.

    Drawing items by their losses skews the model's predictions. To keep those calibrated, multiply
    the losses by `importance_weights(indices, errors_only=True)`.

    Similar items seldom share a batch, so this sampler does not suit a loss that needs positive
    pairs within a batch, such as a supervised contrastive or a triplet loss.

    Args:
        num_items: N, the length of the dataset.
        batch_size: The number of items in a batch, on each rank.
        labels: The (N,) classes, as integers or strings. Uneven classes are then drawn equally
            often, as far as that is possible with no item twice in a batch. Items labelled -100
            form no class. With multi-hot labels of shape (N, C), an item belongs to the rarest of
            its classes, and a row of zeros has no label.
        num_batches: The number of batches that each rank gets in an epoch. By default it is
            `num_items // batch_size // world_size`, and at least 1.
        seed: An integer that fixes the batches, given what is observed. Pass the same on all ranks.
        rank: The number of this process, from 0. The sampler splits an epoch among processes only
            if you pass `rank` and `world_size`. Leave both out if Accelerate prepares the loader.
        world_size: The number of processes that share an epoch. They get different items in each
            step, if the dataset has enough.
        group: The `torch.distributed` process group whose samplers share what they observe. With
            `world_size` above 1 it is by default the group of all processes.
        lengths: The (N,) lengths of the items, such as their counts of tokens. The items of up to
            256 consecutive batches are then regrouped by length, so that batches need less padding.

    Raises:
        TypeError: If a count or the seed is not an integer.
        ValueError: If `batch_size` is above `num_items`, `rank` is not below `world_size`, or
            `labels` or `lengths` do not hold one valid entry for each item.

    Example:
        >>> from torch_coredpp import WithIndices
        >>> dataset = torch.utils.data.TensorDataset(torch.randn(100, 8), torch.arange(100) % 3)
        >>> body, head = torch.nn.Linear(8, 16), torch.nn.Linear(16, 3)
        >>> sampler = AdaptiveBatchSampler(len(dataset), batch_size=4)
        >>> loader = torch.utils.data.DataLoader(WithIndices(dataset), batch_sampler=sampler)
        >>> for epoch in range(2):
        ...     for indices, (inputs, labels) in loader:
        ...         features = body(inputs)
        ...         losses = torch.nn.CrossEntropyLoss(reduction="none")(head(features), labels)
        ...         sampler.observe(indices, features, losses)
        ...         weights = sampler.importance_weights(indices, errors_only=True)
        ...         (weights * losses).mean().backward()
        >>> len(loader)
        25
    """

    _saved_as = "AdaptiveBatchSampler"
    _private_attributes = (
        "_clock",
        "_clock_before_load",
        "_loader_asked",
        "_classes",
        "_lengths",
        "_peers",
        "_learnt",
        "_unread_record",
        "_progress",
        "_weight_tables",
    )

    # The latest pass over the present plan.
    _progress: Progress | None
    # The plan's importance weights, by the value of `errors_only`.
    _weight_tables: dict[bool, WeightTable]

    def __init__(
        self,
        num_items: int,
        batch_size: int,
        *,
        labels: ArrayLike | None = None,
        num_batches: int | None = None,
        seed: int = 0,
        rank: int = 0,
        world_size: int = 1,
        group: ProcessGroup = None,
        lengths: ArrayLike | None = None,
    ) -> None:
        super().__init__(seed, rank, world_size)
        count = as_count(num_items, "num_items")
        self.batch_size = as_count(batch_size, "batch_size")
        check_k(self.batch_size, count, name="batch_size")
        self.num_batches = None if num_batches is None else as_count(num_batches, "num_batches")
        self._classes = None if labels is None else as_rarest_classes(labels, count)
        self._lengths = as_lengths(lengths, count)
        self._peers = Peers(group)
        self._learnt = _Learnt(Observations(count, self.seed), History.empty(count))
        self._take_up(None, None)

    @property
    def num_items(self) -> int:
        """The length of the dataset, N. Assigning to it calls `resize`."""
        return len(self._learnt.seen)

    @num_items.setter
    def num_items(self, num_items: int) -> None:
        self.resize(num_items)

    @full_precision
    @without_gradients()
    def observe(
        self, indices: Indices, features: ArrayLike, losses: ArrayLike | None = None
    ) -> None:
        """Tell the sampler what the model made of some items, for planning the next epoch.

        Call it in each training step, or once with all the items. It keeps no graph and does not
        wait for the device. A row that is not finite is skipped, and its item counts as one of
        average loss. Processes that share a group must all call it equally often.

        Args:
            indices: The (B,) indices of the items, as `WithIndices` gives them.
            features: The (B, ...) features of the items, such as the input of the model's last
                layer. They must have the same size in every call.
            losses: The (B, ...) losses of the items, before any importance weights. Several for one
                item are averaged. Their scale changes how far the worst items are favoured, and the
                sampler is tuned for a cross entropy. So standardise a regression's targets, and
                under gradient accumulation pass the losses undivided. Without losses, only the
                features count.

        Raises:
            ValueError: If the shapes do not match or an index is out of range. For indices on a
                GPU, the error for the range comes when the next epoch begins.

        Example:
            >>> sampler = AdaptiveBatchSampler(100, 4)
            >>> sampler.observe([3, 14, 15, 92], torch.randn(4, 16), torch.rand(4))
        """
        self._peers.connect(self.world_size)
        observed = self._learnt.seen.add(indices, features, losses, self._peers)
        progress = self._pass_under_way
        # A call with all the items says nothing of how far the epoch has come.
        is_whole_dataset = len(observed) == self.num_items and self.batch_size < self.num_items
        if progress is not None and not is_whole_dataset:
            # Under Accelerate there are more processes than the sampler has been told of.
            progress.note(observed, turns=max(1, self._peers.count // self.world_size))
            self._clock.note_training()

    def inclusion_probs(self) -> Tensor:
        """Give the probability that a batch of the present epoch holds each item.

        Returns:
            An (N,) float64 tensor on the CPU, which sums to `batch_size`. It changes when the first
            batch of an epoch is taken.

        Example:
            >>> AdaptiveBatchSampler(4, 2).inclusion_probs()
            tensor([0.5000, 0.5000, 0.5000, 0.5000], dtype=torch.float64)
        """
        if self._learnt.plan is None:
            even = self.batch_size / self.num_items
            return torch.full((self.num_items,), even, dtype=torch.float64, device="cpu")
        return self._learnt.plan.probs.double() / (FIXED_ONE * self._layout.ranks_in_step)

    @full_precision
    def importance_weights(self, indices: Indices, errors_only: bool = False) -> Tensor:
        """Give weights for the losses of a batch, which undo the favour shown to its items.

        Args:
            indices: The indices of items in the present epoch, as `WithIndices` gives them.
            errors_only: With False, a weight is `batch_size / (N * inclusion probability)`, which
                makes the mean over a batch unbiased for the mean over the data. With True, it
                undoes only the favour that comes from losses. That keeps predictions calibrated,
                while rare groups, and with `labels` rare classes, keep their larger share.

        Returns:
            A weight for each index, on the device of `indices` and in torch's default precision.

        Raises:
            ValueError: If an index on the CPU is out of range. On a GPU that check would have to
                wait, so the weight is NaN.

        Example:
            >>> AdaptiveBatchSampler(100, 4).importance_weights([3, 14, 15, 92])
            tensor([1., 1., 1., 1.])
        """
        if errors_only not in self._weight_tables:
            plan = self._learnt.plan
            if errors_only and plan is not None:
                weights = plan.probs_without_errors.double() / plan.probs
            else:
                weights = self.batch_size / self.num_items / self.inclusion_probs()
            self._weight_tables[errors_only] = WeightTable(weights)
        return self._weight_tables[errors_only].at(indices)

    def resize(
        self, num_items: int, *, labels: ArrayLike | None = None, lengths: ArrayLike | None = None
    ) -> None:
        """Follow a dataset that has grown or shrunk at its end.

        Call it between epochs, and on every rank alike. The items that stay keep their indices and
        all that was seen of them. New items count as errors until they have been seen, so they
        come soon.

        Args:
            num_items: The new length of the dataset.
            labels: The labels of all the items. A sampler that has labels needs them to grow.
            lengths: The lengths of all the items. A sampler that has lengths needs them to grow.

        Raises:
            ValueError: If `num_items` is below the batch size, or new items lack labels or lengths.

        Example:
            >>> sampler = AdaptiveBatchSampler(100, 4)
            >>> sampler.resize(120)
            >>> len(sampler)
            30
        """
        count = as_count(num_items, "num_items")
        check_k(self.batch_size, count, name="batch_size")
        if labels is None and self._classes is not None:
            # They are read as labels again, since a class may have lost its last item.
            kept = _first_entries(self._classes, count, "labels")
            labels = kept.masked_fill(kept < 0, _NO_LABEL)
        if lengths is None and self._lengths is not None:
            lengths = _first_entries(self._lengths, count, "lengths")
        classes = None if labels is None else as_rarest_classes(labels, count)
        self._lengths = as_lengths(lengths, count)
        self._classes = classes
        self._learnt.history = self._charged_history().resized(count)
        self._learnt.seen.resize(count)
        self._take_up(None, None)
        self._clock.resume = None
        self._clock.latest = None

    @cached_property
    def dpp(self) -> CoreDPP | None:
        """A `CoreDPP` on the observed features, for plots and diagnostics.

        Its squared qualities are the present epoch's probabilities. It is None while the sampler
        shuffles. The batches do not come from it, so it is fitted only when you ask for it.
        """
        if self._learnt.plan is None:
            return None
        rows = normalised_features(self._learnt.seen.read())
        dpp = CoreDPP(self.batch_size, seed=self.seed, device=rows.device)
        # Features may well collapse early in training, and the ridge then does the right thing.
        with warnings_suppressed():
            return dpp.fit(rows, quality=self.inclusion_probs().sqrt())

    def state_dict(self, *, position: int | None = None) -> dict[str, Tensor]:
        """Give all that the sampler has seen, and where training stands, for a checkpoint.

        The state of any one rank serves all ranks.

        Args:
            position: How many of the present epoch's batches have been trained on. By default the
                sampler works that out from the items that it has observed, and warns if it cannot.

        Returns:
            A dict of tensors, which `torch.save` and safetensors can store.

        Raises:
            ValueError: If `position` is beyond the end of an epoch.

        Example:
            >>> sampler = AdaptiveBatchSampler(100, 4)
            >>> sampler.observe(next(iter(sampler)), torch.randn(4, 16))
            >>> sampler.state_dict()["position"]
            tensor(1)
        """
        self._check_position(position)
        # A StatefulDataLoader asks as it sends out each batch, before earlier ones are observed. So
        # it gets live views, which hold those too by the time that it saves them.
        is_for_loader = self._is_asked_by_loader()
        saved = SavedSampler(
            batch_size=self.batch_size,
            seed=self.seed,
            cursor=self._cursor_to_resume(position, warns=not is_for_loader),
            built_for=self._learnt.built_for,
            draws=self._draws_made(position),
            feature_dim=self._learnt.seen.dim,
            device_type=self._learnt.seen.device_type,
            seen=self._learnt.seen.live_views() if is_for_loader else self._learnt.seen.read(),
            history=self._learnt.history,
            plan=self._learnt.plan,
        )
        state = write_state(saved)
        if is_for_loader:
            return state
        return {name: table.clone() for name, table in state.items()}

    @without_gradients()
    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        """Go on from a saved state, with the batch after the last one that was trained on.

        Make this sampler with the same `labels`, `lengths` and `num_batches` as the one that was
        saved. The state does not hold those, so they cannot be checked.

        Args:
            state: What `state_dict` gave, in this release or an earlier one. It may have been saved
                under another number of ranks. Its position counts steps, so within an epoch more
                ranks then skip more of the items, and fewer ranks skip fewer.

        Raises:
            ValueError: If the state is damaged, comes from a newer release, or has another
                `num_items` or `batch_size`. The sampler then stays as it was.

        Example:
            >>> sampler = AdaptiveBatchSampler(100, 4)
            >>> sampler.observe(next(iter(sampler)), torch.randn(4, 16))
            >>> resumed = AdaptiveBatchSampler(100, 4)
            >>> resumed.load_state_dict(sampler.state_dict())
            >>> len(list(resumed))
            24
        """
        saved = read_state(state, self._layout, self._classes)
        self.seed = saved.seed
        self._take_up(None, None)
        self._learnt = _Learnt.from_saved(saved, self._learnt.seen)
        if saved.dpp is not None:
            self.dpp = saved.dpp
        self._resume_at(saved.cursor)

    def set_epoch(self, epoch: int, start: int | None = None) -> None:
        """Choose the epoch that the next pass over the sampler yields.

        You need not call it, since each pass is a new epoch by itself. The pass after the one that
        you set is the next epoch, even if you leave the loop early. An epoch's batches also depend
        on what has been observed, so to resume a run use `load_state_dict`.

        Args:
            epoch: The number of the epoch, from 0.
            start: How many of that epoch's batches to skip. With None, a position that was set or
                loaded for the same epoch still holds.

        Raises:
            ValueError: If either number is negative.

        Example:
            >>> sampler = AdaptiveBatchSampler(100, 4)
            >>> sampler.set_epoch(1, start=20)
            >>> len(list(sampler))
            5
        """
        super().set_epoch(epoch, start)
        if self._progress is not None:
            self._progress.is_set_aside = True

    def __len__(self) -> int:
        if self.num_batches is not None:
            return self.num_batches
        return _usual_length(self.num_items, self.batch_size, self.world_size)

    @property
    def _layout(self) -> Layout:
        return Layout(self.num_items, self.batch_size, len(self), self.world_size)

    def _open(self, start: Cursor) -> BatchAt:
        this_pass = start._replace(position=0)
        previous = self._progress
        if this_pass == self._learnt.built_for:
            # The pass is resumed or repeated, and must give the batches that it gave before.
            self._learnt.earlier_draws = self._draws_made()
        else:
            self._plan_pass(this_pass)
        generator = seeded_generator(self.seed, start.key, "shuffle")
        batches = batches_of_rank(
            self.rank, self._layout, self._learnt.plan, self._lengths, generator
        )
        progress = Progress.begin(start, batches, previous)
        self._progress = progress

        def batch_at(position: int) -> list[int]:
            if self._learnt.built_for is None:
                raise RuntimeError(
                    "The sampler was resized within this epoch, so the epoch's other batches are "
                    "out of date. Begin a new pass over the loader after each call of resize."
                )
            return progress.hand_out(position)

        return batch_at

    @full_precision
    @without_gradients()
    def _plan_pass(self, this_pass: Cursor) -> None:
        """End the present plan, and make the one for `this_pass` if enough has been seen."""
        seen = self._learnt.seen.read_where_observed()
        layout = self._layout
        plan = self._learnt.plan
        history = self._charged_history()
        if self._has_seen_enough(seen):
            seed = seeded_generator(self.seed, this_pass.key, "fit").initial_seed()
            planned = make_plan(seen, self._classes, history, layout.slots, layout.steps, seed)
            plan, history = self._peers.agree_on(planned)
        elif this_pass.epoch == 2 and self._learnt.seen.dim == 0:
            warn(
                UserWarning(
                    "AdaptiveBatchSampler has observed nothing in two epochs, so it only shuffles. "
                    "Call sampler.observe(indices, features, losses) in the training step."
                )
            )
        self._learnt.history = history
        self._take_up(plan, this_pass)

    def _has_seen_enough(self, seen: Seen) -> bool:
        count = int(seen.has_features.sum())
        if self._classes is not None:
            # Classes can be balanced however little is known of their items.
            return count > 0
        return count >= _ENOUGH_SEEN * min(self.num_items, self._layout.draws)

    def _take_up(self, plan: Plan | None, built_for: Cursor | None) -> None:
        """Draw from `plan` from now on, and forget all that belonged to the last one."""
        self._learnt.plan = plan
        self._learnt.built_for = built_for
        self._progress = None
        self._learnt.earlier_draws = 0
        self._weight_tables = {}
        vars(self).pop("dpp", None)

    def _charged_history(self) -> History:
        """The history, if no more batches are drawn from the present plan."""
        if self._learnt.plan is None:
            return self._learnt.history
        return self._learnt.history.charged(self._draws_made() / self.num_items)

    def _draws_made(self, position: int | None = None) -> int:
        """How many items all ranks have drawn from the present plan.

        `position` is that of the pass under way, if the user has said. Batches that a pass repeats
        count only once.
        """
        if self._progress is None:
            return self._learnt.earlier_draws
        if position is None or self._progress.is_set_aside:
            position = self._progress.batches_used()
        return max(self._learnt.earlier_draws, position * self.batch_size * self.world_size)

    @property
    def _pass_under_way(self) -> Progress | None:
        if self._progress is None or self._progress.is_set_aside:
            return None
        return self._progress

    def _cursor_to_resume(self, position: int | None, warns: bool) -> Cursor:
        """The first batch that has not been trained on."""
        progress = self._pass_under_way
        if progress is None:
            return self._clock.under_way() or self._clock.next_epoch()
        if position is None:
            position, is_certain = progress.position()
            if warns and not is_certain:
                warnings.warn(
                    f"The loader has taken {progress.drawn} batches of this epoch, and observe has "
                    f"seen up to {progress.reached}, so the sampler cannot tell how many were "
                    f"trained on. It will resume after {position}. To be exact, call "
                    "state_dict(position=batches_done_in_this_epoch).",
                    stacklevel=3,
                )
        if position >= len(self):
            return self._clock.next_epoch()
        return Cursor(progress.epoch, progress.attempt, position)

    def _write_record(self) -> Record:
        # The record holds the pass under way whole, so the state need not guess its position.
        loader_asked = self._is_asked_by_loader()
        state = AdaptiveBatchSampler.state_dict(self, position=0)
        self._loader_asked = loader_asked
        latest_pass = self._progress and self._progress.record()
        is_under_way = self._pass_under_way is not None
        return {
            "arguments": {
                "num_items": self.num_items,
                "batch_size": self.batch_size,
                "num_batches": self.num_batches,
                "rank": self.rank,
                "world_size": self.world_size,
                "group": self._peers.chosen_group,
                "lengths": self._lengths,
            },
            "classes": self._classes,
            "state_dict": state,
            "epochs": self._write_epochs(),
            "pass": latest_pass if is_under_way else None,
            "last_pass": None if is_under_way else latest_pass,
        }

    def _read_record(self, record: Record) -> None:
        device_with_values(record["state_dict"]["features"])
        arguments = record["arguments"]
        self.num_batches = arguments["num_batches"]
        self._classes = None if record["classes"] is None else record["classes"].cpu()
        self._lengths = None if arguments["lengths"] is None else arguments["lengths"].cpu()
        self._peers = Peers(arguments["group"])
        self._weight_tables = {}
        self._read_epochs(record["epochs"])
        latest_pass = record["pass"] or record["last_pass"]
        self._progress = None
        if latest_pass is not None:
            self._progress = Progress.from_record(latest_pass, is_set_aside=record["pass"] is None)
        self._unread_record = record

    @cached_property
    @full_precision
    @without_gradients()
    def _learnt(self) -> _Learnt:
        """The constructor sets it, so this runs only after a load."""
        arguments = self._unread_record["arguments"]
        count = arguments["num_items"]
        batch_size = arguments["batch_size"]
        world_size = arguments["world_size"]
        steps = arguments["num_batches"] or _usual_length(count, batch_size, world_size)
        layout = Layout(count, batch_size, steps, world_size)
        saved = read_state(self._unread_record["state_dict"], layout, self._classes)
        del self._unread_record
        return _Learnt.from_saved(saved, Observations(count, saved.seed))


def _usual_length(num_items: int, batch_size: int, world_size: int) -> int:
    return max(1, num_items // batch_size // world_size)


def _first_entries(values: Tensor, count: int, name: str) -> Tensor:
    """The first `count` of the labels or lengths that a sampler has."""
    if len(values) < count:
        raise ValueError(
            f"This sampler has {name} for {len(values)} items, and none for the new ones. Pass "
            f"resize({count}, {name}=...) with those of all {count} items."
        )
    return values[:count]
