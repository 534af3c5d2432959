"""What the user asked of the construction."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..items.indices import as_partition
from ..support.arguments import as_choice, as_count, as_seed

CORE_RULES = ("medoid", "volume", "match")
# Beyond this k a dense fit takes many seconds. Blocks of this size keep most of the diversity.
_LARGEST_DENSE_K = 256
_BLOCK_CORES = 256


@dataclass(frozen=True)
class Settings:
    """The checked arguments of `CoreDPP`, which documents them."""

    k: int
    num_cores: int | None = None
    init: str | Tensor = "kmeans++"
    core_rule: str = "medoid"
    neighbors: int = 2
    passes: int | None = 1
    seed: int | None = None
    blocks: int | None = None

    def __post_init__(self) -> None:
        if self.num_cores is not None and self.num_cores < self.k:
            raise ValueError(
                f"num_cores={self.num_cores} is fewer than k={self.k}, and a draw takes at most "
                f"one item from each part. Use at least {self.k} cores; {4 * self.k} is typical."
            )

    def blocks_for(self, count: int) -> int:
        """B, for `count` items."""
        size = self.cores_for(count)
        plain = isinstance(self.init, str) and (self.init, self.core_rule) == ("kmeans++", "medoid")
        large = self.k > _LARGEST_DENSE_K and size > default_num_cores(_LARGEST_DENSE_K)
        automatic = math.ceil(size / _BLOCK_CORES) if plain and large and not self.num_cores else 1
        return max(1, min(self.blocks or automatic, size))

    def cores_for(self, count: int) -> int:
        """M, for `count` items."""
        return min(self.num_cores or default_num_cores(self.k), count)


def default_num_cores(k: int) -> int:
    """Four cores for each item drawn, and more where k is so small that they cost nothing."""
    return max(4 * k, 64)


def make_settings(
    k: Any,
    num_cores: Any,
    init: Any,
    core_rule: Any,
    neighbors: Any,
    passes: Any,
    seed: Any,
    blocks: Any,
) -> Settings:
    """Check the arguments of `CoreDPP`."""
    num_cores = None if num_cores is None else as_count(num_cores, "num_cores")
    if isinstance(init, str):
        as_choice(init, "init", ("kmeans++", "random"))
    else:
        init = as_partition(init)
        parts = int(init.max()) + 1
        if num_cores not in (None, parts):
            raise ValueError(
                f"init has {parts} parts, but num_cores={num_cores}. Leave num_cores out."
            )
        num_cores = parts
    settings = Settings(
        as_count(k, "k"),
        num_cores,
        init,
        as_choice(core_rule, "core_rule", CORE_RULES),
        as_count(neighbors, "neighbors"),
        None if passes is None else as_count(passes, "passes", 0),
        None if seed is None else as_seed(seed),
        None if blocks is None else as_count(blocks, "blocks"),
    )
    if (settings.blocks or 1) > (cores := num_cores or default_num_cores(settings.k)):
        raise ValueError(f"blocks={blocks} is more than the {cores} cores. Use fewer, or None.")
    return settings
