"""What every method of selection is given."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor
from tqdm.auto import tqdm

from ..coreset.settings import Settings
from ..fitting.build import Partition, build, require_room
from ..items.binding import BoundItems
from ..support.bandwidth import SAMPLE_SIZE, fixed_sample
from .conditioning import Conditioned

__all__ = ["MANY_CORES", "SelectionProblem"]


MANY_CORES = 4096


@dataclass(frozen=True)
class SelectionProblem:
    """Choose k of the checked `items`. The `given` ones are held already, and have no weight."""

    items: BoundItems
    weights: Tensor
    k: int
    given: Tensor
    seed: int | None
    progress: bool

    def narrowed(self) -> tuple["SelectionProblem", Conditioned | None]:
        """The problem under a bandwidth at which all picks can differ, and its conditioning."""
        items, depth = self.items, self.k + len(self.given)
        size = min(max(2 * depth, SAMPLE_SIZE), max(2 * self.k, MANY_CORES))
        needed = depth if len(items) <= size else min(depth, size // 2)
        items = items.narrowed(items.read(fixed_sample(len(items), size)), needed)
        return replace(self, items=items), Conditioned(items, self.given) if len(
            self.given
        ) else None

    def split(self, parts: int, seed: int) -> Partition:
        """A partition of the items, without local search."""
        settings = Settings(min(self.k, parts), parts, passes=0, seed=seed)
        require_room(settings, len(self.items), self.items.rows.dim, self.items.device)
        return build(self.items, settings, progress=self.progress)

    def bar(self, total: int, unit: str, quiet: bool = False) -> Any:
        """A progress bar, which shows only on request."""
        return tqdm(total=total, desc="Selecting", unit=unit, disable=quiet or not self.progress)
