"""A batch sampler that learns from the training steps what the model has yet to learn."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import torch
import torch.distributed as dist
from torch import Tensor

from ..items.indices import as_classes
from ..module import CoreDPP
from ..support.arguments import as_count, check_k
from ..support.precision import full_precision, precise_device, without_gradients
from ..support.randomness import seeded_generator
from .epochs import Epoch, EpochSampler
from .focus import SHUFFLED_SHARE, focus
from .independent import Independent
from .observations import UNSEEN, WIDTH, Observations

__all__ = ["FORMAT_VERSION", "AdaptiveBatchSampler"]


FORMAT_VERSION = 1
_ENOUGH_SEEN = 0.9
_SCALARS = ("format_version", "batch_size", "seed", "epoch", "position", "built_for", "feature_dim")


class AdaptiveBatchSampler(EpochSampler):
    """Batches that are diverse in the model's own features, and lean towards its errors.

    It shuffles until `observe` has seen the items. From then on it fits a `CoreDPP` at the start of
    each epoch, to what was last seen of each item, and draws from that. Every tenth batch is still
    a shuffled one, so no item's chance falls below a tenth of its chance under shuffling.

    Args:
        num_items: N, the length of the dataset.
        batch_size: An epoch is N // batch_size // world_size full batches, at least 1.
        labels: (N,) classes, as integers or strings. Each is then drawn equally often.
        seed: The same on all ranks.
        rank: This process, from 0. The sampler shards only on what is passed here.
        world_size: The number of processes.
        group: The ranks that share what they observe. With `world_size` above 1, by default all.

    Attributes:
        dpp: The module of the present epoch, or None while it shuffles.

    Example:
        >>> from torch_coredpp import WithIndices
        >>> sampler, rows = AdaptiveBatchSampler(100, 4), torch.randn(100, 8)
        >>> loader = torch.utils.data.DataLoader(WithIndices(rows), batch_sampler=sampler)
        >>> for indices, batch in loader:
        ...     sampler.observe(indices, batch)
        >>> len(list(loader)), sampler.dpp.num_items
        (25, 100)
    """

    def __init__(
        self,
        num_items: int,
        batch_size: int,
        *,
        labels: Any = None,
        seed: int = 0,
        rank: int = 0,
        world_size: int = 1,
        group: Any = None,
    ) -> None:
        super().__init__(seed, rank, world_size)
        self.num_items = as_count(num_items, "num_items")
        self.batch_size = as_count(batch_size, "batch_size")
        check_k(self.batch_size, self.num_items, name="batch_size")
        self.dpp: CoreDPP | None = None
        self._classes = None if labels is None else as_classes(labels, self.num_items)
        self._group = group
        self._seen = Observations(self.num_items, self.batch_size, self.seed)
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
            losses: (B,) their losses, on the scale of a cross entropy.
        """
        group = self._sharing_group()
        count = self._seen.add(indices, features, losses, group)
        if self._progress is not None and count <= self.batch_size:
            # Ranks that share without sharding take turns in one epoch, as under Accelerate.
            turns = 1 if group is None else max(1, dist.get_world_size(group) // self.world_size)
            self._progress.observed += count * turns

    def inclusion_probs(self) -> Tensor:
        """(N,) float64 chance that a batch of the present epoch holds each item."""
        even = self.batch_size / self.num_items
        if self.dpp is None:
            return torch.full((self.num_items,), even, dtype=torch.float64, device="cpu")
        return (1 - SHUFFLED_SHARE) * self.dpp.inclusion_probs() + SHUFFLED_SHARE * even

    def state_dict(self) -> dict[str, Tensor]:
        """All that it has seen, and the batch after the last one observed. Any rank's will do."""
        features, errors = self._seen.read()
        epoch, position = self._upcoming()
        if self._progress is not None and self._progress.position(self.batch_size) < len(self):
            epoch, position = self._progress.epoch, self._progress.position(self.batch_size)
        values = [FORMAT_VERSION, self.batch_size, self.seed, epoch, position]
        values += [self._built_for, self._seen.dim]
        state = {
            name: torch.tensor(value, device="cpu")
            for name, value in zip(_SCALARS, values, strict=True)
        }
        state |= {"features": features.clone(), "errors": errors.clone()}
        return state | ({} if self.dpp is None else self.dpp.state_dict(prefix="dpp."))

    @without_gradients()
    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        """Go on from a saved state. One that does not suit is refused, and nothing changes."""
        self._verify(state)
        dpp, own = None, {key[4:]: value for key, value in state.items() if key.startswith("dpp.")}
        if own:
            dpp = CoreDPP(self.batch_size).to(precise_device(state["features"].device))
            dpp.load_state_dict(own)
        self.dpp, self.seed, self._built_for = dpp, int(state["seed"]), int(state["built_for"])
        self._seen.restore(state["features"], state["errors"], int(state["feature_dim"]), self.seed)
        self.set_epoch(int(state["epoch"]), int(state["position"]))

    def set_epoch(self, epoch: int, start: int | None = None) -> None:
        """Make the next pass yield `epoch`. To resume within it, `start` skips some batches."""
        super().set_epoch(epoch, start)
        self._progress = None

    def __len__(self) -> int:
        return max(1, self.num_items // self.batch_size // self.world_size)

    def _open(self, epoch: int, start: int) -> Epoch:
        if epoch != self._built_for:
            self._rebuild(epoch)
        dpp, size, place = self.dpp, self.batch_size, (self.rank, self.world_size)
        generator = seeded_generator(self.seed, epoch, "shuffle")
        order = torch.randperm(self.num_items, generator=generator, device="cpu")
        drawn = dpp and Independent(dpp, None, 0, lambda: None).open(self.seed, epoch, *place)
        progress = self._progress = _Progress(epoch % (1 << 32), start, start)

        def batch_at(position: int) -> list[int]:
            progress.drawn = position + 1
            if drawn and (epoch * len(self) + position + 1) % round(1 / SHUFFLED_SHARE):
                return drawn(position)
            first = (position * self.world_size + self.rank) * size
            return order[torch.arange(first, first + size, device="cpu") % len(order)].tolist()

        return batch_at

    @without_gradients()
    def _rebuild(self, epoch: int) -> None:
        features, errors = self._seen.read()
        reach = min(self.num_items, len(self) * self.batch_size * self.world_size)
        if (errors != UNSEEN).sum() >= _ENOUGH_SEEN * reach:
            seed = seeded_generator(self.seed, epoch, "fit").initial_seed()
            self.dpp = focus(features, errors, self._classes, self.batch_size, seed)
        elif epoch == 2 and self._seen.dim == 0:
            warnings.warn(
                "AdaptiveBatchSampler has observed nothing in two epochs, so it only shuffles. "
                "Call sampler.observe(indices, features, losses) in the training step.",
                stacklevel=2,
            )
        self._built_for = epoch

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

    def _verify(self, state: Mapping[str, Tensor]) -> None:
        def refuse(reason: str, remedy: str = "Load an intact copy.") -> NoReturn:
            raise ValueError(f"Cannot load this sampler state: {reason}. {remedy}")

        if int(state.get("format_version", 0)) > FORMAT_VERSION:
            refuse("its format is newer than this code", "Upgrade torch_coredpp.")
        names = (*_SCALARS, "features", "errors")
        if missing := [name for name in names if not isinstance(state.get(name), Tensor)]:
            refuse(f"it is damaged, with {missing} missing")
        features, errors = state["features"], state["errors"]
        saved, own = (errors.numel(), int(state["batch_size"])), (self.num_items, self.batch_size)
        if saved != own:
            refuse(
                f"it has (num_items, batch_size) = {saved}, and this sampler has {own}",
                "Build the sampler as it was when saved.",
            )
        sound = features.shape == (*errors.shape, WIDTH) and features.isfinite().all()
        if not (
            sound
            and (errors.abs() <= -UNSEEN).all()
            and min(state["epoch"], state["position"]) >= 0
        ):
            refuse("it is damaged, since some of its values are impossible")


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
