"""A batch sampler that learns from the training steps what the model has yet to learn."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..items.labels import as_classes
from ..module import CoreDPP
from ..support.arguments import as_count, check_k
from ..support.notices import unheard, warn
from ..support.precision import full_precision, without_gradients
from ..support.randomness import seeded_generator
from .dealing import RUN, Plan
from .epochs import Epoch, EpochSampler
from .focus import focus, spread
from .observations import UNSEEN, Observations
from .saved import FORMAT_VERSION, SCALARS, plan_behind, read

__all__ = ["AdaptiveBatchSampler"]


_ENOUGH_SEEN = 0.5


class AdaptiveBatchSampler(EpochSampler):
    """Batches that lean towards the model's errors, and are spread over its own features.

    It shuffles until `observe` has seen half of the items, or with `labels` any. From then on it
    deals each epoch from what was last seen of each item. A batch holds distinct items, the ranks
    get different ones, and no item's chance falls below a tenth of its chance under shuffling.

    Args:
        num_items: N, the length of the dataset.
        batch_size: Items in a batch, on each rank.
        labels: (N,) classes, as integers or strings. Each is then drawn equally often, as far as
            once a batch for each item allows. Items labelled -100 form no class.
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
        self._progress: _Progress | None = None

    @full_precision
    @without_gradients()
    def observe(self, indices: Any, features: Any, losses: Any = None) -> None:
        """Record a training step, or all items at once. Every rank must call it equally often.

        It keeps no graph and does not wait for the device. A row that is not finite is skipped.

        Args:
            indices: (B,) the items, as `WithIndices` gives them.
            features: (B, ...) what the model made of them, such as the input of its last layer.
            losses: (B, ...) their losses, of any sign and scale. Several for an item are averaged.
        """
        group = self._sharing_group()
        count = self._seen.add(indices, features, losses, group)
        if self._progress is not None and count <= self.batch_size:
            # Ranks that share without sharding take turns in one epoch, as under Accelerate.
            turns = 1 if group is None else max(1, dist.get_world_size(group) // self.world_size)
            self._progress.observed += count * turns

    def inclusion_probs(self) -> Tensor:
        """(N,) float64 chance that a batch of the present epoch holds each item, on the CPU."""
        if self._plan is None:
            even = self.batch_size / self.num_items
            return torch.full((self.num_items,), even, dtype=torch.float64, device="cpu")
        return self._plan.chances.double() / (RUN * self._ranks_dealt_together)

    @cached_property
    def dpp(self) -> CoreDPP | None:
        """A module on the features seen, with this epoch's chances as squared qualities.

        It is None while the sampler shuffles. Batches do not need it, so it is fitted on first use.
        """
        if self._plan is None:
            return None
        rows = spread(self._seen.read())
        dpp = CoreDPP(self.batch_size, seed=self.seed, device=rows.device)
        # Features may well collapse early in training, and the ridge then does the right thing.
        with unheard():
            return dpp.fit(rows, quality=self.inclusion_probs().sqrt())

    def state_dict(self) -> dict[str, Tensor]:
        """All that it has seen, and the batch after the last one observed. Any rank's will do."""
        epoch, position = self._upcoming()
        if self._progress is not None and self._progress.position(self.batch_size) < len(self):
            epoch, position = self._progress.epoch, self._progress.position(self.batch_size)
        values = [FORMAT_VERSION, self.batch_size, self.seed, epoch, position]
        values += [self._built_for, self._seen.dim]
        state = {
            name: torch.tensor(value, device="cpu")
            for name, value in zip(SCALARS, values, strict=True)
        }
        # A loader takes a snapshot as it sends out each batch, before earlier ones are observed.
        live, self._loader_asked = self._loader_asked, False
        tables = (self._seen.follow() if live else self._seen.read())._asdict()
        tables |= {} if self._plan is None else vars(self._plan)
        return state | {name: table if live else table.clone() for name, table in tables.items()}

    @without_gradients()
    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        """Go on from a saved state. One that does not suit is refused, and nothing changes."""
        seen, plan, dpp = read(state, self.num_items, self.batch_size, self._places)
        self.seed = int(state["seed"])
        self._follow(plan, int(state["built_for"]))
        if dpp is not None:
            self.dpp = dpp
        self._seen.restore(seen, int(state["feature_dim"]), self.seed)
        self.set_epoch(int(state["epoch"]), int(state["position"]))

    def set_epoch(self, epoch: int, start: int | None = None) -> None:
        """Make the next pass yield `epoch`. To resume within it, `start` skips some batches."""
        super().set_epoch(epoch, start)
        self._progress = None

    def __len__(self) -> int:
        return self.num_batches or max(1, self.num_items // self.batch_size // self.world_size)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_plan" not in state and state.get("dpp") is not None:
            self._plan = plan_behind(state["dpp"], self._places)

    @property
    def _ranks_dealt_together(self) -> int:
        """All of them, unless there are too few items to give each rank different ones."""
        return self.world_size if self.batch_size * self.world_size <= self.num_items else 1

    @property
    def _places(self) -> int:
        return self.batch_size * self._ranks_dealt_together

    def _open(self, epoch: int, start: int) -> Epoch:
        if epoch != self._built_for:
            self._rebuild(epoch)
        size, world, generator = (
            self.batch_size,
            self.world_size,
            seeded_generator(self.seed, epoch, "shuffle"),
        )
        steps = torch.arange(len(self), device="cpu")
        if self._plan is None:
            order = torch.randperm(self.num_items, generator=generator, device="cpu")
            firsts = (steps * world + self.rank).unsqueeze(1) * size
            batches = order[(firsts + torch.arange(size, device="cpu")) % len(order)]
        else:
            dealt = self._plan.deal(len(self) * world // self._ranks_dealt_together, generator)
            if self._ranks_dealt_together < world:
                dealt = dealt.reshape(len(self), world, size).mT
            # Each rank takes every few places of a step, and they draw lots for which.
            lots = torch.randint(world, (len(self),), generator=generator, device="cpu")
            batches = dealt.reshape(len(self), size, world)[steps, :, (lots + self.rank) % world]
        progress = self._progress = _Progress(epoch % (1 << 32), start, start)

        def batch_at(position: int) -> list[int]:
            progress.drawn = position + 1
            return batches[position].tolist()

        return batch_at

    @full_precision
    @without_gradients()
    def _rebuild(self, epoch: int) -> None:
        seen, plan = self._seen.read(), self._plan
        reach = min(self.num_items, len(self) * self.batch_size * self.world_size)
        if (seen.errors != UNSEEN).sum() >= (_ENOUGH_SEEN * reach if self._classes is None else 1):
            seed = seeded_generator(self.seed, epoch, "fit").initial_seed()
            plan = focus(seen, self._classes, self._places, seed)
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


@dataclass
class _Progress:
    """How far an epoch has come. Workers draw ahead, so observed rows tell best."""

    epoch: int
    start: int
    drawn: int
    observed: int = 0

    def position(self, batch_size: int) -> int:
        steps = math.ceil(self.observed / batch_size)
        return min(self.start + steps, self.drawn) if steps else self.drawn
