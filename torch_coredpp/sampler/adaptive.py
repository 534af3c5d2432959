"""A batch sampler that learns from the training steps what the model has yet to learn."""

import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..items.indices import as_rarest_classes
from ..module import CoreDPP
from ..support.arguments import as_count, check_k
from ..support.precision import (
    full_precision,
    warn,
    warnings_suppressed,
    without_gradients,
)
from ..support.randomness import seeded_generator
from ..support.ranks import Ranks
from ..support.types import ArrayLike, Indices, ProcessGroup
from .epochs import BatchAt, EpochSampler, Place
from .lengths import as_lengths, group_by_length
from .observations import Observations
from .plan import STRATUM, History, Plan, make_plan, normalised_features, shuffled_steps
from .progress import Progress
from .state import (
    SavedSampler,
    read_state,
    write_state,
)
from .weights import WeightTable

# With fewer of an epoch's items seen, the weights would mostly be guesses.
_ENOUGH_SEEN = 0.5


class AdaptiveBatchSampler(EpochSampler):
    """Batches that lean towards the model's errors, and are spread over its own features.

    The first epoch is an ordinary shuffle, because the sampler has not seen any losses yet. Each
    later epoch is planned from what `observe` last saw of each item. A batch holds distinct items,
    the ranks get different ones, and no item's probability falls below a tenth of that under
    shuffling. The sampler limits how many extra times it draws any one item, so a long run behaves
    more and more like shuffling.

    Drawing items by their losses skews the model's predictions. To keep those calibrated, multiply
    the losses by `importance_weights(indices, errors_only=True)`.

    Similar items seldom share a batch, so this sampler does not suit a loss that needs positive
    pairs within a batch, such as a supervised contrastive or a triplet loss.

    Args:
        num_items: N, the length of the dataset.
        batch_size: Items in a batch, on each rank.
        labels: (N,) classes, as integers or strings. Uneven classes are then drawn equally often,
            as far as once a batch for each item allows. Items labelled -100 form no class.
            With multi-hot labels of shape (N, C), an item belongs to the rarest of its classes,
            and a row of zeros has no label.
        num_batches: Batches for each rank in an epoch. By default N // batch_size // world_size,
            at least 1.
        seed: The same on all ranks.
        rank: This process, from 0. The sampler shards only on what is passed here.
        world_size: The number of processes.
        group: The ranks that share what they observe. With `world_size` above 1, by default all.
        lengths: (N,) the length of each item, such as its count of tokens. The items of up to 64
            consecutive batches are then regrouped by length, so that a batch needs little padding.

    Example:
        >>> from torch_coredpp import WithIndices
        >>> sampler, rows = AdaptiveBatchSampler(100, 4), torch.randn(100, 8)
        >>> loader = torch.utils.data.DataLoader(WithIndices(rows), batch_sampler=sampler)
        >>> for indices, batch in loader:
        ...     sampler.observe(indices, batch)
        >>> len(list(loader)), sampler.dpp.num_items
        (25, 100)
    """

    # The pass that is under way, and one that `set_epoch` has set aside.
    _progress: Progress | None
    _last_progress: Progress | None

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
        self._group = group
        self._seen = Observations(count, self.seed)
        self._history = History.empty(count)
        self._follow(None, None)

    @property
    def num_items(self) -> int:
        """N. Assigning to it calls `resize`."""
        return len(self._seen)

    @num_items.setter
    def num_items(self, num_items: int) -> None:
        self.resize(num_items)

    @full_precision
    @without_gradients()
    def observe(
        self, indices: Indices, features: ArrayLike, losses: ArrayLike | None = None
    ) -> None:
        """Record a training step, or all items at once. Every rank must call it equally often.

        It keeps no graph and does not wait for the device. A row that is not finite is skipped,
        and its item counts as one of average error.

        Args:
            indices: (B,) the items, as `WithIndices` gives them.
            features: (B, ...) what the model made of them, such as the input of its last layer.
            losses: (B, ...) their losses, before any importance weights. Several for an item are
                averaged. Their scale changes how far the worst items are favoured, and it is tuned
                for a cross entropy. So standardise a regression's targets, and under gradient
                accumulation pass the losses undivided.
        """
        group = self._sharing_group()
        observed = self._seen.add(indices, features, losses, group)
        # A pass over all the items says nothing of how far the epoch has come.
        if self._progress is not None and (
            len(observed) != self.num_items or self.batch_size == self.num_items
        ):
            self._progress.note(observed)
            if group is not None:
                self._progress.turns = max(1, dist.get_world_size(group) // self.world_size)

    def inclusion_probs(self) -> Tensor:
        """(N,) float64 probability that a batch of this epoch holds each item, on the CPU."""
        if self._plan is None:
            even = self.batch_size / self.num_items
            return torch.full((self.num_items,), even, dtype=torch.float64, device="cpu")
        return self._plan.widths.double() / (STRATUM * self._ranks_planned_together)

    @full_precision
    def importance_weights(self, indices: Indices, errors_only: bool = False) -> Tensor:
        """Weights for the losses of this epoch's batches, which undo the favour shown to items.

        Args:
            indices: Items, as `WithIndices` gives them.
            errors_only: With False, a weight is batch_size / (N × inclusion probability), which
                makes the mean over a batch unbiased for the mean over the data. With True, it
                undoes only the favour that comes from losses. That keeps predictions calibrated,
                while rare groups, and with `labels` rare classes, keep their larger share.

        Returns:
            A weight for each index, on the device of `indices` and in torch's default precision.
        """
        tables = self._weight_tables
        if errors_only not in tables:
            if errors_only and self._plan is not None:
                weights = self._plan.lasting.double() / self._plan.widths
            else:
                weights = self.batch_size / self.num_items / self.inclusion_probs()
            tables[errors_only] = WeightTable(weights)
        return tables[errors_only].at(indices)

    def resize(
        self, num_items: int, *, labels: ArrayLike | None = None, lengths: ArrayLike | None = None
    ) -> None:
        """Follow a dataset that has grown or shrunk at its end. Call it between epochs.

        The items that stay keep their indices and all that was seen of them. New items count as
        errors until they have been seen, so they come soon. Every rank must make the same call.

        Args:
            num_items: The new N.
            labels: The labels of all N items. A sampler that has labels needs them to grow.
            lengths: The lengths of all N items. A sampler that has lengths needs them to grow.
        """
        count = as_count(num_items, "num_items")
        check_k(self.batch_size, count, name="batch_size")
        if labels is None:
            classes = _first_entries(self._classes, count, "labels")
            # Classes are numbered without gaps, and some may have lost their last item.
            labels = None if classes is None else classes.masked_fill(classes < 0, -100)
        classes = None if labels is None else as_rarest_classes(labels, count)
        if lengths is None:
            lengths = _first_entries(self._lengths, count, "lengths")
        self._lengths = as_lengths(lengths, count)
        self._classes = classes
        self._history = self._charged_history().resized(count)
        self._seen.resize(count)
        self._follow(None, None)
        self._clock.resume = None

    @cached_property
    def dpp(self) -> CoreDPP | None:
        """A module on the features seen, with this epoch's probabilities as squared qualities.

        It is None while the sampler shuffles. Batches do not need it, so it is fitted on first use.
        """
        if self._plan is None:
            return None
        rows = normalised_features(self._seen.read())
        dpp = CoreDPP(self.batch_size, seed=self.seed, device=rows.device)
        # Features may well collapse early in training, and the ridge then does the right thing.
        with warnings_suppressed():
            return dpp.fit(rows, quality=self.inclusion_probs().sqrt())

    def state_dict(self, *, position: int | None = None) -> dict[str, Tensor]:
        """All that it has seen, and where training stands. Any rank's will do.

        Args:
            position: How many of this epoch's batches have been trained on. By default that is
                worked out from the observed items, with a warning where they cannot tell.
        """
        # A StatefulDataLoader asks as it sends out each batch, before earlier ones are observed. So
        # it gets live views, which hold those too by the time that it saves them.
        live = self._loader_asked
        self._loader_asked = False
        place = self._resumes_at(position, warns=not live)
        saved = SavedSampler(
            batch_size=self.batch_size,
            seed=self.seed,
            place=place,
            built_for=self._built_for,
            draws=self._draws_made(position),
            feature_dim=self._seen.dim,
            seen=self._seen.follow() if live else self._seen.read(),
            history=self._history,
            plan=self._plan,
        )
        state = write_state(saved)
        return state if live else {name: table.clone() for name, table in state.items()}

    @without_gradients()
    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        """Go on from a saved state. One that does not suit is refused, and nothing changes."""
        saved = read_state(
            state, self.num_items, self.batch_size, self._classes, self._slots, self._planned_steps
        )
        self.seed = saved.seed
        self._history = saved.history
        self._follow(saved.plan, saved.built_for)
        self._earlier_draws = saved.draws
        if saved.dpp is not None:
            self.dpp = saved.dpp
        self._seen.restore(saved.seen, saved.feature_dim, self.seed)
        self._clock.request(saved.place.epoch, saved.place)

    def set_epoch(self, epoch: int, start: int | None = None) -> None:
        """Make the next pass yield `epoch`. To resume within it, `start` skips some batches."""
        super().set_epoch(epoch, start)
        self._set_progress_aside()

    def __len__(self) -> int:
        return self.num_batches or max(1, self.num_items // self.batch_size // self.world_size)

    def __getstate__(self) -> dict[str, Any]:
        # The weights are derived, and may have copies on a device.
        return vars(self) | {"_weight_tables": {}}

    def _resumes_at(self, position: int | None, warns: bool) -> Place:
        """The batch that comes next."""
        progress = self._progress
        if position is not None and as_count(position, "position", 0) > len(self):
            raise ValueError(
                f"position={position} is beyond an epoch of {len(self)} batches. Count the batches "
                "since this epoch began."
            )
        if progress is None:
            return self._clock.upcoming()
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
            return self._clock.upcoming()
        return Place(progress.epoch, progress.attempt, position)

    def _draws_made(self, position: int | None = None) -> int:
        """How many items all ranks have drawn from the present plan, by `position` if known."""
        progress = self._progress or self._last_progress
        if progress is None:
            return self._earlier_draws
        if position is None or self._progress is None:
            position = progress.batches_used()
        return max(self._earlier_draws, position * self.batch_size * self.world_size)

    def _charged_history(self) -> History:
        """The history, if no more batches are drawn from the present plan."""
        if self._plan is None:
            return self._history
        return self._history.charged(self._draws_made() / self.num_items)

    def _set_progress_aside(self) -> None:
        self._last_progress = self._progress or self._last_progress
        self._progress = None

    @property
    def _ranks_planned_together(self) -> int:
        """All of them, unless there are too few items to give each rank different ones."""
        return self.world_size if self.batch_size * self.world_size <= self.num_items else 1

    @property
    def _slots(self) -> int:
        return self.batch_size * self._ranks_planned_together

    @property
    def _planned_steps(self) -> int:
        return len(self) * self.world_size // self._ranks_planned_together

    def _open(self, start: Place) -> BatchAt:
        this_pass = start._replace(position=0)
        last = self._progress or self._last_progress
        if this_pass == self._built_for:
            self._earlier_draws = self._draws_made()
        else:
            self._rebuild(this_pass)
        batches = self._batches(seeded_generator(self.seed, start.key, "shuffle"))
        first = start.position
        progress = Progress(start.epoch, batches, first, first, first, attempt=start.attempt)
        if last is not None:
            # The loop's habits carry over from the last epoch.
            last.position()
            progress.skips = last.skips
            progress.draws_ahead = last.draws_ahead
        self._progress = progress
        self._last_progress = None

        def batch_at(position: int) -> list[int]:
            if self._built_for is None:
                raise RuntimeError(
                    "The sampler was resized within this epoch, so the epoch's other batches are "
                    "out of date. Begin a new pass over the loader after each call of resize."
                )
            progress.drawn = position + 1
            return batches[position].tolist()

        return batch_at

    def _batches(self, generator: torch.Generator) -> Tensor:
        """(len(self), batch_size) this rank's epoch."""
        size = self.batch_size
        world = self.world_size
        if self._plan is None:
            items = shuffled_steps(self.num_items, self._planned_steps, self._slots, generator)
        else:
            items = self._plan.sample_steps(self._planned_steps, generator)
        if self._lengths is not None:
            # Whole steps are regrouped, so the ranks still get different items, of like lengths.
            items = torch.stack(group_by_length(items.unbind(), self._lengths, generator))
        if self._plan is None:
            return items.view(len(self), world, size)[:, self.rank]
        if self._ranks_planned_together < world:
            items = items.reshape(len(self), world, size).mT
        # Each rank takes every few slots of a step, and they draw lots for which.
        lots = torch.randint(world, (len(self),), generator=generator, device="cpu")
        steps = torch.arange(len(self), device="cpu")
        return items.reshape(len(self), size, world)[steps, :, (lots + self.rank) % world]

    @full_precision
    @without_gradients()
    def _rebuild(self, this_pass: Place) -> None:
        seen = self._seen.read()
        plan = self._plan
        history = self._charged_history()
        reach = min(self.num_items, len(self) * self.batch_size * self.world_size)
        enough = _ENOUGH_SEEN * reach if self._classes is None else 1
        if seen.has_features.sum() >= enough:
            seed = seeded_generator(self.seed, this_pass.key, "fit").initial_seed()
            planned = make_plan(
                seen, self._classes, history, self._slots, self._planned_steps, seed
            )
            # Ranks may round differently, so the first one's plan serves all.
            ranks = self._seen.hosts or Ranks(None, torch.device("cpu"))
            plan, history = ranks.first(planned)
        elif this_pass.epoch == 2 and self._seen.dim == 0:
            warn(
                UserWarning(
                    "AdaptiveBatchSampler has observed nothing in two epochs, so it only shuffles. "
                    "Call sampler.observe(indices, features, losses) in the training step."
                )
            )
        self._history = history
        self._follow(plan, this_pass)

    def _follow(self, plan: Plan | None, built_for: Place | None) -> None:
        """Take up a plan from which nothing has been drawn."""
        self._plan = plan
        self._built_for = built_for
        # The draws from this plan that were made before the pass that `_progress` follows.
        self._earlier_draws = 0
        self._progress = None
        self._last_progress = None
        # By the value of `errors_only`.
        self._weight_tables: dict[bool, WeightTable] = {}
        vars(self).pop("dpp", None)

    def _sharing_group(self) -> Any:
        if self._group is not None or self.world_size == 1:
            return self._group
        if not (dist.is_available() and dist.is_initialized()):
            return None
        if dist.get_world_size() != self.world_size:
            raise ValueError(
                f"world_size={self.world_size}, but {dist.get_world_size()} processes are running. "
                "Pass group= with the ranks that share this dataset."
            )
        return dist.group.WORLD


def _first_entries(values: Tensor | None, count: int, name: str) -> Tensor | None:
    """The first `count` of the labels or lengths that a sampler has, if it has any."""
    if values is not None and len(values) < count:
        raise ValueError(
            f"This sampler has {name} for {len(values)} items, and none for the new ones. Pass "
            f"resize({count}, {name}=...) with those of all {count} items."
        )
    return None if values is None else values[:count]
