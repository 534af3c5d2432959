"""What every method of selection is given."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor
from tqdm.auto import tqdm

from ..coreset.settings import Settings
from ..fitting.build import Draft, build, require_room
from ..items.items import Items
from ..support.bandwidth import SAMPLE_SIZE, fixed_sample
from .conditioning import Conditioned

__all__ = ["MANY_CORES", "Task"]


MANY_CORES = 4096


@dataclass(frozen=True)
class Task:
    """Choose k of the checked `items`. The `given` ones are held already, and have no weight."""

    items: Items
    weights: Tensor
    k: int
    given: Tensor
    seed: int | None
    progress: bool

    def calibrate(self) -> Conditioned | None:
        """Settle the bandwidth so that all picks can differ, and condition on the given items."""
        items, depth = self.items, self.k + len(self.given)
        size = min(max(2 * depth, SAMPLE_SIZE), max(2 * self.k, MANY_CORES))
        needed = depth if len(items) <= size else min(depth, size // 2)
        items.calibrate(items.read(fixed_sample(len(items), size)), needed)
        return Conditioned(items, self.given) if len(self.given) else None

    def split(self, parts: int, seed: int) -> Draft:
        """A partition of the items, without local search."""
        settings = Settings(min(self.k, parts), parts, passes=0, seed=seed)
        require_room(settings, len(self.items), self.items.rows.dim, self.items.device)
        return build(self.items, settings, progress=self.progress)

    def bar(self, total: int, unit: str, quiet: bool = False) -> Any:
        """A progress bar, which shows only on request."""
        return tqdm(total=total, desc="Selecting", unit=unit, disable=quiet or not self.progress)
