"""A batch sampler that learns from the training steps what the model has yet to learn."""

import math
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..items.indices import as_classes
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
from .epochs import Epoch, EpochSampler
from .observations import UNSEEN, Observations
from .plan import STRATUM, History, Plan, make_plan, normalised_features
from .progress import Progress
from .state import FORMAT_VERSION, SCALARS, plan_behind, read_state

# With fewer of an epoch's items seen, the weights would mostly be guesses.
_ENOUGH_SEEN = 0.5


class AdaptiveBatchSampler(EpochSampler):
    """Batches that lean towards the model's errors, and are spread over its own features.

    It shuffles until `observe` has seen half of the items, or with `labels` any. From then on it
    plans each epoch from what was last seen of each item. A batch holds distinct items, the ranks
    get different ones, and no item's probability falls below a tenth of that under shuffling.
    Errors can put an item only so far ahead, and less far after the first epochs, so a long run
    drifts back to shuffling. If they suggest wrong labels, it gives those draws back.

    Args:
        num_items: N, the length of the dataset.
        batch_size: Items in a batch, on each rank.
        labels: (N,) classes, as integers or strings. Uneven classes are then drawn equally often,
            as far as once a batch for each item allows. Items labelled -100 form no class.
        num_batches: Batches for each rank in an epoch. By default N // batch_size // world_size,
            at least 1.
        seed: The same on all ranks.
        rank: This process, from 0. The sampler shards only on what is passed here.
        world_size: The number of processes.
        group: The ranks that share what they observe. With `world_size` above 1, by default all.

    Example:
        >>> from torch_coredpp import WithIndices
        >>> sampler, rows = AdaptiveBatchSampler(100, 4), torch.randn(100, 8)
        >>> loader = torch.utils.data.DataLoader(WithIndices(rows), batch_sampler=sampler)
        >>> for indices, batch in loader:
        ...     sampler.observe(indices, batch)
        >>> len(list(loader)), sampler.dpp.num_items
        (25, 100)
    """

    # These defaults also serve samplers that were pickled without them.
    num_batches: int | None = None
    _plan: Plan | None = None
    _last_progress: Progress | None = None

    def __init__(
        self,
        num_items: int,
        batch_size: int,
        *,
        labels: Any = None,
        num_batches: int | None = None,
        seed: int = 0,
        rank: int = 0,
        world_size: int = 1,
        group: Any = None,
    ) -> None:
        super().__init__(seed, rank, world_size)
        self.num_items = as_count(num_items, "num_items")
        self.batch_size = as_count(batch_size, "batch_size")
        check_k(self.batch_size, self.num_items, name="batch_size")
        self.num_batches = None if num_batches is None else as_count(num_batches, "num_batches")
        self._classes = None if labels is None else as_classes(labels, self.num_items)[0]
        self._group = group
        self._seen = Observations(self.num_items, self.seed)
        self._built_for = -1
        self._history = _no_history(self.num_items)
        self._progress: Progress | None = None

    @full_precision
    @without_gradients()
    def observe(self, indices: Any, features: Any, losses: Any = None) -> None:
        """Record a training step, or all items at once. Every rank must call it equally often.

        It keeps no graph and does not wait for the device. A row that is not finite is skipped.

        Args:
            indices: (B,) the items, as `WithIndices` gives them.
            features: (B, ...) what the model made of them, such as the input of its last layer.
            losses: (B, ...) their losses, of any sign and scale. Several for an item are averaged.
                Under gradient accumulation, pass them undivided.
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
        live, self._loader_asked = self._loader_asked, False
        epoch, position = self._resumes_at(position, warns=not live)
        values = [FORMAT_VERSION, self.batch_size, self.seed, epoch, position]
        values += [self._built_for, self._seen.dim]
        state = {
            name: torch.tensor(value, device="cpu")
            for name, value in zip(SCALARS, values, strict=True)
        }
        tables = (self._seen.follow() if live else self._seen.read())._asdict()
        tables |= self._history
        if self._plan is not None:
            tables |= {"chances": self._plan.widths, "cells": self._plan.clusters}
        return state | {name: table if live else table.clone() for name, table in tables.items()}

    @without_gradients()
    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        """Go on from a saved state. One that does not suit is refused, and nothing changes."""
        seen, plan, dpp = read_state(state, self.num_items, self.batch_size, self._slots)
        self.seed = int(state["seed"])
        self._history = {
            name: state.get(name, zeros).to("cpu", torch.float32, copy=True)
            for name, zeros in _no_history(self.num_items).items()
        }
        self._follow(plan, int(state["built_for"]))
        if dpp is not None:
            self.dpp = dpp
        self._seen.restore(seen, int(state["feature_dim"]), self.seed)
        self.set_epoch(int(state["epoch"]), int(state["position"]))

    def set_epoch(self, epoch: int, start: int | None = None) -> None:
        """Make the next pass yield `epoch`. To resume within it, `start` skips some batches."""
        super().set_epoch(epoch, start)
        self._last_progress, self._progress = self._progress or self._last_progress, None

    def __len__(self) -> int:
        return self.num_batches or max(1, self.num_items // self.batch_size // self.world_size)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_plan" not in state and state.get("dpp") is not None:
            self._plan = plan_behind(state["dpp"], self._slots)
        if "_history" not in state:
            self._history = _no_history(self.num_items)
            if (old := vars(self._progress or self)).get("observed") is not None:
                # Earlier releases counted the observed rows, and kept no batches to match them to.
                steps = math.ceil(old["observed"] / self.batch_size)
                done = min(old["start"] + steps, old["drawn"]) if steps else old["drawn"]
                no_batches = torch.empty(0, device="cpu")
                self._progress = Progress(old["epoch"], no_batches, done, done, done)

    def _resumes_at(self, position: int | None, warns: bool) -> tuple[int, int]:
        """The epoch and the batch that come next."""
        progress = self._progress
        if position is not None and as_count(position, "position", 0) > len(self):
            raise ValueError(
                f"position={position} is beyond an epoch of {len(self)} batches. Count the batches "
                "since this epoch began."
            )
        if progress is None:
            return self._upcoming()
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
        return (progress.epoch, position) if position < len(self) else self._upcoming()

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

    def _open(self, epoch: int, start: int) -> Epoch:
        if epoch != self._built_for:
            self._rebuild(epoch)
        batches = self._batches(seeded_generator(self.seed, epoch, "shuffle"))
        progress = Progress(epoch % (1 << 32), batches, start, start, start)
        # The loop's habits carry over from the last epoch.
        if (last := self._progress or self._last_progress) is not None:
            last.position()
            progress.skips, progress.draws_ahead = last.skips, last.draws_ahead
        self._progress, self._last_progress = progress, None

        def batch_at(position: int) -> list[int]:
            progress.drawn = position + 1
            return batches[position].tolist()

        return batch_at

    def _batches(self, generator: torch.Generator) -> Tensor:
        """(len(self), batch_size) this rank's epoch."""
        size, world, steps = self.batch_size, self.world_size, torch.arange(len(self), device="cpu")
        if self._plan is None:
            order = torch.randperm(self.num_items, generator=generator, device="cpu")
            firsts = (steps * world + self.rank).unsqueeze(1) * size
            return order[(firsts + torch.arange(size, device="cpu")) % len(order)]
        items = self._plan.sample_steps(self._planned_steps, generator)
        if self._ranks_planned_together < world:
            items = items.reshape(len(self), world, size).mT
        # Each rank takes every few slots of a step, and they draw lots for which.
        lots = torch.randint(world, (len(self),), generator=generator, device="cpu")
        return items.reshape(len(self), size, world)[steps, :, (lots + self.rank) % world]

    @full_precision
    @without_gradients()
    def _rebuild(self, epoch: int) -> None:
        seen, plan = self._seen.read(), self._plan
        reach = min(self.num_items, len(self) * self.batch_size * self.world_size)
        if (seen.errors != UNSEEN).sum() >= (_ENOUGH_SEEN * reach if self._classes is None else 1):
            seed = seeded_generator(self.seed, epoch, "fit").initial_seed()
            sizes = self._slots, self._planned_steps
            plan, history = make_plan(seen, self._classes, History(**self._history), *sizes, seed)
            # Ranks may round differently, so the first one's plan serves all.
            ranks = self._seen.hosts or Ranks(None, torch.device("cpu"))
            plan, self._history = ranks.first((plan, history._asdict()))
        elif epoch == 2 and self._seen.dim == 0:
            warn(
                UserWarning(
                    "AdaptiveBatchSampler has observed nothing in two epochs, so it only shuffles. "
                    "Call sampler.observe(indices, features, losses) in the training step."
                )
            )
        self._follow(plan, epoch)

    def _follow(self, plan: Plan | None, epoch: int) -> None:
        self._plan, self._built_for = plan, epoch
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


def _no_history(count: int) -> dict[str, Tensor]:
    """The fields of a `History`, which as a plain dict leave no private name in a pickle."""
    leads = torch.zeros(count, dtype=torch.float32, device="cpu")
    return History(leads, leads.new_zeros(()), leads.new_zeros(()))._asdict()
